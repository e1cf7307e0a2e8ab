"""Draws from a posterior, by Matheron's rule: a draw from the prior, corrected by the data."""

import math
from dataclasses import replace

import numpy as np

from palm._algebra.expressions import Expression, inputs_of, values_at
from palm._base.arrays import Floats
from palm._model.components import Component, kernel_of
from palm._model.mean import PosteriorMean, rebuild, record_of, unfolding_of
from palm._model.posterior import Posterior
from palm._model.waves import Waves

FREQUENCIES = 512  # for each kernel
_WIDEST = 1e24  # ratio of a wave's squared frequency to its kernel's, or the reverse


def draw(
    model: PosteriorMean, random: np.random.Generator, posterior: Posterior | None = None
) -> Expression:
    """`mean + g - k(x, X) K^-1 (g(X) + noise)`, for a prior draw `g`, plus the mixing term.

    Each draw has frequencies of its own, so that over draws the mean and covariance are exactly
    those of `Uncertainty`. `posterior` is that of the latent model, if it is already factored.
    """
    posterior = posterior or Posterior(unfolding_of(model).latent)
    record, known = posterior.record, posterior.record.uncertainty
    assert known is not None
    count, width = record.centres.shape
    affine = np.insert(record.centres, 0, 1.0, axis=1)
    factor = np.zeros((1 + width, 0)) if known.trend_factor is None else known.trend_factor

    frequencies = [_frequencies(component, random) for component in record.components]
    sizes = np.repeat(
        [math.sqrt(it.variance / FREQUENCIES) for it in record.components], FREQUENCIES
    )
    cosines, sines = sizes * random.normal(size=(2, len(sizes)))
    inputs = inputs_of(posterior.model)
    waves = Waves(inputs, np.reshape(frequencies, (-1, width)), cosines, sines, np.zeros(width))
    trend = factor @ random.normal(size=factor.shape[1])
    seen = values_at(waves, record.centres) + affine @ trend
    seen += np.sqrt(known.noise) * random.normal(size=count)

    whitened = -posterior.factor.solve(seen[:, None])
    if known.mixing is not None:
        normals = random.normal(size=known.mixing.shape[1])
        whitened += (known.mixing @ normals)[:, None]
        if known.trend_mixing is not None:
            trend -= known.trend_mixing @ normals
    weights = posterior.factor.solve(whitened, "T")[:, 0]
    trend += factor @ (weights @ affine @ factor)
    return with_waves(model, weights, trend, replace(waves, origin=record.origin))


def with_waves(model: PosteriorMean, weights: Floats, trend: Floats, waves: Waves) -> Expression:
    """The model, with these added to its process. `trend` holds coefficients of `[1, x]`."""
    record = record_of(model)
    path = rebuild(
        model,
        alpha=record.alpha + weights,
        offset=record.offset + trend[0],
        slope=record.slope + trend[1:],
        log_outcome=record.log_outcome and record.log_outcome._replace(mean=False),
        uncertainty=None,
        quality=None,
    )
    process = unfolding_of(path)
    return process.outcome(process.mean + waves if len(waves.frequencies) else process.mean)


def _frequencies(component: Component, random: np.random.Generator) -> Floats:
    """From the kernel's spectral density. Each is a mixture of RBF kernels, and so of normals."""
    kernel, scales = kernel_of(component), np.ones((FREQUENCIES, 1))
    is_direct = kernel.traits.has_shape
    if math.isfinite(shape := kernel.shape if is_direct else kernel.traits.nu):
        gammas = np.clip(random.gamma(shape, 1.0 / shape, scales.shape), 1.0 / _WIDEST, _WIDEST)
        scales = gammas ** (0.5 if is_direct else -0.5)
    normals = random.normal(size=(FREQUENCIES, len(component.lengthscales)))
    return normals * scales / component.lengthscales
