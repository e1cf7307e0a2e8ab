"""Points for models that equalities tie together. No box is bounded: the descents find them."""

import numpy as np
import pytest
from scipy.optimize import minimize

import palm
from palm._problem.building import build_problem

X = np.random.default_rng(4).random((25, 2))
KERNEL = {"lengthscales": 0.7, "variance": 9.0, "offset": 3.0}
OUTPUT = palm.PosteriorMean.from_data(
    X, 8 * X[:, 0] * np.sin(1 + 1.5 * X[:, 1]), noise=1e-3, **KERNEL
)
PRICES = np.random.default_rng(5).uniform(1, 3, (12, 2)) * [3, 1]
DEMANDS = np.random.default_rng(6).uniform(2, 6, 12)

SPELLINGS = {
    "equality": lambda miss: [miss == 0],
    "two sides": lambda miss: [miss <= 0, 1e4 * miss >= 0],
    "magnitude": lambda miss: [abs(miss) <= 0],
    "narrow band": lambda miss: [abs(miss) <= 1e-7],
    "said twice": lambda miss: [miss == 0, 2 * miss == 0],
}


def plan(weeks, spelling="equality", stocks=(0, 4)):
    cost, rules, bounds, before = 0, [], {}, 0
    for week in range(weeks):
        names = [f"feed{week}", f"heat{week}"]
        (stock,) = palm.inputs([f"stock{week}"])
        made = palm.PosteriorMean(X, OUTPUT.alpha, feature_names=names, **KERNEL)
        rules += SPELLINGS[spelling](before + made - DEMANDS[week] - stock)
        bounds |= dict.fromkeys(names, (0, 1)) | {f"stock{week}": stocks}
        cost = cost + palm.linear(dict(zip(names, PRICES[week], strict=True))) + 0.3 * stock
        before = stock
    return cost, bounds, rules


def stocks_after(settings):
    settings = np.reshape(settings, (-1, 2))
    return np.cumsum(OUTPUT.predict(settings) - DEMANDS[: len(settings)])


def assert_balanced(result, weeks):
    table = [[result.settings[f"{n}{w}"] for n in ("feed", "heat", "stock")] for w in range(weeks)]
    table = np.array(table)
    np.testing.assert_allclose(table[:, 2], stocks_after(table[:, :2]), rtol=0, atol=2e-6)


def cost_by_slsqp(weeks):
    """With the stocks substituted out."""
    found = minimize(
        lambda x: PRICES[:weeks].ravel() @ x + 0.3 * stocks_after(x).sum(),
        np.full(2 * weeks, 0.5),
        bounds=[(0, 1)] * (2 * weeks),
        constraints={"type": "ineq", "fun": lambda x: np.append(s := stocks_after(x), 4 - s)},
        method="SLSQP",
    )
    assert found.success
    return found.fun


@pytest.mark.parametrize(
    ("weeks", "spelling"), [(6, "equality"), (12, "equality"), *((4, name) for name in SPELLINGS)]
)
def test_the_first_point_is_about_as_good_as_slsqps(weeks, spelling):
    cost, bounds, rules = plan(weeks, spelling)
    result = palm.minimize(cost, bounds, constraints=rules, node_limit=0)
    assert_balanced(result, weeks)
    assert result.fun <= 1.02 * cost_by_slsqp(weeks)  # either may find the better local optimum


def test_whole_stocks():
    cost, bounds, rules = plan(5, stocks=palm.Choice(range(5)))
    assert_balanced(palm.minimize(cost, bounds, constraints=rules, node_limit=0), 5)


def test_many_targets_at_once():
    rng = np.random.default_rng(2)
    runs, recipe = rng.random((50, 9)), rng.random(9)
    cost, *outcomes = (
        palm.PosteriorMean.from_data(runs, y, lengthscales=1.0, noise=1e-2)
        for y in rng.normal(size=(7, 50))
    )
    rules = [outcome == outcome.predict(recipe)[0] for outcome in outcomes]
    result = palm.minimize(cost, [(0, 1)] * 9, constraints=rules, node_limit=0)
    for outcome in outcomes:
        assert outcome.predict(result.x) == pytest.approx(outcome.predict(recipe), abs=1e-7)


def test_only_limits_with_no_room_between_them_are_an_equality():
    rules = [OUTPUT <= 5, OUTPUT == 3, OUTPUT >= 2.999, palm.hinge(OUTPUT - 99) <= 0]
    is_side, is_first = build_problem(OUTPUT, constraints=rules).equalities
    assert (np.flatnonzero(is_side).tolist(), np.flatnonzero(is_first).tolist()) == ([1, 2], [1])


def test_rounding_does_not_hide_an_equality_on_a_noise_free_fit():
    exact = palm.PosteriorMean.from_data(X, np.sin(7 * X.prod(axis=1)), lengthscales=2, noise=1e-10)
    assert np.abs(exact.alpha).sum() > 1e8
    assert build_problem(OUTPUT, constraints=exact == 0.5).equalities[0].all()
