"""Acquisition functions of a weighted sum of independent processes, against 50 digits."""

import math

import mpmath
import numpy as np
from hypothesis import given
from hypothesis import strategies as st

import palm
from palm._bounds.forms.estimator import Estimator
from palm._bounds.relaxator import Nodes, Target
from palm._bounds.uncertainty.kriging_dual import KrigingDual
from palm._model.acquisition import LogImprovement
from palm._problem.building import build_problem
from property_tests import reference
from property_tests.contexts import context_of
from property_tests.families import pooled_deviation
from property_tests.strategies import generators


@given(
    rng=generators,
    second=st.sampled_from(["rbf", "rbf", "matern52", "matern12"]),
    noise=st.sampled_from([0.3, 1e-2, 1e-6]),
    is_improvement=st.booleans(),
    share=st.sampled_from([-1e-2, 1e-6, 0.3]),
)
@mpmath.workdps(reference.DIGITS)
def test_nothing_below_the_cutoff_is_lost(rng, second, noise, is_improvement, share):
    """Each has its own runs and lengthscales. Two RBF kernels share a tilt."""
    dimension, terms = int(rng.integers(1, 4)), []
    for kernel, count in (("rbf", 6), (second, 4)):
        X, scales = 0.6 * rng.normal(size=(count, dimension)), 10 ** rng.uniform(-0.4, 1, dimension)
        model = palm.PosteriorMean.from_data(
            X, rng.normal(size=count), kernel=kernel, lengthscales=scales, noise=noise, variance=2.0
        )
        terms.append((rng.choice([-1, 1]) * 10 ** rng.uniform(-1, 0.3), model))
    deviation = pooled_deviation(terms)
    centre, half = rng.normal(size=dimension) * 0.7, 10.0 ** rng.uniform(-1.7, 0, dimension)
    lower, upper, best = centre - half, centre + half, deviation.operand.predict(centre)[0] - 0.3
    expression = deviation.operand - 2 * deviation
    if is_improvement:
        expression = -LogImprovement(best - deviation.operand, deviation)

    points = reference.hard_points(X, lower, upper)
    points = reference.with_local_minimiser(expression.predict, points, lower, upper)
    values = expression.predict(points)
    cutoff = float(values.min() + share * np.ptp(values))
    problem = build_problem(expression, np.column_stack([lower, upper]))
    nodes, target = Nodes.unknown(lower[None], upper[None]), Target(cutoff, 0.0, math.inf)
    (bound,), _, _, low, high, _ = KrigingDual.of(context_of(problem), ()).bound(nodes, target)
    floor, quadratic = Estimator().under(problem.objective, lower[None], upper[None])

    is_cut = ((points < low) | (points > high)).any(axis=1)
    for row in values.argmin(), np.where(is_cut, values, np.inf).argmin():
        point = points[[row]]
        mean = sum(weight * reference.exact_mean(model, point[0]) for weight, model in terms)
        sd = mpmath.norm([w * reference.exact_deviations(it, noise, point)[0] for w, it in terms])
        exact = (
            -reference.exact_log_improvement(best - mean, sd) if is_improvement else mean - 2 * sd
        )
        assert exact >= max(bound, floor[0])
        assert exact >= float(reference.quadratic_at(quadratic[0], lower, upper, point)[0])
        assert exact >= cutoff or not is_cut[row]
        least, most = problem.objective.range_at(point)
        assert least[0] <= exact <= most[0]
