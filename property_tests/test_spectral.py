"""The spectral bounds against 50-digit values, on models made to fool them."""

import math

import mpmath
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.optimize import LinearConstraint

import palm
from palm._bounds.relaxator import Target
from palm._bounds.spectral.bumps import Bumps, shell_heights
from palm._bounds.spectral.centred_bound import CentredBound
from palm._bounds.spectral.centred_form import CentredForm
from palm._bounds.spectral.gram import GramMatrix, Skew
from palm._bounds.spectral.mixture import mixture_within
from palm._bounds.spectral.plain import plain_floor
from palm._bounds.spectral.quadratic_form import QuadraticForm, paired
from palm._bounds.spectral.rest import NestedBounds
from palm._bounds.spectral.scaled_box import ScaledBox
from palm._bounds.spectral.spheres import spherical_cap
from palm._bounds.spectral.tilt import Tilt
from palm._bounds.spectral.tuning import spectral_bound
from palm._model.kernels import kernel_named
from palm._problem.building import build_problem
from property_tests import reference
from property_tests.strategies import KERNELS, boxes, generators, models, traps

FEWER = settings(max_examples=settings().max_examples // 2)
SMALL = {"most_points": 8}


def form_of(gram, weights, partners=None):
    partners = np.arange(len(gram)) if partners is None else partners
    return QuadraticForm(gram, np.zeros(len(gram)), np.array(weights, dtype=float), partners)


@given(generators, st.integers(1, 6), st.sampled_from([1.0, 1e-3, 1e-6]))
@mpmath.workdps(reference.DIGITS)
def test_no_level_below_the_top_eigenvalue_is_proved(rng, pairs, closeness):
    """Close pairs of opposite sign cancel, so that rounding moves the eigenvalue."""
    first = rng.normal(size=(pairs, 2 * pairs + 1))
    functions = np.vstack([first, first + closeness * rng.normal(size=first.shape)])
    functions = np.round(functions * 2**22)  # so that the Gram matrix is exact
    exact = mpmath.matrix(functions)
    signs = mpmath.diag([-1] * pairs + [1] * pairs)
    top = float(max(mpmath.eigsy(exact.T * signs * exact, eigvals_only=True)))
    squares = form_of(functions @ functions.T, [-1] * pairs + [1] * pairs)
    assert not any(squares.is_below(top * (1 - 10.0**-digits)) for digits in range(1, 16))
    assert top <= squares.top() <= (1.05 * top if closeness > 1e-4 else math.inf)


@given(generators, st.integers(1, 3))
def test_products_of_pairs_count_with_their_signs(rng, pairs):
    functions = rng.normal(size=(2 * pairs + 1, 5)) * 10.0 ** rng.uniform(-3, 1, (2 * pairs + 1, 1))
    weights, partners = (
        np.append(1, np.tile(rng.normal(size=pairs), 2)),
        np.append(0, paired(1, pairs)),
    )
    top = np.linalg.eigvalsh((functions.T * weights) @ functions[partners])[-1]
    squares = form_of(functions @ functions.T, weights, partners)
    assert not squares.is_below(top * (1 - 1e-6))
    assert top <= squares.top() <= 1.05 * top + 1e-3


def test_a_form_is_never_proved_below_zero_or_from_a_broken_matrix():
    assert not form_of(np.eye(2), [-1, -1]).is_below(-0.5)
    assert form_of(np.array([[1.0, np.nan], [np.nan, 1.0]]), [-1, 1]).top() == math.inf
    assert form_of(np.array([[1.0, np.nan], [np.nan, 1.0]]), [1, 1]).top() == math.inf
    assert not form_of(np.diag([-1.0, 0.1]), [-1, 1]).is_below(0.5)


def test_the_padding_counts_as_part_of_the_matrix():
    assert QuadraticForm(np.eye(1), np.ones(1), np.ones(1), np.arange(1)).top() >= 2
    assert not QuadraticForm(np.eye(1), np.ones(1), np.ones(1), np.arange(1)).is_below(1.9)


@FEWER
@given(
    st.sampled_from(KERNELS), st.sampled_from([1e-3, 0.3, 2.0, 1e9]), st.integers(2, 9), generators
)
@mpmath.workdps(reference.DIGITS)
def test_a_mixture_keeps_within_its_error(kernel, shape, digits, rng):
    shape = shape if kernel == "rational_quadratic" else None
    scales, shares, error = mixture_within(kernel_named(kernel, shape), 10.0**-digits)
    distances = np.append(np.geomspace(1e-9, 1e3, 3000) * rng.uniform(1, 2), [0, 1e-30, 1e60])
    mixed = np.exp(-0.5 * np.outer(distances**2, scales)) @ shares
    worst = mpmath.mpf(
        distances[np.abs(mixed - reference.correlation(kernel, shape, distances)).argmax()]
    )
    mixed = mpmath.fdot(shares, [mpmath.exp(-scale * worst**2 / 2) for scale in scales])
    assert abs(mixed - reference.correlation(kernel, shape, worst, mpmath)) <= error + 1e-45


def gaussians(weights, centres, y):
    squared = [
        mpmath.fsum((mpmath.mpf(a) - b) ** 2 for a, b in zip(y, v, strict=True)) for v in centres
    ]
    return mpmath.fdot(weights, [mpmath.exp(-distance) for distance in squared])


@given(generators, st.integers(1, 4), st.sampled_from([1e-3, 0.5, 1.5, 20.0]), st.integers(0, 9))
@mpmath.workdps(reference.DIGITS)
def test_a_centred_form_lies_above_its_sum(rng, dimension, extent, digits):
    count = rng.integers(1, 5)
    centres, weights = extent * rng.normal(size=(count, dimension)), rng.normal(size=count)
    if digits:
        centres = np.vstack([centres, centres + 10.0**-digits * rng.normal(size=centres.shape)])
        weights = np.append(weights, -weights) * 10.0**digits
    centres, weights = centres[np.argsort(weights)], np.sort(weights)
    skew = Skew(rng.normal(size=dimension) * rng.integers(2), rng.random(dimension))
    form = CentredForm(weights, centres, skew)
    for _ in range(rng.integers(3)):
        form.add_null_forms()
    top = form.top()

    def bound(y):
        decay = mpmath.exp(-mpmath.fdot(y, y))
        cubic = mpmath.fdot(skew.direction, y) * mpmath.fdot(skew.shares * y, y)
        return top + (mpmath.mpf(form.value) - top + mpmath.fdot(form.gradient, y) - cubic) * decay

    points = np.vstack([np.zeros(dimension), centres, rng.normal(size=(60, dimension))])
    points = np.vstack([points, points + 0.7 * rng.normal(size=points.shape)])
    decays = np.exp(-(points**2).sum(axis=1))
    rough = np.exp(-((points[:, None] - centres) ** 2).sum(axis=2)) @ weights
    cubics = (points @ skew.direction) * (points**2 @ skew.shares)
    rough -= top + (form.value - top + points @ form.gradient - cubics) * decays
    for y in points[[0, *np.argsort(rough)[-3:]]]:
        assert top == math.inf or gaussians(weights, centres, y) <= bound(y) + form.error


@pytest.mark.parametrize("seed", range(6))
@mpmath.workdps(reference.DIGITS)
def test_a_centred_form_has_the_eigenvalue_of_its_power_series(seed):
    """In one input the functions are vectors, in the basis `y^n / sqrt(n!)`."""
    rng = np.random.default_rng(seed)
    weights, centres = np.sort(rng.normal(size=5)), rng.normal(size=5)
    powers = np.arange(1, 70)
    basis = centres[:, None] ** powers / np.sqrt([float(math.factorial(n)) for n in powers])
    decays = np.exp(-0.5 * centres**2)
    h = (weights * decays**2 * centres) @ (basis / (powers + 1))
    matrix = (basis.T * weights * decays**2) @ basis
    matrix += np.outer(powers == 1, h) + np.outer(h, powers == 1)
    top = np.linalg.eigvalsh(matrix)[-1]
    assert top <= CentredForm(weights, centres[:, None]).top() <= 1.1 * top + 0.02


@pytest.mark.parametrize("seed", range(4))
def test_inner_products_are_those_of_the_power_series(seed):
    """In two inputs each function is a table of coefficients, in which monomials are orthogonal."""
    rng, degree = np.random.default_rng(seed), 40
    weights, centres = rng.normal(size=4), 0.8 * rng.normal(size=(4, 2))
    skew = Skew(rng.normal(size=2), rng.random(2))
    factorials = np.cumprod(np.maximum(np.arange(degree), 1.0))
    orders = np.add.outer(np.arange(degree), np.arange(degree))
    series = np.array([np.outer(*(v[:, None] ** np.arange(degree) / factorials)) for v in centres])
    series[:, 0, 0], decays = 0, np.exp(-0.5 * (centres**2).sum(axis=1))

    def raised(table, axis):
        return np.pad(table, [(axis == 0, 0), (axis == 1, 0)])[:degree, :degree].astype(float)

    a, y = decays[:, None, None] * series, [raised(orders == 0, axis) for axis in range(2)]
    h = np.tensordot((weights * decays**2) * centres.T, series / (orders + 1), 1)
    h += [0.5 * skew.shares[j] * raised(np.tensordot(skew.direction, y, 1), j) for j in range(2)]
    tables, functions = [*a, *y, *h], GramMatrix(weights, centres, skew)
    for _ in range(2):
        probe, partners = rng.normal(size=4), rng.normal(size=(4, 2))
        functions.extend(probe, partners)
        u, (first, second) = np.tensordot(probe, a, 1), np.tensordot(partners.T, a, 1)
        tables += [
            first,
            second,
            u,
            raised(u, 0),
            raised(u, 1),
            raised(first, 0) + raised(second, 1),
        ]
    vectors = (np.array(tables) * np.sqrt(np.outer(factorials, factorials))).reshape(
        len(tables), -1
    )
    excess = functions.gram - vectors @ vectors.T
    assert np.linalg.eigvalsh(excess + np.diag(functions.padding))[0] > 0
    excess[6:8, 6:8] = 0  # those of the `h` are only bounded
    assert np.abs(excess).max() < 1e-11


@given(
    generators,
    st.integers(1, 4),
    st.booleans(),
    st.sampled_from([(1.0, 1.0), (1.0, 1.0), (1e-200, 1.0), (1.0, 1e-170)]),
)
def test_shells_hold_their_points(rng, count, is_round, units):
    """Some kinds of term are left out, lest their slack hide another's lack."""
    (height, length), present = units, rng.random(4) < 0.5
    precisions = np.exp(rng.normal(size=(count, 1 if is_round else 3))) * np.ones(3)
    bumps = Bumps(
        *(height * present[:2, None] * rng.normal(size=(2, count))),
        *(height / length * present[2:, None, None] * rng.normal(size=(2, count, 3))),
        precisions,
    )
    below, above = rng.choice([0, 0.3, 2], (2, 3)) * [[-1], [1]] + [[0], [1e-3]]
    slope, curvature = height * (rng.random((2, 1)) < 0.4) * rng.normal(size=(2, 3))
    nested = NestedBounds.of_zero(3)._replace(
        slopes=slope[None] / length, curvatures=curvature[None]
    )
    radii, heights = shell_heights(bumps, nested, length * below, length * above)
    points = np.clip(rng.normal(size=(2000, 3)) * 10 ** rng.uniform(-3, 1, (2000, 1)), below, above)
    points[0] = 0.0
    long = length * points.astype(np.longdouble)
    falls = 0.5 * long**2 @ precisions.T
    values = (
        bumps.heights + long @ bumps.gradients.T - falls * (bumps.curvatures + long @ bumps.skews.T)
    ) / np.exp(falls)
    shells = np.searchsorted(radii, length * np.linalg.norm(points, axis=1), side="right") - 1
    rest = long @ nested.slopes[0] + long**2 @ curvature
    assert (values.sum(axis=1) + rest - 1e-14 * np.abs(rest) <= heights[shells]).all()


@given(st.data())
def test_the_plain_bound_holds_everywhere(data):
    model = data.draw(models(**SMALL) | traps())
    lower, upper = model.X.min(axis=0), model.X.max(axis=0)
    for part in build_problem(model).objective.parts:
        least = reference.least_mean(model, lower, upper)
        assert plain_floor(part, math.inf) <= mpmath.fsub(least, model.offset, exact=True)


def test_the_plain_bound_is_exact_for_points_far_apart():
    model = palm.PosteriorMean(50 * np.eye(4), [-2, 3, -1, -1.5], kernel="matern12", lengthscales=1)
    (part,) = build_problem(model).objective.parts
    assert -2.01 < plain_floor(part, math.inf) <= -2


@st.composite
def scaled_boxes(draw):
    """A model with a second kernel or a trend at times, a box, and perhaps a row across it."""
    model, rng = draw(models(**SMALL) | traps()), draw(generators)
    (first,) = model.components
    if draw(st.integers(0, 3)) == 0:
        lengths = first.lengthscales * np.exp(rng.uniform(-1, 1, model.dimension))
        components = [first, palm.Component("rbf", lengths, first.variance)][
            : draw(st.integers(1, 2))
        ]
        slope = 0.3 * first.variance * rng.normal(size=model.dimension) / first.lengthscales
        model = palm.PosteriorMean.from_components(model.X, model.alpha, components, slope=slope)
    lower, upper = draw(boxes(model))
    if draw(st.booleans()):  # around the data, less some of it
        reach = first.lengthscales * rng.uniform(-0.3, 1, (2, model.dimension))
        lower, upper = np.sort([model.X.min(0) - reach[0], model.X.max(0) + reach[1]], axis=0)
    row, limit = np.zeros(model.dimension), 1.0
    if draw(st.booleans()):
        row = rng.normal(size=model.dimension) / first.lengthscales
        limit = row @ rng.uniform(lower, upper)
    return model, lower, upper, row, limit


def scaled_box_of(case, gap):
    model, lower, upper, row, limit = case
    problem = build_problem(model, np.column_stack([lower, upper]), LinearConstraint(row, ub=limit))
    return ScaledBox(problem.objective, problem.rows, lower, upper, gap)


def check_radial(radial, case, centre):
    """At the centre and the points that come nearest to it, alone and by the box around them."""
    model, lower, upper, row, limit = case
    points = np.vstack([centre, reference.critical_points(model, lower, upper)])
    points = points[points.astype(np.longdouble) @ row <= limit]
    heights, values = radial.over(points, points), reference.mean(model, points)
    assert (heights <= radial.heights[0]).all()
    for index in np.argsort(heights + values)[:2]:
        value = reference.exact_mean(model, points[index])
        assert -heights[index] <= value
        low, high = radial.around(math.nextafter(float(-value), -math.inf))
        assert ((low <= points[index]) & (points[index] <= high)).all()


@settings(max_examples=settings().max_examples * 3 // 2)
@given(scaled_boxes(), generators, st.sampled_from([0.0, 0.0, 0.3, 5.0]))
def test_an_envelope_holds_at_any_centre_under_any_tilt(case, rng, steepness):
    scaled = scaled_box_of(
        case, gap=np.abs(case[0].alpha).sum() * case[0].components[0].variance / 30
    )
    if len(scaled.free):
        centre = scaled.half * rng.uniform(-1.4, 1.4, len(scaled.free)).clip(-1, 1)
        tilt = Tilt(*(steepness * rng.random(len(it)) for it in (scaled.free, scaled.slack)))
        with np.errstate(all="ignore"):
            centred = CentredBound(scaled, tilt, centre, math.inf)
            if rng.random() < 0.3:
                centred.add_null_forms()
            if rng.random() < 0.5:
                centred.share_curvature()
            radial = centred.prove()
        check_radial(radial, case, scaled.point(centre))


@given(scaled_boxes(), st.sampled_from([1e-2, 1e-2, 1e-2, 1e-6]))
def test_a_tuned_envelope_holds(case, gap):
    gap *= case[0].components[0].variance
    scaled = scaled_box_of(case, gap)
    if len(scaled.free):
        found = spectral_bound(scaled, Target(math.inf, gap, math.inf), None, thorough=True)
        check_radial(found.radial, case, found.point)


@settings(max_examples=settings().max_examples // 4)
@given(traps(least_inputs=8), generators, st.sampled_from(["box", "faces", "row", "integers"]))
def test_whole_solves_miss_no_peak(model, rng, kind):
    lower, upper = np.floor(model.X.min(axis=0)) - 1, np.ceil(model.X.max(axis=0)) + 1
    integers = (np.arange(model.dimension) < 3) & (kind == "integers")
    best = model.X[reference.mean(model, model.X).argmin()]
    if kind == "faces":
        lower[:2] = best[:2] + 0.3
    row = rng.normal(size=model.dimension) * (kind == "row")
    limit = row @ best - 0.3 * np.linalg.norm(row)
    result = palm.minimize(
        model,
        np.column_stack([lower, upper]),
        constraints=LinearConstraint(row, ub=limit),
        integrality=integers,
        abs_gap=1e-2,
        node_limit=40,
    )
    starts = np.clip(np.vstack([model.X, model.X[:4].mean(axis=0)]), lower, upper)
    for start in starts[np.argsort(reference.mean(model, starts))[:3]]:
        start = np.where(integers, np.round(start), start)
        held = [np.where(integers, start, end) for end in (lower, upper)]
        points = np.vstack([start, start + 1e-3 * ~integers])
        point = reference.with_local_minimiser(lambda x: reference.mean(model, x), points, *held)[
            -1
        ]
        if kind == "row":
            point = point - row * max(row @ point - limit + 1e-9, 0) / (row @ row)
        if ((lower <= point) & (point <= upper)).all():
            assert result.bound <= reference.exact_mean(model, point)


@given(generators, st.integers(1, 3), st.integers(0, 5), st.sampled_from([1.0, 1.003, 1.3, 5.0]))
@mpmath.workdps(reference.DIGITS)
def test_the_curvature_to_spare_is_there(rng, dimension, count, share):
    centres, weights = rng.normal(size=(count + 1, dimension)), rng.normal(size=count + 1)
    form = CentredForm(weights, centres)
    level = share * form.top()
    if (matrix := form.curvature(level)) is None:
        assert share == 1.0 or level < 0.01
        return

    def room(y):
        bump = form.value - level + y @ form.gradient - ((y @ matrix) * y).sum(axis=-1)
        heights = np.exp(-((y[..., None, :] - centres) ** 2).sum(axis=-1)) @ weights
        return level + bump * np.exp(-(y**2).sum(axis=-1)) - heights

    points = rng.normal(size=(500, dimension)) * 10 ** rng.uniform(-2, 0.3, (500, 1))
    y = points[(room(points) / (points**2).sum(axis=1)).argmin()]
    bump = mpmath.mpf(form.value) - level + mpmath.fdot(form.gradient, y) - y @ matrix @ y
    bound = level + bump * mpmath.exp(-mpmath.fdot(y, y))
    assert gaussians(weights, centres, y) <= bound + form.error


@given(generators, st.integers(1, 5), st.sampled_from([1e-3, 1.0, 30.0]), st.booleans())
def test_a_spherical_cap_covers_its_quadratic_and_touches_it(rng, dimension, radius, is_level):
    gradient, matrix = (
        rng.normal(size=dimension) * (not is_level),
        rng.normal(size=(dimension,) * 2),
    )
    constant, rate = spherical_cap(gradient, matrix + matrix.T, radius, 0.0)
    shifted = rate * np.eye(dimension) - matrix - matrix.T
    assert np.linalg.eigvalsh(shifted)[0] > 0
    highest = np.linalg.solve(shifted, gradient / 2)
    assert gradient @ highest / 2 <= constant
    assert np.linalg.norm(highest) <= 1.1 * radius or rate > 100


def test_a_spherical_cap_has_its_error_to_spare_and_refuses_what_is_no_number():
    assert min(spherical_cap(np.zeros(2), np.zeros((2, 2)), 1.0, 0.25)) >= 0.25
    assert spherical_cap(np.full(2, np.nan), np.eye(2), 1.0, 0.0) is None
