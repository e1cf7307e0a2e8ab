"""The expected gain over a front: its corners, its values and its bounds."""

import functools
import itertools

import mpmath
import numpy as np
from hypothesis import given, settings
from hypothesis import strategies as st

import palm
from palm._bounds.forms import gains
from palm._bounds.forms.enclosure import Enclosure
from palm._bounds.quadratics.estimates import Estimate
from palm._model import fronts
from palm._model.components import Uncertainty
from palm._model.fantasies import Fantasies
from palm._model.gain import Gain, log_gain
from palm._model.mean import rebuild
from palm._problem.building import build_problem
from property_tests import reference
from property_tests.strategies import additive_models, boxes, generators, models
from property_tests.test_uncertainty import check_both_ways, extreme_points

SMALL = {"most_points": 5, "weights": ("fitted", "mixed")}


def free_cells(front, origin):
    """The cells of the grid through the points that lie above the origin and below no point."""
    edges = [
        sorted({low, *own[own > low], np.inf}) for low, own in zip(origin, front.T, strict=True)
    ]
    for cell in itertools.product(*map(itertools.pairwise, edges)):
        if not (front >= [high for _, high in cell]).all(axis=1).any():
            yield cell


@mpmath.workdps(2 * reference.DIGITS)
def exact_gain(means, deviations, front, origin):
    """Cell by cell, the product of the expected lengths that the outcomes reach into it."""

    @functools.cache
    def beyond(level, axis):
        if level == np.inf:
            return 0
        score = (means[axis] - level) / deviations[axis]
        return deviations[axis] * (score * mpmath.ncdf(score) + mpmath.npdf(score))

    return sum(
        mpmath.fprod(
            beyond(low, axis) - beyond(high, axis) for axis, (low, high) in enumerate(cell)
        )
        for cell in free_cells(front, origin)
    )


@given(generators, st.integers(1, 3), st.integers(0, 7))
def test_the_corners_give_the_gain_in_volume(rng, objectives, count):
    points, origin = rng.integers(-1, 5, (count, objectives)).astype(float), np.zeros(objectives)
    region = fronts.without_dominated(fronts.above(origin), points)
    assert region == fronts.without_dominated(fronts.above(origin), fronts.undominated(points))
    lower, upper = np.array(list(free_cells(points, origin))).transpose(2, 0, 1)
    assert region == fronts.of_cells(lower, upper)
    assert len(lower) == 1 or fronts.of_cells(lower[:-1], upper[:-1]) is None
    for outcome in rng.integers(-1, 7, (8, objectives)):
        products = np.maximum(outcome - list(region), 0).prod(axis=1)
        gain = np.maximum(np.minimum(outcome, upper) - lower, 0).prod(axis=1).sum()
        assert products @ list(region.values()) == gain >= products.max()


@settings(max_examples=settings().max_examples * 2 // 3)
@given(
    data=st.data(),
    rng=generators,
    noise=st.sampled_from([0.3, 1e-3, 1e-8]),
    lead=st.sampled_from([-1e3, -5, -1, 0, 1, 50]),
    shape=st.sampled_from([(1, 0, 2), (1, 0, 1), (1, 2, 1), (2, 0, 0), (2, 1, 1), (3, 0, 0)]),
)
def test_the_bounds(data, rng, noise, lead, shape):
    objectives, limits, shifts = shape
    first = data.draw(models(**SMALL) | additive_models(**SMALL))
    prior, count = sum(part.variance for part in first.components), len(first.X)
    lower, upper = data.draw(boxes(first))
    fantasies, outcomes, levels = 2 if shifts else 1, [], []
    for index in range(objectives + limits):
        known = Uncertainty(np.full(count, noise * prior * (1 + index)), None)
        model = rebuild(first, alpha=rng.permutation(first.alpha), uncertainty=known)
        unit = palm.std(model).predict(lower)[0] + 1e-6 * prior**0.5
        level = model.predict(lower)[0] + unit * (rng.normal(size=(fantasies, 3)) - lead)
        if index >= objectives:
            model = rebuild(
                model, offset=model.offset - level[0, 0] + unit * lead * rng.integers(2)
            )
        moves = [rebuild(first, alpha=rng.normal(size=count), offset=0.0) for _ in range(shifts)]
        loadings = rng.normal(size=(fantasies, shifts)) * unit / prior
        outcome = Fantasies(model, model.X[:0]).outcome()
        outcomes.append(outcome._replace(shifts=tuple(moves), loadings=loadings))
        levels.append(level)
    drawn = np.stack(levels[:objectives], axis=2)
    origin = drawn.min(axis=(0, 1)) - np.ptp(drawn, axis=(0, 1))
    regions = [fronts.without_dominated(fronts.above(origin), front) for front in drawn]
    expression = log_gain(outcomes[:objectives], regions, outcomes[objectives:])

    points, values = extreme_points(expression, first, lower, upper)[[0, 3, 5]], []
    with mpmath.workdps(reference.DIGITS):
        spreads = [
            reference.exact_deviations(first, noise * prior * (1 + index), points)
            for index in range(len(outcomes))
        ]
        for point, *latent in zip(points, *spreads, strict=True):
            deviations, total = [mpmath.sqrt(sd**2 + 1e-24 * prior) for sd in latent], 0
            exact = [
                [reference.exact_mean(m, point) for m in (it.mean, *it.shifts)] for it in outcomes
            ]
            for fantasy, front in enumerate(drawn):
                rows = ([1, *it.loadings[fantasy]] for it in outcomes)
                means = list(itertools.starmap(mpmath.fdot, zip(rows, exact, strict=True)))
                chances = map(
                    reference.exact_log_probability, means[objectives:], deviations[objectives:]
                )
                total += exact_gain(means, deviations, front, origin) * mpmath.exp(sum(chances))
            values.append(mpmath.log(total / fantasies))
        check_both_ways(expression, lower, upper, points, values, thorough=False)
        form = build_problem(expression, np.column_stack([lower, upper])).objective
        for low, high, value in zip(*form.range_at(points), values, strict=True):
            assert low <= value <= high


@given(generators, st.integers(1, 4), st.sampled_from([0.0, 1e-3, 1.0]))
def test_the_shifts_are_added_before_they_are_bounded(rng, dimension, width):
    """Two outcomes and three shifts, each anywhere between two quadratics."""
    halves = rng.normal(size=(2, 7, 1, dimension + 1, dimension + 1))
    middles, gaps = halves[0] + halves[0].mT, width * halves[1] @ halves[1].mT
    floor = np.zeros(1)
    operands = [
        Enclosure(Estimate(floor, middle - gap), Estimate(floor, -middle - gap))
        for middle, gap in zip(middles, gaps, strict=True)
    ]
    gain = Gain(np.zeros((2, 4, 1)), np.ones((4, 1)), rng.normal(size=(2, 3, 4)))
    unknown = np.multiply.outer([-np.inf, np.inf], np.ones((2, 1, 4)))
    lows, highs = gains._narrowed(gain, unknown, gains._polynomials(gain, operands))
    z = np.insert(rng.uniform(-2, 2, (64, dimension)).clip(-1, 1), dimension, 1.0, axis=1)
    middle, gap = (np.einsum("pj,ojk,pk->op", z, it[:, 0], z) for it in (middles, gaps))
    shifts = (middle + gap * rng.choice([-1, 1], gap.shape))[4:]
    means = (middle + gap)[:2, :, None] + shifts.T @ gain.loadings
    assert ((lows <= means) & (means <= highs)).all()


@settings(max_examples=10)
@given(st.data(), generators, st.booleans())
def test_a_fantasy_is_the_model_refitted_with_it(data, rng, has_trend):
    first = data.draw(models(plain=True, **SMALL))
    trend = rng.normal(size=(1 + first.dimension, 2)) * has_trend
    runs, points = rng.normal(first.X[0], size=(2, 3, first.dimension))
    everything, count = np.vstack([first.X, runs, points]), len(first.X)
    features = trend[0] + everything @ trend[1:]
    prior = (
        reference.covariance(first, everything, everything).astype(float) + features @ features.T
    )
    noisy = prior + np.diag([0.1] * count + [1e-8] * 3 + [0] * 3)
    model = rebuild(first, uncertainty=Uncertainty(np.full(count, 0.1), None, trend))
    given_data = noisy - noisy[:, :count] @ np.linalg.solve(noisy[:count, :count], noisy[:count])
    among, across = given_data[-6:-3, -6:-3], given_data[-6:-3, -3:]

    fantasies, errors = Fantasies(model, runs), rng.normal(size=(4, 3))
    np.testing.assert_allclose(fantasies.factor @ fantasies.factor.T, among, atol=1e-9)
    errors = errors @ fantasies.factor.T
    outcome, weights = fantasies.outcome(fantasies.means + errors), np.linalg.solve(among, across)
    shifts = outcome.loadings @ [shift.predict(points) for shift in outcome.shifts]
    np.testing.assert_allclose(shifts, errors @ weights, atol=1e-6)
    variances = np.diag(given_data[-3:, -3:] - across.T @ weights)
    np.testing.assert_allclose(outcome.deviation.predict(points) ** 2, variances, atol=1e-7)

    gain = log_gain([outcome], [fronts.above([level]) for level in errors[:, 0]], [outcome])
    form, step = build_problem(gain, [(-20, 30)] * first.dimension).objective, points[1] * 1e-6
    rise = np.diff(form.values(np.array([points[0] - step, points[0] + step])))
    np.testing.assert_allclose(form.values_and_gradients(points)[1][0] @ step, rise / 2, 1e-3, 1e-9)
