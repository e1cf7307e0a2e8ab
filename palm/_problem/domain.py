"""The values that each input may take: an interval, whole numbers, or a few choices."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from palm._algebra.choice import Choice
from palm._algebra.expressions import Inputs
from palm._base.arrays import Bools, Floats, as_floats, as_vector
from palm._base.errors import InputError

_LARGEST_BOUND = 1e150
_LARGEST_INTEGER = 2.0**52


@dataclass(frozen=True, eq=False)
class Domain:
    """A box, some of whose inputs are discrete. The ends of those are allowed values."""

    lower: Floats
    upper: Floats
    integers: Bools
    choices: dict[int, Floats]  # sorted values, by input

    @cached_property
    def discrete(self) -> Bools:
        mask = self.integers.copy()
        mask[list(self.choices)] = True
        return mask

    @cached_property
    def is_continuous(self) -> bool:
        return not self.discrete.any()

    def round_up(self, points: Floats) -> Floats:
        """The least allowed values that are no lower; infinite past the last choice."""
        rounded = np.where(self.integers, np.ceil(points) + 0.0, points)  # + 0.0 clears -0.0
        for axis, values in self.choices.items():
            index = np.searchsorted(values, points[..., axis], side="left")
            rounded[..., axis] = np.append(values, np.inf)[index]
        return rounded

    def round_down(self, points: Floats) -> Floats:
        """The greatest allowed values that are no higher; infinite before the first choice."""
        rounded = np.where(self.integers, np.floor(points), points)
        for axis, values in self.choices.items():
            index = np.searchsorted(values, points[..., axis], side="right")
            rounded[..., axis] = np.append(-np.inf, values)[index]
        return rounded

    def nearest(self, points: Floats) -> Floats:
        """The closest points of the domain."""
        inside: Floats = np.minimum(np.maximum(points, self.lower), self.upper)
        if self.is_continuous:
            return inside
        below, above = self.round_down(inside), self.round_up(inside)
        return np.where(inside - below <= above - inside, below, above)


def read_domain(bounds: Any, integrality: Any, inputs: Inputs, default: Floats) -> Domain:
    """Read any form of `bounds`. An input left out takes `default`, a 2 x D array with NaN gaps."""
    labels = [repr(name) for name in inputs.names or range(inputs.dimension)]
    lower, upper = default.copy()
    integers = _read_integrality(integrality, inputs)
    choices = {}
    for axis, entry in _entries(bounds, inputs).items():
        if isinstance(entry, Choice):
            values = np.array([v for v in entry.values if not integers[axis] or v.is_integer()])
            if not len(values):
                raise InputError(f"Input {labels[axis]} is an integer, but no choice for it is.")
            choices[axis], integers[axis] = values, False
            lower[axis], upper[axis] = values[0], values[-1]
        else:
            lower[axis], upper[axis] = _read_pair(entry, labels[axis])

    if np.isnan(lower).any():
        label = labels[int(np.isnan(lower).argmax())]
        raise InputError(f"Input {label} has no training data to take a range from. Give bounds.")
    limits = np.where(integers, _LARGEST_INTEGER, _LARGEST_BOUND)
    if (too_wide := np.maximum(-lower, upper) > limits).any():
        axis = int(too_wide.argmax())
        raise InputError(f"The bounds of input {labels[axis]} must lie within ±{limits[axis]:.1e}.")
    loose = Domain(lower, upper, integers, choices)
    if loose.is_continuous:
        return loose
    domain = Domain(loose.round_up(lower), loose.round_down(upper), integers, choices)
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
