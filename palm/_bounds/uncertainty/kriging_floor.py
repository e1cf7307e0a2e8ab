"""The spectral bound of an acquisition function whose variance has been made a kernel sum.

With `k` the correlations to the data, `A` theirs with each other plus the noise, and `s` the prior
standard deviation, any weights `u` and any `price > 0` give

    gain + price * variance / 2  <=  (gain - u . k) + (price s^2 + u' A u / (price s^2)) / 2.

That is the kriging dual's inequality, but here the weights serve a box of any size. They take the
top off the gain's peak, where the data make the variance small.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property
from typing import NamedTuple, Self

import numpy as np
from scipy.linalg import lapack

from palm._base.arrays import TINY, ULP, Floats
from palm._bounds.relaxator import Floor, Nodes, Relaxator, Target
from palm._bounds.scheduler import Context
from palm._bounds.spectral.scaled_box import ScaledBox, sums_of
from palm._bounds.spectral.tuning import THOROUGH_COST, SpectralResult, first_peak
from palm._bounds.spectral.whole import WholeBox
from palm._bounds.uncertainty.basis import Basis, places_in
from palm._bounds.uncertainty.level_sets import LevelSets
from palm._bounds.uncertainty.whole import wide_acquisition
from palm._model.kernels import profile
from palm._objective.form import Form

_SHARES = 0.03, 0.2, 0.4, 0.55, 0.67, 0.77  # of the peak's height, that the weights may take off
_PRICES = 1.03 ** np.arange(-400, 401)  # in the gain's size over the prior variance
_JITTER = 1e-6  # keeps the weights small
_ACCURACY = 0.005  # asked of each spectral bound, as a share of the gain's size
_MOST_PARTS = 256

# A search with few inputs, or one that closes some of its boxes, often ends by itself.
_MANY_INPUTS, _FEW_CLOSED = 12, 0.05
_PATIENCE = 8.0, 0.25  # for such a search, which gets only quick bounds, and for any other


class _Part(NamedTuple):
    """A part of the whole box, and the best bound on it or on a part around it."""

    lower: Floats
    upper: Floats
    bound: float = -math.inf
    share: int = 0  # the place in `_SHARES` of that bound
    trial: int | None = 0  # the place to try next, before it is split
    result: SpectralResult | None = None


class KrigingFloor(Floor):
    """Floors under an acquisition function of an exact GP, with more than a few inputs.

    It keeps a partition of the box, and each set-up spends one spectral bound on the lowest part.
    """

    name = "kriging floor"

    def __init__(self, context: Context, sets: LevelSets, basis: Basis) -> None:
        super().__init__(context, basis.unit)
        self._sets, self._basis = sets, basis
        self._steps = self._boxes = self._closed = 0
        self._is_stuck = False
        self._mean = WholeBox(replace(context, objective=sets.gain.negative))
        self._parts = [_Part(context.lower, context.upper)]

    @classmethod
    def of(cls, context: Context, earlier: Sequence[Relaxator]) -> Self | None:
        found = wide_acquisition(context, is_rbf=False)  # that has the trust regions
        return None if found is None else cls(context, *found)

    def setup_work(self, target: Target) -> float:
        lowest = self._parts[0]
        can_split = lowest.result is not None and len(self._parts) < _MOST_PARTS
        is_wanted = lowest.bound < target.cutoff and (lowest.trial is not None or can_split)
        return self._cost if is_wanted and self._basis.can_factor_by(target.deadline) else math.inf

    def set_up(self, target: Target) -> None:
        self._steps += 1
        if self._parts[0].trial is None:
            self._parts[:1] = self._halves(self._parts[0])
        self._parts[0] = self._tried(self._parts[0], target.deadline)
        self._parts.sort(key=lambda part: part.bound)
        self.proved = self._parts[0].bound

    def select(self, nodes: Nodes, target: Target) -> bool:
        """It also sees here how the search is faring without it."""
        self._boxes += len(nodes.bounds)
        self._closed += int(np.count_nonzero(nodes.bounds >= target.cutoff))
        self._is_stuck = self._mean.free > _MANY_INPUTS and self._closed < _FEW_CLOSED * self._boxes
        self.patience = _PATIENCE[self._is_stuck] * (self._steps + 1)  # to pay for all the steps
        return self.proved > -math.inf

    def floors(self, lower: Floats, upper: Floats) -> Floats:
        floors = np.full(len(lower), math.inf)
        for part in self._parts:
            meets = ((lower <= part.upper) & (part.lower <= upper)).all(axis=1)
            np.minimum(floors, part.bound, out=floors, where=meets)
        return floors

    @cached_property
    def _cost(self) -> float:
        return THOROUGH_COST * self._mean.cost(_ACCURACY * self._basis.unit)

    @cached_property
    def _factor(self) -> Floats:
        matrix = self._basis.matrix
        return np.asarray(lapack.dpotrf(matrix + _JITTER * np.eye(len(matrix)))[0])

    def _tried(self, part: _Part, deadline: float) -> _Part:
        """After one more bound. If that is better, the next takes more off the peak."""
        assert part.trial is not None
        basis, place, kappa = self._basis, part.trial, abs(self._sets.deviation.coefficient)
        correlations, share = self._at_peak(part), _SHARES[place]
        height = max(basis.unit * float(basis.gains @ correlations), 0.0)
        weights = share * height * lapack.dpotrs(self._factor, correlations)[0]
        # Scaling the whole gain down lowers every other mode too. This much would be best alone.
        weights += (1.0 - share) * kappa * height / (basis.energy(basis.gains) + TINY) * basis.gains
        size = height + kappa * basis.unit

        whole = WholeBox(replace(self.context, objective=self._loss_plus(weights)))
        target = Target(math.inf, _ACCURACY * size, deadline)
        modes = part.result.modes if part.result else None
        result = whole.result_on(part.lower, part.upper, target, modes, self._is_stuck)
        if result is None:  # a point, which is left to the other bounds
            return part._replace(trial=None, result=None)
        bound = self._bound(weights, _PRICES * size / basis.unit**2, -result.bound)
        if not bound > part.bound:
            return part._replace(trial=None, result=part.result if place > part.share else result)
        trial = place + 1 if place + 1 < len(_SHARES) else None
        return _Part(part.lower, part.upper, bound, place, trial, result)

    def _halves(self, part: _Part) -> list[_Part]:
        """Along the input that the spectral bound blames most, or else the longest."""
        assert part.result is not None
        scores, edges = part.result.scores, (part.upper - part.lower) / self._mean.lengths
        is_cut = np.arange(len(edges)) == (scores if scores.max() > 0 else edges).argmax()
        middle = 0.5 * part.lower + 0.5 * part.upper
        half = part._replace(trial=part.share)
        return [
            half._replace(upper=np.where(is_cut, middle, part.upper)),
            half._replace(lower=np.where(is_cut, middle, part.lower)),
        ]

    def _at_peak(self, part: _Part) -> Floats:
        """The correlations of the data with a point where the gain is high."""
        basis = self._basis
        scaled = ScaledBox(self._mean.form, None, part.lower, part.upper, _ACCURACY * basis.unit)
        point = scaled.point(first_peak(scaled))[basis.axes] - basis.origin
        offsets = (point - basis.centres) / basis.lengthscales
        return np.asarray(profile(basis.kernel, np.vecdot(offsets, offsets))[0])

    def _loss_plus(self, weights: Floats) -> Form:
        """`weights . k - gain` as one sum, whose slip covers all that was rounded on the way."""
        basis, loss = self._basis, self._mean.form
        (own,), gains = sums_of(loss), basis.unit * basis.gains
        error = ULP * float(np.abs(weights).sum() + np.abs(gains).sum())
        total = np.where(weights == gains, error / len(gains), weights - gains)
        order = places_in(basis.axes, own.axes)
        centres, slip = np.array(basis.centres[:, order], order="C"), loss.rounding + 8.0 * error
        return replace(
            loss, parts=(replace(own, centres=centres, weights=total, residues=0.0, slip=slip),)
        )

    def _bound(self, weights: Floats, prices: Floats, height: float) -> float:
        """At most the objective wherever `gain - weights . k <= height`, at the best price."""
        prior, noise = self._basis.unit**2, self._sets.deviation.expression.noise
        premiums = 0.5 * (prices * (prior + noise) + self._basis.energy(weights) / (prices * prior))
        levels = height + premiums + 16.0 * ULP * (abs(height) + premiums)
        return float(np.fmax.reduce(self._sets.bounds(prices, levels), initial=-math.inf))
