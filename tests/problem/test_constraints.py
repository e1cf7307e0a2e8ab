"""Expressions, constraints, integers and choices, on problems with known answers."""

import itertools
import math

import numpy as np
import pytest
import scipy.sparse
from scipy.optimize import LinearConstraint, NonlinearConstraint, milp

import palm

SQUARE = [(0, 1), (0, 1)]


@pytest.fixture(scope="module")
def waste(bumpy_data):
    X = bumpy_data[0][:30]
    return palm.PosteriorMean.from_data(
        X, 10 * X.sum(axis=1) ** 2, kernel="matern52", lengthscales=1, variance=100, noise=0.01
    )


def test_expressions_predict(bumpy, waste, unit_grid):
    X = unit_grid[::997]
    expression = 2 - bumpy / 4 + np.float64(3) * palm.hinge(waste - 5) - palm.linear([1, 2])
    expected = 2 - bumpy.predict(X) / 4 + 3 * np.maximum(waste.predict(X) - 5, 0) - X @ [1, 2]
    np.testing.assert_allclose(expression.predict(X), expected, atol=1e-12)
    np.testing.assert_array_equal(sum([bumpy, -bumpy]).predict(X), 0)


def test_named_features_are_matched_by_name(bumpy):
    def model(columns, names):
        return palm.PosteriorMean(
            bumpy.X[:, columns], bumpy.alpha, lengthscales=0.15, feature_names=names
        )

    twice = model([0, 1], ["a", "b"]) + model([1, 0], ["b", "a"])
    limit = palm.linear({"c": 1, "b": 1}) >= 3
    box = {"a": (0, 1), "b": (0, 1), "c": (0, 3)}
    result = palm.minimize(twice, box, constraints=limit, abs_gap=5e-7)
    assert result.names == ("a", "b", "c")
    assert result.fun == pytest.approx(2 * palm.minimize(bumpy, SQUARE, abs_gap=1e-7).fun, abs=1e-6)
    with pytest.raises(palm.InputError, match="'c' has no training data"):
        palm.minimize(twice, constraints=limit)


@pytest.mark.parametrize("matrix", [[1, 1], scipy.sparse.csr_array([[1, 1]])])
def test_an_equality(bumpy, matrix, backend):
    share = np.linspace(0, 1, 5001)
    result = palm.minimize(
        bumpy, SQUARE, constraints=LinearConstraint(matrix, 1, 1), backend=backend
    )
    assert result.success
    assert result.x.sum() == pytest.approx(1, abs=1e-12)
    assert result.bound <= result.fun <= bumpy.predict(np.column_stack([share, 1 - share])).min()


def test_a_limit_on_a_second_model_and_its_penalty_agree(bumpy, waste, unit_grid, backend):
    best = bumpy.predict(unit_grid)[waste.predict(unit_grid) <= 0.25].max()
    settings = {"abs_gap": 5e-7, "backend": backend}
    limited = palm.maximize(bumpy, SQUARE, constraints=[waste <= 0.25], **settings)
    penalised = palm.maximize(bumpy - 100 * palm.hinge(waste - 0.25), SQUARE, **settings)
    assert (limited.status, penalised.status) == ("optimal", "optimal")
    assert limited.bound >= limited.fun >= best
    assert 0.25 - 1e-6 < waste.predict(limited.x)[0] <= 0.25
    assert penalised.fun == pytest.approx(limited.fun, abs=1e-6)


def test_a_tiny_feasible_region_needs_no_starting_point(bumpy):
    peak = palm.maximize(bumpy, SQUARE, abs_gap=1e-7)
    result = palm.minimize(palm.linear([1, 1]), SQUARE, constraints=bumpy >= peak.fun - 1e-6)
    assert result.success
    np.testing.assert_allclose(result.x, peak.x, atol=1e-2)


@pytest.mark.parametrize("solve", [palm.minimize, palm.maximize])
def test_infeasible_only_when_proved(bumpy, solve, backend):
    beyond = [bumpy >= palm.maximize(bumpy, SQUARE).bound + 1e-3]
    worst = math.inf if solve is palm.minimize else -math.inf
    for constraints in (beyond, [LinearConstraint([1, 1], lb=2.1)], [bumpy - bumpy <= -1]):
        result = solve(bumpy, SQUARE, constraints=constraints, backend=backend)
        assert (result.status, result.x, result.fun, result.bound) == (
            "infeasible",
            None,
            worst,
            worst,
        )
    stopped = solve(bumpy, SQUARE, constraints=beyond, node_limit=0)
    assert (stopped.status, stopped.x, stopped.gap) == ("node_limit", None, math.inf)


def test_rounding_does_not_cut_off_an_exact_sum(bumpy):
    bounds = [palm.Choice([0.1, 0.5]), palm.Choice([0.2, 0.9])]
    result = palm.minimize(bumpy, bounds, constraints=LinearConstraint([1, 1], 0.3, 0.3))
    assert (result.status, result.x.tolist()) == ("optimal", [0.1, 0.2])


def test_one_hot_categories(backend):
    rng = np.random.default_rng(0)
    X = np.column_stack([rng.random(40), np.eye(4)[rng.integers(4, size=40)]])
    model = palm.PosteriorMean.from_data(
        X, rng.normal(size=40), lengthscales=[0.2, 1, 1, 1, 1], noise=0.1
    )
    one_hot = LinearConstraint([0, 1, 1, 1, 1], 1, 1)
    result = palm.minimize(
        model, [(0, 1)] * 5, integrality=[0, 1, 1, 1, 1], constraints=one_hot, backend=backend
    )
    grid = [[x, *row] for x, row in itertools.product(np.linspace(0, 1, 500), np.eye(4))]
    assert sorted(result.x[1:]) == [0, 0, 0, 1]
    assert result.bound <= result.fun <= model.predict(grid).min() + result.gap


@pytest.mark.parametrize("seed", range(5))
def test_linear_programmes_agree_with_scipy(seed):
    rng = np.random.default_rng(seed)
    cost, rows = rng.normal(size=6), LinearConstraint(rng.normal(size=(5, 6)), ub=rng.random(5))
    integrality = [1, 1, 1, 0, 0, 0]
    expected = milp(cost, constraints=rows, integrality=integrality, bounds=(-5, 5)).fun
    result = palm.minimize(
        palm.linear(cost), [(-5, 5)] * 6, constraints=rows, integrality=integrality, abs_gap=1e-6
    )
    assert result.success
    assert result.fun == pytest.approx(expected, abs=1e-5)


@pytest.mark.parametrize(
    "function", [sum, NonlinearConstraint(sum, 0, 1), {"type": "eq", "fun": sum}]
)
def test_a_python_function_is_refused(bumpy, function):
    with pytest.raises(palm.InputError, match="cannot be certified"):
        palm.minimize(bumpy, constraints=function)


@pytest.mark.parametrize(
    ("mistake", "message"),
    [
        (lambda m: 0 <= m <= 1, "two constraints"),
        (lambda m: m < 1, "strict"),
        (lambda m: m ** "two", "real numbers"),
        (lambda m: m / 0, "zero"),
        (lambda m: m + "a", "from_model"),
        (lambda m: m + np.nan, "nan"),
        (lambda m: m + palm.linear([1, 2, 3]), "2 and 3 inputs"),
        (lambda m: palm.minimize(m, constraints=[m != 1]), "not a constraint"),
        (lambda m: palm.minimize(m, constraints=LinearConstraint([1, 1, 1])), "2 columns"),
        (lambda m: palm.minimize(m, constraints=LinearConstraint([1, 1], 2, 1)), "Swap"),
        (lambda m: palm.Choice([]), "one or more"),
        (lambda m: palm.minimize(m, [palm.Choice(["red"])] * m.dimension), "real numbers"),
    ],
)
def test_mistakes(bumpy, mistake, message):
    with pytest.raises(palm.InputError, match=message):
        mistake(bumpy)
