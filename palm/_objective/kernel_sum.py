"""One component of a model, times its coefficient in an expression."""

from __future__ import annotations

import math
import threading
import time
from dataclasses import dataclass, field, fields, replace
from functools import cached_property, lru_cache
from typing import Any

import numpy as np

from palm._base.arrays import ULP, Floats, Ints
from palm._compiled.lanes import aligned_zeros
from palm._model.components import row_blocks
from palm._model.extended import LONG_ULP, Long
from palm._model.kernels import Kernel, long_profile
from palm._objective.terms import TILE, Terms, evaluate, gram_rows, lay_out, summation_precision

_WORK_PER_CALL = 10**8  # term-axes, so that Ctrl-C and the deadline are seen within about 0.1 s


@lru_cache(maxsize=16)
def _scratch_for(axes: int, thread: int) -> tuple[Floats, Floats]:
    """One for each thread, so that threads may share a problem."""
    return np.zeros((2, axes)), aligned_zeros(axes + 1, TILE)


def displacement_of(box: Floats, origin: Floats, lengthscales: Floats) -> float:
    """`KernelSum.displacement`, in a box of the sum's own axes."""
    if not np.count_nonzero(origin):
        return 0.0
    return ULP * float((np.abs(box - origin).max(axis=0) / lengthscales) @ (origin != 0))


@dataclass
class _Norm:
    """The norm once it is known, shared by a sum and its negation."""

    value: float = math.inf


@dataclass(frozen=True, eq=False)
class KernelSum:
    """`sum_i weights[i] * profile(|(x[axes] - origin - centres[i]) / lengthscales|)`."""

    kernel: Kernel
    centres: Floats  # (N, axes)
    weights: Floats  # (N,), none of them zero
    axes: Ints  # the inputs that it depends on, with those that are free to move first
    free: int  # how many are free
    origin: Floats
    lengthscales: Floats
    displacement: float  # how far rounding `x - origin` can move a point, in lengthscales
    residues: Floats | float = 0.0  # what rounding took off the weights
    slip: float = 0.0  # how far it may be from the function that it stands for
    _norm: _Norm = field(default_factory=_Norm, init=False, compare=False)  # no copy inherits it

    @cached_property
    def magnitude(self) -> float:
        """`sum |weights|`, which the sum never exceeds in size."""
        return float(np.abs(self.weights).sum())

    @cached_property
    def precision(self) -> float:
        return summation_precision(*self.centres.shape)

    @cached_property
    def rounding(self) -> float:
        """The most by which a computed value can be off. No profile is steeper than one."""
        return (self.precision + self.displacement) * self.magnitude + self.slip + 1e-300

    @cached_property
    def terms(self) -> Terms:
        table = lay_out(self.centres, self.weights, self.lengthscales)
        # Fresh copies have one array type whatever their source, and so compile once.
        axes, origin, inverse = self.axes.copy(), self.origin.copy(), 1.0 / self.lengthscales
        return Terms(self.kernel, *table, axes, origin, inverse, self.precision, self.rounding)

    @property
    def work(self) -> float:
        return len(self.weights) * (len(self.axes) + 4 + self.free**2 / 32)

    def negated(self) -> KernelSum:
        negative = replace(self, weights=-self.weights, residues=-self.residues)
        object.__setattr__(negative, "_norm", self._norm)
        return negative

    def add_to(self, points: Floats, values: Floats, gradients: Floats) -> None:
        step = max(1, _WORK_PER_CALL // self.centres.size)
        if len(points) <= step:
            evaluate(self.terms, points, values, gradients, *self._scratch())
            return
        for start in range(0, len(points), step):
            rows = slice(start, start + step)
            evaluate(self.terms, points[rows], values[rows], gradients[rows], *self._scratch())

    def range_at(self, points: Floats, careful: bool) -> tuple[Floats, Floats]:
        values, error = np.zeros(len(points)), self.rounding
        if not careful:
            self.add_to(points, values, np.empty((0, points.shape[1])))
            return values - error, values + error
        shifted = points[:, self.axes].astype(Long) - self.origin
        weights = self.weights.astype(Long) + self.residues
        for rows in row_blocks(len(points), self.centres.size):
            squared = (((shifted[rows, None] - self.centres) / self.lengthscales) ** 2).sum(axis=2)
            # NumPy adds pairwise, in blocks no deeper than the tiles.
            values[rows] = (weights * long_profile(self.kernel, squared)[0]).sum(axis=1)
        errors = 2.0 * (error * LONG_ULP / ULP + ULP * np.abs(values)) + self.slip
        return values - errors, values + errors

    @property
    def norm(self) -> float:
        """At least the Hilbert-space norm `sqrt(w' K w)`: infinite until `compute_norm` ends."""
        return self._norm.value

    def compute_norm(self, deadline: float = math.inf) -> None:
        """Find the norm in O(N^2) time and O(N) memory, unless the deadline comes first.

        Each row of `K w` is off by at most `precision * sum |w|`, so the square is off by
        `precision * (sum |w|)^2`. That is added before the root.
        """
        if self.norm < math.inf:
            return
        weights = self.terms.weights[0]
        sums = np.empty_like(weights)
        step = max(1, _WORK_PER_CALL // self.centres.size)
        for start in range(0, len(sums), step):
            if time.monotonic() > deadline:
                return
            gram_rows(self.terms, start, sums[start : start + step], *self._scratch())
        relative = math.fsum(((weights / self.magnitude) * (sums / self.magnitude)).tolist())
        padded = max(relative, 0.0) + 2.0 * self.precision
        self._norm.value = self.magnitude * math.sqrt(padded) * (1.0 + 8.0 * ULP)

    def _scratch(self) -> tuple[Floats, Floats]:
        return _scratch_for(len(self.axes), threading.get_ident())

    def __getstate__(self) -> dict[str, Any]:
        # Cached arrays are rebuilt after unpickling, which would lose their alignment.
        return {field.name: getattr(self, field.name) for field in fields(self)}
