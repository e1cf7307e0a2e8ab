"""What `verify` and `window` return."""

from dataclasses import dataclass, field
from enum import StrEnum
from typing import NamedTuple

import numpy as np

from palm._algebra.categories import Category, Label
from palm._algebra.expressions import Expression
from palm._algebra.inputs import Inputs, fields_of, settings_at
from palm._base.arrays import Floats
from palm._problem.domain import Domain
from palm._problem.result import Status


class Finding(StrEnum):
    """What is known of some claims."""

    HOLDS = "holds"
    FAILS = "fails"
    UNKNOWN = "unknown"


@dataclass(frozen=True, eq=False, kw_only=True)
class Verdict:
    """Whether some claims hold at every allowed point. It is true only if that is proved.

    Attributes:
        status: `"holds"`, `"fails"`, or `"unknown"` if a limit or rounding came first.
        x: A point that breaks a claim, or else the closest call that was found.
        claim: The position of the claim that `x` is about.
        margins: For each claim, a proved lower limit on its slack, whatever the status.
        message: One sentence on that, and on what to do next.
        names: The names of the entries of `x`, if the inputs have any.
        nodes: The number of boxes bounded.
        seconds: Wall time, with set-up but without `compile_seconds`.
        compile_seconds: Wall time spent compiling palm.
        backend: The name of the backend that ran.
    """

    status: Finding
    x: Floats | None
    claim: int | None
    margins: Floats
    message: str
    names: tuple[str, ...] | None
    nodes: int
    seconds: float
    compile_seconds: float
    backend: str
    _inputs: Inputs = field(repr=False)

    @property
    def settings(self) -> dict[str, Label] | None:
        """`x` by name, with a label for each category."""
        return None if self.x is None else settings_at(self._inputs, self.x)

    @property
    def success(self) -> bool:
        """Whether every claim is proved."""
        return self.status is Finding.HOLDS

    def __bool__(self) -> bool:
        return self.success


class Stop(NamedTuple):
    """Why a side of a window cannot move out: it would take in a point that breaks a claim."""

    column: int
    is_upper: bool
    claim: int  # its position. The inequalities among the constraints come after the claims
    point: Floats


@dataclass(frozen=True, eq=False)
class WindowTrace:
    """What a plot or a report needs to show a window."""

    inputs: Inputs
    domain: Domain
    excesses: tuple[Expression, ...]  # each claim, as `excess <= 0`
    equalities: tuple[Floats, Floats]  # `matrix @ x == limits`
    centre: Floats | None  # an allowed point of the box
    stops: tuple[Stop, ...]


@dataclass(frozen=True, eq=False, kw_only=True)
class Window:
    """A box in which every claim is proved at every allowed point, whatever the status.

    Attributes:
        lower, upper: Its corners, or `None` if no box was proved.
        share: Its volume as a share of the bounds', over the inputs that are free. A discrete
            input counts by its values.
        status: `"optimal"` if no side can move out by 1% of its range; `"infeasible"` if it is
            proved that no point is good; and otherwise why the search stopped.
        message: One sentence on that, and on what to do next.
        names, nodes, seconds, compile_seconds, backend: As in a `Result`.
    """

    lower: Floats | None
    upper: Floats | None
    share: float
    status: Status
    message: str
    names: tuple[str, ...] | None
    nodes: int
    seconds: float
    compile_seconds: float
    backend: str
    _trace: WindowTrace = field(repr=False)

    @property
    def ranges(self) -> dict[str, tuple[Label, ...]] | None:
        """`(low, high)` for each input by name, and for a category the labels that are safe."""
        if self.lower is None or self.upper is None:
            return None
        return ranges_of(self._trace.inputs, self._trace.domain, self.lower, self.upper)

    @property
    def success(self) -> bool:
        """Whether no side can move out by 1% of its range."""
        return self.status is Status.OPTIMAL


def ranges_of(
    inputs: Inputs, domain: Domain, lower: Floats, upper: Floats
) -> dict[str, tuple[Label, ...]]:
    """A box by name."""
    ranges: dict[str, tuple[Label, ...]] = {}
    for name, item in fields_of(inputs).items():
        if not isinstance(item, Category):
            ranges[name] = float(lower[item]) + 0.0, float(upper[item]) + 0.0
            continue
        columns, table = list(item.columns), item.table
        inside = np.asarray(((lower[columns] <= table) & (table <= upper[columns])).all(axis=1))
        if item.codes is not None:
            inside &= [code in domain.choices[columns[0]] for code in item.codes]
        ranges[name] = tuple(label for label, kept in zip(item.labels, inside, strict=True) if kept)
    return ranges


def window_trace(window: Window) -> WindowTrace:
    return window._trace
