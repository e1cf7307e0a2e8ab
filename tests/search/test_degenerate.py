"""Lopsided and degenerate problems end, with the right answer, in few nodes."""

import numpy as np
import pytest
from scipy.optimize import LinearConstraint

import palm

X = np.random.default_rng(0).random((20, 3))
Y = np.sin(5 * X).sum(axis=1)
FEW = {"node_limit": 5000}


def with_extra_inputs(lengthscales):
    """A model of `X`, with more inputs that have these lengthscales."""
    extra = np.random.default_rng(1).random((len(X), len(lengthscales)))
    component = palm.Component("matern32", [0.4] * 3 + lengthscales)
    return palm.PosteriorMean.from_components(np.hstack([X, extra]), Y, [component])


@pytest.mark.parametrize("widest", [1e10, 1e15])
@pytest.mark.parametrize("limit", [LinearConstraint([2, 2], ub=5), palm.linear([2, 2]) <= 5])
def test_a_wide_bound_does_not_excuse_a_violation(widest, limit):
    bounds = [(0, 10), (0, widest)]
    result = palm.maximize(
        palm.linear([1, 1]), bounds, integrality=1, constraints=limit, abs_gap=0.5
    )
    assert result.x.sum() <= 2 <= result.bound


def test_a_huge_coefficient_does_not_excuse_a_violation():
    switch = [LinearConstraint([1, -1e9], ub=0)]
    cost, settings = palm.linear([-1, 10]), {"bounds": [(0, 1)] * 2, "integrality": [0, 1]}
    assert palm.minimize(cost, constraints=switch, **settings).fun == pytest.approx(0, abs=1e-12)
    impossible = [*switch, LinearConstraint(np.eye(2), [0.5, 0], [1, 0])]
    assert palm.minimize(cost, constraints=impossible, **settings).status == "infeasible"


def test_a_steep_hinge_does_not_excuse_a_violation():
    position = palm.linear([1])
    limit = position + 1e9 * palm.hinge(position - 0.9) <= 0.25
    assert palm.maximize(position, [(0, 1)], constraints=limit, **FEW).fun < 0.25 + 1e-5


def test_a_hinge_on_an_input_with_a_long_lengthscale():
    last = palm.linear([0, 0, 0, 1])
    distance = palm.hinge(last - 0.5) + palm.hinge(0.5 - last)
    objective = with_extra_inputs([1e5]) + distance
    result = palm.minimize(objective, [(0, 1)] * 4, constraints=distance >= 0.2, **FEW)
    assert result.success
    assert abs(result.x[3] - 0.5) == pytest.approx(0.2, abs=1e-3)


def test_unused_inputs_are_never_split():
    def nodes(unused):
        limit = LinearConstraint([1] * 3 + [0] * unused, lb=1.5)
        return palm.minimize(with_extra_inputs([np.inf] * unused), constraints=limit, **FEW).nodes

    assert nodes(6) <= 2 * nodes(0)


def test_constant_objectives():
    flat = palm.PosteriorMean(np.eye(10), np.zeros(10), lengthscales=1, offset=5)
    limit = LinearConstraint([1] * 10, 1, 1)
    for constraints in ([], limit):
        result = palm.minimize(flat, constraints=constraints, **FEW)
        assert (result.status, result.fun) == ("optimal", 5)
    first = palm.linear([1, 0, 0, 0, 0, 0])
    assert palm.minimize(first, [(1, 2)] * 6, abs_gap=0, **FEW).status == "precision_limit"


def test_an_input_with_only_a_few_floats_in_its_range():
    model = palm.PosteriorMean.from_data(
        X + np.array([1e15, 0, 0]), Y, lengthscales=0.4, noise=1e-2
    )
    assert palm.minimize(model, **FEW).status == "precision_limit"


def test_a_kink_too_steep_for_the_floats_around_it():
    """The mean changes by 1e-4 from one float to the next, which is more than the default gap."""
    centres = [1000000.17740015, 1000000.17740028]
    model = palm.PosteriorMean(centres, [6.4e5, -6.4e5], kernel="matern12", lengthscales=1.3)
    result = palm.minimize(model, [(1e6 - 1, 1e6 + 1)], **FEW)
    assert result.status == "precision_limit"
    assert result.bound <= model.predict(centres).min() <= result.bound + 2e-4


def test_an_unnamed_model_inside_a_named_sum():
    def model(columns, names=None):
        return palm.PosteriorMean(X[:, columns] + columns, Y, lengthscales=1, feature_names=names)

    limit = model([1, 0], ["b", "a"]) + model([1, 0]) <= 1e3
    whole = model([0, 1, 2], ["a", "b", "c"])
    limited, free = (palm.minimize(whole, constraints=c, abs_gap=1e-7) for c in (limit, None))
    assert limited.fun == pytest.approx(free.fun)


def test_sizes_that_would_overflow_are_refused():
    gp = palm.PosteriorMean.from_data(X, Y, kernel="matern52", lengthscales=1e-6, noise=0.1)
    with pytest.raises(palm.InputError, match="lengthscales"):
        palm.maximize(palm.std(gp), [(-1e150, 1e150)] * 3)
    with pytest.raises(palm.InputError, match="shape must lie"):
        palm.PosteriorMean(X, Y, kernel="rational_quadratic", shape=1e-300, lengthscales=1)
