"""An acquisition function's bound on shells, against its exact value."""

import math

import mpmath
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import palm
from palm._bounds.spectral.trust_region import _Dual
from palm._bounds.spectral.variance import CentredVariance
from palm._bounds.uncertainty import whole
from palm._bounds.uncertainty.basis import basis_of
from palm._bounds.uncertainty.level_sets import level_sets_of
from palm._bounds.uncertainty.whole import WholePosterior
from palm._model.components import Uncertainty
from palm._model.mean import rebuild
from palm._problem.building import build_problem
from property_tests import reference
from property_tests.contexts import ONE_OFF, context_of
from property_tests.strategies import boxes, generators, models
from property_tests.test_kriging_dual import acquisition

NOISES = st.sampled_from([0.3, 1e-2, 1e-4, 1e-10])
KINDS = st.sampled_from(["bound", "bound", "improvement", "logarithm", "probability"])
LEADS = st.sampled_from([-10, -1, 0, 2])


@np.errstate(all="ignore")
def proved(context, sets):
    bound = WholePosterior(context, sets, basis_of(sets.gain, sets.deviation))
    bound.set_up(ONE_OFF)
    return bound


@given(generators, st.integers(1, 4), st.sampled_from([1e-3, 0.5, 2.0]), NOISES, st.floats(-3, 1))
@mpmath.workdps(reference.DIGITS)
def test_the_variance_is_below_its_quadratic(rng, dimension, extent, noise, digits):
    centres = extent * rng.normal(size=(rng.integers(1, 7), dimension + 1))
    centres[:, -1] *= rng.integers(2)  # along an input that is fixed
    model = palm.PosteriorMean.from_data(centres, 0 * centres[:, 0], lengthscales=1.0, noise=noise)
    matrix = reference.covariance(model, centres, centres) + noise * np.eye(len(centres))
    variance = CentredVariance(matrix.astype(float), centres[:, :-1], centres[:, -1] ** 2, 0.0)
    (constant, gradient, square), error = variance.above(level := 10.0**digits)

    steps = rng.normal(size=(300, dimension)) * 10 ** rng.uniform(-3, 0.4, (300, 1))
    points, squared = np.pad(steps, [(0, 0), (0, 1)]), (steps**2).sum(axis=1)
    quadratic = constant + steps @ gradient + ((steps @ square) * steps).sum(axis=1)
    bounds = 1 + error + np.exp(-squared) * (quadratic + level * (np.expm1(squared) - squared))
    rows = np.argsort(bounds - palm.std(model).predict(points) ** 2)[:2]
    assert (np.square(reference.exact_deviations(model, noise, points[rows])) <= bounds[rows]).all()


@given(st.floats(0, 3), NOISES, st.floats(-12, -3))
@mpmath.workdps(reference.DIGITS)
def test_the_variance_allows_for_correlations_that_drift(squared, noise, digits):
    drift = 10.0**digits
    variance = CentredVariance(
        np.array([[1 + noise]]), np.zeros((1, 1)), np.array([squared]), drift
    )
    quadratic, error = variance.above(1.0)
    correlation = mpmath.exp(-mpmath.mpf(squared) / 2) - drift
    assert 1 - correlation**2 / (1 + noise) <= mpmath.fsum([1, error, quadratic.constant])


class Acquisition:
    """One of a random model, with a box."""

    def __init__(self, data, kernel, noise, kind, lead):
        model = data.draw(models(kernel, most_points=6, weights=("fitted", "mixed", "negative")))
        prior, lengths = model.components[0].variance, model.components[0].lengthscales
        self.noise = noise * prior
        self.jitter = 1e-24 * prior * (kind in ("logarithm", "probability"))
        uncertainty = Uncertainty(np.full(len(model.X), self.noise), None)
        self.model = model = rebuild(model, uncertainty=uncertainty)
        self.box = data.draw(boxes(model))
        if data.draw(st.booleans()):
            self.box = model.X.min(axis=0) - lengths, model.X.max(axis=0) + lengths
        best = model.predict(model.X).min() + lead * math.sqrt(self.noise)
        self.expression, self.exact = acquisition(kind, model, best)

    def assert_above(self, bound, least):
        """At the lowest point, and at the one nearest its floor, to 50 digits."""
        model, predict = self.model, self.expression.predict
        points = reference.hard_points(model.X, *self.box)
        points = reference.with_local_minimiser(predict, points, *self.box)
        values, floors = predict(points), bound.floors(points, points)
        rows = [values.argmin(), (values - floors).argmin()]
        with mpmath.workdps(reference.DIGITS):
            deviations = reference.exact_deviations(model, self.noise, points[rows])
            for row, sd in zip(rows, deviations, strict=True):
                mean = reference.exact_mean(model, points[row])
                assert self.exact(mean, mpmath.sqrt(sd**2 + self.jitter)) >= max(floors[row], least)


@settings(max_examples=settings().max_examples // 2)
@given(data=st.data(), noise=NOISES, kind=KINDS, lead=LEADS)
def test_no_point_is_below_its_shell(data, noise, kind, lead):
    case = Acquisition(data, "rbf", noise, kind, lead)
    lower, upper = case.box
    context = context_of(build_problem(case.expression, np.column_stack(case.box)))
    sets = level_sets_of(context.objective)
    if not (sets.gain.parts and sets.gain.parts[0].free):
        return
    bound = proved(context, sets)
    (least,) = bound.floors(lower[None], upper[None])
    case.assert_above(bound, least)


@given(generators)
def test_a_dual_covers_its_bulge_within_a_shell(rng):
    dual = _Dual(0.0, *rng.normal(size=2), *rng.random(2) * rng.integers(2))
    inner, outer = np.sort(rng.uniform(0, 3, (2, 1)), axis=0)
    halves = 0.5 * np.linspace(inner, outer, 50, dtype=np.longdouble) ** 2
    heights = (dual.constant + dual.rate * halves) * np.exp(-halves)
    heights += dual.price * dual.plateau * np.exp(halves)
    assert heights.max() <= dual.between(inner, outer)[1]


@pytest.mark.parametrize("side", [-1.0, 1.0])
def test_a_centre_on_a_face_keeps_the_gradient_that_points_inward(side, monkeypatch):
    monkeypatch.setattr(whole, "first_peak", lambda scaled: side * scaled.half)
    model = palm.PosteriorMean.from_data([[0.0]], [-3.0], lengthscales=1.0, noise=0.01, offset=0.0)
    context, points = (
        context_of(build_problem(palm.lcb(model), [(-0.7, 0.7)])),
        np.linspace(-0.7, 0.7, 99)[:, None],
    )
    floors = proved(context, level_sets_of(context.objective)).floors(points, points)
    assert (floors <= palm.lcb(model).predict(points)).all()


def test_a_box_whose_squared_size_underflows_keeps_a_shell():
    model = palm.PosteriorMean.from_data(np.eye(2), [1.0, 2.0], lengthscales=1.0, noise=0.1)
    lower, upper = np.zeros(2), np.full(2, 1e-170)
    context = context_of(build_problem(palm.lcb(model), [(0, 1e-170)] * 2))
    bound, value = (
        proved(context, level_sets_of(context.objective)),
        palm.lcb(model).predict(lower)[0],
    )
    assert value - 0.1 < bound.floors(lower[None], upper[None]) < value
