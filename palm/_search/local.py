"""Local searches with exact gradients. They only propose points, and prove nothing."""

import time
from functools import lru_cache
from typing import Any

import numpy as np

from palm._base.arrays import TINY, Floats, Ints
from palm._objective.composites import STEEPEST, MaximumPart, split_off_maxima
from palm._objective.form import Form
from palm._problem.problem import RELATIVE_TOLERANCE, Problem
from palm._search.descents import descend, repaired, rounded

_ITERATIONS, _EVALUATIONS = 100, 150  # with constraints, and without
_DETOURS = 4  # around excluded zones
_ROUNDINGS = 16  # of a point that lies between the steps of some inputs
_RETREATS = 3  # from limits that rounding blurs


def local_search(
    problem: Problem, start: Floats, lower: Floats, upper: Floats, deadline: float
) -> Floats:
    """Descend from `start` within a box, holding the inputs that have few values where they are."""
    if not problem.domain.is_continuous:
        if problem.domain.fine.any():
            smooth = local_search(problem.relaxed, start, lower, upper, deadline)
            start = _best_rounding(problem, smooth, start, lower, upper)
        lower, upper = np.clip(problem.domain.around(start), lower, upper)
    point, zones = _descend(problem, start, lower, upper, deadline), problem.exclusions
    for _ in range(_DETOURS):
        if not zones or (zone := int(zones.zones_at(point[None])[0])) < 0:
            break
        # It fell into an excluded zone. Keep to one side of that: the start's, if it has one.
        lows, highs = zones.sides(zone, lower, upper)
        if not len(lows):
            break
        exits, is_away = np.clip(point, lows, highs), ((start < lows) | (highs < start)).any(axis=1)
        side = np.lexsort([problem.values(exits), ~zones.holds_at(exits), is_away])[0]
        lower, upper = lows[side], highs[side]
        point = _descend(problem, exits[side], lower, upper, deadline)
    return point


def _best_rounding(
    problem: Problem, point: Floats, start: Floats, lower: Floats, upper: Floats
) -> Floats:
    """The best feasible one of some points of the domain next to `point`, or else `start`."""
    domain = problem.domain
    spacings = np.where(domain.fine, (domain.upper - domain.lower) / domain.counts, 0.0)
    nudges = np.random.default_rng(0).uniform(-1.0, 1.0, (_ROUNDINGS, len(point)))
    nudges *= np.linspace(0.0, 1.5, _ROUNDINGS)[:, None] * ((lower < point) & (point < upper))
    points = rounded(problem, np.clip(point + nudges * spacings, lower, upper))
    if problem.is_constrained and not (domain.discrete | (domain.lower == domain.upper)).all():
        points = repaired(problem, points)
    points = np.vstack([start, points[((lower <= points) & (points <= upper)).all(axis=1)]])
    values = problem.values(points)
    if problem.is_constrained:
        values[~problem.judge(points)[0]] = np.inf
    return np.asarray(points[values.argmin()])


def _descend(
    problem: Problem, start: Floats, lower: Floats, upper: Floats, deadline: float
) -> Floats:
    is_free = (lower < upper) & ~problem.domain.discrete
    if not is_free.any() or time.monotonic() > deadline:
        return start
    if not (len(problem.rows) or problem.constraints or _kinks(problem.objective)[1]):
        merit, units = problem.objective.values_and_gradients, _units(problem, start) * is_free
        limits = deadline, 1, _EVALUATIONS, problem.spread
        return np.asarray(descend(merit, start[None], lower, upper, units, *limits)[0])
    descent = _Descent(problem, start, lower, upper, deadline)
    margins = np.zeros(len(problem.constraints))
    point = descent.settle(descent.with_constraints(margins))
    for _ in range(_RETREATS if problem.constraints else 0):
        if problem.judge(point[None])[0][0]:
            break
        pairs = zip(problem.constraints, problem.tolerances, strict=True)
        errors = np.array([_blur(form, tolerance, point) for form, tolerance in pairs])
        if not errors[~problem.equalities[0]].any():  # an equality has no inside to retreat to
            break
        margins = 2.0 * margins + 1.25 * errors
        descent = _Descent(problem, point, lower, upper, deadline)
        point = descent.settle(descent.with_constraints(margins))
    return point


def _units(problem: Problem, point: Floats) -> Floats:
    return problem.steps * problem.domain.stretch_at(point)


def _kinks(objective: Form) -> tuple[Form, list[MaximumPart]]:
    """The objective less the hinges and maxima that add to it, and those."""
    smooth, maxima = split_off_maxima(objective.without_penalties)
    return smooth, [
        MaximumPart(p.coefficient, (p.inner,), 0.0) for p in objective.penalties
    ] + maxima


def _blur(form: Form, tolerance: float, point: Floats) -> float:
    """The error of a constraint's computed value, or zero if that is not why the point fails."""
    if np.ptp(form.range_at(point[None])) < tolerance:
        return 0.0
    (value,), ((low,), (high,)) = form.values(point[None]), form.range_at(point[None], careful=True)
    error = float(max(high - value, value - low))
    return error if tolerance < high < 8.0 * error else 0.0


class _Descent:
    """The free inputs as steps from the start, in lengthscales, and functions of those steps."""

    def __init__(
        self, problem: Problem, start: Floats, lower: Floats, upper: Floats, deadline: float
    ) -> None:
        self._problem, self._start, self._deadline = problem, start, deadline
        self.free = free = np.flatnonzero((lower < upper) & ~problem.domain.discrete)
        self._units = _units(problem, start)[free]
        self._ends = np.array([lower[free], upper[free]])
        self._box = (self._ends - start[free]) / self._units

    def with_constraints(self, margins: Floats) -> Floats:
        """SLSQP, keeping `margins` inside the constraints' limits.

        A hinge or a maximum gets a variable that lies above it, so that its kink is no obstacle.
        """
        problem, count = self._problem, len(self.free)
        smooth, kinks = _kinks(problem.objective)
        is_flat = not (smooth.parts or smooth.has_slope)
        scale = problem.spread
        if problem.objective.penalties and not is_flat:
            scale = problem.scale_of(smooth)
        units = np.array([max(map(problem.scale_of, kink.operands)) for kink in kinks])
        owners = [index for index, kink in enumerate(kinks) for _ in kink.operands]
        is_side, is_first = problem.equalities
        kept = np.append(np.flatnonzero(~is_side), np.flatnonzero(is_first))
        forms = [form for kink in kinks for form in kink.operands]
        forms += [problem.constraints[index] for index in kept]
        scales = np.append(units[owners], np.take(problem.constraint_scales, kept))
        is_equality = np.append(np.zeros(len(owners), dtype=np.bool_), is_side[kept])
        prices = np.array([kink.coefficient for kink in kinks]) * units / scale
        least = np.array([kink.least for kink in kinks]) / units
        lifts = np.zeros((len(forms), len(kinks)))
        lifts[np.arange(len(owners)), owners] = 1.0
        inside = np.append(np.zeros(len(owners)), margins[kept]) / scales
        inside = np.where(is_equality, 0.0, inside + 0.01 * RELATIVE_TOLERANCE)

        def function(variables: Floats) -> tuple[float, Floats]:
            value, gradient = self._evaluate(smooth, scale, variables[:count])
            return value + prices @ variables[count:], np.append(gradient, prices)

        @lru_cache(maxsize=1)
        def room(key: bytes) -> tuple[Floats, Floats]:
            """Aims just inside each limit, so that most answers meet it exactly."""
            variables = np.frombuffer(key)
            pairs = [
                self._evaluate(*pair, variables[:count]) for pair in zip(forms, scales, strict=True)
            ]
            values, gradients = (np.array(column) for column in zip(*pairs, strict=True))
            slack = lifts @ variables[count:] - values - inside
            return slack, np.hstack([-gradients, lifts])

        def constraint(kind: str, rows: Ints) -> dict[str, Any]:
            return {
                "type": kind,
                "fun": lambda variables: room(variables.tobytes())[0][rows],
                "jac": lambda variables: room(variables.tobytes())[1][rows],
            }

        origin = np.zeros(count + len(kinks))
        planes, half_spaces = self._linear_rows(len(kinks))
        constraints = [_linear("eq", planes), _linear("ineq", half_spaces)]
        if forms:
            slack, slopes = room(origin.tobytes())
            equalities = np.flatnonzero(is_equality)
            equalities = equalities[_independent(slopes[equalities], planes[:, :-1])]
            constraints += [
                constraint("eq", equalities),
                constraint("ineq", np.flatnonzero(~is_equality)),
            ]
            needed = np.where(lifts, -slack[:, None], -np.inf).max(axis=0)
            origin[count:] = np.maximum(needed, least)
        box = np.hstack([self._box, [least, np.full(len(kinks), np.inf)]]).T
        # Steps finer than the margins, or than the equalities' errors, would only chase rounding.
        noise = (np.array([form.rounding for form in forms]) / scales)[is_equality].sum()
        finest = max(0.01 * inside.max(initial=1e-10), min(0.1 * noise, 1e-6))
        options = {"ftol": finest, "maxiter": max(_ITERATIONS, 4 * count)}
        return self._run(
            function, origin, box, method="SLSQP", constraints=constraints, options=options
        )[:count]

    def settle(self, steps: Floats) -> Floats:
        """The point that the steps reach. One that ended on a bound gets that bound exactly."""
        point = self._start.copy()
        if np.isfinite(steps).all():
            margin = 1e-12 * (self._box[1] - self._box[0])
            on_ends = [steps <= self._box[0] + margin, steps >= self._box[1] - margin]
            inside = np.clip(point[self.free] + steps * self._units, *self._ends)
            point[self.free] = np.select(on_ends, list(self._ends), inside)
        return point

    def _evaluate(self, form: Form, scale: float, steps: Floats) -> tuple[float, Floats]:
        point = self._start.copy()
        point[self.free] += steps * self._units
        values, gradients = form.values_and_gradients(point[None])
        if form.magnitude == np.inf:  # near a pole, the division could overflow
            limit = STEEPEST * min(scale, STEEPEST)
            values, gradients = values.clip(-limit, limit), gradients.clip(-limit, limit)
        return values[0] / scale, gradients[0, self.free] * self._units / scale

    def _run(self, function: Any, origin: Floats, box: Floats, **settings: Any) -> Floats:
        from scipy.optimize import minimize  # slow to load, and most solves do without

        def check_deadline(_steps: Floats) -> None:
            if time.monotonic() > self._deadline:
                raise StopIteration

        callback = check_deadline if self._deadline < np.inf else None
        found = minimize(function, origin, jac=True, bounds=box, callback=callback, **settings)
        return np.asarray(found.x)

    def _linear_rows(self, extra: int) -> tuple[Floats, Floats]:
        """The rows that the free inputs can change: opposite pairs as equalities, and the rest.

        Each ends with its limit.
        """
        from scipy.spatial.distance import cdist

        rows = self._problem.rows
        matrix = np.pad(rows.matrix[:, self.free] * self._units, [(0, 0), (0, extra)])
        sizes, slack = np.abs(matrix).sum(axis=1), rows.limits - rows.matrix @ self._start
        table = np.column_stack([matrix, slack])[sizes > 0] / sizes[sizes > 0, None]
        opposite = cdist(table, -table, "chebyshev") < 1e-12
        equalities = table[np.triu(opposite).any(axis=1)]
        if len(equalities) > 1:  # SLSQP needs them independent
            left, singular, _ = np.linalg.svd(equalities[:, :-1], full_matrices=False)
            equalities = left[:, singular > 1e-10].T @ equalities
        return equalities, table[~opposite.any(axis=1)]


def _linear(kind: str, rows: Floats) -> dict[str, Any]:
    return {
        "type": kind,
        "fun": lambda variables: rows[:, -1] - rows[:, :-1] @ variables,
        "jac": lambda _variables: -rows[:, :-1],
    }


def _independent(gradients: Floats, known: Floats) -> Ints:
    """Which gradients to keep, so that none is a combination of the others and the `known` ones."""
    if not len(gradients):
        return np.arange(0)
    from scipy.linalg import qr

    basis = np.linalg.qr(known.T)[0]
    directions = gradients / (np.linalg.norm(gradients, axis=1, keepdims=True) + TINY)
    triangle, order = qr((directions - directions @ basis @ basis.T).T, mode="r", pivoting=True)
    return np.sort(order[: np.count_nonzero(np.abs(triangle.diagonal()) > 1e-10)])
