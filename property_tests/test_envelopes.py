"""The solver-free relaxation: envelopes, surrogates and their encodings."""

import math

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.optimize import Bounds, LinearConstraint, milp

import palm
from palm._model.kernels import kernel_named
from palm._problem.building import build_problem
from palm._relaxation.envelopes import SPACING, envelopes, lower_hull
from palm._relaxation.formulation import formulate
from palm._relaxation.relaxer import Relaxer
from palm._relaxation.surrogate import lift
from palm._relaxation.terms import Recipe
from property_tests import reference
from property_tests.strategies import KERNELS, additive_models, cases, generators, models

INFLECTIONS = {"matern32": 1 / math.sqrt(3), "matern52": (5 + math.sqrt(5)) / 10}
RECIPES = {"default": Recipe(False, 3, 0.0, 16), "paper": Recipe(True, 6, 0.01, None)}
SCALES = [(k, "squared") for k in KERNELS] + [(k, "graded") for k in KERNELS]
SCALES += [(k, "distance") for k in KERNELS if "matern" in k]
FEWER = settings(max_examples=settings().max_examples // 3)

magnitudes = st.floats(-9, 3).map(lambda exponent: 10.0**exponent)


def enveloped(kernel, scale, sign, start, width, segments):
    """An envelope, and how far the true function lies above it on a fine grid."""
    shape = 1.5 if kernel == "rational_quadratic" else None
    (envelope,) = envelopes(
        kernel_named(kernel, shape),
        *(np.array([value]) for value in (sign, start, width, segments)),
        in_distance=scale == "distance",
        graded=scale == "graded",
    )
    knots, heights = envelope
    steps = np.concatenate([np.linspace(0, 1, 17), 10.0 ** -np.arange(2, 14, 2)])
    grid = (knots[:-1, None] + np.diff(knots)[:, None] * np.append(steps, 1 - steps)).ravel()
    places = start + width * grid.astype(np.longdouble)
    distances = places if scale == "distance" else np.sqrt(places)
    truth = sign * reference.correlation(kernel, shape, distances)
    return envelope, truth - np.interp(grid, knots, heights)


def assert_valid_on_both_sides(kernel, scale, start, width, segments):
    for sign in (1.0, -1.0):
        (knots, _), room = enveloped(kernel, scale, sign, start, width, segments)
        assert room.min() >= -2e-15
        assert (knots[0], knots[-1]) == (0, 1)
        assert np.diff(knots).min() >= SPACING


@pytest.mark.parametrize(("kernel", "scale"), SCALES)
@given(start=st.just(0.0) | magnitudes, width=magnitudes, segments=st.integers(1, 12))
def test_envelopes_are_valid_on_both_sides(kernel, scale, start, width, segments):
    assert_valid_on_both_sides(kernel, scale, start, width, segments)


@pytest.mark.parametrize("kernel", INFLECTIONS)
@given(
    before=st.sampled_from([0.0, 1e-12, -1e-12, 1e-6, 0.01, 0.2, 0.5]),
    after=st.sampled_from([0.0, 1e-12, -1e-12, 1e-6, 0.01, 0.3, 2.0, 1e4]),
    segments=st.integers(1, 8),
)
def test_envelopes_are_valid_around_an_inflection(kernel, before, after, segments):
    width = max(before + after, 1e-12)
    assert_valid_on_both_sides(kernel, "distance", INFLECTIONS[kernel] - before, width, segments)


@pytest.mark.parametrize(("kernel", "scale"), SCALES)
@FEWER
@given(start=st.floats(0, 2), width=st.floats(0.1, 6), sign=st.sampled_from([1.0, -1.0]))
def test_more_segments_are_tighter(kernel, scale, start, width, sign):
    coarse, medium, fine = (
        enveloped(kernel, scale, sign, start, width, segments)[1].max() for segments in (2, 6, 24)
    )
    assert fine < medium < coarse
    assert fine < 0.5 * coarse


@given(rng=generators)
def test_envelopes_do_not_depend_on_the_others_made_with_them(rng):
    terms = rng.choice([-1.0, 1.0], 5), rng.random(5), rng.random(5), rng.integers(1, 7, 5)
    together = envelopes(kernel_named("matern52"), *terms, in_distance=True)
    for row, envelope in enumerate(together):
        alone = (column[row : row + 1] for column in terms)
        (expected,) = envelopes(kernel_named("matern52"), *alone, in_distance=True)
        np.testing.assert_allclose(envelope, expected, atol=1e-12)


@given(start=st.floats(0, 1), width=st.floats(0.1, 6), sign=st.sampled_from([1.0, -1.0]))
def test_hull_is_convex_and_below_its_envelope(start, width, sign):
    envelope, _ = enveloped("matern32", "distance", sign, start, width, 6)
    knots, heights = lower_hull(envelope)
    assert (np.interp(envelope.knots, knots, heights) <= envelope.heights + 1e-15).all()
    assert (np.diff(np.diff(heights) / np.diff(knots)) >= -1e-9).all()


def relaxed(expression, case, recipe, constraints=()):
    """The relaxation of a case's box, some hard points, and their coordinates in it."""
    problem = build_problem(expression, case.bounds, constraints)
    relaxation = Relaxer(problem, recipe).relax(case.lower, case.upper)
    points = reference.hard_points(case.model.X, case.lower, case.upper)
    half = np.where(relaxation.half > 0, relaxation.half, 1)
    return relaxation, points, (points.astype(np.longdouble) - relaxation.centre) / half


def values_at(surrogate, coordinates):
    return surrogate.values(lift(coordinates.astype(float)))


@pytest.mark.parametrize("preset", RECIPES)
@pytest.mark.parametrize("kernel", KERNELS)
@given(data=st.data())
def test_surrogate_lies_below_the_mean(kernel, preset, data):
    case = data.draw(cases(models(kernel) | additive_models(kernel=kernel)))
    relaxation, points, coordinates = relaxed(case.model, case, RECIPES[preset])
    means = reference.mean(case.model, points)
    assert relaxation.floor <= means.min()
    # A coordinate is rounded, which moves a surrogate by ulps of its rise across the box.
    rise = relaxation.objective.ceiling - relaxation.floor
    assert (values_at(relaxation.objective, coordinates) <= means + 1e-11 * rise).all()


@pytest.mark.parametrize("preset", RECIPES)
@given(case=cases(additive_models(plain=True)), factor=st.sampled_from([30.0, -2.0]))
def test_hinges_and_constraints_are_relaxed(preset, case, factor):
    model = case.model
    level = float(np.median(model.predict([case.lower, case.upper])))
    expression = factor * palm.hinge(palm.hinge(level - model) + 2 * (model - level)) - model
    relaxation, points, coordinates = relaxed(expression, case, RECIPES[preset], [model <= level])
    means = reference.mean(model, points)
    truth = factor * np.maximum(np.maximum(level - means, 0) + 2 * (means - level), 0) - means
    assert (values_at(relaxation.objective, coordinates) <= truth + 1e-9).all()
    assert relaxation.objective.floor <= truth.min()
    for constraint in relaxation.constraints:
        assert (values_at(constraint, coordinates) <= means - level + 1e-9).all()
        assert constraint.floor <= (means - level).min()


@pytest.mark.parametrize("kernel", KERNELS)
@FEWER
@given(data=st.data())
def test_hybrid_surrogate_is_never_below_the_analytic_bound(kernel, data):
    case = data.draw(cases(models(kernel, plain=True)))
    model, (component,) = case.model, case.model.components
    nearest = np.clip(model.X, case.lower, case.upper)
    farthest = np.where((case.lower + case.upper) / 2 < model.X, case.lower, case.upper)
    worst = np.where(model.alpha[:, None] < 0, nearest, farthest)
    analytic = model.offset + np.diag(reference.covariance(model, worst, model.X)) @ model.alpha
    relaxation, _, coordinates = relaxed(model, case, RECIPES["paper"])
    tolerance = 1e-10 * (component.variance * np.abs(model.alpha).sum() + abs(model.offset))
    assert values_at(relaxation.objective, coordinates).min() >= analytic - tolerance


@pytest.mark.parametrize("preset", RECIPES)
@FEWER
@given(case=cases(models(most_points=5, plain=True, weights=["mixed", "negative"])), rng=generators)
def test_big_m_program_equals_the_surrogate_at_a_fixed_point(preset, case, rng):
    """So its rows neither cut off any of the surrogate nor let a solver dip under it."""
    relaxation, _, _ = relaxed(case.model, case, RECIPES[preset])
    if any(curve.bend for curve in relaxation.objective.curves):
        relaxation, _, _ = relaxed(case.model, case, RECIPES["default"])
    program = formulate(relaxation, "big_m")
    lifted = lift(rng.uniform(-1, 1, (1, len(case.lower))))
    lower, upper, count = program.lower.copy(), program.upper.copy(), lifted.size - 1
    lower[:count] = upper[:count] = lifted[0, :-1]
    rows = LinearConstraint(program.matrix, program.row_lower, program.row_upper)
    found = milp(
        program.cost,
        constraints=rows if len(program.row_lower) else None,
        bounds=Bounds(lower, upper),
        integrality=np.isin(np.arange(len(lower)), program.binaries),
        options={"mip_rel_gap": 0},
    )
    expected = relaxation.objective.values(lifted)[0]
    tolerance = 1e-3 * program.scale + 1e-14 * abs(expected)
    assert program.offset + program.scale * found.fun == pytest.approx(
        expected, abs=tolerance, rel=0
    )
