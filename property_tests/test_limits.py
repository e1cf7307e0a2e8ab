"""Many inputs under limits on nearly polynomial models: cubics, branching and whole solves."""

import math

import numpy as np
from hypothesis import given, settings
from hypothesis import strategies as st

import palm
from palm._bounds.forms.branching import ErrorBranching
from palm._bounds.scheduler import WorkLedger
from palm._bounds.sums.bounder import SumBounder
from palm._bounds.sums.loops import METHODS
from palm._compiled.workers import Workers
from palm._problem.building import build_problem
from property_tests import reference
from property_tests.strategies import generators


def smooth_fit(rng, inputs, count, kernel="matern52", sign=1.0):
    """Lengthscales of 2 to 40 times the box, and so huge weights that cancel."""
    X, lengths = rng.random((count, inputs)), 2 * 20 ** rng.random(inputs)
    ridge = sign * (X - 0.5) @ (lengths.min() / lengths)
    return palm.PosteriorMean.from_data(
        X, ridge - 0.3 * ridge**2, kernel=kernel, lengthscales=lengths, variance=30.0, noise=1e-3
    )


@settings(max_examples=settings().max_examples // 20)
@given(generators, st.sampled_from([11, 16]), st.sampled_from(["matern32", "matern52", "rbf"]))
def test_a_cubic_in_many_inputs_lies_below_the_mean(rng, inputs, kernel):
    model = smooth_fit(rng, inputs, 40, kernel)
    (kernel_sum,) = build_problem(model, [(0, 1)] * inputs).objective.parts
    ledger = WorkLedger(off=frozenset(METHODS) - {"cubic"})
    bounder, widths = SumBounder(kernel_sum, Workers(), ledger), 0.5 ** rng.integers(4, size=inputs)
    upper = (lower := (1 - widths) * rng.random(inputs)) + widths
    bounder.enclose(*np.tile([lower, upper], 600).reshape(2, 600, inputs), math.inf, False)
    (floor,), (quadratic,) = bounder.enclose(lower[None], upper[None], math.inf, True)

    points = reference.critical_points(model, lower, upper)
    heights = reference.quadratic_at(quadratic, lower, upper, points) + model.offset
    closest = (reference.mean(model, points) - heights).argmin()
    assert -math.inf < float(heights[closest]) <= reference.exact_mean(model, points[closest])
    assert floor + model.offset <= reference.least_mean(model, lower, upper)


def test_branching_on_the_error_closes_a_cost_under_limits_in_fewer_boxes(monkeypatch):
    """The second limit is never near, but its lengthscales are the shortest."""
    rng = np.random.default_rng(0)
    idle = palm.PosteriorMean(
        rng.random((5, 12)), np.ones(5), lengthscales=np.geomspace(0.1, 1, 12)
    )
    limits = [smooth_fit(rng, 12, 120) >= 0.1, idle <= 10]
    cost, box = palm.linear(rng.uniform(1, 3, 12)), [(0, 1)] * 12
    result = palm.minimize(cost, box, constraints=limits, rel_gap=1e-3, node_limit=1500)
    assert result.success

    monkeypatch.setattr(ErrorBranching, "of", lambda *_: None)
    plain = palm.minimize(cost, box, constraints=limits, rel_gap=1e-3, node_limit=1500)
    assert 1.5 * result.nodes < plain.nodes
    assert max(result.bound, plain.bound) <= min(result.fun, plain.fun)
