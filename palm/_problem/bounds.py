"""Reads `bounds` and `integrality`, in any of their forms, into a `Domain`."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any, TypeAlias

import numpy as np

from palm._algebra.categories import Category
from palm._algebra.choice import Choice
from palm._algebra.inputs import Inputs, fields_of
from palm._base.arrays import LARGEST, Bools, Floats, as_floats, as_vector
from palm._base.errors import InputError
from palm._problem.domain import Domain
from palm._problem.training import PlacedModel

_LARGEST_INTEGER = 2.0**52
_SLIP = 1e-9  # a model's own range of a one-hot column may come back rounded

_Entries: TypeAlias = dict[int | Category, Any]


def read_domain(
    bounds: Any,
    integrality: Any,
    inputs: Inputs,
    models: Sequence[PlacedModel],
    cover: Floats | None = None,
) -> Domain:
    """Read any form of `bounds`. An input that is left out takes its range in the models' data.

    That range is widened to `cover` some points.
    """
    labels = [repr(name) for name in inputs.names or range(inputs.dimension)]
    entries, choices = _entries(bounds, inputs), {}
    is_left_out = not entries.keys() >= set(range(inputs.dimension))
    lower, upper = _training_range(models if is_left_out else (), inputs.dimension)
    if cover is not None:
        lower, upper = np.fmin(lower, cover.min(axis=0)), np.fmax(upper, cover.max(axis=0))
    integers = _read_integrality(integrality, inputs)
    for placed in models:
        integers[placed.integers] = True
    for category in inputs.categories:
        entries |= _read_category(category, entries, labels)
        integers[list(category.columns)] = category.codes is None
    for axis, entry in entries.items():
        if isinstance(axis, Category):
            continue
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
    limits = np.where(integers, _LARGEST_INTEGER, LARGEST)
    if (too_wide := np.maximum(-lower, upper) > limits).any():
        axis = int(too_wide.argmax())
        raise InputError(f"The bounds of input {labels[axis]} must lie within ±{limits[axis]:.1e}.")
    one_hot = tuple(np.array(item.columns) for item in inputs.categories if item.codes is None)
    coded = tuple(item.columns[0] for item in inputs.categories if item.codes is not None)
    loose = Domain(lower, upper, integers, choices, _log_shifts(models), one_hot, coded)
    domain = loose
    if not loose.is_continuous:
        domain = replace(loose, lower=loose.round_up(lower), upper=loose.round_down(upper))
    if (empty := domain.lower > domain.upper).any():
        axis = int(empty.argmax())
        raise InputError(
            f"Input {labels[axis]} is an integer, but there is none between {lower[axis]} and "
            f"{upper[axis]}. Widen its bounds."
        )
    for axis, shift in domain.log_shifts.items():
        if not domain.lower[axis] + shift >= 1.0 / LARGEST:
            raise InputError(
                f"A model sees input {labels[axis]} through a logarithm, so it must stay above "
                f"{0.0 - shift:g}, but its range starts at {domain.lower[axis]:g}. Raise it."
            )
    return domain


def _training_range(models: Sequence[PlacedModel], dimension: int) -> Floats:
    """The smallest box around every model's data, with NaN for an input that none has."""
    box = np.full((2, dimension), np.nan)
    for placed in models:
        low, high = placed.ranges
        np.fmin.at(box[0], placed.columns, low)
        np.fmax.at(box[1], placed.columns, high)
    return box


def _log_shifts(models: Sequence[PlacedModel]) -> dict[int, float]:
    """The inputs that some model sees through a logarithm, each with its least shift."""
    shifts: dict[int, float] = {}
    for placed in models:
        for column, shift in placed.log_shifts:
            shifts[column] = min(shift, shifts.get(column, shift))
    return shifts


def _read_category(category: Category, entries: _Entries, labels: list[str]) -> _Entries:
    """Entries for the category's columns, from what was given for it or for them."""
    allowed = np.ones(len(category.labels), dtype=np.bool_)
    if category in entries:
        allowed &= _labels_in(entries[category], category)
    for column, values in zip(category.columns, category.table.T, strict=True):
        if column not in entries:
            continue
        entry = entries[column]
        if _has_text(entry) or (category.codes is not None and isinstance(entry, Choice)):
            allowed &= _labels_in(entry, category)
            continue
        pieces = entry.values if isinstance(entry, Choice) else [_read_pair(entry, labels[column])]
        starts, ends = np.array([np.broadcast_to(piece, 2) for piece in pieces]).T[:, :, None]
        allowed &= ((starts - _SLIP <= values) & (values <= ends + _SLIP)).any(axis=0)
    if not allowed.any():
        raise InputError(f"The bounds rule out every label of {category.title}. Widen them.")
    if category.codes is not None:
        return {category.columns[0]: Choice(category.table[allowed, 0])}
    # A lone label's column is 1 whatever is allowed, and saved checkpoints say so.
    low = float(len(allowed) == 1)
    return {column: (low, float(allowed[i])) for i, column in enumerate(category.columns)}


def _has_text(entry: Any) -> bool:
    items = entry.values if isinstance(entry, Choice) else entry
    is_list = isinstance(items, list | tuple | set | frozenset)
    return isinstance(items, str) or (is_list and any(isinstance(item, str) for item in items))


def _labels_in(entry: Any, category: Category) -> Bools:
    """Which labels a `Choice`, a list of labels or a single label allows."""
    if _has_text(entry) and not isinstance(entry, Choice):
        entry = Choice([entry] if isinstance(entry, str) else entry)
    if not isinstance(entry, Choice) or any(isinstance(item, tuple) for item in entry.values):
        raise InputError(
            f"The bounds of {category.title} must be a palm.Choice of its labels, "
            f"{list(category.labels)}: got {entry!r}."
        )
    return np.isin(np.arange(len(category.labels)), [*map(category.position, entry.values)])


def _entries(bounds: Any, inputs: Inputs) -> _Entries:
    """What the user gave for each input, by position, and for each one-hot category."""
    if bounds is None:
        return {}
    if isinstance(bounds, Mapping):
        groups = {item.name: item for item in inputs.categories if item.codes is None}
        columns = {name: entry for name, entry in bounds.items() if name not in groups}
        entries: _Entries = {groups[name]: bounds[name] for name in bounds if name in groups}
        entries.update(_by_position(columns, inputs, "bounds").items())
        return entries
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
    fields = list(fields_of(inputs).values())
    if len(bounds) == len(fields) < count:  # one entry for each category, in place of its columns
        keys = (f.columns[0] if isinstance(f, Category) and f.codes else f for f in fields)
        return dict(zip(keys, bounds, strict=True))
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
        raise InputError(f"{what} names {unknown}, but the inputs are {list(fields_of(inputs))}.")
    return {inputs.names.index(name): entry for name, entry in entries.items()}


def _read_choice(choice: Choice, is_integer: bool, label: str) -> Floats:
    """A row of starts and a row of ends."""
    kinds = set(map(type, choice.values))
    if str in kinds:
        raise InputError(
            f"Input {label} is not a category, so its choices must be real numbers or ranges: "
            f"got {list(choice.values)}."
        )
    if tuple in kinds:
        starts, ends = np.array([np.broadcast_to(value, 2) for value in choice.values]).T
    else:
        starts = ends = np.array(choice.values)
    if is_integer:
        starts, ends = np.ceil(starts) + 0.0, np.floor(ends)
    if not (starts <= ends).any():
        raise InputError(f"Input {label} is an integer, but no choice for it is.")
    return np.array([starts, ends]).compress(starts <= ends, axis=1)


def _read_pair(entry: Any, label: str) -> tuple[float, float]:
    pair = as_floats(entry, f"The bounds of input {label}", finite=False)
    if pair.shape != (2,):
        raise InputError(f"Input {label} needs a (low, high) pair or a palm.Choice: got {entry!r}.")
    low, high = pair.tolist()
    if math.isinf(low) or math.isinf(high):
        raise InputError(f"Input {label} has an infinite bound. A proof needs a finite box.")
    if low > high:
        raise InputError(f"Input {label} has low {low} above high {high}. Swap them.")
    return low, high


def _read_integrality(integrality: Any, inputs: Inputs) -> Bools:
    if integrality is None:
        return np.zeros(inputs.dimension, dtype=np.bool_)
    if isinstance(integrality, Mapping):
        named = _by_position(integrality, inputs, "integrality")
        integrality = [named.get(axis, 0) for axis in range(inputs.dimension)]
    kinds = as_vector(integrality, "integrality", inputs.dimension, per="input", broadcast=True)
    if ((kinds != 0) & (kinds != 1)).any():
        raise InputError(f"integrality takes 0 (continuous) or 1 (integer): got {kinds.tolist()}.")
    return np.array(kinds == 1)
