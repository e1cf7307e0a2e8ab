"""The kriging dual of a variance alone, beside the closed forms of the gain."""

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from palm._base.arrays import ULP, Floats
from palm._bounds.quadratics.box import centre_and_half
from palm._bounds.quadratics.estimates import Estimate, affine, combine
from palm._bounds.scheduler import Context
from palm._bounds.sums.bounder import SumBounder
from palm._bounds.uncertainty.basis import bases_of
from palm._bounds.uncertainty.kriging_dual import KrigingDual
from palm._bounds.uncertainty.level_sets import level_sets_of
from palm._objective.kernel_sum import KernelSum


class VarianceDual(KrigingDual):
    """`gain + price * variance / 2 <= a quadratic above the gain + the dual of the variance`.

    So the gain keeps its cubics, and may have more terms than the variance has data. `losses` are
    from `losses_of`, for a dual of the same gain.
    """

    name = "variance dual"

    def __init__(self, context: Context, losses: Sequence[SumBounder]) -> None:
        sets = level_sets_of(context.objective)
        assert sets is not None
        bases = bases_of(replace(sets.gain, parts=()), sets.deviation)
        assert bases is not None
        super().__init__(context, sets, bases)
        self._losses, self._energy = losses, math.inf  # no weights cancel the gain

    def _rest_below(self, lower: Floats, upper: Floats, deadline: float) -> Floats:
        """Taking off an origin moves each `z_j` by up to its `slips`."""
        axes, origin = self.bases[0].axes, self.bases[0].origin
        each = (Estimate(*it.enclose(lower, upper, deadline, False)) for it in self._losses)
        total = combine((1.0, it) for it in (affine(np.zeros(len(lower)), 0.0 * lower), *each))
        own = np.append(axes, lower.shape[1])
        quadratics = total.quadratics.take(own, axis=1).take(own, axis=2) / self._unit
        centre, half = centre_and_half(lower[:, axes], upper[:, axes])
        moves = 16.0 * ULP * (np.abs(centre) + half + np.abs(origin))
        slips = origin.any() * np.divide(moves, half, out=np.ones(half.shape), where=moves < half)
        sizes = np.abs(quadratics).sum(axis=2)
        errors = 4.0 * np.vecdot(slips, sizes[:, :-1]) + 8.0 * ULP * sizes.sum(axis=1)
        quadratics[:, -1, -1] -= errors
        return quadratics


def losses_of(dual: KrigingDual, context: Context) -> list[SumBounder]:
    """What bounds minus each part of the gain. A kriging dual has only kernel sums there."""
    sums = (part for part in dual.sets.gain.negative.parts if isinstance(part, KernelSum))
    return [SumBounder(part, context.workers, context.ledger) for part in sums]
