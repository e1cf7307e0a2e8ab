"""From a solution of the relaxation to a plan in which every link holds."""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np
from scipy.spatial.distance import cdist

from palm._base.arrays import Floats
from palm._embedding.formulation import Formulation
from palm._embedding.graph import KnownGraph
from palm._embedding.hosts.host import FEASIBILITY
from palm._embedding.partition import Partition
from palm._embedding.relaxation import Relaxation

_FIRST_RADIUS, _LAST_RADIUS = 0.12, 1e-6  # as shares of each input's range
_MOST_STEPS, _RELEASES = 40, 2
_HORIZON = 5.0  # steps like the last, within which a descent must reach the best plan
_STARTS, _APART = 3, 0.25  # how many uniform starts, and how far apart
_LONGEST_CHAIN = 100


def seek_plan(relaxation: Relaxation, columns: Floats) -> Floats | None:
    """Offer the master what can be made of a solution, as it stands and after a descent.

    Returns where the descent ended, if that is cheap but some links could not be made to hold.
    """
    # A descent knows nothing of where a model is defined, so it cannot settle on the edge of that.
    is_outside = any(math.isnan(it.graph.value(it.point(columns)[0])) for it in relaxation.links)
    if relaxation.master.best[1] is None or is_outside or relaxation.is_on_graphs(columns):
        _complete(relaxation, columns)
    return None if relaxation.master.is_closed else _descend(relaxation, columns)


def seek_uniform_plans(relaxation: Relaxation, columns: Floats) -> None:
    """Descend from starts at which all links to a model are as near as they can be to one point.

    A solution inside the hull blends several local optima. From there each link would go to the
    nearest, though the host may make it dear for them to differ.
    """
    master, links = relaxation.master, relaxation.links
    graphs = dict.fromkeys(link.graph for link in links)
    centres = {graph: _common_supports(graph, links, columns) for graph in graphs}
    for rank in range(max(map(len, centres.values()))):
        formulation = Formulation(0.0 * master.cost)
        for link in links:
            graph, points = link.graph, centres[link.graph]
            centre = points[rank] if rank < len(points) else link.point(columns)[0]
            own = formulation.box(link, graph.root.lower, graph.root.upper, graph.range)
            for column, place in zip(own, centre, strict=False):
                misses = [formulation.column(0.0, 1.0, 1.0) for _ in range(2)]
                formulation.row([column, *misses], [1.0, 1.0, -1.0], place, place)
        if master.is_closed or (start := master.step(formulation, columns).columns) is None:
            return
        _descend(relaxation, start)


def _common_supports(
    graph: KnownGraph, links: Sequence[Partition], columns: Floats
) -> list[Floats]:
    """A few points of a graph, well apart, that most often support the envelope at its links."""
    points = [link.point(columns)[0] for link in links if link.graph is graph]
    hulls = [graph.envelope(graph.root, side, u, math.inf) for u in points for side in graph.sides]
    if len(points) < 2 or not hulls:
        return []
    supports = graph.root.points[np.concatenate([hull.supports for hull in hulls])]
    weights, centres = np.concatenate([hull.weights for hull in hulls]), list[Floats]()
    is_near = cdist(supports, supports, "chebyshev") < _APART
    while len(centres) < _STARTS and weights.any():
        centres.append(supports[best := (is_near @ weights + weights).argmax()])
        weights = weights * ~is_near[best]
    return centres


def _complete(relaxation: Relaxation, columns: Floats) -> bool:
    """Offer the best plan with a solution's inputs and integers, and outputs from `predict`.

    Returns whether there is one.
    """
    master, links = relaxation.master, [*relaxation.links, *relaxation.pinned]
    exact = columns[: len(master.cost)].copy()
    for link in links:
        u = link.graph.defined_near(link.point(exact)[0])
        exact[link.inputs] = link.graph.inputs_at(u[None])[0, link.graph.axes]
    for _ in range(_LONGEST_CHAIN):  # one link's output may be another's input
        before = exact.copy()
        for link in links:
            exact[link.output] = link.predict(exact)
        if np.array_equal(exact, before) or not np.isfinite(exact).all():
            break
    if not all(link.holds(exact) for link in links):
        return False
    formulation = Formulation(master.cost)
    for link in links:
        formulation.pin(link, exact)
    if (solution := master.step(formulation, columns).columns) is None:
        return False
    plan = solution[: len(exact)]
    for link in links:
        own = link.columns
        if (np.abs(plan[own] - exact[own]) > FEASIBILITY * link.graph.units).any():
            return False
        plan[own] = exact[own]
    master.offer(plan)
    return True


def _descend(relaxation: Relaxation, columns: Floats) -> Floats | None:
    """Newton steps on the links, as solves of the host in a trust region, with priced slack.

    The integers are held. If slack remains and there is no plan yet, a step may change them.
    It gives up once it has stalled above the best plan. Returns its end if slack remains there.
    """
    master, links = relaxation.master, relaxation.links
    cost = master.cost_of(columns)
    price, gain = 100.0 * max(abs(cost), 1.0), 0.05 * relaxation.allowed(cost)
    regions = [_TrustRegion(link, columns) for link in links]
    held: Floats | None = columns
    merit, releases = math.inf, _RELEASES * (master.best[1] is None)
    for _ in range(_MOST_STEPS):
        formulation = relaxation.formulation()
        slacks = [column for region in regions for column in region.add_to(formulation, price)]
        was_held = held is not None
        if (held := master.step(formulation, held).columns) is None:
            return None
        columns, before = held, merit
        slack, cost = float(columns[slacks].sum()), master.cost_of(columns)
        merit = cost + price * slack
        is_stalled = abs(merit - before) < max(gain, 0.05 * price * slack)
        error = max([region.move(columns, 0.1 if is_stalled else 0.9) for region in regions])
        is_stalled |= error < 0.01 * FEASIBILITY
        if 0 <= _HORIZON * (before - merit) < cost - master.best[0]:
            return None
        if is_stalled and cost > master.best[0] - gain:
            return None
        if is_stalled and slack > 10.0 * FEASIBILITY:
            if releases:
                regions = [_TrustRegion(link, columns) for link in links]
                held, merit, releases = None, math.inf, releases - 1
            elif relaxation.pinned or all(region.is_tiny for region in regions):
                return columns
        elif error < 0.01 * FEASIBILITY and was_held:
            break
    if not _complete(relaxation, columns) and was_held:
        # An output that the host fixes, or that feeds back, can only be near its prediction.
        plan = columns[: len(master.cost)]
        if all(link.holds(plan) for link in (*links, *relaxation.pinned)):
            master.offer(plan)
    return None


class _TrustRegion:
    """A box about one link's inputs. Each radius halves whenever its input turns back."""

    def __init__(self, link: Partition, columns: Floats) -> None:
        self._link, self._centre = link, link.graph.defined_near(link.point(columns)[0])
        self._radii = np.full(len(self._centre), _FIRST_RADIUS)
        self._last_move = np.zeros(len(self._centre))

    @property
    def is_tiny(self) -> bool:
        """So that the tangent is as good as the graph."""
        return bool((self._radii < 20.0 * _LAST_RADIUS).all())

    def add_to(self, formulation: Formulation, price: float) -> list[int]:
        """Keep the link on its tangent, but for some slack. Returns the slack's columns."""
        graph, u = self._link.graph, self._centre
        radii = np.where(graph.integers, 1.0 / graph.widths, self._radii)
        lower, upper = np.maximum(u - radii, 0.0), np.minimum(u + radii, 1.0)
        columns = formulation.box(self._link, lower, upper, graph.range)
        slacks = [formulation.column(0.0, math.inf, price) for _ in range(2)]
        slope = graph.gradient(u)
        level = float(np.nan_to_num(graph.value(u)) - slope @ u)
        formulation.row([*columns, *slacks], [*-slope, 1.0, 1.0, -1.0], level, level)
        return slacks

    def move(self, columns: Floats, shrink: float) -> float:
        """Go to a solution, unless the model is undefined there. Returns the link's error."""
        u, v = self._link.point(columns)
        move, error = u - self._centre, abs(self._link.graph.value(u) - v)
        if math.isnan(error):
            u, error, shrink = self._centre, 1.0, 0.25 * shrink
        factors = np.where(move * self._last_move < 0, 0.5 * shrink, shrink)
        self._radii = np.maximum(factors * self._radii, _LAST_RADIUS)
        self._centre, self._last_move = u, move
        return error
