"""The relaxation of one link: a choice among cells, each with some of its planes."""

from __future__ import annotations

from dataclasses import dataclass, field
from itertools import chain

import numpy as np

from palm._algebra.expressions import values_at
from palm._base.arrays import Floats, Ints
from palm._embedding.graph import Cell, KnownGraph, Plane
from palm._embedding.hosts.host import FEASIBILITY


@dataclass(eq=False)
class Piece:
    """A cell in one link's relaxation.

    Attributes:
        path: Which half it is in, 0 or 1, at each split from the root down.
        planes: Those that have been of use to this link.
    """

    cell: Cell
    path: tuple[int, ...] = ()
    planes: list[Plane] = field(default_factory=list)

    def distance(self, u: Floats) -> float:
        return float(np.abs(u - np.clip(u, self.cell.lower, self.cell.upper)).sum())


@dataclass(eq=False)
class Partition:
    """Every point of the graph is in one of `pieces`, and on the right side of its planes.

    Attributes:
        inputs, output: The host's columns. Only inputs that can vary have one.
    """

    graph: KnownGraph
    inputs: Ints
    output: int
    pieces: list[Piece]

    @property
    def columns(self) -> list[int]:
        return [*self.inputs.tolist(), self.output]

    def point(self, columns: Floats) -> tuple[Floats, float]:
        """The `u` and `v` of a solution."""
        graph = self.graph
        u = np.clip((columns[self.inputs] - graph.origin) / graph.widths, 0.0, 1.0)
        return u, float((columns[self.output] - graph.base) / graph.spread)

    def error(self, columns: Floats) -> float:
        """How far the graph lies above a solution. It is far where the model is undefined."""
        u, v = self.point(columns)
        return float(np.nan_to_num(self.graph.value(u) - v, nan=1.0))

    def holds(self, columns: Floats) -> bool:
        miss = abs(self.predict(columns) - columns[self.output])
        return bool(miss <= FEASIBILITY * self.graph.spread)

    def predict(self, columns: Floats) -> float:
        """The model's own prediction, at exactly a solution's inputs."""
        inputs = self.graph.inputs_at(np.zeros((1, len(self.inputs))))
        inputs[0, self.graph.axes] = columns[self.inputs]
        return float(values_at(self.graph.expression, inputs)[0])

    def add_initial_planes(self, side: int) -> None:
        for piece in self.pieces:
            piece.planes += self.graph.initial_planes(piece.cell, side)

    def cut(self, piece: Piece, side: int, u: Floats, v: float, tolerance: float) -> bool:
        """Add a plane that cuts a point off, if there is one."""
        cell = piece.cell
        u = np.clip(u, cell.lower, cell.upper)
        held = [float(plane.excess(u, 0.0)) for plane in piece.planes if plane.side == side]
        v = side * max([side * v, *held])
        plane = self.graph.separate(cell, side, u, v, tolerance)
        if plane is not None:
            piece.planes.append(plane)
        return plane is not None or cell.is_empty

    def split(self, piece: Piece, side: int, u: Floats, v: float, tolerance: float) -> Piece:
        """Put two halves in the piece's place. Returns the one nearer `u`, or the piece if tiny."""
        if (cells := self.graph.halves(piece.cell, side, u)) is None:
            return piece
        halves = []
        for index, cell in enumerate(cells):
            initial = [self.graph.initial_planes(cell, side) for side in sorted(self.graph.sides)]
            planes = _binding([*chain(*initial), *piece.planes], cell)
            halves.append(Piece(cell, (*piece.path, index), planes))
        at = self.pieces.index(piece)
        self.pieces[at : at + 1] = halves
        for half in halves:
            self.cut(half, side, u, v, tolerance)
        return min(halves, key=lambda half: half.distance(u))


def _binding(planes: list[Plane], cell: Cell) -> list[Plane]:
    """The planes that are the nearest on their side to some known point of a cell."""
    kept = []
    for side in sorted({plane.side for plane in planes}):
        own = [plane for plane in planes if plane.side == side]
        nearest = np.argmax([plane.excess(cell.points, 0.0) for plane in own], axis=0)
        kept += [own[index] for index in np.unique(nearest)]
    return kept
