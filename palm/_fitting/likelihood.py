"""Maximise scikit-learn's marginal likelihood, for inputs in the unit box and standardised outputs.

Its own optimiser takes a first step as long as the gradient, which grows with the number of rows
and often lands where every lengthscale has collapsed. So the likelihood is taken per row here.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
from scipy.optimize import minimize
from sklearn.gaussian_process import GaussianProcessRegressor, kernels

from palm._base.arrays import Floats, Ints
from palm._model.components import Component

_SMOOTHNESS = {"matern12": 0.5, "matern32": 1.5, "matern52": 2.5}
_STARTS = 6
_SAMPLE_ROWS = 150  # on which the starts are explored
_BLOCK_ROWS = 400  # above this, the likelihood is that of independent blocks of neighbours
_MAX_BLOCKS = 8
_LEAST_NOISE = 1e-6


def most_likely(
    points: Floats,
    targets: Floats,
    known_noise: Floats,
    kernel: str,
    random: np.random.Generator,
    tick: Callable[[], None],
) -> tuple[Component, float]:
    """The most likely kernel, and the variance of the noise beyond `known_noise`."""
    template = _template(kernel, points)

    def likelihood_of(blocks: list[Ints]) -> Callable[[Floats], tuple[float, Floats]]:
        rows = sum(map(len, blocks))
        processes = [
            GaussianProcessRegressor(template, alpha=known_noise[block], optimizer=None).fit(
                points[block], targets[block]
            )
            for block in blocks
        ]

        def loss(theta: Floats) -> tuple[float, Floats]:
            tick()
            values, gradients = zip(
                *(gp.log_marginal_likelihood(theta, True, clone_kernel=False) for gp in processes),
                strict=True,
            )
            return -sum(values) / rows, -np.sum(gradients, axis=0) / rows

        return loss

    def descend(loss: Any, start: Floats) -> Floats:
        options = {"ftol": 1e-6, "gtol": 1e-4, "maxfun": 150}
        found = minimize(loss, start, jac=True, bounds=template.bounds, options=options)
        return np.asarray(found.x)

    rough = likelihood_of([random.permutation(len(points))[:_SAMPLE_ROWS]])
    starts = _starts(template, random)
    candidates = [descend(rough, start) for start in starts]
    if len(points) <= _SAMPLE_ROWS:
        best = min(candidates, key=lambda theta: rough(theta)[0])
    else:
        blocks = _blocks(points, np.arange(len(points)))
        full = likelihood_of([blocks[i] for i in random.permutation(len(blocks))[:_MAX_BLOCKS]])
        # A sample can miss fine detail altogether, so the starts themselves compete too.
        best = descend(full, min(candidates + starts[:2], key=lambda theta: full(theta)[0]))

    fitted = template.clone_with_theta(best)
    variance, radial = fitted.k1.k1.constant_value, fitted.k1.k2
    shape = radial.alpha if kernel == "rational_quadratic" else None
    return Component(kernel, radial.length_scale, variance, shape), float(fitted.k2.noise_level)


def _template(kernel: str, points: Floats) -> Any:
    """`variance * radial + noise`, with the limits of each hyperparameter."""
    # Far below the spacing of an input's values the likelihood is flat, and the mean all needles.
    spacings = np.array([np.median(np.diff(np.unique(column))) for column in points.T])
    limits = np.column_stack([np.maximum(0.25 * spacings, 1e-3), np.full(len(spacings), 1e2)])
    lengths = np.full(len(spacings), 0.3 * np.sqrt(len(spacings)))
    if kernel == "rational_quadratic":  # scikit-learn's has one lengthscale
        radial = kernels.RationalQuadratic(lengths[0], 1.0, limits.min(axis=0), (0.05, 1e2))
    elif kernel == "rbf":
        radial = kernels.RBF(lengths, limits)
    else:
        radial = kernels.Matern(lengths, limits, nu=_SMOOTHNESS[kernel])
    noise = kernels.WhiteKernel(0.1, (_LEAST_NOISE, 10.0))
    return kernels.ConstantKernel(1.0, (1e-3, 1e3)) * radial + noise


def _starts(template: Any, random: np.random.Generator) -> list[Floats]:
    """Logs of the variance, the lengthscales and the noise: a smooth start, a rough one, others."""
    smooth = template.theta
    rough = smooth + np.r_[0.0, np.full(len(smooth) - 2, -2.0), -3.0]
    low, high = np.minimum(smooth, rough) - 0.5, smooth + 1.0
    others = random.uniform(low, high, size=(_STARTS - 2, len(smooth)))
    return list(np.clip([smooth, rough, *others], *template.bounds.T))


def _blocks(points: Floats, rows: Ints) -> list[Ints]:
    """Halve `rows` across their widest input until every block is small."""
    if len(rows) <= _BLOCK_ROWS:
        return [rows]
    widest = points[rows].std(axis=0).argmax()
    halves = np.array_split(rows[np.argsort(points[rows, widest], kind="stable")], 2)
    return [block for half in halves for block in _blocks(points, half)]
