"""The seam between the embedding and the user's model."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

from palm._base.arrays import Bools, Floats
from palm._base.errors import InputError
from palm.backends._relaxing import Limits, Outcome

FEASIBILITY = 1e-7  # what a host may leave of a row, when its integers are held


class Variable(NamedTuple):
    """One of the user's variables, with the least and the most that it can be."""

    name: str
    lower: float
    upper: float
    is_integer: bool


@dataclass(frozen=True, eq=False)
class Extension:
    """Columns and rows to add to the host, for one solve. The new columns follow the host's own.

    Attributes:
        cost: Of all columns. It replaces the host's objective, and is minimised.
        lower, upper, binaries: Of the new columns.
        matrix: The new rows over all columns, as a `csr_array`. Each has one side, or equal ones.
        held: Values at which to hold the host's integers, in their order.
        is_relaxed: The host's integers may be taken as continuous, unless its rows need them.
    """

    cost: Floats
    lower: Floats
    upper: Floats
    binaries: Bools
    matrix: Any
    row_lower: Floats
    row_upper: Floats
    held: Floats | None = None
    is_relaxed: bool = False


class UnboundedError(Exception):
    """The cost has no lower limit, unless there is no solution at all."""


class Host(ABC):
    """Reads the user's model, and solves extended copies of it. It never changes the model.

    An instance serves one solve: `open`, any number of `solve` calls, then `close`. `describe`
    works before that, and `column` from `open` on.

    Attributes:
        name: The solver's.
        cost, offset, maximize: The objective, which `open` makes linear.
        integers: Which columns are.
    """

    name: str
    cost: Floats
    offset: float
    maximize: bool
    integers: Bools

    def __init__(self, model: Any) -> None:
        self.model = model

    @abstractmethod
    def describe(self, variable: Any) -> Variable:
        """A variable as it now stands. Anything else is an `InputError`."""

    @abstractmethod
    def open(self, linked: Sequence[Any]) -> None:
        """Copy the model as it now stands, with a column for each of these variables."""

    @abstractmethod
    def column(self, variable: Any) -> int:
        """Where a variable stands in a solution."""

    @abstractmethod
    def solve(self, extension: Extension, limits: Limits) -> Outcome:
        """A bound of at most `limits.target`, and the best solution that was found."""

    @abstractmethod
    def close(self) -> None:
        """Release the copy, if there is one."""

    def value(self, variable: Any, columns: Floats) -> float:
        return float(columns[self.column(variable)])

    def publish(self, columns: Floats) -> None:  # noqa: B027 (optional for subclasses)
        """Hand over the final plan, where the model's users expect to find it there."""


def not_a_variable(item: Any, kind: str) -> InputError:
    return InputError(
        f"A {type(item).__name__} is not a variable of a {kind}. To link an expression, add a "
        "variable with bounds, and a constraint that makes the two equal."
    )


def foreign(name: str) -> InputError:
    return InputError(
        f"The variable {name!r} is not in this model: it belongs to another, or was removed, or "
        "was added after the solve. Use the variables of the model that Embedding was given."
    )
