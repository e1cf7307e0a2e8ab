"""The spectral bounds on a problem's whole box, and when they have earned their cost."""

import math
from contextlib import suppress
from functools import cached_property

import numpy as np

from palm._base.arrays import Bools, Floats
from palm._base.interrupts import DeadlineError
from palm._bounds.spectral.plain import plain_floor
from palm._bounds.spectral.survey import THOROUGH_COST, Goal, Survey, survey
from palm._bounds.spectral.terrain import Terrain, lengths_of, mixtures_for, sums_of
from palm._bounds.spectral.tilt import Obstacles
from palm._compiled.blas import one_blas_thread
from palm._objective.form import Form
from palm._problem.rows import Rows

MOST_TERMS = 2500  # a larger sum gets no N x N array, and so only its norm
FEW_INPUTS = 6  # up to here, branching is usually done before an eigenvalue would be

# In the unit of `Form.work`: kernel terms times axes, of a box that is bounded in closed form.
BOX_OVERHEAD, LAYER_OVERHEAD = 1e3, 6e5
_PATIENCE = 16.0, 4.0  # in attempts' worth of other work: with few inputs, and with more
_ONE_OFF_WORK = 1e8  # a bound with no search spends about this, unless the inputs are many
_TINY_BOX = 0.05  # the radius in lengthscales below which a closed form is as good
_TIE_BREAK = 2.0**-36


class WholeBox:
    """Floors under a form of kernel sums, for any box inside one. Work is counted, never timed.

    Attributes:
        free: How many inputs the sums can move along. None can, if the form has other parts.
        survey: What was learnt at the last attempt, if any.
    """

    def __init__(self, form: Form, rows: Rows | None, lower: Floats, upper: Floats) -> None:
        self.form, self.rows, self.lower, self.upper = form, rows, lower, upper
        self.survey: Survey | None = None
        self._sums, self._spent, self._effort = sums_of(form), 0.0, 0.0
        self._plain = [-math.inf] * len(self._sums)
        self.free = max((part.free for part in self._sums), default=0)
        self.is_affordable = 0 < sum(len(part.weights) for part in self._sums) <= MOST_TERMS

    @cached_property
    def lengths(self) -> Floats:
        return np.asarray(lengths_of(self._sums, len(self.lower)).min(axis=0))

    def is_filled_by(self, lower: Floats, upper: Floats) -> bool:
        """Whether these boxes are only this one, or very nearly."""
        return len(lower) == 1 and bool((upper - lower >= 0.99 * (self.upper - self.lower)).all())

    def holds(self, lower: Floats, upper: Floats) -> Bools:
        return np.asarray(((self.lower <= lower) & (upper <= self.upper)).all(axis=1))

    def cost(self, gap: float) -> float:
        """Of one envelope."""
        layers = [len(mixture.scales) for mixture in mixtures_for(self._sums, gap)]
        sides = [len(part.weights) + 2.0 * self.free for part in self._sums]
        each = [LAYER_OVERHEAD + side**2 * (16.0 + self.free / 8 + side / 100) for side in sides]
        return float(np.dot(layers, each))

    def prove_if_due(self, lower: Floats, upper: Floats, goal: Goal) -> None:
        """Count these boxes, and make the next attempt if they have paid for it."""
        if not (self.is_affordable and self.free) or self._effort == THOROUGH_COST:
            return
        if goal.is_one_off and self.is_filled_by(lower, upper):
            if 0.5 * np.linalg.norm((self.upper - self.lower) / self.lengths) > _TINY_BOX:
                attempts = _ONE_OFF_WORK / self.cost(0.0)
                if attempts > 1.0 or self.free > FEW_INPUTS // 2:
                    self.prove(goal, thorough=attempts > 1.0)
            return
        self._spent += len(lower) * (self.form.work + BOX_OVERHEAD)
        earned = self._spent / _PATIENCE[self.free > FEW_INPUTS]
        earned /= THOROUGH_COST if self._effort else 1.0
        # The first test spares a small solve the mixtures.
        if goal.gap and earned > LAYER_OVERHEAD and earned > self.cost(goal.gap):
            self.prove(goal, thorough=self._effort > 0)

    def prove(self, goal: Goal, thorough: bool) -> None:
        """One envelope, or the best that can be found and the plain bounds too. Each only once."""
        if (effort := THOROUGH_COST if thorough else 1.0) <= self._effort:
            return
        with suppress(DeadlineError):
            for part in self._sums:
                part.compute_norm(goal.deadline)
            found = self.survey_of(self.lower, self.upper, goal, None, thorough)
            if found and (self.survey is None or found.bound >= self.survey.bound):
                self.survey = found
            if found and (thorough or goal.is_one_off) and found.bound < goal.reach(found.value):
                with one_blas_thread():
                    self._plain = [plain_floor(part, goal.deadline) for part in self._sums]
            self._effort = effort

    def survey_of(
        self,
        lower: Floats,
        upper: Floats,
        goal: Goal,
        known: Obstacles | None,
        thorough: bool = True,
    ) -> Survey | None:
        """Of a box inside this one, unless it is a point. May raise `DeadlineError`."""
        with one_blas_thread():
            terrain = Terrain(self.form, self.rows, lower, upper, goal.gap)
            return survey(terrain, goal, known, thorough) if len(terrain.free) else None

    def lifted(self, bounds: Floats, lower: Floats, upper: Floats, cutoff: float) -> Floats:
        """The boxes' bounds, raised to the floors. Those that stay open keep their order."""
        form, pairs = self.form, zip(self._sums, self._plain, strict=True)
        least = form.constant + sum(max(-part.norm, plain) for part, plain in pairs)
        if self.survey is None and not least > bounds.min():
            return bounds
        ends = form.slope * (self.lower - form.origin), form.slope * (self.upper - form.origin)
        floor = np.full(len(bounds), least + np.minimum(*ends).sum() - 2.0 * form.rounding)
        if self.survey is not None:
            floor = np.maximum(floor, -self.survey.ceiling.over(lower, upper))
        floor[~self.holds(lower, upper)] = -math.inf
        return raised(bounds, floor, cutoff, form.magnitude)


@np.errstate(invalid="ignore")
def raised(bounds: Floats, floor: Floats, cutoff: float, size: float) -> Floats:
    """All but to the floor: a common bound would leave no way to tell the promising boxes."""
    shortfall = np.fmax(np.fmin(floor - bounds, 4.0 * size), 0.0)
    return np.asarray(np.fmax(bounds, floor - _TIE_BREAK * shortfall * (floor < cutoff)))
