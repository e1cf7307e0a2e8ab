"""The posterior once some runs are taken as observed at their predicted means."""

from dataclasses import replace

import numpy as np

from palm._base.arrays import Floats
from palm._model.components import kernel_matrix
from palm._model.mean import rebuild
from palm._model.posterior import Posterior

_LEAST_NOISE = 1e-10  # of the prior variance, so that a run may repeat a noise-free one


def after_observing(posterior: Posterior, point: Floats) -> Posterior:
    """The mean stays as it is, and the factor gains one row, in O(N^2) time.

    A mixing matrix adds `m(x) @ z` to the process, for a standard normal `z`. The new row takes up
    `u = m(point) / pivot` of that, and what it shows of `z` leaves the covariance `(I + u u')^-1`.
    """
    from scipy.linalg import solve_triangular

    record, known = posterior.record, posterior.record.uncertainty
    assert known is not None
    centres = np.vstack([record.centres, point - record.origin])
    affine = np.insert(centres, 0, 1.0, axis=1)
    prior = kernel_matrix(record.components, centres[-1:], centres)[0]
    if known.trend_factor is not None:
        prior += (affine @ known.trend_factor) @ (affine[-1] @ known.trend_factor)
    noise = known.noise.mean() if known.observation_noise is None else known.observation_noise
    noise = max(noise, _LEAST_NOISE * prior[-1])

    row = solve_triangular(posterior.factor, prior[:-1], lower=True, check_finite=False)
    square = prior[-1] + noise - row @ row
    if square < 0.5 * noise:  # only by rounding
        noise, square = 2.0 * noise - square, noise
    factor = np.zeros((len(centres), len(centres)), order="F")
    factor[:-1, :-1], factor[-1] = posterior.factor, np.append(row, np.sqrt(square))

    known = replace(known, noise=np.append(known.noise, noise))
    if known.mixing is not None:
        trend = known.trend_mixing
        shown = (row @ known.mixing - (0.0 if trend is None else affine[-1] @ trend)) / factor[
            -1, -1
        ]
        length = np.sqrt(1.0 + shown @ shown)
        root = np.eye(len(shown)) - np.outer(shown, shown) / (length * (1.0 + length))
        mixing = np.vstack([known.mixing, -shown]) @ root
        known = replace(known, mixing=mixing, trend_mixing=None if trend is None else trend @ root)
    alpha = np.append(record.alpha, 0.0)
    model = rebuild(
        posterior.model, centres=centres, alpha=alpha, uncertainty=known, y=None, quality=None
    )
    return Posterior(model, factor)
