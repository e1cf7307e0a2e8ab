"""The inputs that have one value in a whole batch, as on one plate or in one oven."""

from collections.abc import Iterable
from typing import Any

import numpy as np

from palm._algebra.categories import Category, as_label
from palm._algebra.expressions import inputs_of
from palm._algebra.inputs import Inputs, field_named, fields_of, settings_at
from palm._api.score import BaseScore
from palm._base.arrays import Floats
from palm._base.errors import InputError
from palm._problem.building import Space


class Sharing:
    """The first run of a batch sets their values.

    Attributes:
        columns: Where they stand among the problem's inputs.
        note: What a result's message should add, once they are set.
    """

    def __init__(self, shared: Any, inputs: Inputs, score: BaseScore) -> None:
        is_list = isinstance(shared, Iterable) and not isinstance(shared, str)
        keys = () if shared is None else shared if is_list else [shared]
        fields = [field_named(inputs, key, "shared") for key in keys]
        self._inputs, self.note = inputs, ""
        self._names = [name for name, field in fields_of(inputs).items() if field in fields]
        own = (field.columns if isinstance(field, Category) else [field] for field in fields)
        self.columns = sorted({column for columns in own for column in columns})
        self._point: Floats | None = None
        if len(self._names) >= len(fields_of(inputs_of(score.model))) and set(self.columns) >= set(
            inputs.columns_of(score.model)
        ):
            raise InputError("Every input is shared, so all runs would be the same. Share fewer.")

    @property
    def is_held(self) -> bool:
        return self._point is not None

    def hold(self, point: Floats) -> None:
        """Take the values from a run."""
        if self.columns:
            self._point, settings = point, settings_at(self._inputs, point)
            values = " and ".join(f"{name} = {_shown(settings[name])}" for name in self._names)
            self.note = f" That is with the shared {values}."

    def within(self, space: Space) -> Space:
        """The part of a space that has the values."""
        is_shared = np.isin(np.arange(space.inputs.dimension), self.columns)
        return (
            space
            if self._point is None
            else space.within(*np.where(is_shared, self._point, space.box))
        )


def _shown(value: str | float) -> str:
    return as_label(value) if isinstance(value, str) else f"{value:.6g}"
