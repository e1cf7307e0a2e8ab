"""A relaxation as columns and rows, scaled so that a solver's tolerances mean what they say."""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from palm._base.arrays import ULP, Bools, Floats, Ints, power_of_two_above
from palm._relaxation.envelopes import TermEnvelope
from palm._relaxation.surrogate import parabola_minimisers

TOLERANCE = 1e-6
"""How far a solver is trusted, as a share of the range of the objective or of a constraint."""

_DUAL_TOLERANCE = 2e-7  # on the reduced cost of one column, over its whole range
NEGLIGIBLE = 1e-8  # solvers silently drop coefficients of 1e-9
_ROW_ROUNDING = 1e-12  # the error of a row with coefficients up to one, for up to 200 inputs


@dataclass(frozen=True, eq=False)
class Program:
    """Minimise `cost @ x` subject to the following. No column or coefficient exceeds one in size.

        lower <= x <= upper
        row_lower <= matrix @ x <= row_upper
        x[squares] == x[roots] ** 2

    Leaving out any condition is safe: it only weakens the bound.

    Attributes:
        matrix: A SciPy CSR array. A side that a row lacks is infinite.
        binaries: The columns that must be 0 or 1.
        ordered_sets: Runs of columns in which only two neighbours may be other than zero (SOS2).
        cost_curves: Piecewise-linear functions of single columns, to add to the cost.
        offset, scale: The objective in the user's units is `offset + scale * cost @ x`.
        margin: What is taken off a solver's bound, for its tolerances.
    """

    cost: Floats
    lower: Floats
    upper: Floats
    matrix: Any
    row_lower: Floats
    row_upper: Floats
    roots: Ints
    squares: Ints
    binaries: Ints
    ordered_sets: tuple[Ints, ...]
    cost_curves: dict[int, TermEnvelope]
    offset: float
    scale: float
    margin: float

    def blocks(self) -> Iterator[tuple[str, Bools, Floats]]:
        """The rows by their sense, "=", "<" or ">": which they are, and their right-hand sides.

        A row whose sides differ only by rounding is an equality. Any other with two comes twice.
        """
        equal = self.row_upper - self.row_lower <= 4.0 * _ROW_ROUNDING
        if equal.any():
            yield "=", equal, 0.5 * (self.row_lower[equal] + self.row_upper[equal])
        for sense, sides in (("<", self.row_upper), (">", self.row_lower)):
            if (rows := ~equal & np.isfinite(sides)).any():
                yield sense, rows, sides[rows]

    def dual_bound(self, duals: Floats) -> float:
        """A lower bound on `cost @ x`, from any multipliers at all, however rough.

        A multiplier is positive where its row presses on its lower side. With `r = cost - A'y`,
        `cost @ x >= y+ @ row_lower - y- @ row_upper + min r @ x`. The minimum is over the columns'
        bounds with the squares kept exact, so it takes one parabola at a time.
        """
        sides = np.where(duals > 0, self.row_lower, self.row_upper)
        usable = np.isfinite(sides) & (np.abs(duals) < 1e100)
        duals, sides = np.where(usable, duals, 0.0), np.where(usable, sides, 0.0)
        slopes = self.cost - duals @ self.matrix
        curvatures = np.zeros_like(slopes)
        curvatures[self.roots], slopes[self.squares] = slopes[self.squares], 0.0
        point = parabola_minimisers(slopes, curvatures, self.lower, self.upper)
        size = (np.abs(duals) @ abs(self.matrix)).sum() + np.abs(duals) @ np.abs(sides)
        rounding = 2.0 * (sum(self.matrix.shape) + 4) * ULP * (size + np.abs(self.cost).sum())
        return float(duals @ sides + point @ (slopes + curvatures * point) - rounding)


class ProgramBuilder:
    """Collects a program in any units, and scales it at the end."""

    def __init__(self) -> None:
        self.lower: list[float] = []
        self.squares: dict[int, int] = {}  # the root of each
        self.binaries: list[int] = []
        self.ordered_sets: list[Ints] = []
        self.cost_curves: dict[int, TermEnvelope] = {}  # each with a least height of zero
        self._columns: list[Ints] = []
        self._coefficients: list[Floats] = []
        self._sides: list[tuple[float, float]] = []

    def add_columns(self, count: int, lower: float = 0.0) -> Ints:
        """New columns between `lower` and one."""
        self.lower += [lower] * count
        return np.arange(len(self.lower) - count, len(self.lower))

    def add_squares(self, roots: Ints) -> Ints:
        squares = self.add_columns(len(roots))
        self.squares.update(zip(squares.tolist(), roots.tolist(), strict=True))
        return squares

    def add_row(
        self, columns: Any, coefficients: Any, lower: float = -math.inf, upper: float = math.inf
    ) -> None:
        """A row over distinct columns."""
        self._columns.append(columns)
        self._coefficients.append(coefficients)
        self._sides.append((lower, upper))

    def finish(self, columns: Ints, coefficients: Floats, constant: float) -> Program:
        """The program with this objective."""
        cost = np.zeros(len(self.lower))
        cost[columns] = coefficients
        peaks = [curve.heights.max() for curve in self.cost_curves.values()]
        sizes = np.concatenate([np.abs(cost), peaks])
        _require(np.isfinite(sizes).all())
        scale = power_of_two_above(max(sizes.max(), 1e-300))
        negligible = np.abs(cost) < NEGLIGIBLE * scale
        matrix, row_lower, row_upper = self._scaled_rows()

        used = np.union1d(matrix.indices, np.flatnonzero(~negligible))
        squares = np.intersect1d(np.array(list(self.squares), dtype=np.int64), used)
        return Program(
            cost=np.where(negligible, 0.0, cost / scale),
            lower=np.array(self.lower),
            upper=np.ones(len(cost)),
            matrix=matrix,
            row_lower=row_lower,
            row_upper=row_upper,
            roots=np.array([self.squares[square] for square in squares.tolist()], dtype=np.int64),
            squares=squares,
            binaries=np.array(self.binaries, dtype=np.int64),
            ordered_sets=tuple(self.ordered_sets),
            cost_curves={
                column: TermEnvelope(knots, heights / scale)
                for column, (knots, heights) in self.cost_curves.items()
                if heights.max() >= NEGLIGIBLE * scale
            },
            offset=constant - float(np.abs(cost[negligible]).sum()),
            scale=scale,
            margin=TOLERANCE * float(sizes.sum()) / scale + _DUAL_TOLERANCE * len(cost),
        )

    def _scaled_rows(self) -> tuple[Any, Floats, Floats]:
        """The matrix and its sides. What a negligible coefficient could add goes to the sides."""
        from scipy.sparse import csr_array

        count = len(self._sides)
        rows = np.repeat(np.arange(count), [len(columns) for columns in self._columns])
        columns = np.concatenate([np.empty(0, dtype=np.int64), *self._columns])
        entries = np.concatenate([np.empty(0), *self._coefficients])
        sides = np.array(self._sides).reshape(count, 2)
        _require(np.isfinite(entries).all() and not np.isnan(sides).any())

        largest = np.full(count, 1e-300)
        np.maximum.at(largest, rows, np.abs(entries))
        entries /= largest[rows]
        kept = np.abs(entries) >= NEGLIGIBLE
        slack = np.bincount(rows[~kept], np.abs(entries[~kept]), count) + _ROW_ROUNDING
        # A side beyond the row's reach means the same when moved nearer.
        reach = ((np.bincount(rows, np.abs(entries), count) + 1.0) * largest)[:, None]
        sides = np.where(np.isinf(sides), sides, np.clip(sides, -reach, reach) / largest[:, None])
        matrix = csr_array((entries[kept], (rows[kept], columns[kept])), (count, len(self.lower)))
        return matrix, sides[:, 0] - slack, sides[:, 1] + slack


def _require(is_finite: bool | np.bool_) -> None:
    """Solvers accept NaN, and call the result optimal."""
    if not is_finite:
        raise FloatingPointError("the relaxation is not finite")
