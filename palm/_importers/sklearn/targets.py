"""scikit-learn's transforms of a target: scalers, and functions that are affine or a logarithm."""

from collections.abc import Callable
from typing import Any

import numpy as np
from sklearn.pipeline import Pipeline
from sklearn.preprocessing import FunctionTransformer

from palm._base.arrays import ULP, Floats
from palm._importers.refusals import behaves_as, refusal
from palm._importers.sklearn.transformers import active_steps, scaling_of
from palm._importers.units import exponentiate_output, unscale_output
from palm._model.encoding import LogOutcome
from palm._model.mean import PosteriorMean

_CURE = "If it is increasing, optimise the inner regressor_: its optimum is at the same point."


def untransformed(model: PosteriorMean, transformer: Any, output: int) -> PosteriorMean:
    """`transformer.inverse_transform` of a model of one transformed target."""
    if behaves_as(transformer, Pipeline, "inverse_transform"):
        for step in reversed(active_steps(transformer)):
            model = untransformed(model, step, output)
        return model
    width = getattr(transformer, "n_features_in_", output + 1)
    if (scaling := scaling_of(transformer)) is not None:
        return unscale_output(model, *(np.broadcast_to(item, width)[output] for item in scaling))
    if not behaves_as(transformer, FunctionTransformer, "inverse_transform"):
        raise refusal(f"the target transform {type(transformer).__name__}", _CURE)
    if transformer.inverse_func is None:
        return model

    # A function can only be tried, so try it at every magnitude, with the other targets varying.
    def inverse(inputs: Floats) -> Floats:
        table = np.random.default_rng(0).normal(size=(len(inputs), width))
        table[:, output] = inputs
        return np.asarray(transformer.inverse_transform(table)).reshape(table.shape)[:, output]

    with np.errstate(all="ignore"):
        if affine := _as_affine(inverse):
            return unscale_output(model, *affine)
        if exponential := _as_exponential(inverse):
            shift, scale, floor = exponential
            return exponentiate_output(unscale_output(model, shift, scale), LogOutcome(0.0 - floor))
    name = getattr(transformer.func, "__name__", "function")
    raise refusal(f"the target transform {name}, which is not affine or a logarithm", _CURE)


def _as_affine(function: Callable[[Floats], Floats]) -> tuple[float, float] | None:
    """`shift` and `scale`, if the function is `shift + scale * t`."""
    magnitudes = np.geomspace(1e-12, 1e15, 1000)
    inputs = np.concatenate([[0.0, 2.0**100], magnitudes, -magnitudes])
    values = function(inputs)
    shift, scale = values[0], (values[1] - values[0]) / inputs[1]
    allowed = 16 * ULP * (abs(shift) + np.abs(scale * inputs))
    fits = np.isfinite(scale) and (np.abs(values - shift - scale * inputs) <= allowed).all()
    return (shift, scale) if fits else None


def _as_exponential(function: Callable[[Floats], Floats]) -> tuple[float, float, float] | None:
    """`shift`, `scale` and `floor`, if the function is `exp(shift + scale * t) + floor`."""
    ends = function(np.array([-1e300, 1e300, 0.0, 1.0]))
    floor = ends[:2].min()
    shift, at_one = np.log(ends[2:] - floor)
    far = 300.0 / (at_one - shift)  # where the slope has all its digits
    if not np.isfinite([floor, shift, far]).all():
        return None
    magnitudes = far * np.geomspace(1.0, 1e-15, 1000)
    inputs = np.concatenate([magnitudes, -magnitudes])
    values = function(inputs)
    scale = (np.log(values[0] - floor) - shift) / far
    powers = np.exp(shift + scale * inputs)
    digits = 1.0 + abs(shift) + np.abs(scale * inputs) + abs(floor) / np.exp(shift)
    allowed = 16 * ULP * (abs(floor) + digits * powers)
    return (shift, scale, floor) if (np.abs(values - floor - powers) <= allowed).all() else None
