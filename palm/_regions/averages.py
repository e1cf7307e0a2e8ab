"""One function below the worst case at every set point: an average over a few fixed drifts.

With weights `w` that add up to one and multipliers `m >= 0`, each safe set point has

    worst(x) >= sum_k w_k objective(x + d_k) + sum_j m_j excess_j(x + d_j).

Those that hold the best set point in its place make this level there. It is a sum of kernel sums,
so in many inputs an eigenvalue may bound it where no branching could.
"""

from collections.abc import Mapping

import numpy as np

from palm._algebra.expressions import Expression, Sum, substituted
from palm._algebra.substitution import Substitution
from palm._base.arrays import ULP, Bools, Floats
from palm._regions.claims import Claim
from palm._regions.master import Binding
from palm._regions.tolerances import Tolerances

_MOST_COPIES = 4  # of one function. Two opposite drifts usually have nearly all the weight
_GRAIN = 2.0**-30  # of a weight, so that their sum is exact


def average_of(
    point: Floats,
    binding: Mapping[Claim, Binding],
    objective: Claim,
    tolerances: Tolerances,
    tied: Bools,
) -> Expression | None:
    """From the scenarios that bind at a set point. Inputs that an equality ties do not drift."""
    radii, inputs, terms = tolerances.radii(point), objective.space.inputs, []
    if not len(binding[objective].points):
        return None
    for claim, (points, multipliers) in binding.items():
        kept = np.argsort(-multipliers, kind="stable")[:_MOST_COPIES]
        weights = multipliers[kept] * (objective.scale / claim.scale)
        if claim is objective:
            weights = np.floor(weights / weights.sum() / _GRAIN) * _GRAIN
            weights[0] += 1.0 - weights.sum()
        for weight, drifted in zip(weights.tolist(), points[kept], strict=True):
            shares = np.clip((drifted - point) / np.where(radii > 0, radii, np.inf), -1, 1) * ~tied
            growth = np.maximum(tolerances.safe_relative - 4.0 * ULP, 0.0) * np.sign(point)
            drift = Substitution(
                inputs, np.diag(1.0 + shares * growth), shares * tolerances.absolute
            )
            own = drift.of_columns(inputs.columns_of(claim.excess))
            terms.append((weight, substituted(claim.excess, own)))
    return Sum.of(terms)
