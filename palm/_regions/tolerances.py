"""How far each input may drift from its set point."""

from __future__ import annotations

import re
from dataclasses import dataclass
from typing import Any

import numpy as np

from palm._algebra.categories import Category
from palm._algebra.inputs import by_field, names_of
from palm._base.arrays import LARGEST, TINY, ULP, Bools, Floats, as_non_negative
from palm._base.errors import InputError
from palm._problem.building import Space
from palm._problem.domain import Domain

_PERCENT = re.compile(r"\s*([-+]?(?:\d+\.?\d*|\.\d+)(?:e[-+]?\d+)?)\s*%\s*", re.IGNORECASE)


@dataclass(frozen=True, eq=False)
class Tolerances:
    """Input `j` may be off by up to `absolute[j] + relative[j] * |x[j]|`. One term is zero."""

    absolute: Floats
    relative: Floats

    @classmethod
    def read(cls, drift: Any, space: Space) -> Tolerances:
        """Check the argument `drift`."""
        absolute, relative = np.zeros((2, space.inputs.dimension))
        names = names_of(space.inputs)
        for field, entry in by_field(space.inputs, drift, "drift").items():
            title = field.title if isinstance(field, Category) else f"input {names[field]!r}"
            size, is_share = _read_entry(entry, f"The drift of {title}")
            if not isinstance(field, Category):
                (relative if is_share else absolute)[field] = size
            elif size:
                raise InputError(
                    f"The labels of {title} have no order, so it cannot drift. Leave it out; or "
                    "to guard against a wrong label, take palm.minimum of the model `at` each."
                )
        for rule in space.domain.sparsity:
            for column in rule.columns[absolute[rule.columns] > 0]:
                raise InputError(
                    f"at_most counts input {names[column]!r}, which would drift away from zero "
                    "when it is not in use. Give its drift as a share, such as '5%'."
                )
        return cls(absolute, relative)

    @property
    def drifts(self) -> Bools:
        return (self.absolute > 0) | (self.relative > 0)

    def radii(self, point: Floats) -> Floats:
        return self.absolute + self.relative * np.abs(point)

    @property
    def safe_relative(self) -> Floats:
        """No more than `relative`, and so small that each end of the drift rises with the point."""
        return np.minimum(self.relative, 0.9)

    def inward(self, points: Floats) -> Floats:
        """Radii by which points can surely drift, even once the sum has been rounded."""
        radii = self.absolute + self.safe_relative * np.abs(points)
        return np.maximum(radii - 32.0 * ULP * (np.abs(points) + radii), 0.0)

    def around(self, point: Floats) -> tuple[Floats, Floats]:
        """A box that holds all the drift of a set point, rounded outward."""
        radii = self.radii(point)
        radii += (8.0 * ULP * (np.abs(point) + radii) + TINY) * (radii > 0)
        return point - radii, point + radii

    def reach(self, space: Space) -> Space:
        """Every drifted point. An integer or a choice is only set so, and drifts smoothly."""
        domain, names = space.domain, names_of(space.inputs)
        ends = np.array([*self.around(domain.lower), *self.around(domain.upper)])
        lower, upper = ends.min(axis=0), ends.max(axis=0)
        if not (np.maximum(-lower, upper) < LARGEST).all():
            raise InputError(f"The drift takes an input past {LARGEST:.0e}. Make it smaller.")
        for column, shift in domain.log_shifts.items():
            if not lower[column] + shift >= 1.0 / LARGEST:
                raise InputError(
                    f"A model sees input {names[column]!r} through a logarithm, so it must stay "
                    f"above {0.0 - shift:g}, but can drift to {lower[column]:g}. Raise its lower "
                    "bound, or give a smaller drift or a share, such as '5%'."
                )
        smooth = Domain(lower, upper, np.zeros_like(domain.integers), {}, domain.log_shifts)
        return space._replace(domain=smooth)


def _read_entry(entry: Any, name: str) -> tuple[float, bool]:
    """A size, and whether it is a share."""
    if not isinstance(entry, str):
        return 0.0 if entry is None else as_non_negative(entry, name), False
    if not (match := _PERCENT.fullmatch(entry)):
        raise InputError(
            f"{name} must be a number in its own units, or a share such as '5%': got {entry!r}."
        )
    return as_non_negative(float(match[1]), f"{name}, in percent,") / 100.0, True
