"""scikit-learn's transformers that only shift, scale and reorder columns."""

from __future__ import annotations

import functools
from typing import Any, NamedTuple

import numpy as np
from sklearn import preprocessing
from sklearn.compose import ColumnTransformer
from sklearn.impute import SimpleImputer
from sklearn.pipeline import Pipeline

from palm._base.arrays import ULP, Floats, Ints
from palm._importers.checks import behaves_as, refusal, unfitted

_CURE = "Use StandardScaler, MinMaxScaler, RobustScaler or MaxAbsScaler, without clipping."


class Scaling(NamedTuple):
    """`(x[columns] - shift) / scale`."""

    columns: Ints
    shift: Floats
    scale: Floats

    @classmethod
    def of(cls, width: int, shift: Any = None, scale: Any = None) -> Scaling:
        """The columns stay in their order, and `None` leaves a step out."""
        zeros = np.zeros(width)
        return cls(
            np.arange(width),
            zeros if shift is None else zeros + shift,
            zeros + (1.0 if scale is None else scale),
        )

    def then(self, after: Scaling) -> Scaling:
        """This, followed by `after`."""
        columns, shift, scale = (item[after.columns] for item in self)
        return Scaling(columns.astype(np.int64), shift + scale * after.shift, scale * after.scale)


def active_steps(pipeline: Any) -> list[Any]:
    """The steps of a pipeline that do anything."""
    return [step for _, step in pipeline.steps if step not in (None, "passthrough")]


def scaling_of(step: Any, width: int) -> Scaling:
    """What `step` does to `width` columns, of which it must keep every one."""

    def is_a(base: type) -> bool:
        return behaves_as(step, base, "transform", "inverse_transform")

    name = type(step).__name__
    if is_a(Pipeline):
        parts = (scaling_of(part, width) for part in active_steps(step))
        return functools.reduce(Scaling.then, parts, Scaling.of(width))
    if is_a(preprocessing.FunctionTransformer) and step.func is None:
        return Scaling.of(width)
    if getattr(step, "n_features_in_", width) != width:
        raise refusal(
            f"this {name}, which turns {step.n_features_in_} columns into {width}",
            "Choose and encode the columns before the pipeline, and refit.",
        )
    if getattr(step, "clip", False):
        raise refusal(f"a {name} with clip=True", _CURE)
    try:
        if is_a(ColumnTransformer):
            return _by_columns(step, width)
        if is_a(preprocessing.StandardScaler):
            shift = step.mean_ if step.with_mean else None
            return Scaling.of(width, shift, step.scale_ if step.with_std else None)
        if is_a(preprocessing.MinMaxScaler):
            scale = step.scale_.astype(np.float64)
            return Scaling.of(width, -step.min_ / scale, 1.0 / scale)
        if is_a(preprocessing.RobustScaler):
            return Scaling.of(width, step.center_, step.scale_)
        if is_a(preprocessing.MaxAbsScaler):
            return Scaling.of(width, None, step.scale_)
    except AttributeError:
        raise unfitted(step) from None
    if is_a(SimpleImputer) and step.missing_values != step.missing_values:
        return Scaling.of(width)  # it replaces only NaN, which is in no box
    raise refusal(f"the transformer {name}, which is not a plain scaling", _CURE)


def target_scaling(transformer: Any, output: int) -> tuple[float, float]:
    """The shift and scale that take one transformed target back to its own units."""
    width = getattr(transformer, "n_features_in_", output + 1)
    if getattr(transformer, "inverse_func", None) is None:
        scaling = scaling_of(transformer, width)
        return scaling.shift[output], scaling.scale[output]

    # A function can only be tried, so try it at every magnitude, with the other targets varying.
    magnitudes = np.geomspace(1e-12, 1e15, 1000)
    inputs = np.concatenate([[0.0, 2.0**100], magnitudes, -magnitudes])
    table = np.random.default_rng(0).normal(size=(len(inputs), width))
    table[:, output] = inputs
    with np.errstate(all="ignore"):
        values = np.reshape(transformer.inverse_transform(table), table.shape)[:, output]
        shift, scale = values[0], (values[1] - values[0]) / inputs[1]
        allowed = 16 * ULP * (abs(shift) + np.abs(scale * inputs))
        affine = np.isfinite(scale) and (np.abs(values - shift - scale * inputs) <= allowed).all()
    if not affine:
        name = getattr(transformer.func, "__name__", "function")
        raise refusal(
            f"the target transform {name}, which is not affine",
            "If it is increasing, optimise the inner regressor_: its optimum is at the same point.",
        )
    return shift, scale


def _by_columns(transformer: Any, width: int) -> Scaling:
    parts = []
    for name, step, _ in transformer.transformers_:
        columns = np.array(transformer._transformer_to_input_indices[name], dtype=np.int64)
        if step != "drop" and len(columns):
            _, shift, scale = inner = scaling_of(step, len(columns))
            weight = (transformer.transformer_weights or {}).get(name, 1.0)
            parts.append(Scaling(columns[inner.columns], shift, scale / weight))
    joined = Scaling(*(np.concatenate(field) for field in zip(*parts, strict=True)))
    if sorted(joined.columns) != list(range(width)):
        raise refusal("a ColumnTransformer that drops or repeats columns", "Use each column once.")
    return joined
