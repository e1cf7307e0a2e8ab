"""Expressions that users build from models and inputs, and the comparisons between them."""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, TypeAlias

import numpy as np

from palm._algebra.categories import Category, merge_categories
from palm._algebra.functions import EXP, LOG, Function, Power
from palm._algebra.inputs import Inputs, by_field, read_points
from palm._algebra.substitution import Affine, Substitution
from palm._base.arrays import Floats, as_floats, as_number, is_number
from palm._base.errors import InputError

_DEEPEST, _MOST_OPERATIONS = 100, 100_000
_HIGHEST_EXPONENT = 1e6


def joint_inputs(operands: Sequence[Expression]) -> Inputs:
    """Match named inputs by name, in order of first appearance, and the others by position."""
    names = tuple(dict.fromkeys(name for item in operands for name in item.feature_names or ()))
    dimension = len(names) or operands[0].dimension
    for operand in operands:
        if operand.feature_names is None and operand.dimension != dimension:
            raise InputError(
                f"Cannot combine expressions of {dimension} and {operand.dimension} inputs. "
                "Give each the same inputs, or name their features so that they match by name."
            )
    inputs = Inputs(dimension, names or None)
    categories = [
        category.moved(inputs.columns_of(operand))
        for operand in operands
        for category in operand._inputs.categories
    ]
    return inputs._replace(categories=merge_categories(categories, names)) if categories else inputs


class Expression(ABC):
    """A function of the inputs that palm can bound: a model, or something built from models."""

    __array_ufunc__ = None  # so that NumPy scalars defer to the operators below

    @property
    @abstractmethod
    def _inputs(self) -> Inputs: ...

    @abstractmethod
    def _predict(self, points: Floats) -> Floats:
        """The values at checked points."""

    @property
    def _operands(self) -> tuple[Expression, ...]:
        """The expressions that this one is built from."""
        return ()

    @cached_property
    def _extent(self) -> tuple[int, int]:
        """How deep the operations nest, and how many there are if none is shared."""
        extents = [operand._extent for operand in self._operands]
        return 1 + max((e[0] for e in extents), default=0), 1 + sum(e[1] for e in extents)

    def __post_init__(self) -> None:
        depth, count = self._extent
        if depth > _DEEPEST or count > _MOST_OPERATIONS:
            raise InputError(
                f"An expression may nest {_DEEPEST} operations and hold {_MOST_OPERATIONS:,}, and "
                "this one is larger. Write repeated products as powers, or simplify it."
            )

    @property
    def dimension(self) -> int:
        """The number of inputs."""
        return self._inputs.dimension

    @property
    def feature_names(self) -> tuple[str, ...] | None:
        """The names of the inputs, if they have any."""
        return self._inputs.names

    def predict(self, X: Any) -> Floats:
        """The value at each row of `X`, where a category may be given by its label.

        The columns of a data frame or a dict are matched by name.
        """
        return values_at(self, self._as_points(X))

    def _as_points(self, X: Any) -> Floats:
        return read_points(self._inputs, X)

    def at(self, entries: Any) -> Expression:
        """This expression at other inputs, such as `model.at({"heat": heat + 2, "flow": 3})`.

        `entries` is a dict by name or position, where the other inputs stay, or a list with an
        entry for each input. Each is a number, a label, or an affine expression of any inputs.
        """
        given: dict[int, Affine | float] = {}
        for field, entry in by_field(self._inputs, entries, "at").items():
            given |= _read_entry(field, entry)
        return self._at(Substitution.of(self._inputs, given))

    def _at(self, substitution: Substitution) -> Expression:
        """Sums and functions pass a substitution on, so that it ends at the models and inputs."""
        return Substituted(self, substitution)

    def _operands_at(self, substitution: Substitution) -> tuple[Expression, ...]:
        placed = placed_operands(self, range(self.dimension))
        return tuple(operand._at(substitution.of_columns(own)) for operand, own in placed)

    @property
    def _affine(self) -> Affine | None:
        """The expression as an affine function, if it is built as one."""
        return None

    def __add__(self, other: Expression | float) -> Expression:
        return Sum.of([(1.0, self), (1.0, other)])

    def __radd__(self, other: float) -> Expression:
        return self + other

    def __sub__(self, other: Expression | float) -> Expression:
        return Sum.of([(1.0, self), (-1.0, other)])

    def __rsub__(self, other: float) -> Expression:
        return Sum.of([(-1.0, self), (1.0, other)])

    def __neg__(self) -> Expression:
        return self * -1.0

    def __pos__(self) -> Expression:
        return self

    def __abs__(self) -> Expression:
        return Magnitude(self)

    def __mul__(self, factor: Expression | float) -> Expression:
        if not isinstance(factor, Expression):
            return Sum.of([(_as_constant(factor, "The factor of an expression"), self)])
        if factor is self:
            return self**2
        return Product((self, factor), joint_inputs([self, factor]))

    def __rmul__(self, factor: float) -> Expression:
        return self * factor

    def __truediv__(self, divisor: Expression | float) -> Expression:
        if isinstance(divisor, Expression):
            return self * divisor**-1
        if (number := _as_constant(divisor, "The divisor of an expression")) == 0:
            raise InputError("An expression was divided by zero. Divide by another number.")
        return self * (1.0 / number)

    def __rtruediv__(self, dividend: float) -> Expression:
        return self**-1 * dividend

    def __pow__(self, exponent: Expression | float) -> Expression:
        if isinstance(exponent, Expression):
            return Applied(exponent * Applied(self, LOG), EXP)
        power = _as_constant(exponent, "An exponent")
        if abs(power) > _HIGHEST_EXPONENT:
            raise InputError(f"An exponent must lie within ±{_HIGHEST_EXPONENT:.0e}: got {power}.")
        if power in (0, 1):
            return self if power else 0.0 * self + 1.0
        return Applied(self, Power(power))

    def __rpow__(self, base: float) -> Expression:
        if (number := _as_constant(base, "The base of a power")) <= 0:
            raise InputError(f"To be raised to an expression, {number} must be above zero.")
        return Applied(self * math.log(number), EXP)

    def __eq__(self, other: object) -> Any:
        if other is self:
            return True
        is_operand = isinstance(other, Expression) or is_number(other)
        return Equality(self, other) if is_operand else NotImplemented

    __hash__ = object.__hash__

    def __le__(self, other: Expression | float) -> Constraint:
        return Constraint(self - other)

    def __ge__(self, other: Expression | float) -> Constraint:
        return Constraint(-self + other)

    def __lt__(self, other: object) -> Constraint:
        raise InputError(
            "A strict inequality may have no best point. Write <= or >= instead, and "
            "palm.maximum or palm.minimum in place of Python's max or min."
        )

    __gt__ = __lt__


Placed: TypeAlias = tuple[Expression, tuple[int, ...]]


def inputs_of(expression: Expression) -> Inputs:
    return expression._inputs


def placed_operands(expression: Expression, columns: Sequence[int]) -> Iterator[Placed]:
    """The operands of an expression whose inputs stand at `columns`, each with its own columns."""
    for operand in expression._operands:
        yield operand, tuple(columns[i] for i in expression._inputs.columns_of(operand))


def placed_parts(expression: Expression, columns: Sequence[int]) -> Iterator[Placed]:
    """The expression and all that it is built from, each with the `columns` of its own inputs."""
    yield expression, tuple(columns)
    for operand, own in placed_operands(expression, columns):
        yield from placed_parts(operand, own)


def values_at(expression: Expression, points: Floats) -> Floats:
    """`predict`, for points that are already checked."""
    with np.errstate(over="ignore", invalid="ignore"):
        return expression._predict(points)


def substituted(expression: Expression, substitution: Substitution) -> Expression:
    """`at`, for a substitution that is already checked."""
    return expression._at(substitution)


def affine_of(expression: Expression) -> Affine | None:
    return expression._affine


def _read_entry(field: int | Category, entry: Any) -> dict[int, Affine | float]:
    """What stands for each column of a field."""
    if not isinstance(entry, Expression):
        if isinstance(field, Category):
            values = field.table[field.position(entry)].tolist()
            return dict(zip(field.columns, values, strict=True))
        if isinstance(entry, str):
            raise InputError(f"at has the label {entry!r} for an input that takes numbers.")
        return {field: _as_constant(entry, "An entry of at")}
    if (affine := entry._affine) is None:
        raise InputError(
            "An entry of at must be a number, a label or an affine expression such as "
            "`2 * heat + 1`. For anything else, give it a new input and tie that with ==."
        )
    if isinstance(field, Category) and field.codes is None:
        raise InputError(f"at takes a label for {field.title}: one of {list(field.labels)}.")
    return {field.columns[0] if isinstance(field, Category) else field: affine}


def _as_constant(item: Any, name: str) -> float:
    if hasattr(item, "predict") or hasattr(item, "posterior"):
        raise _not_an_operand(item)
    return as_number(item, name)


def _not_an_operand(item: Any) -> InputError:
    return InputError(
        f"Cannot combine an expression with a {type(item).__name__}. "
        "Use numbers and expressions; convert a trained model with palm.from_model."
    )


@dataclass(frozen=True, eq=False)
class Constraint:
    """The requirement `excess(x) <= 0`, made by comparing an expression with `<=` or `>=`."""

    excess: Expression

    def __bool__(self) -> bool:
        raise InputError(
            "A constraint has no truth value, and Python would drop half of `low <= e <= high`. "
            "Write two constraints: [e >= low, e <= high]."
        )


@dataclass(frozen=True, eq=False)
class Equality:
    """The requirement `left == right`.

    Lists and dictionaries ask whether that is true. It is not: the two are different objects.
    """

    left: Expression
    right: Any

    @property
    def sides(self) -> tuple[Constraint, Constraint]:
        return self.left <= self.right, self.left >= self.right

    def __bool__(self) -> bool:
        return False


@dataclass(frozen=True, eq=False)
class Sum(Expression):
    """`constant + sum(coefficient * operand)`."""

    constant: float
    terms: tuple[tuple[float, Expression], ...]
    inputs: Inputs

    @classmethod
    def of(cls, terms: Iterable[tuple[float, Any]]) -> Sum:
        """Flatten nested sums and merge repeated operands, so that `a - a` cancels exactly."""
        constant = 0.0
        merged: dict[Expression, float] = {}
        for factor, item in terms:
            if isinstance(item, Sum):
                constant += factor * item.constant
                for coefficient, operand in item.terms:
                    merged[operand] = merged.get(operand, 0.0) + factor * coefficient
            elif isinstance(item, Expression):
                merged[item] = merged.get(item, 0.0) + factor
            elif is_number(item):
                constant += factor * as_number(item, "The constant of an expression")
            else:
                raise _not_an_operand(item)
        as_floats([constant, *merged.values()], "The expression's coefficients")
        pairs = tuple((coefficient, operand) for operand, coefficient in merged.items())
        return cls(constant, pairs, joint_inputs(list(merged)))

    @property
    def _inputs(self) -> Inputs:
        return self.inputs

    @property
    def _operands(self) -> tuple[Expression, ...]:
        return tuple(operand for _, operand in self.terms)

    def _predict(self, points: Floats) -> Floats:
        total = np.full(len(points), self.constant)
        for coefficient, operand in self.terms:
            total += coefficient * operand._predict(points[:, self.inputs.columns_of(operand)])
        return total

    def _at(self, substitution: Substitution) -> Expression:
        pairs = zip(self.terms, self._operands_at(substitution), strict=True)
        return Sum.of([(1.0, self.constant), *((term[0], operand) for term, operand in pairs)])

    @property
    def _affine(self) -> Affine | None:
        coefficients, constant = np.zeros(self.dimension), self.constant
        for factor, operand in (term for term in self.terms if term[0]):
            if (term := operand._affine) is None:
                return None
            coefficients[self.inputs.columns_of(operand)] += factor * term.coefficients
            constant += factor * term.constant
        return Affine(self.inputs, coefficients, constant)


@dataclass(frozen=True, eq=False)
class Linear(Expression):
    """`coefficients @ x`."""

    coefficients: Floats
    names: tuple[str, ...] | None

    @property
    def _inputs(self) -> Inputs:
        return Inputs(len(self.coefficients), self.names)

    def _predict(self, points: Floats) -> Floats:
        return points @ self.coefficients

    @property
    def _affine(self) -> Affine:
        return Affine(self._inputs, self.coefficients, 0.0)


@dataclass(frozen=True, eq=False)
class Substituted(Expression):
    """`inner(substitution(x))`. It is no operand, as its inputs are not among these."""

    inner: Expression
    substitution: Substitution

    @property
    def _inputs(self) -> Inputs:
        return self.substitution.inputs

    @cached_property
    def _extent(self) -> tuple[int, int]:
        depth, count = self.inner._extent
        return depth + 1, count + 1

    def _predict(self, points: Floats) -> Floats:
        return self.inner._predict(self.substitution(points))

    @property
    def _affine(self) -> Affine | None:
        if (inner := self.inner._affine) is None:
            return None
        constant = inner.constant + float(inner.coefficients @ self.substitution.offsets)
        return Affine(self._inputs, inner.coefficients @ self.substitution.matrix, constant)


@dataclass(frozen=True, eq=False)
class Unary(Expression):
    """An expression of one operand, with that operand's inputs."""

    operand: Expression

    @property
    def _inputs(self) -> Inputs:
        return self.operand._inputs

    @property
    def _operands(self) -> tuple[Expression, ...]:
        return (self.operand,)


class Pointwise(Unary):
    """A function of its operand's value alone."""

    def _at(self, substitution: Substitution) -> Expression:
        return replace(self, operand=self.operand._at(substitution))


class Magnitude(Pointwise):
    """`abs(operand)`."""

    def _predict(self, points: Floats) -> Floats:
        return np.abs(self.operand._predict(points))


@dataclass(frozen=True, eq=False)
class Applied(Pointwise):
    """`function(operand)`, which is NaN outside the function's domain."""

    function: Function

    def _predict(self, points: Floats) -> Floats:
        return self.function(self.operand._predict(points))


@dataclass(frozen=True, eq=False)
class Joint(Expression):
    """An expression of several operands, with all their inputs."""

    operands: tuple[Expression, ...]
    inputs: Inputs

    @property
    def _inputs(self) -> Inputs:
        return self.inputs

    @property
    def _operands(self) -> tuple[Expression, ...]:
        return self.operands

    def _at(self, substitution: Substitution) -> Expression:
        return replace(self, operands=self._operands_at(substitution), inputs=substitution.inputs)

    def _each(self, points: Floats) -> list[Floats]:
        return [item._predict(points[:, self.inputs.columns_of(item)]) for item in self.operands]


class Product(Joint):
    """The product of two operands."""

    def _predict(self, points: Floats) -> Floats:
        left, right = self._each(points)
        return left * right
