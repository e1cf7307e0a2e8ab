"""What keeps a conversion honest: refusals, and a comparison with the source's predictions."""

import inspect
import warnings
from collections.abc import Callable
from typing import Any

import numpy as np

from palm._algebra.expressions import values_at
from palm._base.arrays import ULP, Floats
from palm._base.errors import InputError, PalmWarning
from palm._model.mean import PosteriorMean, record_of

_PROBES = 24  # of each kind: near the data, within its range, and beyond it
_AGREEMENT = 1e-7  # as a share of the predictions' spread, on top of rounding
_NOTICEABLE = 1e-4  # the default gap, as the same share
_USELESS = 1e-2


def refusal(part: str, cure: str) -> InputError:
    """The error for a part of a model that has no exact form in palm."""
    return InputError(f"palm cannot represent {part}. {cure}")


def unfitted(source: Any) -> InputError:
    """The error for a model that was never trained."""
    return InputError(f"This {type(source).__name__} is not fitted. Train it on data first.")


def behaves_as(part: Any, classes: type | tuple[type, ...], *methods: str, cure: str = "") -> bool:
    """Whether `part` is one of `classes`. Refuses one that has replaced any of `methods`.

    An override may act only where no probe lands, so comparing predictions is not enough.
    """
    candidates = classes if isinstance(classes, tuple) else (classes,)
    base = next((item for item in type(part).__mro__ if item in candidates), None)
    if base is None:
        return False
    for method in methods:
        own, inherited = (inspect.getattr_static(item, method, None) for item in (part, base))
        if own is not inherited:
            raise refusal(
                f"this {type(part).__name__}, which overrides {base.__name__}.{method}",
                cure or f"Use a plain {base.__name__}.",
            )
    return True


def chosen_output(output: int | None, count: int) -> int:
    """The index of the output to convert, out of `count`."""
    if (output is None and count > 1) or (output or 0) >= count:
        raise InputError(
            f"The model has {count} output{'s' * (count > 1)}. Choose one with "
            f"palm.from_model(model, output=i), where i is from 0 to {count - 1}."
        )
    return output or 0


def verified(
    model: PosteriorMean,
    source: Any,
    predict: Callable[[Floats], Any],
    *,
    expands_squares: bool = False,
) -> PosteriorMean:
    """`model`, once it agrees with `predict` as closely as rounding lets two evaluations agree.

    A source that `expands_squares` takes `|a - b|^2` as `a.a - 2 a.b + b.b`, losing more digits.
    """
    name, probes = type(source).__name__, _probes(model)
    try:
        expected = np.asarray(predict(probes.copy()), dtype=np.float64).reshape(len(probes))
    except Exception as error:
        raise InputError(
            f"This {name} fails to predict, so its conversion cannot be checked ({error}). "
            "Refit it with the installed version of its library."
        ) from error
    difference = np.abs(values_at(model, probes) - expected).max()
    spread = np.ptp(expected)
    rounding = _rounding(model, probes, expands_squares)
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
            "Scale its inputs or add a little noise, and refit."
        )
        # A nearly flat mean is judged by the spread of its data.
        if excess > _USELESS * max(spread, 0.0 if model.y is None else np.ptp(model.y)):
            raise InputError(message)
        warnings.warn(message, PalmWarning, stacklevel=4)
    return model


def _probes(model: PosteriorMean) -> Floats:
    """Points near the centres, where even a collapsed kernel is alive, and away from them."""
    random = np.random.default_rng(0)
    record = record_of(model)
    low, high = record.domain
    widths = np.where(high > low, high - low, np.maximum(np.abs(low), 1.0))
    reaches = np.array([np.minimum(item.lengthscales, widths) for item in model.components])
    if not len(reaches):
        reaches = widths[None]
    shape = (_PROBES, model.dimension)
    steps = random.normal(size=shape) * reaches[np.arange(_PROBES) % len(reaches)]
    heaviest = np.argsort(-np.abs(model.alpha))[: _PROBES // 2]
    rows = np.append(heaviest, random.integers(len(model.alpha), size=_PROBES - len(heaviest)))
    near = record.origin + record.centres[rows] + steps * (0.5 / np.sqrt(model.dimension))
    within = low + widths * random.uniform(size=shape)
    beyond = low + widths * random.uniform(-1.0, 2.0, size=shape)
    return np.vstack([near, within, beyond])


def _rounding(model: PosteriorMean, probes: Floats, expands_squares: bool) -> float:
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
