"""The points around an optimum that a picture shows, and which of them the rules allow."""

from collections.abc import Mapping, Sequence

import numpy as np

from palm._algebra.categories import Category
from palm._algebra.expressions import Expression, placed_parts, values_at
from palm._algebra.inputs import fields_of
from palm._base.arrays import Bools, Floats
from palm._model.acquisition import StandardDeviation
from palm._model.certainty import certainty_of
from palm._model.mean import PosteriorMean
from palm._problem.result import Trace

_SLACK = 1e-6  # as a share of a range: far less than a pixel


class Landscape:
    """A solve's objective through the point `x`.

    Attributes:
        model: The model in the objective, if there is just one and it has all the inputs.
        runs: The training inputs of the first such model.
        equations: The rows of the linear equalities, over the free inputs.
    """

    def __init__(self, trace: Trace, x: Floats) -> None:
        self.trace, self.x, self.domain = trace, x, trace.domain
        self.low, self.high = self.domain.lower, self.domain.upper
        fields = fields_of(trace.inputs)
        self.categories = {name: f for name, f in fields.items() if isinstance(f, Category)}
        numeric = {i: name for name, i in fields.items() if isinstance(i, int)}
        self.free = {i: name for i, name in numeric.items() if self.low[i] < self.high[i]}
        self._is_free = np.isin(np.arange(len(x)), list(self.free))

        placed = list(placed_parts(trace.objective, trace.inputs.columns_of(trace.objective)))
        models = {part: at for part, at in placed if isinstance(part, PosteriorMean)}
        if any(model.y is not None for model in models):  # and not the runs that are pending
            believed = {part.operand for part, _ in placed if isinstance(part, StandardDeviation)}
            models = {m: at for m, at in models.items() if m.y is not None or m not in believed}
        whole = [model for model in models if model.dimension == len(x)]
        self.model = whole[0] if len(whole) == len(models) == 1 else None
        self.runs = whole[0].X[:, np.argsort(models[whole[0]])] if whole else np.empty((0, len(x)))
        self.certainty = None if self.model is None else certainty_of(self.model)

        rows = np.column_stack([trace.rows.matrix, trace.rows.limits])
        known = set(map(tuple, rows))
        two_sided = [tuple(-row) in known for row in rows]
        equations = trace.rows.matrix[two_sided] * self._is_free
        self.equations = equations[equations.any(axis=1)]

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

    def band(self, points: Floats) -> list[Floats] | None:
        """Two standard deviations either side of the model."""
        if self.model is None or self.certainty is None:
            return None
        ends = self.certainty.band(self.own(self.model, points))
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

    def closeness(self, apart_from: Sequence[int]) -> Floats:
        """How near each run is to the best point in the other inputs: from 1 down to 0."""
        scaled = self.domain.to_scale(np.vstack([self.x, self.runs]))
        offsets = (scaled[1:] - scaled[0]) / np.maximum(np.ptp(scaled, axis=0), 1e-300)
        offsets[:, list(self.domain.coded)] = offsets[:, list(self.domain.coded)] != 0
        squares = (np.delete(offsets, list(apart_from), axis=1) ** 2).sum(axis=1)
        return np.asarray(np.exp(-3.0 * (squares - squares.min()) / (np.median(squares) or 1.0)))


def variation(curve: Floats) -> float:
    """The range of the values that are defined."""
    defined = curve[np.isfinite(curve)]
    return float(np.ptp(defined)) if len(defined) else 0.0
