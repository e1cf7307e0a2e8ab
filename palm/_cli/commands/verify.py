"""`palm verify`: whether some claims hold at every allowed setting."""

import math
import sys
import warnings
from dataclasses import replace
from pathlib import Path
from typing import Any

import click
import numpy as np

import palm
from palm._base.errors import InputError, warn
from palm._cli.flags import PickleFlags, RegionFlags, SearchFlags, SpaceFlags, TableFlags, flags
from palm._cli.output import records, report
from palm._cli.output.answer import Answer
from palm._cli.output.points import one_point
from palm._cli.parameters import FILE
from palm._cli.reading.opening import open_study
from palm._cli.reading.search import SearchPlan, searching
from palm._cli.shell import STOPPED_EARLY, UNDECIDED, ListingCommand, in_flags
from palm._display.figures import round_outward
from palm._problem.guarantees import Finding, Verdict
from palm._problem.result import Status
from palm._study import chances, trust
from palm._study.claims import Claims
from palm._study.study import Study
from palm._tables.text import tidy

_EXITS = {Finding.HOLDS: 0, Finding.FAILS: STOPPED_EARLY, Finding.UNKNOWN: UNDECIDED}
_HEADINGS = {
    Finding.HOLDS: ("Every claim holds at every allowed setting.", "The closest call found"),
    Finding.FAILS: ("A claim fails.", "It is broken here"),
    Finding.UNKNOWN: ("It is not known whether every claim holds.", "The closest call so far"),
}
_NO_POINT = "The search stopped before it found any setting that the rules allow; raise time_limit."


@click.command(cls=ListingCommand)
@click.argument("file", metavar="TABLE", type=FILE)
@flags("table", TableFlags)
@flags("allowed", SpaceFlags)
@flags("region", RegionFlags, but=["drift", "around"])
@flags("search", SearchFlags, but=["abs_gap", "rel_gap", "checkpoint", "plot"])
@flags("pickle", PickleFlags)
def verify(
    file: Path,
    table: TableFlags,
    allowed: SpaceFlags,
    region: RegionFlags,
    search: SearchFlags,
    pickle: PickleFlags,
) -> None:
    """Prove that each limit holds at every allowed setting.

    The exit status is 0 if every claim holds, 1 if one fails, and 3 if that is not known. A saved
    model may take the table's place.
    """
    if not (allowed.limits or region.rises or region.falls):
        raise InputError("There is nothing to verify. Give a --limit, --rises or --falls.")
    with searching(search, allowed) as run:
        study = open_study(file, table, pickle, allowed, run, region=region, command="verify")
        _warn_of_slopes(study)
        claims = Claims.of(study)
        verdict = _decide(study, claims, run)
    least: chances.Chances = {}
    if verdict.success:
        least = chances.least_within(study, is_timed=run.is_timed)
    chances.warn_of_doubt(study, least, " at some settings")
    trust.warn_of_reach(study, study.space.ranges(), "The bounds reach")
    answer = Answer(
        study,
        search,
        aim="Does every claim hold at every allowed setting?",
        report=lambda: _report(study, claims, verdict, least),
        record=lambda: _record(study, claims, verdict, least),
        picture=None,
        success=verdict.success,
    )
    answer.print()
    answer.save()
    sys.exit(_EXITS[verdict.status])


def _warn_of_slopes(study: Study) -> None:
    if study.region.slopes and study.space.confidence is not None:
        warn("--confidence is about each --limit. --rises and --falls are about the prediction.")
    if study.region.slopes and study.space.mixtures:
        warn(
            "A slope holds the other inputs fixed. Along a part of a mixture that leaves the sum, "
            "where the model has no runs."
        )


def _decide(study: Study, claims: Claims, run: SearchPlan) -> Verdict:
    """The verdict, with a margin for each of the user's claims, and in their words."""
    allowed = study.allowed(limits=[])
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "No point meets the constraints")
        arguments = run.arguments() | {"certificate": run.flags.certificate}
        verdict = palm.verify(claims.constraints, **allowed, **arguments)
    if verdict.success and verdict.x is None:  # a claim about no point at all is no pass
        found = palm.minimize(
            0.0 * study.model, **allowed, **run.arguments(), callback=lambda now: now.x is not None
        )
        if found.status is Status.INFEASIBLE:
            raise InputError(
                "No setting meets the rules, so there is nothing to verify. Relax a --constraint, "
                "or widen --bounds or --choices."
            )
        if found.x is None:
            verdict = replace(verdict, status=Finding.UNKNOWN, message=_NO_POINT)
    margins = np.full(len(claims.texts), math.inf)
    np.minimum.at(margins, claims.owners, verdict.margins)
    claim = None if verdict.claim is None else claims.owners[verdict.claim]
    return replace(
        verdict, margins=margins, claim=claim, message=claims.reworded(in_flags(verdict.message))
    )


def _record(
    study: Study, claims: Claims, verdict: Verdict, least: chances.Chances
) -> dict[str, Any]:
    return records.fields_of(study, verdict) | {
        "message": verdict.message,
        "claims": claims.texts,
        "target": study.target,
        "predicted": {} if verdict.x is None else study.predictions(verdict.x),
        "chances": study.chances(verdict.x),
        "least_chances": least or None,
    }


def _report(
    study: Study, claims: Claims, verdict: Verdict, least: chances.Chances
) -> report.Report:
    heading, lead = _HEADINGS[verdict.status]
    facts, proof, table = report.model_facts(study), [], []
    if (x := verdict.x) is not None:
        heading, table = f"{heading} {lead}:", one_point(study, x, maximize=None)
        odds = report.chance_facts(study.chances(x), " here", least, "in the bounds")
        facts = [*report.prediction_facts(study, x), *odds, *facts]
    fails = verdict.status is Finding.FAILS
    broken = {verdict.claim, *claims.broken_at(x)} if fails and x is not None else set()
    for place, (text, margin) in enumerate(zip(claims.texts, verdict.margins, strict=True)):
        state = "not decided" + ", since another fails" * fails
        if margin >= 0:
            state = f"holds, with at least {round_outward(margin, 3, up=False)} to spare"
        elif place in broken:
            state = "fails"
        proof.append(("Claim", f"{tidy(text)}: {state}"))
    proof += report.search_facts(study, [verdict])
    proof.append(("Status", f"{verdict.status}. {verdict.message}"))
    return report.Report(heading, facts, proof, table)
