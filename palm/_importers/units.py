"""Carry a model from the scaled units it was trained in to the user's own."""

import dataclasses
import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from palm._base.arrays import ULP, Bools, Floats, as_number, as_vector
from palm._base.errors import InputError
from palm._importers.refusals import refusal
from palm._model.components import Uncertainty
from palm._model.encoding import LogOutcome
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
        domain=tidy(domain, np.abs(shift) + np.abs(domain).max(axis=0)),
        uncertainty=_with_trends(record.uncertainty, carried),
    )


def place_inputs(model: PosteriorMean, places: Sequence[int], dimension: int) -> PosteriorMean:
    """The function `x -> model(x[places])` of `dimension` inputs. Names are dropped."""

    def placed(values: Floats, elsewhere: float = 0.0) -> Floats:
        wide = np.full((*values.shape[:-1], dimension), elsewhere)
        wide[..., places] = values
        return wide

    record = record_of(model)
    return rebuild(
        model,
        centres=placed(record.centres),
        components=[
            dataclasses.replace(item, lengthscales=placed(item.lengthscales, np.inf))
            for item in model.components
        ],
        slope=placed(model.slope),
        origin=placed(record.origin),
        domain=placed(record.domain),
        feature_names=None,
        integers=False,
        uncertainty=_with_trends(
            record.uncertainty, lambda affine: np.vstack([affine[0], placed(affine[1:].T).T])
        ),
    )


def unscale_output(model: PosteriorMean, shift: Any, scale: Any) -> PosteriorMean:
    """The function `x -> shift + scale * model(x)`."""
    shift, scale = as_number(shift, "The output shift"), as_number(scale, "The output scale")
    if (shift, scale) == (0.0, 1.0):
        return model
    if not 1e-150 < abs(scale) < 1e150:
        raise InputError(f"The model scales its output by {scale}. Refit in other units.")
    record = record_of(model)
    y = None if model.y is None else shift + scale * model.y
    if (log := record.log_outcome) is not None:
        if scale < 0:
            raise refusal("a target that is negated before its logarithm", "Negate it yourself.")
        log = log._replace(shift=scale * log.shift - shift)
        return rebuild(model, offset=record.offset + math.log(scale), log_outcome=log, y=y)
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
        y=y,
    )


def exponentiate_output(model: PosteriorMean, outcome: LogOutcome) -> PosteriorMean:
    """The model of an outcome, from that of its logarithm."""
    if record_of(model).log_outcome is not None:
        raise refusal("the logarithm of a target's logarithm", "Take one of them yourself.")
    y = None if model.y is None else np.exp(model.y) - outcome.shift
    return rebuild(model, log_outcome=outcome, y=y)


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


def tidy(values: Floats, magnitude: Any) -> Floats:
    """Restore values such as 6 from 6.000000000000001, which would shut out an integer."""
    sizes = np.broadcast_to(magnitude, values.shape)
    digits = 11 - np.log10(np.maximum(sizes, 1e-290)).astype(int)
    short = np.reshape(
        list(map(round, values.ravel().tolist(), digits.ravel().tolist())), sizes.shape
    )
    return np.where(np.abs(short - values) <= 8 * ULP * sizes, short + 0.0, values)
