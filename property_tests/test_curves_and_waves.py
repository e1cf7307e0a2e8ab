"""Warps, periods, draws, tasks and ensembles, against evaluations to 50 digits."""

import math

import mpmath
import numpy as np
import pytest
from hypothesis import given

import palm
from palm._algebra.inputs import Inputs
from palm._bounds.sums.waves import WaveBounder
from palm._importers.prior import Covariance
from palm._importers.tasks import Observations, at_task
from palm._model.curves import Sinusoid, Warp
from palm._model.encoding import Encoding, Feature
from palm._model.ensemble import ensemble_of
from palm._model.mean import assemble
from palm._model.waves import Waves
from palm._objective.wave_sum import WaveSum
from palm._problem.building import build_problem
from palm.backends.native import NativeSolver
from property_tests import algebra, reference
from property_tests.algebra import Formula
from property_tests.strategies import generators
from property_tests.test_algebra import assert_enclosed, points_in, random_box, seeded


@pytest.fixture(autouse=True, scope="module")
def _digits():
    with mpmath.workdps(reference.DIGITS):
        yield


def random_curve(rng):
    """A curve, its formula, and an interval that often ends where the curve turns or has a kink."""
    start, span = rng.choice([0.0, rng.normal(), 1e6]), 10.0 ** rng.uniform(-2, 2)
    if rng.random() < 0.4:
        curve = Sinusoid(
            rng.choice([-math.pi, math.pi]) / span, start, rng.choice([0, -math.pi / 2])
        )

        def exact(x):
            return mpmath.cos(curve.frequency * (mpmath.mpf(x) - start) + curve.phase)
    else:
        a, b = np.exp(rng.normal(size=2) * rng.choice([0.0, 0.7, 3.0], 2)).clip(1e-4, 1e3)
        curve = Warp(start, span, a, b, margin := rng.choice([0.0, 1e-7, 0.01]))

        def exact(x):
            share = min(max((mpmath.mpf(x) - start) / span, 0), 1)
            return 1 - (1 - (margin + (1 - 2 * mpmath.mpf(margin)) * share) ** a) ** b

    nearly = 10.0 ** rng.uniform(-14, -1)
    end = rng.choice([0.0, 1.0, nearly, 1.0 - nearly, *rng.uniform(-0.2, 1.2, 3)])
    other = end + rng.choice([0.0, nearly, nearly, rng.random(), 3.0]) * rng.choice([-1, 1])
    return curve, exact, np.sort(start + span * np.array([end, other]))


@seeded(8)
@given(generators)
def test_each_curve_states_its_range_and_parabola(rng):
    curve, exact, (lower, upper) = random_curve(rng)
    centre = 0.5 * lower + 0.5 * upper
    half = max(upper - centre, centre - lower)
    box = np.array([[lower], [upper], [centre], [half]])
    (low, high), (a, b, c, error) = curve.range(*box[:2])[:, 0], curve.parabola(*box)[:, 0]
    for x in np.clip(np.linspace(lower, upper, 7), lower, upper):
        value, z = exact(x), (mpmath.mpf(x) - centre) / (half or 1.0)
        assert low <= value <= high
        if np.isfinite([a, b, c, error]).all():
            assert abs(value - a - b * z - c * (z * z - 0.5)) <= error


def curved_model(rng):
    """A model of one curve of its first input, and two of its second or else that input itself."""
    (first, exact, ends), (second, other, more) = random_curve(rng), random_curve(rng)
    features = [Feature(0, curve=first), Feature(1, curve=second)]
    formulas = [lambda x: exact(x[0]), lambda x: other(x[1])]
    if isinstance(second, Sinusoid):
        features.append(Feature(1))
        formulas.append(lambda x: x[1])
    lower, upper = np.column_stack([ends, more])
    encoding, points = Encoding(2, tuple(features)), rng.uniform(lower - 1, upper + 1, (3, 2))
    latent = algebra.plain_model(rng, encoding(points))
    model = assemble(latent.X, latent.alpha, latent.components, encoding=encoding, points=points)
    at = lambda x: reference.exact_mean(latent, [f(x) for f in formulas]) - latent.offset  # noqa: E731
    return Formula(model, at), lower, upper


@seeded(2)
@given(generators)
def test_models_of_curves_are_enclosed_and_lose_no_point(rng):
    formula, lower, upper = curved_model(rng)
    box, points = np.column_stack([lower, upper]), points_in(lower, upper)
    assert_enclosed(formula, box, lower, upper, points)
    values = [formula.at(point) for point in points]
    cutoff = math.nextafter(float(rng.choice(values)), math.inf)
    solver = NativeSolver()
    solver.open(build_problem(formula.expression, box), palm.Options(), threads=1)
    answer = solver.bound(palm.NodeBatch(lower[None], upper[None], cutoff))
    assert answer.bounds[0] <= min(values)
    below = points[[value < cutoff for value in values]]
    assert ((answer.lower <= below) & (below <= answer.upper)).all()


@seeded(2)
@given(generators)
def test_waves_are_enclosed(rng):
    """Few terms leave no slack from cancellation. More inputs get lower orders."""
    dimension, count = rng.choice([1, 1, 2, 3, 8, 12, 17]), rng.choice([1, 1, 2, 12])
    frequencies = rng.standard_t(rng.choice([1, 30]), (count, dimension)) * rng.choice([0.3, 3.0])
    frequencies *= rng.random(dimension) < 0.9
    (cosines, sines), origin = rng.normal(size=(2, count)), rng.choice([0, 0, 1e5], dimension) * 1.0
    waves = Waves(Inputs(int(dimension), None), frequencies, cosines, sines, origin)

    def at(x):
        steps = [mpmath.mpf(a) - b for a, b in zip(x, origin, strict=True)]
        angles = [mpmath.fdot(steps, row) for row in frequencies]
        cosine, sine = ([f(angle) for angle in angles] for f in (mpmath.cos, mpmath.sin))
        return mpmath.fdot(cosine, cosines) + mpmath.fdot(sine, sines)

    lower, upper = random_box(rng, dimension)
    corners = np.where(np.vstack([frequencies > 0, frequencies < 0])[:: count or 1], lower, upper)
    points = np.vstack([corners, rng.uniform(lower, upper, (4, dimension)).clip(lower, upper)])
    assert_enclosed(Formula(waves, at), np.column_stack([lower, upper]), lower, upper, points)


@seeded(1)
@given(generators)
def test_a_wave_is_exact_to_rounding_at_a_point(rng):
    """At any angle, with and without whole turns to take away."""
    x = rng.choice(
        [rng.uniform(-7, 7), math.pi * rng.integers(-9, 9) / 2, 10.0 ** rng.uniform(1, 20)]
    )
    cosine, sine = rng.normal(size=2)
    waves = Waves(
        Inputs(1, None), np.ones((1, 1)), np.array([cosine]), np.array([sine]), np.zeros(1)
    )
    box = np.full((2, 1), x)
    bounder = WaveBounder(WaveSum.over(box, 1.0, waves, np.arange(1)))
    bound = bounder.enclose(box[:1], box[1:]).quadratics[0, -1, -1]
    slack = cosine * mpmath.cos(x) + sine * mpmath.sin(x) - bound
    assert 0 <= slack <= 1e-13 * (10 + abs(x)) * math.hypot(cosine, sine)


@seeded(0.5)
@given(generators)
def test_a_task_has_the_posterior_of_the_joint_model(rng):
    """The reduction is exact only to rounding, so its bounds hold up to that."""
    X, owners, y = (
        rng.uniform(-1, 2, (3, 2))[[0, 1, 2, 0, 1]],
        rng.integers(3, size=5),
        rng.random(5),
    )
    loadings, noise = rng.normal(size=(3, rng.integers(1, 4))), 10.0 ** rng.uniform(-5, 0, 5)
    between, shape = loadings @ loadings.T, algebra.plain_model(rng, X)
    covariance = between[owners][:, owners] * reference.covariance(shape, X, X).astype(float)
    covariance += np.diag(noise)
    shares = between[0, owners] / between[0, 0]
    seen = Observations(np.arange(5), shares, y, noise, np.linalg.cholesky(covariance))
    model = at_task(Covariance(2, shape.components).scaled(between[0, 0]), X, seen, None)

    lower, upper = random_box(rng, 2)
    points = points_in(lower, upper)
    cross = between[0, owners] * reference.covariance(shape, points, X).astype(float)
    weights = np.linalg.solve(covariance, cross.T).T
    deviations = np.sqrt(between[0, 0] - (weights * cross).sum(axis=1))
    np.testing.assert_allclose(palm.std(model).predict(points), deviations, rtol=1e-6)
    for kappa in (-2.0, 2.0):
        bound = palm.lower_bound(palm.lcb(model, kappa), np.column_stack([lower, upper]))
        assert bound <= (weights @ y - kappa * deviations).min() + 1e-8


@seeded(0.5)
@given(generators)
def test_the_deviation_of_an_ensemble_is_enclosed(rng):
    X, y = rng.uniform(-1, 2, (3, 2)), rng.normal(size=3)
    members = [
        palm.PosteriorMean.from_data(X, y, lengthscales=lengths, noise=0.01, offset=rng.normal())
        for lengths in rng.uniform(0.4, 2.0, (2, 2))
    ]

    def at(x):
        first, second = (reference.exact_mean(member, x) for member in members)
        own = [reference.exact_deviations(member, 0.01, [x])[0] for member in members]
        return mpmath.sqrt((own[0] ** 2 + own[1] ** 2) / 2 + (first - second) ** 2 / 4)

    lower, upper = random_box(rng, 2)
    formula = Formula(palm.std(ensemble_of(members)), at)
    assert_enclosed(formula, np.column_stack([lower, upper]), lower, upper, points_in(lower, upper))
