"""`palm window`: ranges in which every limit is proved to hold."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import click

import palm
from palm._algebra.categories import Category, Label, as_label
from palm._algebra.inputs import settings_at
from palm._base.arrays import Floats
from palm._base.errors import InputError
from palm._cli.flags import PickleFlags, RegionFlags, SearchFlags, SpaceFlags, TableFlags, flags
from palm._cli.output import records, report
from palm._cli.output.answer import Answer
from palm._cli.parameters import FILE
from palm._cli.reading.opening import open_study
from palm._cli.reading.search import searching
from palm._cli.shell import ListingCommand, in_flags, leave
from palm._display.figures import counted, roughly, round_inward
from palm._display.labels import shorten
from palm._display.window_plot import plot_window
from palm._problem.guarantees import Window, window_trace
from palm._problem.result import Status
from palm._study import chances, trust
from palm._study.claims import Claims
from palm._study.study import Study
from palm._tables.text import tidy

_MOST_LISTED = 8  # choices or labels


@click.command(cls=ListingCommand)
@click.argument("file", metavar="TABLE", type=FILE)
@flags("table", TableFlags)
@flags("allowed", SpaceFlags)
@flags("region", RegionFlags, but=["drift", "rises", "falls"])
@flags("search", SearchFlags, but=["abs_gap", "rel_gap", "checkpoint"])
@flags("pickle", PickleFlags)
def window(
    file: Path,
    table: TableFlags,
    allowed: SpaceFlags,
    region: RegionFlags,
    search: SearchFlags,
    pickle: PickleFlags,
) -> None:
    """Find wide ranges in which every limit is proved to hold.

    Any combination of settings within them is safe, even if the search was stopped early. A saved
    model may take the table's place.
    """
    if not allowed.limits:
        raise InputError("A window needs a spec to meet. Give one, as in --limit 'purity >= 97'.")
    with searching(search, allowed) as run:
        study = open_study(file, table, pickle, allowed, run, region=region, command="window")
        claims, around = Claims.of(study), study.space.by_position(study.region.around)
        arguments = study.allowed(limits=[]) | {"around": around or None}
        arguments["certificate"] = search.certificate
        try:
            found = palm.window(claims.constraints, **arguments, **run.arguments())
        except InputError as error:
            if not str(error).startswith("around "):
                raise
            advice = _without_confidence(study) * ("breaks claim" in str(error))
            raise InputError(f"--{claims.reworded(in_flags(str(error)))}{advice}") from None
    least = study.chances(None)
    if (ranges := found.ranges) is not None:
        least = dict(chances.least_within(study, ranges, is_timed=run.is_timed))
        trust.warn_of_reach(study, ranges, "The window reaches")
    chances.warn_of_doubt(study, least, " at the window's edge")
    stops = _stops(study, claims, found)
    record = {
        "claims": claims.texts,
        "stops": stops,
        "chances": least,
        "equalities": study.space.equalities(),
    }
    answer = Answer(
        study,
        search,
        aim="Within which ranges does every limit hold?",
        report=lambda: _report(study, found, stops, least),
        record=lambda: records.fields_of(study, found) | record,
        picture=lambda path: plot_window(found, path, _titles(claims, found, stops)),
        success=found.success,
    )
    answer.print()
    answer.save()
    leave(success=found.success)


def _without_confidence(study: Study) -> str:
    if study.space.confidence is None:
        return ""
    return " The limits include a margin for --confidence: add runs, or ask for less."


def _stops(study: Study, claims: Claims, found: Window) -> list[dict[str, Any]]:
    """Each side that cannot move out, the claim that stops it, and a point that shows so."""
    trace, stops = window_trace(found), []
    owners = {column: name for name in study.space.fields for column in _columns(study, name)}
    for column, is_upper, claim, point in trace.stops:
        name = owners[column]
        side = "upper" if is_upper else "lower"
        side = "label" if isinstance(study.space.field(name), Category) else side
        settings = settings_at(trace.inputs, point)
        by = claims.text_of(claim) if claim < len(claims.owners) else _broken_rule(study, point)
        stops.append({"input": name, "side": side, "by": by, "at": settings})
    return stops


def _titles(claims: Claims, found: Window, stops: Sequence[Mapping[str, Any]]) -> list[str]:
    """What the picture calls each of the library's claims."""
    trace = window_trace(found)
    names = {own.claim: stop["by"] for own, stop in zip(trace.stops, stops, strict=True)}
    return [names.get(claim, claims.text_of(claim)) for claim in range(len(trace.excesses))]


def _broken_rule(study: Study, point: Floats) -> str:
    predicted = {name: model.predict(point) for name, model in study.models.items()}
    broken = study.space.broken(point[None], predicted).keys() - map(tidy, study.space.limits)
    return min(broken, default="--near-data" if study.near_data else "a rule")


def _columns(study: Study, name: str) -> Sequence[int]:
    field = study.space.field(name)
    return field.columns if isinstance(field, Category) else [field]


def _report(
    study: Study, found: Window, stops: Sequence[Mapping[str, Any]], least: chances.Chances
) -> report.Report:
    facts = report.chance_facts(least, " at the weakest point found") + report.model_facts(study)
    proof = [*report.search_facts(study, [found]), report.status_fact(found)]
    if (ranges := found.ranges) is None:
        advice = _without_confidence(study) * (found.status is Status.INFEASIBLE)
        return report.Report(f"No window was found.{advice}", facts, proof)
    facts += report.fraction_facts(study, [x for x in (found.lower, found.upper) if x is not None])
    rows = [["", "Range", "Of", "Stopped by"]]
    for name, ends in ranges.items():
        rows.append([name, *_range_texts(study, name, ends), _reasons(study, name, stops)])
    if not any(row[-1] for row in rows[1:]):
        rows[0][-1] = ""
    heading = f"A window in which every limit holds{'' if found.success else ', so far'}:"
    equalities = " and ".join(study.space.equalities())
    note = equalities and f"Read these ranges together with {equalities}."
    proved = "every limit and rule holds at every combination of these ranges"
    size = f"{roughly(100 * found.share)}% of the bounds' volume. The ranges are rounded inward"
    return report.Report(heading, facts, [("Proved", proved), ("Size", size), *proof], rows, note)


def _range_texts(study: Study, name: str, ends: Sequence[Any]) -> tuple[str, str]:
    """What is safe, and what is allowed."""
    if isinstance(study.space.field(name), Category):
        labels = counted(len(study.space.choices_within(name)), "label")
        return ", ".join(map(as_label, ends)), labels
    whole = " to ".join(dict.fromkeys(f"{end:.6g}" for end in study.space.ranges()[name]))
    if study.space.is_chosen(name):
        values = [_exactly(value) for value in study.space.choices_within(name, *ends)]
        is_span = len(values) > (1 if name in study.space.steps else _MOST_LISTED)
        return f"{values[0]} to {values[-1]}" if is_span else ", ".join(values), whole
    held = study.region.around.get(name)
    low, high = round_inward(ends[0], ends[1], keeping=None if held is None else float(held))
    return " to ".join(dict.fromkeys(map(_exactly, (low, high)))), whole


def _exactly(value: Label) -> str:
    return repr(float(value) + 0.0).removesuffix(".0")


def _reasons(study: Study, name: str, stops: Sequence[Mapping[str, Any]]) -> str:
    if leader := study.space.followers.get(name):
        return f"set by {leader}"
    words = {"lower": "below", "upper": "above"}
    own = sorted((s["side"], s["at"][name], s["by"]) for s in stops if s["input"] == name)
    causes: dict[str, list[str]] = {}
    for side, label, by in own:
        causes.setdefault(by, []).append(words.get(side) or shorten(as_label(label)))
    return "; ".join(f"{', '.join(places[:_MOST_LISTED])}: {by}" for by, places in causes.items())
