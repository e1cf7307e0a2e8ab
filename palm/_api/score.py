"""What a round of experiments optimises, as more and more runs are taken as observed."""

from __future__ import annotations

import math
from contextlib import suppress
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np

from palm._algebra.expressions import Applied, Constraint, Expression, Linear, Sum, values_at
from palm._algebra.functions import EXP
from palm._api.builders import log_probability
from palm._base.arrays import Floats, as_flag, as_number
from palm._base.errors import InputError
from palm._importers import from_model
from palm._model.acquisition import (
    ExpectedImprovement,
    LogImprovement,
    StandardDeviation,
    kept_positive,
)
from palm._model.believer import after_observing
from palm._model.mean import PosteriorMean, record_of, unfolding_of
from palm._model.posterior import Posterior

if TYPE_CHECKING:
    from palm._problem.problem import Problem

_ACQUISITIONS = ("cb", "ei", "std")


class Score:
    """A model's acquisition function. `begin` comes before anything that needs its posterior.

    Without `logarithm`, an expected improvement is in the outcome's units.

    Attributes:
        best: The outcome to improve on at the start of the round, once that is known.
        began_with_limits: Whether no run was allowed, so that the first score was the probability
            of meeting the limits.
    """

    def __init__(
        self,
        model: Any,
        kind: str,
        *,
        maximize: bool,
        kappa: float,
        best: float | None,
        logarithm: bool = True,
    ) -> None:
        if not isinstance(mean := from_model(model), PosteriorMean):
            raise InputError(
                "suggest takes one model, and not an expression. To optimise an expression of "
                "several, use palm.maximize with exclude=."
            )
        if not isinstance(kind, str) or kind not in _ACQUISITIONS:
            raise InputError(f"acquisition must be one of {list(_ACQUISITIONS)}: got {kind!r}.")
        self.model, self._kind, self._kappa = mean, kind, as_number(kappa, "kappa")
        self._sign = 1.0 if as_flag(maximize, "maximize") else -1.0
        self.is_maximized = bool(maximize) or kind != "cb"
        self._process, self._level = unfolding_of(mean), -math.inf
        if kind == "ei" and best is not None:
            self._level = self._sign * self._process.level(as_number(best, "best"), "best")
        self.best, self._logarithm, self.began_with_limits = best, logarithm, False
        self._chance: Expression | None = None

    @cached_property
    def _posterior(self) -> Posterior:
        return self._process.deviation.posterior

    @cached_property
    def merit(self) -> Expression:
        """The process's mean, signed so that more is better."""
        return self._process.of_inputs(self._sign * self._process.mean)

    @property
    def expression(self) -> Expression:
        if self._chance is not None:
            return self._chance if self._logarithm else Applied(self._chance, EXP)
        process, deviation = self._process, self._deviation
        if self._kind == "std":
            return process.spread(deviation)
        if self._kind == "cb":
            return self.confidence_bound(self._sign)
        gain = self._sign * process.mean - self._level
        if not self._logarithm:
            return process.of_inputs(ExpectedImprovement(gain, deviation))
        return process.of_inputs(LogImprovement(gain, kept_positive(deviation)))

    @property
    def _deviation(self) -> StandardDeviation:
        return StandardDeviation(self._posterior.model, self._posterior, 0.0)

    def confidence_bound(self, side: float) -> Expression:
        """The outcome `kappa` standard deviations above the mean, or for a `side` of -1 below."""
        return self._process.outcome(self._process.mean + side * self._kappa * self._deviation)

    @property
    def only_worsens(self) -> bool:
        """Whether observing a run is sure to improve the score nowhere, in exact arithmetic."""
        known = self._posterior.record.uncertainty
        is_exact = known is not None and known.mixing is None
        return is_exact and self._kappa >= 0 and self._chance is None

    def begin(self, rules: Problem, pending: Floats) -> None:
        """Observe the pending runs, and choose the level. `rules` maximises `merit`."""
        self._condition(pending)
        if self._kind != "ei":
            return
        if self.best is None:
            self._rise_to_best(rules, self.model.X)
        self._rise_to_best(rules, pending)
        if self._level == -math.inf:
            self._rise_to_best(rules, self.model.X, moved=True)
        if self._level == -math.inf:
            self._chance = _chance_of_limits(rules)
            self.began_with_limits = self._chance is not None
            if self._chance is None:  # any allowed point is a gain
                self._level = -float(rules.sample_values.max())
        if self.best is None and self._chance is None:
            level, logs = self._sign * self._level, record_of(self.model).log_outcome
            self.best = level if logs is None else math.exp(level) - logs.shift

    def observe(self, run: Floats) -> None:
        """Take an allowed run as done."""
        self._condition(run[None])
        if self._kind == "ei":
            self._rise_to(run)

    def _condition(self, runs: Floats) -> None:
        encoding = record_of(self.model).encoding
        coordinates = runs if encoding is None else encoding(runs)
        if np.isnan(coordinates).any():
            raise InputError("A pending run is not above zero on a log-scaled input. Correct it.")
        if len(runs):
            self._posterior = after_observing(self._posterior, coordinates)

    def _rise_to_best(self, rules: Problem, runs: Floats, *, moved: bool = False) -> None:
        from palm._problem.runs import best_allowed  # loads the compiler

        if len(runs) and (point := best_allowed(rules, runs, moved=moved)) is not None:
            self._rise_to(point[rules.inputs.columns_of(self.model)])

    def _rise_to(self, run: Floats) -> None:
        self._level = max(self._level, float(values_at(self.merit, run[None])[0]))
        self._chance = None


def _chance_of_limits(problem: Problem) -> Expression | None:
    """The log probability of all the constraints that compare a Gaussian process with a number."""
    chances = []
    for rule in problem.stated:
        if isinstance(rule, Expression):
            with suppress(InputError):
                chances.append((1.0, log_probability(Constraint(rule))))
    # Terms with no weight keep the problem's inputs in their order, and with their bounds.
    order = Linear(np.zeros(problem.inputs.dimension), problem.inputs.names)
    return Sum.of([(0.0, order), (0.0, problem.expression), *chances]) if chances else None
