"""Write a relaxation as a program, with its curves in the encoding that a solver takes."""

from __future__ import annotations

import math
from dataclasses import replace
from typing import Literal, NamedTuple, TypeAlias

import numpy as np

from palm._base.arrays import ULP, Floats, Ints
from palm._base.deadline import check_deadline
from palm._relaxation.envelopes import TermEnvelope, lower_hull
from palm._relaxation.program import TOLERANCE, Program, ProgramBuilder
from palm._relaxation.surrogate import BoxRelaxation, Surrogate, TermCurve

Encoding: TypeAlias = Literal["hull", "big_m", "sos2", "cost_curves"]


class _Linear(NamedTuple):
    """`coefficients @ x[columns] + constant`."""

    columns: Ints
    coefficients: Floats
    constant: float


def formulate(relaxation: BoxRelaxation, encoding: Encoding, deadline: float = math.inf) -> Program:
    """The program whose minimum is the relaxation's, or lower. Its first columns are `z`.

    Raises `DeadlineError` at the deadline, as thousands of curves take seconds.
    """
    writer = _Writer(len(relaxation.centre), encoding, deadline)
    for constraint in relaxation.constraints:
        columns, coefficients, constant = writer.function(constraint)
        # With this room, no feasible point is near enough to the edge for a solver to lose it.
        room = TOLERANCE * float(np.abs(coefficients).sum())
        writer.add_row(columns, coefficients, upper=room - constant)
    return writer.finish(*writer.function(relaxation.objective, is_cost=True))


def formulate_violation(relaxation: BoxRelaxation, encoding: Encoding, deadline: float) -> Program:
    """A program that is always feasible, and whose minimum is above zero only if the box is not."""
    writer = _Writer(len(relaxation.centre), encoding, deadline)
    excesses = [writer.hinge(replace(item, floor=0.0)).columns for item in relaxation.constraints]
    columns = np.concatenate([np.empty(0, dtype=np.int64), *excesses])
    return writer.finish(columns, np.ones(len(columns)), 0.0)


class _Writer(ProgramBuilder):
    """Each method adds columns whose least value, for a given `z`, is that of its argument."""

    def __init__(self, dimension: int, encoding: Encoding, deadline: float) -> None:
        super().__init__()
        self._encoding, self._deadline = encoding, deadline
        point = self.add_columns(dimension, lower=-1.0)
        self._lifted = np.concatenate([point, self.add_squares(point)])

    def function(self, surrogate: Surrogate, *, is_cost: bool = False) -> _Linear:
        pieces = [_Linear(self._lifted, surrogate.coefficients[:-1], surrogate.coefficients[-1])]
        pieces += [self._curve(curve, is_cost) for curve in surrogate.curves]
        pieces += [self.hinge(hinge) for hinge in surrogate.hinges]
        columns, coefficients, constants = zip(*pieces, strict=True)
        return _Linear(np.concatenate(columns), np.concatenate(coefficients), math.fsum(constants))

    def hinge(self, surrogate: Surrogate) -> _Linear:
        """`max(surrogate, floor)`, as the floor plus an excess."""
        floor, ceiling = surrogate.floor, surrogate.ceiling
        if ceiling <= floor:
            return _constant(floor)
        columns, coefficients, constant = self.function(surrogate)
        room = TOLERANCE * float(np.abs(coefficients).sum()) + 8.0 * ULP * abs(ceiling)
        excess, reach = self.add_columns(1), np.array([ceiling - floor + room])
        self.add_row(
            np.append(columns, excess), np.append(coefficients, -reach), upper=floor - constant
        )
        return _Linear(excess, reach, floor)

    def _curve(self, curve: TermCurve, is_cost: bool) -> _Linear:
        check_deadline(self._deadline)
        least, reach = float(curve.heights.min()), float(np.ptp(curve.heights))
        if reach < 1e-300:
            return _constant(least)
        position = self._position(curve)
        shape = TermEnvelope(curve.knots, (curve.heights - least) / reach)
        if self._encoding == "cost_curves" and is_cost:
            self.cost_curves[position] = TermEnvelope(curve.knots, curve.heights - least)
            return _constant(least)

        hull = lower_hull(shape)
        height = int(self.add_columns(1)[0])
        for slope, intercept in zip(*_lines(hull), strict=True):
            self.add_row([height, position], [1.0, -slope], lower=intercept)
        if not (self._encoding == "hull" or curve.convex or len(hull.knots) == len(shape.knots)):
            encode = self._big_m if self._encoding == "big_m" else self._sos2
            encode(position, height, shape)
        return _Linear(np.array([height]), np.array([reach]), least)

    def _position(self, curve: TermCurve) -> int:
        columns, weights = self.add_columns(1), [1.0]
        if curve.bend:
            columns, weights = (
                np.append(columns, self.add_squares(columns)),
                [1.0 - curve.bend, curve.bend],
            )
            self.add_row(columns, [1.0, -1.0], lower=0.0)  # the square's secant, for convex solvers
        constant = curve.link[-1]
        self.add_row(
            np.concatenate([columns, self._lifted]),
            np.concatenate([weights, -curve.link[:-1]]),
            lower=constant - curve.play,
            upper=constant + curve.play,
        )
        return int(columns[0])

    def _big_m(self, position: int, height: int, shape: TermEnvelope) -> None:
        """One binary for each segment: `height >= line_s(position) - sum_t M[s, t] active_t`.

        `M[s, t]` is the most by which the line of segment `s` exceeds the curve on segment `t`.
        """
        active = self.add_columns(len(shape.knots) - 1).tolist()
        self.binaries += active
        self.add_row(active, np.ones(len(active)), lower=1.0, upper=1.0)
        self.add_row([position, *active], [1.0, *-shape.knots[:-1]], lower=0.0)
        self.add_row([position, *active], [1.0, *-shape.knots[1:]], upper=0.0)
        for slope, intercept in zip(*_lines(shape), strict=True):
            excess = slope * shape.knots + intercept - shape.heights
            big_m = np.maximum(excess[:-1], excess[1:])
            self.add_row([height, position, *active], [1.0, -slope, *big_m], lower=intercept)

    def _sos2(self, position: int, height: int, shape: TermEnvelope) -> None:
        """The point `(position, height)` is at or above a mixture of two neighbouring knots."""
        shares = self.add_columns(len(shape.knots))
        self.ordered_sets.append(shares)
        self.add_row(shares, np.ones(len(shares)), lower=1.0, upper=1.0)
        self.add_row([position, *shares], [1.0, *-shape.knots], lower=0.0, upper=0.0)
        self.add_row([height, *shares], [1.0, *-shape.heights], lower=0.0)


def _constant(value: float) -> _Linear:
    return _Linear(np.empty(0, dtype=np.int64), np.empty(0), value)


def _lines(shape: TermEnvelope) -> tuple[Floats, Floats]:
    """The slope and intercept of each segment."""
    knots, heights = shape
    slopes = (heights[1:] - heights[:-1]) / (knots[1:] - knots[:-1])
    return slopes, heights[:-1] - slopes * knots[:-1]
