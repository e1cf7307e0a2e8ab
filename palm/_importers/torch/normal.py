"""What an acquisition function sees of a model: affine functions of its outputs."""

import math
from collections.abc import Callable, Sequence
from functools import cached_property
from typing import Any, TypeAlias

import numpy as np
import torch
from botorch.acquisition.objective import ScalarizedPosteriorTransform

from palm._algebra.expressions import Applied, Expression, Sum, values_at
from palm._algebra.functions import EXP, LOG
from palm._algebra.maxima import maximum_of
from palm._base.arrays import Floats, as_floats, as_number
from palm._base.errors import InputError, reraise_if_callers
from palm._importers.refusals import behaves_as, refusal
from palm._model.acquisition import (
    Deviation,
    ExpectedImprovement,
    LogImprovement,
    LogProbability,
    StandardDeviation,
    kept_positive,
)
from palm._model.mean import PosteriorMean, is_plain, record_of, unfolding_of
from palm._model.pooled import PooledPosterior

Output: TypeAlias = Callable[[int], PosteriorMean]  # one of a model's, by its index

_TRIALS = 96  # outcomes at which a function of them must be affine


def one_number(value: Any, name: str) -> float:
    values = as_floats(value, name)
    if values.size != 1:
        raise refusal(f"a batch of {values.size} values of {name}", "Give one number.")
    return as_number(values.item(), name)


def transform_of(source: Any) -> Floats:
    """The acquisition's posterior transform, as a matrix that multiplies `[outputs, 1]`."""
    count, transform = source.model.num_outputs, getattr(source, "posterior_transform", None)
    if transform is None:
        return np.eye(count + 1)
    if not behaves_as(transform, ScalarizedPosteriorTransform, "forward"):
        raise refusal(
            f"the posterior transform {type(transform).__name__}",
            "Use a ScalarizedPosteriorTransform, or none.",
        )
    weights = as_floats(transform.weights, "The transform's weights").tolist()
    if len(weights) != count or not any(weights):
        raise InputError(
            f"The transform's weights are {weights}, but the model has {count} "
            "outputs. Give one for each, and not all zero."
        )
    offset = one_number(transform.offset, "The transform's offset")
    return np.array([[*weights, offset], np.eye(count + 1)[-1]])


def affine_rows(function: Callable[..., Any], outcomes: Floats, like: Any, what: str) -> Floats:
    """A Python function of sampled outcomes, as rows that multiply `[outcome, 1]`.

    It can only be tried: round the typical `outcomes`, up to a hundred times their spread away.
    It is called with those and with points, which are `like` the rows of that tensor.
    """
    random, count = np.random.default_rng(0), outcomes.shape[1]
    sizes = np.abs(outcomes).max(axis=0)
    units = np.exp2(np.frexp(np.where(sizes > 0, sizes, 1.0))[1])
    spreads = np.where(np.ptp(outcomes, axis=0) > 0, np.ptp(outcomes, axis=0), units)
    steps = random.normal(size=(_TRIALS, count)) * np.geomspace(0.01, 100.0, _TRIALS)[:, None]
    trials = np.vstack(
        [np.zeros(count), np.diag(units), random.choice(outcomes, _TRIALS) + steps * spreads]
    )
    points = like[np.arange(len(trials)) % len(like), None]
    try:
        with torch.no_grad():
            given = function(like.new_tensor(trials)[None, :, None], points)
        values = np.reshape(given.double().cpu().numpy(), (len(trials), -1))
    except Exception as error:
        reraise_if_callers(error)
        raise refusal(
            f"{what}, which fails on single outcomes ({error})", "Make it linear."
        ) from error
    slopes = (values[1 : count + 1] - values[0]) / units[:, None]
    errors = np.abs(trials @ slopes + values[0] - values)
    sizes = (
        np.abs(trials) @ np.abs(slopes)
        + np.abs(values[0]) * (1.0 + (np.abs(trials) / units).sum(axis=1))[:, None]
    )
    if (
        not (errors <= 64.0 * torch.finfo(like.dtype).eps * sizes).all()
        or not slopes.any(axis=0).all()
    ):
        raise refusal(
            f"{what}, which is not a linear function of the model's outputs alone",
            "Make it one, or train the model on its values.",
        )
    return np.vstack([slopes, values[0]]).T


def typical_outcomes(source: Any, output: Output) -> tuple[Floats, Any]:
    """The transformed means at some runs, and those runs as a tensor for the model."""
    runs = output(0).X[:: 1 + len(output(0).X) // _TRIALS]
    means = [values_at(output(index), runs) for index in range(source.model.num_outputs)]
    outcomes = np.column_stack([*means, np.ones(len(runs))]) @ transform_of(source)[:-1].T
    return outcomes, next(source.model.parameters()).new_tensor(np.array(runs))


class Normal:
    """`offset + sum(weight * output)`. The outputs are independent, and BoTorch takes it as normal.

    A gain is by how much it lies beyond a level: above with a `sign` of one, else below.
    """

    def __init__(self, terms: Sequence[tuple[float, PosteriorMean]], offset: float = 0.0) -> None:
        self.terms, self.offset = terms, offset
        self._weight, model = terms[0]
        self._process = unfolding_of(model)
        # One Gaussian process has tighter bounds than a formula of several.
        self._is_process = len(terms) == 1 and record_of(model).log_outcome is None
        self.mean: Expression = (
            Sum.of(terms) + offset if offset or len(terms) > 1 or self._weight != 1 else model
        )

    @classmethod
    def of(cls, row: Floats, output: Output) -> "Normal":
        """`row @ [outputs, 1]`."""
        weights = enumerate(row[:-1].tolist())
        return cls([(weight, output(index)) for index, weight in weights if weight], float(row[-1]))

    @cached_property
    def _deviations(self) -> list[Expression]:
        processes = ((abs(weight), unfolding_of(model)) for weight, model in self.terms)
        return [size * process.spread(process.deviation) for size, process in processes]

    @cached_property
    def _variance(self) -> Expression:
        return maximum_of([Sum.of((1.0, part**2) for part in self._deviations), 1e-12])

    @cached_property
    def _pooled(self) -> Deviation | None:
        """Several plain outputs add up to one Gaussian process too."""
        if len(self.terms) == 1 or not all(is_plain(model) for _, model in self.terms):
            return None
        terms = ((abs(size), unfolding_of(it).deviation.posterior) for size, it in self.terms)
        return Deviation(self.mean, PooledPosterior(tuple(terms)), 0.0)

    @property
    def deviation(self) -> Expression:
        return self._deviations[0] if len(self.terms) == 1 else self._variance**0.5

    def bound(self, sign: float, kappa: float) -> Expression:
        if not self._is_process:
            deviation = self.deviation if self._pooled is None else self._pooled
            return sign * self.mean + kappa * deviation
        inner = self._gain(sign, 0.0) + kappa * self._process.deviation
        return abs(self._weight) * self._process.of_inputs(inner)

    def improvement(self, sign: float, level: float) -> Expression:
        if self._pooled is not None:
            return ExpectedImprovement(sign * (self.mean - level), self._pooled)
        if not self._is_process:
            return self.deviation * ExpectedImprovement(self._score(sign, level), self._one)
        inner = ExpectedImprovement(self._gain(sign, level), self._process.deviation)
        return abs(self._weight) * self._process.of_inputs(inner)

    def log_improvement(self, sign: float, level: float) -> Expression:
        if self._pooled is not None:
            return LogImprovement(sign * (self.mean - level), kept_positive(self._pooled))
        if not self._is_process:
            unit = LogImprovement(self._score(sign, level), self._one)
            return unit + 0.5 * Applied(self._variance, LOG)
        inner = LogImprovement(self._gain(sign, level), self._positive)
        return self._process.of_inputs(inner) + math.log(abs(self._weight))

    def log_probability(self, sign: float, level: float) -> Expression:
        if self._pooled is not None:
            return LogProbability(sign * (self.mean - level), kept_positive(self._pooled))
        if not self._is_process:
            return LogProbability(self._score(sign, level), self._one)
        return self._process.of_inputs(LogProbability(self._gain(sign, level), self._positive))

    def log_within(self, low: float, high: float) -> list[Expression]:
        """The summands of the log probability of an interval, either end of which may be open."""
        sides = [side for side in ((1.0, low), (-1.0, high)) if abs(side[1]) != math.inf]
        inside = [self.log_probability(sign, limit) for sign, limit in sides]
        if len(sides) < 2:
            return inside
        # P(both) = P1 P2 - (1 - P1)(1 - P2), which does not cancel far out on either side.
        outside = [self.log_probability(-sign, limit) for sign, limit in sides]
        ratio = Applied(outside[0] + outside[1] - inside[0] - inside[1], EXP)
        return [*inside, Applied(1.0 - ratio, LOG)]

    def _gain(self, sign: float, level: float) -> Expression:
        """In the units of the one process."""
        threshold = (level - self.offset) / self._weight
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
        point = self.terms[0][1].X[:1]
        nothing = PosteriorMean.from_data(
            point, [0.0], lengthscales=1e30, variance=1e-40, noise=1e-40
        )
        return StandardDeviation(nothing, unfolding_of(nothing).deviation.posterior, 1.0)
