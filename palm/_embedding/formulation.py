"""Writes links as columns and rows for the host."""

from __future__ import annotations

import math
from collections import defaultdict
from collections.abc import Sequence

import numpy as np
from scipy.sparse import csr_array

from palm._base.arrays import Floats
from palm._embedding.hosts.host import Extension
from palm._embedding.partition import Partition, Piece
from palm._relaxation.program import NEGLIGIBLE


class Formulation:
    """Collects an `Extension`. Its own columns are in unit terms, whatever the user's units."""

    def __init__(self, cost: Floats) -> None:
        self._host_cost = cost
        self._columns: list[tuple[float, float, float, bool]] = []
        self._sides: list[tuple[float, float]] = []
        self._starts, self._indices = [0], list[int]()
        self._entries: list[float] = []

    def column(self, lower: float, upper: float, cost: float = 0.0, binary: bool = False) -> int:
        self._columns.append((lower, upper, cost, binary))
        return len(self._host_cost) + len(self._columns) - 1

    def row(
        self, columns: Sequence[int], entries: Sequence[float], low: float, high: float
    ) -> None:
        self._indices += columns
        self._entries += entries
        self._starts.append(len(self._indices))
        self._sides.append((low, high))

    def extension(self, held: Floats | None = None, relax: bool = False) -> Extension:
        lower, upper, cost, binaries = np.array(self._columns).T.copy()
        cost = np.concatenate([self._host_cost, cost])
        shape = len(self._sides), len(cost)
        matrix = csr_array((self._entries, self._indices, self._starts), shape=shape)
        matrix.eliminate_zeros()
        sides = np.array(self._sides).T.copy()
        return Extension(cost, lower, upper, binaries > 0, matrix, sides[0], sides[1], held, relax)

    def box(
        self, link: Partition, lower: Floats, upper: Floats, ends: Sequence[float], cost: float = 0
    ) -> list[int]:
        """Columns for a link's `u`, and then for its `v`, which lies between `ends` at a cost."""
        graph = link.graph
        columns = [*map(self.column, lower, upper), self.column(min(ends), max(ends), cost)]
        ties = zip(link.columns, columns, [*graph.origin, graph.base], graph.units, strict=True)
        for host, own, origin, unit in ties:
            scale = 1.0 / min(unit, 1.0)  # so that neither entry is small enough to be dropped
            self.row([host, own], [scale, -scale * unit], scale * origin, scale * origin)
        return columns

    def pin(self, link: Partition, solution: Floats) -> None:
        """Hold a link where it is in a solution."""
        u, v = link.point(solution)
        self.box(link, u, u, [v])

    def hull(self, link: Partition, piece: Piece) -> None:
        """Keep a link within one piece."""
        graph, cell = link.graph, piece.cell
        columns = self.box(link, cell.lower, cell.upper, graph.range)
        for side, level, slope in piece.planes:
            self.row(columns, [*-slope, side], level, math.inf)

    def choice(self, link: Partition) -> tuple[list[Piece], list[int]]:
        """Keep a link within any of its pieces. Returns those, and the column that weighs each.

        Each has its own copy of `u` and `v`, measured from its lowest corner, and zero unless it is
        chosen. So the linear relaxation is the hull of their union. Each split has a binary.
        """
        graph, pieces = link.graph, [piece for piece in link.pieces if not piece.cell.is_empty]
        count, height = len(link.inputs), graph.most - graph.least
        totals = self.box(link, np.zeros(count), np.ones(count), graph.range)
        # The splits' binaries would imply these, but SCIP 10 then returns fractional ones.
        weights, copies, corners = [self.column(0.0, 1.0, binary=True) for _ in pieces], [], []
        for side in sorted(graph.sides) if len(pieces) > 1 else ():
            # These are implied, but a solver finds far stronger cuts from them.
            for _, level, slope in graph.initial_planes(graph.root, side):
                self.row(totals, [*-slope, side], level, math.inf)
        for piece, weight in zip(pieces, weights, strict=True):
            cell, sizes = piece.cell, [*piece.cell.widths, max(height, NEGLIGIBLE)]
            copies.append(own := [self.column(0.0, size) for size in sizes])
            corners.append([*cell.lower, 0.0])
            for column, size in zip(own, sizes, strict=True):
                self.row([column, weight], [1.0, -size], -math.inf, 0.0)
            for side, level, slope in piece.planes:
                at_corner = _not_negligible(level + float(slope @ cell.lower) - side * graph.least)
                self.row([*own, weight], [*-slope, side, -at_corner], 0.0, math.inf)
        for axis, total in enumerate(totals):
            columns = [total, *weights, *(own[axis] for own in copies)]
            entries = [1.0, *(-corner[axis] for corner in corners), *[-1.0] * len(pieces)]
            start = graph.least if axis == count else 0.0
            self.row(columns, entries, start, start)
        self.row(weights, [1.0] * len(weights), 1.0, 1.0)

        upper_halves = defaultdict(list)
        for piece, weight in zip(pieces, weights, strict=True):
            for depth in np.flatnonzero(piece.path):
                upper_halves[piece.path[:depth]].append(weight)
        for members in (m for m in upper_halves.values() if len(m) > 1):
            binary = self.column(0.0, 1.0, binary=True)
            self.row([binary, *members], [-1.0, *[1.0] * len(members)], 0.0, 0.0)
        return pieces, weights


def _not_negligible(level: float) -> float:
    """A level that is no higher, and that no solver will take for zero unless it is."""
    return level if abs(level) >= NEGLIGIBLE else 0.0 if level >= 0 else -NEGLIGIBLE
