"""The score of a round with several objectives: the expected gain in hypervolume."""

from __future__ import annotations

from collections.abc import Sequence
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np

from palm._algebra.expressions import Applied, Expression, Sum, inputs_of, values_at
from palm._algebra.functions import EXP
from palm._api.score import BaseScore
from palm._base.arrays import Floats, as_flag, as_number
from palm._base.errors import InputError
from palm._importers import from_model
from palm._model import fronts
from palm._model.acquisition import kept_positive
from palm._model.gain import Forecast, log_gain
from palm._model.mean import PosteriorMean, record_of

if TYPE_CHECKING:
    from palm._problem.problem import Problem

_MARGIN = 0.1  # of an outcome's range over the runs: how far the reference lies beyond the front


class FrontScore(BaseScore):
    """The front is that of the predictions at the allowed runs, finished or not.

    A log outcome counts by its logarithm. An entry of `reference` that is `None` is inferred.

    Attributes:
        reference: In the outcomes' units, once `begin` has chosen it.
    """

    def __init__(
        self,
        models: Sequence[Any],
        *,
        maximize: Any,
        reference: Any,
        logarithm: bool = True,
        limits: Sequence[PosteriorMean] = (),
    ) -> None:
        super().__init__(_checked(models), limits)
        flags = _for_each(
            [maximize] * len(models) if np.ndim(maximize) == 0 else maximize,
            len(models),
            "maximize",
        )
        self._signs = np.array([1.0 if as_flag(flag, "maximize") else -1.0 for flag in flags])
        given = _for_each(
            [None] * len(models) if reference is None else reference, len(models), "reference"
        )
        self._origin = self._signs * [
            np.nan
            if level is None
            else belief.process.level(as_number(level, "reference"), "reference")
            for belief, level in zip(self._beliefs, given, strict=True)
        ]
        self._logarithm, self._front = logarithm, np.empty((0, len(models)))

    @cached_property
    def _means(self) -> list[Expression]:
        """The processes' means, signed so that more is better."""
        pairs = zip(self._signs.tolist(), self._beliefs, strict=True)
        return [belief.process.of_inputs(sign * belief.process.mean) for sign, belief in pairs]

    @property
    def merit(self) -> Expression:
        return Sum.of((1.0, mean) for mean in self._means)

    @property
    def expression(self) -> Expression:
        outcomes = [
            Forecast(mean, belief.process.of_inputs(kept_positive(belief.deviation)))
            for mean, belief in zip(self._means, self._beliefs, strict=True)
        ]
        region = fronts.without_dominated(fronts.above(self._origin), self._front)
        logarithm = self._within_limits(log_gain(outcomes, [region]))
        return logarithm if self._logarithm else Applied(logarithm, EXP)

    @property
    def reference(self) -> Floats:
        levels: Floats = self._signs * self._origin
        for index, belief in enumerate(self._beliefs):
            if logs := record_of(belief.model).log_outcome:
                levels[index] = np.exp(levels[index]) - logs.shift
        return levels

    def begin(self, rules: Problem, pending: Floats) -> None:
        self._condition(pending)
        self._add_allowed(rules, self.runs)
        outcomes = self._outcomes(self.runs)
        priors = [sum(it.variance for it in belief.model.components) for belief in self._beliefs]
        margins = _MARGIN * np.maximum(np.ptp(outcomes, axis=0), 1e-6 * np.sqrt(priors))
        worst = (self._front if len(self._front) else outcomes).min(axis=0)
        self._origin = np.where(np.isnan(self._origin), worst - margins, self._origin)
        self._add_allowed(rules, pending)
        levels = ", ".join(f"{level:.6g}" for level in self.reference)
        self.note = f" The reference point of the hypervolume is ({levels})."

    def observe(self, run: Floats) -> None:
        self._condition(run[None])
        self._front = np.vstack([self._front, self._outcomes(run[None])])

    def _outcomes(self, runs: Floats) -> Floats:
        return np.column_stack([values_at(mean, runs) for mean in self._means])

    def _add_allowed(self, rules: Problem, runs: Floats) -> None:
        """The best come first, so that the rules need judge few of the others."""
        from palm._problem.runs import best_allowed  # loads the compiler

        outcomes = self._outcomes(runs := self._successes(runs))
        for row in np.lexsort(-outcomes.T):
            is_beaten = (self._front >= outcomes[row]).all(axis=1).any()
            if not is_beaten and best_allowed(rules, runs[[row]]) is not None:
                self._front = np.vstack([self._front, outcomes[row]])


def _checked(models: Sequence[Any]) -> list[PosteriorMean]:
    if not 2 <= len(models) <= 3:
        raise InputError(
            f"suggest takes one model, or a list of two or three: got a list of {len(models)}. "
            "Make any further outcomes constraints."
        )
    means = [mean for mean in map(from_model, models) if isinstance(mean, PosteriorMean)]
    if len(set(means)) < len(models):
        raise InputError(
            "Each objective must be a model of its own, and not an expression or an ensemble. "
            "For the predicted front of those, use palm.pareto."
        )
    if len({inputs_of(mean)[:2] for mean in means}) > 1:
        raise InputError("The objectives differ in their inputs. Fit all to the same columns.")
    return means


def _for_each(entries: Any, count: int, name: str) -> list[Any]:
    if np.shape(entries) != (count,):
        raise InputError(f"{name} needs a list with an entry for each of the {count} models.")
    return list(entries)
