"""The exchange's master problem: the best design, if a few scenarios were all that mattered."""

from __future__ import annotations

import math
from functools import lru_cache
from typing import NamedTuple, Protocol

import numpy as np

from palm._base.arrays import TINY, Floats, Ints
from palm._problem.domain import Domain
from palm._regions.claims import Claim
from palm._regions.peaks import Box

_ITERATIONS = 30
_PRICE = 1e4  # of a claim's excess in its own scale, against the cost


class Family(Protocol):
    """Boxes, each given by a design: one or two rows, with a column for each input."""

    @property
    def domain(self) -> Domain:
        """That of the points in a box."""

    @property
    def tolerance(self) -> float:
        """The gain in cost that is not worth another round."""

    def box(self, design: Floats) -> tuple[Floats, Floats]: ...

    def rates(self, design: Floats) -> tuple[Floats, Floats]:
        """The derivative of each lower face, and each upper, by its own column of the design."""

    def cost(self, design: Floats) -> tuple[float, Floats]:
        """What is minimised beside the objective's worst case, and its gradient."""

    def units(self, design: Floats) -> Floats:
        """A natural step for each variable, and zero for one that is held."""

    def reach(self, design: Floats, radius: float) -> tuple[Floats, Floats]:
        """The limits of one step, for a trust radius of at most one."""

    def clearance(self, design: Floats) -> Floats:
        """How far each variable keeps from where a claim binds, so that a proof has room."""

    def rows(self) -> tuple[Floats, Floats, bool]:
        """`matrix @ design.ravel() <= limits`, or with the flag, `==`."""


class Assessment(NamedTuple):
    """A design as far as the scenarios show: its cost, and how far it breaks the claims."""

    design: Floats
    cost: float
    violation: float

    @property
    def merit(self) -> float:
        return self.cost + _PRICE * self.violation


class Binding(NamedTuple):
    """Scenarios as points, each with its multiplier for the excess in the claim's scale."""

    points: Floats
    multipliers: Floats


class MasterProblem:
    """The problem over some scenarios alone, about one design."""

    def __init__(
        self,
        family: Family,
        design: Floats,
        box: Box,
        anchors: dict[Claim, Floats],
        objective: Claim | None,
    ) -> None:
        self._family, self._design, self._equalities = family, design, box.equalities
        self._anchors = stacked = np.vstack(list(anchors.values()))
        counts = [len(rows) for rows in anchors.values()]
        ends = np.cumsum(counts).tolist()
        self._rows = {
            c: slice(end - n, end) for c, n, end in zip(anchors, counts, ends, strict=True)
        }
        self._is_objective = np.repeat([claim is objective for claim in anchors], counts)
        points = np.clip(stacked, box.lower, box.upper)
        rooms = np.minimum(points - box.lower, box.upper - points) + 1e-6 * box.widths
        self._absorbers = box.equalities.absorbers(rooms * (box.units > 0))
        self._box, self._points = (box.lower, box.upper), points

        # A claim's margin is what the clearance is worth. An affine claim needs next to none.
        slopes = np.abs(self._excesses(design)[1])
        worth = np.repeat([1e-6 if claim.is_affine else 1.0 for claim in anchors], counts)
        rounding = np.repeat([claim.form.rounding / claim.scale for claim in anchors], counts)
        self._margins = worth * (slopes @ family.clearance(design).ravel())
        self._margins += 16.0 * rounding * (self._margins > 0)
        self._margins[self._is_objective] = 0.0

    def _excesses(self, design: Floats) -> tuple[Floats, Floats]:
        """Each scenario's excess in its claim's scale, and its gradient by the design."""
        (lower, upper), anchors = self._family.box(design), self._anchors
        is_held = self._family.domain.discrete
        lower, upper = np.where(is_held, self._box, [lower, upper])
        points, absorbers = np.clip(anchors, lower, upper), self._absorbers
        if len(self._equalities):
            points -= (absorbers @ self._equalities.residuals(points)[..., None])[..., 0]
        values, gradients = np.empty(len(points)), np.empty(points.shape)
        for claim, rows in self._rows.items():
            excesses, slopes = claim.form.values_and_gradients(points[rows])
            values[rows], gradients[rows] = excesses / claim.scale, slopes / claim.scale
        if len(self._equalities):
            gradients -= (gradients[:, None] @ absorbers)[:, 0] @ self._equalities.matrix
        below, above = self._family.rates(design)
        is_above = anchors >= upper
        rates = ((anchors <= lower) & ~is_above)[:, None] * below + is_above[:, None] * above
        return values, (rates * gradients[:, None]).reshape(len(points), design.size)

    def assessment(self, design: Floats) -> Assessment:
        """Half the margin is enough here, so that the rounds come to an end."""
        excesses = self._excesses(design)[0] + 0.5 * self._margins
        cost = self._family.cost(design)[0]
        if self._is_objective.any():
            cost += float(excesses[self._is_objective].max())
        return Assessment(design, cost, float(excesses[~self._is_objective].max(initial=0.0)))

    def binding(self) -> dict[Claim, Binding]:
        """Those with a multiplier in the linear program about the design."""
        from scipy.optimize import linprog

        family, design, is_objective = self._family, self._design, self._is_objective
        excesses, slopes = self._excesses(design)
        excesses -= is_objective * excesses.max(where=is_objective, initial=-math.inf)
        units = np.maximum(family.units(design).ravel(), TINY)
        box = (np.reshape(family.reach(design, 0.1), (2, -1)) - design.ravel()) / units
        matrix, _, _ = family.rows()
        found = linprog(
            np.append(0.0 * units, [1.0, _PRICE]),
            np.column_stack([slopes * units, -1.0 * is_objective, is_objective - 1.0]),
            -excesses,
            np.pad(matrix * units, [(0, 0), (0, 2)]),
            np.zeros(len(matrix)),
            [*box.T, (-1e6, None), (0.0, None)],
        )
        weights = -found.ineqlin.marginals if found.success else 0.0 * excesses
        chosen = {
            claim: np.flatnonzero(weights[rows] > 1e-9) + rows.start
            for claim, rows in self._rows.items()
        }
        return {claim: Binding(self._points[rows], weights[rows]) for claim, rows in chosen.items()}

    @np.errstate(all="ignore")
    def solve(self, radius: float) -> Assessment:
        """By SLSQP. The last two variables lie above the objective, and above every excess."""
        from scipy.optimize import minimize

        family, start = self._family, self._design
        low, high = (ends.ravel() for ends in family.reach(start, radius))
        units = radius * family.units(start).ravel()
        free = np.flatnonzero((units > 0) & (low < high))
        if not len(free):
            return self.assessment(start)
        units, origin = units[free], start.ravel()[free]
        box = (np.array([low, high])[:, free] - origin) / units
        excesses, slopes = self._excesses(start)
        # In the unit of its rise over one step, a function looks alike at any size of box.
        rise = np.abs(slopes[self._is_objective][:, free] * units).max(initial=0.0)
        rise = max(rise, 10.0 * family.tolerance) if self._is_objective.any() else 1.0
        lifts = np.column_stack([rise * self._is_objective, ~self._is_objective]) * [1.0, 1e-3]
        prices = np.array([float(self._is_objective.any()), 1e-3 * _PRICE / rise])

        def design_at(variables: Floats) -> Floats:
            design = start.ravel().copy()
            on_ends = [variables[:-2] <= box[0] + 1e-12, variables[:-2] >= box[1] - 1e-12]
            design[free] = np.select(
                on_ends, [low[free], high[free]], origin + variables[:-2] * units
            )
            return design.reshape(start.shape)

        def cost(variables: Floats) -> tuple[float, Floats]:
            value, gradient = family.cost(design_at(variables))
            slope = np.append(gradient.ravel()[free] * units, prices)
            return value + prices @ variables[-2:], slope

        @lru_cache(maxsize=1)
        def room(key: bytes) -> tuple[Floats, Floats]:
            variables = np.frombuffer(key)
            values, gradients = self._excesses(design_at(variables))
            slack = lifts @ variables[-2:] - values - self._margins
            return slack / rise, np.hstack([-gradients[:, free] * units, lifts]) / rise

        constraints = [
            {
                "type": "ineq",
                "fun": lambda variables: room(variables.tobytes())[0],
                "jac": lambda variables: room(variables.tobytes())[1],
            },
            *_linear(*family.rows(), start.ravel(), free, units),
        ]
        needed = np.where(lifts > 0, (excesses + self._margins)[:, None] / lifts, -math.inf)
        first = np.append(np.zeros(len(free)), needed.max(axis=0, initial=-math.inf))
        first[-2:] = first[-2] if self._is_objective.any() else 0.0, max(first[-1], 0.0)
        least_margin = self._margins.min(where=self._margins > 0, initial=math.inf)
        precision = max(0.1 * min(family.tolerance, least_margin) / rise, 1e-15)
        found = minimize(
            cost,
            first,
            jac=True,
            method="SLSQP",
            bounds=np.hstack([box, [[-math.inf, 0.0], [math.inf, math.inf]]]).T,
            constraints=constraints,
            options={"ftol": precision, "maxiter": _ITERATIONS},
        ).x
        return self.assessment(design_at(found) if np.isfinite(found).all() else start)


def _linear(
    matrix: Floats, limits: Floats, is_equal: bool, start: Floats, free: Ints, units: Floats
) -> list[dict[str, object]]:
    """A family's rows for SLSQP, which needs equalities to be independent."""
    table = np.column_stack([matrix[:, free] * units, np.zeros((len(limits), 2))])
    table = np.column_stack([table, limits - matrix @ start])[table.any(axis=1)]
    if not len(table):
        return []
    table /= np.abs(table[:, :-1]).sum(axis=1, keepdims=True) + TINY
    if is_equal:
        left, singular, _ = np.linalg.svd(table[:, :-1], full_matrices=False)
        table = left[:, singular > 1e-10].T @ table
    return [
        {
            "type": "eq" if is_equal else "ineq",
            "fun": lambda variables: table[:, -1] - table[:, :-1] @ variables,
            "jac": lambda _variables: -table[:, :-1],
        }
    ]
