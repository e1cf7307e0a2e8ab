"""What is known of one model's graph: points on it, and proved planes on each side of it.

All of it is in unit terms: `u` runs from 0 to 1 across each input that can vary, and `v` over the
values that were first seen.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import NamedTuple, TypeAlias

import numpy as np

from palm._algebra.expressions import Expression, Linear, values_at
from palm._base.arrays import Floats
from palm._base.errors import InputError
from palm._embedding.envelope import Envelope, envelope_at
from palm._objective.composites import HUGE
from palm._problem.building import Rules, Space, pose
from palm._problem.problem import Problem
from palm._problem.result import Result
from palm._relaxation.program import NEGLIGIBLE
from palm._solving.poles import PoleError

BELOW, ABOVE = 1, -1  # the side of the graph on which a plane lies
_POINTS = 100  # in a new cell, for each input squared
_MOST_POINTS = 2000
_ZOOMS = (0.1, 0.03, 0.01)  # shares of a cell, within which to look round each supporting point
_STEEPEST = 50.0  # the most that a plane rises across its cell
_ATTEMPTS = 4
_PROBES, _MOST_PROBES = 4, 40  # places to try for initial planes: for each input, and in all
_ROUGH = 0.03  # how closely they follow the hull there
_PLACES = 8  # at which an edge may be split, so that links come to the same cells
_NARROWEST = 1e-6
_EDGE_ROUNDS, _EDGE_POINTS = 8, 32  # which find a domain's edge to 1e-12 of the way
_WIDEST_RANGE = 1e6
_UNBOUNDED = (
    "A linked expression grows without limit, or nearly so, within its inputs' bounds. "
    "Keep those bounds clear of any zero of a divisor or of a logarithm's argument."
)

Prover: TypeAlias = Callable[[Problem, float], Result]  # minimises, to an absolute gap


class Plane(NamedTuple):
    """`side * v >= level + slope @ u`, at every point of the graph within some cell."""

    side: int
    level: float
    slope: Floats

    def excess(self, u: Floats, v: Floats | float) -> Floats:
        """By how much points are cut off."""
        return self.level + u @ self.slope - self.side * v


@dataclass(eq=False)
class Cell:
    """A box, with the points of the graph that are known in it and the planes that hold on it."""

    lower: Floats
    upper: Floats
    points: Floats
    values: Floats
    planes: list[Plane] = field(default_factory=list)
    initial: dict[int, list[Plane]] = field(default_factory=dict)  # some of those, by side
    is_empty: bool = False  # the model is proved to be undefined all over it

    @property
    def widths(self) -> Floats:
        return self.upper - self.lower


class KnownGraph:
    """Shared by all links to one expression within the same bounds.

    Attributes:
        axes: The inputs that can vary.
        least, most: Proved limits on `v`.
        sides: Those on which the host has been seen to gain by leaving the graph.
    """

    def __init__(self, problem: Problem, space: Space, prove: Prover) -> None:
        self._problem, self._space, self._prove = problem, space, prove
        self.expression: Expression = problem.expression
        self.axes = np.flatnonzero(problem.lower < problem.upper)
        self.origin = problem.lower[self.axes]
        self.widths = problem.upper[self.axes] - self.origin
        self.integers = problem.domain.integers[self.axes]
        self._rng = np.random.default_rng(0)
        self._cells: dict[bytes, Cell] = {}
        self.base, self.spread = 0.0, 1.0
        self.sides: set[int] = set()
        self.root = root = self._cell(np.zeros(len(self.axes)), np.ones(len(self.axes)))
        if len(root.values):
            self.base = float(root.values.min())
            self.spread = max(float(np.ptp(root.values)), 1e-6 * abs(self.base)) or 1.0
            root.values = (root.values - self.base) / self.spread
        self._bound_range()

    @property
    def range(self) -> tuple[float, float]:
        return self.least, self.most

    @property
    def units(self) -> Floats:
        """One unit of each `u`, and then of `v`, in the user's terms."""
        return np.append(self.widths, self.spread)

    def inputs_at(self, u: Floats) -> Floats:
        """The model's inputs, for each row of `u`."""
        points = np.tile(self._problem.lower, (len(u), 1))
        points[:, self.axes] = self.origin + u * self.widths
        return self._problem.domain.nearest(points)

    def units_at(self, inputs: Floats) -> Floats:
        return np.asarray((inputs[..., self.axes] - self.origin) / self.widths)

    def values(self, u: Floats) -> Floats:
        """`v` at each row, or NaN where the model is undefined."""
        points, problem = self.inputs_at(u), self._problem
        values = values_at(self.expression, points) if problem.guards else problem.values(points)
        return np.where(np.abs(values) < HUGE / 2, (values - self.base) / self.spread, np.nan)

    def value(self, u: Floats) -> float:
        return float(self.values(u[None])[0])

    def defined_near(self, u: Floats) -> Floats:
        """`u`, or if the model is undefined there, its domain's edge towards a known point."""
        known = self.root.points
        if not len(known) or not math.isnan(self.value(u)):
            return u
        inside, outside = known[np.abs(known - u).sum(axis=1).argmin()], u
        for _ in range(_EDGE_ROUNDS):
            line = np.linspace(inside, outside, _EDGE_POINTS)
            last = int(np.isnan(self.values(line)).argmax()) - 1
            inside, outside = line[last], line[last + 1]
        return np.asarray(inside)

    def gradient(self, u: Floats) -> Floats:
        gradient = self._problem.objective.values_and_gradients(self.inputs_at(u[None]))[1][0]
        slope = np.nan_to_num(gradient[self.axes] * self.widths / self.spread)
        return np.where(np.abs(slope) < NEGLIGIBLE, 0.0, np.clip(slope, -1e6, 1e6))

    def _bound_range(self) -> None:
        level = np.zeros(len(self.axes))
        try:
            below, above = (self.plane(self.root, side, level, 1e-3) for side in (BELOW, ABOVE))
        except PoleError:  # which speaks of an objective, and of constraints that a link lacks
            raise InputError(_UNBOUNDED) from None
        self.least, self.most = (0.0, 0.0) if self.root.is_empty else (below.level, -above.level)
        if not self.most - self.least < _WIDEST_RANGE:
            raise InputError(_UNBOUNDED)

    def plane(self, cell: Cell, side: int, slope: Floats, gap: float) -> Plane:
        """The highest plane of this slope, to within `gap`, by one solve. The cell keeps it."""
        slope = np.where(np.abs(slope) < 10.0 * NEGLIGIBLE, 0.0, slope)
        tilt = np.zeros(self.expression.dimension)
        tilt[self.axes] = self.spread * slope / self.widths
        line = Linear(tilt, self.expression.feature_names)
        space = self._space.within(*self.inputs_at(np.array([cell.lower, cell.upper])))
        problem = pose(side * self.expression - line, space, Rules())
        result = self._prove(problem, gap * self.spread)
        level = (result.bound + tilt[self.axes] @ self.origin - side * self.base) / self.spread
        cell.is_empty |= result.bound == math.inf
        if result.x is not None:
            self._add_points(cell, self.units_at(result.x[None]))
        plane = Plane(side, float(level), slope)
        if math.isfinite(level):
            cell.planes.append(plane)
        return plane

    def initial_planes(self, cell: Cell, side: int) -> list[Plane]:
        """A few planes that roughly follow the hull all over a cell. Each link starts with them."""
        if side not in cell.initial:
            count = min(_PROBES * len(self.axes) * (1 + 2 * (cell is self.root)), _MOST_PROBES)
            probes, heights = cell.points[: 8 * count], side * cell.values[: 8 * count]
            floors = np.full(len(probes), min(side * self.least, side * self.most))
            planes, is_open = [], np.ones(len(probes), dtype=np.bool_)
            for _ in range(min(count, len(probes))):
                at = int(np.where(is_open, heights - floors, -np.inf).argmax())
                if plane := self.separate(cell, side, probes[at], side * floors[at], _ROUGH):
                    planes.append(plane)
                    floors = np.maximum(floors, plane.excess(probes, 0.0))
                # What is left there lies between the hull and the graph, where no plane can cut.
                distances = np.abs(probes - probes[at]) - 0.2 * cell.widths
                is_open &= (distances > 0).any(axis=1)
                if not is_open.any():
                    break
            cell.initial[side] = planes
        return cell.initial[side]

    def separate(
        self, cell: Cell, side: int, u: Floats, v: float, tolerance: float
    ) -> Plane | None:
        """A plane that cuts a point off by more than `tolerance`, unless it is in the hull.

        This is column generation: a proof that falls short gives a point for the next envelope.
        """
        known = (plane for plane in cell.planes if plane.side == side)
        best = max(known, key=lambda plane: float(plane.excess(u, v)), default=None)
        excess = -math.inf if best is None else float(best.excess(u, v))
        self._add_points(cell, u[None])
        for _ in range(_ATTEMPTS):
            enough = side * v + max(1.5 * excess, 0.0) + tolerance
            if cell.is_empty or (envelope := self.envelope(cell, side, u, enough)).height <= enough:
                break
            plane = self.plane(cell, side, envelope.slope, 0.1 * tolerance)
            if plane.excess(u, v) > excess and not cell.is_empty:
                best, excess = plane, float(plane.excess(u, v))
        return best if excess > 0.5 * tolerance else None

    def envelope(self, cell: Cell, side: int, u: Floats, enough: float = -math.inf) -> Envelope:
        """Of `side * v` over the known points, and more near its supports while above `enough`."""
        if not len(cell.values):
            return Envelope(math.inf, np.zeros(len(u)), np.zeros(0, dtype=np.int64), np.zeros(0))
        steepest = _STEEPEST / np.maximum(cell.widths, _NARROWEST)
        envelope = envelope_at(u, cell.points, side * cell.values, steepest)
        for share in _ZOOMS:
            if envelope.height <= enough:
                break
            centres = cell.points[envelope.supports].repeat(4 * len(u), axis=0)
            steps = share * cell.widths * self._rng.normal(size=centres.shape)
            on_a_face = (centres == cell.lower) | (centres == cell.upper)
            steps[on_a_face & (self._rng.random(centres.shape) < 0.8)] = 0.0
            self._add_points(cell, centres + steps)
            envelope = envelope_at(u, cell.points, side * cell.values, steepest)
        return envelope

    def halves(self, cell: Cell, side: int, u: Floats) -> tuple[Cell, Cell] | None:
        """A split near `u`, across the input in which the envelope's supports are most spread."""
        envelope = self.envelope(cell, side, u, math.inf)
        spreads = envelope.weights @ (cell.points[envelope.supports] - u) ** 2
        lengths = np.minimum(self._problem.lengths[self.axes] / self._scale, 1.0)
        scores = (spreads + 1e-4 * cell.widths**2) / lengths**2
        can_split = cell.widths > np.where(self.integers, 0.0, _NARROWEST)
        if not can_split.any():
            return None
        axis = int(np.where(can_split, scores, -1.0).argmax())
        low, width = cell.lower[axis], cell.widths[axis]
        place = np.clip(np.round((u[axis] - low) / width * _PLACES), 1, _PLACES - 1)
        end, start = cell.upper.copy(), cell.lower.copy()
        end[axis] = start[axis] = low + width * place / _PLACES
        if self.integers[axis]:
            count = self.widths[axis]
            last = np.clip(
                round(u[axis] * count), round(low * count), round((low + width) * count) - 1
            )
            end[axis], start[axis] = last / count, (last + 1) / count
        return self._cell(cell.lower, end, cell), self._cell(start, cell.upper, cell)

    @property
    def _scale(self) -> Floats:
        """Each input's range, on the scale of its length."""
        problem = self._problem
        return problem.domain.widths(problem.lower, problem.upper)[self.axes]

    def _cell(self, lower: Floats, upper: Floats, parent: Cell | None = None) -> Cell:
        if (key := lower.tobytes() + upper.tobytes()) not in self._cells:
            cell = Cell(lower, upper, np.empty((0, len(lower))), np.empty(0))
            # Hulls mostly touch a graph on the faces, so the sample overshoots and is clipped.
            count = int(np.clip(_POINTS * len(lower) ** 2, 1, _MOST_POINTS))
            shares = self._rng.uniform(-0.2, 1.2, (count, len(lower)))
            self._add_points(cell, lower + shares * cell.widths)
            if parent is not None:
                cell.planes = [*parent.planes]
            self._cells[key] = cell
        return self._cells[key]

    def _add_points(self, cell: Cell, u: Floats) -> None:
        u = np.clip(u, cell.lower, cell.upper)
        if self.integers.any():
            u = np.where(self.integers, np.round(u * self.widths) / self.widths, u)
        values = self.values(u)
        is_defined = ~np.isnan(values)
        cell.points = np.concatenate([cell.points, u[is_defined]])
        cell.values = np.concatenate([cell.values, values[is_defined]])
