"""How many boxes the closed forms would need, estimated from a few paths down their tree."""

from collections.abc import Callable
from typing import TypeAlias

import numpy as np

from palm._base.arrays import Floats
from palm._bounds.relaxator import Nodes, Target

_PATHS = 4
_CUTS = 2  # between one bounding and the next
_Bound: TypeAlias = Callable[[Floats, Floats, Target], Nodes]


class TreeSize:
    """Knuth's estimate of a tree's size, with the paths drawn towards the boxes that fall shortest.

    In many inputs, what stays open is far too small a share of the volume to be hit at random.
    """

    def __init__(self, bound: _Bound, boxes: Nodes, lengths: Floats, target: Target) -> None:
        self._bound, self._lengths = bound, lengths
        self._target, self._cutoff = target, target.cutoff
        self._boxes, self._weights, self._total = boxes, np.ones(len(boxes.bounds)), 0.0

    def exceeds(self, count: float) -> bool:
        """Whether they seem to need more boxes than that. It goes only as deep as it must."""
        while (is_open := self._boxes.bounds < self._cutoff).any():
            if self._total + 2.0 * self._weights[is_open].sum() > count:
                return True
            self._descend(self._boxes.rows(is_open), self._weights[is_open])
        return self._total > count

    def _descend(self, boxes: Nodes, weights: Floats) -> None:
        """Keep a few of the open boxes, each standing for those dropped, and bound their parts."""
        self._total += (2.0 ** (_CUTS + 1) - 2.0) * 0.75 * weights.sum()
        if len(weights) > _PATHS:
            shortfalls = np.minimum(self._cutoff - boxes.bounds, 1e100)
            chances = weights * (shortfalls / shortfalls.max()) ** 2
            chances *= _PATHS / chances.sum()
            drawn = np.searchsorted(chances.cumsum(), np.arange(_PATHS) + 0.5)
            kept, times = np.unique(drawn, return_counts=True)
            boxes, weights = boxes.rows(kept), times * weights[kept] / chances[kept]

        scores, lower, upper = boxes.scores, boxes.lower, boxes.upper
        edges = ((upper - lower) / self._lengths) ** 2
        scores = np.where((scores > 0).any(axis=1, keepdims=True), scores, edges)
        for _ in range(_CUTS):
            cut = np.arange(lower.shape[1]) == scores.argmax(axis=1, keepdims=True)
            middle, scores = 0.5 * lower + 0.5 * upper, np.where(cut, 0.25 * scores, scores)
            lower = np.vstack([lower, np.where(cut, middle, lower)])
            upper = np.vstack([np.where(cut, middle, upper), upper])
            scores, weights = np.vstack([scores, scores]), np.append(weights, weights)
        self._boxes, self._weights = self._bound(lower, upper, self._target), weights
