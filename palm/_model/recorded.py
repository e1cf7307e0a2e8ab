"""A model as its posterior and its unfolding know it: an expression that holds a record."""

from abc import abstractmethod
from functools import cached_property
from typing import Any, Self, TypeVar

from palm._algebra.expressions import Expression
from palm._algebra.inputs import Inputs
from palm._base.arrays import Floats
from palm._model.components import Component
from palm._model.quality import Quality
from palm._model.record import Record


class Recorded(Expression):
    """What can be read off the record. `PosteriorMean` adds what is computed from it."""

    _record: Record

    @classmethod
    def _holding(cls, record: Record) -> Self:
        model = object.__new__(cls)
        vars(model).update(_record=record)
        return model

    @property
    def alpha(self) -> Floats:
        """The weights, one for each row of `X`."""
        return self._record.alpha

    @property
    def components(self) -> tuple[Component, ...]:
        """The kernels that are summed."""
        return self._record.components

    @property
    def slope(self) -> Floats:
        """The gradient of the linear trend."""
        return self._record.slope

    @property
    def y(self) -> Floats | None:
        """The outcome at each row of `X`, where known."""
        return self._record.y

    @property
    def target_name(self) -> str | None:
        """The outcome's name, where known."""
        return self._record.target_name

    @property
    def quality(self) -> Quality | None:
        """How well the model predicts left-out rows, if palm fitted it."""
        return self._record.quality

    @property
    def X(self) -> Floats:
        """The training inputs, one row for each weight."""
        return self._record.X

    @property
    def offset(self) -> float:
        """The value of the trend, `offset + slope @ x`, at zero."""
        return self._record.offset - float(self.slope @ self._record.origin)

    @cached_property
    def _inputs(self) -> Inputs:
        record = self._record
        return Inputs(record.domain.shape[1], record.feature_names, record.categories)

    @abstractmethod
    def gradient(self, X: Any) -> Floats: ...


Model = TypeVar("Model", bound=Recorded)


def record_of(model: Recorded) -> Record:
    """The model's terms."""
    return model._record


def rebuild(model: Model, **changes: Any) -> Model:
    """A checked copy, with some fields of its record changed."""
    return model._holding(Record.checked(**model._record.parts | changes))
