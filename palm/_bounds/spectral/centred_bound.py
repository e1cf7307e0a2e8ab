"""A bound that is exact at a centre, and falls away with the distance from there."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from itertools import pairwise
from typing import NamedTuple, TypeVar

import numpy as np

from palm._base.arrays import ULP, Floats
from palm._base.deadline import check_deadline
from palm._bounds.spectral.bumps import Bumps, shell_heights
from palm._bounds.spectral.layers import Layer, shared_curvature, tilted_layers
from palm._bounds.spectral.scaled_box import ScaledBox
from palm._bounds.spectral.tilt import Modes, Tilt
from palm._compiled.workers import Workers

_Item = TypeVar("_Item")
_Result = TypeVar("_Result")

_MINOR = 0.1  # a layer whose eigenvalue is below this share of the highest gets no null forms
_KEPT_ENTRIES = 1 << 22  # of the layers' matrices: past this, each is proved at once and freed
_SHARED_TERMS = 128  # smaller layers are mostly the interpreter's work, which threads slow down


class RadialBound(NamedTuple):
    """No feasible point of a box is above `heights[k]`, if it is `radii[k]` from the centre."""

    scaled: ScaledBox
    centre: Floats  # as a step
    radii: Floats
    heights: Floats  # they never rise

    def over(self, lower: Floats, upper: Floats) -> Floats:
        """A bound on each of some boxes within that one."""
        steps, half = self.scaled.steps, self.scaled.half
        outside = np.maximum(steps(lower) - self.centre, self.centre - steps(upper))
        outside = np.maximum(outside - 8.0 * ULP * half, 0.0)
        nearest = np.sqrt(np.einsum("bj,bj->b", outside, outside)) * (1.0 - 2.0**-40)
        return np.asarray(self.heights[np.searchsorted(self.radii, nearest, side="right") - 1])

    def around(self, level: float) -> Floats:
        """The corners of a box that holds every feasible point above a level."""
        scaled, radius = self.scaled, self.radii[self.heights <= level].min(initial=np.inf)
        middle, units = scaled.middle[scaled.free], scaled.units
        reach = radius * (1.0 + 2.0**-40) + 16.0 * ULP * (scaled.half + np.abs(middle) / units)
        corners = np.full((2, len(scaled.middle)), [[-np.inf], [np.inf]])
        corners[:, scaled.free] = middle + units * [self.centre - reach, self.centre + reach]
        return corners


class CentredBound:
    """With the tilt `p`, its multipliers `m`, `t` from the centre, and a form for each layer,

    f / p <= sum(top) + exp(-m @ t^2 / 2) sum((value - top + gradient @ t) exp(-s t^2 / 2)).

    The trend and the rest are added to that on each shell, before its maximum is taken.
    Raises `DeadlineError` if the deadline passes while it is built or proved.

    Attributes:
        ground, peak: About the height at the centre, without the Gaussian sums and with them.
        estimate: About the bound that `prove` would give, at less cost.
    """

    def __init__(
        self,
        scaled: ScaledBox,
        tilt: Tilt,
        centre: Floats,
        deadline: float,
        workers: Workers | None = None,
    ) -> None:
        self._scaled, self.tilt, self._centre, self._deadline = scaled, tilt, centre, deadline
        terms, layers = np.diff(scaled.gaussians.starts, axis=0).T
        self._workers = workers if workers and terms.max() >= _SHARED_TERMS else Workers()
        self._shared: RadialBound | None = None

        def built(build: Callable[[], Layer]) -> Layer:
            layer = build()
            if layers @ terms**2 > _KEPT_ENTRIES:
                check_deadline(deadline)
                layer.compact()
            return layer

        self._layers = self._map(built, list(tilted_layers(scaled, tilt, centre)))
        self._nested, self.ground = scaled.rest_about(centre), scaled.ground(centre)
        self.peak = self.ground + sum(it.value for it in self._layers)
        self.estimate = self._estimate()

    def _map(self, function: Callable[[_Item], _Result], items: list[_Item]) -> list[_Result]:
        def in_time(item: _Item) -> _Result:
            check_deadline(self._deadline)
            return function(item)

        return self._workers.map(in_time, items)

    def add_null_forms(self) -> None:
        """Add null forms to the layers whose eigenvalues count most."""
        least = _MINOR * self._highest
        self._map(lambda layer: layer.add_null_forms(least), self._layers)
        self._shared, self.estimate = None, self._estimate()

    def share_curvature(self) -> None:
        """Let the layers of each sum lend each other curvature. That is proved at once."""
        starts, least = self._scaled.gaussians.starts[:, 1], 0.3 * _MINOR * self._highest
        if len(self._layers) >= len(starts):
            curved = self._map(lambda layer: layer.curved(least), self._layers)
            sums = [shared_curvature(self._layers[a:b], curved[a:b]) for a, b in pairwise(starts)]
            if (radial := self._radial(*np.hstack(sums))).heights[0] < self.estimate:
                self._shared, self.estimate = radial, float(radial.heights[0])

    @property
    def _highest(self) -> float:
        return float(max(layer.eigenvalues[0] for layer in self._layers))

    def _estimate(self) -> float:
        return float(self._radial([layer.eigenvalues[0] for layer in self._layers]).heights[0])

    def prove(self) -> RadialBound:
        if self._shared is not None:
            return self._shared
        return self._radial(self._map(Layer.top, self._layers))

    def modes(self, discount: float) -> Modes:
        """The peak at the centre, then the leading eigenvectors, averaged over the layers."""
        scaled, layers = self._scaled, self._layers
        eigenvalues = np.sum([layer.eigenvalues for layer in layers], axis=0) + 1e-300
        means, squares = moments = np.zeros((2, 1 + len(eigenvalues), len(self._centre)))
        moments[:, 1:] = sum(self._map(Layer.moments, layers)) / eigenvalues[:, None]
        peak = sum(layer.value for layer in layers)
        estimate = self.estimate - (self.ground + scaled.error)
        if estimate > 1.001 * peak:  # the eigenvalues are what holds it up
            eigenvalues *= max(estimate / eigenvalues[0], 1.0)
        heights, variances = np.append(peak, eigenvalues), np.maximum(squares - means**2, 0.0)
        found = Modes.seen(scaled, self.tilt.multipliers, heights, self._centre + means, variances)
        return found._replace(discount=discount)

    @property
    def has_room(self) -> bool:
        """Whether the eigenvalues are below the sums' value at the centre."""
        return bool(sum(layer.value - layer.eigenvalues[0] for layer in self._layers) > 0.0)

    def scores(self, modes: Modes) -> Floats:
        """How much splitting each axis would help. With eigenvalues to spare, the rest decides."""
        if not (self._scaled.rest and self.has_room):
            return modes.scores(self.tilt.multipliers)
        half, nested = self._scaled.half, self._nested
        return np.asarray(half * (np.abs(nested.slopes[0]) + half * np.abs(nested.curvatures[0])))

    def _radial(self, tops: Sequence[float], curvatures: Floats | float = 0.0) -> RadialBound:
        """Given a bound on each layer's form. The trend joins in as a bump that never decays."""
        scaled, layers, centre = self._scaled, self._layers, self._centre
        half, slope, outward = scaled.half, scaled.slope, 1.0 + 4.0 * ULP
        bumps = Bumps(
            np.array([0.0, *(layer.value - top for layer, top in zip(layers, tops, strict=True))]),
            np.append(0.0, np.broadcast_to(curvatures, len(layers))),
            np.array([slope, *(layer.gradient for layer in layers)]),
            np.array([0.0 * slope, *(layer.skew for layer in layers)]),
            np.array([0.0 * slope, *(layer.precisions for layer in layers)]),
        )
        ends, nested = ((-half - centre) * outward, (half - centre) * outward), self._nested
        radii, heights = shell_heights(bumps, nested, *ends)
        radii, ceilings = radii[:-1], nested.ceilings[nested.around(radii[1:])]
        level = math.fsum([*tops, *(layer.error for layer in layers)])
        swing, at_centre = float(np.abs(slope) @ half), float(slope @ centre)
        if (multipliers := self.tilt.multipliers).any() or self.tilt.row_multipliers.any():
            # The two factors lie in `[least, 1]` and `[0, 1]`, and the bound is linear in each.
            least = math.exp(-0.5 * multipliers @ (half + np.abs(centre)) ** 2) * (1.0 - 2.0**-30)
            others = swing - at_centre + ceilings
            heights = np.maximum(heights, least * heights + (1.0 - least) * others)
            heights = np.maximum(heights, others - level)
        heights = np.maximum.accumulate(heights[::-1])[::-1]
        size = level + np.abs(heights).max() + abs(scaled.base) + scaled.error
        size += np.abs(ceilings).max()
        rounding = 8.0 * ULP * (size + len(half) * swing)
        heights = heights + (level + scaled.base + at_centre + scaled.error + rounding)
        return RadialBound(scaled, centre, radii, np.where(np.isfinite(heights), heights, np.inf))
