"""Bounds on the standard deviation and on what is built from it, in both directions."""

import math

import mpmath
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import palm
from palm._bounds.forms.estimator import Estimator
from palm._model.components import Uncertainty
from palm._model.mean import rebuild
from palm._model.normal import SLOPE_ERROR, log_cdf, log_error, log_unit_improvement
from palm._problem.building import build_problem
from property_tests import reference
from property_tests.strategies import KERNELS, additive_models, boxes, generators, models

SMALL = {"most_points": 7, "weights": ("fitted", "mixed")}


def check_both_ways(expression, lower, upper, points, values, thorough=True):
    """The floor and the quadratic lie below the values, and likewise for the negation."""
    for sign in (1, -1):
        objective = build_problem(sign * expression, np.column_stack([lower, upper])).objective
        estimator = Estimator()
        estimator.thorough = thorough
        (floor,), (quadratic,) = estimator.under(objective, lower[None], upper[None])
        heights = reference.quadratic_at(quadratic, lower, upper, points)
        assert math.isfinite(floor)
        for height, value in zip(heights, values, strict=True):
            assert max(floor, float(height)) <= sign * value


def extreme_points(expression, model, lower, upper):
    """A few points, among them the lowest and the highest that we can find."""
    points = reference.hard_points(model.X, lower, upper)
    for sign in (1, -1):
        points = reference.with_local_minimiser(
            lambda x, s=sign: s * expression.predict(x), points, lower, upper
        )
    order = np.argsort(expression.predict(points))
    return points[order[np.linspace(0, len(order) - 1, 6).astype(int)]]


@pytest.mark.parametrize("kernel", KERNELS)
@settings(max_examples=settings().max_examples * 2 // 3)
@given(
    data=st.data(),
    noise=st.sampled_from([0.3, 1e-3, 1e-8, 1e-12]),
    kind=st.sampled_from(["std", "std", "noisy", "lcb", "improvement"]),
)
def test_exact_models(kernel, data, noise, kind):
    model = data.draw(models(kernel, **SMALL) | additive_models(kernel=kernel, **SMALL))
    noise *= model.components[0].variance
    model = rebuild(model, uncertainty=Uncertainty(np.full(len(model.X), noise), noise))
    lower, upper = data.draw(boxes(model))
    best = model.predict(lower)[0] + math.sqrt(noise) * data.draw(st.sampled_from([-3, 0, 1]))
    expression = {
        "std": lambda: palm.std(model),
        "noisy": lambda: palm.std(model, observation_noise=True),
        "lcb": lambda: palm.lcb(model, 2.0),
        "improvement": lambda: palm.expected_improvement(model, best),
    }[kind]()

    points = extreme_points(expression, model, lower, upper)
    with mpmath.workdps(reference.DIGITS):
        values = []
        for point, sd in zip(points, reference.exact_deviations(model, noise, points), strict=True):
            mean = reference.exact_mean(model, point)
            options = {"std": sd, "noisy": mpmath.sqrt(sd**2 + noise), "lcb": mean - 2 * sd}
            values.append(options.get(kind, reference.exact_improvement(best - mean, sd)))
        check_both_ways(expression, lower, upper, points, values)


@given(
    data=st.data(),
    noise=st.sampled_from([0.3, 1e-3, 1e-8]),
    lead=st.sampled_from([-1e3, -5, -1, 0, 1, 50]),
    is_improvement=st.booleans(),
)
def test_logarithms(data, noise, lead, is_improvement):
    model = data.draw(models(**SMALL) | additive_models(**SMALL))
    prior = sum(component.variance for component in model.components)
    model = rebuild(model, uncertainty=Uncertainty(np.full(len(model.X), noise * prior), None))
    lower, upper = data.draw(boxes(model))
    best = model.predict(lower)[0] + lead * palm.std(model).predict(lower)[0]
    expression, exact = palm.log_probability(model <= best), reference.exact_log_probability
    if is_improvement:
        expression = palm.log_expected_improvement(model, best)
        exact = reference.exact_log_improvement

    points = extreme_points(expression, model, lower, upper)
    with mpmath.workdps(reference.DIGITS):
        deviations = reference.exact_deviations(model, noise * prior, points)
        values = [
            exact(best - reference.exact_mean(model, point), mpmath.sqrt(sd**2 + 1e-24 * prior))
            for point, sd in zip(points, deviations, strict=True)
        ]
        check_both_ways(expression, lower, upper, points, values)


@given(st.sampled_from([-1, 1]), st.floats(-3, 8))
def test_the_logarithms_are_as_accurate_as_stated(sign, decades):
    score = np.array([sign * 10.0**decades])
    with mpmath.workdps(3 * reference.DIGITS):
        z = mpmath.mpf(score[0])
        cdf, unit = reference.exact_log_probability(z, 1), reference.exact_log_improvement(z, 1)
        for curve, value, slope in (
            (log_cdf, cdf, mpmath.npdf(z) / mpmath.ncdf(z)),
            (log_unit_improvement, unit, mpmath.ncdf(z) / (z * mpmath.ncdf(z) + mpmath.npdf(z))),
        ):
            computed, computed_slope = curve(score)
            assert abs(computed[0] - value) <= 0.5 * log_error(computed, score)[0]
            assert abs(computed_slope[0] - slope) <= 0.5 * SLOPE_ERROR * slope + 1e-290


@given(st.data(), generators, st.sampled_from([0.3, 3.0]), st.booleans())
def test_variational_models_and_random_trends(data, rng, spread, universal):
    model = data.draw(models(plain=True, **SMALL))
    count, dimension = model.X.shape
    trend, mixing = rng.normal(size=(1 + dimension, 2)), spread * rng.normal(size=(count, 3))
    trend_mixing = rng.normal(size=(1 + dimension, 3)) * universal
    uncertainty = Uncertainty(np.full(count, 1e-3), None, trend, mixing, trend_mixing)
    model = rebuild(model, uncertainty=uncertainty)
    lower, upper = data.draw(boxes(model))
    points = reference.hard_points(model.X, lower, upper)

    def affine(x):
        return np.column_stack([np.ones(len(x)), x])

    def prior(left, right):
        stationary = reference.covariance(model, left, right).astype(float)
        return stationary + affine(left) @ trend @ (affine(right) @ trend).T

    factor = np.linalg.cholesky(prior(model.X, model.X) + 1e-3 * np.eye(count))
    whitened = np.linalg.solve(factor, prior(model.X, points)).T
    mixed = whitened @ mixing - affine(points) @ trend_mixing
    variances = np.diag(prior(points, points)) - (whitened**2).sum(1) + (mixed**2).sum(1)
    np.testing.assert_allclose(palm.std(model).predict(points), np.sqrt(variances), rtol=1e-6)
    check_both_ways(palm.std(model), lower, upper, points, np.sqrt(variances))
