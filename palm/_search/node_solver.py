"""The seam between the search and whatever bounds its boxes."""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import TYPE_CHECKING

from palm._base.arrays import Floats
from palm._base.errors import BackendError

if TYPE_CHECKING:
    from palm._problem.options import Options
    from palm._problem.problem import Problem


@dataclass(frozen=True, eq=False)
class NodeBatch:
    """Boxes to bound, one in each row of `lower` and `upper`, in the user's units.

    Attributes:
        cutoff: A box is closed once its bound reaches this, so a solver may stop there. With no
            cutoff and no gap there is no search, and it neither skips work nor stops early.
        deadline: When to return whatever is proved, on the clock of `time.monotonic`.
        gap: The gap that the search is closing, so `cutoff + gap` is its best value. Zero if
            there is no search.
        local_values: The least value found in each box, if the search looked.
    """

    lower: Floats
    upper: Floats
    cutoff: float = math.inf
    deadline: float = math.inf
    gap: float = 0.0
    local_values: Floats | None = None

    def __len__(self) -> int:
        return len(self.lower)


@dataclass(frozen=True, eq=False)
class NodeBounds:
    """What a solver proved about each box of a batch.

    Attributes:
        bounds: No higher than the objective at any feasible point of the box as it was given:
            plus infinity if there is proved to be none, minus infinity if nothing is proved.
        points: A promising point for each box, or a row of NaN. It need not be feasible.
        scores: How much splitting each input would help. The search splits the highest, and
            the longest edge where a row has no positive score.
        lower, upper: A smaller box that holds every feasible point below the cutoff.
    """

    bounds: Floats
    points: Floats | None = None
    scores: Floats | None = None
    lower: Floats | None = None
    upper: Floats | None = None


class NodeSolver(ABC):
    """Proves lower bounds on boxes. The search knows nothing else about a backend.

    An instance serves one solve at a time: `open`, any number of `bound` calls, then `close`.
    palm refuses a second solve meanwhile. The problem is always a minimisation.

    Attributes:
        name: What `Result.backend` reports.
        batch_size: How many boxes the search should send at once. The answer may depend on it,
            so it must not depend on timing or on the number of threads.
        calls, failures: How often an external solver has run, and failed, since `open`.
    """

    name: str = "custom"
    batch_size: int = 2
    calls: int = 0
    failures: int = 0
    _proved = -math.inf  # on the whole problem: open boxes would each have to be asked for it

    def open(self, problem: Problem, options: Options, threads: int) -> None:
        """Get ready for one problem. An override calls this first."""
        self.problem, self.options, self.threads = problem, options, threads
        self.calls = self.failures = 0
        self._proved = -math.inf

    @abstractmethod
    def bound(self, batch: NodeBatch) -> NodeBounds:
        """Bound each box, without changing the batch's arrays."""

    def close(self) -> None:  # noqa: B027 (optional for subclasses)
        """Release whatever `open` acquired."""


# By `id`, and outside the instances, which may be unhashable and are copied and pickled.
_reservations: dict[int, object] = {}


@contextmanager
def reserved(solver: NodeSolver) -> Iterator[None]:
    """Keep other solves off the instance: it would bound their boxes with this one's problem."""
    ticket = object()
    try:
        if _reservations.setdefault(id(solver), ticket) is not ticket:  # one atomic step
            raise BackendError(
                f"This {type(solver).__name__} is in use by another solve. "
                "Give each solve an instance of its own, or pass the backend's name."
            )
        yield
    finally:
        if _reservations.get(id(solver)) is ticket:
            del _reservations[id(solver)]
