"""What `--json` prints: one object of strict JSON, in which an infinity is null."""

import dataclasses
import json
import math
from importlib import metadata
from typing import Any

import numpy as np

from palm._cli.shell import in_flags, invocation
from palm._model.quality import Quality
from palm._problem.front import Front
from palm._problem.guarantees import Verdict, Window
from palm._problem.result import Result
from palm._study.question import Question
from palm._study.runs import MeasuredRun
from palm._study.study import Study


def fields_of(study: Study, result: Result | Front | Verdict | Window) -> dict[str, Any]:
    """What the library returned."""
    names = (field.name for field in dataclasses.fields(result) if not field.name.startswith("_"))
    answer = "ranges" if isinstance(result, Window) else "settings"
    return {name: getattr(result, name) for name in (*names, answer)} | {
        "names": study.space.names,
        "message": in_flags(result.message),
        "success": result.success,
    }


def of_result(study: Study, result: Result, *, maximize: bool) -> dict[str, Any]:
    """The fields of the result, then what the command knows of its point."""
    x, best = result.x, study.best_run(maximize=maximize)
    return fields_of(study, result) | {
        "target": study.target,
        "objective": study.aim,
        "on_bounds": {} if x is None else study.space.on_bounds(x),
        "predicted": {} if x is None else study.predictions(x),
        "std": None if x is None else study.deviations(x).get(study.target),
        "chances": study.chances(x),
        "best_measured": _row(best),
        "best_measured_breaks": list(best.breaks) if best else [],
        "best_allowed": _row(study.best_run(maximize=maximize, allowed=True)),
        "nearest": None if x is None else _row(study.runs.nearest(x)),
    }


def as_json(study: Study, question: Question, record: dict[str, Any]) -> str:
    """The record, with the question, the columns, the fits and the warnings."""
    record = record | {
        "question": vars(question),
        "inputs": study.space.fields,
        "ignored": [] if study.data is None else list(study.data.ignored),
        "fit": {name: of_quality(model.quality) for name, model in study.models.items()},
        "importance": study.importance,
        "confidence": study.space.confidence,
    }
    return finished(record)


def of_quality(quality: Quality | None) -> dict[str, Any] | None:
    return None if quality is None else vars(quality) | {"poor": bool(quality.poor)}


def finished(record: dict[str, Any]) -> str:
    """A record as text, with the version and the warnings."""
    record = record | {"version": metadata.version("palm-mean"), "warnings": invocation().warnings}
    return json.dumps(_finite(record), allow_nan=False)


def _row(run: MeasuredRun | None) -> Any:
    return run and run.values


def _finite(value: Any) -> Any:
    if isinstance(value, dict):
        return {key: _finite(item) for key, item in value.items()}
    if isinstance(value, np.ndarray):
        return _finite(value.tolist())
    if isinstance(value, list | tuple):
        return [_finite(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value
