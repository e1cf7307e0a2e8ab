"""A limit on how many inputs are not zero."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from palm._algebra.choice import AtMost
from palm._algebra.inputs import Inputs
from palm._base.arrays import Bools, Floats, Ints
from palm._base.errors import InputError


@dataclass(frozen=True, eq=False)
class Sparsity:
    """At most `count` of the inputs `columns` are not zero.

    A box needs no other state: an input is in use there if its interval leaves out zero.
    """

    count: int
    columns: Ints

    @classmethod
    def of(cls, rule: AtMost, inputs: Inputs) -> Sparsity:
        names = inputs.names or ()
        columns = [names.index(item) if item in names else item for item in rule.inputs]
        if unknown := [item for item in columns if item not in range(inputs.dimension)]:
            known = list(names) or f"unnamed, at the positions 0 to {inputs.dimension - 1}"
            raise InputError(f"at_most names {unknown}, but the inputs are {known}.")
        if any(set(item.columns) & set(columns) for item in inputs.categories):
            raise InputError("at_most counts amounts, and not a category. Restrict that in bounds.")
        if len(set(columns)) < len(columns):
            raise InputError(f"at_most names an input twice in {list(rule.inputs)}. Drop one.")
        return cls(rule.count, np.array(sorted(columns), dtype=np.int64))

    def holds_at(self, points: Floats) -> Bools:
        return np.asarray(np.count_nonzero(points[:, self.columns], axis=1) <= self.count)

    def census(self, lower: Floats, upper: Floats) -> tuple[Ints, Bools]:
        """For each box, how many more inputs may come into use, and which could."""
        is_counted = np.zeros(lower.shape[1], dtype=np.bool_)
        is_counted[self.columns] = True
        in_use = ((lower > 0) | (upper < 0)) & is_counted
        return self.count - np.count_nonzero(in_use, axis=1), ~in_use & (lower < upper) & is_counted

    def tighten(self, lower: Floats, upper: Floats) -> None:
        """In place: with no room left the others are zero, and with less the box is empty."""
        room, undecided = self.census(lower, upper)
        unused = undecided & (room <= 0)[:, None]
        lower[unused] = upper[unused] = 0.0
        upper[room < 0, 0] = np.nextafter(lower[room < 0, 0], -np.inf)

    def thin(self, points: Floats, scales: Floats) -> None:
        """In place: zero all but the largest inputs. One whose scale is zero must stay."""
        own, scales = points[..., self.columns], scales[self.columns]
        with np.errstate(divide="ignore", invalid="ignore", over="ignore"):
            ranks = np.argsort(-np.abs(own) / scales, axis=-1, kind="stable").argsort(axis=-1)
        points[..., self.columns] = np.where((ranks < self.count) | (scales == 0), own, 0.0)
