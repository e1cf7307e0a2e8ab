"""`palm minimize` and `palm maximize`: the best predicted settings."""

from pathlib import Path

import click

import palm
from palm._cli import records, report, trust
from palm._cli.flags import (
    FILE,
    PickleFlags,
    SearchFlags,
    SpaceFlags,
    TableFlags,
    flags,
    objective_flag,
)
from palm._cli.search import searching
from palm._cli.shell import ListsBounds, leave, say
from palm._cli.study import open_study
from palm._display.plot import plot_result


def _command(name: str, extreme: str) -> click.Command:
    @click.command(
        name,
        cls=ListsBounds,
        help=f"""Find the settings with the {extreme} predicted outcome.

        FILE is a CSV file or a workbook with one row for each experiment, which is fitted first,
        or a saved model.""",
    )
    @click.argument("file", type=FILE)
    @objective_flag
    @flags("table", TableFlags)
    @flags("allowed", SpaceFlags)
    @flags("search", SearchFlags)
    @flags("pickle", PickleFlags)
    def optimize(
        file: Path,
        objective: str | None,
        table: TableFlags,
        allowed: SpaceFlags,
        search: SearchFlags,
        pickle: PickleFlags,
    ) -> None:
        with searching(search, allowed) as run:
            study = open_study(file, table, pickle, allowed, run, objective)
            result = getattr(palm, name)(study.objective, **study.allowed(), **run.arguments())
        if result.x is not None:
            trust.warn_of_extrapolation(study, [result.x])
            trust.warn_of_impossible(study, [result.x])
        maximize, found = name == "maximize", "" if result.success else " found so far"
        if search.json:
            say(records.as_json(study, records.of_result(study, result, maximize=maximize)))
        else:
            heading = f"{extreme.capitalize()} {study.title}{found}:"
            say(report.of_result(study, result, heading, maximize=maximize))
        if search.plot is not None:
            plot_result(result, search.plot, study.goal and study.goal.name)
        leave(success=result.success)

    return optimize


minimize, maximize = _command("minimize", "lowest"), _command("maximize", "highest")
