"""When to give up a proof that was given no limit. Work is counted, so that a result repeats."""

from collections.abc import Iterator, Mapping
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from palm._objective.composites import Composite
from palm._objective.encoded import EncodedPart
from palm._objective.form import Form, Part
from palm._objective.gain import GainPart

if TYPE_CHECKING:
    from palm._search.search import Search

_FEW_INPUTS, _FEW_FOR_A_GAIN = 6, 4  # with more, few proofs are short
# Roughly, in seconds on one core: a box and each unit of its work, a round and each form in it.
_BOX, _PACE, _ROUND, _FORM = 3e-6, 6e-10, 1e-3, 5e-4
_FACTOR, _OPERAND = 3e-7, 6e-6  # what each of a gain's adds to a box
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
        parts = [it for form in (problem.objective, *problem.constraints) for it in _parts(form)]
        forms = sum(len(part.operands) if isinstance(part, Composite) else 1 for part in parts)
        gains = [part for part in parts if isinstance(part, GainPart)]
        each = _BOX * forms + _PACE * problem.work
        each += sum(_FACTOR * it.factors + _OPERAND * len(it.operands) for it in gains)
        boxes = search.nodes + _DESCENDANTS * search.frontier.size
        seconds = boxes * each + rounds * (_ROUND + _FORM * forms)
        free = np.count_nonzero(problem.lower < problem.upper)
        is_few = free <= (_FEW_FOR_A_GAIN if gains else _FEW_INPUTS)
        return seconds > (self.few_inputs if is_few else self.many_inputs)


def _parts(form: Form) -> Iterator[Part]:
    for part in form.parts:
        yield from _parts(part.inner) if isinstance(part, EncodedPart) else [part]


IN_A_LOOP, AT_THE_BENCH = Patience(4.0, 0.2), Patience(60.0, 15.0)
