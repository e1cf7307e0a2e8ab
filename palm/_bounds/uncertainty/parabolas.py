"""A quadratic above a kernel sum whose weights differ from box to box.

Each term is held between two parabolas in its squared distance, which touch it where low points
seem to lie. They are made before the weights, and the band between them prices each weight.

For the RBF kernel the whole inequality is first multiplied by `exp(-tilt . t - reach)`, at most
one. That moves every centre by `-tilt`, so a cluster of data comes to lie on the box, where its
bands are narrow. The level becomes one more term.
"""

import numpy as np

from palm._base.arrays import ULP, Floats
from palm._bounds.uncertainty import tables as at
from palm._bounds.uncertainty.corrections import expected, tilt_correction
from palm._bounds.uncertainty.tables import Process, Work, add, height_and_slope, offset_of
from palm._compiled.jit import inlined, subroutine
from palm._compiled.lanes import WIDTH, Lanes, load, store, total, zeros
from palm._model.kernels import RBF, Kernel

_LONGEST_REACH = 8.0  # of the tilt, whose exponential magnifies rounding
_SCATTER = 0.1  # the least variance of the low points, in squared half-widths
_NODE = 0.25  # the least share of its range between a parabola's node and its end
_DRIFT = 0.04  # how much that grows with the range, for the upper one
_EDGE = 0.05  # the least share between the lower one's node and the near end


@subroutine
def draw(process: Process, work: Work) -> None:
    """Every term's parabolas and band, about the distribution in `STEP` and `SQUARE`."""
    axes, (count, dimension) = work.axes, process.centres.shape
    radius = reach = square = length = tilt_lean = wobble = zeros()
    for axis in range(dimension):
        reach += abs(load(axes, axis, at.TILT)) * load(axes, axis, at.HALF)
    scale = _LONGEST_REACH / max(reach, _LONGEST_REACH)
    reach *= scale
    for axis in range(dimension):
        half, step = load(axes, axis, at.HALF), load(axes, axis, at.STEP)
        scatter = load(axes, axis, at.SQUARE) - step * step
        scatter = 4.0 * max(scatter, _SCATTER * half * half)
        tilt = scale * load(axes, axis, at.TILT)
        store(axes, axis, at.TILT, tilt)
        store(axes, axis, at.SCATTER, scatter)
        radius += half * half
        square += load(axes, axis, at.SQUARE)
        length += abs(tilt)
        tilt_lean += tilt * step
        wobble += scatter * tilt * tilt
    store(work.boxes, 0, at.RADIUS, radius)
    store(work.boxes, 0, at.REACH, reach)
    nearest, vertex, far = -(2.0**-40) * reach, 2.0 * reach, (4.0 + 2.0**-40) * reach + 1e-6
    distances = nearest, far, vertex, vertex + 2.0 * tilt_lean
    _fit(Kernel(RBF, 0.0), work.terms, count, distances, wobble, far)

    share = load(work.boxes, 0, at.SHARE)
    for term in range(count):
        central = near = far = lift = lean = wobble = rise = zeros()
        for axis in range(dimension):
            tilt, half = load(axes, axis, at.TILT), load(axes, axis, at.HALF) * (1.0 + 16.0 * ULP)
            offset = offset_of(process, axes, term, axis) - tilt
            inner, outer = max(abs(offset) - half, 0.0), abs(offset) + half
            central += offset * offset
            near += inner * inner
            far += outer * outer
            lift += tilt * (offset + offset + tilt)
            lean += offset * load(axes, axis, at.STEP)
            wobble += offset * offset * load(axes, axis, at.SCATTER)
        if total(share) > 0.0:  # a share of the gradient at the centre is `rise * offset`
            rise = -2.0 * share * height_and_slope(process.kernel, central + lift)[1]
        store(work.terms, term, at.RISE, rise)
        store(work.vectors[at.CHANGES], term, 0, rise * (lean + tilt_lean))
        # The tilt adds `lift` to the squared distance, and `bulk` is the size of its summands.
        lift, bulk = lift + 2.0 * reach, 4.0 * reach + length * (1.0 + central + length)
        near = max(near * (1.0 - 2.0**-40) + lift - 2.0**-40 * bulk, nearest)
        bulk += far
        far += lift + 1e-6 * bulk + 1e-40
        distances = near, far, central + lift + radius, central + lift + square - 2.0 * lean
        _fit(process.kernel, work.terms, term, distances, wobble, bulk)
        add(work.terms, term, at.BULK, rise * (1.0 + bulk) * (1.0 + length) * (1.0 + length))


@subroutine
def _fit(
    kernel: Kernel,
    terms: Floats,
    term: int,
    distances: tuple[Lanes, Lanes, Lanes, Lanes],
    wobble: Lanes,
    bulk: Lanes,
) -> None:
    """Parabolas in `d - vertex` on either side of `phi(d)`, for `d` from `near` to `far`.

    One that touches at `node` and meets it at `end` errs by `phi''' (d - node)^2 (d - end) / 6`,
    and `phi'''` is negative. The nodes suit a `d` with that `mean`, and `wobble` for its variance.
    """
    near, far, vertex, mean = distances
    span, size = far - near, zeros()
    for side in range(2):
        end, least = far if side else near, span * 1e-6
        if side:
            node = min(mean - wobble / max(far - mean, least), far - _NODE * span)
            node = max(node, near + _EDGE * span)
        else:
            node = mean + wobble / max(mean - near, least)
            node = min(max(node, near + span * (_NODE + _DRIFT * span)), far)
        (height, slope), last = height_and_slope(kernel, node), height_and_slope(kernel, end)[0]
        run, shift, miss = end - node, vertex - node, mean - node
        curvature = (last - height - slope * run) / (run * run)
        column = at.BELOW if side else at.ABOVE
        store(terms, term, column, height + shift * (slope + shift * curvature))
        store(terms, term, column + WIDTH, slope + 2.0 * shift * curvature)
        store(terms, term, column + 2 * WIDTH, curvature)
        store(terms, term, at.LOWEST if side else at.HIGHEST, last)
        typical = height + slope * miss + curvature * (miss * miss + wobble)
        store(terms, term, at.LEAST if side else at.MOST, typical)
        size += last + 1e-40 + bulk * (span * abs(curvature) - slope)
    store(terms, term, at.BULK, size)
    store(terms, term, at.WOBBLE, wobble)


@subroutine
def assemble(process: Process, work: Work) -> None:
    """A quadratic in `z` below `room - v . k - change`, tilted, for `v = gains - weights`.

    In `PLAIN` goes a constant below the same, if there is no change. With `s = |t|^2 - r^2`, a
    term is a parabola in `s - 2 u . t`. The sum is a quadratic in `t`, plus `s` times a function
    whose least value stands in for it, since `s <= 0`.
    """
    axes, terms, quadratic = work.axes, work.terms, work.quadratic
    count, one = process.centres.shape
    level, room = tilt_correction(process, work), load(work.boxes, 0, at.ROOM)
    for axis in range(one + 1):
        for column in range(0, (one + 1) * WIDTH, WIDTH):
            store(quadratic, axis, column, zeros())
        store(axes, axis, at.PULL, zeros())
        store(axes, axis, at.SCORE, zeros())
    constant = plain = size = steepest = bend = mass = zeros()
    for term in range(count + 1):
        weight, bulk = level - room, abs(level) + abs(room)
        if term < count:
            kriging = load(work.vectors[at.WEIGHTS], term, 0)
            weight = process.gains[term] - kriging
            bulk = abs(weight) + abs(kriging)
        up, down = max(zeros(), weight), min(zeros(), weight)
        constant += _mix(terms, term, at.ABOVE, at.BELOW, up, down)
        slope = _mix(terms, term, at.ABOVE + WIDTH, at.BELOW + WIDTH, up, down)
        curvature = _mix(terms, term, at.ABOVE + 2 * WIDTH, at.BELOW + 2 * WIDTH, up, down)
        plain += _mix(terms, term, at.HIGHEST, at.LOWEST, up, down)
        size += bulk * load(terms, term, at.BULK)
        most, least = load(terms, term, at.MOST), load(terms, term, at.LEAST)
        loss = abs(weight * (most - least)) / (load(terms, term, at.WOBBLE) + 1e-100)
        radial, mass = zeros(), mass + loss
        if term < count:
            radial, steepest, bend = curvature, steepest + slope, bend + curvature
        for axis in range(one):
            offset = offset_of(process, axes, term, axis) if term < count else zeros()
            add(axes, axis, at.PULL, loss * offset)
            offset -= load(axes, axis, at.TILT)
            store(axes, axis, at.OFFSET, offset)
            add(axes, axis, at.SCORE, loss * offset * offset)
            add(quadratic, axis, one * WIDTH, slope * offset)
            add(quadratic, one, axis * WIDTH, radial * offset)
            scaled = curvature * offset
            for other in range(axis + 1):
                add(quadratic, axis, other * WIDTH, scaled * load(axes, other, at.OFFSET))

    # The correction's hollow multiplies `-s` too, times a chord above the tilt.
    radius, reach = load(work.boxes, 0, at.RADIUS), load(work.boxes, 0, at.REACH)
    hollow = 0.5 * load(work.boxes, 0, at.PRICE) * load(work.boxes, 0, at.HOLLOW)
    middle = np.exp(-reach)
    fall = middle * (1.0 + reach * reach * (1.0 / 6.0))
    steepest -= hollow * max(1.0 - fall * reach, middle * middle + fall * reach)
    steepest -= radius * max(zeros(), bend)
    for axis in range(one):
        lean = 4.0 * load(quadratic, one, axis * WIDTH) - hollow * fall * load(axes, axis, at.TILT)
        steepest -= load(axes, axis, at.HALF) * abs(lean)
        store(axes, axis, at.PULL, load(axes, axis, at.PULL) / (mass + 1e-100))
    error = 64.0 * process.precision * (size + hollow * radius * (1.0 + reach))
    store(work.boxes, 0, at.PLAIN, -plain - error)
    for axis in range(one):
        for other in range(axis + 1):
            store(quadratic, axis, other * WIDTH, -4.0 * load(quadratic, axis, other * WIDTH))
        add(quadratic, axis, axis * WIDTH, -steepest)
        store(quadratic, one, axis * WIDTH, load(quadratic, axis, one * WIDTH))
    store(quadratic, one, one * WIDTH, steepest * radius - constant - error)
    _finish(work)


@subroutine
def _finish(work: Work) -> None:
    """Take the tilted correction off the lower triangle, mirror it, and turn `t` into `z`."""
    axes, quadratic = work.axes, work.quadratic
    for axis in range(len(axes)):
        for other in range(axis + 1):
            entry = load(quadratic, axis, other * WIDTH) - load(work.factor, axis, other * WIDTH)
            store(quadratic, axis, other * WIDTH, entry)
            store(quadratic, other, axis * WIDTH, entry)
    store(work.boxes, 0, at.HOPE, expected(quadratic, axes))
    store(axes, len(axes) - 1, at.HALF, zeros() + 1.0)
    for axis in range(len(axes)):
        for other in range(len(axes)):
            scale = load(axes, axis, at.HALF) * load(axes, other, at.HALF)
            store(quadratic, axis, other * WIDTH, scale * load(quadratic, axis, other * WIDTH))


@inlined
def _mix(terms: Floats, term: int, above: int, below: int, up: Lanes, down: Lanes) -> Lanes:
    """What lies above a term serves a positive weight, and what lies below a negative one."""
    return up * load(terms, term, above) + down * load(terms, term, below)
