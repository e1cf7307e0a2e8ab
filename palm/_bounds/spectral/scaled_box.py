"""The negative of a form on one box, as Gaussian sums in the inputs that are free there."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from palm._base.arrays import ULP, Floats, Ints
from palm._bounds.spectral.mixture import ScaleMixture, mixture_within
from palm._bounds.spectral.rest import NestedBounds, Rest, nested_bounds
from palm._objective.form import Form
from palm._objective.kernel_sum import KernelSum
from palm._problem.rows import Rows

_MIXTURE_SHARE = 0.2  # of the gap, that the mixtures' error may take
_LEAST_ERROR, _USUAL_ERROR = 1e-8, 1e-6  # the second is for a bound with no gap to close


class GaussianSum(NamedTuple):
    """Kernel sums, one after another.

    Term `i` of sum `k` is `weights[i] * shares @ exp(-scales * d / 2)` over that sum's layers, at
    the squared distance `d = fixed[i] + precisions[k] @ (t - offsets[i])^2`.
    """

    weights: Floats
    offsets: Floats
    fixed: Floats  # the squared distances along the inputs that are not free
    precisions: Floats
    scales: Floats
    shares: Floats
    starts: Ints  # (sums + 1, 2): each sum's first term and first layer


def has_only_sums(form: Form) -> bool:
    """Whether it has parts, and all are kernel sums of the same inputs."""
    axes = {isinstance(it, KernelSum) and frozenset(it.axes.tolist()) for it in form.parts}
    return len(axes) == 1 and False not in axes


def sums_of(form: Form) -> list[KernelSum]:
    """All of its parts. To leave any out would make every spectral bound wrong."""
    if not has_only_sums(form):
        raise TypeError("A spectral bound needs kernel sums of the same inputs, and no other part.")
    return [part for part in form.parts if isinstance(part, KernelSum)]


def lengths_of(sums: list[KernelSum], dimension: int) -> Floats:
    """Each sum's lengthscale along every input: infinite where it does not depend on it."""
    lengths = np.full((len(sums), dimension), np.inf)
    for row, part in zip(lengths, sums, strict=True):
        row[part.axes] = part.lengthscales
    return lengths


def mixtures_for(sums: list[KernelSum], gap: float) -> list[ScaleMixture]:
    """Close enough for a gap. Below the least error, the peak is left to branching."""
    error = _MIXTURE_SHARE * gap / sum(part.magnitude for part in sums)
    error = max(error, _LEAST_ERROR) if gap else _USUAL_ERROR
    return [mixture_within(part.kernel, error) for part in sums]


class ScaledBox:
    """`-form <= base + slope @ t + gaussians(t) + error`, at `t = (x - middle)[free] / units`.

    Every feasible point of the box has `|t| <= half` and `matrix @ t <= slack`. The function to
    bound is `-form` less the `rest`, if there is one.
    """

    def __init__(
        self,
        form: Form,
        rows: Rows | None,
        lower: Floats,
        upper: Floats,
        gap: float,
        rest: Rest | None = None,
    ) -> None:
        sums = sums_of(form)
        lengths = lengths_of(sums, len(lower))
        is_free = (lower < upper) & np.isfinite(lengths[0])
        self.free = free = np.flatnonzero(is_free)
        self.units = units = lengths.min(axis=0)[free]
        self.rest, self._box = rest, np.array([lower, upper])
        # An input that only the trend has goes to its better end.
        middle = np.where(form.slope > 0, lower, upper)
        self.middle = middle = np.where(is_free, 0.5 * lower + 0.5 * upper, middle)
        self.half = np.maximum(upper - middle, middle - lower)[free] / units * (1.0 + 8.0 * ULP)
        self.base = -(form.constant + float((middle - form.origin) @ form.slope))
        self.slope = -form.slope[free] * units

        mixtures, columns, self.error = mixtures_for(sums, gap), [], 2.0 * form.rounding
        drift = 8.0 * ULP * float(self.half.sum())  # of the offsets, beyond what `rounding` covers
        for part, mixture, own in zip(sums, mixtures, lengths, strict=True):
            offsets = np.zeros((len(part.weights), len(lower)))
            offsets[:, part.axes] = part.centres - (middle[part.axes] - part.origin)
            fixed = ((offsets[:, ~is_free] / own[~is_free]) ** 2).sum(axis=1)
            terms = -part.weights, offsets[:, free] / units, fixed
            layers = (units / own[None, free]) ** 2, mixture.scales, mixture.shares
            columns.append((*terms, *layers, [(len(part.weights), len(mixture.scales))]))
            self.error += (mixture.error + drift) * part.magnitude * (1.0 + 2.0**-30)
        *tables, counts = (np.concatenate(column) for column in zip(*columns, strict=True))
        starts = np.cumsum([(0, 0), *counts], axis=0)
        self.gaussians = GaussianSum._make([*map(np.ascontiguousarray, tables), starts])

        self.matrix, self.slack = np.empty((0, len(free))), np.empty(0)
        if rows is not None and len(rows):
            least = np.minimum(rows.matrix * lower, rows.matrix * upper)
            least[:, free] = rows.matrix[:, free] * middle[free]
            self.matrix = rows.matrix[:, free] * units
            # Once for the points that miss a row by rounding, and once for this sum.
            self.slack = rows.loosened(2.0 * lower, 2.0 * upper) - least.sum(axis=1)

    def point(self, step: Floats) -> Floats:
        """The point of the box at `t = step`."""
        return np.asarray(np.clip(self.middle + self._shift(step), *self._box))

    def _shift(self, step: Floats) -> Floats:
        shift = np.zeros((*step.shape[:-1], len(self.middle)))
        shift[..., self.free] = step * self.units
        return shift

    def rest_at(self, steps: Floats) -> tuple[Floats, Floats]:
        """About minus the rest at each step, and the gradient of that."""
        if self.rest is None:
            return np.zeros(len(steps)), np.zeros(steps.shape)
        values, gradients = self.rest.form.values_and_gradients(self.point(steps))
        return -values, -gradients[:, self.free] * self.units

    def ground(self, step: Floats) -> float:
        """About the height of all but the Gaussian sums."""
        return float(self.base + self.slope @ step + self.rest_at(step[None])[0][0])

    def rest_about(self, centre: Floats) -> NestedBounds:
        """Above minus the rest, with `t` taken from the centre."""
        if self.rest is None:
            return NestedBounds.of_zero(len(centre))
        shift = self._shift(centre)
        return nested_bounds(self.rest, self._box, self.middle, shift, self.free, self.units)

    def steps(self, points: Floats) -> Floats:
        """`t` at each point."""
        return np.asarray((points - self.middle).take(self.free, axis=-1) / self.units)
