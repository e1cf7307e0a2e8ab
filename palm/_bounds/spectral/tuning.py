"""Bounds one box: centres a bound at its peak, then tilts it and adds null forms as needed."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from palm._base.arrays import Floats
from palm._bounds.relaxator import Nodes, Target
from palm._bounds.spectral.centred_bound import CentredBound, RadialBound
from palm._bounds.spectral.peaks import climb, face_multipliers, with_rest, within_rows
from palm._bounds.spectral.scaled_box import ScaledBox
from palm._bounds.spectral.tilt import Modes
from palm._compiled.workers import Workers

THOROUGH_COST = 8.0  # about, in centred bounds

_DATA_STARTS = 32  # training points among which the first centre is sought
_MOST_TILTS, _MOST_ROUNDS = 6, 8
_USUAL_DISCOUNT = 0.8  # the share of an eigenvalue that null forms leave
_TILT_PROGRESS = 0.995  # of the bound: a tilt that promises no less is not tried
_ROUND_PROGRESS = 0.7  # of the excess: a round of null forms that leaves more is the last
_WITHIN_REACH = 1.4  # times what is needed: a higher bound gets no null forms


def reach(target: Target, value: float, error: float, is_relaxed: bool) -> float:
    """A good enough bound, given the value at a point that is feasible unless `is_relaxed`."""
    return min(target.cutoff, value - max(2.0 * error, 0.0 if is_relaxed else target.gap))


class SpectralResult(NamedTuple):
    """What was learnt about a box.

    Attributes:
        point, value: The lowest point that was seen, and about the form's value there.
        modes: What holds the bound back, unless it reached the target.
        scores: How much splitting each input would help.
    """

    radial: RadialBound
    point: Floats
    value: float
    modes: Modes | None
    scores: Floats

    @property
    def bound(self) -> float:
        return -float(self.radial.heights[0])

    def confined(self, nodes: Nodes, cutoff: float) -> Nodes:
        """Boxes within this one, shrunk towards the ball that has room below the cutoff."""
        lower, upper = (
            np.clip(end, nodes.lower, nodes.upper) for end in self.radial.around(-cutoff)
        )
        return nodes._replace(lower=lower, upper=upper)


@np.errstate(all="ignore")  # whatever overflows ends as an infinite bound
def spectral_bound(
    scaled: ScaledBox,
    target: Target,
    known: Modes | None,
    thorough: bool,
    is_relaxed: bool = False,
    workers: Workers | None = None,
) -> SpectralResult:
    """One centred bound or, if `thorough`, the best of several. May raise `DeadlineError`.

    `known` are the modes in a larger box. Without them, it searches harder for the peak.
    """
    flat, scores = np.zeros(len(scaled.free)), np.zeros(len(scaled.middle))
    is_first, highest, point = known is None, -math.inf, scaled.middle
    if known is None:
        discount, multipliers, starts = _USUAL_DISCOUNT, flat, _heaviest_data(scaled)
    else:
        discount, multipliers = known.discount, (known := known.on(scaled)).best_multipliers()[0]
        starts = known.steps(multipliers)
    if scaled.rest and known:  # the modes know nothing of where the rest moves the peak
        peak, height = _highest_peak(scaled, flat, starts, 2)
        multipliers = face_multipliers(scaled, peak)
    else:
        peak, height = _highest_peak(scaled, multipliers, starts, 3 if is_first else 2)

    best: tuple[float, CentredBound, Modes] | None = None
    for _ in range(_MOST_TILTS if thorough else 1):
        centre, tilt = within_rows(scaled, multipliers, peak)
        centred = CentredBound(scaled, tilt, centre, target.deadline, workers)
        if (seen := scaled.base + climb(scaled, flat, centre[None], 0)[1][0]) > highest:
            highest, point = seen, scaled.point(centre)
        aim = -reach(target, -highest - 1e-6 * abs(height), scaled.error, is_relaxed)
        if centred.estimate <= aim:
            return SpectralResult(centred.prove(), point, -highest, None, scores)
        known = centred.modes(discount)
        hope = max(centred.peak - centred.ground, discount * (centred.estimate - centred.ground))
        if best is None or hope < best[0]:
            best = hope, centred, known
        if not np.isfinite(known.logs).all():
            break

        if is_first:  # an eigenvector may point to a better peak
            other, rival = _highest_peak(scaled, multipliers, known.steps(multipliers)[1:], 3)
            if rival > height + 1e-6 * abs(height):
                peak, height = other, rival
                continue
        if scaled.rest and centred.has_room:
            break
        multipliers, hope = known.best_multipliers()
        if not hope < _TILT_PROGRESS * best[0]:
            break
        peak, height = _highest_peak(
            scaled, multipliers, np.vstack([peak, known.steps(multipliers)]), 2
        )

    assert best is not None
    _, centred, known = best
    last, ground = known, centred.ground
    plain = centred.estimate - ground
    if thorough and centred.peak < aim and 0.0 < plain < _WITHIN_REACH * (aim - ground):
        _refine(centred, aim)
        last = centred.modes(1.0)
        known = known._replace(discount=min(max((centred.estimate - ground) / plain, 0.5), 1))
    scores[scaled.free] = centred.scores(last)
    return SpectralResult(centred.prove(), point, -highest, known, scores)


def first_peak(scaled: ScaledBox) -> Floats:
    """The step to the highest point that is found from the data."""
    return _highest_peak(scaled, 0.0 * scaled.half, _heaviest_data(scaled), 3)[0]


def _refine(centred: CentredBound, aim: float) -> None:
    centred.share_curvature()
    before = math.inf
    for _ in range(_MOST_ROUNDS):
        if not 0.0 < (excess := centred.estimate - aim) < _ROUND_PROGRESS * before:
            break
        before = excess
        centred.add_null_forms()
        centred.share_curvature()


def _heaviest_data(scaled: ScaledBox) -> Floats:
    """The training points with the heaviest weights, and the middle of the box."""
    heaviest = scaled.gaussians.offsets[np.argsort(scaled.gaussians.weights)[-_DATA_STARTS:]]
    return np.clip(np.vstack([heaviest, 0.0 * scaled.half]), -scaled.half, scaled.half)


def _highest_peak(
    scaled: ScaledBox, multipliers: Floats, starts: Floats, climbs: int
) -> tuple[Floats, float]:
    """Climb from the highest few starts."""
    order = np.argsort(-climb(scaled, multipliers, starts, 0)[1])
    steps, heights = climb(scaled, multipliers, starts[order[:climbs]])
    peak = steps[heights.argmax()]
    return with_rest(scaled, multipliers, peak) if scaled.rest else (peak, float(heights.max()))
