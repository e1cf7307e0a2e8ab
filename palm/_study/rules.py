"""A parsed rule as plain data, which needs no model yet; and the expression that it stands for."""

from __future__ import annotations

import math
import operator
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any, NamedTuple, TypeAlias

import numpy as np

import palm
from palm._algebra.expressions import Expression, values_at
from palm._base.arrays import Bools, Floats
from palm._base.errors import InputError

_SLACK = 1e-9  # of a limit, which a run may pass by rounding alone

# How each acts on numbers, and on expressions.
FUNCTIONS: dict[str, tuple[Callable[..., Any], Callable[..., Any]]] = {
    "abs": (abs, abs),
    "exp": (math.exp, palm.exp),
    "log": (math.log, palm.log),
    "ln": (math.log, palm.log),
    "log10": (math.log10, lambda item: palm.log(item) / math.log(10.0)),
    "sqrt": (math.sqrt, palm.sqrt),
    "max": (max, palm.maximum),
    "maximum": (max, palm.maximum),
    "min": (min, palm.minimum),
    "minimum": (min, palm.minimum),
}
_OPERATIONS = FUNCTIONS | {
    "*": (operator.mul, operator.mul),
    "/": (operator.truediv, operator.truediv),
    "^": (math.pow, operator.pow),
}


class Operation(NamedTuple):
    """A term that is not linear: a function or an operator, and the items of each operand."""

    name: str
    operands: tuple[tuple[tuple[str | Operation | None, float], ...], ...]


Form: TypeAlias = dict[str | Operation | None, float]
"""The coefficient of each column and operation, and the constant under `None`."""


class Relation(NamedTuple):
    """`low <= sum(coefficient * term) <= high`, where a term is a column or an operation."""

    coefficients: Mapping[Any, float]
    low: float
    high: float

    @property
    def names(self) -> list[str]:
        """The columns that it mentions."""
        return names_in(self.coefficients)

    @property
    def is_equality(self) -> bool:
        return self.low == self.high

    def holds_in(self, table: Mapping[str, Floats]) -> Bools:
        """Whether each row of a table meets it."""
        values = values_in(self.coefficients, table)
        slack = _SLACK * np.abs(np.nan_to_num(values, posinf=0.0, neginf=0.0)).max()
        return np.asarray((self.low - slack <= values) & (values <= self.high + slack))

    def limits_sum_of(self, names: Sequence[str]) -> bool:
        """Whether these columns all appear, and only as their sum."""
        weights = {self.coefficients.get(name) for name in names}
        return len(weights) == 1 and None not in weights


def names_in(form: Mapping[Any, float]) -> list[str]:
    """The columns that a form mentions."""
    return list(dict.fromkeys(name for term in form for name in _names(term)))


def degree_in(form: Mapping[Any, float], name: str) -> float:
    """The form's degree as a polynomial in one column: infinite if it is none."""
    degrees = [float(name in form)]
    for term in (term for term in form if isinstance(term, Operation)):
        first, *others = (degree_in(dict(items), name) for items in term.operands)
        is_product = term.name == "*" or (term.name == "/" and not any(others))
        degrees.append(
            first + sum(others) if is_product or not (first or any(others)) else math.inf
        )
    return max(degrees)


def _names(term: str | Operation | None) -> Iterator[str]:
    if isinstance(term, Operation):
        yield from (name for items in term.operands for key, _ in items for name in _names(key))
    elif term is not None:
        yield term


def add(left: Form, right: Form, factor: float) -> Form:
    return left | {key: left.get(key, 0.0) + factor * value for key, value in right.items()}


def multiply(left: Form, right: Form, *, divides: bool) -> Form:
    if not divides and left.keys() == {None}:
        left, right = right, left
    if right.keys() != {None}:
        return operate("/" if divides else "*", [left, right])
    factor = right[None]
    if divides and factor == 0:
        raise InputError("It divides by zero.")
    return {key: value / factor if divides else value * factor for key, value in left.items()}


def operate(name: str, operands: Sequence[Form]) -> Form:
    """A function or an operator of some forms: a number, if they all are."""
    on_numbers = _OPERATIONS[name][0]
    if name in FUNCTIONS and (len(operands) > 1) != (on_numbers in (max, min)):
        wanted = "one argument" if len(operands) > 1 else "two or more arguments"
        raise InputError(f"{name} takes {wanted}, between commas. Write decimals with a point.")
    for operand in operands:
        _check_finite(operand)
    if any(operand.keys() != {None} for operand in operands):
        return {Operation(name, tuple(tuple(operand.items()) for operand in operands)): 1.0}
    numbers = [operand[None] for operand in operands]
    try:
        return {None: on_numbers(*numbers)}
    except (ValueError, OverflowError):
        shown = " and ".join(f"{number:g}" for number in numbers)
        raise InputError(f"{name} of {shown} is undefined or too large.") from None


def relation(difference: Form, comparison: str) -> Relation:
    """That the difference is `<=`, `>=` or `=` to zero."""
    coefficients = {term: value for term, value in checked(difference).items() if term}
    limit = 0.0 - difference.get(None, 0.0)
    low = -math.inf if comparison == "<=" else limit
    high = math.inf if comparison == ">=" else limit
    return Relation(coefficients, low, high)


def checked(form: Form) -> Form:
    """The form without the terms that cancel. Some column must be left."""
    _check_finite(form)
    form = {term: value for term, value in form.items() if value}
    if form.keys() <= {None}:
        raise InputError("It depends on no column. Put quotes around a name that is a number.")
    return form


def _check_finite(form: Form) -> None:
    if not all(map(math.isfinite, form.values())):
        raise InputError("A number in it is too large. Use smaller units.")


def expression_of(term: str | Operation | None, columns: Mapping[str, Expression]) -> Any:
    """A term as an expression, given one for each column."""
    if not isinstance(term, Operation):
        return 1.0 if term is None else columns[term]
    operands = (total_of(dict(items), columns) for items in term.operands)
    return _OPERATIONS[term.name][1](*operands)


def total_of(form: Mapping[Any, float], columns: Mapping[str, Expression]) -> Any:
    """A whole form as an expression."""
    return sum(factor * expression_of(term, columns) for term, factor in form.items())


def values_in(form: Mapping[Any, float], table: Mapping[str, Floats]) -> Floats:
    """A form in each row of a table. It is not finite where it is undefined."""
    names = names_in(form)
    expression = total_of(form, dict(zip(names, palm.inputs(len(names)), strict=True)))
    with np.errstate(divide="ignore"):
        return values_at(expression, np.column_stack([table[name] for name in names]))
