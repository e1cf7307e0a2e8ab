"""The exchange method of Blankenship and Falk, for a box that depends on a few variables.

It optimises those over a finite set of scenarios, looks for the worst points of the box that
results, adds them to the set, and repeats. It proves nothing: its caller proves the last box, and
hands back any point that the proof turns up.

A scenario is an anchor, and stands for the box's nearest point to that. An anchor is infinite
along each input on whose face it was found, so that it moves with the face.
"""

from __future__ import annotations

import math
import time
from collections.abc import Sequence
from functools import lru_cache
from typing import Any, NamedTuple, Protocol

import numpy as np

from palm._base.arrays import TINY, Floats, Ints
from palm._problem.domain import Domain
from palm._regions.claims import Claim
from palm._regions.equalities import Equalities
from palm._regions.verification import Trial
from palm._regions.worst import Box, highest_points
from palm._solving.series import Series

_ROUNDS, _ITERATIONS = 200, 30
_PRICE = 1e4  # of a claim's excess in its own scale, against the cost
_FACE = 1e-9  # of an edge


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


class Outlook(NamedTuple):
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


class Exchange:
    """Minimises a family's cost, plus the worst case of any `objective`, while the claims hold.

    Attributes:
        rest: When to settle for the best design so far, so that there is time for its proof.
    """

    def __init__(
        self,
        claims: Sequence[Claim],
        equalities: Equalities,
        series: Series[Any],
        objective: Claim | None = None,
    ) -> None:
        self._all = [*filter(None, [objective]), *claims]
        self._objective, self._equalities = objective, equalities
        self._series, self.rest = series, math.inf
        dimension = equalities.matrix.shape[1]
        self._anchors = {claim: np.empty((0, dimension)) for claim in self._all}
        self._obstacles = dict(self._anchors)
        self._rng = np.random.default_rng(0)

    def remember(self, claim: Claim, point: Floats) -> None:
        """A bad point that no local search had found. It stays a scenario for good."""
        self._obstacles[claim] = np.vstack([self._obstacles[claim], point])

    def learn_from(self, trials: Sequence[Trial]) -> bool:
        """Remember the bad points of a failed proof. Returns whether any will steer the search.

        One that is bad by less than a value's rounding will not, and would only come back.
        """
        is_learnt = False
        for trial in (trial for trial in trials if trial.is_broken):
            point, form = trial.deepened(self._series.limits.deadline), trial.claim.form
            self.remember(trial.claim, point)
            is_learnt |= bool(form.values(point[None])[0] > form.rounding)
        return is_learnt

    @property
    def is_resting(self) -> bool:
        return time.monotonic() > self.rest

    def box(self, family: Family, design: Floats) -> Box:
        return Box(family.domain, self._equalities, *family.box(design))

    def scenarios(self, claim: Claim, box: Box) -> tuple[Floats, Floats]:
        """The known points of a box, highest first, and the claim's excess at each."""
        points = box.nearest(np.vstack([self._obstacles[claim], self._anchors[claim]]))
        excesses = claim.form.values(points)
        order = np.argsort(-excesses, kind="stable")
        return points[order], excesses[order]

    def peaks(self, claim: Claim, box: Box) -> tuple[Floats, Floats]:
        """The same, of the local maxima that a search finds."""
        known, deadline = self.scenarios(claim, box)[0], self._series.limits.deadline
        points = highest_points(claim.form, claim.scale, box, known, self._rng, deadline)
        return points, claim.form.values(points)

    def worst(self, claim: Claim, box: Box) -> tuple[Floats, Floats]:
        """`scenarios`, once the peaks have joined them."""
        anchors = np.vstack([_anchors_at(self.peaks(claim, box)[0], box), self._anchors[claim]])
        anchors = anchors[np.sort(np.unique(anchors, axis=0, return_index=True)[1])]
        order = np.argsort(-claim.form.values(box.domain.nearest(anchors)), kind="stable")
        self._anchors[claim] = anchors[order[: 16 + 8 * box.dimension]]
        return self.scenarios(claim, box)

    def assess(self, family: Family, design: Floats) -> Outlook:
        """A design, after a search for its worst points."""
        box = self.box(family, design)
        if not all([len(self.worst(claim, box)[0]) for claim in self._all]):  # noqa: C419
            return Outlook(design, math.inf, math.inf)  # the box misses the equalities
        return self._relaxation(family, design).outlook(design)

    def settle(self, family: Family, start: Floats) -> Outlook:
        """A design near `start` that is locally best, within a trust region at each step."""
        best = current = self.assess(family, start)
        radius = 1.0
        for _ in range(_ROUNDS):
            self._series.check()
            if self.is_resting:
                break
            trial = self._relaxation(family, current.design).solve(radius)
            if trial.merit < best.merit - family.tolerance:
                current = self.assess(family, trial.design)
                best = self._relaxation(family, best.design).outlook(best.design)
                if current.merit < best.merit:
                    best, radius = current, min(2.0 * radius, 1.0)
            elif current.design is not best.design:
                current = best
            elif trial.merit > best.merit + 10.0 * family.tolerance and radius > 1e-4:
                radius /= 4.0  # it jumped into something that is flat from here
            else:
                break
        return best

    def binding(self, family: Family, design: Floats) -> dict[Claim, Binding]:
        """The few scenarios that hold a locally best design in its place."""
        return self._relaxation(family, design).binding()

    def _relaxation(self, family: Family, design: Floats) -> _Relaxation:
        box = self.box(family, design)
        anchors = {}
        for claim in self._all:
            anchors[claim] = np.vstack([self._obstacles[claim], self._anchors[claim]])
            if len(self._equalities):  # each moves to where it meets them in this box
                anchors[claim] = _anchors_at(box.nearest(anchors[claim]), box)
        return _Relaxation(family, design, box, anchors, self._objective)


def anchors_at(points: Floats, lower: Floats, upper: Floats) -> Floats:
    """The scenarios that some points of a box stand for."""
    slack = _FACE * (upper - lower)
    return np.select(
        [points <= lower + slack, points >= upper - slack], [-math.inf, math.inf], points
    )


def _anchors_at(points: Floats, box: Box) -> Floats:
    """A discrete input keeps its value."""
    return np.where(box.domain.discrete, points, anchors_at(points, box.lower, box.upper))


class _Relaxation:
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

    def outlook(self, design: Floats) -> Outlook:
        """Half the margin is enough here, so that the rounds come to an end."""
        excesses = self._excesses(design)[0] + 0.5 * self._margins
        cost = self._family.cost(design)[0]
        if self._is_objective.any():
            cost += float(excesses[self._is_objective].max())
        return Outlook(design, cost, float(excesses[~self._is_objective].max(initial=0.0)))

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
    def solve(self, radius: float) -> Outlook:
        """By SLSQP. The last two variables lie above the objective, and above every excess."""
        from scipy.optimize import minimize

        family, start = self._family, self._design
        low, high = (ends.ravel() for ends in family.reach(start, radius))
        units = radius * family.units(start).ravel()
        free = np.flatnonzero((units > 0) & (low < high))
        if not len(free):
            return self.outlook(start)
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
        return self.outlook(design_at(found) if np.isfinite(found).all() else start)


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
