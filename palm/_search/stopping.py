"""When a search is done, and when it must stop anyway."""

import math
import time
from dataclasses import dataclass, replace

import numpy as np

from palm._problem.result import Status


@dataclass(frozen=True)
class Gaps:
    """The search is done when `best - bound <= max(absolute, relative * |best|)`.

    An elastic gap, as the default is, widens to four times the rounding error of the best value.
    With `logarithmic`, the search minimises `-log f`, and the gaps are those of `f`.
    """

    absolute: float
    relative: float = 0.0
    elastic: bool = False
    logarithmic: bool = False

    def allowed(self, best: float, error: float = 0.0) -> float:
        asked = max(self.absolute, self.relative * abs(best))
        if self.logarithmic:
            share = math.log(self.absolute) + best if self.absolute else -math.inf
            asked = max(float(np.logaddexp(0.0, share)), math.log1p(self.relative))
        return max(asked, 4.0 * error * self.elastic)

    def cutoff(self, best: float, error: float, rounding: float, doubt: float) -> float:
        """The bound that closes a box. It falls with `best`, so closed boxes stay closed.

        It leaves room within the gap for the `error` of the best value and the `rounding` of the
        bounds, but asks for no less than can be proved. Nor can any bound pass `doubt`, the value
        at a point that rounding keeps from being either accepted or ruled out.
        """
        capped = self if self.relative <= 1.0 else replace(self, relative=1.0)
        cutoff, spare = math.inf, max(error, rounding)
        if best < math.inf:
            cutoff = best - max(capped.allowed(best, error) * (1.0 - 1e-6) - spare, 1.5 * spare)
        if doubt < math.inf:
            cutoff = min(cutoff, doubt - max(0.25 * capped.allowed(doubt, error), 1.5 * spare))
        return cutoff


@dataclass(frozen=True)
class Budget:
    """A deadline on the clock of `time.monotonic`, and a total of nodes."""

    deadline: float = math.inf
    nodes: float = math.inf

    def reached(self, nodes: int) -> Status | None:
        if nodes >= self.nodes:
            return Status.NODE_LIMIT
        return Status.TIME_LIMIT if time.monotonic() >= self.deadline else None
