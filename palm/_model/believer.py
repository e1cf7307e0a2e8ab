"""The posterior once some runs are taken as observed at their predicted means."""

from dataclasses import replace

import numpy as np

from palm._base.arrays import Floats
from palm._model.components import Uncertainty, kernel_matrix
from palm._model.mean import rebuild
from palm._model.posterior import Posterior

_LEAST_NOISE = 1e-10  # of the prior variance, so that a run may repeat a noise-free one


def after_observing(posterior: Posterior, points: Floats, usual: float | None = None) -> Posterior:
    """The mean stays as it is, and the factor gains a row for each point, in O(N^2) time each.

    Their noise is `usual`, and by default that of any new observation.
    """
    record, known = posterior.record, posterior.record.uncertainty
    assert known is not None
    old, centres = len(record.centres), np.vstack([record.centres, points - record.origin])
    affine = np.insert(centres[old:], 0, 1.0, axis=1)
    prior = kernel_matrix(record.components, centres[old:], centres)
    if (trend := known.trend_factor) is not None:
        prior += (affine @ trend) @ (trend[0] + centres @ trend[1:]).T
    if usual is None:
        usual = known.noise.mean() if known.observation_noise is None else known.observation_noise

    side = posterior.factor.solve(prior[:, :old].T).T
    noise = np.maximum(usual, _LEAST_NOISE * prior[:, old:].diagonal())
    corner, noise = _noisy_factor(prior[:, old:] - side @ side.T, noise)
    known = replace(known, noise=np.append(known.noise, noise))
    if known.mixing is not None:
        for index, row in enumerate(np.hstack([side, corner])):
            known = _mixed_after(known, row[: old + index + 1], affine[index])
    alpha = np.append(record.alpha, np.zeros(len(noise)))
    model = rebuild(
        posterior.model, centres=centres, alpha=alpha, uncertainty=known, y=None, quality=None
    )
    return Posterior(model, posterior.factor.grown(side, corner))


def _noisy_factor(covariance: Floats, noise: Floats) -> tuple[Floats, Floats]:
    """Cholesky's factor of `covariance + diag(noise)`, and the noise, raised where it must be."""
    factor, noise = np.zeros(covariance.shape, order="F"), noise.copy()
    for j, own in enumerate(noise.tolist()):
        column = covariance[j:, j] - factor[j:, :j] @ factor[j, :j]
        if (square := column[0] + own) < 0.5 * own:  # only by rounding
            noise[j], square = 2.0 * own - square, own
        factor[j, j] = np.sqrt(square)
        factor[j + 1 :, j] = column[1:] / factor[j, j]
    return factor, noise


def _mixed_after(known: Uncertainty, row: Floats, affine: Floats) -> Uncertainty:
    """The mixing matrices, once the factor has gained a row for the point `affine = [1, x]`.

    They add `m(x) @ z` to the process, for a standard normal `z`. The new row takes up
    `u = m(point) / pivot` of that, and what it shows of `z` leaves the covariance `(I + u u')^-1`.
    """
    assert known.mixing is not None
    trend = known.trend_mixing
    shown = (row[:-1] @ known.mixing - (0.0 if trend is None else affine @ trend)) / row[-1]
    length = np.sqrt(1.0 + shown @ shown)

    def shrunk(matrix: Floats) -> Floats:
        return np.asarray(matrix - np.outer(matrix @ shown, shown / (length * (1.0 + length))))

    mixing = shrunk(np.vstack([known.mixing, -shown]))
    return replace(known, mixing=mixing, trend_mixing=None if trend is None else shrunk(trend))
