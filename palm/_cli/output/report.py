"""Show a result to a person: the point, how far to trust the model, and what was proved of it."""

import math
import shlex
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import TypeAlias

import numpy as np

from palm._base.arrays import Floats
from palm._cli.output.points import TextTable, one_point
from palm._cli.shell import in_flags
from palm._display.figures import (
    columns,
    counted,
    digits_for,
    duration,
    percent,
    roughly,
    round_outward,
)
from palm._model.quality import INTERVAL, Quality
from palm._problem.front import Front
from palm._problem.guarantees import Verdict, Window
from palm._problem.result import Result, trace_of
from palm._study.chances import Chances
from palm._study.limits import limited_outcomes
from palm._study.rules import Form, names_in
from palm._study.runs import MeasuredRun
from palm._study.study import Study
from palm._tables.dataset import Dataset
from palm._tables.text import tidy

Facts: TypeAlias = list[tuple[str, str]]

NOTHING_FOUND = "No allowed setting was found."
_NEARLY_SURE = 0.999
_MOST_NAMES = 30
_MOST_LEVELS = 12  # of an input that may be a count
_FEW_LEVELS = 4  # of one that may take no others
_AT_A_LEVEL = 1e-6  # of the range


@dataclass(frozen=True)
class Report:
    """The model's uncertainty and the proof's gap are different things, so they stand apart.

    Attributes:
        heading, table, note: The answer.
        model: How far to trust the model.
        proof: What is proved of it.
    """

    heading: str
    model: Facts
    proof: Facts
    table: TextTable = field(default_factory=list)
    note: str = ""

    def text(self) -> str:
        lines, split = columns(self.model + self.proof, indent=2).split("\n"), len(self.model)
        parts = [
            self.heading,
            columns([row for row in self.table if any(row)], indent=2),
            self.note and f"  {self.note}",
            "\n".join(["How far to trust the model:", *lines[:split]]) * bool(self.model),
            "\n".join(["The proof, which is about the model:", *lines[split:]]),
        ]
        return "\n\n".join(filter(None, parts))


def of_result(
    study: Study,
    result: Result,
    heading: str,
    *,
    maximize: bool,
    score: str | None = None,
    extra: Sequence[tuple[str, str]] = (),
    chances: Sequence[tuple[str, str]] = (),
) -> Report:
    """`score` names the objective, unless that is the target's prediction."""
    facts, digits = model_facts(study), digits_for(result.fun, result.gap)
    proof = [*extra, *_proof_facts(study, result, score)]
    if (best := study.best_run(maximize=maximize)) and best.breaks:
        facts.insert(0, ("Best run", _describe_run(best, names_in(study.form))))
    if result.x is None:
        return Report(NOTHING_FOUND, facts, proof)
    predicted = prediction_facts(study, result.x, 6 if score or study.formula else digits)
    table = one_point(study, result.x, maximize=maximize)
    facts = [*predicted, *chances, *fraction_facts(study, [result.x]), *facts]
    guarantee = dict(proof).get("Guarantee")  # since the table has the set point's prediction
    return Report(heading, facts, proof, table, f"{guarantee}." if guarantee else "")


def prediction_facts(study: Study, x: Floats, digits: int = 6) -> Facts:
    """Each outcome at a point. `digits` are those of the target."""
    deviations, facts = study.deviations(x), []
    for name, value in study.predictions(x).items():
        text = f"{name} = {value:.{digits if name == study.target else 6}g}"
        if name in deviations:
            text += f", with a standard deviation of {roughly(deviations[name])}"
        facts.append(("Predicted", text))
    return facts


def chance_facts(
    chances: Chances, where: str = "", least: Chances | None = None, there: str = ""
) -> Facts:
    """A line for each limit whose chance is known. `least` holds lower ones, found `there`."""
    lines = []
    for text, chance in chances.items():
        if chance is not None:
            place = where.removeprefix(" or more") if chance > _NEARLY_SURE else where
            line = f"{tidy(text)}: {_in_words(chance)}{place}"
            lowest = least[text] if least else None
            if lowest is not None and _in_words(lowest) != _in_words(chance):
                line += f", and down to {_in_words(lowest)} {there}"
            lines.append(("Chance", line))
    return lines + [("", "that is for the true mean: a new run also has its noise")] * bool(lines)


def _in_words(chance: float) -> str:
    return "over 99.9%" if chance > _NEARLY_SURE else percent(chance)


def model_facts(study: Study) -> Facts:
    """How well each model fits, and from which columns."""
    facts = [
        ("Fit", f"{name}: {describe_quality(model.quality)}")
        for name, model in study.models.items()
        if model.quality is not None
    ]
    for name in limited_outcomes(study.space.limits):
        if (quality := study.models[name].quality) and quality.coverage is not None:
            facts.append(("Coverage", f"{name}: {describe_coverage(quality)}"))
    return facts + column_facts(study.data, study.weak)


def best_run(study: Study, objective: Form, *, maximize: bool) -> Facts:
    """The best run as measured. If that breaks a rule, also the best that does not."""
    if (best := study.runs.best(objective, maximize=maximize)) is None:
        return []
    text = _describe_run(best, names_in(objective))
    if best.breaks and (other := study.runs.best(objective, maximize=maximize, allowed=True)):
        text += f". Of those allowed: {_describe_run(other, names_in(objective))}"
    return [("Best run", text)]


def _describe_run(run: MeasuredRun, names: Sequence[str]) -> str:
    values = ", ".join(f"{name} = {run.values[name]:.6g}" for name in names)
    return values + run.place + f", which breaks {_names(run.breaks)}" * bool(run.breaks)


def fraction_facts(study: Study, points: Iterable[Floats]) -> Facts:
    """The inputs that look like counts, codes or levels in the runs, and are between them here."""
    X, counts, facts = np.array(list(points)), [], []
    for name in study.space.ranges() if study.candidates is None else ():
        column = study.space.names.index(name)
        levels, (low, high) = np.unique(study.runs.X[:, column]), study.space.ranges()[name]
        if not 2 <= len(levels) <= _MOST_LEVELS or study.space.is_chosen(name) or low == high:
            continue
        if (np.diff(levels) == 1).all() and levels[0] % 1 == 0:
            counts += [name] * bool((X[:, column] % 1).any())
        elif len(levels) <= min(_FEW_LEVELS, len(study.runs.X) / 2):
            misses = np.abs(X[:, column, None] - levels).min(axis=1)
            if misses.max() > _AT_A_LEVEL * np.ptp(levels):
                *others, last = (f"{level:g}" for level in levels)
                advice = f"If that matters, add --choices {shlex.quote(name)}"
                facts.append(
                    f"{name}: {', '.join(others)} or {last} in every run but not here. {advice}"
                )
    advice = "whole in every run but not here. If that matters, add --integer"
    facts = [f"{_names(counts)}: {advice}"] * bool(counts) + facts[:_MOST_NAMES]
    return [("Fractions", fact) for fact in facts]


def column_facts(data: Dataset | None, weak: Mapping[str, Sequence[str]]) -> Facts:
    """The columns that were used and left out, and those that hardly matter to each outcome."""
    facts = []
    if data is not None:
        facts.append(("Inputs", _names(data.inputs)))
        if data.logged:
            facts.append(("Log scale", _names(data.logged)))
        for reason in dict.fromkeys(data.ignored.values()):
            names = [name for name, own in data.ignored.items() if own == reason]
            facts.append(("Left out", f"{_names(names)}: {'each ' * (len(names) > 1)}{reason}"))
    for outcome, inputs in weak.items():
        if inputs:
            verb = "matters" if len(inputs) == 1 else "matter"
            facts.append(("Weak", f"{_names(inputs)} hardly {verb} to {outcome}"))
    return facts


def _proof_facts(study: Study, result: Result, score: str | None) -> Facts:
    facts, digits = [], digits_for(result.fun, result.gap)
    if result.worst is not None:
        facts += _drift_facts(study, result, digits)
    elif score and result.x is not None:
        facts.append(("Score", f"{score} = {result.fun:.{digits}g}"))
    elif study.formula and result.x is not None:
        facts.append(("Objective", f"{study.formula.name} = {result.fun:.{digits}g}"))
    if math.isfinite(result.bound):
        verb = "scores" if score or study.formula else "is predicted"
        verb, maximize = (
            "has a worst case" if study.region.drift else verb,
            trace_of(result).maximize,
        )
        bound = round_outward(result.bound, digits, up=maximize)
        proof = f"no allowed setting {verb} {'above' if maximize else 'below'} {bound}"
        facts.append(("Proved", proof + f" (gap {roughly(result.gap)})" * (result.x is not None)))
    facts += search_facts(study, [result])
    return [*facts, status_fact(result)]


def _drift_facts(study: Study, result: Result, digits: int) -> Facts:
    assert result.worst is not None
    maximize, worst = trace_of(result).maximize, result.worst
    nominal, lowest = (study.objective.predict(own)[0] for own in (result.settings, worst))
    where = ", ".join(f"{name} = {worst[name]:.6g}" for name in study.region.drift)
    sure = (
        f"at {'least' if maximize else 'most'} {round_outward(result.fun, digits, up=not maximize)}"
    )
    rules = ", and every limit holds," * bool(study.space.limits)
    return [
        ("Set point", f"{study.aim} = {nominal:.{digits}g}"),
        ("Worst case", f"{study.aim} = {lowest:.{digits}g}, at {where}"),
        ("Guarantee", f"{study.aim} is {sure}{rules} all through the drift"),
    ]


def status_fact(result: Result | Front | Window) -> tuple[str, str]:
    return "Status", f"{result.status}. {in_flags(result.message)}"


def search_facts(study: Study, results: Sequence[Result | Front | Verdict | Window]) -> Facts:
    """The rules that palm itself added, and the work done."""
    facts = [("Mixture", f"{mixture}, as in the runs") for mixture in study.space.mixtures]
    for leader in dict.fromkeys(study.space.followers.values()):
        names = [name for name, own in study.space.followers.items() if own == leader]
        facts.append(("Linked", f"{_names(names)}: set by {leader}, as in the runs"))
    if steps := [f"{name} by {step:.15g}" for name, step in study.space.steps.items()]:
        facts.append(
            ("Steps", f"{_names(steps)}: the proof is of these settings, and none between")
        )
    if study.near_data:
        facts.append(("Near data", "only where the model is as sure as at a run that is left out"))
    if (confidence := study.space.confidence) is not None:
        promise = f"each limit is held to {100 * confidence:.12g}%, by itself and point by point"
        facts.append(("Confidence", promise))
    boxes = counted(sum(result.nodes for result in results), "box", "boxes")
    seconds = sum(result.seconds for result in results)
    work = f"{boxes} in {duration(seconds)} with the {results[0].backend} backend"
    if compiling := sum(result.compile_seconds for result in results):
        work += f", after {compiling:.1f} s of compiling"
    return [*facts, ("Search", work)]


def describe_quality(quality: Quality) -> str:
    """The accuracy of a fit, in one line."""
    rows = f"{quality.rows:,} rows"
    if quality.distinct_rows < quality.rows:
        rows += f" at {quality.distinct_rows:,} distinct settings"
    accuracy = f"leave-one-out R2 {quality.loo_r2:.3f}, RMSE {roughly(quality.loo_rmse)}"
    return f"{accuracy}{' (poor)' if quality.poor else ''}, from {rows}"


def describe_coverage(quality: Quality) -> str:
    """How far the standard deviations can be believed, in one line."""
    assert quality.coverage is not None
    return (
        f"{percent(quality.coverage)} of left-out runs are within their {INTERVAL:.0%} intervals"
        f"{' (poor)' * quality.overconfident}. Chances take {quality.widening:.2f} times the sd"
    )


def _names(names: Sequence[str]) -> str:
    more = len(names) - _MOST_NAMES
    return ", ".join(names[:_MOST_NAMES]) + f" and {more:,} more" * (more > 0)
