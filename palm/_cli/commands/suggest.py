"""`palm suggest`: the next round of experiments."""

from dataclasses import replace
from pathlib import Path

import click

from palm._api.score import BaseScore
from palm._base.errors import InputError, warn
from palm._cli.flags import (
    PickleFlags,
    RoundFlags,
    SearchFlags,
    SpaceFlags,
    TableFlags,
    flags,
    objective_flag,
)
from palm._cli.output.answer import Answer
from palm._cli.output.sheet import check_output, check_plan
from palm._cli.output.suggestions import Suggestions, filled_columns
from palm._cli.parameters import FILE, NewFile
from palm._cli.reading.goals import open_goals
from palm._cli.reading.opening import open_study
from palm._cli.reading.search import searching
from palm._cli.shell import ListingCommand, leave
from palm._display.figures import counted
from palm._display.plot import plot_result
from palm._study import chances, trust
from palm._study.next_runs import next_runs, score_of
from palm._study.ranges import split_names
from palm._study.study import Study
from palm._tables.text import find, quote


@click.command(cls=ListingCommand)
@click.argument("file", metavar="TABLE", type=FILE)
@flags("asked", RoundFlags)
@click.option(
    "-o", "--output", type=NewFile(), metavar="NEXT.csv", help="Write rows for the table."
)
@objective_flag
@flags("table", TableFlags)
@flags("allowed", SpaceFlags)
@flags("search", SearchFlags, but=["certificate"])
@flags("pickle", PickleFlags)
def suggest(
    file: Path,
    asked: RoundFlags,
    output: str | None,
    objective: str | None,
    table: TableFlags,
    allowed: SpaceFlags,
    search: SearchFlags,
    pickle: PickleFlags,
) -> None:
    """Propose the next experiments.

    Each is the proved optimum of a score that weighs the prediction against its uncertainty. A row
    with settings and no outcome counts as a run that is under way, or with --candidates as one to
    choose from. A saved model may take the table's place.
    """
    _refuse_clashes(asked, objective, table, search)
    check_output(output, file)
    table = replace(table, candidates=asked.candidates or None)
    with searching(search, allowed) as run:
        score: BaseScore
        if asked.goals:
            study, aims, score = open_goals(file, asked.goals, asked.reference, table, allowed, run)
        else:
            study = open_study(file, table, pickle, allowed, run, objective)
            aims, score = {study.aim: bool(asked.maximize)}, _score(study, asked, table.seed or 0)
        check_plan(output, filled_columns(study), study.data)
        fields = study.space.fields
        shared = [find(typed, fields, "input") for typed in split_names(asked.shared, fields)]
        arguments = run.arguments() | {"apart": asked.apart}
        plan = next_runs(
            study, score, arguments, batch=asked.batch, repeats=asked.repeats, shared=shared
        )

    results, found = plan.results, Suggestions(study, asked, score, aims, shared, plan)
    points = [result.x for result in results if result.x is not None]
    trust.warn_of_impossible(study, points)
    least = chances.least_among(study, points)
    chances.warn_of_doubt(study, least, " in some experiment" * (len(results) > 1))
    experiments = counted(asked.batch, "experiment").removeprefix("1 ")
    answer = Answer(
        study,
        search,
        aim=f"Which {experiments} should be run next, {found.purpose}?",
        report=found.as_report,
        record=found.as_record,
        picture=lambda path: plot_result(
            results[0], path, "the first score" if results[1:] else "the score"
        ),
        success=all(result.success for result in results),
    )
    answer.print()
    if output is not None and points:
        found.write(output)
    answer.save()
    leave(success=answer.success)


def _refuse_clashes(
    asked: RoundFlags, objective: str | None, table: TableFlags, search: SearchFlags
) -> None:
    of_one = asked.maximize, asked.acquisition, asked.kappa, asked.best, objective, table.target
    if asked.goals and any(flag is not None for flag in of_one):
        raise InputError(
            "--goals names the outcomes and their directions, and has a score of its own. Leave "
            "out --target, --maximize, --minimize, --objective, --acquisition, --kappa and --best."
        )
    if asked.reference and not asked.goals:
        raise InputError("--reference goes with --goals. For one outcome, use --best.")
    kind = asked.kind
    if (asked.kappa is not None and kind != "cb") or (asked.best is not None and kind != "ei"):
        raise InputError("--kappa goes with --acquisition cb, and --best with --acquisition ei.")
    if objective is not None and kind != "cb":
        raise InputError(
            "--objective goes with --acquisition cb. For another score of a formula, add it to the "
            "table as a column and name that with --target."
        )
    if asked.batch > 1 and search.checkpoint is not None:
        raise InputError("A checkpoint holds one search. Leave out --checkpoint, or --batch.")
    if asked.apart is not None and asked.apart >= 1:
        raise InputError("--apart is a share of each range. Give one below 1, such as 0.1.")
    if asked.candidates and (search.checkpoint is not None or search.scheduler is not None):
        raise InputError("--candidates needs no search. Leave out --checkpoint and --scheduler.")


def _score(study: Study, asked: RoundFlags, seed: int) -> BaseScore:
    if asked.maximize is None and asked.kind != "std":
        warn(
            f"Neither --maximize nor --minimize was given, so {quote(study.aim)} is "
            "minimised. If more is better, add --maximize."
        )
    upward, kappa = bool(asked.maximize), asked.deviations
    return score_of(study, asked.kind, maximize=upward, kappa=kappa, best=asked.best, seed=seed)
