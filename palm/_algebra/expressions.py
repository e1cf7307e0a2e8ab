"""Expressions that users build from models with `+`, `-`, `*`, `<=` and `>=`."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from numbers import Real
from typing import Any, NamedTuple

import numpy as np

from palm._base.arrays import Floats, as_floats, as_number, column_names
from palm._base.errors import InputError


class Inputs(NamedTuple):
    """The inputs of an expression: how many, and their names if they have any."""

    dimension: int
    names: tuple[str, ...] | None

    def columns_of(self, operand: Expression) -> list[int]:
        """Where each input of `operand` stands among these."""
        if self.names is None or operand.feature_names is None:
            return list(range(self.dimension))
        return [self.names.index(name) for name in operand.feature_names]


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
    return Inputs(dimension, names or None)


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

    @property
    def dimension(self) -> int:
        """The number of inputs."""
        return self._inputs.dimension

    @property
    def feature_names(self) -> tuple[str, ...] | None:
        """The names of the inputs, if they have any."""
        return self._inputs.names

    def predict(self, X: Any) -> Floats:
        """The value at each row of `X`. A data frame's columns are matched by name."""
        return self._predict(self._as_points(X))

    def _as_points(self, X: Any) -> Floats:
        names, given = self.feature_names, column_names(X)
        if names and given:
            if missing := [name for name in names if name not in given]:
                raise InputError(f"X lacks the columns {missing}. The model takes {list(names)}.")
            X = X[list(names)]
        points = as_floats(X, "X")
        if points.ndim < 2:
            points = points.reshape((-1, 1) if self.dimension == 1 else (1, -1))
        if points.ndim != 2 or points.shape[1] != self.dimension:
            raise InputError(
                f"X has shape {points.shape}, but needs one row for each point "
                f"and {self.dimension} columns."
            )
        return points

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

    def __mul__(self, factor: float) -> Expression:
        return Sum.of([(_as_factor(factor), self)])

    def __rmul__(self, factor: float) -> Expression:
        return self * factor

    def __truediv__(self, divisor: float) -> Expression:
        if _as_factor(divisor) == 0:
            raise InputError("An expression was divided by zero. Divide by another number.")
        return self * (1.0 / divisor)

    def __le__(self, other: Expression | float) -> Constraint:
        return Constraint(self - other)

    def __ge__(self, other: Expression | float) -> Constraint:
        return Constraint(-self + other)

    def __lt__(self, other: object) -> Constraint:
        raise InputError("A strict inequality may have no best point. Write <= or >= instead.")

    __gt__ = __lt__


def inputs_of(expression: Expression) -> Inputs:
    return expression._inputs


def placed_parts(
    expression: Expression, columns: Sequence[int]
) -> Iterator[tuple[Expression, tuple[int, ...]]]:
    """The expression and all that it is built from, each with the `columns` of its own inputs."""
    yield expression, tuple(columns)
    for operand in expression._operands:
        yield from placed_parts(
            operand, [columns[i] for i in expression._inputs.columns_of(operand)]
        )


def values_at(expression: Expression, points: Floats) -> Floats:
    """`predict`, for points that are already checked."""
    return expression._predict(points)


def _as_factor(factor: Any) -> float:
    if isinstance(factor, Expression):
        raise InputError("palm cannot bound a product or ratio of models. Scale by numbers only.")
    return as_number(factor, "The factor of an expression")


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
            elif isinstance(item, Real | np.ndarray) or hasattr(item, "detach"):
                constant += factor * as_number(item, "The constant of an expression")
            else:
                raise InputError(
                    f"Cannot combine an expression with a {type(item).__name__}. "
                    "Use numbers and expressions; convert a trained model with palm.from_model."
                )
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


class Hinge(Unary):
    """`max(operand, 0)`."""

    def _predict(self, points: Floats) -> Floats:
        return np.maximum(self.operand._predict(points), 0.0)
