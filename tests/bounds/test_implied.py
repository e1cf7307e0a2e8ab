"""A bound uses what the constraints imply about the terms of the objective."""

from itertools import accumulate

import numpy as np
import pytest

import palm

X = np.random.default_rng(3).random((30, 2))
FIT = {"kernel": "matern52", "lengthscales": 1.0, "variance": 30.0, "offset": 2.0}
ALPHA = palm.PosteriorMean.from_data(X, 8 * X[:, 0] * np.sin(3 * X[:, 1]), noise=1e-3, **FIT).alpha
NAMES = [[f"rate{period}", f"heat{period}"] for period in range(5)]
BOX = {name: (0.01, 1) for pair in NAMES for name in pair}
MADE = [palm.PosteriorMean(X, ALPHA, feature_names=pair, **FIT) for pair in NAMES]
STOCKS = list(accumulate(made - 3 for made in MADE))


def early_bound(cost, rules):
    result = palm.minimize(cost, BOX, constraints=rules, node_limit=2)
    assert result.x is None or result.bound <= result.fun
    return result.bound


@pytest.mark.parametrize("terms", [MADE, STOCKS], ids=["each", "running sums"])
def test_a_sum_of_limited_terms(terms):
    cost = sum(0.3 * term for term in terms) + palm.linear(dict.fromkeys(BOX, 1.0))
    assert early_bound(cost, [7 * term >= 7 for term in terms]) >= 1.6 - 1e-6


@pytest.mark.parametrize(
    ("function", "least"),
    [
        (lambda term: term**3, 1.0),
        (lambda term: term * (term + 1), 2.0),
        (lambda term: -1 / term, -1.0),
        (lambda term: palm.hinge(term + 1), 2.0),
    ],
)
def test_functions_of_limited_terms(function, least):
    rules = [stock >= 1 for stock in STOCKS]
    assert early_bound(sum(map(function, STOCKS)), rules) >= 5 * least - 1e-6


def test_a_product_that_is_written_twice():
    cost = sum(made * stock for made, stock in zip(MADE, STOCKS, strict=True))
    rules = [made * stock >= 2 for made, stock in zip(MADE, STOCKS, strict=True)]
    assert early_bound(cost, rules) >= 10 - 1e-6


def test_another_model_on_the_same_data_is_another_term():
    other = palm.PosteriorMean(X, ALPHA + 0.01, feature_names=NAMES[0], **FIT)
    box = dict.fromkeys(NAMES[0], (0, 1))
    assert palm.minimize(MADE[0], box, constraints=other >= 10).bound < 4


@pytest.mark.parametrize("function", [lambda term: -term, lambda term: term**2])
def test_a_draw_at_mixed_inputs_is_one_term_with_its_negative(function):
    model, (u, v) = palm.PosteriorMean.from_data(X, X[:, 0], noise=1.0, **FIT), palm.inputs(2)
    draw = palm.sample(model, seed=0).at([u + v, v]) - 10
    result = palm.minimize(function(draw), [(0, 2)] * 2, constraints=draw <= -12, node_limit=2)
    assert result.bound == pytest.approx(function(-12.0))
