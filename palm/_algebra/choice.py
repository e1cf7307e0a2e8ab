"""An input that takes one of a few values."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from palm._base.arrays import as_floats
from palm._base.errors import InputError


@dataclass(frozen=True, init=False)
class Choice:
    """In place of a `(low, high)` pair: the input takes exactly one of `values`."""

    values: tuple[float, ...]

    def __init__(self, values: Any) -> None:
        listed = sorted(values) if isinstance(values, set | frozenset) else values
        array = as_floats(listed, "The values of a Choice")
        if array.ndim != 1 or not len(array):
            raise InputError(f"A Choice needs a list of one or more numbers: got {values!r}.")
        object.__setattr__(self, "values", tuple(np.unique(array).tolist()))
