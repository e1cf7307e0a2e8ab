"""A front's promise, under any status: every feasible point is matched to within the gap."""

import itertools

import mpmath
import numpy as np
from hypothesis import Phase, given, settings

import palm
from palm._bounds.forms.estimator import Estimator
from palm._bounds.forms.weighted import WeightedSums
from palm._problem.building import build_problem
from palm._search.pareto.staircase import Staircase
from property_tests import algebra, reference
from property_tests.strategies import generators

AXIS = np.linspace(0, 1, 81)
SQUARE = np.array(list(itertools.product(AXIS[::2], repeat=2)))


def lags(values, members, units):
    """By definition: the most by which any one member is better in every objective."""
    return ((values[:, None] - members) / units).min(axis=2).max(axis=1)


@given(generators)
def test_the_corners_say_what_the_members_do(rng):
    count, levels = rng.integers(2, 4), rng.choice([5, 1000])  # few levels make ties
    offers, probes = (rng.dirichlet([3] * count, (2, 150)) * levels).round() / levels
    offers += rng.integers(2, size=offers.shape) / levels
    staircase = Staircase(10.0 ** rng.uniform(-3, -1, count), dimension=1)
    staircase.add(np.arange(150.0)[:, None], offers)
    members, units = staircase.values, staircase.units
    np.testing.assert_array_equal(members, offers[staircase.points[:, 0].astype(int)])
    assert (members[:, None] <= members).all(axis=2).sum() == len(members)
    assert lags(offers, members, units).min() >= -staircase.spacing - 1e-9
    expected = np.minimum(lags(probes, members, units), 0)
    np.testing.assert_allclose(staircase.lags(probes), expected, atol=1e-9)


@settings(max_examples=settings().max_examples // 3, phases=[Phase.generate])
@given(generators)
def test_weighted_sums_are_bounded_where_feasible(rng):
    lower = rng.uniform(-1, 2, 2)
    upper = lower + 10.0 ** rng.uniform(-9, 0.5) * rng.random(2)
    points = reference.hard_points(np.empty((0, 2)), lower, upper, count=3)
    formulas = [algebra.formula(rng, lambda: algebra.leaf(rng, 2), 1) for _ in range(3)]
    box = lower[None], upper[None]
    forms = [build_problem(item.expression, np.vstack(box).T).objective for item in formulas]
    *objectives, rule = (Estimator().under(form, *box) for form in forms)
    weights = np.array([[1, 0], [0, 1], rng.random(2), 10.0 ** rng.uniform(-9, 9, 2)])
    (bounds,), _ = WeightedSums.of(objectives, [rule], *box).bounds(weights)
    with mpmath.workdps(reference.DIGITS):
        for *values, excess in ([item.at(point) for item in formulas] for point in points):
            if excess <= 0 and not any(map(mpmath.isnan, values)):
                sums = (mpmath.fdot(row, values) for row in weights)
                assert all(bound <= total for bound, total in zip(bounds, sums, strict=True))


def wavy(rng):
    scale, kernel = 10.0 ** rng.choice([0, 0, -6, 6]), str(rng.choice(["rbf", "matern32"]))
    X, y = rng.random((12, 2)), scale * rng.normal(size=12)
    return palm.PosteriorMean.from_data(
        X, y, kernel=kernel, lengthscales=0.2, variance=scale**2, noise=0.01 * scale**2
    )


@settings(max_examples=settings().max_examples // 4, phases=[Phase.generate])
@given(generators)
def test_every_feasible_point_is_matched(rng):
    first, second = palm.inputs(2)
    kinds = [wavy(rng), wavy(rng), palm.ucb(wavy(rng)), abs(wavy(rng)), first * second, second]
    objectives = [kinds[i] for i in rng.choice(6, rng.choice([2, 2, 3]), replace=False)]
    axis = AXIS[::16] if rng.random() < 0.3 else AXIS
    bounds = [(0, 1) if axis is AXIS else palm.Choice(axis), (0, 1)]
    grid, rule = np.array(list(itertools.product(axis, AXIS))), wavy(rng)
    constraints = [rule <= 0] * rng.integers(2) + [first + second <= 1.3] * rng.integers(2)
    for constraint in constraints:
        grid = grid[constraint.excess.predict(grid) <= 0]
    signs, limit = rng.choice([1, -1], len(objectives)), rng.choice([None, None, 3, 30, 100])
    tolerance = 0.01 if len(objectives) == 2 else 0.05
    front = palm.pareto(
        objectives,
        bounds,
        maximize=signs < 0,
        tolerance=tolerance,
        constraints=constraints,
        node_limit=limit,
        backend="native",
    )

    assert front.success or front.status == "node_limit" or not len(grid)
    values = signs * np.column_stack([objective.predict(grid) for objective in objectives])
    if len(front.x):
        matched = signs * front.values - front.gap <= values[:, None]
        assert matched.all(axis=2).any(axis=1).all()
    else:
        assert (front.gap == np.inf).all()
    if front.success:
        ranges = np.ptp(front.values, axis=0)
        spreads = np.array([np.ptp(objective.predict(SQUARE)) for objective in objectives])
        ranges = np.where(ranges < 2e-8 * spreads, 2e-4 * spreads, ranges)  # as good as one point
        assert (front.gap <= tolerance * ranges).all()
    if len(front.x):
        assert axis is AXIS or np.isin(front.x[:, 0], axis).all()
        for excess in (constraint.excess for constraint in constraints):
            assert excess.predict(front.x).max() <= 1e-7 * np.abs(excess.predict(grid)).max()
