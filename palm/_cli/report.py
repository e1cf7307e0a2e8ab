"""Show a result to a person: the point, how far to trust the model, and what was proved of it."""

import math
from collections.abc import Mapping, Sequence
from typing import TypeAlias

from palm._algebra.categories import Label, as_label, settings_at
from palm._algebra.expressions import inputs_of
from palm._base.arrays import Floats
from palm._cli.figures import columns, counted, digits_for, roughly, round_outward
from palm._cli.runs import Run
from palm._cli.shell import in_flags
from palm._cli.study import Study
from palm._display.labels import shorten
from palm._fitting.insight import NEGLIGIBLE, importance
from palm._model.mean import PosteriorMean
from palm._model.quality import Quality
from palm._problem.result import Result, trace_of
from palm._tables.dataset import Dataset

Facts: TypeAlias = list[tuple[str, str]]

_MOST_NAMES = 30


def of_result(
    study: Study,
    result: Result,
    heading: str,
    *,
    maximize: bool,
    score: str | None = None,
    extra: Sequence[tuple[str, str]] = (),
) -> str:
    """`score` names the objective, unless that is the target's prediction."""
    facts, digits = model_facts(study), digits_for(result.fun, result.gap)
    proof = [*extra, *_proof_facts(study, result, score)]
    if result.x is None:
        return sections("No allowed setting was found.", facts, proof)
    deviations, predicted = study.deviations(result.x), []
    for name, value in study.predictions(result.x).items():
        text = f"{name} = {value:.{digits if name == study.target and not score else 6}g}"
        if name in deviations:
            text += f", with a standard deviation of {roughly(deviations[name])}"
        predicted.append(("Predicted", text))
    table = columns(_beside_runs(study, result, result.x, maximize=maximize), indent=2)
    return sections(f"{heading}\n\n{table}", predicted + facts, proof)


def sections(answer: str, model: Facts, proof: Facts) -> str:
    """The model's uncertainty and the proof's gap are different things, so they stand apart."""
    lines = columns(model + proof, indent=2).split("\n")
    trust, search = ("\n".join(part) for part in (lines[: len(model)], lines[len(model) :]))
    parts = [answer, f"How far to trust the model:\n{trust}" * bool(model)]
    return "\n\n".join([*filter(None, parts), f"The proof, which is about the model:\n{search}"])


def model_facts(study: Study) -> Facts:
    """How well each model fits, and from which columns."""
    facts = [
        ("Fit", f"{name}: {describe_quality(model.quality)}")
        for name, model in study.models.items()
        if model.quality is not None
    ]
    return facts + column_facts(study.data, study.models)


def best_run(study: Study, outcome: str, *, maximize: bool) -> Facts:
    if (best := study.runs.best(outcome, maximize=maximize)) is None:
        return []
    place = f", in row {best.row}" * bool(best.row)
    return [("Best run", f"{outcome} = {best.values[outcome]:.6g}{place}")]


def column_facts(data: Dataset | None, models: Mapping[str, PosteriorMean]) -> Facts:
    """The columns that were used and left out, and those that hardly matter to each outcome."""
    facts = []
    if data is not None:
        facts.append(("Inputs", _names(data.inputs)))
        if data.logged:
            facts.append(("Log scale", _names(data.logged)))
        for reason in dict.fromkeys(data.ignored.values()):
            names = [name for name, own in data.ignored.items() if own == reason]
            facts.append(("Left out", f"{_names(names)}: {'each ' * (len(names) > 1)}{reason}"))
    for outcome, model in models.items():
        if model.quality is None or model.quality.poor:  # then nothing is known of any input
            continue
        if inputs := [name for name, share in importance(model).items() if share < NEGLIGIBLE]:
            verb = "matters" if len(inputs) == 1 else "matter"
            facts.append(("Weak", f"{_names(inputs)} hardly {verb} to {outcome}"))
    return facts


def _proof_facts(study: Study, result: Result, score: str | None) -> Facts:
    facts, digits = [], digits_for(result.fun, result.gap)
    if score and result.x is not None:
        facts.append(("Score", f"{score} = {result.fun:.{digits}g}"))
    if math.isfinite(result.bound):
        verb, maximize = "scores" if score else "is predicted", trace_of(result).maximize
        bound = round_outward(result.bound, digits, up=maximize)
        proof = f"no allowed setting {verb} {'above' if maximize else 'below'} {bound}"
        facts.append(("Proved", proof + f" (gap {roughly(result.gap)})" * (result.x is not None)))
    facts += search_facts(study, result.nodes, result.seconds, result.backend)
    return [*facts, status_fact(result)]


def status_fact(result: Result) -> tuple[str, str]:
    return "Status", f"{result.status}. {in_flags(result.message)}"


def search_facts(study: Study, boxes: int, seconds: float, backend: str) -> Facts:
    """The rules that palm itself added, and the work done."""
    facts = [("Mixture", f"{mixture}, as in the runs") for mixture in study.space.mixtures]
    if study.near_data:
        facts.append(("Near data", "only where the model is as sure as at a run that is left out"))
    work = f"{counted(boxes, 'box', 'boxes')} in {seconds:.2f} s with the {backend} backend"
    return [*facts, ("Search", work)]


def describe_quality(quality: Quality) -> str:
    """The accuracy of a fit, in one line."""
    rows = f"{quality.rows:,} rows"
    if quality.distinct_rows < quality.rows:
        rows += f" at {quality.distinct_rows:,} distinct settings"
    accuracy = f"leave-one-out R2 {quality.loo_r2:.3f}, RMSE {roughly(quality.loo_rmse)}"
    return f"{accuracy}{' (poor)' if quality.poor else ''}, from {rows}"


def point_cells(study: Study, x: Floats) -> list[str]:
    """One row of a table of points: each setting, then each prediction with its deviation."""
    cells = list(_setting_texts(study, settings_at(inputs_of(study.model), x)).values())
    deviations = study.deviations(x)
    for name, value in study.predictions(x).items():
        cells.append(
            f"{value:.6g}" + (f" (sd {roughly(deviations[name])})" if name in deviations else "")
        )
    return cells


def _setting_texts(study: Study, settings: Mapping[str, Label]) -> dict[str, str]:
    """Each setting, in enough digits for its range."""
    texts, ranges = {}, study.space.ranges()
    for name, value in settings.items():
        if isinstance(value, str) or name not in ranges:
            texts[name] = as_label(value)
            continue
        low, high = ranges[name]
        is_exact = value.is_integer() or low == high or study.space.is_chosen(name)
        texts[name] = f"{value:.{15 if is_exact else digits_for(value, 1e-4 * (high - low))}g}"
    return texts


def _beside_runs(study: Study, result: Result, x: Floats, *, maximize: bool) -> list[list[str]]:
    assert result.settings is not None
    remarks = {name: "fixed" for name, (low, high) in study.space.ranges().items() if low == high}
    remarks |= {name: f"on its {side} bound" for name, side in study.space.on_bounds(x).items()}
    texts = _setting_texts(study, result.settings)
    runs = _titled(study.runs.best(study.target, maximize=maximize), study.runs.nearest(x))
    if not runs:
        return [[name, text, remarks.get(name, "")] for name, text in texts.items()]
    texts |= {name: f"{value:.6g}" for name, value in study.predictions(x).items()}
    remarks |= dict.fromkeys(study.models, "predicted")
    rows = [["", "", "", *runs]]
    for name, text in texts.items():
        cells = (_measured(run.values[name], text) for run in runs.values())
        rows.append([name, text, remarks.get(name, ""), *cells])
    return rows


def _titled(best: Run | None, nearest: Run | None) -> dict[str, Run]:
    if best is None or nearest is None:
        return {}
    runs = {"Best measured": best, "Nearest measured": nearest}
    if best == nearest:
        runs = {"Best and nearest measured": best}
    return {title + f" (row {run.row})" * bool(run.row): run for title, run in runs.items()}


def _measured(value: Label | None, beside: str) -> str:
    if not isinstance(value, str):
        return f"{value:.{8 if abs(value or 0) >= 1e4 else 6}g}"
    return "the same" if value == beside != shorten(value) else shorten(value)


def _names(names: Sequence[str]) -> str:
    more = len(names) - _MOST_NAMES
    return ", ".join(names[:_MOST_NAMES]) + f" and {more:,} more" * (more > 0)
