"""Spectral bounds on kernel sums that have something else added, against 50 digits."""

import math

import mpmath
import numpy as np
from hypothesis import given, settings
from hypothesis import strategies as st

import palm
from palm._bounds.forms.remainder import SumsAndRest
from palm._bounds.quadratics.box import centre_and_half
from palm._bounds.quadratics.estimates import Estimate
from palm._bounds.spectral.centred_bound import CentredBound
from palm._bounds.spectral.rest import Rest, nested_bounds
from palm._bounds.spectral.scaled_box import ScaledBox
from palm._bounds.spectral.tilt import Tilt
from palm._problem.building import build_problem
from property_tests import reference
from property_tests.contexts import context_of
from property_tests.strategies import generators


def exact(array):
    return np.vectorize(mpmath.mpf, otypes=[object])(array)


@given(generators, st.sampled_from([0.0, 0.0, 1e9]), st.booleans())
@mpmath.workdps(50)
def test_each_nested_box_holds_its_points_and_lies_above_its_quadratic(rng, origin, is_diagonal):
    """The third input is not free. Without cross terms, only rounding is left as slack."""
    box = origin + np.sort(rng.normal(size=(2, 3)), axis=0)
    free, units, middle, shown = np.arange(2), np.exp(rng.normal(size=2)), box.mean(axis=0), []
    step = (box[1] - middle)[free] / units * rng.uniform(-1.3, 1.3, 2).clip(-1, 1)

    def under(lower, upper):
        quadratics = rng.normal(size=(len(lower), 4, 4))
        if is_diagonal:
            quadratics[:, :3, :3] *= np.diag([1, 1, 0])
            quadratics[:, 2, 3] = quadratics[:, 3, 2] = 0.0
        shown.extend([lower, upper, quadratics + quadratics.mT])
        return Estimate(np.full(len(lower), -100.0), shown[-1])

    shift = np.append(step * units, 0.0)
    nested = nested_bounds(Rest(None, under), box, middle, shift, free, units)
    for level in rng.integers(len(nested.radii), size=6):
        lower, upper, quadratic = (it[level] for it in shown)
        reach = np.append(units * min(nested.radii[level], 9.0), 9.0)
        move = reach * rng.uniform(-2, 2, 3).clip(-1, 1)
        centre = exact(middle) + np.append(exact(step) * units, 0)
        point = (centre + move).clip(*box)
        assert ((lower <= point) & (point <= upper)).all()
        own, half = centre_and_half(lower, upper)
        z, t = np.append((point - own) / half, 1), (point - centre)[free] / units
        height = nested.heights[level] + t @ nested.slopes[level] + t**2 @ nested.curvatures[level]
        assert -(z @ quadratic @ z) <= height


@settings(max_examples=settings().max_examples // 2)
@given(generators, st.sampled_from([0.0, 0.0, 0.3, 3.0]), st.sampled_from([0.03, 1.0, 30.0]))
@mpmath.workdps(50)
def test_a_centred_bound_with_a_rest_holds_at_any_centre_under_any_tilt(rng, steepness, price):
    """The model does not depend on the last input, and its shifted copy rounds its centres."""
    X, x, (a, b, c, d) = rng.random((4, 2)), palm.inputs(3), price * rng.normal(size=4)
    model, other = (
        palm.PosteriorMean(X, rng.normal(size=4) - 1, lengthscales=rng.uniform(0.2, 1.5, 2))
        for _ in range(2)
    )
    d *= rng.random() < 0.3
    expression = model.at([x[0], x[1]]) + 0.5 * other.at([0.75 * x[0] + 0.125, x[1]])
    expression += a * x[0] * x[1] + b * palm.exp(x[1]) + c * x[0] + d * x[2] * (x[2] - x[0])

    def at(point):
        u, v, w = exact(point)
        models = reference.exact_mean(model, [u, v])
        models += reference.exact_mean(other, [0.75 * u + 0.125, v]) / 2
        return models + a * u * v + b * mpmath.exp(v) + c * u + d * w * (w - u)

    whole = SumsAndRest.of(context_of(build_problem(expression, [(0, 1)] * 3)), ())
    lower, upper = np.sort(rng.uniform(-0.3, 1.3, (2, 3)), axis=0).clip([[0], [0.1]], [[0.9], [1]])
    scaled = ScaledBox(whole.form, None, lower, upper, 1e-3, whole.rest)
    starts = np.vstack([rng.uniform(lower, upper, (40, 3)), lower, upper])
    points = reference.with_local_minimiser(expression.predict, starts, lower, upper)
    centre = scaled.steps(points[rng.choice([0, -1])]).clip(-scaled.half, scaled.half)
    with np.errstate(all="ignore"):
        tilt = Tilt(steepness * rng.random(2), np.empty(0))
        radial = CentredBound(scaled, tilt, centre, math.inf).prove()
    heights = radial.over(points, points)
    assert np.isfinite(heights).all()
    for index in np.argsort(heights + expression.predict(points))[:2]:
        assert -heights[index] <= at(points[index])


def test_a_tilt_that_raises_a_hump_leaves_the_rest_as_it_is():
    """The hump is so wide that no shell is clear of it."""
    model, x = palm.PosteriorMean([[0.5]], [1.0], lengthscales=10.0), palm.inputs(1)
    expression, ends = model - 3 * palm.exp(0.01 * x[0]), np.array([[0.0], [1.0]])
    whole = SumsAndRest.of(context_of(build_problem(expression, ends.T)), ())
    scaled = ScaledBox(whole.form, None, *ends, 1e-3, whole.rest)
    tilt = Tilt(4.0 / scaled.half**2, np.empty(0))
    radial = CentredBound(scaled, tilt, np.zeros(1), math.inf).prove()
    assert -3.1 < -radial.heights[0] <= expression.predict(ends).min()
