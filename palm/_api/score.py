"""What a round of experiments optimises, as more and more runs are taken as observed."""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from collections.abc import Sequence
from contextlib import suppress
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np

from palm._algebra.expressions import Applied, Constraint, Expression, Linear, Sum, values_at
from palm._algebra.functions import EXP
from palm._api.belief import Belief
from palm._api.builders import log_probability
from palm._base.arrays import Floats, as_flag, as_number
from palm._base.errors import InputError
from palm._importers import from_model
from palm._model.acquisition import (
    ExpectedImprovement,
    LogImprovement,
    LogProbability,
    kept_positive,
)
from palm._model.averages import log_mean_of, mean_of
from palm._model.ensemble import Ensemble, mixture_deviation
from palm._model.mean import PosteriorMean, record_of
from palm._model.sampling import draw

if TYPE_CHECKING:
    from palm._problem.problem import Problem

_ACQUISITIONS = ("cb", "ei", "std", "ts")


class BaseScore(ABC):
    """An acquisition function of some models. `begin` comes before anything that needs a posterior.

    Attributes:
        model: The first of them. All have the same inputs.
        limits: Models of outcomes that should be at most zero. A logarithmic score gains the log
            probability of that, and a run counts as a success only if it is predicted.
        is_new: Whether the last run that was observed left a score unlike the one before.
        note: What each result's message should add.
    """

    is_maximized, is_new, note = True, False, ""

    def __init__(self, models: Sequence[PosteriorMean], limits: Sequence[PosteriorMean]) -> None:
        self.model, self._beliefs = models[0], [Belief(model) for model in models]
        self._limits = [Belief(model) for model in limits]

    @cached_property
    def runs(self) -> Floats:
        """The finished ones, or a sparse model's inducing points."""
        tables = [belief.model.X for belief in self._beliefs]
        return np.unique(np.vstack(tables), axis=0) if tables[1:] else tables[0]

    @property
    def has_runs(self) -> bool:
        """Whether those are not inducing points."""
        known = record_of(self.model).uncertainty
        return self.model.y is not None or known is None or known.mixing is None

    @property
    @abstractmethod
    def merit(self) -> Expression:
        """A prediction of which more is better, and which has every model in it."""

    @property
    @abstractmethod
    def expression(self) -> Expression:
        """What the next run optimises."""

    @property
    def only_worsens(self) -> bool:
        """Whether observing a run is sure to improve the score nowhere, in exact arithmetic."""
        return all(belief.is_exact for belief in self._beliefs) and not self._limits

    @abstractmethod
    def begin(self, rules: Problem, pending: Floats) -> None:
        """Observe the pending runs, and choose what to improve on. `rules` maximises `merit`."""

    @abstractmethod
    def observe(self, run: Floats) -> None:
        """Take an allowed run as done."""

    def _condition(self, runs: Floats) -> None:
        for belief in (*self._beliefs, *self._limits):
            belief.observe(runs)

    def _successes(self, runs: Floats) -> Floats:
        """Those that are predicted to meet the limits."""
        for belief in self._limits:
            runs = runs[values_at(belief.model, runs) <= 0]
        return runs

    def _within_limits(self, *logarithms: Expression) -> Expression:
        """The sum of these, and of the log probability of each limit."""
        terms = list(logarithms)
        for belief in self._limits:
            chance = LogProbability(-belief.process.mean, kept_positive(belief.deviation))
            terms.append(belief.process.of_inputs(chance))
        return Sum.of((1.0, term) for term in terms) if terms[1:] else terms[0]


class Score(BaseScore):
    """Of one outcome, whose model may be an ensemble.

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
        seed: int | Sequence[int] | None = None,
        limits: Sequence[PosteriorMean] = (),
    ) -> None:
        if not isinstance(mean := from_model(model), PosteriorMean | Ensemble):
            raise InputError(
                "suggest takes one model, or a list of two or three, and not an expression. To "
                "optimise an expression, use palm.maximize with exclude=."
            )
        if not isinstance(kind, str) or kind not in _ACQUISITIONS:
            raise InputError(f"acquisition must be one of {list(_ACQUISITIONS)}: got {kind!r}.")
        super().__init__(mean.members if isinstance(mean, Ensemble) else [mean], limits)
        self._mean, self._kind, self._kappa = mean, kind, as_number(kappa, "kappa")
        self._sign = 1.0 if as_flag(maximize, "maximize") else -1.0
        self.is_maximized, self._level = bool(maximize) or kind in ("ei", "std"), -math.inf
        if kind == "ei" and best is not None:
            level = self._beliefs[0].process.level(as_number(best, "best"), "best")
            self._level = self._sign * level
        self.best, self._logarithm, self.began_with_limits = best, logarithm, False
        self._chance: Expression | None = None
        self._random = np.random.default_rng(seed)

    @cached_property
    def merit(self) -> Expression:
        """The process's mean, signed so that more is better."""
        processes = (belief.process for belief in self._beliefs)
        return mean_of([process.of_inputs(self._sign * process.mean) for process in processes])

    @property
    def expression(self) -> Expression:
        if self._chance is not None:
            return self._chance if self._logarithm else Applied(self._chance, EXP)
        if self._kind == "ts":
            return self._draw
        if self._kind == "std":
            return self._spread
        if self._kind == "cb":
            return self.confidence_bound(self._sign)
        each = [self._improvement(belief) for belief in self._beliefs]
        return self._within_limits(log_mean_of(each)) if self._logarithm else mean_of(each)

    @cached_property
    def _draw(self) -> Expression:
        """It knows nothing of the pending runs: chance alone spreads a batch."""
        beliefs = self._beliefs
        belief = beliefs[self._random.integers(len(beliefs))] if beliefs[1:] else beliefs[0]
        return draw(belief.model, self._random, belief.process.deviation.posterior)

    @property
    def _spread(self) -> Expression:
        each = [belief.process.spread(belief.deviation) for belief in self._beliefs]
        return mixture_deviation(self._mean, each) if isinstance(self._mean, Ensemble) else each[0]

    def _improvement(self, belief: Belief) -> Expression:
        process, gain = belief.process, self._sign * belief.process.mean - self._level
        if not self._logarithm:
            return process.of_inputs(ExpectedImprovement(gain, belief.deviation))
        return process.of_inputs(LogImprovement(gain, kept_positive(belief.deviation)))

    def confidence_bound(self, side: float) -> Expression:
        """The outcome `kappa` standard deviations above the mean, or for a `side` of -1 below."""
        if isinstance(self._mean, Ensemble):
            return self._mean + side * self._kappa * self._spread
        process, deviation = self._beliefs[0].process, self._beliefs[0].deviation
        return process.outcome(process.mean + side * self._kappa * deviation)

    @property
    def only_worsens(self) -> bool:
        is_steady = self._kappa >= 0 and self._chance is None and self._kind != "ts"
        return is_steady and super().only_worsens

    def begin(self, rules: Problem, pending: Floats) -> None:
        self._condition(pending)
        if self._kind != "ei":
            return
        if self.best is None:
            self._rise_to_best(rules, self.runs)
        self._rise_to_best(rules, pending)
        if self._level == -math.inf:
            self._rise_to_best(rules, self.runs, moved=True)
        if self._level == -math.inf:
            self._chance = self._within_limits() if self._limits else _chance_of_limits(rules)
            self.began_with_limits = self._chance is not None
            if self._chance is None:  # any allowed point is a gain
                self._level = -float(rules.sample_values.max())
        if self.best is None and self._chance is None:
            level, logs = self._sign * self._level, record_of(self.model).log_outcome
            self.best = level if logs is None else math.exp(level) - logs.shift

    def observe(self, run: Floats) -> None:
        self.is_new = self._kind == "ts" or self._chance is not None
        if self._kind == "ts":
            del self._draw
            return
        self._condition(run[None])
        if self._kind == "ei":
            self._rise_to(run)

    def _rise_to_best(self, rules: Problem, runs: Floats, *, moved: bool = False) -> None:
        from palm._problem.runs import best_allowed  # loads the compiler

        runs = self._successes(runs)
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
