"""Each step of an envelope by itself, where no other step's slack can hide its error."""

import math
from dataclasses import replace
from fractions import Fraction
from itertools import product

import mpmath
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.optimize import LinearConstraint

import palm
from palm._bounds.relaxator import Nodes, Target
from palm._bounds.spectral.centred_bound import CentredBound, RadialBound
from palm._bounds.spectral.gram import GramMatrix
from palm._bounds.spectral.layers import Layer, _tilted, _TiltedSum, shared_curvature, tilted_layers
from palm._bounds.spectral.scaled_box import ScaledBox
from palm._bounds.spectral.tilt import Tilt
from palm._bounds.spectral.whole import WholeBox
from palm._problem.building import build_problem
from property_tests import reference
from property_tests.contexts import context_of
from property_tests.strategies import generators

FEWER = settings(max_examples=settings().max_examples // 2)
Long = np.longdouble


def exact(array):
    return np.vectorize(mpmath.mpf, otypes=[object])(array)


def problem_of(expression, lower, upper, row=None, limit=1.0):
    row = np.zeros(len(lower)) if row is None else row
    box = np.column_stack([lower, upper])
    return build_problem(expression, box, LinearConstraint(row, ub=limit))


def scaled_box_of(model, lower, upper, *row, gap=1e-3):
    problem = problem_of(model, lower, upper, *row)
    return ScaledBox(problem.objective, problem.rows, lower, upper, gap)


def pairs_that_cancel(rng, digits):
    """Weights and centres in one input."""
    weights, centres = rng.normal(size=(2, 3))
    partners = centres + 10.0**-digits * rng.normal(size=3)
    return np.append(weights, -weights) * 10.0**digits, np.append(centres, partners)


def series(weights, centres):
    """In one input, the `a`, `y` and `h` in the orthonormal basis `y^n / sqrt(n!)`."""
    powers, centres = np.arange(1, 80, dtype=Long), centres.astype(Long)
    decays = np.exp(-0.5 * centres**2)
    a = decays[:, None] * np.cumprod(centres[:, None] / np.sqrt(powers), axis=1)
    return a, powers == 1, (weights * decays * centres) @ a / (powers + 1)


def is_padded(functions, gram):
    scales = np.sqrt(functions.padding)
    excess = np.asarray((functions.gram - gram) / scales / scales[:, None], float)
    excess[np.diag_indices_from(excess)] = excess.diagonal().clip(max=1e3)
    return np.linalg.eigvalsh(excess)[0] >= -1


@FEWER
@given(generators, st.integers(0, 9))
def test_the_padding_covers_weights_that_cancel(rng, digits):
    weights, centres = pairs_that_cancel(rng, digits)
    functions, (a, y, h) = GramMatrix(weights, centres[:, None]), series(weights, centres)
    probe, partner = weights * rng.normal(), weights * centres
    functions.extend(probe, partner[:, None])
    plain = np.array([partner @ a, probe @ a])
    raised = np.pad(plain[::-1, :-1], [(0, 0), (1, 0)]) * np.sqrt(np.arange(1, len(y) + 1, 1, Long))
    vectors = np.vstack([a, y, h, plain, raised])
    assert is_padded(functions, vectors @ vectors.T)


@FEWER
@given(generators, st.integers(1, 10))
def test_the_padding_covers_points_far_away(rng, digits):
    centres = 10.0**digits * (2 + rng.random(3)) + rng.normal(size=(4, 3))
    functions = GramMatrix(np.ones(4), centres)
    gram = functions.gram.copy()
    gram[:4, :4] = np.exp(-0.5 * ((centres[:, None] - centres) ** 2).sum(axis=2))
    assert is_padded(functions, gram)


def test_functions_that_are_paired_have_a_symmetric_gram_matrix():
    rng = np.random.default_rng(0)
    functions = GramMatrix(rng.normal(size=5), rng.normal(size=(5, 3)))
    functions.extend(rng.normal(size=5), rng.normal(size=(5, 3)))
    assert (functions.gram[5:] == functions.gram.T[5:]).all()


@given(generators, st.sampled_from([0, 0, 4, 7]), st.sampled_from([0.0, 3.0]))
def test_a_layer_keeps_its_form_below_its_levels(rng, digits, bend):
    """With the skew and the curvature that it declares, in its own units."""
    weights, centres = pairs_that_cancel(rng, digits)
    precision, skew, slip = np.exp(rng.normal(size=1)), rng.normal(size=1), rng.choice([0, 1e-3])
    stretch = np.sqrt(0.5 * (precision + bend))
    layer = Layer(_TiltedSum(weights, centres[:, None], stretch, precision, slip), skew)
    value = weights @ np.exp(-(centres.astype(Long) ** 2))
    assert abs(layer.value - value) + slip <= layer.error

    a, y, h = series(weights, centres)
    share = 0.5 * precision / stretch**2
    h[1] += (skew / stretch * share)[0] / math.sqrt(2)
    form = np.asarray((a.T * weights) @ a + np.outer(y, h) + np.outer(h, y), float)
    assert np.linalg.eigvalsh(form)[-1] <= layer.top()
    level, curvature = layer.curved()
    assert np.linalg.eigvalsh(form + curvature * share * np.outer(y, y))[-1] <= level
    for level in layer.top() * np.array([0.3, 0.9, 1.001]):
        if (curvature := layer.form.curvature(level)) is not None:
            assert np.linalg.eigvalsh(form + curvature * np.outer(y, y))[-1] <= level


@settings(max_examples=settings().max_examples // 10)
@given(generators)
def test_layers_lend_no_more_curvature_than_they_have(rng):
    X, alpha, ends = rng.normal(size=(5, 2)), rng.normal(size=5), np.full(2, 2.0)
    model = palm.PosteriorMean(X, alpha, kernel="matern52", lengthscales=1.0)
    scaled = scaled_box_of(model, -ends, ends, gap=0.1)
    builders = tilted_layers(scaled, Tilt(rng.random(2), np.empty(0)), rng.uniform(-1, 1, 2))
    layers = [build() for build in builders]
    steps, spare = rng.normal(size=(500, 2)) * 10 ** rng.uniform(-2, 1, (500, 1)), 0.0
    shared = shared_curvature(layers, [layer.curved() for layer in layers])
    for layer, level, curvature in zip(layers, *shared, strict=True):
        (own_level, matrix), z = layer.curved(), steps * np.sqrt(0.5 * layer.precisions)
        fall = np.vecdot(z, z)
        spare += (np.vecdot(z @ matrix, z) - curvature * fall) * np.exp(-fall)
        assert level == own_level
    assert (spare >= 0).all()


@st.composite
def placed(draw):
    """A model with a trend, a box of any size and place, and a row through one of its corners."""
    rng, dimension = draw(generators), 4
    shift, width = draw(st.sampled_from([(0.0, 3.0), (1e9, 3.0), (0.0, 1e9)]))
    lengths = np.append(np.exp(rng.normal(size=3)), np.inf)  # only the trend has the last input
    X = shift + rng.normal(size=(3, dimension))
    kernel = draw(st.sampled_from(["rbf", "rbf", "matern52"]))
    model = palm.PosteriorMean.from_components(
        X,
        rng.normal(size=3),
        [palm.Component(kernel, lengths)],
        offset=draw(st.sampled_from([0.0, 1e9])),
        slope=rng.normal(size=dimension) * draw(st.sampled_from([0, (1, 1, 1, 0), 1])),
    )
    lower, upper = X[0] - width * rng.random(dimension), X[0] + rng.random(dimension)
    lower[0] = rng.choice([lower[0], upper[0]])
    row = rng.normal(size=dimension)
    corner = np.where(rng.random(dimension) < 0.5, lower, upper)
    limit = float(sum(map(Fraction.__mul__, map(Fraction, row), map(Fraction, corner))))
    return model, lower, upper, row, math.nextafter(limit, math.inf), corner


def steps_of(scaled, point):
    return (exact(point) - scaled.middle)[scaled.free] / scaled.units


@given(placed())
@mpmath.workdps(reference.DIGITS)
def test_a_terrain_holds_its_box_its_rows_and_its_form(case):
    model, lower, upper, row, limit, corner = case
    scaled = scaled_box_of(model, lower, upper, row, limit, gap=0.1)
    steps, gaussians = steps_of(scaled, corner), scaled.gaussians
    assert (abs(steps) <= scaled.half).all()
    assert (scaled.matrix @ steps <= scaled.slack).all()
    for point in corner, np.clip(model.X[0] + 0.5, lower, upper):
        steps = steps_of(scaled, point)
        squares = gaussians.fixed + (gaussians.offsets - steps) ** 2 @ gaussians.precisions[0]
        decays = np.vectorize(mpmath.exp)(-np.outer(squares, gaussians.scales) / 2)
        height = scaled.base + scaled.slope @ steps + gaussians.weights @ decays @ gaussians.shares
        assert -reference.exact_mean(model, point) <= height + scaled.error


def log_tilt(scaled, tilt, centre, steps):
    """As its rounded expansion defines it."""
    value, gradient = tilt.expansion(scaled, centre)
    return value + gradient @ (steps - centre) + tilt.multipliers @ (steps - centre) ** 2 / 2


@FEWER
@given(placed(), generators, st.booleans())
@mpmath.workdps(reference.DIGITS)
def test_a_tilt_is_at_most_one(case, rng, is_priced):
    scaled = scaled_box_of(*case[:-1])
    tilt = Tilt(rng.random(len(scaled.free)), is_priced * rng.random(len(scaled.slack)))
    centre = scaled.half * rng.uniform(-1, 1, len(scaled.free))
    corner = exact(np.copysign(scaled.half, scaled.steps(case[-1])))
    excess = tilt.row_multipliers @ (scaled.matrix @ corner - scaled.slack)
    assert log_tilt(scaled, tilt, centre, corner) <= excess


@FEWER
@given(generators, st.sampled_from([(0, 0, 1e6), (30, 0, 1), (1e-3, 0, 30), (0, 3, 60)]))
@mpmath.workdps(reference.DIGITS)
def test_tilting_a_sum_errs_by_no_more_than_its_slip(rng, case):
    """The centre may be far from the term, and on either side of the row."""
    bend, price, reach = case
    place = rng.uniform(-reach, reach, 2)
    X = rng.normal(size=(1, 2)) + place * (price > 0)
    model = palm.PosteriorMean(X, [1.0], kernel="rbf", lengthscales=0.7)
    scaled = scaled_box_of(model, np.full(2, -reach), np.full(2, reach), np.ones(2), 0.0)
    tilt, gaussians = Tilt(bend * rng.random(2), price * rng.random(1)), scaled.gaussians
    centre = scaled.steps(place)
    weights, centres, stretch, _, slip = _tilted(
        scaled, tilt, centre, slice(1), gaussians.precisions[0], 1.0, 1.0
    )
    y = exact(centres[0]) + 0.5 * rng.normal(size=2)
    steps = centre + y / stretch
    exponent = -((steps - gaussians.offsets[0]) ** 2).sum() / 2 - log_tilt(
        scaled, tilt, centre, steps
    )
    found = weights[0] * mpmath.exp(-((y - centres[0]) ** 2).sum())
    assert abs(found - gaussians.weights[0] * mpmath.exp(exponent)) <= slip


@pytest.mark.parametrize(
    ("kernel", "place", "weight", "slope"),
    [
        *product(["rbf"], [0.1], [-1.0, 1.0], [0.0, -0.5, 0.5]),
        ("rbf", 3.0, -4.0, -0.5),  # above the centre, but out of reach
        ("rbf", -3.0, -3.0, 0.0),
        ("matern52", 0.5, -4.0, 0.5),
    ],
)
def test_a_ceiling_lies_above_a_whole_line(kernel, place, weight, slope):
    """With one input and one term an envelope is close, so a lost factor shows."""
    components = [palm.Component(kernel, 1.0)]
    model = palm.PosteriorMean.from_components([[place]], [weight], components, slope=slope)
    for reach in 0.3, 1.5, 3.0:
        ends = np.full(1, -reach), np.full(1, reach)
        scaled = scaled_box_of(model, *ends, np.ones(1), 0.5 * reach, gap=0.05)
        points = reach * np.linspace(-1, 0.5, 200)[:, None]
        values = reference.mean(model, points)
        for tilt, share in product([(0, 0), (0, 1), (0.5, 0), (3, 0)], [-1, -0.2, 0.9]):
            tilt, centre = Tilt(*np.reshape(tilt, (2, 1)) / reach), share * scaled.half
            radial = CentredBound(scaled, tilt, centre, math.inf).prove()
            assert (-radial.over(points, points) <= values).all()
            assert -radial.over(points[:1], points[-1:]) <= values.min()


def test_a_ceiling_that_overflows_is_infinite():
    model = palm.PosteriorMean([[0.0]], [-1.0], kernel="rbf", lengthscales=1.0)
    scaled = scaled_box_of(model, np.full(1, -50.0), np.full(1, 50.0))
    with np.errstate(all="ignore"):
        radial = CentredBound(scaled, Tilt(np.ones(1), np.empty(0)), np.ones(1), math.inf).prove()
    assert (radial.heights == math.inf).all()


@FEWER
@given(placed(), generators)
@mpmath.workdps(reference.DIGITS)
def test_a_ceiling_takes_in_every_point_within_its_radius(case, rng):
    scaled = scaled_box_of(*case[:3])
    point = np.clip(case[0].X[0], *case[1:3])
    centre = scaled.steps(point)
    centre[-1] -= 1e-3 * rng.random()
    distance = mpmath.norm(list(steps_of(scaled, point) - centre))
    radii = np.array([0.0, math.nextafter(float(distance), math.inf)])
    radial = RadialBound(scaled, centre, radii, np.array([1.0, 0.0]))
    low, high = radial.around(0.5)
    assert radial.over(point[None], point[None]) == 1.0
    assert ((low <= point) & (point <= high)).all()


INPUTS = 8
LOWER, UPPER = np.full(INPUTS, -2.0), np.full(INPUTS, 2.0)


def hollow(centre=0.0, lengthscales=1.0, **settings):
    """Its least value is minus one, plus the offset and the trend."""
    components = [palm.Component("rbf", lengthscales)]
    return palm.PosteriorMean.from_components(
        np.full((1, INPUTS), centre), [-1.0], components, **settings
    )


def improved(expression, lower, upper, cutoff):
    """What the spectral bounds on the whole box make of some boxes."""
    target, nodes = Target(cutoff, 0.01, math.inf), Nodes.unknown(lower, upper)
    if whole := WholeBox.of(context_of(problem_of(expression, LOWER, UPPER)), ()):
        whole.prove(target, thorough=True)
        return whole.bound(nodes, target)
    return nodes


@pytest.mark.parametrize("margin", [-0.5, 0.1])
@pytest.mark.parametrize(
    "expression",
    [
        hollow(offset=3.0),
        hollow(slope=0.1),
        hollow() + hollow(lengthscales=[np.inf] * 4 + [1.0] * 4),
        hollow(lengthscales=[np.inf] * 4 + [1.0] * 4) + hollow(),
        hollow() - palm.exp(hollow()),
        hollow() + 3 * hollow(centre=5.0),  # lower outside the box than in it
    ],
)
def test_a_floor_holds_and_its_ball_keeps_every_low_point(expression, margin):
    points = np.linspace(-2, 6, 161)[:, None] * np.ones(INPUTS)
    values = expression.predict(points)
    cutoff = values[(points <= UPPER).all(axis=1)].min() + margin
    for upper in UPPER, UPPER + 4:
        box, inside = (LOWER[None], upper[None]), (points <= upper).all(axis=1)
        answers = improved(expression, *box, cutoff)
        assert answers.bounds <= values[inside].min()
        is_kept = ((answers.lower <= points) & (points <= answers.upper)).all(axis=1)
        assert is_kept[inside & (values < cutoff)].all()


def test_a_floor_allows_for_the_rounding_of_its_offset():
    for offset in 1e6 * 2.0 ** np.arange(4):
        box = LOWER[None], UPPER[None]
        answers = improved(0.3 * hollow() + offset, *box, offset - 1)
        assert Fraction(answers.bounds[0]) <= Fraction(offset) - Fraction(0.3)


def test_no_spectral_bound_can_leave_out_a_part():
    context = context_of(problem_of(hollow() - palm.exp(hollow()), LOWER, UPPER))
    with pytest.raises(TypeError, match="no other part"):
        WholeBox(context)
    with pytest.raises(TypeError, match="no other part"):
        ScaledBox(context.objective, None, LOWER, UPPER, 0.01)


def test_a_copy_of_a_sum_does_not_keep_its_norm():
    (part,) = problem_of(hollow(), LOWER, UPPER).objective.parts
    part.compute_norm()
    assert part.negated().norm == part.norm < 1.01
    assert replace(part, weights=5 * part.weights).norm == math.inf
