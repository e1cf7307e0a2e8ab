"""A kernel sum at shifted and scaled inputs is again a kernel sum, and so keeps every bound."""

from dataclasses import replace

import numpy as np

from palm._algebra.substitution import Substitution
from palm._base.arrays import ULP, Floats, Ints
from palm._objective.form import Part
from palm._objective.kernel_sum import KernelSum, displacement_of

_STEEPEST = 1e50  # of a scale or its inverse, so that a folded centre cannot overflow


def can_fold(part: Part, substitution: Substitution) -> bool:
    """Whether it is a kernel sum, each of whose inputs follows a new input of its own."""
    if not isinstance(part, KernelSum):
        return False
    sizes, sources = np.abs(substitution.scales[part.axes]), substitution.sources[part.axes]
    is_moderate = ((sizes > 1.0 / _STEEPEST) & (sizes < _STEEPEST)).all()
    return bool(is_moderate) and len(set(sources.tolist())) == len(sources)


def folded(part: KernelSum, substitution: Substitution, columns: Ints, box: Floats) -> KernelSum:
    """The sum as one of the problem's inputs, with the substitution's own at `columns`.

    With `x = a z + b`, a term's offset `(x - origin - centre) / l` is

        (z - (origin - b) / a - centre / a) / (l / a).

    Rounding those moves it by at most `ULP (2 |origin - b| + |centre|) / l`, and stretches it by
    `1 + ULP`. No profile has `|phi'(r)|` or `r |phi'(r)|` above one, so `slip` covers both.
    """
    axes = columns[substitution.sources[part.axes]]
    moves = (box[0] < box[1])[axes]
    order = np.argsort(~moves, kind="stable")
    scales, offsets = substitution.scales[part.axes], substitution.offsets[part.axes]
    is_scaled = np.abs(scales) != 1
    moved = part.origin - offsets
    sizes = np.abs(moved) * (is_scaled | ((part.origin != 0) & (offsets != 0)))
    sizes = 2.0 * sizes + np.abs(part.centres).max(axis=0) * is_scaled
    slip = 2.0 * ULP * (float((sizes / part.lengthscales).sum()) + is_scaled.any())
    centres = part.centres if (scales == 1).all() else part.centres / scales
    origin, lengthscales = (moved / scales)[order], (part.lengthscales / np.abs(scales))[order]
    return replace(
        part,
        centres=centres if moves.all() else centres.take(order, axis=1),
        axes=axes[order],
        free=int(np.count_nonzero(moves)),
        origin=origin,
        lengthscales=lengthscales,
        displacement=displacement_of(box[:, axes[order]], origin, lengthscales),
        slip=part.slip + slip * part.magnitude,
    )
