"""An acquisition function as a kernel sum, against its exact value."""

import math
from dataclasses import replace

import mpmath
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import palm
from palm._bounds.forms.estimator import Estimator
from palm._bounds.forms.thinning import thinned
from palm._bounds.relaxator import Nodes, Target
from palm._bounds.uncertainty.kriging_dual import KrigingDual
from palm._bounds.uncertainty.variance_dual import VarianceDual, losses_of
from palm._model.components import Uncertainty
from palm._model.mean import rebuild
from palm._problem.building import build_problem
from property_tests import reference
from property_tests.contexts import context_of
from property_tests.strategies import KERNELS, boxes, generators, models

KINDS = ("bound", "deviation", "improvement", "logarithm", "probability")


def acquisition(kind, model, best):
    """An expression to minimise, and its exact value from the mean and the standard deviation."""
    return {
        "bound": lambda: (palm.lcb(model, 2.0), lambda mean, sd: mean - 2 * sd),
        "deviation": lambda: (-palm.std(model), lambda _, sd: -sd),
        "improvement": lambda: (
            -palm.expected_improvement(model, best),
            lambda mean, sd: -reference.exact_improvement(best - mean, sd),
        ),
        "logarithm": lambda: (
            -palm.log_expected_improvement(model, best),
            lambda mean, sd: -reference.exact_log_improvement(best - mean, sd),
        ),
        "probability": lambda: (
            -palm.log_probability(model <= best),
            lambda mean, sd: -reference.exact_log_probability(best - mean, sd),
        ),
    }[kind]()


def check(model, noise, kind, best, lower, upper, share, kept=None):
    """The cutoff lies that share of the values' range above the least.

    With a number of points to be `kept`, it is the dual of that thinned variance alone.
    """
    expression, exact = acquisition(kind, model, best)
    points = reference.hard_points(model.X, lower, upper)
    points = reference.with_local_minimiser(expression.predict, points, lower, upper)
    values = expression.predict(points)
    cutoff = float(values.min() + share * np.ptp(values))
    context = context_of(build_problem(expression, np.column_stack([lower, upper])))
    nodes, target = Nodes.unknown(lower[None], upper[None]), Target(cutoff, 0.0, math.inf)
    dual = KrigingDual.of(context, ())
    if kept:
        thin = replace(context, objective=thinned(context.objective, lower[None], kept))
        dual = VarianceDual(thin, losses_of(dual, context))
    (bound,), _, _, low, high, _ = dual.bound(nodes, target)

    # The lowest point, and the lowest of those cut off.
    is_cut = ((points < low) | (points > high)).any(axis=1)
    rows = [values.argmin(), np.where(is_cut, values, np.inf).argmin()]
    with mpmath.workdps(reference.DIGITS):
        deviations = reference.exact_deviations(model, noise, points[rows])
        floor = 1e-24 * model.components[0].variance * (kind in ("logarithm", "probability"))
        for row, sd in zip(rows, deviations, strict=True):
            value = exact(reference.exact_mean(model, points[row]), mpmath.sqrt(sd**2 + floor))
            assert value >= bound
            assert value >= cutoff or not is_cut[row]


@pytest.mark.parametrize("kernel", KERNELS)
@given(
    data=st.data(),
    noise=st.sampled_from([0.3, 1e-2, 1e-4, 1e-8, 1e-12]),
    kind=st.sampled_from(KINDS),
    lead=st.sampled_from([-30, -3, -1, 0, 0.3, 3]),
    share=st.sampled_from([-1, -1e-3, 1e-6, 1e-2, 0.3]),
    kept=st.sampled_from([None, None, 3, 7]),
)
def test_nothing_below_the_cutoff_is_lost(kernel, data, noise, kind, lead, share, kept):
    model = data.draw(models(kernel, most_points=7, weights=("fitted", "mixed", "negative")))
    prior = model.components[0].variance
    model = rebuild(model, uncertainty=Uncertainty(np.full(len(model.X), noise * prior), None))
    lower, upper = data.draw(boxes(model))
    best = model.predict(lower)[0] + lead * palm.std(model).predict(lower)[0]
    check(model, noise * prior, kind, best, lower, upper, share, kept)


@given(
    kernel=st.sampled_from(("rbf", *KERNELS)),
    rng=generators,
    dimension=st.integers(1, 4),
    noise=st.sampled_from([1e-2, 1e-4, 1e-7]),
    kind=st.sampled_from(KINDS),
    share=st.sampled_from([-1e-2, 1e-6, 0.3]),
    kept=st.sampled_from([None, None, 9]),
)
def test_nor_on_small_boxes_in_dense_data(kernel, rng, dimension, noise, kind, share, kept):
    """There the weights follow the point, and the bound is close enough to show a small slip."""
    X = rng.normal(size=(9, dimension)) * rng.choice([0.2, 0.6])
    y = np.sin(X @ rng.normal(size=dimension)) * rng.choice([0.01, 1.0])
    shape = 2.0 if kernel == "rational_quadratic" else None
    model = palm.PosteriorMean.from_data(
        X, y, kernel=kernel, lengthscales=1.0, noise=noise, shape=shape
    )
    centre, half = rng.normal(size=dimension) * 0.5, 10.0 ** rng.uniform(-1.7, -0.4, dimension)
    check(model, noise, kind, y.min(), centre - half, centre + half, share, kept)


@given(
    data=st.data(),
    noise=st.sampled_from([0.3, 1e-4, 1e-12]),
    kind=st.sampled_from(KINDS),
    lead=st.sampled_from([-30, -1, 0, 3]),
    count=st.integers(1, 8),
)
def test_a_thinned_posterior_bounds_the_whole_one(data, noise, kind, lead, count):
    model = data.draw(models(most_points=7, weights=("fitted", "mixed")))
    prior = model.components[0].variance
    model = rebuild(model, uncertainty=Uncertainty(np.full(len(model.X), noise * prior), None))
    lower, upper = data.draw(boxes(model))
    best = model.predict(lower)[0] + lead * palm.std(model).predict(lower)[0]
    expression, exact = acquisition(kind, model, best)
    objective = build_problem(expression, np.column_stack([lower, upper])).objective
    thin = thinned(objective, np.array([lower, upper]), count)
    (bound,) = Estimator().under(thin, lower[None], upper[None]).floor

    points = reference.hard_points(model.X, lower, upper)
    point = points[expression.predict(points).argmin()]
    with mpmath.workdps(reference.DIGITS):
        (sd,) = reference.exact_deviations(model, noise * prior, point[None])
        floor = 1e-24 * prior * (kind in ("logarithm", "probability"))
        assert exact(reference.exact_mean(model, point), mpmath.sqrt(sd**2 + floor)) >= bound
