"""Problems with hundreds of points, of every kind that some bound serves.

Each comes with its own evaluation in extended precision. A new bound that none of them reaches
fails `test_conformance`, and needs a family here.
"""

from typing import Any, NamedTuple

import mpmath
import numpy as np
from scipy.optimize import LinearConstraint

import palm
from palm._model.acquisition import Deviation
from palm._model.encoding import Encoding, Feature
from palm._model.mean import assemble
from palm._model.pooled import PooledPosterior
from property_tests import reference
from property_tests.strategies import KERNELS

SIDE = (0.0, 1.0)


class Instance(NamedTuple):
    """To minimise in the unit box. `at` is infinite where a point is infeasible."""

    expression: palm.Expression
    at: Any
    starts: np.ndarray
    constraints: tuple = ()


def fitted(rng, inputs, kernel=None, hollows=3, noises=(1e-4, 1e-2, 0.3), depth=3):
    """A fit to runs that gather around some hollows, which may lie outside the box; its noise."""
    kernel, count = kernel or str(rng.choice(["rbf", *KERNELS])), int(rng.integers(100, 220))
    centres = rng.uniform(-0.05, 1.05, (hollows, inputs))
    spreads = rng.uniform(0.01, 0.25, (count, 1))
    X = np.resize(centres, (count, inputs)) + spreads * rng.normal(size=(count, inputs))
    distances = np.linalg.norm(X[:, None] - centres, axis=2)
    variance, share = rng.choice([0.04, 9.0]), rng.choice(noises)
    y = -depth * (np.exp(-3 * distances) * 0.97 ** np.arange(hollows)).max(axis=1)
    model = palm.PosteriorMean.from_data(
        X,
        np.sqrt(variance) * (y + np.sqrt(share) * rng.normal(size=count)),
        kernel=kernel,
        lengthscales=rng.uniform(0.25, 0.4, inputs),
        variance=variance,
        offset=np.sqrt(variance) * rng.choice([-0.3, 0.3]),
        noise=variance * share,
        shape=2.0 if kernel == "rational_quadratic" else None,
    )
    return model, variance * share


def mean(rng, inputs=None, kernel=None, **settings):
    model, _ = fitted(rng, inputs or int(rng.integers(1, 5)), kernel, **settings)
    return Instance(model, lambda x: reference.mean(model, x), model.X.clip(*SIDE))


def wide_mean(rng):
    return mean(rng, 12, "rbf", noises=[0.05])


def acquisition(rng, inputs=None, kernel=None, **settings):
    """Half of them are of a new observation, whose noise adds to the variance."""
    model, noise = fitted(rng, inputs or int(rng.integers(1, 5)), kernel, **settings)
    is_noisy, best = bool(rng.random() < 0.5), float(model.predict(model.X).min())
    expression, formula = [
        (palm.lcb(model, 2.0, observation_noise=is_noisy), lambda mean, sd: mean - 2 * sd),
        (
            -palm.log_expected_improvement(model, best, observation_noise=is_noisy),
            lambda mean, sd: -reference.exact_log_improvement(best - mean, sd),
        ),
    ][int(rng.random() < 0.3)]
    variances = reference.variance_function(model, noise)

    def at(x):
        pairs = zip(reference.mean(model, x), np.sqrt(variances(x) + is_noisy * noise), strict=True)
        return np.array([float(formula(*(mpmath.mpf(float(it)) for it in pair))) for pair in pairs])

    return Instance(expression, at, model.X.clip(*SIDE))


def wide_acquisition(rng):
    return acquisition(rng, 8, "rbf", hollows=1, noises=[0.05, 0.3])


def wide_matern_acquisition(rng):
    """So deep that a floor under the whole box comes near the optimum."""
    return acquisition(rng, 7, "matern52", hollows=1, noises=[0.05, 0.3], depth=30)


def pooled_deviation(terms):
    """Of a weighted sum of models, which is its operand."""
    posteriors = tuple((abs(weight), palm.std(model).posterior) for weight, model in terms)
    total = sum(weight * model for weight, model in terms)
    return Deviation(total, PooledPosterior(posteriors), 0.0)


def two_outputs(rng):
    (first, noise), (second, other) = fitted(rng, 3, "rbf"), fitted(rng, 3)
    deviation = pooled_deviation([(0.7, first), (-0.4, second)])
    own, others = map(reference.variance_function, (first, second), (noise, other))

    def at(x):
        total = 0.7 * reference.mean(first, x) - 0.4 * reference.mean(second, x)
        return total - 2 * np.sqrt(0.7**2 * own(x) + 0.4**2 * others(x))

    return Instance(deviation.operand - 2 * deviation, at, first.X.clip(*SIDE))


def exponential(rng):
    inner, factor = mean(rng), rng.choice([-0.5, 0.5])
    expression = factor * palm.exp(factor * inner.expression)
    return Instance(expression, lambda x: factor * np.exp(factor * inner.at(x)), inner.starts)


def log_scale(rng):
    latent, _ = fitted(rng, 2)
    encoding = Encoding(2, (Feature(0, True, 1.0), Feature(1)))
    points = np.column_stack([np.expm1(latent.X[:, 0]), latent.X[:, 1]])
    model = assemble(
        latent.X,
        latent.alpha,
        latent.components,
        offset=latent.offset,
        encoding=encoding,
        points=points,
    )

    def at(x):
        return reference.mean(latent, np.column_stack([np.log1p(np.longdouble(x[:, 0])), x[:, 1]]))

    return Instance(model, at, points.clip(*SIDE))


def limited(rng):
    """Under a row, and a limit on its sum with another model or on itself."""
    first, second, row = mean(rng, 3), mean(rng, 3), rng.normal(size=3)
    share, starts = rng.choice([0.0, 0.3]), np.vstack([first.starts, second.starts])
    total = first.expression + share * second.expression
    least, most = np.quantile(total.predict(starts), 0.2), np.quantile(starts @ row, 0.8)

    def at(x):
        is_met = (first.at(x) + share * second.at(x) >= least) & (np.longdouble(x) @ row <= most)
        return np.where(is_met, first.at(x), np.inf)

    return Instance(first.expression, at, starts, (total >= least, LinearConstraint(row, ub=most)))


def wide_limited(rng):
    """A cost, under a limit in enough inputs to branch on its error."""
    limit, cost = mean(rng, 7), rng.normal(size=7)
    most = np.median(limit.at(limit.starts)).astype(float)

    def at(x):
        return np.where(limit.at(x) <= most, np.longdouble(x) @ cost, np.inf)

    return Instance(palm.linear(cost), at, limit.starts, (limit.expression <= most,))


def composed(rng):
    first, second, (x, *_) = mean(rng, 2), mean(rng, 2), palm.inputs(2)
    expression = first.expression + x * second.expression + palm.hinge(-1 - first.expression)

    def at(points):
        own = first.at(points)
        return own + points[:, 0] * second.at(points) + np.maximum(-1 - own, 0)

    return Instance(expression, at, np.vstack([first.starts, second.starts]))


def wide_cost(rng):
    whole, x, price = wide_mean(rng), palm.inputs(12), rng.choice([-0.05, 0.05])

    def at(points):
        u, v, w = np.longdouble(points[:, :3].T)
        return whole.at(points) + price * (u * u + v * w)

    return Instance(whole.expression + price * (x[0] ** 2 + x[1] * x[2]), at, whole.starts)


def sparse(rng):
    whole = mean(rng, 5)
    starts = whole.starts * (rng.random(whole.starts.shape).argsort(axis=1) < 2)

    def at(x):
        return np.where(np.count_nonzero(x, axis=1) <= 2, whole.at(x), np.inf)

    return Instance(whole.expression, at, starts, (palm.at_most(2, range(5)),))


FAMILIES = (
    *(mean, wide_mean, acquisition, wide_acquisition, wide_matern_acquisition, two_outputs),
    *(exponential, log_scale, limited, wide_limited, composed, wide_cost, sparse),
)


def witnesses(instance, rng, count=12):
    """Feasible points and their values, the lowest first. Half of them lie near a minimum."""
    starts, predict = instance.starts, instance.expression.predict
    best = starts[predict(starts).argsort()[:1]]
    if not instance.constraints:
        best = reference.with_local_minimiser(
            predict, starts, *np.outer(SIDE, np.ones(starts.shape[1]))
        )[-1:]
    steps = rng.normal(size=(count, best.size)) * 10 ** rng.uniform(-2.5, -0.5, (count, 1))
    others = starts[rng.choice(len(starts), count * (1 + 3 * bool(instance.constraints)))]
    points = np.vstack([best, best + steps * (best != 0), others]).clip(*SIDE)
    values = instance.at(points)
    order = values.argsort()[: np.count_nonzero(values < np.inf)]
    return points[order], values[order]
