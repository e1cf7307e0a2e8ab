"""Each closed-form bound, alone, against an independent evaluation of the model."""

import itertools
import math

import mpmath
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import palm
from palm._bounds.quadratics.estimates import minima
from palm._bounds.scheduler import WorkLedger
from palm._bounds.sums import cubic
from palm._bounds.sums.bounder import SumBounder
from palm._bounds.sums.loops import METHODS
from palm._bounds.sums.taylor import remainder_variance, smoothness
from palm._compiled.workers import Workers
from palm._model.kernels import kernel_named
from palm._model.mean import rebuild
from palm._problem.building import build_problem
from property_tests import reference
from property_tests.strategies import KERNELS, Case, additive_models, cases, generators, models

PAIRS = [(k, m) for k in KERNELS for m in METHODS if m != "series" or k == "rbf"]


def bounder_for(case, method):
    """The model without its offset, and a bounder that may use only `method`."""
    model = rebuild(case.model, offset=0.0)
    (kernel_sum,) = build_problem(model, case.bounds).objective.parts
    bounder = SumBounder(kernel_sum, Workers(), WorkLedger(off=frozenset(METHODS) - {method}))
    kernel_sum.compute_norm()
    return model, bounder


@pytest.mark.parametrize(("kernel", "method"), PAIRS)
@given(data=st.data())
def test_bound_and_quadratic_lie_below_the_mean(kernel, method, data):
    case = data.draw(cases(models(kernel)))
    model, bounder = bounder_for(case, method)
    lower, upper = case.lower[None], case.upper[None]
    points = reference.critical_points(model, case.lower, case.upper)
    values = reference.mean(model, points)
    least = reference.exact_mean(model, points[values.argmin()])

    (bound,), _, _ = bounder.screen(lower.copy(), upper.copy(), math.inf, math.inf)
    assert bound <= least
    (floor,), (quadratic,) = bounder.enclose(lower, upper, math.inf, thorough=True)
    assert floor <= least
    if np.linalg.norm((upper - lower) / model.components[0].lengthscales) < 8:
        assert math.isfinite(bound)
        heights = reference.quadratic_at(quadratic, case.lower, case.upper, points)
        closest = (values - heights).argmin()
        assert float(heights[closest]) <= reference.exact_mean(model, points[closest])


@pytest.mark.parametrize(("kernel", "method"), PAIRS)
@given(data=st.data(), quantile=st.sampled_from([0.0, 0.0, 0.1, 0.5]))
def test_a_cutoff_never_removes_a_point_below_it(kernel, method, data, quantile):
    case = data.draw(cases(models(kernel)))
    model, bounder = bounder_for(case, method)
    points = reference.critical_points(model, case.lower, case.upper)
    values = reference.mean(model, points)
    marked = np.argsort(values)[int(quantile * len(values))]
    level = math.nextafter(float(reference.exact_mean(model, points[marked])), math.inf)

    lower, upper = case.lower[None].copy(), case.upper[None].copy()
    (bound,), _, _ = bounder.screen(lower, upper, level, math.inf)
    assert bound <= reference.exact_mean(model, points[values.argmin()])
    below = points[values <= values[marked]]
    assert ((lower <= below) & (below <= upper)).all()


@pytest.mark.parametrize(("kernel", "method"), PAIRS)
def test_bounds_converge_as_boxes_shrink(kernel, method):
    rng = np.random.default_rng(1)
    shape = 2.0 if kernel == "rational_quadratic" else None
    model = palm.PosteriorMean(
        rng.random((30, 3)), rng.normal(size=30), kernel=kernel, lengthscales=0.5, shape=shape
    )
    errors = []
    for width in 10.0 ** -np.arange(1, 6):
        case = Case(model, np.full(3, 0.4 - width / 2), np.full(3, 0.4 + width / 2))
        bounder = bounder_for(case, method)[1]
        bound = bounder.screen(
            case.lower[None].copy(), case.upper[None].copy(), math.inf, math.inf
        )[0][0]
        errors.append(float(reference.least_mean(model, case.lower, case.upper) - bound))
    slowest = {"taylor": {"matern12": 0.5, "matern32": 1.5}.get(kernel, 2)}
    rate = 10.0 ** -slowest.get(method, 2)
    for before, after in itertools.pairwise(errors):
        assert 0 <= after <= max(2 * rate * before, 1e-9)


@given(cases(models() | additive_models()))
def test_the_native_backend_lies_below_the_mean(case):
    bound = palm.lower_bound(case.model, case.bounds, backend="native")
    assert -math.inf < bound <= reference.least_mean(*case)


@given(cases(models(most_points=700, weights=("mixed", "negative", "positive"))))
def test_sums_longer_than_a_tile(case):
    points = reference.hard_points(case.model.X[:8], case.lower, case.upper, count=4)[-20:]
    bound = palm.lower_bound(case.model, case.bounds, backend="native")
    assert bound <= reference.mean(case.model, points).min()


@pytest.mark.parametrize("method", METHODS)
@settings(max_examples=settings().max_examples // 5)
@given(rng=generators, kernel=st.sampled_from(KERNELS[:4]), width=st.sampled_from([0.01, 1, 4]))
def test_tiles_out_of_reach_are_covered(method, rng, kernel, width):
    X = 150 * rng.random((1500, 1))
    kernel = "rbf" if method == "series" else kernel
    model = palm.PosteriorMean(X, rng.normal(size=1500), kernel=kernel, lengthscales=1)
    case = Case(model, X[0], X[0] + width)
    bounder, values = (
        bounder_for(case, method)[1],
        reference.mean(model, X[0] + width * rng.random((20, 1))),
    )
    assert bounder.screen(X[:1].copy(), X[:1] + width, math.inf, math.inf)[0][0] <= values.min()
    objective = build_problem(model).objective
    assert abs(objective.values(X[:20]) - reference.mean(model, X[:20])).max() <= objective.rounding


@given(cases())
def test_values_are_within_their_rounding_allowance(case):
    objective = build_problem(case.model, case.bounds).objective
    error = objective.values(case.lower[None])[0] - reference.exact_mean(case.model, case.lower)
    assert abs(error) <= objective.rounding


@given(models(most_points=10))
def test_the_norm_is_never_too_small(model):
    (kernel_sum,) = build_problem(model).objective.parts
    kernel_sum.compute_norm()
    bare = rebuild(model, offset=0.0)
    with mpmath.workdps(reference.DIGITS):
        heights = [reference.exact_mean(bare, point) for point in model.X]
        squared = mpmath.fdot(heights, model.alpha) * model.components[0].variance
    assert squared <= kernel_sum.norm**2 <= squared + 1e-13 * kernel_sum.magnitude**2


@pytest.mark.parametrize("kernel", KERNELS)
@given(exponent=st.floats(-8, 2), shape=st.sampled_from([0.1, 1.0, 1e5]), order=st.integers(0, 2))
def test_the_remainder_covers_every_smaller_radius(kernel, exponent, shape, order):
    shape = shape if kernel == "rational_quadratic" else None
    checked = kernel_named(kernel, shape)
    order, radius = min(order, smoothness(checked)), 10.0**exponent

    def derivative(r, n):
        return mpmath.diff(
            lambda s: reference.correlation(kernel, shape, s, mpmath), r, n, direction=1
        )

    with mpmath.workdps(90):
        at_zero = derivative(0, 2 * order)
        for r in (mpmath.mpf(radius), mpmath.mpf(radius) / 2):
            taylor = sum((-r) ** n * derivative(r, n) / math.factorial(n) for n in range(order + 1))
            exact = 2 - 2 * taylor + (0, -at_zero * r**2, at_zero * r**4 / 4)[order]
            assert exact <= remainder_variance(checked, order, radius**2)


@given(generators, st.integers(1, 7), st.sampled_from(["any", "convex", "singular", "flat"]))
def test_the_minimum_of_a_quadratic(rng, dimension, kind):
    factor = rng.normal(size=(dimension + 1, 1 if kind == "singular" else dimension + 1))
    quadratic = factor + factor.T if kind in ("any", "flat") else factor @ factor.T
    scales = np.exp(rng.normal(size=dimension + 1) * 2) * (rng.random(dimension + 1) > 0.1)
    quadratic *= np.outer(scales, scales)
    if kind == "flat":
        np.fill_diagonal(quadratic, 0)
    ones = np.ones(dimension)

    def heights(points):
        z = np.column_stack([points, np.ones(len(points))]).astype(np.longdouble)
        return np.einsum("pj,jk,pk->p", z, quadratic, z)

    points = reference.hard_points(np.empty((0, dimension)), -ones, ones)
    least = heights(reference.with_local_minimiser(heights, points, -ones, ones)).min()
    assert minima(quadratic[None])[0] <= least


def test_a_kink_just_outside_a_face():
    """The second term's cubic touches it on that face, so that no slack can hide an error."""
    ratio = np.sqrt((1 - cubic._NODE) / 2)
    centres = [-1e-8, 0.9 * ratio / (1 + ratio), -0.6]
    model = palm.PosteriorMean(centres, [-1, 1.1, -0.9], kernel="matern12", lengthscales=1)
    least = reference.exact_mean(model, [0.0])
    assert least - 8e-8 < palm.lower_bound(model, [(0, 0.9)]) <= least


@given(st.integers(3, 8), st.sampled_from(["rbf", "matern32", "matern52"]), generators)
def test_the_cubic_holds_on_the_vertices_and_edges_of_many_inputs(dimension, kernel, rng):
    """Its terms in three inputs are exact at some vertex, so no slack hides an error there."""
    centres = rng.uniform(-0.5, 1.5, (rng.integers(1, 20), dimension))
    weights, length = rng.normal(size=len(centres)), rng.uniform(0.7, 2.5)
    model = palm.PosteriorMean(centres, weights, kernel=kernel, lengthscales=length)
    (own,) = build_problem(model, [(0, 1)] * dimension).objective.parts
    bounder = SumBounder(own, Workers(), WorkLedger(off=frozenset(METHODS) - {"cubic"}))
    lower, width = rng.uniform(0, 0.4, (1, dimension)), rng.uniform(0.05, 0.6)
    (quadratic,) = bounder.enclose(lower, lower + width, math.inf, thorough=True)[1]
    vertices = np.array(list(itertools.product([-1.0, 1.0], repeat=dimension)))
    is_inside = rng.random(vertices.shape) < 0.3
    z = np.vstack([vertices, np.where(is_inside, rng.uniform(-1, 1, vertices.shape), vertices)])
    rows = np.column_stack([z, np.ones(len(z))])
    below = np.vecdot(rows @ quadratic, rows)
    assert np.isfinite(below).all()
    assert (below <= reference.mean(model, lower + 0.5 * width * (1 + z))).all()
