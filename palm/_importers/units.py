"""Carry a model from the scaled units it was trained in to the user's own."""

import dataclasses
from collections.abc import Callable
from typing import Any

import numpy as np

from palm._base.arrays import ULP, Bools, Floats, Ints, as_number, as_vector
from palm._base.errors import InputError
from palm._model.components import Uncertainty
from palm._model.mean import PosteriorMean, rebuild, record_of

# Data this many spreads from zero loses digits unless it is held relative to an origin.
_FAR = 16.0


def far_from_zero(points: Floats) -> Bools:
    """Which inputs need an origin."""
    spread = np.ptp(points, axis=0)
    far: Bools = (spread > 0) & (np.abs(points).min(axis=0) > _FAR * spread)
    return far


def unscale_inputs(model: PosteriorMean, shift: Any, scale: Any) -> PosteriorMean:
    """The function `x -> model((x - shift) / scale)`."""
    shift = as_vector(shift, "The input shift", model.dimension, per="input", broadcast=True)
    scale = as_vector(scale, "The input scale", model.dimension, per="input", broadcast=True)
    if not scale.all():
        raise InputError("The model scales an input by zero. Drop constant inputs and refit.")
    record = record_of(model)
    domain = np.sort(shift + scale * record.domain, axis=0)
    # Rounding the origin moves all centres alike, which is harmless. Rounding each centre on
    # its own is not, where large weights cancel.
    anchor = shift + scale * record.origin
    far = far_from_zero(anchor + scale * record.centres)
    base = np.where(far, record.centres[0], 0.0)  # becomes the origin, where one is needed
    origin, folded = np.where(far, anchor + scale * base, 0.0), np.where(far, 0.0, anchor)

    def carried(affine: Floats) -> Floats:
        """Coefficients of `[1, x - origin]`, from those of `[1, u - model origin]`."""
        slopes = affine[1:] / scale[:, None]
        return np.vstack([affine[0] + (scale * base - folded) @ slopes, slopes])

    trend = carried(np.append(record.offset, model.slope)[:, None])[:, 0]
    return rebuild(
        model,
        centres=scale * (record.centres - base) + folded,
        components=[
            dataclasses.replace(item, lengthscales=item.lengthscales * np.abs(scale))
            for item in model.components
        ],
        offset=trend[0],
        slope=trend[1:],
        origin=origin,
        domain=_tidy(domain, np.abs(shift) + np.abs(domain).max(axis=0)),
        uncertainty=_with_trends(record.uncertainty, carried),
    )


def reorder_inputs(model: PosteriorMean, order: Ints) -> PosteriorMean:
    """The same function, whose input `i` is the old input `order[i]`. Names are dropped."""
    record = record_of(model)
    return rebuild(
        model,
        centres=record.centres[:, order],
        components=[
            dataclasses.replace(item, lengthscales=item.lengthscales[order])
            for item in model.components
        ],
        slope=model.slope[order],
        origin=record.origin[order],
        domain=record.domain[:, order],
        feature_names=None,
        uncertainty=_with_trends(record.uncertainty, lambda affine: affine[np.r_[0, 1 + order]]),
    )


def unscale_output(model: PosteriorMean, shift: Any, scale: Any) -> PosteriorMean:
    """The function `x -> shift + scale * model(x)`."""
    shift, scale = as_number(shift, "The output shift"), as_number(scale, "The output scale")
    if (shift, scale) == (0.0, 1.0):
        return model
    if not 1e-150 < abs(scale) < 1e150:
        raise InputError(f"The model scales its output by {scale}. Refit in other units.")
    record = record_of(model)
    uncertainty = _with_trends(record.uncertainty, lambda affine: abs(scale) * affine)
    if uncertainty is not None:
        observed = uncertainty.observation_noise
        uncertainty = dataclasses.replace(
            uncertainty,
            noise=scale**2 * uncertainty.noise,
            observation_noise=None if observed is None else scale**2 * observed,
        )
    return rebuild(
        model,
        alpha=model.alpha / scale,
        components=[
            dataclasses.replace(item, variance=scale**2 * item.variance)
            for item in model.components
        ],
        offset=shift + scale * record.offset,
        slope=scale * model.slope,
        uncertainty=uncertainty,
        y=None if model.y is None else shift + scale * model.y,
    )


def _with_trends(
    uncertainty: Uncertainty | None, change: Callable[[Floats], Floats]
) -> Uncertainty | None:
    if uncertainty is None:
        return None
    factor, mixing = uncertainty.trend_factor, uncertainty.trend_mixing
    return dataclasses.replace(
        uncertainty,
        trend_factor=None if factor is None else change(factor),
        trend_mixing=None if mixing is None else change(mixing),
    )


def _tidy(domain: Floats, magnitude: Floats) -> Floats:
    """Restore limits such as 6 from 6.000000000000001, which would shut out an integer."""
    digits = 11 - np.log10(np.maximum(magnitude, 1e-290)).astype(int)
    tidy = np.array(
        [
            [round(x, n) for x, n in zip(row, digits.tolist(), strict=True)]
            for row in domain.tolist()
        ]
    )
    return np.where(np.abs(tidy - domain) <= 8 * ULP * magnitude, tidy + 0.0, domain)
