"""The time that a fit may take."""

import math
import time


class Clock:
    """A deadline, by `time.monotonic`. It remembers whether any work was cut short for it."""

    def __init__(self, deadline: float = math.inf) -> None:
        self.deadline, self.ran_out = deadline, False

    @property
    def seconds(self) -> float:
        """Those that are left."""
        return max(self.deadline - time.monotonic(), 0.0)

    def is_up(self) -> bool:
        """Whether to stop. Ask only where there is work left to do."""
        self.ran_out = self.ran_out or not self.seconds
        return self.ran_out

    def share(self, share: float) -> "Clock":
        """A clock for a share of the time that is left."""
        return Clock(time.monotonic() + share * self.seconds)
