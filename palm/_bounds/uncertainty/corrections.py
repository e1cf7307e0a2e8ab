"""What is gained on a small box by kriging weights that follow the point.

Write `P` for the projection onto the data in the kernel's space, and split the point's feature as
`phi(s) f0 + b(s) J t + rest`, where `s = |t|^2`, `b = phi' / phi'(0)`, and the three are
orthogonal. Adding `share` times the weights of `P J t` to any `l` changes the bound on the variance
by

    2 share (l . grad k(c) t - <P J t, feature>) + share^2 |P J t|^2.

All of that is known from the posterior covariance at the centre, but for `<P J t, rest>`. That
equals `-<(1 - P) J t, rest>`, and Cauchy-Schwarz bounds it to third order.
"""

from typing import NamedTuple

import numpy as np

from palm._base.arrays import ULP, Floats
from palm._model.kernels import MATERN12, Kernel, profile

_LEAST_GAIN = 0.05  # of the squared radius: for less, a tilt serves better


class Corrections(NamedTuple):
    """For each box."""

    quadratics: Floats  # above that change, less its term in `l`
    shares: Floats
    variances: Floats  # a typical one, as the bound sees it
    floors: Floats  # of the standard deviation


def correct(kernel: Kernel, halves: Floats, explained: Floats, error: float) -> Corrections:
    """From the output of `explain`, which is overwritten.

    Each entry of it is off by at most `error` times the two prior standard deviations.
    """
    squares, axes = halves**2, np.arange(halves.shape[1])
    radius = squares.sum(axis=1) * (1.0 + 2.0**-40) + 1e-100
    height, slope, _ = profile(kernel, radius)
    prior = 0.0 if kernel.family == MATERN12 else -2.0 * float(profile(kernel, 0.0)[1])
    decay = -2.0 * slope / prior * (1.0 - 64.0 * ULP) if prior else np.zeros_like(radius)
    rest = np.maximum(1.0 - height**2 - prior * decay**2 * radius, 0.0) + 64.0 * ULP  # rises with s

    # Over the vertices, the mean of `|P J t|^2`, and the share of `|J t|^2` that it leaves.
    known = explained[:, axes, axes].sum(axis=1) + 1e-200
    unknown = np.clip(1.0 - known / (prior * radius + 1e-200), 1e-6, 1.0 - 1e-6)
    leak = np.sqrt(unknown * known + 1e-200)
    shares = np.clip(decay - leak * np.sqrt(rest) / known, 0.0, 1.0)
    gains = shares**2 * known
    shares[gains < _LEAST_GAIN * radius] = 0.0
    slopes, span = np.abs(explained[:, -1, :-1]).sum(axis=1), np.sqrt(prior) * halves.sum(axis=1)
    variances = 1.0 - explained[:, -1, -1]
    overlap = height * (variances - error) - slopes - error * span - 64.0 * ULP
    floors = overlap / np.sqrt(np.abs(variances) + error) - np.sqrt(rest)

    # Young's inequality, on the mix of the two forms that is shortest at that mean.
    young = np.sqrt(rest) / leak
    isotropic = shares * young * (1.0 - unknown) ** 2
    curvature = shares * (shares - 2.0 * decay + young * unknown**2) - isotropic
    sag = 2.0 * shares * slopes * (1.0 - height + 64.0 * ULP)  # `phi(s)` is below its chord
    blur = 2.0 * error * shares * span * (2.0 + (3.0 + 2.0 * young) * span)
    explained[:, :-1, :-1] *= curvature[:, None, None]
    explained[:, axes, axes] += (prior * isotropic - sag / radius)[:, None] * squares
    explained[:, -1, :-1] *= -(shares * height)[:, None]
    explained[:, :-1, -1] = explained[:, -1, :-1]
    explained[:, -1, -1] = (sag + shares * rest / young + blur) * (1.0 + 2.0**-40)
    return Corrections(explained, shares, variances + 0.5 * (known - gains * (shares > 0)), floors)
