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
from palm._bounds.uncertainty.corrections import expected
from palm._bounds.uncertainty.kriging import descend, follow
from palm._bounds.uncertainty.parabolas import assemble, draw
from palm._bounds.uncertainty.tables import DualBatch, Process, Work, add
from palm._compiled.jit import compiled, subroutine
from palm._compiled.lanes import WIDTH, load, store, zeros
from palm._model.kernels import is_gaussian

# The rows of a table of lines. A line closes a box if `gain + price * (variance - 1) / 2 <= room`,
# and the standard deviation is no less than its floor. All but the rooms rise along the table.
PRICES, EXPLAINED, ENERGIES, FLOORS, ROOMS = range(5)

_MOST_PASSES = 3
_TILT = 0.9  # of the way to the centroid
_FURTHEST = 20.0  # in lengthscales, that a tilt shared by several processes may move a term
_ISOTROPY = 2.0  # the weight in an axis's score of its share of the radius

Processes = tuple[Process, ...]
Works = tuple[Work, ...]  # one for each process. The first also holds what they have in common


@compiled
def run_passes(
    processes: Processes, table: Floats, batch: DualBatch, works: Works, lanes: Ints
) -> None:
    """`lanes` is (3, WIDTH), for each lane's box, passes so far and line."""
    for part in range(len(works)):
        inspect(processes[part], batch, part, works[part])
    owners, ages, lines = lanes[0], lanes[1], lanes[2]
    work, waiting, busy = works[0], 0, 0
    for lane in range(WIDTH):
        owners[lane] = -1
    while busy or waiting < len(batch.lower):
        for lane in range(WIDTH):
            if owners[lane] < 0 and waiting < len(batch.lower):
                floor = 0.0
                for part in range(len(works)):
                    _admit(processes[part], batch, waiting, part, works[part], lane)
                    floor += processes[part].portion * works[part].boxes[0, at.FLOOR + lane] ** 2
                last = _last_up_to(table[FLOORS], math.sqrt(floor), table.shape[1] - 1)
                batch.excesses[waiting] = math.inf
                batch.lines[waiting, 0], batch.lines[waiting, 1] = 0, last
                owners[lane], ages[lane] = waiting, 0
                waiting, busy = waiting + 1, busy + 1
        _add_quadratics(processes, table, batch, works, lanes)
        relax(work.quadratic, work.relaxed)
        store(work.boxes, 0, at.BOUND, certify(work.quadratic, work.factor, work.relaxed))
        for lane in range(WIDTH):
            if owners[lane] < 0:
                continue
            ages[lane] += 1
            is_closed = _record(batch, owners[lane], lines[lane], works, lane)
            if is_closed or _is_spent(work.boxes, lane, ages[lane]):
                _retire(batch, owners[lane], works, lane)
                owners[lane], busy = -1, busy - 1
            else:
                for part in range(len(works)):
                    _advance(works[part].axes, work.relaxed, lane, ages[lane])


@subroutine
def _add_quadratics(
    processes: Processes, table: Floats, batch: DualBatch, works: Works, lanes: Ints
) -> None:
    """Each process's quadratic, for one line and one tilt. Their sum is left in the first."""
    first, known = works[0], batch.lines
    _share_tilt(processes, works, 0.0 if len(batch.added) else _FURTHEST)
    for part in range(len(works)):
        draw(processes[part], works[part])
        store(works[part].boxes, 0, at.ENERGY, follow(processes[part], works[part]))
    _choose_lines(processes, table, True, known, works, lanes)
    cost = zeros()
    for part in range(len(works)):
        cost += descend(processes[part], works[part]) * (0.5 / processes[part].portion)
    _choose_lines(processes, table, False, known, works, lanes)
    room = load(first.boxes, 0, at.ROOM)
    cost *= processes[0].portion / load(first.boxes, 0, at.PRICE)
    store(first.boxes, 0, at.ROOM, room - cost - 4.0 * ULP * (abs(room) + abs(cost)))
    for part in range(len(works)):
        work = works[part]
        assemble(processes[part], work)
        if part:
            add(first.boxes, 0, at.PLAIN, load(work.boxes, 0, at.PLAIN))
            add(first.boxes, 0, at.HOPE, load(work.boxes, 0, at.HOPE))
            for row in range(len(work.quadratic)):
                for column in range(0, work.quadratic.shape[1], WIDTH):
                    add(first.quadratic, row, column, load(work.quadratic, row, column))
    if len(batch.added):
        for row in range(len(first.axes)):
            for column in range(len(first.axes)):
                entry = load(first.added, row, column * WIDTH)
                add(first.quadratic, row, column * WIDTH, entry)
                scale = load(first.axes, row, at.HALF) * load(first.axes, column, at.HALF)
                store(first.factor, row, column * WIDTH, entry / (scale + 1e-200))
        add(first.boxes, 0, at.HOPE, expected(first.factor, first.axes))
        store(first.boxes, 0, at.PLAIN, zeros() - math.inf)


@subroutine
def _share_tilt(processes: Processes, works: Works, furthest: float) -> None:
    """Quadratics add only under one tilt: the mean of those wanted, if every kernel is an RBF."""
    for axis in range(len(works[0].axes) - 1):
        slope, steepest = zeros(), 1e300
        for part in range(len(works)):
            process = processes[part]
            rate = process.inverse_lengths[axis]
            slope += load(works[part].axes, axis, at.TILT) * (process.portion * rate)
            steepest = min(steepest, furthest * rate if is_gaussian(process.kernel) else 0.0)
        slope = max(min(slope, steepest), -steepest)
        for part in range(len(works) if len(works) > 1 or not steepest else 0):
            store(works[part].axes, axis, at.TILT, slope / processes[part].inverse_lengths[axis])


@subroutine
def _admit(process: Process, batch: DualBatch, box: int, part: int, work: Work, lane: int) -> None:
    """Start from the vertices, with no weights."""
    axes, (count, dimension) = work.axes, process.centres.shape
    place(process, batch, box, axes, lane)
    for axis in range(dimension):
        axes[axis, at.TILT + lane] = batch.tilts[box, part, axis]
        axes[axis, at.STEP + lane] = 0.0
        axes[axis, at.SQUARE + lane] = axes[axis, at.HALF + lane] ** 2
        work.relaxed[axis, MEAN + lane] = work.relaxed[axis, SPREAD + lane] = 0.0
        batch.kept[box, 0, axis], batch.kept[box, 1, axis] = -1.0, 1.0
    for term in range(count):
        work.vectors[at.WEIGHTS, term, lane] = work.terms[term, at.TARGET + lane] = 0.0
    for row in range(dimension + 1):
        for column in range(dimension + 1):
            work.correction[row, column * WIDTH + lane] = batch.corrections[box, part, row, column]
            if len(batch.added):
                work.added[row, column * WIDTH + lane] = batch.added[box, row, column]
    for seed in range(at.SEEDS):
        work.boxes[0, seed * WIDTH + lane] = batch.seeds[box, part, seed]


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
def _choose_lines(
    processes: Processes, table: Floats, is_guess: bool, known: Ints, works: Works, lanes: Ints
) -> None:
    """Look up each lane's line by its energy, or guess that of a new box from what is explained."""
    owners, ages, lines = lanes[0], lanes[1], lanes[2]
    row = table[EXPLAINED if is_guess else ENERGIES]
    for lane in range(WIDTH):
        if owners[lane] < 0 or (is_guess and ages[lane]):
            continue
        value = 0.0
        for part in range(len(works)):
            boxes, portion = works[part].boxes, processes[part].portion
            energy = boxes[0, at.ENERGY + lane]
            variance = boxes[0, at.VARIANCE + lane]  # one, unless the box is small
            explained = 1.0 - variance if variance < 1.0 else min(energy, 0.95)
            value += portion * explained if is_guess else energy / portion
        # The nearest: a step to another line rescales the weights, which a small variance feels.
        last = known[owners[lane], 1]
        line = _last_up_to(row, value, last)
        line += line < last and row[line + 1] - value < value - row[line]
        lines[lane] = line
        for part in range(len(works)):
            boxes = works[part].boxes
            boxes[0, at.PRICE + lane] = table[PRICES, line] * processes[part].portion
            boxes[0, at.ROOM + lane] = 0.0 if part else table[ROOMS, line]


@subroutine
def _record(batch: DualBatch, box: int, line: int, works: Works, lane: int) -> bool:
    """Keep what a pass proved. Returns whether that closes the box."""
    work = works[0]
    bound, plain = work.boxes[0, at.BOUND + lane], work.boxes[0, at.PLAIN + lane]
    for part in range(len(works)):
        if works[part].boxes[0, at.SHARE + lane] != 0.0:  # it leaves out the correction
            plain = -math.inf
    is_closed = False
    if -1e100 < bound < 0.0:
        for axis in range(batch.kept.shape[2]):
            low = max(batch.kept[box, 0, axis], work.relaxed[axis, LOW + lane])
            high = min(batch.kept[box, 1, axis], work.relaxed[axis, HIGH + lane])
            batch.kept[box, 0, axis], batch.kept[box, 1, axis] = low, high
            is_closed |= low > high
    excess = -bound if bound > plain else -plain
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
def _advance(axes: Floats, relaxed: Floats, lane: int, age: int) -> None:
    """Move the distribution toward the relaxation's, and the tilt to the centroid of the losses."""
    rate = 1.0 / (1.0 + 1.5 * age)
    for axis in range(len(axes) - 1):
        half = axes[axis, at.HALF + lane]
        step = half * relaxed[axis, MEAN + lane]
        square = step * step + (half * relaxed[axis, SPREAD + lane]) ** 2
        axes[axis, at.STEP + lane] += rate * (step - axes[axis, at.STEP + lane])
        axes[axis, at.SQUARE + lane] += rate * (square - axes[axis, at.SQUARE + lane])
        axes[axis, at.TILT + lane] = _TILT * axes[axis, at.PULL + lane]


@subroutine
def _retire(batch: DualBatch, box: int, works: Works, lane: int) -> None:
    """Each axis scores its share of the bands' loss, and of the radius, and more if it slopes."""
    dimension = batch.lower.shape[1]
    for axis in range(dimension):
        batch.scores[box, axis] = 0.0
    for part in range(len(works)):
        axes, losses = works[part].axes, 1e-100
        for axis in range(dimension):
            losses += axes[axis, at.SCORE + lane] * axes[axis, at.HALF + lane] ** 2
        isotropic = _ISOTROPY * losses / (works[part].boxes[0, at.RADIUS + lane] + 1e-100)
        for axis in range(dimension):
            half = axes[axis, at.HALF + lane]
            length = half * (half + abs(axes[axis, at.STEP + lane]))
            batch.scores[box, axis] += (axes[axis, at.SCORE + lane] + isotropic) * length
    for axis in range(dimension):
        lower, upper = batch.lower[box, axis], batch.upper[box, axis]
        centre, half = centre_and_half(lower, upper)
        batch.points[box, axis] = centre + half * works[0].relaxed[axis, MEAN + lane]
        low, high = batch.kept[box, 0, axis], batch.kept[box, 1, axis]
        if low > high:
            low, high = -1.0, 1.0
        batch.scores[box, axis] *= (high - low) ** 2
        batch.kept[box, 0, axis], batch.kept[box, 1, axis] = cut_interval(lower, upper, low, high)
