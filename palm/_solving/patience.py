"""When to give up a proof that was given no limit. Work is counted, so that a result repeats."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from palm._objective.composites import Composite

if TYPE_CHECKING:
    from palm._search.search import Search

_FEW_INPUTS = 6
# Roughly, in seconds on one core: a box and each unit of its work, a round and each form in it.
_BOX, _PACE, _ROUND, _FORM = 3e-6, 6e-10, 1e-3, 5e-4
_DESCENDANTS = 8  # the boxes that an open one is taken to need. Most need more

GIVEN_UP = "The proof was given up as too long, with a gap of {:.3g}; set time_limit to go on."


class Patience(NamedTuple):
    """The nominal seconds that a proof may be forecast to take."""

    few_inputs: float
    many_inputs: float

    def unless_limited(self, arguments: Mapping[str, Any]) -> "Patience | None":
        """None if the caller has set a limit, or has prepared for a long search."""
        limits = ("time_limit", "node_limit", "checkpoint", "executor", "drift", "certificate")
        return self if all(arguments.get(name) is None for name in limits) else None

    def is_over(self, search: "Search", rounds: int) -> bool:
        """Whether the work so far, and the least that the open boxes will take, is too much."""
        problem = search.problem
        if search.incumbent.point is None or search.proved >= search.cutoff:
            return False
        parts = (part for form in (problem.objective, *problem.constraints) for part in form.parts)
        forms = sum(len(part.operands) if isinstance(part, Composite) else 1 for part in parts)
        boxes = search.nodes + _DESCENDANTS * search.frontier.size
        seconds = boxes * (_BOX * forms + _PACE * problem.work) + rounds * (_ROUND + _FORM * forms)
        is_few = np.count_nonzero(problem.lower < problem.upper) <= _FEW_INPUTS
        return seconds > (self.few_inputs if is_few else self.many_inputs)


IN_A_LOOP, AT_THE_BENCH = Patience(4.0, 0.2), Patience(60.0, 15.0)
