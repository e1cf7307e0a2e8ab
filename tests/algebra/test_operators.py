"""The operators as users meet them: their meaning, their domains, and what is refused."""

import itertools

import numpy as np
import pytest
from scipy.optimize import LinearConstraint

import palm

SQUARE = {"a": (0, 1), "b": (0, 1)}
GRID = np.array(list(itertools.product(np.linspace(0, 1, 101), repeat=2)))
a, b = palm.inputs(["a", "b"])


@pytest.fixture(scope="module")
def f():
    X = np.random.default_rng(0).random((25, 2))
    y = np.sin(7 * X[:, 0]) + np.cos(5 * X[:, 1])
    return palm.PosteriorMean.from_data(X, y, lengthscales=0.3, noise=1e-3, feature_names=[*"ab"])


def test_expressions_still_serve_as_keys_and_in_lists(f):
    assert {f: 1, a: 2}[a] == 2
    assert [a, 0.9, b, f].index(f) == 3
    assert b not in [a, f, None]


def test_a_capped_product(f, backend):
    result = palm.maximize(f, SQUARE, constraints=a * b >= 0.4, backend=backend)
    assert result.success
    assert result.x.prod() >= 0.4 - 1e-8
    assert result.bound >= f.predict(GRID[GRID.prod(axis=1) >= 0.4]).max()


def test_a_target_is_met_as_an_equality_or_as_a_distance(f):
    cheapest = palm.minimize(a + b, SQUARE, constraints=f == 0.9)
    assert cheapest.success
    assert f.predict(cheapest.x)[0] == pytest.approx(0.9, abs=1e-7)
    for distance in (abs(f - 0.9), (f - 0.9) ** 2):
        assert palm.minimize(distance, SQUARE, abs_gap=5e-9).fun < 1e-8


def test_an_input_that_no_model_has(f):
    (budget,) = palm.inputs(["budget"])
    objective, rule = f - budget**2, a + b + 0.5 <= budget
    result = palm.maximize(objective, SQUARE | {"budget": (0, 3)}, constraints=rule)
    assert list(result.settings) == ["a", "b", "budget"]
    best = (f.predict(GRID) - (GRID.sum(axis=1) + 0.5) ** 2).max()
    assert best - result.gap <= result.fun <= result.bound
    with pytest.raises(palm.InputError, match="'budget' has no training data"):
        palm.maximize(objective, SQUARE)


def test_infeasible_is_proved_through_a_product(f):
    result = palm.minimize(f, SQUARE, constraints=[a * b >= 0.6, a + b <= 1.5])
    assert result.status == "infeasible"


def test_a_point_outside_a_domain_is_infeasible(f):
    assert np.isnan(palm.sqrt(a - 0.5).predict([0.2, 0.0])[0])
    at_the_edge = palm.minimize(palm.sqrt(a - 0.5) + a + b, SQUARE, abs_gap=1e-7)
    assert at_the_edge.x == pytest.approx([0.5, 0], abs=1e-7)
    assert palm.maximize(palm.log(f - 5), SQUARE).status == "infeasible"
    assert palm.minimize(f + 0.1 / a, SQUARE).x[0] > 0


@pytest.mark.parametrize("build", [lambda f: 1 / f, lambda f: palm.log(f), lambda f: f - 1 / a])
def test_an_objective_with_no_bound_is_refused(f, build):
    with pytest.raises(palm.InputError, match=r"no lower bound.*near a = "):
        palm.minimize(build(f), SQUARE)


def test_a_constraint_may_keep_a_divisor_from_zero(f):
    result = palm.maximize(1 / f, SQUARE, constraints=f >= 0.5, abs_gap=5e-7)
    assert result.success
    assert result.fun == pytest.approx(2, abs=1e-6)


def test_three_of_ten_ingredients_agree_with_every_triple():
    rng = np.random.default_rng(0)
    model = palm.PosteriorMean(
        rng.dirichlet([0.5] * 10, 40), -rng.random(40), lengthscales=0.35, kernel="matern52"
    )
    rules = [LinearConstraint(np.ones(10), 1, 1), palm.at_most(3, range(10))]
    result = palm.minimize(model, [(0, 1)] * 10, constraints=rules)
    shares = np.array([(i, j, 12 - i - j) for i in range(13) for j in range(13 - i)]) / 12
    blends = [shares @ np.eye(10)[list(triple)] for triple in itertools.combinations(range(10), 3)]
    assert result.success
    assert np.count_nonzero(result.x) <= 3
    assert result.bound <= result.fun <= model.predict(np.vstack(blends)).min() + result.gap


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: a / 0, "divided by zero"),
        (lambda: (-2) ** a, "above zero"),
        (lambda: a < 1, "strict inequality"),
        (lambda: max(a, 2 * a), "palm.maximum"),
        (lambda: palm.minimize(a, SQUARE, constraints=[a != 1]), "palm.Choice"),
        (lambda: palm.log(2.0), "use NumPy's"),
        (lambda: palm.maximum(1, 2), "at least one expression"),
        (lambda: palm.at_most(2, "ab"), "list of inputs"),
        (lambda: palm.Choice([(1, 0)]), "Swap them"),
        (lambda: palm.minimize(a, SQUARE, constraints=palm.at_most(1, ["a", "c"])), r"\['c'\]"),
    ],
)
def test_mistakes_are_named(build, message):
    with pytest.raises(palm.InputError, match=message):
        build()
