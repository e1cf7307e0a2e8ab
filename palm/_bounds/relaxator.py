"""What every bound is given and returns, and how two answers are merged."""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import TYPE_CHECKING, ClassVar, NamedTuple, Self

import numpy as np

from palm._base.arrays import Bools, Floats, Ints

if TYPE_CHECKING:
    from palm._bounds.scheduler import Context, Payoff

_TIE_BREAK = 2.0**-36


class Target(NamedTuple):
    """What a search asks of a bound. See `NodeBatch`."""

    cutoff: float
    gap: float
    deadline: float
    is_root: bool = False  # the batch came as the whole box. The scheduler sets this

    @property
    def is_one_off(self) -> bool:
        """Whether there is no search, so that only this bound counts."""
        return self.cutoff == math.inf and not self.gap


class Nodes(NamedTuple):
    """Boxes and what is known of them, one in each row. See `NodeBounds`."""

    bounds: Floats
    points: Floats
    scores: Floats
    lower: Floats
    upper: Floats
    is_stalled: Bools  # no bound so far has said that splitting will let it close the box

    @classmethod
    def unknown(cls, lower: Floats, upper: Floats) -> Nodes:
        zeros, scores = np.zeros(len(lower)), np.zeros(lower.shape)
        return cls(zeros - math.inf, scores + math.nan, scores, lower, upper, zeros == 0.0)

    def rows(self, index: Ints | Bools) -> Nodes:
        return Nodes._make(array[index] for array in self)

    def copy(self) -> Nodes:
        return Nodes._make(array.copy() for array in self)


def merge(given: Nodes, known: Nodes, rows: Ints | None, found: Nodes, cutoff: float) -> Nodes:
    """What is known of the `given` boxes, with what was `found` on some rows of `known`, or all.

    Of a part that was cut off, only the cutoff is known. So a bound on the rest counts up to that.
    """
    index, bounds = slice(None) if rows is None else rows, found.bounds
    if known is not given and np.count_nonzero(bounds > cutoff):
        is_cut = ((known.lower > given.lower) | (known.upper < given.upper))[index].any(axis=1)
        bounds = np.where(is_cut, np.minimum(bounds, cutoff), bounds)
    found = Nodes(np.fmax(known.bounds[index], bounds), *found[1:])
    if rows is None:
        return found
    for array, part in zip(merged := known.copy(), found, strict=True):
        array[rows] = part
    return merged


class Relaxator(ABC):
    """One way to bound boxes. Work is counted in kernel terms times axes, and never timed.

    Attributes:
        is_primary: It bounds the objective on every box, so only the first that applies is used.
        work: Of one box.
        patience: How many times its `setup_work` the search must have done before it is set up.
        payoff: If it has one, it is seldom asked about boxes like those on which it has failed.
        batch_size: How many boxes to send next, if it has just been asked and minds.
        proved: A bound on the whole box, if it has one that the search should not wait for.
    """

    name: ClassVar[str]
    is_primary: ClassVar[bool] = False
    work, patience, proved = 0.0, 1.0, -math.inf
    payoff: Payoff | None = None
    batch_size: int | None = None

    @classmethod
    @abstractmethod
    def of(cls, context: Context, earlier: Sequence[Relaxator]) -> Self | None:
        """One for this problem, to be asked after the `earlier` ones; None if it does not apply."""

    def setup_work(self, target: Target) -> float:
        """The cost of the next `set_up`: infinite if there is none to do."""
        return math.inf

    def set_up(self, target: Target) -> None:  # noqa: B027 (optional for subclasses)
        """Prove something of the whole box. A `DeadlineError` must leave it fit for use."""

    def select(self, nodes: Nodes, target: Target) -> Bools | bool:
        """The boxes on which it may be of use."""
        return True

    @abstractmethod
    def bound(self, nodes: Nodes, target: Target) -> Nodes:
        """The nodes, with some fields replaced. No argument is changed.

        A bound holds at each feasible point of its box as given here. A box may shrink, but keeps
        every feasible point that is below the cutoff.
        """


class Floor(Relaxator):
    """Proves something of the whole box once, and reads each box's bound off that."""

    def __init__(self, context: Context, size: float) -> None:
        self.context, self._size = context, size  # about the most that the objective can be

    @abstractmethod
    def floors(self, lower: Floats, upper: Floats) -> Floats:
        """A bound on each of some boxes within the whole."""

    @np.errstate(invalid="ignore")
    def bound(self, nodes: Nodes, target: Target) -> Nodes:
        """Open boxes keep their order: a common bound would hide the promising ones."""
        box = nodes.lower, nodes.upper
        floors = np.where(self.context.holds(*box), self.floors(*box), -math.inf)
        shortfall = np.fmax(np.fmin(floors - nodes.bounds, 4.0 * self._size), 0.0)
        return nodes._replace(bounds=floors - _TIE_BREAK * shortfall * (floors < target.cutoff))
