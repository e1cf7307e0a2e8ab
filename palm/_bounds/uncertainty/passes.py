"""Runs boxes through the lanes, until each is closed or is not worth another pass.

A pass draws the bands, improves the weights, and minimises the quadratic that they give. Where
that is low moves the next pass's bands. A lane that is done takes the next box, and no lane
depends on another.
"""

import math

from palm._base.arrays import ULP, Floats, Ints
from palm._bounds.quadratics.box import centre_and_half, cut_interval
from palm._bounds.quadratics.semidefinite import HIGH, LOW, MEAN, SPREAD, certify, relax
from palm._bounds.uncertainty import tables as at
from palm._bounds.uncertainty.centres import inspect, place
from palm._bounds.uncertainty.kriging import descend, follow
from palm._bounds.uncertainty.parabolas import assemble, draw
from palm._bounds.uncertainty.tables import Batch, Process, Work
from palm._compiled.jit import compiled, subroutine
from palm._compiled.lanes import WIDTH, load, store
from palm._model.kernels import is_gaussian

# The rows of a table of lines. A line closes a box if `gain + price * (variance - 1) / 2 <= room`,
# and the standard deviation is no less than its floor. All but the rooms rise along the table.
PRICES, EXPLAINED, ENERGIES, FLOORS, ROOMS = range(5)

_MOST_PASSES = 3
_TILT = 0.9  # of the way to the centroid
_ISOTROPY = 2.0  # the weight in an axis's score of its share of the radius


@compiled
def run_passes(process: Process, table: Floats, batch: Batch, work: Work, lanes: Ints) -> None:
    """`lanes` is (3, WIDTH), for each lane's box, passes so far and line."""
    inspect(process, batch, work)
    owners, ages, lines = lanes[0], lanes[1], lanes[2]
    boxes, waiting, busy = work.boxes, 0, 0
    for lane in range(WIDTH):
        owners[lane] = -1
    while busy or waiting < len(batch.lower):
        for lane in range(WIDTH):
            if owners[lane] < 0 and waiting < len(batch.lower):
                _admit(process, table, batch, waiting, work, lane)
                owners[lane], ages[lane] = waiting, 0
                waiting, busy = waiting + 1, busy + 1
        draw(process, work)
        store(boxes, 0, at.ENERGY, follow(process, work))
        _choose_lines(table, True, batch.lines, boxes, lanes)
        energy = descend(process, work)
        _choose_lines(table, False, batch.lines, boxes, lanes)
        room, cost = load(boxes, 0, at.ROOM), 0.5 * energy / load(boxes, 0, at.PRICE)
        store(boxes, 0, at.ROOM, room - cost - 4.0 * ULP * (abs(room) + abs(cost)))
        assemble(process, work)
        relax(work.quadratic, work.relaxed)
        store(boxes, 0, at.BOUND, certify(work.quadratic, work.factor, work.relaxed))
        for lane in range(WIDTH):
            if owners[lane] < 0:
                continue
            ages[lane] += 1
            is_closed = _record(batch, owners[lane], lines[lane], work, lane)
            if is_closed or _is_spent(boxes, lane, ages[lane]):
                _retire(batch, owners[lane], work, lane)
                owners[lane], busy = -1, busy - 1
            else:
                _advance(process, work, lane, ages[lane])


@subroutine
def _admit(process: Process, table: Floats, batch: Batch, box: int, work: Work, lane: int) -> None:
    """Start from the vertices, with no weights."""
    axes, (count, dimension) = work.axes, process.centres.shape
    place(process, batch, box, axes, lane)
    for axis in range(dimension):
        axes[axis, at.TILT + lane] = batch.tilts[box, axis] * is_gaussian(process.kernel)
        axes[axis, at.STEP + lane] = 0.0
        axes[axis, at.SQUARE + lane] = axes[axis, at.HALF + lane] ** 2
        work.relaxed[axis, MEAN + lane] = work.relaxed[axis, SPREAD + lane] = 0.0
        batch.kept[box, 0, axis], batch.kept[box, 1, axis] = -1.0, 1.0
    for term in range(count):
        work.vectors[at.WEIGHTS, term, lane] = work.terms[term, at.TARGET + lane] = 0.0
    for row in range(dimension + 1):
        for column in range(dimension + 1):
            work.correction[row, column * WIDTH + lane] = batch.corrections[box, row, column]
    for seed in range(at.SEEDS):
        work.boxes[0, seed * WIDTH + lane] = batch.seeds[box, seed]
    last = _last_up_to(table[FLOORS], work.boxes[0, at.FLOOR + lane], table.shape[1] - 1)
    batch.excesses[box], batch.lines[box, 0], batch.lines[box, 1] = math.inf, 0, last


@subroutine
def _last_up_to(rising: Floats, value: float, last: int) -> int:
    """The last index whose entry is no more than the value, or zero."""
    first = last - last
    while first < last:
        middle = (first + last + 1) // 2
        if rising[middle] <= value:
            first = middle
        else:
            last = middle - 1
    return first


@subroutine
def _choose_lines(table: Floats, is_guess: bool, known: Ints, boxes: Floats, lanes: Ints) -> None:
    """Look up each lane's line by its energy, or guess that of a new box from what is explained."""
    owners, ages, lines = lanes[0], lanes[1], lanes[2]
    for lane in range(WIDTH):
        row, value = table[ENERGIES], boxes[0, at.ENERGY + lane]
        if owners[lane] < 0 or (is_guess and ages[lane]):
            continue
        if is_guess:
            variance = boxes[0, at.VARIANCE + lane]  # one, unless the box is small
            row, value = table[EXPLAINED], 1.0 - variance if variance < 1.0 else min(value, 0.95)
        # The nearest: a step to another line rescales the weights, which a small variance feels.
        last = known[owners[lane], 1]
        line = _last_up_to(row, value, last)
        line += line < last and row[line + 1] - value < value - row[line]
        lines[lane], boxes[0, at.PRICE + lane] = line, table[PRICES, line]
        boxes[0, at.ROOM + lane] = table[ROOMS, line]


@subroutine
def _record(batch: Batch, box: int, line: int, work: Work, lane: int) -> bool:
    """Keep what a pass proved. Returns whether that closes the box."""
    bound, plain = work.boxes[0, at.BOUND + lane], work.boxes[0, at.PLAIN + lane]
    is_closed = False
    if -1e100 < bound < 0.0:
        for axis in range(batch.kept.shape[2]):
            low = max(batch.kept[box, 0, axis], work.relaxed[axis, LOW + lane])
            high = min(batch.kept[box, 1, axis], work.relaxed[axis, HIGH + lane])
            batch.kept[box, 0, axis], batch.kept[box, 1, axis] = low, high
            is_closed |= low > high
    excess = -bound if bound > plain or work.boxes[0, at.SHARE + lane] != 0.0 else -plain
    if excess > 0.0:  # undo the tilt
        growth = math.exp(2.0 * work.boxes[0, at.REACH + lane]) * (1.0 + 1e-9)
        excess *= 0.0 if is_closed else growth
    if excess < batch.excesses[box]:
        batch.excesses[box], batch.lines[box, 0] = excess, line
    return bool(excess <= 0.0)


@subroutine
def _is_spent(boxes: Floats, lane: int, age: int) -> bool:
    """A later pass lifts the least of the quadratic only part of the way to its mean."""
    return bool(
        age == _MOST_PASSES or not age**2 * boxes[0, at.HOPE + lane] > -boxes[0, at.BOUND + lane]
    )


@subroutine
def _advance(process: Process, work: Work, lane: int, age: int) -> None:
    """Move the distribution toward the relaxation's, and the tilt to the centroid of the losses."""
    axes, rate = work.axes, 1.0 / (1.0 + 1.5 * age)
    for axis in range(len(axes) - 1):
        half = axes[axis, at.HALF + lane]
        step = half * work.relaxed[axis, MEAN + lane]
        square = step * step + (half * work.relaxed[axis, SPREAD + lane]) ** 2
        axes[axis, at.STEP + lane] += rate * (step - axes[axis, at.STEP + lane])
        axes[axis, at.SQUARE + lane] += rate * (square - axes[axis, at.SQUARE + lane])
        if is_gaussian(process.kernel):
            axes[axis, at.TILT + lane] = _TILT * axes[axis, at.PULL + lane]


@subroutine
def _retire(batch: Batch, box: int, work: Work, lane: int) -> None:
    """Each axis scores its share of the bands' loss, and of the radius, and more if it slopes."""
    axes, dimension = work.axes, len(work.axes) - 1
    losses, isotropic = 1e-300, _ISOTROPY / (work.boxes[0, at.RADIUS + lane] + 1e-300)
    for axis in range(dimension):
        losses += axes[axis, at.SCORE + lane] * axes[axis, at.HALF + lane] ** 2
    for axis in range(dimension):
        lower, upper = batch.lower[box, axis], batch.upper[box, axis]
        centre, half = centre_and_half(lower, upper)
        batch.points[box, axis] = centre + half * work.relaxed[axis, MEAN + lane]
        low, high = batch.kept[box, 0, axis], batch.kept[box, 1, axis]
        if low > high:
            low, high = -1.0, 1.0
        share = axes[axis, at.SCORE + lane] / losses + isotropic
        half = axes[axis, at.HALF + lane]
        length = half * (half + abs(axes[axis, at.STEP + lane]))
        batch.scores[box, axis] = share * length * (high - low) ** 2
        batch.kept[box, 0, axis], batch.kept[box, 1, axis] = cut_interval(lower, upper, low, high)
