"""Turn what users pass into checked, read-only float64 arrays."""

import math
from collections.abc import Iterable
from numbers import Integral, Real
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

from palm._base.errors import InputError

Floats: TypeAlias = NDArray[np.float64]
Ints: TypeAlias = NDArray[np.int64]
Bools: TypeAlias = NDArray[np.bool_]

ULP = 2.0**-53
"""The unit roundoff: the largest relative error of one float64 operation."""

TINY = 1e-300
"""More than an underflow can lose, and a floor for a divisor that may be zero."""

LARGEST = 1e150
"""The most that a bound or a term may be in size, so that the product of two cannot overflow."""


def as_floats(values: Any, name: str, *, finite: bool = True) -> Floats:
    """Copy `values` into a read-only C-order array, refusing NaN and, by default, infinity."""
    if hasattr(values, "detach"):  # a torch tensor
        values = values.detach().cpu().double().numpy()
    try:
        if not _is_plain(values) and (
            values is None or np.iscomplexobj(values) or np.ma.is_masked(values)
        ):
            raise TypeError("it is None, complex or masked")
        array = np.array(values, dtype=np.float64, order="C")
    except (TypeError, ValueError, OverflowError) as error:
        raise InputError(f"{name} must be real numbers in a regular array ({error}).") from None
    good = np.isfinite(array) if finite else array == array
    if np.count_nonzero(good) < array.size:
        index = tuple(int(i) for i in np.argwhere(~good)[0])
        place = f"{name}{list(index)}" if index else name
        raise InputError(f"{place} is {array[index]}. Replace it with a finite number.")
    array.setflags(write=False)
    return array


def _is_plain(values: Any) -> bool:
    """Whether these are plainly real numbers, as most arguments are."""
    if type(values) is np.ndarray:
        return bool(values.dtype.kind == "f")
    items = values if type(values) in (tuple, list) else (values,)
    return {*map(type, items)} <= {float, int, bool}


def is_number(item: Any) -> bool:
    """Whether it is of a type that holds numbers: a real, an array or a tensor."""
    return isinstance(item, Real | np.ndarray) or hasattr(item, "detach")


def as_number(value: Any, name: str, *, finite: bool = True) -> float:
    """One real number."""
    if type(value) is float and math.isfinite(value):
        return value
    array = as_floats(value, name, finite=finite)
    if array.size != 1:
        raise InputError(f"{name} must be one number, but has shape {array.shape}.")
    return float(array.item())


def as_positive(value: Any, name: str) -> float:
    """One finite number above zero."""
    number = as_number(value, name)
    if number <= 0:
        raise InputError(f"{name} must be above zero, but is {number}.")
    return number


def as_non_negative(value: Any, name: str, *, finite: bool = True) -> float:
    """One number that is zero or more."""
    number = as_number(value, name, finite=finite)
    if number < 0:
        raise InputError(f"{name} must be zero or more, but is {number}.")
    return number


def as_flag(value: Any, name: str) -> bool:
    """True or False, and not just any truthy thing."""
    if not isinstance(value, bool | np.bool_):
        raise InputError(f"{name} must be True or False: got {value!r}.")
    return bool(value)


def as_count(value: Any, name: str, *, least: int = 1) -> int:
    """One whole number that is `least` or more. A float such as 1e6 counts."""
    whole = isinstance(value, Integral) or (isinstance(value, float) and value.is_integer())
    if not whole or isinstance(value, bool) or value < least:
        raise InputError(f"{name} must be a whole number, {least} or more, but is {value!r}.")
    return int(value)


def as_vector(values: Any, name: str, length: int, *, per: str, broadcast: bool = False) -> Floats:
    """`length` numbers, one `per` item. A single row or column counts as a vector."""
    array = as_floats(values, name)
    if broadcast and array.size == 1:
        array = array.repeat(length)
        array.setflags(write=False)
        return array
    if array.size != length or array.squeeze().ndim > 1:
        raise InputError(
            f"{name} has shape {array.shape}, but needs {length} values, one for each {per}."
        )
    return array.reshape(length)


def as_names(names: Iterable[Any], count: int) -> tuple[str, ...]:
    """`count` distinct feature names."""
    result = (names,) if isinstance(names, str) else tuple(str(name) for name in names)
    if len(result) != count or len(set(result)) != count:
        raise InputError(f"Give {count} distinct feature names, one for each input: got {result}.")
    return result


def column_names(table: Any) -> tuple[str, ...] | None:
    """The columns of a data frame, if all are named by strings."""
    columns = tuple(getattr(table, "columns", ()))
    return columns if columns and all(isinstance(name, str) for name in columns) else None


def power_of_two_above(magnitude: float) -> float:
    """A scale that divides without rounding: the next power of two, or 1 for zero."""
    return math.ldexp(1.0, math.frexp(magnitude)[1])
