"""Expressions, constraints and discrete inputs, against an independent evaluation."""

import itertools
import math
from typing import Any, NamedTuple

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.optimize import LinearConstraint

import palm
from palm._model.mean import rebuild
from palm._problem.building import build_problem
from palm.backends.native import NativeSolver
from property_tests import reference
from property_tests.strategies import KERNELS, additive_models, boxes, generators, models

TAME = {"plain": True, "most_points": 12, "weights": ("fitted", "mixed")}
FEWER = settings(max_examples=settings().max_examples // 2)


class Function(NamedTuple):
    """A palm expression, and the same function written without palm."""

    expression: palm.Expression
    at: Any


@st.composite
def functions(draw, dimension, depth=2):
    rng = draw(generators)
    kind = draw(st.sampled_from(["model", "model", "linear"] + ["sum", "sum", "hinge"] * depth))
    if kind == "model":
        model = draw(
            models(dimension=dimension, **TAME) | additive_models(dimension=dimension, **TAME)
        )
        model = rebuild(model, offset=0.0)
        return Function(model, lambda x: reference.mean(model, x))
    if kind == "linear":
        slope = rng.normal(size=dimension)
        return Function(palm.linear(slope), lambda x: x.astype(np.longdouble) @ slope)
    first, (a, b, c) = draw(functions(dimension, depth - 1)), rng.normal(size=3)
    if kind == "hinge":
        c = float(first.at(rng.random((1, dimension)))[0])  # so that the kink is near the data
        return Function(
            a * palm.hinge(first.expression - c), lambda x: a * np.maximum(first.at(x) - c, 0)
        )
    second = draw(functions(dimension, depth - 1))
    expression = a * first.expression - b * second.expression + c
    return Function(expression, lambda x: a * first.at(x) - b * second.at(x) + c)


@st.composite
def constraints_through(draw, point):
    """Constraints that `point` meets, mostly only just, and a test for feasibility."""
    rng, constraints, tests = draw(generators), [], []
    for kind in draw(st.lists(st.sampled_from(["row", "model"]), min_size=1, max_size=3)):
        slack = draw(st.sampled_from([0.0, 0.0, 0.1]))
        if kind == "row":
            row = rng.normal(size=len(point)) * (rng.random(len(point)) < 0.8)
            function = Function(None, lambda x, row=row: x.astype(np.longdouble) @ row)
        else:
            function = draw(functions(len(point), depth=1))
        limit = math.nextafter(float(function.at(point[None])[0]) + slack, math.inf)
        constraints.append(
            LinearConstraint(row, ub=limit) if kind == "row" else function.expression <= limit
        )
        tests.append(lambda x, function=function, limit=limit: function.at(x) <= limit)
    return constraints, lambda x: np.all([test(x) for test in tests], axis=0)


@st.composite
def problems(draw):
    anchor = draw(models(dimension=draw(st.integers(1, 4)), **TAME))
    lower, upper = draw(boxes(anchor))
    return (
        draw(functions(anchor.dimension)),
        lower,
        upper,
        reference.hard_points(anchor.X, lower, upper),
    )


@settings(max_examples=settings().max_examples * 3)
@given(problems(), st.sampled_from([1, -1]))
def test_bounds_on_expressions(problem, sign):
    function, lower, upper, points = problem
    points = reference.with_local_minimiser(lambda x: sign * function.at(x), points, lower, upper)
    bound = palm.lower_bound(
        sign * function.expression, np.column_stack([lower, upper]), backend="native"
    )
    assert -math.inf < bound <= (sign * function.at(points)).min()


@settings(max_examples=settings().max_examples * 3)
@given(problems(), st.data(), st.sampled_from([0.0, 0.5, None]))
def test_no_feasible_point_is_cut_off(problem, data, quantile):
    function, lower, upper, points = problem
    constraints, holds = data.draw(
        constraints_through(points[data.draw(st.integers(0, len(points) - 1))])
    )
    feasible = points[holds(points)]
    values = function.at(feasible)
    cutoff = math.inf
    if quantile is not None:
        cutoff = math.nextafter(float(np.quantile(values, quantile)), math.inf)

    checked = build_problem(function.expression, np.column_stack([lower, upper]), constraints)
    low, high = checked.tighten(lower[None], upper[None])
    assert ((low <= feasible) & (feasible <= high)).all()
    solver = NativeSolver()
    solver.open(checked, palm.Options(), threads=1)
    answer = solver.bound(palm.NodeBatch(low, high, cutoff))
    assert answer.bounds[0] <= values.min()
    below = feasible[values < cutoff]
    assert ((answer.lower <= below) & (below <= answer.upper)).all()


def assert_solved(result, least, resolution=0.0):
    """`least` is the lowest value at feasible points that the reference found.

    Only a gap within `resolution`, the most that one step between floats can change, may stay open.
    """
    assert result.success or (result.status == "precision_limit" and result.gap <= resolution)
    assert result.bound <= least
    assert result.fun <= least + result.gap


@pytest.mark.parametrize("kernel", KERNELS)
@pytest.mark.parametrize("dimension", [1, 2])
@settings(max_examples=settings().max_examples // 5)
@given(data=st.data(), wide_gap=st.booleans())
def test_solves_agree_with_a_dense_grid(kernel, dimension, data, wide_gap):
    model = data.draw(models(kernel, dimension=dimension, most_points=15))
    margin = model.components[0].lengthscales
    lower, upper = model.X.min(axis=0) - margin, model.X.max(axis=0) + margin
    axes = np.linspace(lower, upper, (2000, 45)[dimension - 1]).T
    grid = np.vstack([np.array(list(itertools.product(*axes))), model.X])
    points = reference.with_local_minimiser(lambda x: reference.mean(model, x), grid, lower, upper)
    values = reference.mean(model, points)
    # A wide gap leaves better points undiscovered, which the bound must still cover.
    gap = float(np.ptp(values)) / 2 if wide_gap else None
    result = palm.minimize(model, np.column_stack([lower, upper]), abs_gap=gap, backend="native")
    resolution = 0.0
    if kernel == "matern12":  # at its kinks, huge weights do not cancel in the slope
        steepest = model.components[0].variance * np.abs(model.alpha).sum()
        resolution = steepest * np.linalg.norm(np.spacing(np.maximum(-lower, upper)) / margin)
    assert_solved(result, reference.exact_mean(model, points[values.argmin()]), resolution)


@FEWER
@given(st.data(), st.integers(1, 2))
def test_constrained_solves_agree_with_a_dense_grid(data, dimension):
    axis = np.linspace(0, 2, (500, 30)[dimension - 1])
    grid = np.array(list(itertools.product(axis, repeat=dimension)))
    function = data.draw(functions(dimension))
    constraints, holds = data.draw(constraints_through(data.draw(generators).choice(grid)))
    result = palm.minimize(
        function.expression,
        [(0, 2)] * dimension,
        constraints=constraints,
        abs_gap=1e-3,
        backend="native",
    )
    assert_solved(result, function.at(grid[holds(grid)]).min())
    assert ((result.x >= 0) & (result.x <= 2)).all()


@given(st.data(), generators, st.booleans())
def test_discrete_solves_agree_with_enumeration(data, rng, with_equality):
    choices = np.sort(rng.uniform(0, 3, 4))
    lattice = np.array(list(itertools.product(range(-1, 4), choices, range(3))))
    function = data.draw(functions(3))
    constraints, holds = data.draw(constraints_through(rng.choice(lattice)))
    feasible = holds(lattice)
    if with_equality:  # it may leave nothing
        total = rng.integers(0, 9)
        constraints.append(LinearConstraint([1, 0, 2], total, total))
        feasible &= lattice @ [1, 0, 2] == total
    result = palm.minimize(
        function.expression,
        [(-1.5, 3.2), palm.Choice(choices), (0, 2)],
        integrality=[1, 0, 1],
        constraints=constraints,
        abs_gap=1e-7,
        backend="native",
    )
    if feasible.any():
        assert_solved(result, function.at(lattice[feasible]).min())
        assert result.x.tolist() in lattice.tolist()
    elif result.x is None:
        assert (result.status, result.bound) == ("infeasible", math.inf)
    else:  # within the tolerance of a limit that rounding put just out of reach
        assert all(c.excess.predict(result.x) < 1e-7 for c in constraints if hasattr(c, "excess"))
