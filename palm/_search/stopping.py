"""When a search is done, and when it must stop anyway."""

import math
import time
from dataclasses import dataclass

from palm._problem.result import Status


@dataclass(frozen=True)
class Gaps:
    """The search is done when `best - bound <= max(absolute, relative * |best|)`."""

    absolute: float
    relative: float = 0.0

    def allowed(self, best: float) -> float:
        return max(self.absolute, self.relative * abs(best))

    def cutoff(self, best: float, rounding: float) -> float:
        """The bound that closes a box. It never rises as `best` falls, so closed boxes stay closed.

        It leaves `rounding` to spare within the gap, but asks for no less than can be proved.
        """
        if best == math.inf:
            return best
        allowed = max(self.absolute, min(self.relative, 1.0) * abs(best))
        return best - max(allowed * (1.0 - 1e-6) - rounding, 1.5 * rounding)


@dataclass(frozen=True)
class Limits:
    """A deadline on the clock of `time.monotonic`, and a total of nodes."""

    deadline: float = math.inf
    nodes: float = math.inf

    def reached(self, nodes: int) -> Status | None:
        if nodes >= self.nodes:
            return Status.NODE_LIMIT
        return Status.TIME_LIMIT if time.monotonic() >= self.deadline else None
