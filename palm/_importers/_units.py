"""Carry a model from the scaled units it was trained in to the user's own."""

import dataclasses
from typing import Any

import numpy as np

from palm._arrays import ULP, Floats, as_number, as_vector
from palm._components import Uncertainty
from palm._errors import InputError
from palm._model import PosteriorMean

# Data this many spreads from zero loses digits unless it is held relative to an origin.
_FAR = 16.0


def far_from_zero(points: Floats) -> Any:
    """Which inputs need an origin."""
    return np.abs(points).min(axis=0) > _FAR * np.ptp(points, axis=0)


def unscale_inputs(model: PosteriorMean, shift: Any, scale: Any) -> PosteriorMean:
    """The function `x -> model((x - shift) / scale)`."""
    shift = as_vector(shift, "The input shift", model.dimension, per="input", broadcast=True)
    scale = as_vector(scale, "The input scale", model.dimension, per="input", broadcast=True)
    if not scale.all():
        raise InputError("The model scales an input by zero. Drop constant inputs and refit.")
    domain = np.sort(shift + scale * model._domain, axis=0)
    # Rounding the origin moves all centres alike, which is harmless. Rounding each centre on
    # its own is not, where large weights cancel.
    anchor, centres = shift + scale * model._origin, scale * model._centres
    far = far_from_zero(anchor + centres) & (np.ptp(centres, axis=0) > 0)
    origin = np.where(far, anchor + centres[0], 0.0)
    moved = np.where(far, -centres[0], anchor)

    def carried(affine: Floats) -> Floats:
        """Coefficients of `[1, x - origin]`, from those of `[1, u - model origin]`."""
        slopes = affine[1:] / scale[:, None]
        return np.vstack([affine[0] - moved @ slopes, slopes])

    trend = carried(np.append(model._offset, model.slope)[:, None])[:, 0]
    return model._rebuild(
        centres=centres + moved,
        components=[
            dataclasses.replace(item, lengthscales=item.lengthscales * np.abs(scale))
            for item in model.components
        ],
        offset=trend[0],
        slope=trend[1:],
        origin=origin,
        domain=_tidy(domain, np.abs(shift) + np.abs(domain).max(axis=0)),
        uncertainty=_with_trends(model._uncertainty, carried),
    )


def unscale_output(model: PosteriorMean, shift: Any, scale: Any) -> PosteriorMean:
    """The function `x -> shift + scale * model(x)`."""
    shift, scale = as_number(shift, "The output shift"), as_number(scale, "The output scale")
    if (shift, scale) == (0.0, 1.0):
        return model
    if not 1e-150 < abs(scale) < 1e150:
        raise InputError(f"The model scales its output by {scale}. Refit in other units.")
    uncertainty = _with_trends(model._uncertainty, lambda affine: abs(scale) * affine)
    if uncertainty is not None:
        observed = uncertainty.observation_noise
        uncertainty = dataclasses.replace(
            uncertainty,
            noise=scale**2 * uncertainty.noise,
            observation_noise=None if observed is None else scale**2 * observed,
        )
    return model._rebuild(
        alpha=model.alpha / scale,
        components=[
            dataclasses.replace(item, variance=scale**2 * item.variance)
            for item in model.components
        ],
        offset=shift + scale * model._offset,
        slope=scale * model.slope,
        uncertainty=uncertainty,
        y=None if model.y is None else shift + scale * model.y,
    )


def _with_trends(uncertainty: Uncertainty | None, change: Any) -> Uncertainty | None:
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
