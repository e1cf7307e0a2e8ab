"""The chance that a limit on some outcomes holds, and the constraints that keep it high.

Both are about the true mean at one point, and not about a new run. The models' errors are taken as
independent and normal, with the standard deviations widened as each fit found necessary.
"""

import itertools
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from statistics import NormalDist
from typing import TypeAlias

import numpy as np

from palm._algebra.expressions import Constraint, Expression, Linear, Sum, affine_of, values_at
from palm._base.arrays import TINY, Floats
from palm._model.certainty import Certainty, Moments

_SCORES = np.linspace(-8.0, 8.0, 257)  # along a line, in standard deviations
_LINES = 256

Formula: TypeAlias = Callable[[Sequence[Expression]], Expression]


@dataclass(frozen=True, eq=False)
class Limit:
    """Some inequalities on outcomes, which are to hold together.

    Attributes:
        excesses: Each makes, from an expression for each outcome, one that is to be at most zero.
        outcomes: What is known of each. Their models have the same inputs.
    """

    excesses: Sequence[Formula]
    outcomes: Sequence[Certainty]

    def constraints(self, confidence: float) -> list[Constraint]:
        """Where these hold, the limit's chance is at least `confidence`, which is at least 1/2.

        Each excess must be linear in each outcome by itself. They share the risk evenly.
        """
        each = 1.0 - (1.0 - confidence) / len(self.excesses)
        return [Constraint(top) for excess in self.excesses for top in self._ceilings(excess, each)]

    def _ceilings(self, excess: Formula, confidence: float) -> list[Expression]:
        """With that probability the excess is no more than the greatest of these."""
        outcomes, quantile = self.outcomes, NormalDist().inv_cdf
        if (affine := affine_of(self._of_values(excess))) is None:
            # It is greatest at a corner of the box that the outcomes' intervals span.
            kappa = quantile(0.5 + 0.5 * confidence ** (1.0 / len(outcomes)))
            ends = [(own.quantile(-kappa), own.quantile(kappa)) for own in outcomes]
            return [excess(corner) for corner in itertools.product(*ends)]
        pairs = zip(affine.coefficients.tolist(), outcomes, strict=True)
        terms = [(c, own) for c, own in pairs if c]
        if len(terms) > 1 and not any(own.is_log for _, own in terms):  # the sum is normal too
            variance = Sum.of(((c * own.widening) ** 2, own.deviation**2) for c, own in terms)
            mean = Sum.of((c, own.model) for c, own in terms)
            return [affine.constant + mean + quantile(confidence) * variance**0.5]
        kappa = quantile(confidence ** (1.0 / len(terms)))
        worst = Sum.of((c, own.quantile(math.copysign(kappa, c))) for c, own in terms)
        return [affine.constant + worst]

    def _of_values(self, excess: Formula) -> Expression:
        """The excess as an expression whose inputs are the outcomes."""
        return excess([Linear(axis, None) for axis in np.eye(len(self.outcomes))])

    @cached_property
    def _formulas(self) -> list[Expression]:
        """Each excess in that form, which an integral evaluates at every point."""
        return [self._of_values(excess) for excess in self.excesses]

    def chance(self, point: Floats) -> float:
        """The probability that every excess is at most zero at a point."""
        return float(self.chances([own.moments(point[None]) for own in self.outcomes])[0])

    def chances(self, moments: Sequence[Moments]) -> Floats:
        """The same at many points, from each outcome's moments there."""
        from scipy.special import ndtr

        if self._interval is None:
            rows = np.array(moments).transpose(2, 0, 1)
            return np.array([self._integral([Moments(*pair) for pair in row]) for row in rows])
        weights, ends = self._interval
        means, deviations = np.array(moments).transpose(1, 0, 2)
        widenings = [own.widening for own in self.outcomes]
        deviation = np.sqrt((weights * widenings) ** 2 @ deviations**2) + TINY
        with np.errstate(over="ignore"):
            below, above = ndtr((ends[:, None] - weights @ means) / deviation)
        return np.asarray(np.maximum(above - below, 0.0))

    @cached_property
    def _interval(self) -> tuple[Floats, Floats] | None:
        """Weights and two ends, if the limit keeps one weighted sum of the processes in between."""
        affines = [affine_of(formula) for formula in self._formulas]
        rows = np.array([[*own.coefficients, own.constant] for own in affines if own])
        if len(rows) < len(affines) or not rows[0, :-1].any():
            return None
        if self.outcomes[1:] and any(own.is_log for own in self.outcomes):
            return None
        pivot = int(np.abs(rows[0, :-1]).argmax())
        weights, factors = rows[0, :-1] / rows[0, pivot], rows[:, pivot]
        if not (factors.all() and np.allclose(np.outer(factors, weights), rows[:, :-1], 1e-12, 0)):
            return None
        levels = -rows[:, -1] / factors
        ends = levels[factors < 0].max(initial=-np.inf), levels[factors > 0].min(initial=np.inf)
        return weights, self.outcomes[0].levels(np.array(ends))

    def _integral(self, point: Sequence[Moments]) -> float:
        """Along lines through the normal scores, in the direction that the nearest excess grows."""
        from scipy.special import ndtr

        steps = 0.1 * np.eye(len(self.outcomes))
        ahead, behind = self._excesses_at(point, steps), self._excesses_at(point, -steps)
        slopes = np.nan_to_num(ahead - behind, posinf=0.0, neginf=0.0)
        lengths = np.linalg.norm(slopes, axis=1)
        with np.errstate(over="ignore"):
            nearest = np.nan_to_num((ahead + behind)[:, 0] / (lengths + TINY)).argmax()
        along = slopes[nearest] / lengths[nearest] if lengths[nearest] else 10.0 * steps[0]
        offsets = self._offsets - np.outer(self._offsets @ along, along)
        scores = (offsets[:, None] + _SCORES[:, None] * along).reshape(-1, len(along))
        excess = np.nan_to_num(self._excesses_at(point, scores).max(axis=0), nan=1e300)
        excess = excess.clip(-1e300, 1e300).reshape(len(offsets), -1)
        before, after = excess[:, :-1], excess[:, 1:]
        lines, cells = np.nonzero((before <= 0) != (after <= 0))
        before, after = before[lines, cells], after[lines, cells]
        crossings = _SCORES[cells] + np.diff(_SCORES)[cells] * before / (before - after)
        total = np.sum(excess[:, -1] <= 0) + np.sign(after - before) @ ndtr(crossings)
        return float(np.clip(total / len(offsets), 0.0, 1.0))

    @cached_property
    def _offsets(self) -> Floats:
        """Evenly spread normal scores, one row for each line."""
        if len(self.outcomes) == 1:
            return np.zeros((1, 1))
        from scipy.special import ndtri
        from scipy.stats.qmc import Sobol

        return np.asarray(ndtri(Sobol(len(self.outcomes), seed=0).random(_LINES)))

    def _excesses_at(self, point: Sequence[Moments], scores: Floats) -> Floats:
        """A row for each excess, with a column for each row of the outcomes' normal scores."""
        pairs = zip(self.outcomes, point, scores.T, strict=True)
        table = np.column_stack([own.quantiles(at, column) for own, at, column in pairs])
        with np.errstate(divide="ignore"):
            return np.array([values_at(formula, table) for formula in self._formulas])
