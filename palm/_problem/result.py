"""What a solve returns."""

from dataclasses import dataclass, field, replace
from enum import StrEnum

from palm._algebra.categories import Label
from palm._algebra.expressions import Expression
from palm._algebra.inputs import Inputs, settings_at
from palm._base.arrays import Floats
from palm._problem.domain import Domain
from palm._problem.rows import Rows


class Status(StrEnum):
    """Why the search stopped. The bound is valid under every status."""

    OPTIMAL = "optimal"
    TIME_LIMIT = "time_limit"
    NODE_LIMIT = "node_limit"
    PRECISION_LIMIT = "precision_limit"
    INTERRUPTED = "interrupted"
    INFEASIBLE = "infeasible"


@dataclass(frozen=True, eq=False)
class Trace:
    """What a plot or a report needs to show a solve."""

    objective: Expression
    maximize: bool
    history: Floats  # rows of (seconds, nodes, fun, bound)
    inputs: Inputs
    domain: Domain
    rows: Rows
    excesses: tuple[Expression, ...]  # each constraint, as `excess <= 0`
    drift: tuple[Floats, Floats] | None = None  # the corners of the drift around the best point


@dataclass(frozen=True, eq=False, kw_only=True)
class Result:
    """The best point found, and a bound that no feasible point beats.

    Attributes:
        x: The best feasible point, or `None` if none was found.
        fun: The exact objective at `x`, or the worst that it can be if rounding blurs it. Without
            a point it is infinite, on the worse side.
            With `drift`, the objective is proved to be at least this good all through it.
        bound: No feasible point is better than this, whatever the status.
        gap: `abs(fun - bound)`.
        status: Why the search stopped. A callback sees `interrupted`, which is what it
            would get by stopping there.
        message: One sentence on why it stopped and what to do next.
        names: The names of the entries of `x`, if the inputs have any.
        worst: With `drift`, the settings of the worst case that was found for `x`.
        nodes: The number of boxes bounded.
        seconds: Wall time, with set-up but without compiling or loading compiled code.
        compile_seconds: Wall time spent compiling palm, which is zero once its cache is filled.
        backend: The name of the backend that ran.
        solver_calls: How often an external solver ran.
        solver_failures: How often it failed. A failure only weakens one box's bound.
    """

    x: Floats | None
    fun: float
    bound: float
    gap: float
    status: Status
    message: str
    names: tuple[str, ...] | None
    worst: dict[str, Label] | None = None
    nodes: int
    seconds: float
    compile_seconds: float = 0.0
    backend: str
    solver_calls: int
    solver_failures: int
    _trace: Trace = field(repr=False)

    @property
    def settings(self) -> dict[str, Label] | None:
        """`x` by name, with a label for each category. Unnamed inputs are x1, x2 and so on."""
        return None if self.x is None else settings_at(self._trace.inputs, self.x)

    @property
    def success(self) -> bool:
        """Whether the gap closed."""
        return self.status is Status.OPTIMAL


def trace_of(result: Result) -> Trace:
    return result._trace


def with_drift(result: Result, box: tuple[Floats, Floats]) -> Result:
    return replace(result, _trace=replace(result._trace, drift=box))
