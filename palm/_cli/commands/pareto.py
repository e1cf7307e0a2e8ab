"""`palm pareto`: the trade-off between two or three outcomes."""

from pathlib import Path
from typing import Any

import click

import palm
from palm._base.errors import InputError, warn
from palm._cli.flags import SearchFlags, SpaceFlags, TableFlags, flags
from palm._cli.output import records, report
from palm._cli.output.answer import Answer
from palm._cli.output.points import many_points
from palm._cli.output.sheet import check_output, check_results, write_rows
from palm._cli.parameters import FILE, Amount, NewFile
from palm._cli.reading import tables
from palm._cli.reading.opening import CHECKS_SHARE, fit_study
from palm._cli.reading.search import searching
from palm._cli.shell import ListingCommand, leave
from palm._display.figures import counted, round_outward
from palm._display.front_plot import landmarks, plot_front
from palm._problem.front import Front
from palm._study import chances, trust
from palm._study.study import Study
from palm._tables.layout import Table
from palm._tables.text import quote


@click.command(cls=ListingCommand)
@click.argument("file", metavar="TABLE", type=FILE)
@click.option("--maximize", multiple=True, metavar="COLUMN,...", help="More of these is better.")
@click.option("--minimize", multiple=True, metavar="COLUMN,...", help="Less of these is better.")
@click.option(
    "--tolerance",
    type=Amount(or_zero=False),
    default=0.01,
    help="Stop when each gap is this share of its range over the front. Default: 0.01.",
)
@click.option("-o", "--output", type=NewFile(), metavar="FRONT.csv", help="Write every point.")
@click.option("--objective", hidden=True)
@flags("table", TableFlags, but=["target"])
@flags("allowed", SpaceFlags)
@flags("search", SearchFlags, but=["abs_gap", "rel_gap", "checkpoint", "certificate", "scheduler"])
def pareto(
    file: Path,
    maximize: tuple[str, ...],
    minimize: tuple[str, ...],
    tolerance: float,
    output: str | None,
    objective: str | None,
    table: TableFlags,
    allowed: SpaceFlags,
    search: SearchFlags,
) -> None:
    """Find the best trade-offs between two or three columns.

    Every allowed setting is matched, to within the gaps, by a point of the front. Each column is an
    outcome with a model of its own, unless --inputs lists it as a setting.
    """
    if objective is not None:
        raise InputError(
            "--objective states one aim, and a front has several. Name their columns with "
            "--maximize and --minimize, and list the settings, those too, in --inputs."
        )
    check_output(output, file)
    check_results(output, "sd of ")
    with searching(search, allowed) as run:
        cells = tables.read_table(file, table)
        aims = _aims(cells, maximize, minimize)
        data = tables.choose_objectives(
            cells, list(aims), table, allowed, run.before_search(CHECKS_SHARE)
        )
        study = fit_study(data, table, allowed, run)
        _warn_of_settings(study, list(aims))
        front = palm.pareto(
            [study.columns[name] for name in aims],
            maximize=list(aims.values()),
            tolerance=tolerance,
            **study.allowed(),
            **run.arguments(),
        )

    trust.warn_of_extrapolation(study, list(front.x))
    trust.warn_of_impossible(study, list(front.x))
    least = chances.least_among(study, front.x)
    chances.warn_of_doubt(study, least, " on part of the front")
    answer = Answer(
        study,
        search,
        aim=f"What are the best trade-offs of {_contest(aims)}?",
        report=lambda: _report(study, front, aims, least),
        record=lambda: _record(study, front, aims),
        picture=lambda path: plot_front(front, path, list(aims)),
        success=front.success,
    )
    answer.print()
    if output is not None and len(front.x):
        _write(output, study, front)
    answer.save()
    leave(success=front.success)


def _aims(table: Table, maximize: tuple[str, ...], minimize: tuple[str, ...]) -> dict[str, bool]:
    """Each objective's column, and whether more is better."""
    more, less = tables.find_columns(table, maximize), tables.find_columns(table, minimize)
    aims = dict.fromkeys(more, True) | dict.fromkeys(less, False)
    if len(aims) < len(more + less):
        twice = max(aims, key=(more + less).count)
        raise InputError(f"{quote(twice)} is named twice. Give it to one flag, once.")
    if len(aims) < 2:
        raise InputError(
            "A trade-off needs two or three columns, as in --maximize yield --minimize impurity. "
            "For one, use palm maximize or palm minimize."
        )
    if len(aims) > 3:
        raise InputError("A front has at most three objectives. Give the others a --limit.")
    return aims


def _warn_of_settings(study: Study, objectives: list[str]) -> None:
    """A setting that is taken for an outcome cannot be predicted from the others."""
    fits = (model.quality for name, model in study.models.items() if name in objectives)
    if any(quality is not None and quality.poor for quality in fits):
        warn(
            "An objective counts as a measured outcome. If one of them was set, list it in "
            "--inputs with the other settings."
        )


def _record(study: Study, front: Front, aims: dict[str, bool]) -> dict[str, Any]:
    return records.fields_of(study, front) | {
        "objectives": list(aims),
        "maximize": list(aims.values()),
        "predicted": [study.predictions(x) for x in front.x],
        "std": [study.deviations(x) for x in front.x],
        "chances": [study.chances(x) for x in front.x],
    }


def _contest(aims: dict[str, bool]) -> str:
    first, *others = (f"{'high' if up else 'low'} {name}" for name, up in aims.items())
    return f"{first} against {' and '.join(others)}"


def _report(
    study: Study, front: Front, aims: dict[str, bool], least: chances.Chances
) -> report.Report:
    facts = report.chance_facts(least, " or more at each point") + [
        fact
        for name, up in aims.items()
        for fact in report.best_run(study, {name: 1.0}, maximize=up)
    ]
    facts += report.model_facts(study)
    proof = [*report.search_facts(study, [front]), report.status_fact(front)]
    if not len(front.x):
        return report.Report(report.NOTHING_FOUND, facts, proof)
    facts += report.fraction_facts(study, front.x)
    shown = {row + 1: front.x[row] for row in landmarks(front)}
    heading = f"The front of {_contest(aims)}{':' if front.success else ', so far:'}"
    note = f"These are {len(shown)} of {counted(len(front.x), 'point')}. -o writes all."
    note *= len(shown) < len(front.x)
    gaps = [
        ("Gap", f"{name}: {round_outward(gap, 3, up=True)}")
        for name, gap in zip(aims, front.gap.tolist(), strict=True)
    ]
    return report.Report(heading, facts, gaps + proof, many_points(study, shown), note)


def _write(output: str, study: Study, front: Front) -> None:
    rows = []
    for x, settings in zip(front.x, front.settings, strict=True):
        deviations = {f"sd of {name}": sd for name, sd in study.deviations(x).items()}
        rows.append({**settings, **study.predictions(x), **deviations})
    write_rows(output, list(rows[0]), rows, study.data)
