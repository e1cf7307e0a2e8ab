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
from palm._bounds.uncertainty.tables import Process, Tuning, Work
from palm._compiled.jit import inlined, subroutine
from palm._compiled.lanes import WIDTH, Lanes, load, store, total, zeros
from palm._model.kernels import RBF, Kernel, profile

_LONGEST_REACH = 8.0  # of the tilt, whose exponential magnifies rounding


@subroutine
def _profile(kernel: Kernel, squared: Lanes) -> tuple[Lanes, Lanes]:
    height, slope, _ = profile(kernel, squared)
    return height, slope


@inlined
def _add(table: Floats, row: int, column: int, value: Lanes) -> None:
    store(table, row, column, load(table, row, column) + value)


@subroutine
def draw(process: Process, work: Work) -> None:
    """Every term's parabolas and band, about the distribution in `STEP` and `SQUARE`."""
    axes, (count, dimension) = work.axes, process.centres.shape
    radius, reach, square = zeros(), zeros(), zeros()
    for axis in range(dimension):
        reach += abs(load(axes, axis, at.TILT)) * load(axes, axis, at.HALF)
    scale = _LONGEST_REACH / max(reach, _LONGEST_REACH)
    reach *= scale
    length, lean, wobble = zeros(), zeros(), zeros()
    for axis in range(dimension):
        half, step = load(axes, axis, at.HALF), load(axes, axis, at.STEP)
        scatter = max(
            load(axes, axis, at.SQUARE) - step * step, process.tuning.scatter * half * half
        )
        tilt = scale * load(axes, axis, at.TILT)
        store(axes, axis, at.TILT, tilt)
        store(axes, axis, at.SCATTER, 4.0 * scatter)
        radius += half * half
        square += load(axes, axis, at.SQUARE)
        length += abs(tilt)
        lean += tilt * step
        wobble += 4.0 * scatter * tilt * tilt
    store(work.boxes, 0, at.RADIUS, radius)
    store(work.boxes, 0, at.REACH, reach)
    slack, vertex = 2.0**-40 * reach, 2.0 * reach
    near, far = -slack, 4.0 * reach + slack + 1e-6
    _fit(
        Kernel(RBF, 0.0),
        process.tuning,
        work.terms,
        count,
        near,
        far,
        vertex,
        vertex + 2.0 * lean,
        wobble,
        far,
    )

    is_corrected = total(load(work.boxes, 0, at.SHARE)) > 0.0
    for term in range(count):
        central, near, far, lift, lean, wobble = (
            zeros(),
            zeros(),
            zeros(),
            zeros(),
            zeros(),
            zeros(),
        )
        for axis in range(dimension):
            tilt, half = load(axes, axis, at.TILT), load(axes, axis, at.HALF) * (1.0 + 16.0 * ULP)
            offset = _offset(process, axes, term, axis)
            inner, outer = max(abs(offset) - half, 0.0), abs(offset) + half
            central += offset * offset
            near += inner * inner
            far += outer * outer
            lift += tilt * (offset + offset + tilt)
            lean += offset * load(axes, axis, at.STEP)
            wobble += offset * offset * load(axes, axis, at.SCATTER)
        # The tilt adds `lift` to the squared distance, and `bulk` is the size of its summands.
        lift, bulk = lift + 2.0 * reach, 4.0 * reach + length * (1.0 + central + length)
        near = near * (1.0 - 2.0**-40) + lift - 2.0**-40 * bulk
        bulk += far
        far += lift + 1e-6 * bulk + 1e-40
        vertex, mean = central + lift + radius, central + lift + square - 2.0 * lean
        _fit(
            process.kernel, process.tuning, work.terms, term, near, far, vertex, mean, wobble, bulk
        )
        rise = zeros()
        if is_corrected:  # the term's gradient at the centre is `rise * offset`
            rise = -2.0 * load(work.boxes, 0, at.SHARE) * _profile(process.kernel, central)[1]
        store(work.terms, term, at.RISE, rise)
        store(work.changes, term, 0, rise * lean)


@inlined
def _offset(process: Process, axes: Floats, term: int, axis: int) -> Lanes:
    difference = process.centres[term, axis] - load(axes, axis, at.CENTRE)
    return difference * process.inverse_lengths[axis] - load(axes, axis, at.TILT)


@subroutine
def _fit(
    kernel: Kernel,
    tuning: Tuning,
    terms: Floats,
    term: int,
    near: Lanes,
    far: Lanes,
    vertex: Lanes,
    mean: Lanes,
    wobble: Lanes,
    bulk: Lanes,
) -> None:
    """Parabolas in `d - vertex` on either side of `phi(d)`, for `d` from `near` to `far`.

    One that touches at `node` and meets it at `end` errs by `phi''' (d - node)^2 (d - end) / 6`,
    and `phi'''` is negative. The nodes suit a `d` with that `mean`, and `wobble` for its variance.
    """
    span, size = far - near, zeros()
    for side in range(2):
        end, least = far if side else near, span * 1e-6
        if side:
            node = min(mean - wobble / max(far - mean, least), far - tuning.node * span)
            node = max(node, near + tuning.edge * span)
        else:
            node = mean + wobble / max(mean - near, least)
            node = min(max(node, near + span * (tuning.node + tuning.drift * span)), far)
        (height, slope), last = _profile(kernel, node), _profile(kernel, end)[0]
        run, shift, miss = end - node, vertex - node, mean - node
        curvature = (last - height - slope * run) / (run * run)
        column = at.BELOW if side else at.ABOVE
        store(terms, term, column, height + shift * (slope + shift * curvature))
        store(terms, term, column + WIDTH, slope + 2.0 * shift * curvature)
        store(terms, term, column + 2 * WIDTH, curvature)
        store(terms, term, at.LOWEST if side else at.HIGHEST, last)
        expected = height + slope * miss + curvature * (miss * miss + wobble)
        store(terms, term, at.LEAST if side else at.MOST, expected)
        size += last + 1e-40 + bulk * (span * abs(curvature) - slope)
    store(terms, term, at.BULK, size)
    store(terms, term, at.WOBBLE, wobble)


@subroutine
def assemble(process: Process, work: Work) -> None:
    """A quadratic below `room - v . k - price * correction / 2`, tilted, for `v = gains - weights`.

    In `PLAIN` goes a constant below the same without the correction. With `s = |t|^2 - r^2`, a
    term is a parabola in `s - 2 u . t`. The sum is a quadratic in `t`, plus `s` times a function
    whose least value stands in for it, since `s <= 0`.
    """
    axes, terms, quadratic = work.axes, work.terms, work.quadratic
    count, one = process.centres.shape
    price = load(work.boxes, 0, at.PRICE)
    for axis in range(one + 1):
        for column in range(0, (one + 1) * WIDTH, WIDTH):
            store(quadratic, axis, column, zeros())
        for column in range(at.PULL, at.SCORE + 1, WIDTH):
            store(axes, axis, column, zeros())
    constant, plain, size, steepest, bend, mass = (
        zeros(),
        zeros(),
        zeros(),
        zeros(),
        zeros(),
        zeros(),
    )
    for term in range(count + 1):
        kriging, weight = zeros(), -load(work.boxes, 0, at.ROOM)
        if term < count:
            kriging = load(work.weights, term, 0)
            weight = process.gains[term] - kriging
        up, down = max(zeros(), weight), min(zeros(), weight)
        constant += _mix(terms, term, at.ABOVE, at.BELOW, up, down)
        slope = _mix(terms, term, at.ABOVE + WIDTH, at.BELOW + WIDTH, up, down)
        curvature = _mix(terms, term, at.ABOVE + 2 * WIDTH, at.BELOW + 2 * WIDTH, up, down)
        plain += _mix(terms, term, at.HIGHEST, at.LOWEST, up, down)
        size += abs(weight) * load(terms, term, at.BULK)
        most, least = load(terms, term, at.MOST), load(terms, term, at.LEAST)
        loss = abs(weight * (most - least)) / (load(terms, term, at.WOBBLE) + 1e-100)
        radial, pull = zeros(), zeros()
        if term < count:
            radial, pull = curvature, abs(weight * least)
            steepest, bend, mass = steepest + slope, bend + curvature, mass + pull
            slope -= 0.5 * kriging * load(terms, term, at.RISE)
            size += abs(kriging * load(terms, term, at.RISE)) * np.sqrt(
                load(work.boxes, 0, at.RADIUS)
            )
        for axis in range(one):
            offset = (
                _offset(process, axes, term, axis) if term < count else -load(axes, axis, at.TILT)
            )
            store(axes, axis, at.OFFSET, offset)
            _add(axes, axis, at.PULL, pull * offset)
            _add(axes, axis, at.SCORE, loss * offset * offset)
            _add(quadratic, axis, one * WIDTH, slope * offset)
            _add(quadratic, one, axis * WIDTH, radial * offset)
            scaled = curvature * offset
            for other in range(axis + 1):
                _add(quadratic, axis, other * WIDTH, scaled * load(axes, other, at.OFFSET))

    radius = load(work.boxes, 0, at.RADIUS)
    steepest -= radius * max(zeros(), bend)
    for axis in range(one):
        steepest -= 4.0 * load(axes, axis, at.HALF) * abs(load(quadratic, one, axis * WIDTH))
        centroid = load(axes, axis, at.TILT) + load(axes, axis, at.PULL) / (mass + 1e-100)
        store(axes, axis, at.PULL, centroid)
    error = 64.0 * process.precision * size
    store(work.boxes, 0, at.PLAIN, -plain - error)
    for axis in range(one + 1):
        half = load(axes, axis, at.HALF)
        for other in range(axis + 1):
            if axis < one:
                entry = -4.0 * load(quadratic, axis, other * WIDTH)
                entry = (
                    (entry - steepest if other == axis else entry)
                    * half
                    * load(axes, other, at.HALF)
                )
            elif other < one:
                entry = load(quadratic, other, one * WIDTH) * load(axes, other, at.HALF)
            else:
                entry = steepest * radius - constant - error
            entry -= 0.5 * price * load(work.correction, axis, other * WIDTH)
            store(quadratic, axis, other * WIDTH, entry)
            store(quadratic, other, axis * WIDTH, entry)


@inlined
def _mix(terms: Floats, term: int, above: int, below: int, up: Lanes, down: Lanes) -> Lanes:
    """What lies above a term serves a positive weight, and what lies below a negative one."""
    return up * load(terms, term, above) + down * load(terms, term, below)
