"""Runs boxes through the lanes, until each is closed or is not worth another pass.

A pass draws the bands, improves the weights, and minimises the quadratic that they give. Where
that is low moves the next pass's bands. A lane that is done takes the next box, and no lane
depends on another.
"""

import math
from typing import NamedTuple

from palm._base.arrays import ULP, Floats, Ints
from palm._bounds.quadratics.box import centre_and_half, cut_interval
from palm._bounds.quadratics.semidefinite import HIGH, LOW, MEAN, SPREAD, certify, relax
from palm._bounds.uncertainty import tables as at
from palm._bounds.uncertainty.kriging import descend, expected, follow
from palm._bounds.uncertainty.parabolas import assemble, draw
from palm._bounds.uncertainty.tables import Process, Work
from palm._compiled.jit import compiled, subroutine
from palm._compiled.lanes import WIDTH, load, store
from palm._model.kernels import RBF

# The rows of a table of lines. A line closes a box if `gain + price * (variance - 1) / 2 <= room`.
# All but the last two rise along the table.
PRICES, EXPLAINED, ENERGIES, ROOMS = range(4)


class Batch(NamedTuple):
    """Boxes in the process's own axes, and what is learnt of them."""

    lower: Floats
    upper: Floats
    corrections: Floats  # quadratics that may be added to the variance
    shares: Floats  # how much of their gradient the weights follow
    explained: Floats  # (boxes, 2): the range of a first guess at `1 - variance`
    caps: Ints  # the last line that holds for the box
    # These are filled in.
    kept: Floats  # (boxes, 2, axes): the rest of the box is under a line
    lines: Ints
    excesses: Floats  # the most by which the box is over that line
    points: Floats
    scores: Floats
    quadratics: Floats  # where one is above zero the box is under a line; or no rows


@compiled
def run_passes(
    process: Process, table: Floats, batch: Batch, work: Work, steps: Floats, lanes: Ints
) -> None:
    """`lanes` is (3, WIDTH), for each lane's box, passes so far and line."""
    owners, ages = lanes[0], lanes[1]
    boxes, waiting, busy = work.boxes, 0, 0
    for lane in range(WIDTH):
        owners[lane] = -1
    while busy or waiting < len(batch.caps):
        for lane in range(WIDTH):
            if owners[lane] < 0 and waiting < len(batch.caps):
                _admit(process, batch, waiting, work, lane)
                owners[lane], ages[lane] = waiting, 0
                waiting, busy = waiting + 1, busy + 1
        draw(process, work)
        store(boxes, 0, at.ENERGY, follow(process, work, steps))
        _choose_lines(table, True, batch, boxes, lanes)
        energy = descend(process, work, steps)
        _choose_lines(table, False, batch, boxes, lanes)
        room, cost = load(boxes, 0, at.ROOM), 0.5 * energy / load(boxes, 0, at.PRICE)
        store(boxes, 0, at.ROOM, room - cost - 4.0 * ULP * (abs(room) + abs(cost)))
        assemble(process, work)
        store(boxes, 0, at.HOPE, expected(work.quadratic, work.axes))
        relax(work.quadratic, work.relaxed)
        store(boxes, 0, at.BOUND, certify(work.quadratic, work.factor, work.relaxed))
        busy -= _settle(process, batch, work, lanes)


@subroutine
def _settle(process: Process, batch: Batch, work: Work, lanes: Ints) -> int:
    """End a pass. Returns how many lanes it has freed."""
    owners, ages, lines = lanes[0], lanes[1], lanes[2]
    freed = 0
    for lane in range(WIDTH):
        box = owners[lane]
        if box < 0:
            continue
        ages[lane] += 1
        if _record(batch, box, lines[lane], work, lane) or _is_spent(
            process, work, lane, ages[lane]
        ):
            _retire(process, batch, box, work, lane)
            owners[lane], freed = -1, freed + 1
        else:
            _advance(process, work, lane, ages[lane])
    return freed


@subroutine
def _admit(process: Process, batch: Batch, box: int, work: Work, lane: int) -> None:
    """Start from the vertices, with no weights and no tilt."""
    axes, (count, dimension) = work.axes, process.centres.shape
    for axis in range(dimension):
        centre, half = centre_and_half(batch.lower[box, axis], batch.upper[box, axis])
        half *= process.inverse_lengths[axis]
        axes[axis, at.CENTRE + lane], axes[axis, at.HALF + lane] = centre, half
        axes[axis, at.TILT + lane] = axes[axis, at.STEP + lane] = 0.0
        axes[axis, at.SQUARE + lane] = half * half
        work.relaxed[axis, MEAN + lane] = work.relaxed[axis, SPREAD + lane] = 0.0
        batch.kept[box, 0, axis], batch.kept[box, 1, axis] = -1.0, 1.0
    for term in range(count):
        work.weights[term, lane] = work.terms[term, at.TARGET + lane] = 0.0
    for row in range(dimension + 1):
        for column in range(dimension + 1):
            work.correction[row, column * WIDTH + lane] = batch.corrections[box, row, column]
    work.boxes[0, at.SHARE + lane] = batch.shares[box]
    batch.excesses[box], batch.lines[box] = math.inf, 0


@subroutine
def _choose_lines(table: Floats, is_guess: bool, batch: Batch, boxes: Floats, lanes: Ints) -> None:
    """Look up each lane's line by its energy, or guess that of a new box from what is explained."""
    owners, ages, lines = lanes[0], lanes[1], lanes[2]
    for lane in range(WIDTH):
        box, row, value = owners[lane], ENERGIES, boxes[0, at.ENERGY + lane]
        if box < 0 or (is_guess and ages[lane]):
            continue
        if is_guess:
            row, value = (
                EXPLAINED,
                max(batch.explained[box, 0], min(batch.explained[box, 1], value)),
            )
        first, last = 0, batch.caps[box]
        while first < last:
            middle = (first + last) // 2
            if table[row, middle] < value:
                first = middle + 1
            else:
                last = middle
        lines[lane], price = first, table[PRICES, first]
        boxes[0, at.PRICE + lane], boxes[0, at.ROOM + lane] = price, table[ROOMS, first]
        boxes[0, at.STEEPNESS + lane] = price * price - table[ENERGIES, first]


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
    excess = -bound if bound > plain else -plain
    if excess > 0.0:  # undo the tilt
        excess *= (
            0.0 if is_closed else math.exp(2.0 * work.boxes[0, at.REACH + lane]) * (1.0 + 1e-9)
        )
    if excess < batch.excesses[box]:
        batch.excesses[box], batch.lines[box] = excess, line
    return bool(excess <= 0.0)


@subroutine
def _is_spent(process: Process, work: Work, lane: int, age: int) -> bool:
    """Where the quadratic is below zero on average, no other weights would lift it."""
    is_hopeless = not work.boxes[0, at.HOPE + lane] > 0.0
    return bool(
        age >= process.tuning.most_passes or (age >= process.tuning.least_passes and is_hopeless)
    )


@subroutine
def _advance(process: Process, work: Work, lane: int, age: int) -> None:
    """Move the distribution toward the relaxation's, and the tilt to the weights' centroid."""
    axes, rate = work.axes, process.tuning.rate / (1.0 + process.tuning.decay * (age - 1))
    tilts = process.kernel.family == RBF and work.boxes[0, at.SHARE + lane] == 0.0
    for axis in range(len(axes) - 1):
        half = axes[axis, at.HALF + lane]
        step, spread = (
            half * work.relaxed[axis, MEAN + lane],
            half * work.relaxed[axis, SPREAD + lane],
        )
        axes[axis, at.STEP + lane] += rate * (step - axes[axis, at.STEP + lane])
        square = step * step + spread * spread
        axes[axis, at.SQUARE + lane] += rate * (square - axes[axis, at.SQUARE + lane])
        axes[axis, at.TILT + lane] = axes[axis, at.PULL + lane] if tilts else 0.0


@subroutine
def _retire(process: Process, batch: Batch, box: int, work: Work, lane: int) -> None:
    """Each axis scores its share of the bands' loss, and some of its share of the radius."""
    axes, dimension = work.axes, len(work.axes) - 1
    losses = 1e-300
    for axis in range(dimension):
        losses += axes[axis, at.SCORE + lane] * axes[axis, at.HALF + lane] ** 2
    for axis in range(dimension):
        lower, upper = batch.lower[box, axis], batch.upper[box, axis]
        centre, half = centre_and_half(lower, upper)
        batch.points[box, axis] = centre + half * work.relaxed[axis, MEAN + lane]
        low, high = batch.kept[box, 0, axis], batch.kept[box, 1, axis]
        if low > high:
            low, high = -1.0, 1.0
        share = axes[axis, at.SCORE + lane] / losses + process.tuning.radius / (
            work.boxes[0, at.RADIUS + lane] + 1e-300
        )
        batch.scores[box, axis] = share * (axes[axis, at.HALF + lane] * (high - low)) ** 2
        batch.kept[box, 0, axis], batch.kept[box, 1, axis] = cut_interval(lower, upper, low, high)
    for row in range(dimension + 1 if len(batch.quadratics) else 0):
        for column in range(dimension + 1):
            batch.quadratics[box, row, column] = work.quadratic[row, column * WIDTH + lane]
