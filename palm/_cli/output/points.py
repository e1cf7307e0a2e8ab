"""Tables of points for a person to read, beside the runs that were measured."""

from collections.abc import Mapping, Sequence
from typing import TypeAlias

from palm._algebra.categories import Label, as_label
from palm._algebra.expressions import inputs_of
from palm._algebra.inputs import settings_at
from palm._base.arrays import Floats
from palm._display.figures import digits_for, roughly
from palm._display.labels import shorten
from palm._study.runs import MeasuredRun
from palm._study.study import Study

TextTable: TypeAlias = list[list[str]]
"""A table's header, which may be blank, and then its rows."""


def one_point(study: Study, x: Floats, *, maximize: bool | None) -> TextTable:
    """A row for each column, beside the nearest run, and the best if some way is better."""
    remarks = {name: "fixed" for name, (low, high) in study.space.ranges().items() if low == high}
    remarks |= {name: f"on its {side} bound" for name, side in study.space.on_bounds(x).items()}
    remarks |= {name: f"set by {shorten(own)}" for name, own in study.space.followers.items()}
    for name, size in study.region.drift.items():
        remarks[name] = ", ".join(filter(None, [f"± {as_label(size)}", remarks.get(name)]))
    texts = _setting_texts(study, x)
    runs = _titled(study, x, maximize=maximize)
    if runs:
        texts |= {name: f"{value:.6g}" for name, value in study.predictions(x).items()}
        remarks |= dict.fromkeys(study.models, "predicted")
    rows = [["", "", "", *runs]]
    for name, text in texts.items():
        cells = (_measured(run.values[name], text) for run in runs.values())
        rows.append([name, text, remarks.get(name, ""), *cells])
    return rows


def many_points(study: Study, points: Mapping[int, Floats], **more: Sequence[str]) -> TextTable:
    """A row for each numbered point: its settings, predictions and nearest run, then `more`."""
    rows = [["", *study.space.fields, *study.models, "Nearest run", *more]]
    for (number, x), *last in zip(points.items(), *more.values(), strict=True):
        deviations = {name: f" (sd {roughly(sd)})" for name, sd in study.deviations(x).items()}
        predicted = (
            f"{value:.6g}{deviations.get(name, '')}" for name, value in study.predictions(x).items()
        )
        settings = _setting_texts(study, x).values()
        rows.append([str(number), *settings, *predicted, _outcomes(study, x), *last])
    return rows


def _outcomes(study: Study, x: Floats) -> str:
    """Those of the run nearest to `x`."""
    if (run := study.runs.nearest(x)) is None:
        return "-"
    return ", ".join(f"{run.values[name]:.6g}" for name in study.models) + run.place


def _setting_texts(study: Study, x: Floats) -> dict[str, str]:
    """Each setting, in enough digits for its range."""
    texts, ranges = {}, study.space.ranges()
    for name, value in settings_at(inputs_of(study.model), x).items():
        if isinstance(value, str) or name not in ranges:
            texts[name] = as_label(value)
            continue
        low, high = ranges[name]
        is_exact = value.is_integer() or low == high or study.space.is_chosen(name)
        texts[name] = f"{value:.{15 if is_exact else digits_for(value, 1e-4 * (high - low))}g}"
    return texts


def _titled(study: Study, x: Floats, *, maximize: bool | None) -> dict[str, MeasuredRun]:
    """The best run that the rules allow, else the best of all; and the nearest."""
    if (nearest := study.runs.nearest(x)) is None:
        return {}
    if maximize is None or (overall := study.best_run(maximize=maximize)) is None:
        return {f"Nearest measured{nearest.place}": nearest}
    best = study.best_run(maximize=maximize, allowed=True) or overall
    kind = "measured" if best == overall else "allowed"
    mark = ", not allowed" * bool(best.breaks)
    if best == nearest:
        both = "and nearest measured" if best == overall else "allowed, and nearest"
        return {f"Best {both}{best.place}{mark}": best}
    return {f"Best {kind}{best.place}{mark}": best, f"Nearest measured{nearest.place}": nearest}


def _measured(value: Label | None, beside: str) -> str:
    if not isinstance(value, str):
        return f"{value:.{8 if abs(value or 0) >= 1e4 else 6}g}"
    return "the same" if value == beside != shorten(value) else shorten(value)
