"""Which values an input may take, and how many inputs may be in use."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from palm._base.arrays import as_floats
from palm._base.errors import InputError


@dataclass(frozen=True, init=False)
class Choice:
    """In place of a `(low, high)` pair: the input takes one of `values`.

    Each is a number, or a `(low, high)` range from which any number will do. For a category, they
    are the labels that are allowed.
    """

    values: tuple[Any, ...]

    def __init__(self, values: Any) -> None:
        if type(values) is np.ndarray and values.dtype.kind in "fi" and values.shape > (0,):
            ends = as_floats(values, "The values of a Choice")
            if ends.ndim == 1:  # as the steps of a setting are, which may be many
                object.__setattr__(self, "values", tuple(np.unique(ends).tolist()))
                return
        listed = values.tolist() if hasattr(values, "tolist") else values
        if isinstance(listed, str | Mapping) or not isinstance(listed, Iterable):
            listed = []
        if not (items := list(listed)):
            raise InputError(
                f"A Choice needs a list of one or more numbers, ranges or labels: got {values!r}."
            )
        labels = sorted({str(item) for item in items if isinstance(item, str)})
        pieces = _merged(_as_range(item) for item in items if not isinstance(item, str))
        numbers = (low if low == high else (low, high) for low, high in pieces)
        object.__setattr__(self, "values", (*numbers, *labels))


def _as_range(item: Any) -> tuple[float, float]:
    ends = as_floats(item, "A value of a Choice")
    if ends.shape not in ((), (2,)):
        raise InputError(f"A Choice takes numbers and (low, high) ranges: got {item!r}.")
    low, high = np.broadcast_to(ends, 2).tolist()
    if low > high:
        raise InputError(f"A range of a Choice has low {low} above high {high}. Swap them.")
    return low, high


def _merged(ranges: Iterable[tuple[float, float]]) -> list[tuple[float, float]]:
    """In order, with those that touch made one."""
    merged: list[tuple[float, float]] = []
    for low, high in sorted(ranges):
        if merged and low <= merged[-1][1]:
            merged[-1] = merged[-1][0], max(merged[-1][1], high)
        else:
            merged.append((low, high))
    return merged


@dataclass(frozen=True)
class AtMost:
    """The requirement that no more than `count` of some inputs, by name or position, are not 0."""

    count: int
    inputs: tuple[str | int, ...]
