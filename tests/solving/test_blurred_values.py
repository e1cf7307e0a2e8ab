"""Where rounding blurs an acquisition function, `fun` is no better than its exact value."""

import mpmath
import numpy as np
import pytest

import palm

X = np.random.default_rng(0).random(10)
Y = np.sin(4 * X)
MODEL = palm.PosteriorMean.from_data(X, Y, lengthscales=0.3, noise=0.0)


def exact_posterior(x):
    def kernel(first, second):
        return mpmath.exp(-(((mpmath.mpf(first) - second) / 0.3) ** 2) / 2)

    cross = mpmath.matrix([kernel(x, run) for run in X])
    weights = mpmath.lu_solve(mpmath.matrix([[kernel(a, b) for b in X] for a in X]), cross)
    variance = 1 - mpmath.fdot(weights, cross) + 1e-24
    return mpmath.fdot(MODEL.alpha.tolist(), cross), mpmath.sqrt(variance)


def exact_improvement(gain, deviation):
    return deviation * mpmath.npdf(gain / deviation) + gain * mpmath.ncdf(gain / deviation)


@pytest.mark.parametrize("run", [0, 4])
@pytest.mark.parametrize("kind", ["probability", "improvement", "log improvement", "bound"])
def test_the_optimum_lies_between_the_value_and_the_bound(kind, run):
    level = Y[run]
    expression, exact = {
        "probability": (
            palm.log_probability(level <= MODEL),
            lambda gain, deviation: mpmath.log(mpmath.ncdf(gain / deviation)),
        ),
        "improvement": (palm.expected_improvement(MODEL, level, maximize=True), exact_improvement),
        "log improvement": (
            palm.log_expected_improvement(MODEL, level, maximize=True),
            lambda gain, deviation: mpmath.log(exact_improvement(gain, deviation)),
        ),
        "bound": (palm.lcb(MODEL) - level, lambda gain, deviation: gain - 2 * deviation),
    }[kind]
    near = [(X[run] - 1e-8, X[run] + 1e-8)]
    result = palm.maximize(expression, near, node_limit=1, abs_gap=0, backend="native")
    with mpmath.workdps(60):
        mean, deviation = exact_posterior(result.x[0])
        assert result.fun <= exact(mean - level, deviation) <= result.bound
