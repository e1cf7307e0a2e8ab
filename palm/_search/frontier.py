"""The open boxes, best bound first."""

import math

import numpy as np

from palm._base.arrays import Floats, Ints
from palm._compiled.jit import compiled
from palm._search.boxes import Boxes

_FIRST_CAPACITY = 256
_BRANCHES = 4  # of the heap: a node's children share a cache line


class Frontier:
    """A pool of boxes with a heap over it.

    `take` only lends boxes out. They stay in the pool until `release`, which is called after their
    children have been added. So `boxes()` covers all that is open whenever the search is stopped,
    even by Ctrl-C halfway through one of these methods, and whichever worker is lost.
    """

    def __init__(self, dimension: int, megabytes: float) -> None:
        self.capacity = max(int(megabytes * 2**20) // (16 * dimension + 41), 2)
        self._lower = self._upper = np.empty((0, dimension))
        self._axes = np.empty(0, dtype=np.int64)
        self._bounds = np.empty(0)
        self._occupied = np.empty(0, dtype=np.bool_)
        self._vacant = np.empty(0, dtype=np.int64)
        self._heap = np.empty((0, 2))  # rows of (bound, slot)
        self.size = 0  # boxes in the pool
        self._waiting = 0  # of those, the ones not lent out
        self._used = 0  # slots that have ever held a box

    @property
    def lent(self) -> int:
        """How many boxes are lent out."""
        return self.size - self._waiting

    def least_waiting(self) -> float:
        """The least bound among boxes that are not lent out."""
        return float(self._heap[0, 0]) if self._waiting else math.inf

    def least(self) -> float:
        """The least bound among all boxes. It scans the pool."""
        return float(
            self._bounds[: len(self._occupied)].min(where=self._occupied, initial=math.inf)
        )

    def boxes(self) -> Boxes:
        """A copy of every box, lent out or not."""
        return self._at(np.flatnonzero(self._occupied))

    def add(self, boxes: Boxes) -> None:
        if not boxes.size:
            return
        if (end := self.size + boxes.size) > len(self._occupied):
            self._grow(end)
        if end > self._used:  # numbered only now, so that the rest of the pages stay untouched
            self._vacant[self._used : end], self._used = np.arange(self._used, end), end
        slots = self._vacant[self.size : end]
        self._lower[slots], self._upper[slots] = boxes.lower, boxes.upper
        self._axes[slots], self._bounds[slots] = boxes.axes, boxes.bounds
        self._occupied[slots] = True
        self.size += boxes.size
        self.give_back(slots)

    def take(self, most: int, cutoff: float) -> tuple[Ints, Boxes]:
        """Lend out the best boxes below the cutoff, with the slots that name them."""
        slots = np.empty(most, dtype=np.int64)
        slots = slots[: _pop(self._heap, self._waiting, cutoff, slots)]
        self._waiting -= len(slots)
        return slots, self._at(slots)

    def give_back(self, slots: Ints, bounds: Floats | None = None) -> None:
        """Return lent boxes to the heap, with better bounds if any were proved."""
        if bounds is not None:
            self._bounds[slots] = bounds
        _push(self._heap, self._waiting, self._bounds, slots)
        self._waiting += len(slots)

    def release(self, slots: Ints) -> None:
        """Forget lent boxes that are closed, or replaced by their children."""
        self._occupied[slots] = False
        self.size -= len(slots)
        self._vacant[self.size : self.size + len(slots)] = slots

    def _at(self, slots: Ints) -> Boxes:
        lower, upper = self._lower.take(slots, axis=0), self._upper.take(slots, axis=0)
        return Boxes(lower, upper, self._bounds[slots], self._axes[slots])

    def _grow(self, needed: int) -> None:
        """Grow eightfold: pages that are never touched cost nothing, and copies stay small."""
        old = len(self._occupied)
        new = max(8 * old, _FIRST_CAPACITY)
        new = max(needed, self.capacity if 4 * new > self.capacity else new)
        for name in ("_lower", "_upper", "_axes", "_bounds", "_vacant", "_heap", "_occupied"):
            array = getattr(self, name)
            grown = np.zeros((new, *array.shape[1:]), dtype=array.dtype)
            grown[:old] = array[:old]
            setattr(self, name, grown)


@compiled
def _push(heap: Floats, size: int, bounds: Floats, slots: Ints) -> None:
    for slot in slots:
        hole = size
        size += 1
        while hole > 0:
            parent = (hole - 1) // _BRANCHES
            if heap[parent, 0] <= bounds[slot]:
                break
            heap[hole, 0], heap[hole, 1] = heap[parent, 0], heap[parent, 1]
            hole = parent
        heap[hole, 0], heap[hole, 1] = bounds[slot], slot


@compiled
def _pop(heap: Floats, size: int, cutoff: float, slots: Ints) -> int:
    count = 0
    while count < len(slots) and size and heap[0, 0] < cutoff:
        slots[count] = heap[0, 1]
        count, size, hole = count + 1, size - 1, 0
        while _BRANCHES * hole + 1 < size:
            first = least = _BRANCHES * hole + 1
            for child in range(first + 1, min(first + _BRANCHES, size)):
                least = child if heap[child, 0] < heap[least, 0] else least
            if heap[least, 0] >= heap[size, 0]:
                break
            heap[hole, 0], heap[hole, 1] = heap[least, 0], heap[least, 1]
            hole = least
        heap[hole, 0], heap[hole, 1] = heap[size, 0], heap[size, 1]
    return count
