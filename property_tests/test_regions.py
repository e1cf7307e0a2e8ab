"""Every guarantee over a region, against a fine grid, and needles that no grid would find."""

from typing import NamedTuple

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import palm
from palm._problem.building import Rules, pose, read_rules, read_space
from palm._regions.claims import Claim, as_rules, split_rules
from palm._regions.scenarios import Scenarios
from palm._regions.tolerances import Tolerances
from palm._regions.worst_case import WorstCaseSolver
from palm._solving.run import opened
from property_tests import reference
from property_tests.strategies import generators

WHOLE_SOLVES = settings(max_examples=settings().max_examples // 8)
STEPS = 21
NODE_LIMITS = st.sampled_from([None, None, 30, 300])


class World(NamedTuple):
    """Two free inputs; or three that add up to one, which is two free ones again."""

    is_mixture: bool
    shift: float

    @property
    def dimension(self):
        return 2 + self.is_mixture

    @property
    def bounds(self):
        return [(self.shift, self.shift + 1)] * self.dimension

    @property
    def rules(self):
        return [sum(palm.inputs(3)) == 1] * self.is_mixture

    def model(self, rng):
        X = self.shift + rng.random((10, self.dimension))
        kernel = str(rng.choice(["rbf", "matern52"]))
        return palm.PosteriorMean(X, rng.normal(size=10), kernel=kernel, lengthscales=0.35)

    def grid(self, lower, upper, steps=STEPS):
        """With a mixture, each part in turn makes up the sum, so that the grid holds every edge."""
        if not self.is_mixture:
            return np.stack(np.meshgrid(*np.linspace(lower, upper, steps).T), -1).reshape(-1, 2)
        grids = []
        for last in range(3):
            own = World(False, 0).grid(np.delete(lower, last), np.delete(upper, last), steps)
            grids.append(np.insert(own, last, 1 - own.sum(axis=1), axis=1))
        points = np.vstack(grids)
        return points[((lower - 1e-15 <= points) & (points <= upper + 1e-15)).all(axis=1)]

    def drift(self, rng):
        sizes = rng.choice([0, 0.02, 0.06, 0.15], self.dimension, p=[0.1, 0.3, 0.4, 0.2])
        is_share = rng.random(self.dimension) < 0.4
        pairs = zip(sizes, is_share, strict=True)
        entries = [f"{100 * size}%" if share else size for size, share in pairs]
        return entries, lambda point: sizes * np.where(is_share, np.abs(point), 1)

    def highest(self, model, point, radii):
        """Numbers below and above the highest value in a drift. Its curvature bounds the second."""
        points = np.vstack([point, self.grid(point - radii, point + radii)])
        found = float(reference.mean(model, points).max())
        curvature = 5 / 3 * np.abs(model.alpha).sum() / 0.35**2
        return found, found + 0.5 * curvature * (
            (radii / (STEPS - 1)) ** 2
        ).sum() * 4**self.is_mixture


worlds = st.sampled_from([World(False, 0.0), World(False, -0.4), World(True, 0.0)])


def needle(point, height, width=1e-5):
    return palm.PosteriorMean(point[None], [height], lengthscales=width)


@settings(max_examples=settings().max_examples // 2)
@given(worlds, st.booleans(), generators)
def test_the_worst_case_of_a_box_is_bounded_and_the_box_keeps_every_better_point(
    world, is_limited, rng
):
    models = [world.model(rng) for _ in range(1 + is_limited)]
    (entries, radii), rules = world.drift(rng), read_rules(world.rules)
    space = read_space(models, world.bounds, rules, None)
    tolerances, (_, equalities) = Tolerances.read(entries, space), split_rules(rules, space, "")
    claims = [Claim(model, tolerances.reach(space), 0) for model in models]
    centre = rng.dirichlet(np.ones(3)) if world.is_mixture else world.shift + rng.random(2)
    widths = 10 ** rng.uniform(-2.5, -0.4, (2, world.dimension))
    lower, upper = np.clip(centre + widths * [[-1], [1]], world.shift, world.shift + 1)
    scenarios = [Scenarios(claim.form, tolerances, equalities) for claim in claims]
    for item in scenarios:
        item.add(centre, centre + radii(centre) * rng.normal(0, 2, (3, len(centre))).clip(-1, 1))

    points = np.vstack([centre, world.grid(lower, upper, 3)])
    ends = np.array([[world.highest(m, p, radii(p)) for p in points] for m in models])
    is_safe, ceilings = (ends[1:, :, 1] <= 0).all(axis=0), ends[0, :, 1]
    cutoff = rng.choice([np.inf, np.median(ceilings)])
    problems = [pose(claim.excess, claim.space, as_rules(equalities)) for claim in claims]
    solver = WorstCaseSolver(problems, scenarios, tolerances)
    with opened(solver, pose(models[0], space, Rules(rules.comparisons)), palm.Options(), 1):
        found = solver.bound(palm.NodeBatch(lower[None], upper[None], cutoff, gap=1e-3))
    assert (found.bounds[0] <= ceilings[is_safe]).all()
    better = points[is_safe & (ceilings < cutoff)]
    assert ((found.lower - 1e-14 <= better) & (better <= found.upper + 1e-14)).all()


@WHOLE_SOLVES
@given(worlds, NODE_LIMITS, generators)
def test_a_set_point_keeps_its_promises_through_its_drift(world, nodes, rng):
    cost, impurity, (entries, radii) = world.model(rng), world.model(rng), world.drift(rng)
    everywhere = world.grid(*np.transpose(world.bounds), 5)
    limit = float(np.quantile(reference.mean(impurity, everywhere), 0.7))
    rules = [impurity <= limit, *world.rules]
    result = palm.minimize(
        cost, world.bounds, constraints=rules, drift=entries, abs_gap=1e-3, node_limit=nodes
    )
    assert nodes or result.status in ("optimal", "infeasible")
    if result.x is not None:
        assert world.highest(cost, result.x, radii(result.x))[0] <= result.fun
        assert world.highest(impurity, result.x, radii(result.x))[0] <= limit
        worst = np.array([*result.worst.values()])
        assert (np.abs(worst - result.x) <= radii(result.x) + 1e-12).all()
        assert not result.success or cost.predict(worst)[0] >= result.fun - 1e-3
    for point in everywhere:
        if world.highest(impurity, point, radii(point))[1] <= limit:
            assert result.bound <= world.highest(cost, point, radii(point))[1]


@WHOLE_SOLVES
@given(st.integers(2, 3), st.booleans(), generators)
def test_a_set_point_keeps_away_from_a_needle(dimension, is_limit, rng):
    centre, box = rng.uniform(0.4, 0.6, dimension), [(0, 1)] * dimension
    bowl = palm.PosteriorMean(centre[None], [-1.0], lengthscales=0.5)
    spot = centre + rng.uniform(-0.04, 0.04, dimension)
    spike = needle(spot + 3e-6, 3.0) + needle(spot - 3e-6, 3.0) - needle(spot, 4.0, 1e-6)
    question = {"model": bowl, "constraints": [spike <= 1]} if is_limit else {"model": bowl + spike}
    result = palm.minimize(bounds=box, drift=[0.05] * dimension, abs_gap=1e-3, **question)
    assert result.success
    assert np.abs(result.x - spot).max() > 0.05
    axis = np.abs(spot - centre).argmax()  # the cheapest way to get it out of the drift
    aside = np.where(np.arange(dimension) == axis, spot + 0.0502 * np.sign(centre - spot), centre)
    assert result.bound <= reference.mean(bowl, [aside + 0.05 * np.where(aside < centre, -1, 1)])[0]


@WHOLE_SOLVES
@given(worlds, NODE_LIMITS, st.booleans(), generators)
def test_a_window_is_safe_and_no_side_can_move(world, nodes, has_needle, rng):
    models, everywhere = (
        [world.model(rng), world.model(rng)],
        world.grid(*np.transpose(world.bounds)),
    )
    limits = [float(np.quantile(reference.mean(model, everywhere), 0.7)) for model in models]
    claims = [model <= limit for model, limit in zip(models, limits, strict=True)]
    spot = None
    if has_needle:
        first = palm.window(claims, world.bounds, constraints=world.rules)
        spot = rng.dirichlet(np.ones(4)) @ rng.choice(world.grid(first.lower, first.upper), 4)
        claims.append(needle(spot, 1.0) <= 0.5)
    found = palm.window(claims, world.bounds, constraints=world.rules, node_limit=nodes)
    assert nodes or found.success

    def excess(lower, upper, steps):
        points = world.grid(lower, upper, steps)
        pairs = zip(models, limits, strict=True)
        return max((reference.mean(model, points) - limit).max() for model, limit in pairs)

    if found.lower is not None:
        assert excess(found.lower, found.upper, 40) <= 0
        assert spot is None or not ((found.lower <= spot) & (spot <= found.upper)).all()
    for side in np.ndindex(2, world.dimension) if found.success and not has_needle else ():
        wider = np.array([found.lower, found.upper])
        wider[side] = np.clip(wider[side] + (0.02 * side[0] - 0.01), *world.bounds[0])
        if (wider != [found.lower, found.upper]).any() and not world.is_mixture:
            assert excess(*wider, 60) > 0


@settings(max_examples=settings().max_examples // 4)
@given(worlds, NODE_LIMITS, st.sampled_from([-1e-5, 1e-5, 0.1, "needle"]), generators)
def test_a_verdict_is_true(world, nodes, slack, rng):
    model, points = world.model(rng), world.grid(*np.transpose(world.bounds))
    least = palm.minimize(model, world.bounds, constraints=world.rules, abs_gap=1e-8)
    spot = rng.dirichlet(np.ones(3)) @ rng.choice(points, 3)
    claimed, limit = model, least.fun - (0.1 if slack == "needle" else slack)
    if slack == "needle":
        claimed = model - needle(spot, 100.0)
    verdict = palm.verify(
        [model <= 100, claimed >= limit], world.bounds, constraints=world.rules, node_limit=nodes
    )
    holds = slack != "needle" and slack > 0
    assert verdict.status in ["holds" if holds else "fails"] + ["unknown"] * bool(nodes)
    values = reference.mean(model, np.vstack([points, least.x]))
    assert (verdict.margins <= [100 - values.max(), values.min() - limit]).all()
    assert verdict.success == (verdict.margins >= 0).all()
    if verdict.status == "fails":
        assert claimed.predict(verdict.x)[0] < limit
        assert not world.is_mixture or verdict.x.sum() == pytest.approx(1)
