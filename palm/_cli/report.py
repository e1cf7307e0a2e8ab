"""Show a result to a person, or to a program as JSON."""

import dataclasses
import decimal
import json
import math
from collections.abc import Sequence
from typing import Any

import palm
from palm._algebra.categories import as_label
from palm._cli.study import Study
from palm._model.quality import Quality
from palm._problem.result import Result, trace_of


def as_json(study: Study, result: Result, acquisition: str | None, warnings: list[str]) -> str:
    """The fields of the result, then what the command knows besides. Infinities become null."""
    fields = (field.name for field in dataclasses.fields(result))
    record = {name: getattr(result, name) for name in fields if not name.startswith("_")}
    x = result.x
    record |= {
        "x": None if x is None else x.tolist(),
        "names": study.space.names,
        "success": result.success,
        "target": study.target,
        "settings": result.settings,
        "on_bounds": {} if x is None else study.space.on_bounds(x),
        "predicted": _predictions(study, result),
        "fit": {
            name: model.quality and vars(model.quality) | {"poor": bool(model.quality.poor)}
            for name, model in study.models.items()
        },
        "warnings": warnings,
    }
    if acquisition is not None:
        record |= {"acquisition": acquisition, "std": _deviation(study, result)}
    return json.dumps(_finite(record), allow_nan=False)


def as_text(study: Study, result: Result, heading: str, acquisition: str | None) -> str:
    """The settings by name, then the values, the proof, the fit and the work done."""
    maximize = trace_of(result).maximize
    digits = _digits(result.fun, result.gap)
    facts = []
    for name, value in _predictions(study, result).items():
        text = f"{name} = {value:.{digits if name == study.target else 6}g}"
        if acquisition and name == study.target:
            text += f", with a standard deviation of {_roughly(_deviation(study, result))}"
        facts.append(("Predicted", text))
    if acquisition and result.x is not None:
        facts.append(("Score", f"{acquisition} = {result.fun:.{digits}g}"))
    if math.isfinite(result.bound):
        verb = "scores" if acquisition else "is predicted"
        bound = round_outward(result.bound, digits, up=maximize)
        proof = f"no allowed setting {verb} {'above' if maximize else 'below'} {bound}"
        facts.append(("Proved", proof + f" (gap {_roughly(result.gap)})" * (result.x is not None)))
    for name, model in study.models.items():
        if model.quality is not None:
            facts.append(("Fit", f"{name}: {describe_quality(model.quality)}"))
    work = f"{result.nodes:,} box{'es' * (result.nodes != 1)} in {result.seconds:.2f} s"
    facts.append(("Search", f"{work} with the {result.backend} backend"))
    facts.append(("Status", f"{result.status}. {result.message}"))
    if result.x is None:
        return f"No allowed setting was found.\n\n{columns(facts)}"
    return f"{heading}\n\n{columns(_setting_rows(study, result), indent=2)}\n\n{columns(facts)}"


def describe_quality(quality: Quality) -> str:
    """The accuracy of a fit, in one line."""
    rows = f"{quality.rows:,} rows"
    if quality.distinct_rows < quality.rows:
        rows += f" at {quality.distinct_rows:,} distinct settings"
    accuracy = f"leave-one-out R2 {quality.loo_r2:.3f}, RMSE {_roughly(quality.loo_rmse)}"
    return f"{accuracy}{' (poor)' if quality.poor else ''}, from {rows}"


def columns(rows: Sequence[Sequence[str]], indent: int = 0) -> str:
    """Left-aligned columns of plain text."""
    from rich.cells import cell_len  # Chinese characters are two cells wide

    widths = [max(map(cell_len, column)) for column in zip(*rows, strict=True)]
    padded = (
        [cell + " " * (width - cell_len(cell)) for cell, width in zip(row, widths, strict=True)]
        for row in rows
    )
    return "\n".join(" " * indent + "  ".join(row).rstrip() for row in padded)


def round_outward(bound: float, digits: int, *, up: bool) -> str:
    """A bound in few digits, rounded so that what is printed is still a bound."""
    context = decimal.Context(digits, decimal.ROUND_CEILING if up else decimal.ROUND_FLOOR)
    rounded = context.create_decimal_from_float(bound + 0.0)
    return f"{float(rounded):.{digits}g}" if digits <= 15 else f"{rounded:g}"


def _roughly(value: float) -> str:
    """Three significant digits, with 1230 in place of 1.23e+03."""
    return f"{float(f'{value:.3g}'):g}"


def _digits(value: float, resolution: float) -> int:
    """Six significant digits, or as many as show a change of `resolution`."""
    ratio = abs(value) / resolution if resolution > 0 else 0.0
    return max(6, min(17, math.ceil(math.log10(ratio)) + 1)) if 0 < ratio < math.inf else 6


def _setting_rows(study: Study, result: Result) -> list[tuple[str, str, str]]:
    assert result.x is not None
    assert result.settings is not None
    ranges, sides = study.space.ranges(), study.space.on_bounds(result.x)
    rows = []
    for name, value in result.settings.items():
        if isinstance(value, str) or name not in ranges:
            rows.append((name, as_label(value), ""))
            continue
        low, high = ranges[name]
        digits = _digits(value, 1e-4 * (high - low)) if low < high else 15
        remark = f"on its {sides[name]} bound" if name in sides else "fixed" * (low == high)
        rows.append((name, f"{value:.{15 if value.is_integer() else digits}g}", remark))
    return rows


def _predictions(study: Study, result: Result) -> dict[str, float]:
    if result.x is None:
        return {}
    return {name: float(model.predict(result.x)[0]) for name, model in study.models.items()}


def _deviation(study: Study, result: Result) -> float:
    return math.nan if result.x is None else float(palm.std(study.model).predict(result.x)[0])


def _finite(value: Any) -> Any:
    if isinstance(value, dict):
        return {key: _finite(item) for key, item in value.items()}
    return None if isinstance(value, float) and not math.isfinite(value) else value
