"""What is gained on a small box by kriging weights that follow the point.

Write `P` for what the data explain in the kernel's space, and split the point's feature as
`phi(s) f + b(s) J t + rest`, where `s = |t|^2`, `b = phi' / phi'(0)`, and the three are
orthogonal. Adding `share` times the weights of `P J t` to any `l` changes the bound on the variance
by

    2 share (l . grad k(centre) t - <P J t, feature>) + share^2 <P J t, J t>.

With `E = J' P J` and `e = J' P f`, all of that is known but `<P J t, rest>`, which is of third
order. Its square is at most `|rest|^2 t' (E - E^2 / roughness - e e') t`.
"""

import numpy as np

from palm._base.arrays import ULP, Floats
from palm._bounds.uncertainty import tables as at
from palm._bounds.uncertainty.tables import Process, Work, add, height_and_slope, offset_of
from palm._compiled.jit import subroutine
from palm._compiled.lanes import WIDTH, Lanes, load, store, total, zeros
from palm._model.kernels import is_gaussian

_SLACK = 2.0**-38
_CAUTION = 2.5  # constant weights suit the low points already, so a share gains less than it seems


@subroutine
def correct(process: Process, work: Work, is_small: Lanes) -> None:
    """The seeds and the correction, from `[[E, e], [e', f' P f]]` in `work.quadratic`.

    But for its term in `l`, the change is at most the correction plus `HOLLOW * (r^2 - s)`. The
    correction is a convex quadratic in `t`.
    """
    explained, correction, one = work.quadratic, work.correction, len(work.axes) - 1
    roughness, blur = process.roughness, process.blur
    smoothness = 1.0 / roughness if roughness else 0.0
    radius = is_small * load(work.boxes, 0, at.RADIUS) * (1.0 + 2.0**-40) + 1e-100
    height, slope = height_and_slope(process.kernel, radius)
    decay = -2.0 * smoothness * (1.0 - 64.0 * ULP) * slope
    rest = max(1.0 - height * height - roughness * decay * decay * radius, 0.0) + 128.0 * ULP

    known, leak, swing = zeros() + 1e-200, zeros() + 1e-200, zeros()  # at a typical vertex
    for axis in range(one):
        half, own = load(work.axes, axis, at.HALF), load(explained, axis, one * WIDTH)
        for other in range(axis + 1):
            entry = load(explained, axis, other * WIDTH) - own * load(explained, other, one * WIDTH)
            for column in range(0, one * WIDTH, WIDTH):
                entry -= smoothness * load(explained, axis, column) * load(explained, other, column)
            store(correction, axis, other * WIDTH, entry)
        known += half * half * load(explained, axis, axis * WIDTH)
        leak += half * half * abs(load(correction, axis, axis * WIDTH))
        swing += half * abs(own)
    share = is_small * min(max(decay - _CAUTION * np.sqrt(leak * rest) / known, 0.0), 1.0)
    young = min(max(np.sqrt(rest / leak), 1e-6), 1e3)

    gain, drift = share * (2.0 * decay - share), (one + 1.0) * blur
    ridge = roughness * (gain + share * (2.0 + 6.0 * young) * drift * (1.0 + drift))
    for axis in range(one):
        for other in range(axis + 1):
            entry = share * young * load(correction, axis, other * WIDTH)
            entry -= gain * load(explained, axis, other * WIDTH)
            store(correction, axis, other * WIDTH, entry)
            store(correction, other, axis * WIDTH, entry)
        add(correction, axis, axis * WIDTH, ridge)
        store(correction, axis, one * WIDTH, -share * height * load(explained, axis, one * WIDTH))
    slip = blur * np.sqrt(roughness * one * radius)  # of `e . t`
    sag = 2.0 * share * swing * (1.0 - height + 64.0 * ULP)  # `phi(s)` is below its chord
    cost, gain = share * rest / young, gain * roughness * radius
    constant = cost - gain + 2.0 * share * slip + _SLACK * (cost + gain + sag)
    store(correction, one, one * WIDTH, constant)
    eased = cost if is_gaussian(process.kernel) else zeros()  # there `|rest|^2 / s` rises too
    store(work.boxes, 0, at.HOLLOW, max(gain + sag - eased, 0.0) / radius)
    store(work.boxes, 0, at.SHARE, share)

    # The standard deviation is at least the covariance with the centre, over the centre's own.
    variance = 1.0 - load(explained, one, one * WIDTH)
    overlap = height * (variance - blur) - swing - slip - 64.0 * ULP * (1.0 + swing)
    floor = overlap / np.sqrt(abs(variance) + blur) - np.sqrt(rest)
    store(work.boxes, 0, at.FLOOR, is_small * max(floor, 0.0))
    store(work.boxes, 0, at.VARIANCE, variance + 0.5 * known * (1.0 - share * share))


@subroutine
def expected(quadratic: Floats, axes: Floats) -> Lanes:
    """The mean at low points of a quadratic in `t`, if the axes were independent."""
    one = len(quadratic) - 1
    value = load(quadratic, one, one * WIDTH)
    for axis in range(one):
        row = load(quadratic, axis, one * WIDTH)
        for other in range(axis):
            row += load(quadratic, axis, other * WIDTH) * load(axes, other, at.STEP)
        value += 2.0 * load(axes, axis, at.STEP) * row
        value += load(axes, axis, at.SQUARE) * load(quadratic, axis, axis * WIDTH)
    return value


@subroutine
def tilt_correction(process: Process, work: Work) -> Lanes:
    """Bound `price / 2` times the change, tilted, by `level * tilt(t) + work.factor`.

    Returns the level. About the mean step, the change is a constant, a line `g . d` and a square
    `d' M d >= 0`. The tilt is at most one, and within `y^2 / 2` of its tangent in `y = tilt . d`.
    So the last two, tilted, are at most

        tilt(step) (1 - y) g . d  +  max(g . d) y^2 / 2  +  d' M d.
    """
    axes, correction, tilted = work.axes, work.correction, work.factor
    count, one = process.centres.shape
    price, weights = 0.5 * load(work.boxes, 0, at.PRICE), work.vectors[at.WEIGHTS]
    is_corrected = total(load(work.boxes, 0, at.SHARE)) != 0.0
    level = price * load(correction, one, one * WIDTH)
    size, top, exponent = abs(level), zeros(), -load(work.boxes, 0, at.REACH)
    for axis in range(one):
        half, step = load(axes, axis, at.HALF), load(axes, axis, at.STEP)
        slope, bent = 2.0 * price * load(correction, axis, one * WIDTH), zeros()
        for term in range(count if is_corrected else 0):
            rise = load(weights, term, 0) * load(work.terms, term, at.RISE)
            slope += rise * offset_of(process, axes, term, axis)
        for other in range(one):
            bent += price * load(correction, axis, other * WIDTH) * load(axes, other, at.STEP)
        level += step * (slope + bent)
        size += half * (
            abs(slope) + float(one) * half * price * load(correction, axis, axis * WIDTH)
        )
        size += half * price * abs(load(correction, axis, one * WIDTH))
        slope += 2.0 * bent
        store(axes, axis, at.SLOPE, slope)
        top += abs(slope) * half - slope * step
        exponent -= load(axes, axis, at.TILT) * step
    height, constant = np.exp(exponent), zeros()
    for axis in range(one):
        tilt, slope = load(axes, axis, at.TILT), height * load(axes, axis, at.SLOPE)
        bent = zeros()
        for other in range(one):
            entry = (top * tilt - slope) * load(axes, other, at.TILT)
            entry = 0.5 * (entry - tilt * height * load(axes, other, at.SLOPE))
            entry += price * load(correction, axis, other * WIDTH)
            store(tilted, axis, other * WIDTH, entry)
            bent += entry * load(axes, other, at.STEP)
        store(tilted, one, axis * WIDTH, 0.5 * slope - bent)
        constant += (bent - slope) * load(axes, axis, at.STEP)
    growth = 1.0 + 2.0 * load(work.boxes, 0, at.REACH)
    store(tilted, one, one * WIDTH, constant + 64.0 * process.precision * size * growth * growth)
    return level
