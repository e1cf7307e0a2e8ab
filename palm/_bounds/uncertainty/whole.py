"""The trust-region bound of an acquisition function, on a problem's whole box."""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Self

import numpy as np

from palm._base.arrays import ULP, Floats
from palm._bounds.relaxator import Floor, Nodes, Relaxator, Target
from palm._bounds.scheduler import Context
from palm._bounds.spectral.centred_bound import RadialBound
from palm._bounds.spectral.scaled_box import ScaledBox, has_only_sums, sums_of
from palm._bounds.spectral.trust_region import TrustRegions
from palm._bounds.spectral.tuning import first_peak
from palm._bounds.spectral.variance import CentredVariance
from palm._bounds.spectral.whole import FEW_INPUTS, MOST_TERMS, WholeBox
from palm._bounds.uncertainty.basis import Basis, basis_of
from palm._bounds.uncertainty.level_sets import LevelSets, level_sets_of
from palm._model.kernels import is_gaussian
from palm._objective.form import Form

_COST = 25.0  # about, in centred bounds
_FIRST_STEPS = 6  # of cubic cost, before the regions prove anything or look at the clock
_DOUBLING = 2.0  # so many more inputs, and the search is given half as long to do without it


def wide_acquisition(context: Context, is_rbf: bool) -> tuple[LevelSets, Basis] | None:
    """If the objective is an acquisition function of one exact GP, with more than a few inputs."""
    sets = level_sets_of(context.objective.without_penalties) if context.problem else None
    if sets is None or len(sets.gain.parts) != 1 or not has_only_sums(sets.gain):
        return None
    (gain,) = sums_of(sets.gain)
    if gain.free <= FEW_INPUTS or is_gaussian(gain.kernel) != is_rbf:
        return None
    basis = basis_of(sets.gain, sets.deviation)
    return (sets, basis) if basis and len(basis.gains) <= MOST_TERMS else None


class WholePosterior(Floor):
    """Floors under an acquisition function of an RBF posterior, with more than a few inputs."""

    name = "trust regions"

    def __init__(self, context: Context, sets: LevelSets, basis: Basis) -> None:
        super().__init__(context, basis.unit)
        self._sets, self._basis = sets, basis
        self._mean = WholeBox(Context(sets.gain.negative, context.lower, context.upper))
        self._radial: RadialBound | None = None
        self.patience = 0.5 ** ((self._mean.free - FEW_INPUTS) / _DOUBLING - 1.0)

    @classmethod
    def of(cls, context: Context, earlier: Sequence[Relaxator]) -> Self | None:
        found = wide_acquisition(context, is_rbf=True)
        return None if found is None else cls(context, *found)

    def setup_work(self, target: Target) -> float:
        has_time = self._basis.can_factor_by(target.deadline, _FIRST_STEPS)
        is_wanted = self._radial is None and has_time
        return _COST * self._mean.cost(0.0) if is_wanted else math.inf

    def set_up(self, target: Target) -> None:
        basis, prior = self._basis, self._basis.unit**2
        box = self.context.lower, self.context.upper
        scaled = ScaledBox(self._mean.form, None, *box, target.gap)
        centre, count = first_peak(scaled), len(basis.gains)
        data = ScaledBox(self._all_kernels(), None, *box, target.gap)
        # Adding to the diagonal covers the error of every entry.
        matrix = basis.matrix + count * basis.precision * np.eye(count)
        offsets, fixed = data.gaussians.offsets - centre, data.gaussians.fixed
        variance = CentredVariance(matrix, offsets, fixed, data.error / count)
        noise = self._sets.deviation.expression.noise / prior * (1.0 + 8.0 * ULP)

        def acquisition(weights: Floats, heights: Floats) -> Floats:
            return -self._sets.bounds(2.0 * weights / prior * (1.0 - 8.0 * ULP), heights)

        regions = TrustRegions(scaled, centre, variance, noise, target.deadline)
        self._radial = regions.radial(acquisition, -target.cutoff)
        self._size += abs(self._radial.heights[0])

    def select(self, nodes: Nodes, target: Target) -> bool:
        return self._radial is not None

    def floors(self, lower: Floats, upper: Floats) -> Floats:
        assert self._radial is not None
        return -self._radial.over(lower, upper)

    def _all_kernels(self) -> Form:
        """With a weight of one each. The mean's sum may have dropped or merged some."""
        basis, loss = self._basis, self._mean.form
        place = {
            name: getattr(basis, name) for name in ("centres", "axes", "origin", "lengthscales")
        }
        kernels = replace(
            sums_of(loss)[0], weights=np.ones(len(basis.gains)), residues=0.0, **place
        )
        return replace(loss, constant=0.0, affine_size=0.0, parts=(kernels,))
