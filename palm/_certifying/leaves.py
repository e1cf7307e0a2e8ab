"""The best witness that is found for each of a batch of boxes."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.optimize import linprog

from palm import checker
from palm._base.arrays import ULP, Bools, Floats, Ints
from palm._certifying.planes import Batch, Bounds, Circuit, chosen, weighted
from palm._certifying.shifts import Drifts

_ROUNDS, _SWEEPS = 4, 4
_STEEPEST = 1e4  # a rule's multiplier, when every plane has a size of one
_UNLIKELY = 1e-3
_ANCHOR_STEPS = 1024  # which a float16 holds exactly


class Witnesses(NamedTuple):
    """What is known of each box.

    Attributes:
        margins: By how much the goal's level is cleared. It is infinite for an empty box.
        terms: A row of `terms` for each candidate. One whose multiplier is zero is not used.
        losses: How much splitting each input would help. Negative if only rounding is left.
    """

    margins: Floats
    terms: Floats
    anchors: Floats
    losses: Floats


class Prover:
    """Finds witnesses for one statement."""

    def __init__(
        self, statement: checker.Statement, circuit: Circuit, drifts: Drifts | None
    ) -> None:
        self._circuit, self._drifts = circuit, drifts
        listed = enumerate([statement.goal, *statement.rules])
        self._limits = {which: limit for which, limit in listed if limit is not None}
        self.models = {which: circuit.models(it.node) for which, it in self._limits.items()}
        self._is_discrete = np.array(
            [it.is_integer or len(it.starts) > 1 for it in statement.inputs]
        )

    def witnesses(self, lower: Floats, upper: Floats, first: int) -> Witnesses:
        """Each round moves the anchors to where the last found the sum to be least."""
        which, shifts = self._candidates(lower, upper)
        count, width = lower.shape
        terms = np.zeros((count, len(which), 3 + 2 * width * (self._drifts is not None)))
        terms[:, :, 0] = which
        if self._drifts is not None:
            terms[:, :, 3:] = shifts.transpose(2, 0, 1, 3).reshape(count, len(which), -1)
        best = Witnesses(np.full(count, -np.inf), terms, *np.zeros((2, count, width)))
        rows, anchors = np.arange(count), np.zeros((count, width))
        for _ in range(_ROUNDS if len(which) else 0):
            boxes = np.array([lower[rows], upper[rows]])
            found = [
                self._excess(at, boxes + moves[:, rows], anchors, first)
                for at, moves in zip(which.tolist(), shifts, strict=True)
            ]
            bounds, methods = [it[0] for it in found], np.transpose([it[1] for it in found])
            margins, multipliers, total, losses = self._weighed(which == 0, bounds, anchors)
            better = margins > best.margins[rows]
            kept = rows[better]
            best.margins[kept], best.anchors[kept] = margins[better], anchors[better]
            terms[kept, :, 1], terms[kept, :, 2] = multipliers[better], methods[better]
            best.losses[kept] = losses[better]
            anchors, hope = _descended(total, anchors)
            is_open = (margins <= 0) & (hope > 0.2 * margins)
            rows, anchors = rows[is_open], anchors[is_open]
            if not len(rows):
                break
        return best

    def _candidates(self, lower: Floats, upper: Floats) -> tuple[Ints, Floats]:
        """Each one's limit, and its shifts by corner, box and input."""
        which, shifts = [], [np.zeros((0, 2, *lower.shape))]
        for at, limit in self._limits.items():
            if self._drifts is None or limit.is_equality:
                shifts.append(np.zeros((1, 2, *lower.shape)))
            else:
                shifts.append(self._drifts.of_boxes(limit, lower, upper))
            which += [at] * len(shifts[-1])
        return np.array(which, dtype=np.int64), np.concatenate(shifts)

    def _excess(self, at: int, boxes: Floats, anchors: Floats, first: int) -> tuple[Bounds, Ints]:
        """Below a limit's excess by the better method, with room for rounding, and that method."""
        limit, starts, ends = self._limits[at], boxes[0], boxes[1]
        level = limit.sign * limit.level + limit.tolerance

        def by(method: int) -> Bounds:
            found = Batch(self._circuit, starts, ends, anchors, method).below(
                limit.node, limit.sign
            )
            size = np.abs(found.slopes).sum(axis=1) + np.abs(found.constant) + abs(level)
            drop = level + 4.0 * found.error + 64.0 * ULP * size + 1e-290
            found = found._replace(constant=found.constant - drop, floor=found.floor - drop)
            sound = np.isfinite(found.floor + found.losses.sum(axis=1)) & (size < 1e250)
            blank = Bounds(*(np.zeros_like(it) for it in found))
            lost = np.full(len(starts), -np.inf)
            return chosen(sound, found, blank._replace(floor=lost))

        bounds, methods = by(first), np.full(len(starts), first)
        if any(model.order for model in self.models[at]) and (bounds.floor <= 0).any():
            smooth = by(checker.TAYLOR)
            merits = [np.maximum(it.at(anchors), it.floor) + it.floor for it in (bounds, smooth)]
            is_better = (bounds.floor <= 0) & ((merits[1] > merits[0]) | (smooth.floor > 0))
            bounds, methods[is_better] = chosen(is_better, smooth, bounds), checker.TAYLOR
        return bounds, methods

    def _weighed(
        self, is_goal: Bools, bounds: list[Bounds], anchors: Floats
    ) -> tuple[Floats, Floats, Bounds, Floats]:
        """The margins, the multipliers that give them, that sum of the planes, and the losses."""
        floors = np.transpose([it.floor for it in bounds])
        is_lost = np.isinf(floors)
        bounds = [it._replace(floor=np.nan_to_num(it.floor, neginf=0.0)) for it in bounds]
        alone = np.where(is_goal, floors, np.where(floors > 0, np.inf, -np.inf))
        margins, multipliers = alone.max(axis=1), np.eye(len(bounds))[alone.argmax(axis=1)]
        total, points = weighted(multipliers.T, bounds), np.sign(anchors)
        losses = total.losses
        if len(bounds) > 1 and len(rows := np.flatnonzero(margins <= 0)):
            mixed, sizes = multipliers.copy(), np.ones_like(floors)
            mixed[rows], points[rows], sizes[rows] = _multipliers(is_goal, bounds, is_lost, rows)
            total, share = weighted(mixed.T, bounds), mixed[:, is_goal].sum(axis=1)
            least = np.maximum(total.least, total.floor)
            found = least / share if is_goal.any() else np.where(least > 0, np.inf, -np.inf)
            is_better = (found > margins) & (margins <= 0)
            margins[is_better], multipliers[is_better] = found[is_better], mixed[is_better]
            # A rule that a tighter plane might bring into play counts too. That is only a guess,
            # and a linear goal loses nothing itself, so every other rule counts a little.
            lacks = np.transpose([it.losses.sum(axis=1) for it in bounds])
            may_bind = np.transpose([it.at(points) for it in bounds]) + lacks > 0
            deficit = np.abs(least)[:, None]
            extra = np.where(may_bind, 1.0, _UNLIKELY) * ~is_goal * deficit / (lacks + sizes)
            losses = weighted((mixed + extra).T, bounds).losses
            losses = losses + 0.25 * deficit * (self._is_discrete & (np.abs(points) < 1.0))
        losses = np.where((losses.sum(axis=1) <= total.error)[:, None], -1.0, losses)
        return margins, multipliers, total, np.where(is_lost.any(axis=1)[:, None], 0.0, losses)


def _multipliers(
    is_goal: Bools, bounds: list[Bounds], is_lost: Bools, rows: Ints
) -> tuple[Floats, Floats, Floats]:
    """For some boxes: the best multipliers, where their sum is least, and each plane's size.

    One linear programme serves all the boxes. In each it minimises the goals' highest plane, plus
    a steep price on whatever a rule's plane is above zero.
    """
    slopes = np.stack([it.slopes[rows] for it in bounds], axis=1)
    constants = np.stack([it.constant[rows] for it in bounds], axis=1)
    count, terms, width = slopes.shape
    sizes = np.abs(slopes).sum(axis=2) + np.abs(constants) + 1e-290
    if is_goal.any():
        sizes[:, is_goal] = sizes[:, is_goal].max(axis=1, keepdims=True)
    excuses = np.column_stack([is_goal, np.diag(~is_goal)])
    blocks = np.concatenate([slopes / sizes[:, :, None], np.tile(-1.0 * excuses, (count, 1, 1))], 2)
    places = np.arange(count + 1)
    limits = [(-1, 1)] * width + [(-2, None)] + [(0, None)] * terms
    found = linprog(
        np.tile([0.0] * width + [1.0] + [_STEEPEST if is_goal.any() else 1.0] * terms, count),
        sparse.bsr_array((blocks, places[:-1], places)).tocsr(),
        np.where(is_lost[rows], 3.0, -constants / sizes).ravel(),
        bounds=np.tile(np.array(limits, dtype=float), (count, 1)),
    )
    if not found.success:
        return np.zeros((count, terms)), np.zeros((count, width)), sizes
    duals = -found.ineqlin.marginals.reshape(count, terms)
    multipliers = np.where((duals > 1e-12) & ~is_lost[rows], duals, 0.0) / sizes
    unit = (multipliers[:, is_goal] if is_goal.any() else multipliers).sum(axis=1, keepdims=True)
    return multipliers / (unit + 1e-300), found.x.reshape(count, -1)[:, :width], sizes


def _descended(total: Bounds, anchors: Floats) -> tuple[Floats, Floats]:
    """About where a plane and its bends are least, by coordinate descent, and the value there."""
    points, gradient = anchors.copy(), total.slopes.copy()
    for _ in range(_SWEEPS):
        for axis in range(points.shape[1]):
            column = 2.0 * total.bends[:, axis]
            aim = points[:, axis] - gradient[:, axis] / (np.abs(column[:, axis]) + 1e-300)
            step = np.clip(aim, -1.0, 1.0) - points[:, axis]
            points[:, axis] += step
            gradient += column * step[:, None]
    value = total.at(anchors) + 0.5 * np.vecdot(gradient + total.slopes, points - anchors)
    return np.round(np.nan_to_num(points) * _ANCHOR_STEPS) / _ANCHOR_STEPS, value
