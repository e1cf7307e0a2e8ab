"""Bounds an acquisition function on boxes of any size, by making a kernel sum of its variance.

A kriging variance is a least value. With `k` the correlations to the data and `A` theirs with each
other plus the noise, `variance <= 1 - 2 l . k + l' A l` for any weights `l`. So

    w . k + price * variance / 2  <=  (w - price * l) . k + price * (1 + l' A l) / 2.

The right side is a kernel sum with weights of its own for each box. It needs no accurate solve,
no small box and no smoothness. Everything here is in units of the prior standard deviation.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from palm._base.arrays import ULP, Bools, Floats, Ints
from palm._bounds.uncertainty.basis import Basis, basis_of
from palm._bounds.uncertainty.contours import Contours, Lines, contours_of
from palm._bounds.uncertainty.passes import run_passes
from palm._bounds.uncertainty.tables import SEEDS, Batch, Process, Work, work_for
from palm._compiled.blas import one_blas_thread
from palm._compiled.lanes import WIDTH
from palm._compiled.workers import Workers
from palm._model.kernels import MATERN12, profile
from palm._objective.form import Form

_LINES = 1024
_LEAST_DEVIATION = 1e-4

# Squared radii, in lengthscales.
_NEAR = 0.1  # below this a tangent plane is of use, where no line fits the level curve
_TINY = 1e-4  # the spacing of the lines may be the largest error


class Verdict(NamedTuple):
    """What `KernelForm.bound` finds, for each box."""

    bounds: Floats
    points: Floats
    scores: Floats
    is_stalled: Bools  # splitting may not help this bound


def kernel_form_of(objective: Form, workers: Workers) -> KernelForm | None:
    """The bounder, if the objective is an acquisition function of an exact GP with one kernel."""
    contours = contours_of(objective)
    basis = contours and basis_of(contours.gain, contours.deviation)
    return KernelForm(contours, basis, workers) if contours and basis else None


class KernelForm:
    """Holds the data's matrix, its inverse and its factor."""

    def __init__(self, contours: Contours, basis: Basis, workers: Workers) -> None:
        from scipy.linalg import cho_solve, cholesky

        self._contours, self._workers, self._is_exact = contours, workers, basis.is_exact
        self._axes, self._origin, self._unit = basis.axes, basis.origin, basis.unit
        self._noise = contours.deviation.expression.noise / basis.unit**2
        matrix, gains, (count, dimension) = basis.matrix, basis.gains, basis.centres.shape
        least = max(float(basis.noise.min()), basis.least_noise)
        with one_blas_thread():
            factor = np.array(cholesky(matrix, lower=True, check_finite=False), order="C")
            inverse = cho_solve((factor, True), np.eye(count), check_finite=False)
            energy = float(gains @ matrix @ gains)
        self._process = Process(
            basis.kernel,
            basis.centres,
            1.0 / basis.lengthscales,
            gains,
            matrix,
            factor,
            np.array(inverse, order="C"),
            0.0 if basis.kernel.family == MATERN12 else -2.0 * float(profile(basis.kernel, 0.0)[1]),
            basis.precision,
            5.0 * count * basis.precision * (1.0 + 1.0 / least),
        )
        size = float(np.abs(gains) @ np.sqrt(matrix.diagonal()))
        self._energy = energy + 2.0 * basis.precision * size * size
        self._work = int(count * (0.6 * count + 0.5 * dimension**2 + 8 * dimension + 100))
        self._cutoff, self._table, self._floor = math.nan, np.empty((4, 0)), -math.inf
        self._lines: Lines | None = None
        self._memory: dict[int, Work] = {}
        self.shape, self.is_thinnable = (count, dimension), contours.favours_doubt

    def radii(self, lower: Floats, upper: Floats) -> Floats:
        """Of each box: squared, and in lengthscales."""
        halves = 0.5 * (upper - lower)[:, self._axes] * self._process.inverse_lengths
        return np.asarray(np.vecdot(halves, halves))

    def _draw_lines(self, cutoff: float) -> Lines | None:
        gain, unit, noise = self._contours.gain, self._unit, self._noise
        deviations = np.geomspace(
            math.sqrt(1.0 + noise), math.sqrt(noise) + _LEAST_DEVIATION, _LINES
        )
        if (lines := self._contours.lines(cutoff, unit * deviations)) is None:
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
            bounds = self._contours.bounds(lines.prices[rows], levels)
            bounds = np.fmax(bounds, self._contours.near(self._cutoff, excesses))
        return np.fmax(bounds, np.where(excesses <= 0, self._cutoff, self._floor))

    def bound(self, lower: Floats, upper: Floats, cutoff: float) -> Verdict:
        """Shrinks the boxes in place, to where the objective may be below the cutoff."""
        if cutoff != self._cutoff:
            self._cutoff, self._floor = cutoff, -math.inf
            with np.errstate(all="ignore"):
                self._lines = self._draw_lines(cutoff)
        if self._lines is None:
            nothing, is_stalled = (
                np.full(len(lower), -math.inf),
                np.ones(len(lower), dtype=np.bool_),
            )
            return Verdict(nothing, lower.copy(), np.zeros(lower.shape), is_stalled)
        low, high = lower.take(self._axes, axis=1), upper.take(self._axes, axis=1)
        if is_shifted := self._origin.any():
            low, high = _outward(low - self._origin, high - self._origin)
        (count, dimension), side = low.shape, low.shape[1] + 1
        batch = Batch(
            low,
            high,
            corrections=np.empty((count, side, side)),
            seeds=np.empty((count, SEEDS)),
            tilts=np.empty((count, side)),
            kept=np.empty((count, 2, dimension)),
            lines=np.empty((count, 2), dtype=np.int64),
            excesses=np.empty(count),
            points=np.empty(low.shape),
            scores=np.empty(low.shape),
        )

        def task(thread: int, rows: slice) -> None:
            if thread not in self._memory:
                self._memory[thread] = work_for(*self._process.centres.shape)
            share, lanes = (
                Batch._make(array[rows] for array in batch),
                np.empty((3, WIDTH), np.int64),
            )
            run_passes(self._process, self._table, share, self._memory[thread], lanes)

        self._workers.run(task, count, self._work)
        radii, (used, last) = self.radii(lower, upper), batch.lines.T
        low, high = batch.kept[:, 0], batch.kept[:, 1]
        if is_shifted:
            low, high = _outward(low + self._origin, high + self._origin)
        lower[:, self._axes] = np.fmax(lower[:, self._axes], low)
        upper[:, self._axes] = np.fmin(upper[:, self._axes], high)
        points, scores = lower.copy(), np.zeros(lower.shape)
        points[:, self._axes], scores[:, self._axes] = batch.points + self._origin, batch.scores
        with np.errstate(invalid="ignore", over="ignore"):
            bounds = np.maximum(self._bounds(self._lines, used, batch.excesses), self._floor)
        is_unfit = (used == last) | (not self._is_exact)
        return Verdict(bounds, points, scores, radii < np.where(is_unfit, _NEAR, _TINY))


def _outward(lower: Floats, upper: Floats) -> tuple[Floats, Floats]:
    return np.nextafter(lower, -np.inf), np.nextafter(upper, np.inf)
