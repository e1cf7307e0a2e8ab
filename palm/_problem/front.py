"""What `pareto` returns."""

from dataclasses import dataclass, field

from palm._algebra.categories import Label
from palm._algebra.expressions import Expression
from palm._algebra.inputs import Inputs, settings_at
from palm._base.arrays import Floats
from palm._problem.result import Status


@dataclass(frozen=True, eq=False)
class FrontTrace:
    """What a plot or a report needs to show a front."""

    objectives: tuple[Expression, ...]
    maximize: tuple[bool, ...]
    inputs: Inputs


@dataclass(frozen=True, eq=False, kw_only=True)
class Front:
    """Feasible points that trade some objectives off, and how nearly they match all others.

    Attributes:
        x: One point in each row, from the best in the first objective to the worst.
        values: The objectives at each point. No row dominates another.
        gap: One number for each objective. Whatever the status, for every feasible point some row
            of `values` is in each objective better, or worse by no more than this.
        status: Why the search stopped.
        message: One sentence on that, and on what to do next.
        names: The names of the columns of `x`, if the inputs have any.
        nodes: The number of boxes bounded.
        seconds: Wall time, with set-up but without `compile_seconds`.
        compile_seconds: Wall time spent compiling palm.
        backend: The backend that found each objective's own optimum.
    """

    x: Floats
    values: Floats
    gap: Floats
    status: Status
    message: str
    names: tuple[str, ...] | None
    nodes: int
    seconds: float
    compile_seconds: float
    backend: str
    _trace: FrontTrace = field(repr=False)

    @property
    def settings(self) -> list[dict[str, Label]]:
        """Each row of `x` by name, with a label for each category."""
        return [settings_at(self._trace.inputs, point) for point in self.x]

    @property
    def success(self) -> bool:
        """Whether the gap is within the tolerance."""
        return self.status is Status.OPTIMAL


def front_trace(front: Front) -> FrontTrace:
    return front._trace
