"""Products, functions, maxima, log scales and categories, against an evaluation to 50 digits."""

import itertools
import math

import mpmath
import numpy as np
import pytest
from hypothesis import Phase, given, settings
from scipy.optimize import LinearConstraint

import palm
from palm._algebra.functions import EXP, LOG, Power
from palm._bounds.forms.estimator import Estimator
from palm._bounds.scheduler import WorkLedger
from palm._bounds.sums.slices import SliceBounder
from palm._compiled.workers import Workers
from palm._problem.building import build_problem
from palm.backends.native import NativeSolver
from property_tests import algebra, reference
from property_tests.strategies import generators

CODES = (0.0, 1.0, 5.0)


def seeded(share):
    """A share of the profile's examples. A seed does not shrink to anything simpler."""
    return settings(max_examples=int(share * settings().max_examples), phases=[Phase.generate])


@pytest.fixture(autouse=True, scope="module")
def _digits():
    with mpmath.workdps(reference.DIGITS):
        yield


def random_box(rng, dimension):
    """From a point to several lengthscales wide, and often with an end at zero."""
    widths = 10.0 ** rng.choice([rng.uniform(-12, 2), rng.uniform(-1.5, 0.5)]) * rng.random(
        dimension
    )
    widths[rng.random(dimension) < 0.1] = 0.0
    lower = rng.uniform(-1, 2, dimension)
    lower = np.where(rng.random(dimension) < 0.15, -widths * rng.integers(2), lower)
    return lower, lower + widths


def points_in(lower, upper):
    return reference.hard_points(np.empty((0, len(lower))), lower, upper, count=3)


def assert_enclosed(formula, bounds, lower, upper, points):
    """The floor, the quadratic and the range at a point all hold, from below and from above."""
    exact = np.array([formula.at(point) for point in points], dtype=object)
    defined = np.array([not mpmath.isnan(value) for value in exact])
    points, exact = points[defined], exact[defined]
    objective = build_problem(formula.expression, bounds).objective
    for form, values in ((objective, exact), (objective.negative, -exact)):
        (floor,), (quadratic,) = Estimator().under(form, lower[None], upper[None])
        assert all(floor <= value for value in values)
        if quadratic[-1, -1] > -math.inf:
            heights = reference.quadratic_at(quadratic, lower, upper, points)
            for height, value in zip(heights, values, strict=True):
                assert mpmath.mpf(float(height)) + float(height - float(height)) <= value
        assert all(form.range_at(points)[0] <= values)


FUNCTIONS = [(EXP, algebra.exp), (LOG, algebra.log)] + [
    (Power(float(p)), lambda u, p=p: algebra.power(u, p)) for p in sorted(set(algebra.EXPONENTS))
]


@pytest.mark.parametrize(("function", "exact"), FUNCTIONS, ids=[f.name for f, _ in FUNCTIONS])
@seeded(0.4)
@given(generators)
def test_each_function_states_its_range_slope_and_parabolas(function, exact, rng):
    size = 10.0 ** rng.choice([rng.uniform(-1, 1), rng.uniform(-200, 100)])
    low = size * rng.choice([0.0, -1.0, 1.0, 1.0])
    high = low + size * 10.0 ** rng.choice([0.0, rng.uniform(-16, 3)])
    ends = np.array([low]), np.array([high])
    (least,), (most,) = function.range(*ends)
    for u in np.clip([*np.linspace(low, high, 9), 0.0], low, high).tolist():
        value = exact(mpmath.mpf(u))
        assert function.is_defined(np.array(u)) != mpmath.isnan(value)
        if mpmath.isnan(value):
            continue
        assert least <= value <= most
        if 0.1 < abs(u) < 10:
            assert function.slope(np.array(u)) == pytest.approx(mpmath.diff(exact, u), rel=1e-13)
        for sign in (1.0, -1.0):
            parabola = np.concatenate(function.parabola(sign, *ends))
            if np.isfinite(parabola).all():
                pivot, height, slope, bend = map(mpmath.mpf, parabola)
                assert height + slope * (u - pivot) + bend * (u - pivot) ** 2 <= sign * value


@pytest.mark.parametrize("name", algebra.OPERATIONS)
@seeded(0.3)
@given(generators)
def test_each_operator_is_enclosed(name, rng):
    dimension = int(rng.integers(1, 4))
    formula = algebra.formula(rng, lambda: algebra.leaf(rng, dimension), rng.integers(1, 4), name)
    lower, upper = random_box(rng, dimension)
    assert_enclosed(formula, np.column_stack([lower, upper]), lower, upper, points_in(lower, upper))


@pytest.mark.parametrize(
    "operator",
    [
        lambda f, g: f * g,
        lambda f, g: -f / g,
        lambda f, g: f**3 - g**-1.5,
        lambda f, g: abs(f) + palm.exp(g),
        lambda f, g: palm.log(f) - palm.sqrt(g),
        lambda f, g: palm.maximum(f, g) + 2 * palm.minimum(f, g),
    ],
)
def test_bounds_are_of_second_order(operator):
    rng = np.random.default_rng(1)
    operands = (algebra.plain_model(rng, rng.random((3, 2))) for _ in range(2))
    smooth = [palm.PosteriorMean(m.X, m.alpha, lengthscales=1.0, offset=6.0) for m in operands]
    expression = operator(*smooth)
    form, centre = build_problem(expression, [(0, 1)] * 2).objective, np.array([0.4, 0.7])

    def error(half):
        quadratic = Estimator().under(form, centre[None] - half, centre[None] + half).quadratics[0]
        points = points_in(centre - half, centre + half)
        below = reference.quadratic_at(quadratic, centre - half, centre + half, points)
        return (expression.predict(points) - below).max()

    assert error(1e-3) < error(1e-2) / 80


def encoded_case(rng):
    """A model that sees its inputs in any way, a box over up to decades, and points in it."""
    kinds = [("plain", "log", "log", "log1p", CODES)[i] for i in rng.integers(5, size=2)]
    is_coded = np.array([kind == CODES for kind in kinds])
    data = np.where(is_coded, rng.choice(CODES, (3, 2)), np.exp(rng.uniform(-3, 2, (3, 2))))
    lower = np.exp(rng.uniform(-5, 2, 2))
    upper = lower * np.exp(rng.choice([0, 1e-15, 1e-8, 0.01, 0.3, 1, 6], 2))
    lower, upper = np.where(is_coded, np.sort(rng.choice(CODES, (2, 2)), axis=0), [lower, upper])
    points = np.where(is_coded, rng.choice(CODES, (11, 2)), points_in(lower, upper))
    return algebra.encoded_model(rng, data, kinds), lower, upper, np.clip(points, lower, upper)


@seeded(1)
@given(generators)
def test_encoded_models_are_enclosed(rng):
    formula, lower, upper, points = encoded_case(rng)
    assert_enclosed(formula, np.column_stack([lower, upper]), lower, upper, points)


@seeded(2)
@given(generators)
def test_no_point_below_the_cutoff_is_cut_off(rng):
    """Through the screens, the multipliers, and the variables that stand for maxima."""
    if rng.random() < 0.5:
        (expression, at), lower, upper, points = encoded_case(rng)
    else:
        name = rng.choice(["maximum", "abs", "exp", "ratio"])
        expression, at = algebra.formula(rng, lambda: algebra.leaf(rng, 2), 2, name)
        lower, upper = random_box(rng, 2)
        points = points_in(lower, upper)
    factor, constraints = float(rng.choice([1.0, 3.0, -0.5])), []
    values = np.array([factor * (at(point) + 1) for point in points])
    kept = np.array([not mpmath.isnan(value) for value in values])
    if rng.random() < 0.5:
        rule = algebra.formula(rng, lambda: algebra.leaf(rng, 2), 1)
        excesses = [rule.at(point) for point in points]
        if abs(limit := math.nextafter(float(rng.choice(excesses)), math.inf)) < 1e100:
            constraints = [rule.expression <= limit]
            kept &= [excess <= limit for excess in excesses]
    points, values = points[kept], values[kept]
    cutoff = math.nextafter(float(rng.choice([*values, math.inf])), math.inf)

    problem = build_problem(factor * (expression + 1), np.column_stack([lower, upper]), constraints)
    solver = NativeSolver()
    solver.open(problem, palm.Options(), threads=1)
    answer = solver.bound(palm.NodeBatch(lower[None], upper[None], cutoff))
    assert all(answer.bounds[0] <= value for value in values)
    below = points[[value < cutoff for value in values]]
    assert ((answer.lower <= below) & (below <= answer.upper)).all()


@pytest.mark.slow  # it compiles loops that nothing else in the tests needs
@seeded(1)
@given(generators)
def test_slices_of_a_kernel_sum_are_enclosed(rng):
    model, width = algebra.plain_model(rng, rng.random((20, 7))), int(rng.integers(1, 5))
    (kernel_sum,) = build_problem(model - model.offset, [(-2, 200)] * 7).objective.parts
    axes = rng.permutation(7)[:width]
    lower, upper = np.tile(rng.choice([0.0, 0.0, 0.4], 7), (2, 1))
    lower[axes], upper[axes] = random_box(rng, width)
    bounder = SliceBounder(kernel_sum, width, Workers(), WorkLedger())
    (floor,), (quadratic,) = bounder.enclose_slices(
        lower[None], upper[None], axes[None], 1e99, True
    )
    points = reference.hard_points(model.X, lower, upper)
    values = reference.mean(model, points) - model.offset
    heights = reference.quadratic_at(quadratic, lower[axes], upper[axes], points[:, axes])
    assert (np.maximum(heights, floor) <= values).all()


@seeded(0.25)
@given(generators)
def test_at_most_and_ranges_agree_with_enumeration(rng):
    model, count = algebra.plain_model(rng, rng.uniform(-1, 1, (8, 4))), int(rng.integers(3))
    kinds = [
        ((0, 1), np.linspace(0, 1, 6)),
        ((-1, 1), np.linspace(-1, 1, 7).round(9)),
        (palm.Choice([0, (0.4, 1)]), [0, 0.4, 0.6, 0.8, 1]),
        (palm.Choice([(-1, -0.6), (0, 0.2), 1]), [-1, -0.6, 0, 0.2, 1]),
        (palm.Choice([-1, 1]), [-1, 1]),
    ]
    bounds, axes = zip(
        *(kinds[i] for i in rng.choice(5, 4, p=[0.3, 0.2, 0.2, 0.2, 0.1])), strict=True
    )
    grid, constraints = np.array(list(itertools.product(*axes))), [palm.at_most(count, [0, 1, 3])]
    feasible = np.count_nonzero(grid[:, [0, 1, 3]], axis=1) <= count
    if rng.random() < 0.5:
        constraints.append(LinearConstraint(np.ones(4), 1, 1))
        feasible &= grid.sum(axis=1) == 1
    result = palm.minimize(model, bounds, constraints=constraints, abs_gap=1e-3, backend="native")
    least = reference.mean(model, grid[feasible]).min(initial=math.inf)
    assert result.bound <= least
    assert result.success or (result.status == "infeasible" and not feasible.any())
    if result.success:
        assert np.count_nonzero(result.x[[0, 1, 3]]) <= count
        for value, entry in zip(result.x, bounds, strict=True):
            pieces = entry.values if isinstance(entry, palm.Choice) else [entry]
            assert any(np.min(piece) <= value <= np.max(piece) for piece in pieces)
