"""BoTorch's acquisition functions, as checked expressions to maximise."""

from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from botorch.acquisition import FixedFeatureAcquisitionFunction
from botorch.acquisition.analytic import PosteriorStandardDeviation
from botorch.acquisition.objective import ScalarizedPosteriorTransform
from gpytorch.settings import min_variance

from palm._algebra.expressions import Expression, Linear, values_at
from palm._base.arrays import as_floats
from palm._base.errors import InputError, reraise_if_callers, warn
from palm._importers.checks import probes_of
from palm._importers.refusals import behaves_as, refusal
from palm._importers.torch.analytic import ANALYTIC, NOISY, analytic_expression, noisy_improvement
from palm._importers.torch.gpytorch import exact_copy
from palm._importers.torch.normal import Normal
from palm._importers.torch.sampled import SAMPLED, SAMPLED_METHODS, sampled_expression
from palm._importers.torch.scenarios import expansion_of, over_scenarios
from palm._model.mean import PosteriorMean

_RUNS = 256  # of the training points, at which the variance is compared with GPyTorch's floor
_METHODS = ("forward", "_mean_and_sigma", "_compute_log_prob_feas", "psi", "nu", *SAMPLED_METHODS)
# By a part of the name of what is refused. The first match wins.
_NEAREST = {
    "Hypervolume": "qLogNoisyExpectedHypervolumeImprovement",
    "Variance": "PosteriorStandardDeviation",
    "PosteriorMean": "PosteriorMean",
    "": "qLogNoisyExpectedImprovement",
}


def convert_acquisition(source: Any, convert: Callable[[Any, int], PosteriorMean]) -> Expression:
    """The value of `source(x)` at one point, or what it estimates. `convert` gives an output."""
    if behaves_as(source, FixedFeatureAcquisitionFunction, "forward", "_construct_X_full"):
        return _with_fixed_features(convert_acquisition(source.acq_func, convert), source)
    posed = (*ANALYTIC, *NOISY, *SAMPLED)
    if not behaves_as(source, posed, *_METHODS):
        name = type(source).__name__
        nearest = next(cure for part, cure in _NEAREST.items() if part in name)
        raise refusal(f"the acquisition function {name}", f"The nearest is {nearest}.")
    kind = next(base for base in type(source).__mro__ if base in posed).__name__
    if isinstance(source, NOISY):
        expression, first = noisy_improvement(source, convert)
        _check(expression, source, first, kind)
        return expression
    if expansion_of(source.model) is not None:
        return over_scenarios(kind, source, convert)
    outputs: dict[int, PosteriorMean] = {}

    def output(index: int) -> PosteriorMean:
        index %= source.model.num_outputs
        if index not in outputs:
            outputs[index] = convert(source.model, index)
        return outputs[index]

    if not issubclass(type(source), SAMPLED):
        expression = analytic_expression(kind, source, output)
        _check(expression, source, next(iter(outputs.values())), kind)
        return expression
    expression = sampled_expression(kind, source, output)
    if kind != "qSimpleRegret":
        _check_deviations(source.model, outputs)
    return expression


def _with_fixed_features(inner: Expression, source: Any) -> Expression:
    values = as_floats(source.values, "The fixed values")
    if values.size != values.shape[-1] or source.d != inner.dimension or source.d <= values.size:
        raise refusal(
            f"fixed features of shape {values.shape} among {source.d} inputs",
            f"Give one value for each, and leave some of the model's {inner.dimension} free.",
        )
    free = [Linear(axis, None) for axis in np.eye(source.d - values.size)]
    entries = [*free, *values.ravel().tolist()]
    return inner.at([entries[place] for place in source._selector])


def _check_deviations(model: Any, outputs: dict[int, PosteriorMean]) -> None:
    """An estimate is too rough to compare with, so this checks what it is drawn from."""
    units = torch.eye(model.num_outputs, dtype=torch.float64)
    for index, mean in outputs.items():
        transform = ScalarizedPosteriorTransform(units[index]) if len(units) > 1 else None
        source = PosteriorStandardDeviation(model, transform)
        _check(Normal([(1.0, mean)]).deviation, source, mean, "PosteriorStandardDeviation")


def _check(expression: Expression, source: Any, model: PosteriorMean, kind: str) -> None:
    """The means are checked already. This catches a wrong variance, sign or constant."""
    name, probes = type(source).__name__, probes_of(model)
    with exact_copy(source) as twin:
        try:
            points = torch.from_numpy(probes.copy())[:, None]
            expected = twin(points).numpy().reshape(len(probes))
            points = points[:, None] if isinstance(source, NOISY) else points  # for its batch
            posterior = twin.model.posterior(points, posterior_transform=twin.posterior_transform)
        except Exception as error:
            reraise_if_callers(error)
            raise InputError(
                f"This {name} fails to evaluate, so its conversion cannot be checked ({error}). "
                "Build it again with the installed version of BoTorch."
            ) from error
        variances = posterior.variance.numpy().reshape(len(probes), -1).min(axis=1)
        runs = torch.from_numpy(model.X[:: 1 + len(model.X) // _RUNS].copy())
        at_runs = twin.model.posterior(runs, posterior_transform=twin.posterior_transform)
        least = min(variances.min(), float(at_runs.variance.min()))
    floor = _floor(torch.float64)
    # palm keeps a tiny variance as it is, so there the two differ by design.
    usable = np.isfinite(expected) & ((variances > 2 * floor) | (kind == "PosteriorMean"))
    if not usable.any():
        raise InputError(
            f"This {name} has a variance below {floor:g} everywhere, which BoTorch rounds up. "
            "Multiply the outcomes by a constant, and refit."
        )
    found, expected = values_at(expression, probes[usable]), expected[usable]
    scale = 1.0 + np.abs(expected) if kind.startswith("Log") else np.ptp(expected)
    errors = np.abs(found - expected) / (scale + 1e-7 * np.abs(expected) + 1e-300)
    # Near the data of a noise-free model, both variances are mostly rounding error.
    if not (np.median(errors) <= 1e-4 and np.quantile(errors, 0.9) <= 1e-2):
        raise InputError(
            f"The converted function differs from this {name}'s own values by "
            f"{np.abs(found - expected).max():.3g}. It has a custom part that palm cannot see, or "
            "its model is too ill-conditioned. Build it from standard parts, or add a little noise."
        )
    dtype = next(source.model.parameters()).dtype
    if kind != "PosteriorMean" and not isinstance(source, NOISY) and least <= 2 * _floor(dtype):
        warn(
            f"GPyTorch rounds every variance below {_floor(dtype):g} up to that, in {dtype}, and "
            f"this model's comes as low. palm keeps the true variance, so there this {name}'s own "
            "values differ from palm's, and may pass the bound. Multiply the outcomes by a "
            f"constant{'' if dtype == torch.float64 else ', or use float64'}, and refit."
        )


def _floor(dtype: Any) -> float:
    """The least variance that an acquisition sees: GPyTorch's setting, or BoTorch's own limit."""
    return max(float(min_variance.value(dtype)), 1e-12)
