"""BoTorch's analytic acquisition functions, as expressions to maximise."""

import math
from collections.abc import Callable, Sequence
from functools import cached_property
from typing import Any

import numpy as np
import torch
from botorch.acquisition import analytic
from botorch.acquisition.objective import ScalarizedPosteriorTransform
from gpytorch.settings import min_variance

from palm._algebra.expressions import Applied, Expression, Sum, values_at
from palm._algebra.functions import EXP, LOG
from palm._algebra.maxima import maximum_of
from palm._base.arrays import as_floats, as_number
from palm._base.errors import InputError, reraise_if_callers, warn
from palm._importers.checks import probes_of
from palm._importers.refusals import behaves_as, loaded, refusal
from palm._importers.torch.gpytorch import exact_copy
from palm._model.acquisition import (
    ExpectedImprovement,
    LogImprovement,
    LogProbability,
    StandardDeviation,
    kept_positive,
)
from palm._model.mean import PosteriorMean, record_of, unfolding_of

_RUNS = 256  # of the training points, at which the variance is compared with GPyTorch's floor
_POSED = tuple(
    loaded(analytic.__name__, name)
    for name in (
        *("PosteriorMean", "PosteriorStandardDeviation", "UpperConfidenceBound"),
        *("ExpectedImprovement", "LogExpectedImprovement"),
        *("ProbabilityOfImprovement", "LogProbabilityOfImprovement"),
        *("ConstrainedExpectedImprovement", "LogConstrainedExpectedImprovement"),
        "LogProbabilityOfFeasibility",
    )
)
# By a part of the name of what is refused. The first match wins.
_NEAREST = {
    "Hypervolume": "palm.pareto for the predicted front, or a ScalarizedPosteriorTransform",
    "FixedFeature": "its .acq_func, with fixed_features= or with equal bounds",
    "Feasibility": "LogProbabilityOfFeasibility",
    "ProbabilityOfImprovement": "LogProbabilityOfImprovement",
    "ConfidenceBound": "UpperConfidenceBound",
    "StandardDeviation": "PosteriorStandardDeviation",
    "Variance": "PosteriorStandardDeviation",
    "SimpleRegret": "PosteriorMean",
    "PosteriorMean": "PosteriorMean",
    "": "LogExpectedImprovement",
}


def convert_acquisition(source: Any, convert: Callable[[Any, int], PosteriorMean]) -> Expression:
    """The checked value of `source(x)`. `convert` gives one output of its model."""
    methods = ("forward", "_mean_and_sigma", "_compute_log_prob_feas")
    if not behaves_as(source, _POSED, *methods):
        name = type(source).__name__
        nearest = next(cure for part, cure in _NEAREST.items() if part in name)
        raise refusal(
            f"the acquisition function {name}, as it bounds only analytic ones of a single point",
            f"The nearest is {nearest}. For a batch, give the model to palm.suggest.",
        )
    outputs: dict[int, PosteriorMean] = {}

    def output(index: int) -> PosteriorMean:
        index %= source.model.num_outputs
        if index not in outputs:
            outputs[index] = convert(source.model, index)
        return outputs[index]

    kind = next(base for base in type(source).__mro__ if base in _POSED).__name__
    expression = _expression(kind, source, output)
    _check(expression, source, list(outputs.values()), kind)
    return expression


def _expression(kind: str, source: Any, output: Callable[[int], PosteriorMean]) -> Expression:
    sign = 1.0 if getattr(source, "maximize", True) else -1.0
    if kind == "PosteriorMean":
        return sign * _objective(source, output).mean
    if kind == "PosteriorStandardDeviation":
        return sign * _objective(source, output).deviation
    if kind == "UpperConfidenceBound":
        if (beta := _number(source.beta, "beta")) < 0:
            raise InputError(f"beta is {beta:g}, and must not be negative.")
        return _objective(source, output).bound(sign, math.sqrt(beta))
    logs = _log_feasibilities(source, output) if hasattr(source, "con_lower") else []
    if kind != "LogProbabilityOfFeasibility":
        normal, best = _objective(source, output), _number(source.best_f, "best_f")
        if kind == "ExpectedImprovement":
            return normal.improvement(sign, best)
        is_chance = "Probability" in kind
        logs.append((normal.log_probability if is_chance else normal.log_improvement)(sign, best))
    if not logs:
        raise InputError(f"This {kind} has no limit on any output. Give it one.")
    total = Sum.of((1.0, term) for term in logs)
    return total if kind.startswith("Log") else Applied(total, EXP)


def _objective(source: Any, output: Callable[[int], PosteriorMean]) -> "_Normal":
    if (transform := source.posterior_transform) is None:
        return _Normal([(1.0, output(getattr(source, "objective_index", 0)))])
    if not behaves_as(transform, ScalarizedPosteriorTransform, "forward"):
        raise refusal(
            f"the posterior transform {type(transform).__name__}",
            "Use a ScalarizedPosteriorTransform, or none.",
        )
    weights = as_floats(transform.weights, "The transform's weights").tolist()
    if len(weights) != source.model.num_outputs or not any(weights):
        raise InputError(
            f"The transform's weights are {weights}, but the model has {source.model.num_outputs} "
            "outputs. Give one for each, and not all zero."
        )
    terms = [(weight, output(index)) for index, weight in enumerate(weights) if weight]
    return _Normal(terms, _number(transform.offset, "The transform's offset"))


def _log_feasibilities(source: Any, output: Callable[[int], PosteriorMean]) -> list[Expression]:
    """The buffers hold the limits as BoTorch uses them, which may be rounded to float32."""
    limits = [
        *zip(source.con_lower_inds, ((low, math.inf) for low in source.con_lower), strict=True),
        *zip(source.con_upper_inds, ((-math.inf, high) for high in source.con_upper), strict=True),
        *zip(source.con_both_inds, source.con_both, strict=True),
    ]
    logs = []
    for index, ends in limits:
        normal = _Normal([(1.0, output(int(index)))])
        sides = [
            pair
            for pair in zip((1.0, -1.0), map(float, ends), strict=True)
            if abs(pair[1]) != math.inf
        ]
        inside = [normal.log_probability(sign, limit) for sign, limit in sides]
        logs += inside
        if len(sides) == 2:
            # P(both) = P1 P2 - (1 - P1)(1 - P2), which does not cancel far out on either side.
            outside = [normal.log_probability(-sign, limit) for sign, limit in sides]
            ratio = Applied(outside[0] + outside[1] - inside[0] - inside[1], EXP)
            logs.append(Applied(1.0 - ratio, LOG))
    return logs


def _number(value: Any, name: str) -> float:
    values = as_floats(value, name)
    if values.size != 1:
        raise refusal(f"a batch of {values.size} values of {name}", "Give one number.")
    return as_number(values.item(), name)


class _Normal:
    """`offset + sum(weight * output)`. The outputs are independent, and BoTorch takes it as normal.

    A gain is by how much it lies beyond a level: above with a `sign` of one, else below.
    """

    def __init__(self, terms: Sequence[tuple[float, PosteriorMean]], offset: float = 0.0) -> None:
        self._terms, self._offset = terms, offset
        self._weight, model = terms[0]
        self._process = unfolding_of(model)
        # One Gaussian process has tighter bounds than a formula of several.
        self._is_process = len(terms) == 1 and record_of(model).log_outcome is None
        self.mean: Expression = (
            Sum.of(terms) + offset if offset or len(terms) > 1 or self._weight != 1 else model
        )

    @cached_property
    def _deviations(self) -> list[Expression]:
        processes = ((abs(weight), unfolding_of(model)) for weight, model in self._terms)
        return [size * process.spread(process.deviation) for size, process in processes]

    @cached_property
    def _variance(self) -> Expression:
        return maximum_of([Sum.of((1.0, part**2) for part in self._deviations), 1e-12])

    @property
    def deviation(self) -> Expression:
        return self._deviations[0] if len(self._terms) == 1 else self._variance**0.5

    def bound(self, sign: float, kappa: float) -> Expression:
        if not self._is_process:
            return sign * self.mean + kappa * self.deviation
        inner = self._gain(sign, 0.0) + kappa * self._process.deviation
        return abs(self._weight) * self._process.of_inputs(inner)

    def improvement(self, sign: float, level: float) -> Expression:
        if not self._is_process:
            return self.deviation * ExpectedImprovement(self._score(sign, level), self._one)
        inner = ExpectedImprovement(self._gain(sign, level), self._process.deviation)
        return abs(self._weight) * self._process.of_inputs(inner)

    def log_improvement(self, sign: float, level: float) -> Expression:
        if not self._is_process:
            unit = LogImprovement(self._score(sign, level), self._one)
            return unit + 0.5 * Applied(self._variance, LOG)
        inner = LogImprovement(self._gain(sign, level), self._positive)
        return self._process.of_inputs(inner) + math.log(abs(self._weight))

    def log_probability(self, sign: float, level: float) -> Expression:
        if not self._is_process:
            return LogProbability(self._score(sign, level), self._one)
        return self._process.of_inputs(LogProbability(self._gain(sign, level), self._positive))

    def _gain(self, sign: float, level: float) -> Expression:
        """In the units of the one process."""
        threshold = (level - self._offset) / self._weight
        return math.copysign(1.0, sign * self._weight) * (self._process.mean - threshold)

    def _score(self, sign: float, level: float) -> Expression:
        """In standard deviations."""
        return sign * (self.mean - level) * self._variance**-0.5

    @cached_property
    def _positive(self) -> StandardDeviation:
        return kept_positive(self._process.deviation)

    @cached_property
    def _one(self) -> StandardDeviation:
        """The deviation of a score: all noise, on a process that is zero to working precision."""
        point = self._terms[0][1].X[:1]
        nothing = PosteriorMean.from_data(
            point, [0.0], lengthscales=1e30, variance=1e-40, noise=1e-40
        )
        return StandardDeviation(nothing, unfolding_of(nothing).deviation.posterior, 1.0)


def _check(expression: Expression, source: Any, models: list[PosteriorMean], kind: str) -> None:
    """The means are checked already. This catches a wrong variance, sign or constant."""
    name, probes = type(source).__name__, probes_of(models[0])
    with exact_copy(source) as twin:
        try:
            points = torch.from_numpy(probes.copy())[:, None]
            expected = twin(points).numpy().reshape(len(probes))
            posterior = twin.model.posterior(points, posterior_transform=twin.posterior_transform)
        except Exception as error:
            reraise_if_callers(error)
            raise InputError(
                f"This {name} fails to evaluate, so its conversion cannot be checked ({error}). "
                "Build it again with the installed version of BoTorch."
            ) from error
        variances = posterior.variance.numpy().reshape(len(probes), -1).min(axis=1)
        runs = torch.from_numpy(models[0].X[:: 1 + len(models[0].X) // _RUNS].copy())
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
    if kind != "PosteriorMean" and least <= 2 * _floor(dtype):
        warn(
            f"GPyTorch rounds every variance below {_floor(dtype):g} up to that, in {dtype}, and "
            f"this model's comes as low. palm keeps the true variance, so there this {name}'s own "
            "values differ from palm's, and may pass the bound. Multiply the outcomes by a "
            f"constant{'' if dtype == torch.float64 else ', or use float64'}, and refit."
        )


def _floor(dtype: Any) -> float:
    """The least variance that an acquisition sees: GPyTorch's setting, or BoTorch's own limit."""
    return max(float(min_variance.value(dtype)), 1e-12)
