"""`palm suggest`: the next round of experiments."""

from __future__ import annotations

from dataclasses import replace
from itertools import zip_longest
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click
import numpy as np

from palm._api.front_score import FrontScore
from palm._api.score import BaseScore, Score
from palm._api.solve import read_request
from palm._api.suggest import plan_round
from palm._base.arrays import Floats
from palm._base.errors import InputError, warn
from palm._cli.flags import (
    FILE,
    Amount,
    NewFile,
    PickleFlags,
    SearchFlags,
    SpaceFlags,
    TableFlags,
    flags,
    objective_flag,
)
from palm._cli.output import records, report
from palm._cli.output.answer import Answer
from palm._cli.output.points import many_points
from palm._cli.output.sheet import check_output, check_plan, write_rows
from palm._cli.reading.goals import open_goals
from palm._cli.reading.opening import open_study
from palm._cli.reading.search import searching
from palm._cli.shell import ListingCommand, leave
from palm._display.figures import counted, roughly
from palm._display.plot import plot_result
from palm._model.mean import record_of
from palm._problem.result import Result, trace_of
from palm._study import chances, trust
from palm._study.goal_score import GoalScore
from palm._study.ranges import split_names
from palm._study.study import Study
from palm._tables.numbers import Cell
from palm._tables.text import find, quote

if TYPE_CHECKING:
    from palm._api.round import Plan

_MOST_IN_A_BATCH = 1000
_MOST_PENDING = 5000
_KAPPA = 2.0
_DRAWN = " in a draw from the model"
_ALIKE = 0.02  # of each range
_OF_EACH = (
    "x",
    "settings",
    "fun",
    "bound",
    "gap",
    "status",
    "predicted",
    "std",
    "chances",
    "nearest",
)


@click.command(cls=ListingCommand)
@click.argument("file", metavar="TABLE", type=FILE)
@click.option(
    "--maximize/--minimize", default=None, help="Which way is better. Default: --minimize."
)
@click.option(
    "--goals",
    multiple=True,
    metavar="COLUMN=max|min ...",
    help="Two or three outcomes, whose best trade-offs the experiments should extend.",
)
@click.option(
    "--reference",
    multiple=True,
    metavar="COLUMN=VALUE ...",
    help="With --goals, the worst outcomes that count. Default: a little beyond the front.",
)
@click.option(
    "--batch",
    type=click.IntRange(1, _MOST_IN_A_BATCH),
    default=1,
    metavar="N",
    help="How many experiments. Default: 1.",
)
@click.option(
    "--apart",
    type=Amount(),
    metavar="SHARE",
    help="Differ from pending and earlier ones by this share of some range. Default: 0.05.",
)
@click.option("--repeats", is_flag=True, help="Allow a finished run again, in a discrete space.")
@click.option("--candidates", is_flag=True, help="Choose among the rows that have no outcome.")
@click.option(
    "--shared", multiple=True, metavar="NAME,...", help="Inputs with one value in the whole batch."
)
@click.option(
    "-o", "--output", type=NewFile(), metavar="NEXT.csv", help="Write rows for the table."
)
@click.option(
    "--acquisition",
    type=click.Choice(["cb", "ei", "std", "ts"]),
    help="Confidence bound (the default), expected improvement, uncertainty, or Thompson sampling.",
)
@click.option("--kappa", type=Amount(), help="Standard deviations in the bound. Default: 2.")
@click.option(
    "--best", type=float, help="The value to improve on. Default: the best allowed run, as fitted."
)
@objective_flag
@flags("table", TableFlags)
@flags("allowed", SpaceFlags)
@flags("search", SearchFlags, but=["certificate"])
@flags("pickle", PickleFlags)
def suggest(
    file: Path,
    maximize: bool | None,
    goals: tuple[str, ...],
    reference: tuple[str, ...],
    batch: int,
    apart: float | None,
    repeats: bool,
    candidates: bool,
    shared: tuple[str, ...],
    output: str | None,
    acquisition: str | None,
    kappa: float | None,
    best: float | None,
    objective: str | None,
    table: TableFlags,
    allowed: SpaceFlags,
    search: SearchFlags,
    pickle: PickleFlags,
) -> None:
    """Propose the next experiments.

    Each is the proved optimum of a score that weighs the prediction against its uncertainty. A row
    with settings and no outcome counts as a run that is under way, or with --candidates as one to
    choose from. A saved model may take the
    table's place.
    """
    of_one = maximize, acquisition, kappa, best, objective, table.target
    if (goals and any(flag is not None for flag in of_one)) or (reference and not goals):
        raise InputError(
            "--goals names the outcomes and their directions, and has a score of its own. Leave "
            "out --target, --maximize, --minimize, --objective, --acquisition, --kappa and --best."
            if goals
            else "--reference goes with --goals. For one outcome, use --best."
        )
    acquisition = acquisition or "cb"
    if (kappa is not None and acquisition != "cb") or (best is not None and acquisition != "ei"):
        raise InputError("--kappa goes with --acquisition cb, and --best with --acquisition ei.")
    if objective is not None and acquisition != "cb":
        raise InputError(
            "--objective goes with --acquisition cb. For another score of a formula, add it to the "
            "table as a column and name that with --target."
        )
    if batch > 1 and search.checkpoint is not None:
        raise InputError("A checkpoint holds one search. Leave out --checkpoint, or --batch.")
    if apart is not None and apart >= 1:
        raise InputError("--apart is a share of each range. Give one below 1, such as 0.1.")
    if candidates and (search.checkpoint is not None or search.scheduler is not None):
        raise InputError("--candidates needs no search. Leave out --checkpoint and --scheduler.")
    check_output(output, file)
    table = replace(table, candidates=candidates or None)
    with searching(search, allowed) as run:
        score: BaseScore
        if goals:
            study, aims, score = open_goals(file, goals, reference, table, allowed, run)
        else:
            study = open_study(file, table, pickle, allowed, run, objective)
            aims = {study.aim: bool(maximize)}
            score = _score(study, acquisition, maximize, kappa, best, table.seed or 0)
        check_plan(output, _filled(study), study.data)
        pending, listed = _waiting(study)
        arguments = study.allowed() | run.arguments() | {"apart": apart}
        bounds = arguments.pop("bounds")
        request = read_request("suggest", arguments)
        fields = study.space.fields
        held = [find(typed, fields, "input") for typed in split_names(shared, fields)]
        steps: dict[str, Any] = {"batch": batch, "pending": pending, "repeats": repeats}
        steps |= {"shared": [fields.index(name) for name in held]}
        plan = plan_round(request, score, bounds, listed, arguments, **steps)

    if plan.shortfall:
        hint = " If the rows with no outcome are runs to choose from, add --candidates."
        warn(plan.shortfall + hint * bool(_pending(study)))
    results, upward = plan.results, next(iter(aims.values()))
    label = _label(study, acquisition, kappa, score, maximize=upward)
    levels = (
        dict(zip(aims, score.reference.tolist(), strict=True))
        if isinstance(score, FrontScore)
        else {}
    )
    trust.warn_of_impossible(study, [result.x for result in results if result.x is not None])
    least = chances.least_among(study, [result.x for result in results])
    chances.warn_of_doubt(study, least, " in some experiment" * (len(results) > 1))
    verbs = {up: "maximise" if up else "minimise" for up in (False, True)}
    aim = "to " + " and ".join(
        f"{'learn about' if acquisition == 'std' else verbs[up]} {name}"
        for name, up in aims.items()
    )
    aim += f", all with the same {' and '.join(held)}" * bool(held and batch > 1)
    of_goals = {"goals": aims, "reference": levels} if goals else {}
    answer = Answer(
        study,
        search,
        aim=f"Which {counted(batch, 'experiment').removeprefix('1 ')} should be run next, {aim}?",
        report=lambda: _report(study, plan, aim, label, levels, held, maximize=upward),
        record=lambda: _record(study, plan, label, maximize=upward) | of_goals | {"shared": held},
        picture=lambda path: plot_result(
            results[0], path, "the first score" if results[1:] else "the score"
        ),
        success=all(result.success for result in results),
    )
    answer.print()
    if output is not None and results[0].x is not None:
        _write(output, study, plan)
    answer.save()
    leave(success=answer.success)


def _score(
    study: Study,
    kind: str,
    maximize: bool | None,
    kappa: float | None,
    best: float | None,
    seed: int,
) -> Score:
    if maximize is None and kind != "std":
        warn(
            f"Neither --maximize nor --minimize was given, so {quote(study.aim)} is "
            "minimised. If more is better, add --maximize."
        )
    options: dict[str, Any] = {
        "maximize": bool(maximize),
        "kappa": _KAPPA if kappa is None else kappa,
    }
    if study.goal is not None:
        return GoalScore(study, study.goal, **options)
    seeds = seed, len(study.model.X), _pending(study)  # so that each round has draws of its own
    return Score(study.model, kind, best=best, logarithm=False, seed=seeds, **options)


def _label(
    study: Study, acquisition: str, kappa: float | None, score: BaseScore, *, maximize: bool
) -> str:
    if not isinstance(score, Score):
        return "expected gain in hypervolume"
    if acquisition == "ts":
        return study.aim + _DRAWN
    if isinstance(score, GoalScore):
        return score.label
    if acquisition == "std":
        return "standard deviation"
    scale = " on the log scale" * (record_of(study.model).log_outcome is not None)
    if acquisition == "cb":
        return f"mean {'+' if maximize else '-'} {_KAPPA if kappa is None else kappa:g} sd{scale}"
    if score.began_with_limits:
        return "probability of meeting the limits (no run does), and then expected improvement"
    return f"expected improvement on {score.best:g}{scale}"


def _record(study: Study, plan: Plan, label: str, *, maximize: bool) -> dict[str, Any]:
    each = [records.of_result(study, result, maximize=maximize) for result in plan.results]
    found = [record for record in each if record["x"] is not None]
    return each[0] | {
        "acquisition": label,
        "batch": [record["settings"] for record in found],
        "experiments": [
            {key: record[key] for key in _OF_EACH} | {"apart": apart, "row": row}
            for record, apart, row in zip_longest(found, plan.aparts, _rows(study, plan))
        ],
        "pending": _pending(study),
    }


def _waiting(study: Study) -> tuple[Floats | None, Floats | None]:
    """The rows without an outcome, either as pending runs or as candidates."""
    if (data := study.data) is None:
        return None, None
    if not data.has_candidates and len(data.pending) > _MOST_PENDING:
        raise InputError(
            f"{len(data.pending):,} rows have no outcome, and at most {_MOST_PENDING:,} runs can "
            "be under way. If they are runs to choose from, add --candidates."
        )
    return (None, data.pending) if data.has_candidates else (data.pending, None)


def _pending(study: Study) -> int:
    pending = _waiting(study)[0]
    return 0 if pending is None else len(pending)


def _rows(study: Study, plan: Plan) -> list[int]:
    """Where the chosen candidates stand in the file."""
    if (data := study.data) is None or plan.rows is None:
        return []
    return [data.table.row_numbers[place] for place in data.pending_places[plan.rows]]


def _report(
    study: Study,
    plan: Plan,
    aim: str,
    label: str,
    reference: dict[str, float],
    shared: list[str],
    *,
    maximize: bool,
) -> report.Report:
    results, is_drawn = plan.results, label.endswith(_DRAWN)
    taken = "kept away from" if is_drawn else "taken as observed at the prediction"
    extra = [("Pending", f"{counted(_pending(study), 'run')}, {taken}")] * bool(_pending(study))
    extra += _apart(plan.aparts[0 if _pending(study) else 1 :])
    if reference:
        levels = ", ".join(f"{name} = {level:.6g}" for name, level in reference.items())
        extra.append(("Reference", f"{levels}: only outcomes better than these count"))
    if (listed := _waiting(study)[1]) is not None:
        extra.append(
            ("Candidates", f"only the {counted(len(listed), 'row')} with no outcome count")
        )
    if shared and results[1:]:
        extra.append(("Shared", f"{', '.join(shared)}: later experiments are held to the first"))
    rows = _rows(study, plan)
    if len(results) == 1:
        heading = f"Next experiment {aim}{f', in row {rows[0]}' if rows else ''}:"
        odds = report.chance_facts(study.chances(results[0].x))
        return report.of_result(
            study, results[0], heading, maximize=maximize, score=label, extra=extra, chances=odds
        )

    points = {number: item.x for number, item in enumerate(results, start=1) if item.x is not None}
    facts = report.chance_facts(chances.least_among(study, points.values()), " or more in each")
    facts += report.best_run(study, study.form, maximize=maximize)
    facts += _alike(results)
    facts += report.fraction_facts(study, points.values()) + report.model_facts(study)
    later = "anew for each" if is_drawn else f"with the experiments above each one {taken}"
    unproved = [result for result in results if not result.success]
    proof = [
        *extra,
        ("Score", f"{label}, {later}"),
        ("Proved", "no allowed setting beats a score by more than its gap"),
        ("Batch", "greedy: each step has its own proof, and the whole has none"),
        *report.search_facts(study, results),
        report.status_fact(unproved[0]) if unproved else ("Status", "optimal. Every gap closed."),
    ]
    table = many_points(
        study,
        points,
        **{"Row": list(map(str, rows))} if rows else {},
        Score=[f"{result.fun:.6g}" for result in results],
        Gap=[roughly(result.gap) for result in results],
    )
    return report.Report(f"Next {len(results)} experiments {aim}:", facts, proof, table)


def _apart(shares: list[float]) -> report.Facts:
    """The rule that a score's proof takes for granted."""
    if not any(shares):
        return []
    share = " down to ".join(dict.fromkeys(f"{end:g}" for end in (max(shares), min(shares))))
    return [("Apart", f"a setting is allowed only {share} of some range from earlier new runs")]


def _alike(results: list[Result]) -> report.Facts:
    """A score that is sure of its peak asks for the same experiment again, or nearly."""
    from scipy.sparse.csgraph import connected_components

    from palm._problem.exclusions import Exclusions

    X = np.array([result.x for result in results])
    zones = Exclusions.around(X, _ALIKE, trace_of(results[0]).domain, on_scale=True)
    is_near = [((zones.lower <= x) & (x <= zones.upper)).all(axis=1) for x in X]
    count, labels = connected_components(np.array(is_near), directed=False)
    groups = [[str(row + 1) for row in np.flatnonzero(labels == own)] for own in range(count)]
    named = [f"{', '.join(group[:-1])} and {group[-1]}" for group in groups if len(group) > 1]
    if not named:
        return []
    others = "".join(f", as are {group}" for group in named[1:])
    return [
        ("Alike", f"{named[0]} are nearly the same experiment{others}. --apart 0.1 spreads them")
    ]


def _filled(study: Study) -> list[str]:
    """The columns that get values in the file. A candidate keeps its name and its notes."""
    data = study.data
    return [*study.space.fields, *(data.ignored if data and data.has_candidates else ())]


def _write(output: str, study: Study, plan: Plan) -> None:
    runs: list[dict[str, Cell]] = [result.settings or {} for result in plan.results]
    if (data := study.data) is None:
        write_rows(output, [*study.space.fields, study.target], runs, None)
        return
    if plan.rows is not None:
        places, cells = data.pending_places[plan.rows], data.table.columns
        notes = ({name: cells[name][place] for name in data.ignored} for place in places)
        runs = [run | own for run, own in zip(runs, notes, strict=True)]
    write_rows(output, data.table.header, runs, data, named=data.table.has_header)
