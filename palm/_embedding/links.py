"""Reads and checks what the user links."""

from __future__ import annotations

import math
from collections.abc import Iterator, Mapping, ValuesView
from dataclasses import dataclass
from numbers import Real
from typing import Any

import numpy as np

from palm._algebra.categories import Category
from palm._algebra.expressions import Expression, inputs_of
from palm._algebra.inputs import fields_of, names_of
from palm._base.arrays import as_number
from palm._base.errors import InputError, warn
from palm._embedding.hosts.host import Host, Variable
from palm._problem.building import Rules, Space, read_space

_FAR = 0.5  # of the data's range, beyond it
_SLIP = 1e-9  # by which an integer's bound may miss it


@dataclass(frozen=True, eq=False)
class HostLink:
    """`output == expression(inputs)`, where an input is one of the host's variables or a float."""

    expression: Expression
    inputs: tuple[Any, ...]
    output: Any

    @classmethod
    def read(cls, expression: Expression, inputs: Any, output: Any, host: Host) -> HostLink:
        if isinstance(output, Real):
            raise InputError(
                f"output must be a variable, but is {output!r}. Add one with that as both bounds."
            )
        host.describe(output)
        link = cls(expression, _one_for_each(expression, inputs), output)
        _warn_beyond_data(link.space(host))
        return link

    @property
    def variables(self) -> list[Any]:
        return [item for item in (*self.inputs, self.output) if not isinstance(item, float)]

    def space(self, host: Host) -> Space:
        """The values that the inputs may take, by their bounds in the host as it now stands."""
        names = names_of(inputs_of(self.expression))
        ranges = [_range(*pair, host) for pair in zip(self.inputs, names, strict=True)]
        bounds = [(item.lower, item.upper) for item in ranges]
        space = read_space([self.expression], bounds, Rules(), [it.is_integer for it in ranges])
        for name, item, is_integer in zip(names, ranges, space.domain.integers, strict=True):
            if is_integer and not item.is_integer and item.lower < item.upper:
                raise InputError(
                    f"The model takes only whole numbers for {name!r}, but the variable "
                    f"{item.name!r} is continuous. Make it an integer."
                )
        domain = space.domain  # which leaves the column of a category's only label free to be zero
        return space.within(np.where(domain.labelled, domain.upper, domain.lower), domain.upper)


def _one_for_each(expression: Expression, given: Any) -> tuple[Any, ...]:
    """An entry for each of the expression's columns, with categories spelt out."""
    fields = fields_of(inputs_of(expression))
    kind = type(given)  # a slice of a Pyomo variable claims to have every attribute
    if hasattr(kind, "iloc") or (hasattr(kind, "is_indexed") and given.is_indexed()):
        by_key = dict(given.items())
        given = by_key if set(by_key) == set(fields) else list(by_key.values())
    if isinstance(given, Mapping) and set(given) == set(range(len(given))):  # from `addVars`
        given = [given[position] for position in range(len(given))]
    elif isinstance(given, Mapping):
        if set(given) != set(fields):
            raise InputError(
                f"inputs names {list(given)}, but the model takes {list(fields)}. Give a variable "
                "or a number for each of those, or a list in that order."
            )
        given = [given[name] for name in fields]
    elif hasattr(kind, "tolist"):
        given = given.tolist()
    if not isinstance(given, list | tuple):
        is_many = isinstance(given, Iterator | ValuesView) or hasattr(kind, "wildcard_keys")
        given = list(given) if is_many else [given]
    if len(given) != len(fields):
        raise InputError(
            f"inputs has {len(given)} entries, but the model takes {len(fields)} inputs: "
            f"{list(fields)}. Give a variable or a number for each."
        )
    entries: dict[int, Any] = {}
    for (name, field), item in zip(fields.items(), given, strict=True):
        if not isinstance(field, Category):
            is_constant = isinstance(item, Real | str)
            entries[field] = as_number(item, f"Input {name!r}") if is_constant else item
        elif isinstance(item, Real | str):
            entries.update(zip(field.columns, field.table[field.position(item)], strict=True))
        else:
            raise InputError(
                f"Input {name!r} is a category, so give it one of {list(field.labels)}. For the "
                "host to choose, link an output for each label, and let binaries pick among them."
            )
    return tuple(entries[column] for column in range(expression.dimension))


def _range(item: Any, name: str, host: Host) -> Variable:
    if isinstance(item, float):
        return Variable(name, item, item, False)
    own, lower, upper, is_integer = host.describe(item)
    if not math.isfinite(upper - lower):
        raise InputError(
            f"The variable {own!r}, linked as input {name!r}, has the bounds ({lower:g}, "
            f"{upper:g}). A proof needs finite ones: set both on the variable itself."
        )
    if is_integer:
        lower, upper = math.ceil(lower - _SLIP), math.floor(upper + _SLIP)
    if lower > upper:
        raise InputError(f"The bounds of the variable {own!r} leave it no value. Widen them.")
    return Variable(own, float(lower), float(upper), is_integer)


def _warn_beyond_data(space: Space) -> None:
    names, domain = names_of(space.inputs), space.domain
    for model in space.models:
        low, high = model.ranges
        lower, upper = domain.lower[model.columns], domain.upper[model.columns]
        is_far = np.maximum(low - lower, upper - high) > _FAR * (high - low)
        for at in np.flatnonzero(is_far & ~domain.labelled[model.columns])[:1]:
            warn(
                f"Input {names[model.columns[at]]!r} may range from {lower[at]:g} to "
                f"{upper[at]:g}, far beyond the training data, which run from {low[at]:g} to "
                f"{high[at]:g}. The model is only a guess out there: tighten the variable's bounds."
            )
            return
