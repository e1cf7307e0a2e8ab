"""Affine functions of new inputs that take the place of an expression's own."""

from __future__ import annotations

import dataclasses
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from palm._algebra.inputs import Inputs
from palm._base.arrays import Floats, Ints, as_floats
from palm._base.errors import InputError


class Affine(NamedTuple):
    """`coefficients @ x + constant`."""

    inputs: Inputs
    coefficients: Floats
    constant: float


@dataclass(frozen=True, eq=False)
class Substitution:
    """`old = matrix @ new + offsets`.

    Attributes:
        inputs: The new inputs.
    """

    inputs: Inputs
    matrix: Floats
    offsets: Floats

    @classmethod
    def of(cls, old: Inputs, entries: Mapping[int, Affine | float]) -> Substitution:
        """From what stands for some of the old inputs, by column. The others stay."""
        new = _new_inputs(old, entries)
        places = {name: place for place, name in enumerate(new.names or ())}

        def columns_of(inputs: Inputs) -> list[int]:
            if new.names is None or inputs.names is None:
                return list(range(inputs.dimension))
            return [places.get(name, -1) for name in inputs.names]

        matrix, offsets = np.zeros((old.dimension, new.dimension)), np.zeros(old.dimension)
        kept = columns_of(old)
        for column in range(old.dimension):
            entry = entries.get(column)
            if entry is None:
                matrix[column, kept[column]] = 1.0
            elif isinstance(entry, Affine):
                matrix[column, columns_of(entry.inputs)] = entry.coefficients
                offsets[column] = entry.constant
            else:
                offsets[column] = entry
        checked = cls(new, as_floats(matrix, "An entry of at"), offsets)
        return checked._with_categories(old)

    def _with_categories(self, old: Inputs) -> Substitution:
        """The categories that are given no label move to the inputs that stand for them."""
        names, categories = self.inputs.names, []
        for category in old.categories:
            own = self.of_columns(category.columns)
            if not own.matrix.any():  # it was given a label, and may still be an input
                is_idle = self.inputs[:2] == old[:2] and not self.matrix[:, category.columns].any()
                categories += [category] * is_idle
                continue
            moved = category.moved(self.sources.tolist())
            if moved.codes is not None:
                moved = dataclasses.replace(moved, name=names[moved.columns[0]] if names else None)
            if not own.is_renaming:
                raise InputError(
                    f"The labels of {category.title} have no order, so there is nothing between "
                    f"them. Give it one of {list(category.labels)}."
                )
            categories.append(moved)
        return dataclasses.replace(self, inputs=self.inputs._replace(categories=tuple(categories)))

    def of_columns(self, columns: Sequence[int]) -> Substitution:
        """For some of the old inputs."""
        rows = list(columns)
        if rows == list(range(len(self.offsets))):
            return self
        return Substitution(self.inputs, self.matrix[rows], self.offsets[rows])

    @cached_property
    def sources(self) -> Ints:
        """For each old input, the one new input that it follows, or -1."""
        is_alone = np.count_nonzero(self.matrix, axis=1) == 1
        return np.where(is_alone, np.abs(self.matrix).argmax(axis=1), -1)

    @cached_property
    def scales(self) -> Floats:
        """For each old input, the coefficient of its source, or zero."""
        return np.where(self.sources < 0, 0.0, self.matrix.sum(axis=1))

    @property
    def is_renaming(self) -> bool:
        """Whether each old input is exactly a new one of its own."""
        is_plain = bool((self.scales == 1).all()) and not self.offsets.any()
        return is_plain and len(set(self.sources.tolist())) == len(self.sources)

    def __call__(self, points: Floats) -> Floats:
        return points @ self.matrix.T + self.offsets


def _new_inputs(old: Inputs, entries: Mapping[int, Affine | float]) -> Inputs:
    """The old inputs that stay, and those of the entries. Unnamed inputs match by position."""
    given = [entry.inputs for entry in entries.values() if isinstance(entry, Affine)]
    staying = [column for column in range(old.dimension) if column not in entries]
    if not given and not (staying and old.names):
        return Inputs(old.dimension, old.names)
    names = dict.fromkeys(name for inputs in given for name in inputs.names or ())
    unnamed = [inputs.dimension for inputs in given if inputs.names is None]
    if old.names is None:
        unnamed += [old.dimension] * bool(staying)
    elif old.dimension in unnamed:
        names = dict.fromkeys(old.names) | names
    elif staying:
        known = (name for at, name in enumerate(old.names) if name in names or at in staying)
        names = dict.fromkeys(known) | names
    dimension = len(names) or unnamed[0]
    if others := set(unnamed) - {dimension}:
        raise InputError(
            f"at cannot combine {dimension} inputs with {others.pop()} that have no names. Give "
            "an entry for each input, all from one call of palm.inputs, or name the features."
        )
    return Inputs(dimension, tuple(names) or None)
