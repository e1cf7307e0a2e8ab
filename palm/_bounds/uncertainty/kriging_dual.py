"""Bounds an acquisition function on boxes of any size, by making a kernel sum of its variance.

A kriging variance is a least value. With `k` the correlations to the data and `A` theirs with each
other plus the noise, `variance <= 1 - 2 l . k + l' A l` for any weights `l`. So

    w . k + price * variance / 2  <=  (w - price * l) . k + price * (1 + l' A l) / 2.

The right side is a kernel sum with weights of its own for each box. It needs no accurate solve,
no small box and no smoothness. Independent processes each have their own weights, and their
right sides add. Everything here is in units of the prior standard deviation.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from functools import cached_property
from typing import Self

import numpy as np

from palm._base.arrays import ULP, Floats, Ints
from palm._bounds.relaxator import Nodes, Relaxator, Target
from palm._bounds.scheduler import BOX_WORK, Context
from palm._bounds.uncertainty.basis import Basis, bases_of
from palm._bounds.uncertainty.level_sets import LevelSets, Lines, level_sets_of
from palm._bounds.uncertainty.passes import run_passes
from palm._bounds.uncertainty.tables import SEEDS, DualBatch, Process, Work, work_for
from palm._compiled.blas import one_blas_thread
from palm._compiled.lanes import WIDTH
from palm._model.kernels import profile, smoothness

_LINES = 1024
_LEAST_DEVIATION = 1e-4
_LEAST_UNIT = 1e-20  # of one process against another, so that no square underflows

# Squared radii, in lengthscales.
_NEAR = 0.1  # below this a tangent plane is of use, where no line fits the level curve
_TINY = 1e-4  # the spacing of the lines may be the largest error


class KrigingDual(Relaxator):
    """For an acquisition function of an exact GP with one kernel, or of a sum of such GPs."""

    name, is_primary = "kriging dual", True

    def __init__(self, context: Context, sets: LevelSets, bases: Sequence[Basis]) -> None:
        self.sets, self.bases, self._context = sets, bases, context
        # Rounded up, so that the portions of the prior variance add up to no more than one.
        self._unit = math.hypot(*(it.unit for it in bases)) * (1.0 + 8.0 * (len(bases) - 1) * ULP)
        self._noise = sets.deviation.expression.noise / self._unit**2
        self._is_exact = all(basis.is_exact for basis in bases)
        counts, dimension = np.array([len(it.gains) for it in bases]), len(bases[0].axes)
        axes, is_all = bases[0].axes, np.array_equal(bases[0].axes, np.arange(len(context.lower)))
        self._columns = slice(None) if is_all else axes  # a slice copies nothing
        self._diameters = 2.0 * np.min([basis.lengthscales for basis in bases], axis=0)
        self._lane_work = int(counts @ (0.6 * counts + 0.5 * dimension**2 + 8 * dimension + 100))
        self.work = float(counts @ counts) + BOX_WORK
        self.batch_size = max(context.batch_size(), 2 * WIDTH)  # it pays for empty lanes too
        self._cutoff, self._table, self._floor = math.nan, np.empty((4, 0)), -math.inf
        self._lines: Lines | None = None
        self._memory: dict[int, tuple[Work, ...]] = {}

    @classmethod
    def of(cls, context: Context, earlier: Sequence[Relaxator]) -> Self | None:
        sets = level_sets_of(context.objective)
        bases = sets and bases_of(sets.gain, sets.deviation)
        if not (sets and bases):
            return None
        units = [basis.unit for basis in bases]
        return cls(context, sets, bases) if min(units) > _LEAST_UNIT * max(units) else None

    @cached_property
    def processes(self) -> tuple[Process, ...]:
        return tuple(_process_of(basis, basis.unit / self._unit) for basis in self.bases)

    @cached_property
    def _energy(self) -> float:
        with one_blas_thread():
            return math.fsum(basis.energy(basis.gains) for basis in self.bases)

    def radii(self, lower: Floats, upper: Floats) -> Floats:
        """Of each box: squared, and in the shortest lengthscales."""
        halves = (upper - lower)[:, self._columns] / self._diameters
        return np.asarray(np.einsum("bj,bj->b", halves, halves))

    def select(self, nodes: Nodes, target: Target) -> bool:
        return "processes" in vars(self) or all(
            basis.can_factor_by(target.deadline, len(self.bases)) for basis in self.bases
        )

    def _draw_lines(self, cutoff: float) -> Lines | None:
        gain, unit, noise = self.sets.gain, self._unit, self._noise
        deviations = np.geomspace(
            math.sqrt(1.0 + noise), math.sqrt(noise) + _LEAST_DEVIATION, _LINES
        )
        if (lines := self.sets.lines(cutoff, unit * deviations)) is None:
            return None
        prices, explained = lines.prices * unit, 1.0 + noise - (lines.deviations / unit) ** 2
        summands = (lines.levels - gain.constant) / unit, 0.5 * prices * (1.0 + noise)
        rooms = summands[0] - summands[1] - 8.0 * ULP * (np.abs(summands[0]) + summands[1])
        rooms -= gain.rounding / unit
        # With raised noise, the standard deviation is not known from below.
        floors = (
            lines.floors / unit * (1.0 + 2.0**-40) if self._is_exact else 2.0 * (lines.floors > 0)
        )
        self._table = np.array([prices, explained, prices**2 * explained, floors, rooms])
        if not ((np.abs(self._table) < 1e60).all() and prices[0] > 1e-60):
            return None
        # With `price * l = w`, no kernel sum is left: that bounds the whole space.
        excesses = (0.5 * self._energy / prices * (1.0 + 4.0 * ULP) - rooms)[lines.floors == 0]
        best = np.argmin(excesses, keepdims=True)
        self._floor = float(self._bounds(lines, best, excesses[best])[0])
        return lines

    def _bounds(self, lines: Lines, rows: Ints, excesses: Floats) -> Floats:
        """At most the objective on boxes that are no more than `excesses` over those lines."""
        excesses, levels = excesses * (self._unit * (1.0 + 8.0 * ULP)), lines.levels[rows]
        with np.errstate(invalid="ignore", over="ignore"):
            levels += excesses + 4.0 * ULP * np.abs(levels)
            bounds = self.sets.bounds(lines.prices[rows], levels)
            bounds = np.fmax(bounds, self.sets.near(self._cutoff, excesses))
        return np.fmax(bounds, np.where(excesses <= 0, self._cutoff, self._floor))

    def bound(self, nodes: Nodes, target: Target) -> Nodes:
        if target.cutoff < math.inf:
            return self._bound_against(nodes, target.cutoff, target.deadline)
        # The lines need some level, but nothing may be cut off.
        aim = self._context.objective.values(0.5 * nodes.lower + 0.5 * nodes.upper).min()
        found = self._bound_against(nodes, float(aim), target.deadline)
        return found._replace(lower=nodes.lower, upper=nodes.upper)

    def _rest_below(self, lower: Floats, upper: Floats, deadline: float) -> Floats:
        """Quadratics below minus what the bases leave of the gain, if they leave any."""
        return np.empty((0, 0, 0))

    def _bound_against(self, nodes: Nodes, cutoff: float, deadline: float) -> Nodes:
        if cutoff != self._cutoff:
            self._cutoff, self._floor = cutoff, -math.inf
            with np.errstate(all="ignore"):
                self._lines = self._draw_lines(cutoff)
        if self._lines is None:
            return nodes
        lower, upper, processes = nodes.lower.copy(), nodes.upper.copy(), self.processes
        axes, origin = self.bases[0].axes, self.bases[0].origin
        low, high = lower.take(axes, axis=1), upper.take(axes, axis=1)
        if is_shifted := origin.any():
            low, high = _outward(low - origin, high - origin)
        (count, dimension), side = low.shape, low.shape[1] + 1
        batch = DualBatch(
            low,
            high,
            self._rest_below(lower, upper, deadline),
            corrections=np.empty((count, len(processes), side, side)),
            seeds=np.empty((count, len(processes), SEEDS)),
            tilts=np.empty((count, len(processes), side)),
            kept=np.empty((count, 2, dimension)),
            lines=np.empty((count, 2), dtype=np.int64),
            excesses=np.empty(count),
            points=np.empty(low.shape),
            scores=np.empty(low.shape),
        )

        def task(thread: int, rows: slice) -> None:
            if thread not in self._memory:
                self._memory[thread] = tuple(work_for(*it.centres.shape) for it in processes)
            share = DualBatch._make(array[rows] for array in batch)
            run_passes(
                processes, self._table, share, self._memory[thread], np.empty((3, WIDTH), np.int64)
            )

        self._context.workers.run(task, count, self._lane_work)
        radii, (used, last) = self.radii(lower, upper), batch.lines.T
        low, high = batch.kept[:, 0], batch.kept[:, 1]
        if is_shifted:
            low, high = _outward(low + origin, high + origin)
        columns = self._columns
        lower[:, columns] = np.fmax(lower[:, columns], low)
        upper[:, columns] = np.fmin(upper[:, columns], high)
        points, scores = lower.copy(), np.zeros(lower.shape)
        points[:, columns], scores[:, columns] = batch.points + origin, batch.scores
        with np.errstate(invalid="ignore", over="ignore"):
            bounds = np.maximum(self._bounds(self._lines, used, batch.excesses), self._floor)
        is_unfit = (used == last) | (not self._is_exact)
        return Nodes(bounds, points, scores, lower, upper, radii < np.where(is_unfit, _NEAR, _TINY))


def _process_of(basis: Basis, scale: float) -> Process:
    """Holds the data's matrix, its factor and its inverse. `scale` is its unit over the sum's."""
    from scipy.linalg import cholesky, lapack

    least = max(float(basis.noise.min()), basis.least_noise)
    with one_blas_thread():
        upper = cholesky(basis.matrix, check_finite=False)
        inverse = np.ascontiguousarray(lapack.dpotri(upper)[0].T)
    inverse += np.tril(inverse, -1).T
    slope = float(profile(basis.kernel, 0.0)[1]) if smoothness(basis.kernel) else 0.0
    blur = 5.0 * len(upper) * basis.precision * (1.0 + 1.0 / least)
    data = basis.kernel, basis.centres, 1.0 / basis.lengthscales, scale * basis.gains, basis.matrix
    factor = np.ascontiguousarray(upper.T)
    return Process(*data, factor, inverse, scale**2, -2.0 * slope, basis.precision, blur)


def _outward(lower: Floats, upper: Floats) -> tuple[Floats, Floats]:
    return np.nextafter(lower, -np.inf), np.nextafter(upper, np.inf)
