"""Settings of the method that most users never touch."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any, Literal

from palm._base.arrays import as_count, as_non_negative, as_positive
from palm._base.errors import InputError

_MOST_SEGMENTS = 64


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
        relaxation: "paper" takes Matérn envelopes in distance, gives every important term the
            same segments and every other term a constant, and solves each box to an adaptive
            tolerance. "default" takes envelopes in squared distance, gives segments where they
            help most and a line to every other term, and asks only whether a box can be closed.
        segments: The most segments in the envelope of one term.
        threshold: A term gets no envelope in a box where its size stays below this many standard
            deviations of the outputs.
        max_terms: The most terms of one kernel that get an envelope, or None for no limit.
        sos2: Give SCIP and Gurobi the envelopes as special ordered sets.
    """

    screening: bool = True
    longest_edge: bool = False
    polish_every_node: bool = False
    partition: int = 1
    memory_limit: float = 256.0
    relaxation: Literal["default", "paper"] = "default"
    segments: int = 3
    threshold: float = 0.0
    max_terms: int | None = 16
    sos2: bool = False

    def __post_init__(self) -> None:
        as_positive(self.memory_limit, "memory_limit")
        if as_count(self.partition, "partition") > 500:
            raise InputError(f"partition can be at most 500, but is {self.partition}.")
        if self.relaxation not in ("default", "paper"):
            raise InputError(f"relaxation is 'default' or 'paper', but got {self.relaxation!r}.")
        if as_count(self.segments, "segments") > _MOST_SEGMENTS:
            raise InputError(f"segments can be at most {_MOST_SEGMENTS}, but is {self.segments}.")
        as_non_negative(self.threshold, "threshold")
        if self.max_terms is not None:
            as_count(self.max_terms, "max_terms", least=0)

    @classmethod
    def paper(cls, **changes: Any) -> Options:
        """The method as printed by Tang, Kudva, Tsay and Paulson, with any fields changed.

        `Options.paper(partition=500)` adds their optional partition of the first box.
        """
        printed = cls(
            screening=False,
            longest_edge=True,
            polish_every_node=True,
            relaxation="paper",
            segments=6,
            threshold=0.01,
            max_terms=None,
        )
        return replace(printed, **changes)
