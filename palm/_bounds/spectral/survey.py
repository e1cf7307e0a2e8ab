"""Bounds one box: centres an envelope at its peak, then tilts and sharpens it until it will do."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from palm._base.arrays import Floats
from palm._bounds.spectral.envelope import Ceiling, Envelope
from palm._bounds.spectral.peaks import climb, within_rows
from palm._bounds.spectral.terrain import Terrain
from palm._bounds.spectral.tilt import Obstacles

THOROUGH_COST = 8.0  # about, in envelopes

_DATA_STARTS = 32  # training points among which the first centre is sought
_MOST_TILTS, _MOST_ROUNDS = 6, 8
_USUAL_DISCOUNT = 0.8  # the share of an eigenvalue that sharpening leaves
_TILT_PROGRESS = 0.995  # of the bound: a tilt that promises no less is not tried
_ROUND_PROGRESS = 0.7  # of the excess: a round of sharpening that leaves more is the last
_WITHIN_REACH = 1.4  # times what is needed: a higher bound is not sharpened


class Goal(NamedTuple):
    """What a search asks of a bound on a form that it minimises. See `NodeBatch`."""

    cutoff: float
    gap: float
    deadline: float
    is_relaxed: bool = False  # a point that meets the rows may still be infeasible

    @property
    def is_one_off(self) -> bool:
        """Whether there is no search, so that only this bound counts."""
        return self.cutoff == math.inf and not self.gap

    def reach(self, value: float, error: float = 0.0) -> float:
        """A bound that is good enough, on a box where the form takes this value."""
        return min(self.cutoff, value - max(2.0 * error, 0.0 if self.is_relaxed else self.gap))


class Survey(NamedTuple):
    """What was learnt about a box.

    Attributes:
        point, value: The lowest point that was seen, and about the form's value there.
        obstacles: What holds the bound back, unless it reached the goal.
        scores: How much splitting each input would help.
    """

    ceiling: Ceiling
    point: Floats
    value: float
    obstacles: Obstacles | None
    scores: Floats

    @property
    def bound(self) -> float:
        return -float(self.ceiling.heights[0])


@np.errstate(all="ignore")  # whatever overflows ends as an infinite ceiling
def survey(terrain: Terrain, goal: Goal, known: Obstacles | None, thorough: bool) -> Survey:
    """One envelope or, if `thorough`, the best of several. Raises `DeadlineError` at the deadline.

    `known` are the obstacles in a larger box. Without them, it searches harder for the peak.
    """
    flat, scores = np.zeros(len(terrain.free)), np.zeros(len(terrain.middle))
    is_first, highest, point = known is None, -math.inf, terrain.middle
    if known is None:
        discount, bends, starts = _USUAL_DISCOUNT, flat, _heaviest_data(terrain)
    else:
        discount, bends = known.discount, (known := known.on(terrain)).best_bends()[0]
        starts = known.steps(bends)
    peak, height = _highest_peak(terrain, bends, starts, 3 if is_first else 2)

    best: tuple[float, Envelope, Obstacles] | None = None
    for _ in range(_MOST_TILTS if thorough else 1):
        centre, tilt = within_rows(terrain, bends, peak)
        envelope = Envelope(terrain, tilt, centre, goal.deadline)
        if (seen := terrain.base + climb(terrain, flat, centre[None], 0)[1][0]) > highest:
            highest, point = seen, terrain.point(centre)
        aim = -goal.reach(-highest - 1e-6 * abs(height), terrain.error)
        if envelope.estimate <= aim:
            return Survey(envelope.prove(), point, -highest, None, scores)
        known = envelope.obstacles(discount)
        hope = max(envelope.peak - terrain.base, discount * (envelope.estimate - terrain.base))
        if best is None or hope < best[0]:
            best = hope, envelope, known
        if not np.isfinite(known.logs).all():
            break

        if is_first:  # an eigenvector may point to a better peak
            other, rival = _highest_peak(terrain, bends, known.steps(bends)[1:], 3)
            if rival > height + 1e-6 * abs(height):
                peak, height = other, rival
                continue
        bends, hope = known.best_bends()
        if not hope < _TILT_PROGRESS * best[0]:
            break
        peak, height = _highest_peak(terrain, bends, np.vstack([peak, known.steps(bends)]), 2)

    assert best is not None
    _, envelope, known = best
    last, blunt = known, envelope.estimate - terrain.base
    if thorough and envelope.peak < aim and 0.0 < blunt < _WITHIN_REACH * (aim - terrain.base):
        _sharpen(envelope, aim)
        last = envelope.obstacles(1.0)
        known = known._replace(
            discount=min(max((envelope.estimate - terrain.base) / blunt, 0.5), 1)
        )
    scores[terrain.free] = last.scores(envelope.tilt.bends)
    return Survey(envelope.prove(), point, -highest, known, scores)


def first_peak(terrain: Terrain) -> Floats:
    """The step to the highest point that is found from the data."""
    return _highest_peak(terrain, 0.0 * terrain.half, _heaviest_data(terrain), 3)[0]


def _sharpen(envelope: Envelope, aim: float) -> None:
    envelope.stiffen()
    before = math.inf
    for _ in range(_MOST_ROUNDS):
        if not 0.0 < (excess := envelope.estimate - aim) < _ROUND_PROGRESS * before:
            break
        before = excess
        envelope.sharpen()
        envelope.stiffen()


def _heaviest_data(terrain: Terrain) -> Floats:
    """The training points with the heaviest weights, and the middle of the box."""
    heaviest = terrain.hills.offsets[np.argsort(terrain.hills.weights)[-_DATA_STARTS:]]
    return np.clip(np.vstack([heaviest, 0.0 * terrain.half]), -terrain.half, terrain.half)


def _highest_peak(
    terrain: Terrain, bends: Floats, starts: Floats, climbs: int
) -> tuple[Floats, float]:
    """Climb from the highest few starts."""
    order = np.argsort(-climb(terrain, bends, starts, 0)[1])
    steps, heights = climb(terrain, bends, starts[order[:climbs]])
    return steps[heights.argmax()], float(heights.max())
