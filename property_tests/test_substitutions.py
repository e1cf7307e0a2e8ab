"""A model at other inputs, and its derivative: their bounds against 50 digits."""

import mpmath
import numpy as np
from hypothesis import given, settings
from hypothesis import strategies as st

import palm
from property_tests import reference
from property_tests.strategies import KERNELS, additive_models, cases, generators, models

SMOOTH = st.sampled_from([kernel for kernel in KERNELS if kernel != "matern12"])


def random_map(rng, kind, dimension, unit):
    """A matrix and offsets. Some offsets are so large that their rounding is felt."""
    scales = np.ones(dimension)
    if kind != "shift":
        scales = rng.choice([-1, 1], dimension) * 10.0 ** rng.uniform(-3, 3, dimension)
    matrix = np.diag(scales)[rng.permutation(dimension)]
    if kind == "mix":
        matrix = np.eye(dimension) + 0.3 * rng.normal(size=matrix.shape)
    return matrix, unit * rng.normal(size=dimension) * rng.choice([0.1, 1e9])


def applied(expression, matrix, offsets):
    pairs = zip(matrix, offsets, strict=True)
    return expression.at([palm.linear(row) + b if row.any() else b for row, b in pairs])


@mpmath.workdps(reference.DIGITS)
def exactly(maps, point):
    for matrix, offsets in reversed(maps):
        point = [mpmath.fdot(row, point) + b for row, b in zip(matrix, offsets, strict=True)]
    return point


def preimage(maps, lower, upper):
    """A box of the new inputs that is taken to about this one."""
    ends = np.array([lower, upper])
    for matrix, offsets in maps:
        ends = np.linalg.solve(matrix, (ends - offsets).T).T
    return np.sort(ends, axis=0)


def few_points(box, rng):
    return np.vstack([box, box[0] + rng.random(box.shape) * (box[1] - box[0])]).clip(*box)


@given(
    cases(models(most_points=8) | additive_models(most_points=8)),
    st.lists(st.sampled_from(["shift", "scale", "mix"]), min_size=1, max_size=2),
    st.booleans(),
    generators,
)
def test_a_model_at_other_inputs_is_bounded_through_the_rounding(case, kinds, fixes, rng):
    model, unit = case.model, case.model.components[0].lengthscales
    maps = [random_map(rng, kind, model.dimension, unit) for kind in kinds]
    box = preimage(maps, case.lower, case.upper)
    if fixes:
        maps[0][0][0], maps[0][1][0] = 0.0, case.lower[0]
    moved = model
    for matrix, offsets in maps:
        moved = applied(moved, matrix, offsets)
    points = few_points(box, rng)
    values = [reference.exact_mean(model, exactly(maps, point)) for point in points]
    assert palm.lower_bound(moved, box.T) <= min(values)
    for sign in (1, -1):  # at a point, only the allowance for rounding is left
        assert palm.lower_bound(sign * moved, points[[2, 2]].T) <= sign * values[2]


@settings(max_examples=settings().max_examples // 4)
@given(st.sampled_from(KERNELS[:4]), st.sampled_from(["shift", "scale", "mix"]), generators)
def test_a_confidence_bound_at_other_inputs_is_solved(kernel, kind, rng):
    X = rng.random((6, 2))
    model = palm.PosteriorMean.from_data(
        X, rng.normal(size=6), kernel=kernel, lengthscales=0.4, noise=1e-3
    )
    maps = [random_map(rng, kind, 2, 1e-3)]
    box = preimage(maps, np.zeros(2), np.ones(2))
    result = palm.minimize(applied(palm.lcb(model), *maps[0]), box.T, node_limit=150, threads=1)
    points = [exactly(maps, point) for point in (result.x, *few_points(box, rng))]
    deviations = reference.exact_deviations(model, 1e-3, points)
    values = [
        reference.exact_mean(model, p) - 2 * s for p, s in zip(points, deviations, strict=True)
    ]
    assert result.bound <= min(values)
    assert abs(result.fun - values[0]) < 1e-6


@given(cases(SMOOTH.flatmap(lambda kernel: models(kernel, most_points=8))), generators)
def test_a_derivative_is_bounded(case, rng):
    model, box = case.model, np.array([case.lower, case.upper])
    axis = int(rng.integers(model.dimension))
    slope, points = palm.derivative(model, axis), few_points(box, rng)[1:3]

    @mpmath.workdps(reference.DIGITS)
    def exact(point):
        step = mpmath.mpf(10) ** -22 * model.components[0].lengthscales[axis]
        ends = [[x + s * step * (j == axis) for j, x in enumerate(point)] for s in (1, -1)]
        return (
            (reference.exact_mean(model, ends[0]) - reference.exact_mean(model, ends[1])) / step / 2
        )

    values = [exact(point) for point in points]
    assert palm.lower_bound(slope, box.T) <= min(values)
    low, high = (sign * palm.lower_bound(sign * slope, points[[1, 1]].T) for sign in (1, -1))
    assert low <= values[1] <= high
