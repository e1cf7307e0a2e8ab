"""Descents from many starts at once. They only propose points, and prove nothing."""

import time
from collections import deque
from collections.abc import Callable
from typing import TypeAlias

import numpy as np

from palm._base.arrays import Bools, Floats
from palm._objective.kernel_sum import KernelSum
from palm._problem.problem import Problem

Merit: TypeAlias = Callable[[Floats], tuple[Floats, Floats]]  # values and gradients, by row

_STARTS, _FINALISTS = 48, 6
_CANDIDATES = 4  # drawn for each start
_STEPS = 8  # between halvings of the field
_MEMORY = 5  # pairs that L-BFGS keeps
_PRICE = 100.0  # of a constraint's squared excess, in its scale, against the objective's spread

# In kernel terms times axes, each of which takes about a nanosecond.
_WAVE_OVERHEAD, _NODE_OVERHEAD = 1.5e7, 1e3
_LARGEST_WAVE = 2e9
_EVALUATIONS = 8  # a start costs as much as bounding this many boxes
_MANY_INPUTS = 13  # from here on, branching alone does not find the optimum


class Multistart:
    """Sends out waves of descents: the less they find, the more of the search lies between them.

    Work is counted and never timed, so that a solve repeats. Within a wave, each input is on the
    scale on which it is searched.
    """

    def __init__(self, problem: Problem) -> None:
        self._problem = problem
        self._starts = int(np.clip(_LARGEST_WAVE / _EVALUATIONS / (problem.work + 1), 1, _STARTS))
        self._cost = _WAVE_OVERHEAD + self._starts * _EVALUATIONS * problem.work
        self._waves, self._earned = 0, 0.0
        is_mean = all(isinstance(part, KernelSum) for part in problem.objective.parts)
        # The search's work before the next wave, in waves. Branching finds a mean's optimum soon.
        self._patience = 12.0 if is_mean else 2.0
        if np.count_nonzero(problem.lower < problem.upper) >= _MANY_INPUTS:
            self._patience = 0.0

    def is_due(self, nodes: int) -> bool:
        """Whether a wave has been earned, now that so many more boxes have been bounded."""
        self._earned += nodes * (self._problem.work + _NODE_OVERHEAD)
        return self._earned >= self._patience * self._cost

    @np.errstate(all="ignore")  # a step that is not finite is refused like any other bad one
    def wave(self, best: Floats | None, proposals: Floats, deadline: float) -> Floats:
        """Points of the domain near local minima, the most promising first."""
        problem, domain = self._problem, self._problem.domain
        self._waves, self._earned = self._waves + 1, 0.0
        self._patience = 1.5 * self._patience + 0.5
        box = domain.to_scale(problem.lower), domain.to_scale(problem.upper)

        def descend(starts: Floats, held: Bools) -> Floats:
            ends = _descend(self._merit, starts, *box, problem.steps * ~held, deadline)
            return domain.nearest(domain.from_scale(ends))

        points = descend(self._choose_starts(best, proposals, *box), domain.labelled)
        if not domain.is_continuous:  # they were relaxed, and now are held
            points = descend(domain.to_scale(points), domain.discrete)
        return points

    def _choose_starts(
        self, best: Floats | None, proposals: Floats, lower: Floats, upper: Floats
    ) -> Floats:
        """The best candidates of each kind, as no kind suits every problem."""
        problem, rng = self._problem, np.random.default_rng(self._waves)
        domain, units, share = problem.domain, problem.steps, -(-self._starts // 4)
        shape = (share * _CANDIDATES, len(units))
        # The sample holds the data. Later waves reach further down its ranks.
        ranked = problem.sample[np.argsort(problem.sample_values)[: share * self._waves]]
        anchors = domain.to_scale(rng.choice(ranked, shape[0]))
        leader = domain.to_scale(ranked[0] if best is None else best)

        def nudges(least: float, most: float) -> Floats:
            lengths = least * (most / least) ** rng.random((shape[0], 1))
            return np.asarray(rng.normal(size=shape) * units * lengths / np.sqrt(len(units)))

        uniform = rng.uniform(lower, upper, shape)
        stretched = 1.5 * uniform - 0.25 * (lower + upper)  # a third of the inputs on a face
        redrawn = rng.random(shape) < 2.0 ** rng.uniform(0, 2, (shape[0], 1)) / len(units)
        kinds = [
            np.vstack([leader + nudges(0.03, 1.0), anchors[::2] + nudges(0.03, 0.3)[::2]]),
            anchors + nudges(0.3, 1.5),
            np.where(redrawn, stretched, leader),
            np.vstack([domain.to_scale(proposals[: shape[0]]), uniform[::2], stretched[1::2]]),
        ]
        starts = []
        for kind in kinds[: self._starts]:
            kind = np.where(domain.labelled, domain.nearest(kind), np.clip(kind, lower, upper))
            starts.append(kind[np.argsort(self._merit(kind)[0])[:share]])
        return np.concatenate(starts)

    def _merit(self, scaled: Floats) -> tuple[Floats, Floats]:
        """The objective plus a smooth penalty for each constraint."""
        problem, rows = self._problem, self._problem.rows
        points = problem.domain.from_scale(scaled)
        values, gradients = problem.objective.values_and_gradients(points)
        excesses = [form.values_and_gradients(points) for form in problem.constraints]
        excesses += [(points @ a - b, a) for a, b in zip(rows.matrix, rows.limits, strict=True)]
        scales = [
            *problem.constraint_scales,
            *np.abs(rows.matrix) @ (problem.upper - problem.lower),
        ]
        for (excess, slopes), scale in zip(excesses, scales, strict=True):
            share = np.maximum(excess, 0.0) / (scale + 1e-300)
            values += _PRICE * problem.spread * share**2
            gradients += (2.0 * _PRICE * problem.spread * share / (scale + 1e-300))[
                :, None
            ] * slopes
        gradients *= problem.domain.stretch_at(points)
        return np.where(np.isnan(values), np.inf, values), gradients


def _descend(
    merit: Merit, points: Floats, lower: Floats, upper: Floats, units: Floats, deadline: float
) -> Floats:
    """Projected L-BFGS from each row, all in step. Returns the best few, in order.

    Steps are measured in `units`, and an input whose unit is zero is held. A trust radius takes
    the place of a line search, so that every row costs one evaluation a step.
    """
    values, gradients = merit(points)
    gradients = gradients * units
    radii = np.full((len(points), 1), 0.25)
    scales = radii / (_lengths(gradients) + 1e-300)
    history: deque[tuple[Floats, Floats, Floats]] = deque(maxlen=_MEMORY)
    while True:
        for _ in range(_STEPS):
            if time.monotonic() > deadline:
                return points[np.argsort(values)]
            free = np.where(gradients > 0, points > lower, points < upper)
            steps = -free.astype(float) * _newton_step(gradients * free, history, scales)
            steps *= np.minimum(radii / _lengths(steps), 1.0)
            trials = np.fmin(np.fmax(points + np.nan_to_num(steps) * units, lower), upper)
            new_values, new_gradients = merit(trials)
            new_gradients = new_gradients * units

            steps = (trials - points) / np.where(units > 0, units, 1.0)
            changes = np.nan_to_num((new_gradients - gradients) * (steps != 0))
            curvature, length = _inner(steps, changes), _lengths(steps)
            convex = curvature > 1e-8 * length * _lengths(changes)
            history.append((steps, changes, np.where(convex, 1.0 / curvature, 0.0)))
            scales = np.where(convex, curvature / _inner(changes, changes), 4.0 * scales)
            better = (new_values < values)[:, None]
            radii = np.where(better, np.maximum(radii, 2.0 * length), 0.3 * length)
            points = np.where(better, trials, points)
            gradients = np.where(better, new_gradients, gradients)
            values = np.minimum(values, new_values)
        kept = np.argsort(values)[: max(len(values) // 2, _FINALISTS)]
        if len(kept) == len(values):
            return points[kept]
        points, values, gradients = points[kept], values[kept], gradients[kept]
        radii, scales = radii[kept], scales[kept]
        history = deque(((s[kept], y[kept], rho[kept]) for s, y, rho in history), _MEMORY)


def _newton_step(
    gradients: Floats, history: deque[tuple[Floats, Floats, Floats]], scales: Floats
) -> Floats:
    """The gradients times the inverse Hessians that the history implies: the two-loop recursion."""
    shares = []
    for step, change, weight in reversed(history):
        shares.append(weight * _inner(step, gradients))
        gradients = gradients - shares[-1] * change
    direction = scales * gradients
    for (step, change, weight), share in zip(history, reversed(shares), strict=True):
        direction += (share - weight * _inner(change, direction)) * step
    return direction


def _inner(left: Floats, right: Floats) -> Floats:
    return np.asarray(np.vecdot(left, right))[:, None]


def _lengths(rows: Floats) -> Floats:
    return np.sqrt(_inner(rows, rows))
