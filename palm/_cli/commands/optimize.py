"""`palm minimize` and `palm maximize`: the best predicted settings."""

from pathlib import Path

import click

import palm
from palm._base.errors import InputError
from palm._cli.flags import (
    PickleFlags,
    RegionFlags,
    SearchFlags,
    SpaceFlags,
    TableFlags,
    flags,
    objective_flag,
)
from palm._cli.output import records, report
from palm._cli.output.answer import Answer
from palm._cli.parameters import FILE
from palm._cli.reading.opening import open_study
from palm._cli.reading.search import searching
from palm._cli.shell import ListingCommand, leave
from palm._display.plot import plot_result
from palm._study import chances, trust
from palm._study.question import spell_objective


def _command(name: str, extreme: str) -> click.Command:
    @click.command(
        name,
        cls=ListingCommand,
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
                "drift": study.space.by_position(study.region.drift) or None,
                "certificate": search.certificate,
            }
            result = getattr(palm, name)(study.objective, **arguments, **run.arguments())
        own = study.chances(result.x)
        least: chances.Chances = {}
        if result.x is not None and result.settings is not None:
            if study.region.drift:
                ranges = study.region.drifted(result.settings)
                least = chances.least_within(study, ranges, is_timed=run.is_timed)
                trust.warn_of_reach(
                    study, {name: ranges[name] for name in study.region.drift}, "The drift reaches"
                )
            chances.warn_of_doubt(study, least or own, " within the drift" * bool(least))
            trust.warn_of_extrapolation(study, [result.x])
            trust.warn_of_impossible(study, [result.x])
        maximize = name == "maximize"
        subject = "worst case of " * bool(study.region.drift)
        heading = f"{extreme.capitalize()} {subject}{study.title}"
        heading += ":" if result.success else " found so far:"
        odds = report.chance_facts(own, "", least, "within the drift")
        subject += "predicted " * study.is_predicted + spell_objective(study)
        answer = Answer(
            study,
            search,
            aim=f"Which settings have the {extreme} {subject}?",
            report=lambda: report.of_result(
                study, result, heading, maximize=maximize, chances=odds
            ),
            record=lambda: (
                records.of_result(study, result, maximize=maximize)
                | {"least_chances": least or None}
            ),
            picture=lambda path: plot_result(result, path, study.formula and study.formula.name),
            success=result.success,
        )
        answer.print()
        answer.save()
        leave(success=result.success)

    return optimize


minimize, maximize = _command("minimize", "lowest"), _command("maximize", "highest")
