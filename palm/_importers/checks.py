"""Compare a converted model with its source's own predictions."""

from collections.abc import Callable
from typing import Any

import numpy as np

from palm._algebra.expressions import values_at
from palm._base.arrays import TINY, ULP, Floats
from palm._base.errors import InputError, reraise_if_callers, warn
from palm._model.mean import PosteriorMean, record_of, unfolding_of
from palm._model.posterior import Posterior
from palm._model.record import Record
from palm._model.recorded import Recorded

_PROBES = 24  # of each kind: near the data, within its range, and beyond it
_AGREEMENT = 1e-7  # as a share of the predictions' spread, on top of rounding
_NOTICEABLE = 1e-4  # the default gap, as the same share
_USELESS = 1e-2
_COLLAPSED = 1e-6  # a lengthscale, as a share of its input's range


def verified(
    model: PosteriorMean,
    source: Any,
    predict: Callable[[Floats], Any],
    *,
    expands_squares: bool = False,
    confined: Any = False,
    cure: str = "Scale its inputs or add a little noise, and refit.",
) -> PosteriorMean:
    """`model`, once it agrees with `predict` as closely as rounding lets two evaluations agree.

    A source that `expands_squares` takes `|a - b|^2` as `a.a - 2 a.b + b.b`, losing more digits.
    It is not asked beyond the default bounds of the inputs that are `confined`.
    """
    name, record, probes = type(source).__name__, record_of(model), probes_of(model, confined)
    try:
        expected = np.asarray(predict(probes.copy()), dtype=np.float64).reshape(len(probes))
    except Exception as error:
        reraise_if_callers(error)
        raise InputError(
            f"This {name} fails to predict, so its conversion cannot be checked ({error}). "
            "Refit it with the installed version of its library."
        ) from error
    found, expected = _as_modelled(record, values_at(model, probes)), _as_modelled(record, expected)
    difference, spread = np.abs(found - expected).max(), np.ptp(expected)
    coordinates = record.coordinates(probes)
    rounding = _rounding(unfolding_of(model).latent, coordinates, expands_squares)
    if not difference <= _AGREEMENT * spread + rounding < np.inf:
        raise InputError(
            f"The converted model differs from this {name}'s own predictions by {difference:.3g}, "
            f"where rounding explains {rounding:.3g}. It has a custom part that palm cannot see, "
            "or was changed after training. Refit it from standard parts."
        )
    excess = difference - 64 * ULP * np.abs(expected).max()  # beyond the values' last digits
    if excess > _NOTICEABLE * spread:
        message = (
            f"This {name} is so ill-conditioned that rounding moves its predictions by "
            f"{difference:.3g}, and no proof can hold for it more closely. "
            f"{_collapse(record) or cure}"
        )
        # A nearly flat mean is judged by the spread of its data.
        data = 0.0 if model.y is None else np.ptp(_as_modelled(record, model.y))
        if excess > _USELESS * max(spread, data):
            raise InputError(message)
        warn(message)
    return model


def check_deviation(
    model: PosteriorMean, source: Any, variance: Callable[[Floats], Floats], cure: str
) -> None:
    """Warn if a plain model's standard deviation is not the root of its source's `variance`.

    This is no refusal, as the mean is still right. Beyond the data, where no proof looks by
    default, an ill-conditioned source's variance is mostly rounding.
    """
    probes = probes_of(model)[: 2 * _PROBES]
    try:
        found = np.sqrt(np.maximum(Posterior(model).variance(probes), 0.0))
    except InputError:  # it cannot be factored, which `palm.std` will say
        return
    expected = np.sqrt(np.maximum(variance(probes), 0.0))
    spread = max(np.ptp(values_at(model, probes)), expected.max())
    errors = np.abs(found - expected)
    if (noticeable := errors > _NOTICEABLE * spread + 1e-3 * expected).any():
        share = (errors / np.maximum(found, expected).clip(TINY))[noticeable].max()
        warn(
            f"The standard deviation of this {type(source).__name__} is up to {share:.1%} off its "
            f"exact value, which palm uses. The mean is not affected. "
            f"{_collapse(record_of(model)) or cure}"
        )


def probes_of(model: PosteriorMean, confined: Any = False) -> Floats:
    """Points at which to compare the model, or something built on it, with its source."""
    record = record_of(model)
    probes = _probes(record)
    return _allowed(record, np.where(confined, np.clip(probes, *record.domain), probes))


def _collapse(record: Record) -> str | None:
    spans = np.ptp(record.centres, axis=0)
    for item in record.components:
        if (collapsed := item.lengthscales < _COLLAPSED * spans).any():
            return (
                f"A lengthscale has collapsed to {item.lengthscales[collapsed].min():.1e}, so the "
                "fit has failed. Refit with a lower limit or a prior on the lengthscales."
            )
    return None


def _as_modelled(record: Record, outcomes: Floats) -> Floats:
    """Outcomes on the scale of the process, short of where a shift has taken their digits."""
    if record.log_outcome is None:
        return outcomes
    shift = record.log_outcome.shift
    powers: Floats = np.clip(outcomes + shift, max(1e-6 * abs(shift), 1e-300), 1e300)
    return np.log(powers)


def _probes(record: Record) -> Floats:
    """Points near the centres, where even a collapsed kernel is alive, and away from them."""
    random = np.random.default_rng(0)
    logs = {} if record.encoding is None else record.encoding.logs
    logged, shifts = list(logs), np.array(list(logs.values()))
    heaviest = np.argsort(-np.abs(record.alpha))[: _PROBES // 2]
    rows = np.append(heaviest, random.integers(len(record.alpha), size=_PROBES - len(heaviest)))
    anchors = np.vstack([record.domain, record.X[rows]])
    anchors[:, logged] = np.log(anchors[:, logged] + shifts)

    low, high, centres = anchors[0], anchors[1], anchors[2:]
    widths = np.where(high > low, high - low, np.maximum(np.abs(low), 1.0))
    lengths = [_reach(record, item.lengthscales) for item in record.components] or [widths]
    reaches = np.minimum(lengths, widths)[np.arange(_PROBES) % len(lengths)]
    near = centres + random.normal(size=centres.shape) * reaches * (0.5 / np.sqrt(len(low)))
    within = low + widths * random.uniform(size=centres.shape)
    beyond = low + widths * random.uniform(-1.0, 2.0, size=centres.shape)
    probes = np.vstack([near, within, beyond])
    # Beside a shift, a power that is too small would be rounded away.
    probes[:, logged] = np.maximum(np.exp(probes[:, logged]), 1e-6 * np.abs(shifts)) - shifts
    return probes


def _reach(record: Record, lengthscales: Floats) -> Floats:
    """A lengthscale for each of the user's inputs, or for its logarithm."""
    if (encoding := record.encoding) is None:
        return lengthscales
    projection = np.eye(encoding.width) if encoding.projection is None else encoding.projection
    rates = np.full(encoding.dimension, 1e-300)
    inputs = [feature.input for feature in encoding.features]
    units = [feature.curve.unit if feature.curve else 1.0 for feature in encoding.features]
    np.maximum.at(rates, inputs, np.abs(projection / lengthscales).max(axis=1) / units)
    return np.asarray(1.0 / rates)


def _allowed(record: Record, points: Floats) -> Floats:
    """The nearest points with whole numbers and labels where those are needed."""
    points = np.where(record.integers, np.round(points), points)
    for position, shift in ({} if record.encoding is None else record.encoding.logs).items():
        points[points[:, position] + shift <= 0, position] = record.domain[0, position]
    for category in record.categories:
        misses = np.abs(points[:, None, category.columns] - category.table).sum(axis=2)
        points[:, category.columns] = category.table[misses.argmin(axis=1)]
    return points


def _rounding(model: Recorded, probes: Floats, expands_squares: bool) -> float:
    """A generous estimate of how far two float64 evaluations of `model` can lie apart."""
    record = record_of(model)
    sizes, offsets = (np.abs(probes).max(axis=0), np.abs(probes - record.origin).max(axis=0))
    term = 0.0  # the error of one kernel value, in ulps
    for component in model.components:
        # An input's last digit, in lengthscales, moves the profile by about as much.
        digits = 8.0 + np.linalg.norm(sizes / component.lengthscales)
        digits += component.shape or 0.0  # libraries raise a rounded base to this power
        if expands_squares:
            digits += np.sum((offsets / component.lengthscales) ** 2)
        term += component.variance * float(digits)
    if record.uncertainty and (factor := record.uncertainty.trend_factor) is not None:
        term += np.sum((np.append(1.0, sizes) @ np.abs(factor)) ** 2)
    trend = abs(record.offset) + np.abs(model.slope) @ sizes
    return float(16 * ULP * (trend + term * np.abs(model.alpha).sum()))
