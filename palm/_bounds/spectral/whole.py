"""The spectral bounds on a problem's whole box."""

import math
from collections.abc import Sequence
from functools import cached_property
from typing import Self

import numpy as np

from palm._base.arrays import Floats
from palm._base.deadline import check_deadline
from palm._bounds.relaxator import Floor, Nodes, Relaxator, Target
from palm._bounds.scheduler import SETUP_WORK, Context
from palm._bounds.spectral.plain import plain_floor
from palm._bounds.spectral.rest import Rest
from palm._bounds.spectral.scaled_box import (
    ScaledBox,
    has_only_sums,
    lengths_of,
    mixtures_for,
    sums_of,
)
from palm._bounds.spectral.tilt import Modes
from palm._bounds.spectral.tuning import THOROUGH_COST, SpectralResult, reach, spectral_bound
from palm._compiled.blas import one_blas_thread

MOST_TERMS = 2500  # a larger sum gets no N x N array, and so only its norm
FEW_INPUTS = 6  # up to here, branching is usually done before an eigenvalue would be

_PATIENCE = 16.0, 4.0  # with few inputs, and with more
_ONE_OFF_WORK = 1e8  # a bound with no search spends about this, unless the inputs are many
_SECONDS_OF_WORK = 2e-9  # about: nothing is begun that could not end in time
_TINY_BOX = 0.05  # the radius in lengthscales below which a closed form is as good


class WholeBox(Floor):
    """Floors under kernel sums: minus their norms, the plain bound, and a centred bound.

    Attributes:
        form: The objective less its penalties, which only add to it.
        rest: What a subclass adds to that form.
        free: How many inputs the sums can move along.
        result: The best centred bound so far, if any.
    """

    name = "spectral"
    rest: Rest | None = None

    def __init__(self, context: Context) -> None:
        self.form = form = context.objective.without_penalties
        super().__init__(context, form.magnitude)
        self._sums, self._effort = sums_of(form), 0.0
        self.result: SpectralResult | None = None
        self._offered: SpectralResult | None = None
        self._plain = [-math.inf] * len(self._sums)
        self.free = max(part.free for part in self._sums)
        self.terms = sum(len(part.weights) for part in self._sums)
        self.is_affordable = self.terms <= MOST_TERMS
        self.patience = _PATIENCE[self.free > FEW_INPUTS]
        self._is_relaxed = True  # a point that meets the rows may still be infeasible
        if problem := context.problem:
            rules = problem.constraints, problem.objective.penalties, problem.guards
            self._is_relaxed = any(
                (*rules, problem.domain.sparsity, not problem.domain.is_continuous)
            )

    @classmethod
    def of(cls, context: Context, earlier: Sequence[Relaxator]) -> Self | None:
        whole = cls(context) if has_only_sums(context.objective.without_penalties) else None
        return whole if whole and whole.free else None

    @cached_property
    def lengths(self) -> Floats:
        return np.asarray(lengths_of(self._sums, len(self.form.slope)).min(axis=0))

    def cost(self, gap: float) -> float:
        """Of one centred bound."""
        layers = [len(mixture.scales) for mixture in mixtures_for(self._sums, gap)]
        sides = [len(part.weights) + 2.0 * self.free for part in self._sums]
        each = [SETUP_WORK + side**2 * (16.0 + self.free / 8 + side / 100) for side in sides]
        return float(np.dot(layers, each))

    def setup_work(self, target: Target) -> float:
        if not self.is_affordable or self._effort == THOROUGH_COST:
            return math.inf
        if target.gap:
            return self.cost(target.gap) * (THOROUGH_COST if self._effort else 1.0)
        halves = 0.5 * (self.context.upper - self.context.lower) / self.lengths
        if not target.is_one_off or np.linalg.norm(halves) <= _TINY_BOX:
            return math.inf
        work = self.cost(0.0)
        return work if work < _ONE_OFF_WORK or self.free > FEW_INPUTS // 2 else math.inf

    def set_up(self, target: Target) -> None:
        thorough = self.cost(0.0) < _ONE_OFF_WORK if target.is_one_off else self._effort > 0
        self.prove(target, thorough)

    def prove(self, target: Target, thorough: bool) -> None:
        """One centred bound, or the best of several and the plain bounds too. Each only once."""
        if (effort := THOROUGH_COST if thorough else 1.0) <= self._effort:
            return
        for part in self._sums:
            part.compute_norm(target.deadline)
        found = self.result_on(self.context.lower, self.context.upper, target, None, thorough)
        if found and (self.result is None or found.bound >= self.result.bound):
            self.result = found
        is_short = found and found.bound < reach(target, found.value, 0.0, self._is_relaxed)
        is_short = is_short and self.rest is None
        if is_short and (thorough or target.is_one_off) and "plain" not in self.context.ledger.off:
            with one_blas_thread():
                self._plain = [plain_floor(part, target.deadline) for part in self._sums]
            self.context.ledger.note("plain", 1, 0, self.cost(math.inf))
        self._effort = effort

    def result_on(
        self, lower: Floats, upper: Floats, target: Target, known: Modes | None, thorough: bool
    ) -> SpectralResult | None:
        """Of a box inside this one, unless it is a point. May raise `DeadlineError`."""
        check_deadline(target.deadline - _SECONDS_OF_WORK * self.cost(target.gap))
        rows = self.context.problem.rows if self.context.problem else None
        with one_blas_thread():
            scaled = ScaledBox(self.form, rows, lower, upper, target.gap, self.rest)
            if len(scaled.free):
                workers = self.context.workers
                return spectral_bound(scaled, target, known, thorough, self._is_relaxed, workers)
        return None

    def select(self, nodes: Nodes, target: Target) -> bool:
        return self.result is not None or bool(np.count_nonzero(nodes.bounds < self._least))

    def floors(self, lower: Floats, upper: Floats) -> Floats:
        form = self.form
        ends = form.slope * (np.array([self.context.lower, self.context.upper]) - form.origin)
        floors = np.full(len(lower), self._least + np.minimum(*ends).sum() - 2.0 * form.rounding)
        return np.maximum(floors, -self.result.radial.over(lower, upper)) if self.result else floors

    def bound(self, nodes: Nodes, target: Target) -> Nodes:
        nodes, result = super().bound(nodes, target), self.result
        if result and result is not self._offered:
            self._offered, nodes = result, nodes.copy()
            nodes.points[nodes.bounds.argmin()] = result.point
        box = nodes.lower, nodes.upper
        if result and target.cutoff < math.inf and self.context.holds(*box).all():
            return result.confined(nodes, target.cutoff)
        return nodes

    @property
    def _least(self) -> float:
        return self.form.constant + sum(map(max, [-part.norm for part in self._sums], self._plain))
