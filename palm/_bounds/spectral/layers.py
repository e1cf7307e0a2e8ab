"""A scaled box over a tilt, as one centred form for each scale of each kernel sum."""

from collections.abc import Callable, Iterator
from functools import partial
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from palm._base.arrays import ULP, Floats
from palm._bounds.spectral.centred_form import CentredForm
from palm._bounds.spectral.gram import Skew
from palm._bounds.spectral.scaled_box import ScaledBox
from palm._bounds.spectral.spheres import spherical_cap
from palm._bounds.spectral.tilt import Tilt

_HEADROOM = 1.02


class _TiltedSum(NamedTuple):
    """`sum_i weights[i] exp(-|stretch * t - centres[i]|^2)`, give or take `slip`."""

    weights: Floats
    centres: Floats
    stretch: Floats
    precisions: Floats  # before the tilt
    slip: float


class Layer:
    """A `CentredForm` in `y = stretch * t`, with its gradient and skew in `t`."""

    def __init__(self, gaussians: _TiltedSum, skew: Floats) -> None:
        weights, centres, stretch, precisions, slip = gaussians
        cubic = Skew(skew / stretch, 0.5 * precisions / stretch**2) if skew.any() else None
        form = CentredForm(weights, centres, cubic)
        self.value, self.gradient, self.skew = form.value, form.gradient * stretch, skew
        self.precisions, self._stretch, self.error = precisions, stretch, form.error + slip
        self.eigenvalues = form.eigenvalues
        self.form: CentredForm | None = form

    def top(self) -> float:
        return self._top if self.form is None else self.form.top()

    def curved(self, least: float = 0.0) -> tuple[float, Floats]:
        """A level just above `top`, and `M` with `t'Mt` to spare there, for `u = |t|^2`.

        None is sought unless the eigenvalue is above `least`.
        """
        if self.form is not None and self.eigenvalues[0] > least:
            level = _HEADROOM * self.eigenvalues[0]
            if (matrix := self.form.curvature(level)) is not None:
                units = self._stretch * np.sqrt(2.0 / self.precisions)
                return level, matrix * units * units[:, None]
        return self.top(), np.zeros((len(self._stretch),) * 2)

    def moments(self) -> Floats:
        """The leading eigenvectors' mean of `t` and of its square, each times its eigenvalue."""
        if self.form is None:
            return self._moments
        means, squares = self.form.moments()
        return self.eigenvalues[:, None] * [means / self._stretch, squares / self._stretch**2]

    def add_null_forms(self, least: float) -> None:
        if self.form is not None and self.eigenvalues[0] > least:
            self.form.add_null_forms()
            self.eigenvalues = self.form.eigenvalues

    def compact(self) -> None:
        """Find all that needs the matrices, and free them."""
        self._top: float = self.top()
        self._moments: Floats = self.moments()
        self.form = None


def tilted_layers(scaled: ScaledBox, tilt: Tilt, centre: Floats) -> Iterator[Callable[[], Layer]]:
    """What builds each. Their sum is `gaussians / p`, with `t` taken from the centre."""
    gaussians = scaled.gaussians
    for part, (starts, ends) in enumerate(pairwise(gaussians.starts)):
        terms, layers = map(slice, starts, ends)
        scales, shares = gaussians.scales[layers], gaussians.shares[layers]
        sums = [
            _tilted(scaled, tilt, centre, terms, scale * gaussians.precisions[part], scale, share)
            for scale, share in zip(scales, shares, strict=True)
        ]
        for tilted, skew in zip(sums, _skews(sums, scales), strict=True):
            yield partial(Layer, tilted, skew)


def shared_curvature(layers: list[Layer], curved: list[tuple[float, Floats]]) -> Floats:
    """For one kernel sum, a row of levels and one of curvatures, given what each layer has.

    Each layer has curvature to spare, but not in every direction. A narrower layer decays faster.
    So summing by parts leaves the sums over the widest few, and those have more in their weakest.
    """
    found, total, reached = np.zeros((2, len(layers))), np.zeros((len(layers[0].skew),) * 2), 0.0
    size, scales = 0.0, np.array([layer.precisions[0] for layer in layers])
    for index in np.argsort(scales):
        (level, matrix), scale = curved[index], scales[index] / scales.max()
        total += scale * matrix
        size += scale * np.abs(matrix).sum()
        cap = spherical_cap(np.zeros(len(total)), -total, 1.0, (len(layers) + 32) * ULP * size)
        if cap is None:
            return np.full_like(found, np.inf)
        found[:, index], reached = (level, (-cap[1] - reached) / scale), -cap[1]
    return found


def _tilted(
    scaled: ScaledBox,
    tilt: Tilt,
    centre: Floats,
    terms: slice,
    precisions: Floats,
    scale: float,
    share: float,
) -> _TiltedSum:
    """Completing the square moves each term and changes its weight."""
    gaussians, multipliers = scaled.gaussians, tilt.multipliers
    log_factor, rise = tilt.expansion(scaled, centre)
    offsets = gaussians.offsets[terms] - centre
    pulls, inverse = offsets * precisions, 0.5 / (precisions + multipliers)
    falls = 0.5 * scale * gaussians.fixed[terms] + (pulls * offsets) @ (multipliers * inverse)
    rises, reach = rise * inverse, np.abs(pulls)
    lift = float(rise @ rises)
    exponents = (lift - log_factor) - falls - pulls @ (2.0 * rises)
    weights = share * gaussians.weights[terms] * np.exp(exponents)

    widths, precision = np.sqrt(inverse), (len(scaled.middle) + 32) * ULP
    sizes = falls + reach @ (2.0 * np.abs(rises)) + (lift + abs(log_factor) + 1.0)
    moved = reach @ widths + np.abs(rise) @ widths
    slip = np.abs(weights) @ (np.expm1(precision * sizes) + precision * moved)
    return _TiltedSum(weights, (pulls - rise) * widths, 0.5 / widths, precisions, float(slip))


def _skews(sums: list[_TiltedSum], scales: Floats) -> Floats:
    """Skews that cancel, at every radius, about what the layers' gradients cancel at the centre.

    `exp(-u)` at two scales differs by the integral of `u exp(-u)` over the logarithm of the scale.
    So the trapezoid rule carries each layer's surplus gradient to the next. Any skews are valid.
    """
    skews = np.zeros((len(sums), len(sums[0].stretch)))
    if len(sums) > 1:
        heights = [it.weights * np.exp(-np.vecdot(it.centres, it.centres)) for it in sums]
        pairs = zip(heights, sums, strict=True)
        gradients = np.array([2.0 * it.stretch * (own @ it.centres) for own, it in pairs])
        values = np.abs(np.sum(heights, axis=1)) + 1e-300
        surplus = gradients - np.outer(values / values.sum(), gradients.sum(axis=0))
        flows = 0.5 * np.diff(np.log(scales))[:, None] * surplus.cumsum(axis=0)[:-1]
        skews[:-1] += flows
        skews[1:] += flows
    return skews
