"""Settings of the method that most users never touch."""

from __future__ import annotations

from dataclasses import dataclass

from palm._arrays import as_count, as_positive
from palm._errors import InputError


@dataclass(frozen=True, kw_only=True)
class Options:
    """How to search and how to relax. The defaults are the fastest that we have measured.

    Attributes:
        screening: Try the closed-form bounds before a solver backend's relaxation.
        longest_edge: Always bisect the longest edge, in lengthscales, and ignore the backend's
            branching scores.
        polish_every_node: Run a local search in every box before bounding it.
        partition: Split the box into at most this many before bounding any.
        memory_limit: Megabytes for open boxes. When they are used, the search dives depth-first.
    """

    screening: bool = True
    longest_edge: bool = False
    polish_every_node: bool = False
    partition: int = 1
    memory_limit: float = 256.0

    def __post_init__(self) -> None:
        as_positive(self.memory_limit, "memory_limit")
        if as_count(self.partition, "partition") > 500:
            raise InputError(f"partition can be at most 500, but is {self.partition}.")
