"""What an embedding's solve returns."""

from dataclasses import dataclass, field
from typing import Any, Self

from palm._base.arrays import Floats
from palm._base.errors import InputError
from palm._embedding.hosts.host import Host
from palm._problem.result import Status


@dataclass(frozen=True, eq=False, kw_only=True)
class Plan:
    """The best plan found, and a bound that no plan beats, in the host's own units and sense.

    Attributes:
        fun: The host's objective in the plan. Without one it is infinite, on the worse side.
        bound: No plan is better than this, whatever the status, up to the host's tolerances.
        gap: `abs(fun - bound)`.
        status, message: Why the solve stopped, as in a `Result`.
        nodes: The number of boxes that palm bounded, to prove its planes.
        seconds, compile_seconds: Wall time, as in a `Result`.
        backend: The name of the host's solver.
        solver_calls: How often that ran.
    """

    fun: float
    bound: float
    gap: float
    status: Status
    message: str
    nodes: int
    seconds: float
    compile_seconds: float
    backend: str
    solver_calls: int
    _host: Host | None = field(repr=False)
    _columns: Floats | None = field(repr=False)

    @property
    def success(self) -> bool:
        """Whether the gap closed."""
        return self.status is Status.OPTIMAL

    def value(self, variable: Any) -> float:
        """The value in the plan of one of the host's variables."""
        if self._columns is None:
            raise InputError(f"There is no plan to take a value from. {self.message}")
        if self._host is None:
            raise InputError(
                "A plan that was pickled has lost its host, and so the variables. Take their "
                "values first, and pickle those."
            )
        return self._host.value(variable, self._columns)

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_host": None}  # the solvers' models cannot be pickled

    def __copy__(self) -> Self:
        return self

    def __deepcopy__(self, memo: dict[int, Any]) -> Self:
        return self  # it never changes, and answers for the variables of this very host
