"""The measured runs that an answer is shown beside."""

import math
from functools import cached_property
from typing import NamedTuple

import numpy as np

from palm._algebra.categories import Label
from palm._algebra.expressions import inputs_of
from palm._algebra.inputs import settings_at
from palm._base.arrays import Bools, Floats
from palm._model.mean import PosteriorMean, record_of
from palm._study.rules import Form, values_in
from palm._study.space import AllowedSettings
from palm._tables.dataset import Dataset
from palm._tables.numbers import Cell, as_text, is_blank, read


class MeasuredRun(NamedTuple):
    row: int | None  # in the file; a saved model keeps no row numbers
    values: dict[str, Label | None]  # by column
    breaks: tuple[str, ...]  # the rules that it does not meet

    @property
    def place(self) -> str:
        """What to write after a mention of the run."""
        return f" (row {self.row})" if self.row else ""


class MeasuredRuns:
    """A table's rows, or else the training data that a model has kept."""

    def __init__(
        self, model: PosteriorMean, target: str, data: Dataset | None, space: AllowedSettings
    ) -> None:
        self._model, self._data, self._space = model, data, space
        self.X = model.X if data is None else data.X
        own = {} if model.y is None else {target: model.y}
        self.outcomes = own if data is None else data.outcomes

    def best(self, objective: Form, *, maximize: bool, allowed: bool = False) -> MeasuredRun | None:
        """The best run as measured, or the best of those that break no rule."""
        if not self.outcomes:
            return None
        table = dict(zip(self._space.names, self.X.T, strict=True)) | self.outcomes
        costs = values_in(objective, table) * (-1.0 if maximize else 1.0)
        excluded = np.any([~np.isfinite(costs), *(self._broken.values() if allowed else ())], 0)
        if excluded.all():
            return None
        return self._run(int(np.where(excluded, np.inf, costs).argmin()))

    @cached_property
    def _broken(self) -> dict[str, Bools]:
        return self._space.broken(self.X, self.outcomes)

    def nearest(self, x: Floats) -> MeasuredRun | None:
        """Each input counts in shares of its range, and a different label as a whole range."""
        if not self.outcomes:
            return None
        record, points = record_of(self._model), np.vstack([x, self.X])
        for position, shift in (record.encoding.logs if record.encoding else {}).items():
            points[:, position] = np.log(points[:, position] + shift)
        spans = np.ptp(points[1:], axis=0)
        squares = ((points[1:] - points[0]) / np.where(spans > 0, spans, np.inf)) ** 2
        for category in record.categories:
            columns = list(category.columns)
            squares[:, columns] = (squares[:, columns] > 1e-12) / min(len(columns), 2)
        return self._run(int(squares.sum(axis=1).argmin()))

    def _run(self, index: int) -> MeasuredRun:
        values: dict[str, Label | None] = {**settings_at(inputs_of(self._model), self.X[index])}
        values |= {name: float(outcomes[index]) for name, outcomes in self.outcomes.items()}
        breaks = tuple(rule for rule, rows in self._broken.items() if rows[index])
        if (data := self._data) is None:
            return MeasuredRun(None, values, breaks)
        row = int(data.rows[index])
        place = data.table.row_numbers.index(row)
        cells = {
            name: _value(data.table.columns[name][place], data.decimal) for name in data.ignored
        }
        return MeasuredRun(
            row, {name: (values | cells)[name] for name in data.table.columns}, breaks
        )


def _value(cell: Cell, decimal: str) -> Label | None:
    """A cell of a column that was never read: a plain number, or else its text."""
    if is_blank(cell):
        return None
    reading = read(cell)
    if reading is None or reading.unit or reading.qualifier:
        return as_text(cell)
    usual, other = reading[:2] if decimal == "." else reading[1::-1]
    return other if math.isnan(usual) else usual
