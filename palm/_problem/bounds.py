"""Reads `bounds` and `integrality`, in any of their forms, into a `Domain`."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from palm._algebra.choice import Choice
from palm._algebra.expressions import Inputs
from palm._base.arrays import Bools, Floats, as_floats, as_vector
from palm._base.errors import InputError
from palm._problem.domain import Domain

_LARGEST_BOUND = 1e150
_LARGEST_INTEGER = 2.0**52


def read_domain(bounds: Any, integrality: Any, inputs: Inputs, default: Floats) -> Domain:
    """Read any form of `bounds`. An input left out takes `default`, a 2 x D array with NaN gaps."""
    labels = [repr(name) for name in inputs.names or range(inputs.dimension)]
    lower, upper = default.copy()
    integers = _read_integrality(integrality, inputs)
    choices = {}
    for axis, entry in _entries(bounds, inputs).items():
        if isinstance(entry, Choice):
            choices[axis] = _read_choice(entry, integers[axis], labels[axis])
            starts, ends = choices[axis]
            integers[axis] &= (starts < ends).any()
            lower[axis], upper[axis] = starts[0], ends[-1]
        else:
            lower[axis], upper[axis] = _read_pair(entry, labels[axis])

    if np.isnan(lower).any():
        label = labels[int(np.isnan(lower).argmax())]
        raise InputError(f"Input {label} has no training data to take a range from. Give bounds.")
    limits = np.where(integers, _LARGEST_INTEGER, _LARGEST_BOUND)
    if (too_wide := np.maximum(-lower, upper) > limits).any():
        axis = int(too_wide.argmax())
        raise InputError(f"The bounds of input {labels[axis]} must lie within ±{limits[axis]:.1e}.")
    loose = Domain(lower, upper, integers, choices, {})
    if loose.is_continuous:
        return loose
    domain = replace(loose, lower=loose.round_up(lower), upper=loose.round_down(upper))
    if (empty := domain.lower > domain.upper).any():
        axis = int(empty.argmax())
        raise InputError(
            f"Input {labels[axis]} is an integer, but there is none between {lower[axis]} and "
            f"{upper[axis]}. Widen its bounds."
        )
    return domain


def _entries(bounds: Any, inputs: Inputs) -> dict[int, Any]:
    """The pair or `Choice` that the user gave for each input, by position."""
    if bounds is None:
        return {}
    if isinstance(bounds, Mapping):
        return _by_position(bounds, inputs, "bounds")
    count = inputs.dimension
    if hasattr(bounds, "lb") and hasattr(bounds, "ub"):  # scipy.optimize.Bounds
        ends = [
            as_vector(e, "bounds", count, per="input", broadcast=True)
            for e in (bounds.lb, bounds.ub)
        ]
        return dict(enumerate(zip(*ends, strict=True)))
    if hasattr(bounds, "detach"):  # a torch tensor has BoTorch's layout
        table = as_floats(bounds, "bounds")
        if table.shape != (2, count):
            raise InputError(
                f"A tensor of bounds must be 2 x {count}, lower row first, as in BoTorch: "
                f"got {table.shape}."
            )
        return dict(enumerate(table.T))
    if hasattr(bounds, "__array__"):
        bounds = np.asarray(bounds).tolist()
    if isinstance(bounds, Choice):
        bounds = [bounds]
    if not isinstance(bounds, Sequence) or isinstance(bounds, str):
        if isinstance(bounds, str) or not hasattr(bounds, "__next__"):
            raise InputError(f"bounds must be a list of (low, high) pairs: got {bounds!r}.")
        bounds = list(bounds)
    if count == 1 and len(bounds) == 2 and all(np.isscalar(end) for end in bounds):
        bounds = [bounds]
    if len(bounds) != count:
        raise InputError(
            f"bounds has {len(bounds)} entries for {count} inputs. "
            "Give one (low, high) pair for each input."
        )
    return dict(enumerate(bounds))


def _by_position(entries: Mapping[Any, Any], inputs: Inputs, what: str) -> dict[int, Any]:
    if inputs.names is None:
        raise InputError(f"The model's inputs have no names, so give {what} as a list in order.")
    if unknown := [name for name in entries if name not in inputs.names]:
        raise InputError(f"{what} names {unknown}, but the inputs are {list(inputs.names)}.")
    return {inputs.names.index(name): entry for name, entry in entries.items()}


def _read_choice(choice: Choice, is_integer: bool, label: str) -> Floats:
    """A row of starts and a row of ends."""
    if any(isinstance(value, str) for value in choice.values):
        raise InputError(
            f"Input {label} is not a category, so its choices must be real numbers or ranges: "
            f"got {list(choice.values)}."
        )
    starts, ends = np.array([np.broadcast_to(value, 2) for value in choice.values]).T
    if is_integer:
        starts, ends = np.ceil(starts) + 0.0, np.floor(ends)
    if not (starts <= ends).any():
        raise InputError(f"Input {label} is an integer, but no choice for it is.")
    return np.array([starts, ends])[:, starts <= ends]


def _read_pair(entry: Any, label: str) -> tuple[float, float]:
    pair = as_floats(entry, f"The bounds of input {label}", finite=False)
    if pair.shape != (2,):
        raise InputError(f"Input {label} needs a (low, high) pair or a palm.Choice: got {entry!r}.")
    low, high = pair.tolist()
    if not np.isfinite(pair).all():
        raise InputError(f"Input {label} has an infinite bound. A proof needs a finite box.")
    if low > high:
        raise InputError(f"Input {label} has low {low} above high {high}. Swap them.")
    return low, high


def _read_integrality(integrality: Any, inputs: Inputs) -> Bools:
    if isinstance(integrality, Mapping):
        named = _by_position(integrality, inputs, "integrality")
        integrality = [named.get(axis, 0) for axis in range(inputs.dimension)]
    flags = 0 if integrality is None else integrality
    kinds = as_vector(flags, "integrality", inputs.dimension, per="input", broadcast=True)
    if ((kinds != 0) & (kinds != 1)).any():
        raise InputError(f"integrality takes 0 (continuous) or 1 (integer): got {kinds.tolist()}.")
    return np.array(kinds == 1)
