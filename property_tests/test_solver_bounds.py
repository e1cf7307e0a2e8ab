"""Each solver's own bound, with the screen off, against an independent evaluation of the model."""

import math

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import palm
from palm._problem.building import build_problem
from palm._relaxation.surrogate import BoxRelaxation
from palm.backends._registry import resolve_backend
from property_tests import reference
from property_tests.strategies import KERNELS, additive_models, cases, generators, models

ENCODINGS = [("scip", False), ("scip", True), ("gurobi", False), ("gurobi", True)]
ENCODINGS += [("highs", False), ("cvxpy", False)]
PRESETS = {"default": palm.Options, "paper": palm.Options.paper}

# A solve costs a thousand times what a closed-form bound does.
FEWER = settings(max_examples=settings().max_examples // 7)

every_encoding = pytest.mark.parametrize(("name", "sos2"), ENCODINGS)
every_preset = pytest.mark.parametrize("preset", PRESETS)


@pytest.fixture(autouse=True)
def solver_bounds_only(monkeypatch):
    """Take away the closed-form floor, which could otherwise stand in for a solver's bound."""
    monkeypatch.setattr(BoxRelaxation, "floor", -math.inf)


def solver_bound(name, options, expression, case, constraints=(), cutoff=math.inf):
    solver = resolve_backend(name)
    solver.open(build_problem(expression, case.bounds, constraints), options, threads=1)
    try:
        (bound,) = solver.bound(palm.NodeBatch(case.lower[None], case.upper[None], cutoff)).bounds
    finally:
        solver.close()
    assert solver.calls > 0
    assert solver.failures == 0
    return bound


def small_models(kernel=None, **settings):
    dimensions = st.sampled_from([1, 2, 2, 3])
    return dimensions.flatmap(lambda d: models(kernel, dimension=d, most_points=4, **settings))


@every_encoding
@every_preset
@pytest.mark.parametrize("kernel", KERNELS)
@FEWER
@given(data=st.data())
def test_bound_lies_below_the_mean(name, sos2, preset, kernel, data):
    case = data.draw(cases(small_models(kernel)))
    bound = solver_bound(name, PRESETS[preset](screening=False, sos2=sos2), case.model, case)
    assert -math.inf < bound <= reference.least_mean(case.model, case.lower, case.upper)


@every_encoding
@every_preset
@FEWER
@given(case=cases(small_models(plain=True)), lead=st.sampled_from([-0.1, -1e-3, 1e-3, 0.1, 1.0]))
def test_bound_is_valid_when_the_solver_stops_at_a_cutoff(name, sos2, preset, case, lead):
    least = reference.least_mean(case.model, case.lower, case.upper)
    options = PRESETS[preset](screening=False, sos2=sos2)
    assert solver_bound(name, options, case.model, case, cutoff=float(least) + lead) <= least


@every_encoding
@every_preset
@FEWER
@given(
    case=cases(additive_models(dimension=2, most_points=3, plain=True, weights=["mixed"])),
    rng=generators,
    factor=st.sampled_from([10.0, -1.0]),
)
def test_no_feasible_point_is_cut_off(name, sos2, preset, case, rng, factor):
    """Each constraint passes through one known point, which may be the only feasible one."""
    model, slope = case.model, rng.normal(size=2)
    points = reference.hard_points(model.X, case.lower, case.upper)
    means, heights = reference.mean(model, points), points.astype(np.longdouble) @ slope
    chosen = rng.integers(len(points))
    level, height = float(means[chosen]), float(heights[chosen])
    row = palm.linear(slope)
    constraints = [model >= np.nextafter(level, -np.inf), row <= height, row >= height]
    expression = model + factor * palm.hinge(model - level + 0.1)

    options = PRESETS[preset](screening=False, sos2=sos2)
    bound = solver_bound(name, options, expression, case, constraints)
    assert -math.inf < bound <= means[chosen] + factor * (means[chosen] - level + 0.1)


@every_encoding
@FEWER
@given(case=cases(small_models(plain=True, weights=["mixed", "fitted"])))
def test_hybrid_bound_is_never_weaker_than_the_analytic_one(name, sos2, case):
    # With no important terms, the paper's relaxation is the analytic bound.
    analytic = solver_bound(name, palm.Options.paper(max_terms=0), case.model, case)
    hybrid = solver_bound(name, palm.Options.paper(sos2=sos2), case.model, case)
    assert hybrid >= analytic - 1e-4 * np.abs(case.model.alpha).sum()
