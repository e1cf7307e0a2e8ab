"""`palm minimize` and `palm maximize`: the best predicted settings."""

from pathlib import Path

import click

import palm
from palm._base.errors import InputError
from palm._cli.flags import (
    FILE,
    PickleFlags,
    RegionFlags,
    SearchFlags,
    SpaceFlags,
    TableFlags,
    flags,
    objective_flag,
)
from palm._cli.output import records, report
from palm._cli.reading.opening import open_study
from palm._cli.reading.search import searching
from palm._cli.shell import ListsBounds, leave, say
from palm._display.plot import plot_result
from palm._study import chances, trust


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
    @flags("region", RegionFlags, but=["around", "rises", "falls"])
    @flags("search", SearchFlags)
    @flags("pickle", PickleFlags)
    def optimize(
        file: Path,
        objective: str | None,
        table: TableFlags,
        allowed: SpaceFlags,
        region: RegionFlags,
        search: SearchFlags,
        pickle: PickleFlags,
    ) -> None:
        if region.drift and search.checkpoint is not None:
            raise InputError("--drift makes many searches, and --checkpoint holds one. Drop one.")
        with searching(search, allowed) as run:
            study = open_study(file, table, pickle, allowed, run, objective, region)
            arguments = study.allowed() | {
                "drift": study.space.by_position(study.region.drift) or None
            }
            result = getattr(palm, name)(study.objective, **arguments, **run.arguments())
        own = study.chances(result.x)
        least: chances.Chances = {}
        if result.x is not None and result.settings is not None:
            if study.region.drift:
                ranges = study.region.drifted(result.settings)
                least = chances.least_within(study, ranges, is_timed=run.is_timed)
            chances.warn_of_doubt(study, least or own, " within the drift" * bool(least))
            trust.warn_of_extrapolation(study, [result.x])
            trust.warn_of_impossible(study, [result.x])
        maximize, found = name == "maximize", "" if result.success else " found so far"
        if search.json:
            record = records.of_result(study, result, maximize=maximize)
            say(records.as_json(study, record | {"least_chances": least or None}))
        else:
            heading = f"{extreme.capitalize()} {study.title}{found}:"
            if study.region.drift:
                heading = f"{extreme.capitalize()} worst case of {study.title}{found}:"
            odds = report.chance_facts(own, "", least, "within the drift")
            say(report.of_result(study, result, heading, maximize=maximize, chances=odds))
        if search.plot is not None:
            plot_result(result, search.plot, study.goal and study.goal.name)
        leave(success=result.success)

    return optimize


minimize, maximize = _command("minimize", "lowest"), _command("maximize", "highest")
