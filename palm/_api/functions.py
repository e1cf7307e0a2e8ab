"""Inputs as expressions, the functions of expressions, and `at_most`."""

from collections.abc import Iterable
from numbers import Integral
from typing import Any

import numpy as np

from palm._algebra.categories import Category
from palm._algebra.choice import AtMost
from palm._algebra.expressions import Applied, Expression, Linear, inputs_of
from palm._algebra.functions import EXP, LOG
from palm._algebra.inputs import field_named
from palm._algebra.maxima import maximum_of
from palm._base.arrays import as_count, as_floats, as_names, as_number, is_number
from palm._base.errors import InputError
from palm._importers import from_model
from palm._model.derivatives import derivative_of

_MOST_INPUTS = 1000


def inputs(names: int | Iterable[str]) -> tuple[Expression, ...]:
    """Each input as an expression, from a list of their names or from how many there are."""
    labels = None
    if isinstance(names, Iterable):
        listed = [names] if isinstance(names, str) else list(names)
        labels = as_names(listed, len(listed))
    count = as_count(names if labels is None else len(labels), "The number of inputs")
    if count > _MOST_INPUTS:
        raise InputError(f"A problem may have {_MOST_INPUTS:,} inputs, and not {count:,}.")
    return tuple(Linear(row, labels) for row in as_floats(np.eye(count), "inputs"))


def exp(expression: Any) -> Expression:
    """`e` to the power of an expression."""
    return Applied(_as_expression(expression, "exp"), EXP)


def log(expression: Any) -> Expression:
    """The natural logarithm. A point where the expression is not above zero is infeasible."""
    return Applied(_as_expression(expression, "log"), LOG)


def sqrt(expression: Any) -> Expression:
    """The square root. A point where the expression is below zero is infeasible."""
    return _as_expression(expression, "sqrt") ** 0.5


def maximum(*items: Any) -> Expression:
    """The greatest of some expressions and numbers, at each point."""
    return maximum_of(_as_operands(items, "maximum"))


def minimum(*items: Any) -> Expression:
    """The least of some expressions and numbers, at each point."""
    return -maximum_of([-item for item in _as_operands(items, "minimum")])


def derivative(expression: Any, input: str | int) -> Expression:
    """The slope of a mean, or of a smooth expression of means, along one input.

    The input is a name or a position. `derivative(model, "heat") >= 0` is a claim like any other.
    """
    whole = _as_expression(expression, "derivative")
    field = field_named(inputs_of(whole), _as_reference(input, "derivative"), "derivative")
    if isinstance(field, Category):
        raise InputError(
            f"The labels of {field.title} have no order, so nothing has a slope along it. "
            "Compare two of them with `at`."
        )
    return derivative_of(whole, field)


def at_most(count: int, inputs: Iterable[str | int]) -> AtMost:
    """A constraint: no more than `count` of these inputs, by name or position, are not zero."""
    is_list = isinstance(inputs, Iterable) and not isinstance(inputs, str)
    listed = [_as_reference(item, "at_most") for item in inputs] if is_list else []
    if not listed:
        raise InputError(f"at_most needs a list of inputs, by name or position: got {inputs!r}.")
    return AtMost(as_count(count, "The count of at_most", least=0), tuple(listed))


def _as_reference(item: Any, function: str) -> str | int:
    """The name or the position of an input, which may be one that `inputs` made."""
    if isinstance(item, Linear) and np.count_nonzero(item.coefficients) == 1:
        position = int(np.flatnonzero(item.coefficients)[0])
        return item.names[position] if item.names else position
    if isinstance(item, str):
        return str(item)
    if isinstance(item, Integral) and not isinstance(item, bool):
        return int(item)
    raise InputError(f"{function} takes inputs by name or position, and not {item!r}.")


def _as_expression(item: Any, function: str) -> Expression:
    if is_number(item):
        raise InputError(f"palm.{function} takes an expression. For numbers, use NumPy's.")
    return from_model(item)


def _as_operands(items: tuple[Any, ...], function: str) -> list[Expression | float]:
    if len(items) == 1 and isinstance(items[0], list | tuple):
        items = tuple(items[0])
    if all(map(is_number, items)):
        raise InputError(f"palm.{function} needs at least one expression.")
    name = f"A number in palm.{function}"
    return [as_number(item, name) if is_number(item) else from_model(item) for item in items]
