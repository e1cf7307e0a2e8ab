"""BoTorch's acquisition functions, as checked expressions to maximise."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, TypeAlias

import numpy as np
import torch
from botorch.acquisition import FixedFeatureAcquisitionFunction
from botorch.acquisition.analytic import UpperConfidenceBound
from botorch.acquisition.objective import ScalarizedPosteriorTransform
from botorch.utils.transforms import is_ensemble
from gpytorch.settings import min_variance

from palm._algebra.expressions import Expression, Linear, values_at
from palm._base.arrays import as_floats
from palm._base.errors import InputError, reraise_if_callers, warn
from palm._importers.checks import probes_of
from palm._importers.refusals import behaves_as, refusal
from palm._importers.torch.analytic import ANALYTIC, NOISY, analytic_expression, noisy_improvement
from palm._importers.torch.gpytorch import exact_copy, with_fixed
from palm._importers.torch.normal import Normal
from palm._importers.torch.sampled import SAMPLED, SAMPLED_METHODS, sampled_expression
from palm._importers.torch.scenarios import expansion_of, over_scenarios
from palm._importers.torch.tasks import task_columns
from palm._importers.view import NOTHING_FIXED, Fixed
from palm._model.averages import LEAST_MEAN, log_mean_of, mean_of
from palm._model.ensemble import Ensemble
from palm._model.mean import PosteriorMean

_RUNS = 256  # of the training points, at which the variance is compared with GPyTorch's floor
_KAPPA = 1024.0  # a confidence bound is then all deviation. BoTorch's own fails on ensembles
_FIXING_METHODS = "forward", "_construct_X_full"
_METHODS = ("forward", "_mean_and_sigma", "_compute_log_prob_feas", "psi", "nu", *SAMPLED_METHODS)
# By a part of the name of what is refused. The first match wins.
_NEAREST = {
    "Hypervolume": "qLogNoisyExpectedHypervolumeImprovement",
    "Variance": "PosteriorStandardDeviation",
    "PosteriorMean": "PosteriorMean",
    "": "qLogNoisyExpectedImprovement",
}


Convert: TypeAlias = Callable[[Any, int, Fixed], PosteriorMean | Ensemble]  # a model's output


def convert_acquisition(source: Any, convert: Convert, fixed: Fixed = NOTHING_FIXED) -> Expression:
    """The value of `source(x)` at one point, or what it estimates, at a `fixed` task or fidelity.

    For an ensemble it is the average over the members, as in BoTorch.
    """
    if not fixed and behaves_as(source, FixedFeatureAcquisitionFunction, *_FIXING_METHODS):
        return _with_fixed_features(source, convert)
    posed = (*ANALYTIC, *NOISY, *SAMPLED)
    if not behaves_as(source, posed, *_METHODS):
        name = type(source).__name__
        nearest = next(cure for part, cure in _NEAREST.items() if part in name)
        raise refusal(f"the acquisition function {name}", f"The nearest is {nearest}.")
    kind = next(base for base in type(source).__mro__ if base in posed).__name__

    def plain(model: Any, index: int) -> PosteriorMean:
        if fixed or isinstance(mean := convert(model, index, fixed), Ensemble):
            raise refusal(f"this {kind} of an ensemble, a task or a fidelity", "Use a plain model.")
        return mean

    if isinstance(source, NOISY):
        expression, first = noisy_improvement(source, plain)
        _check(expression, source, first, kind, fixed)
        return expression
    if expansion_of(source.model) is not None:
        return over_scenarios(kind, source, plain)
    outputs: dict[int, Sequence[PosteriorMean]] = {}  # the members of each that is needed

    def output(member: int, index: int) -> PosteriorMean:
        index %= source.model.num_outputs
        if index not in outputs:
            mean = convert(source.model, index, fixed)
            outputs[index] = mean.members if isinstance(mean, Ensemble) else [mean]
        return outputs[index][member % len(outputs[index])]

    is_sampled = isinstance(source, SAMPLED)
    formula = partial(sampled_expression if is_sampled else analytic_expression, kind, source)
    each = [formula(partial(output, 0))]
    each += [formula(partial(output, it)) for it in range(1, max(map(len, outputs.values())))]
    expression = log_mean_of(each) if "Log" in kind else mean_of(each)
    if not is_sampled:
        _check(expression, source, next(iter(outputs.values()))[0], kind, fixed)
    elif kind != "qSimpleRegret":
        _check_deviations(source.model, outputs, fixed, type(source).__name__)
    return expression


def _with_fixed_features(source: Any, convert: Convert) -> Expression:
    values = as_floats(source.values, "The fixed values")
    misfit = refusal(
        f"fixed features of shape {values.shape} among {source.d} inputs",
        "Give one value for each, leave some inputs free, and make d the model's number of them.",
    )
    if values.size != values.shape[-1] or source.d <= values.size:
        raise misfit
    free = [Linear(axis, None) for axis in np.eye(source.d - values.size)]
    entries = [[*free, *values.ravel().tolist()][place] for place in source._selector]
    tasks = task_columns(source.acq_func, source.d)
    fixed = {column: entries[column] for column in tasks if isinstance(entries[column], float)}
    inner = convert_acquisition(source.acq_func, convert, fixed)
    if inner.dimension + len(fixed) != source.d:
        raise misfit
    return inner.at([entry for column, entry in enumerate(entries) if column not in fixed])


def _check_deviations(
    model: Any, outputs: dict[int, Sequence[PosteriorMean]], fixed: Fixed, name: str
) -> None:
    """An estimate is too rough to compare with, so this checks what it is drawn from."""
    units = torch.eye(model.num_outputs, dtype=torch.float64)
    for index, members in outputs.items():
        transform = ScalarizedPosteriorTransform(units[index]) if len(units) > 1 else None
        source = UpperConfidenceBound(model, _KAPPA**2, transform)
        bound = mean_of([Normal([(1.0, member)]).bound(1.0, _KAPPA) for member in members])
        _check(bound, source, members[0], "UpperConfidenceBound", fixed, name)


def _check(
    expression: Expression,
    source: Any,
    model: PosteriorMean,
    kind: str,
    fixed: Fixed,
    name: str = "",
) -> None:
    """The means are checked already. This catches a wrong variance, sign or constant."""
    name, probes = name or type(source).__name__, probes_of(model)
    with exact_copy(source) as twin:
        try:
            points = with_fixed(torch.from_numpy(probes.copy()), fixed)[:, None]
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
        runs = with_fixed(torch.from_numpy(model.X[:: 1 + len(model.X) // _RUNS].copy()), fixed)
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
    if is_ensemble(source.model) and kind.startswith("Log"):
        expected = np.maximum(expected, np.log(LEAST_MEAN))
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
