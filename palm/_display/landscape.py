"""The points around an optimum that a picture shows, and which of them the rules allow."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from palm._algebra.categories import Category
from palm._algebra.expressions import (
    Applied,
    Expression,
    Joint,
    Linear,
    Magnitude,
    Sum,
    placed_operands,
    placed_parts,
    values_at,
)
from palm._algebra.functions import EXP
from palm._algebra.inputs import fields_of
from palm._algebra.maxima import Hinge
from palm._base.arrays import Bools, Floats
from palm._model.acquisition import StandardDeviation
from palm._model.certainty import Certainty, certainty_of
from palm._model.encoding import Encoded
from palm._model.mean import PosteriorMean, record_of, unfolding_of
from palm._problem.result import Trace

_SLACK = 1e-6  # as a share of a range: far less than a pixel


@dataclass
class DrawnModel:
    """A model in the objective or in a constraint."""

    model: PosteriorMean
    runs: Floats  # in the problem's columns. None at all, if the model lacks some of those

    @cached_property
    def certainty(self) -> Certainty | None:
        return certainty_of(self.model)


class Landscape:
    """A solve's objective and constraints through the point `x`.

    Attributes:
        model: The model in the objective, if there is just one and it has all the inputs.
        outcomes: That model, and the others that the objective and the constraints compare.
        limits: For a model, or for a formula of models, the values that it may not pass.
        runs: The training inputs of the first model that has all the inputs.
        equations: The rows of the linear equalities, over the free inputs.
    """

    def __init__(self, trace: Trace, x: Floats) -> None:
        self.trace, self.x, self.domain = trace, x, trace.domain
        self.low, self.high = self.domain.lower, self.domain.upper
        rows = np.column_stack([trace.rows.matrix, trace.rows.limits])
        known = set(map(tuple, rows))
        equations = trace.rows.matrix[[tuple(-row) in known for row in rows]]
        self._links = _links(equations, trace.inputs.categories)
        fields = fields_of(trace.inputs)
        self.categories = {
            name: field
            for name, field in fields.items()
            if isinstance(field, Category) and not self._links.keys() >= set(field.columns)
        }
        numeric = {i: name for name, i in fields.items() if isinstance(i, int)}
        self.free = {
            i: name
            for i, name in numeric.items()
            if self.low[i] < self.high[i] and i not in self._links
        }
        self._is_free = np.isin(np.arange(len(x)), list(self.free))
        equations = equations * self._is_free
        self.equations = equations[equations.any(axis=1)]

        placed = list(placed_parts(trace.objective, trace.inputs.columns_of(trace.objective)))
        models = {part: at for part, at in placed if isinstance(part, PosteriorMean)}
        if any(model.y is not None for model in models):  # and not the runs that are pending
            believed = {part.operand for part, _ in placed if isinstance(part, StandardDeviation)}
            models = {m: at for m, at in models.items() if m.y is not None or m not in believed}
        whole = [model for model in models if model.dimension == len(x)]
        self.runs = whole[0].X[:, np.argsort(models[whole[0]])] if whole else np.empty((0, len(x)))
        self.model = whole[0] if len(whole) == len(models) == 1 else None
        if all(isinstance(term, Linear) for _, term in _terms(trace.objective)):
            self.model = None  # it is there only to lend its inputs
        self.outcomes = {self.model: DrawnModel(self.model, self.runs)} if self.model else {}
        limits = [*filter(None, map(limited, trace.excesses))]
        for expression in (trace.objective, *(own.curve for own in limits)):
            for model in _compared(expression):
                self.outcomes.setdefault(model, DrawnModel(model, self._runs_of(model)))
        self.limits: dict[Expression, list[float]] = {}
        for curve, limit, *_ in limits:
            self.limits.setdefault(curve, []).append(limit)

    def _runs_of(self, model: PosteriorMean) -> Floats:
        if model.dimension < len(self.x):
            return np.empty((0, len(self.x)))
        return model.X[:, np.argsort(self.trace.inputs.columns_of(model))]

    def steps(self, position: int, count: int) -> Floats:
        """Even steps along an input, and the best point, which they could miss on a narrow peak."""
        shares = np.linspace(0.0, 1.0, count)[:, None]
        return np.union1d(
            self.domain.between(self.low, self.high, shares)[:, position], self.x[[position]]
        )

    def scale(self, position: int) -> str:
        return "log" if position in self.domain.log_shifts and self.low[position] > 0 else "linear"

    def moved(self, moves: Mapping[int, Floats]) -> Floats:
        """The best point with some inputs moved. Others give way, to keep the equalities.

        Each does so in proportion to its amount above its lower bound, which is Cox's direction
        for a mixture. One that reaches a bound stays there while the rest can still give way.
        """
        columns = list(moves)
        points = np.tile(self.x, (moves[columns[0]].size, 1))
        points[:, columns] = np.column_stack([values.ravel() for values in moves.values()])
        for column, row in self._links.items():
            points[:, column] -= (points - self.x) @ row
        if not self.equations[:, columns].any():
            return points
        amounts = (self.x - self.low + 0.1 * _SLACK * (self.high - self.low)) * self._is_free
        amounts[columns] = 0.0
        shares = np.tile(np.sqrt(np.maximum(amounts, 0.0)), (len(points), 1))
        points = self._restored(points, shares)
        slack = _SLACK * np.abs(self.equations) @ (self.high - self.low)
        for _ in self.free:
            clipped = np.where(shares > 0, points.clip(self.low, self.high), points)
            rows = np.flatnonzero((clipped != points).any(axis=1))
            shares[clipped != points] = 0.0
            again = self._restored(clipped[rows], shares[rows])
            holds = (np.abs((again - self.x) @ self.equations.T) <= slack).all(axis=1)
            points[rows[holds]] = again[holds]
        return points

    def _restored(self, points: Floats, shares: Floats) -> Floats:
        """The nearest points that meet the equalities, where a step counts in these units."""
        inverses = np.linalg.pinv(self.equations * shares[:, None], rcond=1e-10)
        misses = (points - self.x) @ self.equations.T
        return np.asarray(points - shares * np.einsum("nik,nk->ni", inverses, misses))

    def plane(self) -> Sequence[int] | None:
        """Two inputs that settle all the free ones, if the equalities leave just that many."""
        order = list(self.free)
        rank = np.linalg.matrix_rank(self.equations) if len(self.equations) else 0
        if len(order) - rank != 2:
            return None
        if rank and np.linalg.matrix_rank(self.equations[:, order[2:]]) < rank:
            return None
        return order[:2]

    def inside(self, points: Floats) -> Bools:
        slack = _SLACK * (self.high - self.low)
        return np.asarray(
            ((self.low - slack <= points) & (points <= self.high + slack)).all(axis=1)
        )

    def own(self, expression: Expression, points: Floats) -> Floats:
        """The points, in the expression's columns."""
        return np.clip(points, self.low, self.high)[:, self.trace.inputs.columns_of(expression)]

    def values(self, expression: Expression, points: Floats) -> Floats:
        """The expression at each point, or NaN outside the box."""
        values = values_at(expression, self.own(expression, points))
        return np.where(self.inside(points), values, np.nan)

    def band(self, outcome: DrawnModel, points: Floats) -> list[Floats] | None:
        """Two standard deviations either side of a model."""
        if outcome.certainty is None:
            return None
        ends = outcome.certainty.band(self.own(outcome.model, points))
        return [np.where(self.inside(points), end, np.nan) for end in ends]

    def forbidden(self, points: Floats) -> Bools:
        """Where a rule is broken. The gaps between the values of a discrete input do not count."""
        rows, domain, ranges = self.trace.rows, self.domain, self.high - self.low
        slack = _SLACK * np.abs(rows.matrix) @ ranges
        allowed = self.inside(points) & (points @ rows.matrix.T <= rows.limits + slack).all(axis=1)
        for rule in domain.sparsity:
            allowed &= rule.holds_at(np.where(np.abs(points) <= _SLACK * ranges, 0.0, points))
        gaps = np.abs(domain.round_up(points) - points) > _SLACK * ranges
        allowed &= ~(gaps & ~domain.discrete).any(axis=1)
        for excess in self.trace.excesses:
            values = self.values(excess, points)
            allowed &= values <= _SLACK * variation(values)
        return ~allowed

    def closeness(self, runs: Floats, apart_from: Sequence[int]) -> Floats:
        """How near each run is to the best point in the other inputs: from 1 down to 0."""
        scaled = self.domain.to_scale(np.vstack([self.x, runs]))
        offsets = (scaled[1:] - scaled[0]) / np.maximum(np.ptp(scaled, axis=0), 1e-300)
        offsets[:, list(self.domain.coded)] = offsets[:, list(self.domain.coded)] != 0
        squares = (np.delete(offsets, list(apart_from), axis=1) ** 2).sum(axis=1)
        return np.asarray(np.exp(-3.0 * (squares - squares.min()) / (np.median(squares) or 1.0)))


def _links(equations: Floats, categories: Sequence[Category]) -> dict[int, Floats]:
    """The inputs that a label fixes, each with its equation, in which it has a weight of one."""
    links: dict[int, Floats] = {}
    for category in sorted(categories, key=lambda category: -len(category.labels)):
        if category.codes is not None or category.columns[0] in links:
            continue
        for row in equations[equations[:, category.columns].any(axis=1)]:
            if len(others := np.setdiff1d(np.flatnonzero(row), category.columns)) == 1:
                links[int(others[0])] = row / row[others[0]]
    return links


def _terms(expression: Expression) -> list[tuple[float, Expression]]:
    return [(factor, term) for factor, term in Sum.of([(1.0, expression)]).terms if factor]


def _compared(expression: Expression) -> list[PosteriorMean]:
    """The models whose predictions an expression takes as they are, at the point itself."""
    if isinstance(expression, PosteriorMean):
        return [expression]
    if isinstance(expression, Sum):
        operands = [term for _, term in _terms(expression)]
    elif isinstance(expression, Joint | Applied | Magnitude | Hinge):
        operands = [term for term, _ in placed_operands(expression, range(expression.dimension))]
    else:
        return []
    return [model for operand in operands for model in _compared(operand)]


class Limited(NamedTuple):
    """What a constraint limits, and at which value. A margin for doubt is no part of that."""

    curve: Expression
    limit: float
    is_upper: bool
    has_margin: bool


def limited(excess: Expression) -> Limited | None:
    """For `excess <= 0`, if it takes some model's predictions at the point itself."""
    terms = [pair for pair in _terms(excess) if not isinstance(pair[1], StandardDeviation)]
    if len(terms) != 1:
        return Limited(excess, 0.0, True, False) if _compared(excess) else None
    ((factor, curve),) = terms
    limit = -Sum.of([(1.0, excess)]).constant / factor
    if model := _bounded_model(curve):
        return Limited(model, limit, factor > 0, True)
    return Limited(curve, limit, factor > 0, bool(_terms(excess)[1:])) if _compared(curve) else None


def _bounded_model(term: Expression) -> PosteriorMean | None:
    """The model with log scales or codes of which this is a confidence bound, if it is one."""
    is_exponential = isinstance(term, Applied) and term.function is EXP
    bound = term.operand if isinstance(term, Applied) and is_exponential else term
    if not (isinstance(bound, Encoded) and isinstance(model := bound.operand, PosteriorMean)):
        return None
    log = record_of(model).log_outcome
    rest = [pair for pair in _terms(bound.inner) if not isinstance(pair[1], StandardDeviation)]
    is_in_units = (log is not None and not log.shift) if is_exponential else log is None
    return model if is_in_units and rest == [(1.0, unfolding_of(model).latent)] else None


def variation(curve: Floats) -> float:
    """The range of the values that are defined."""
    defined = curve[np.isfinite(curve)]
    return float(np.ptp(defined)) if len(defined) else 0.0
