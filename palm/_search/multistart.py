"""Waves of descents from many starts. They only propose points, and prove nothing."""

import numpy as np

from palm._base.arrays import Bools, Floats
from palm._objective.kernel_sum import KernelSum
from palm._problem.problem import Problem
from palm._search.descents import descend, penalised, rounded

_STARTS, _FINALISTS = 48, 6
_STAGE = 8  # steps, after which half of the descents are dropped
_CANDIDATES = 4  # drawn for each start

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
        self._starts = int(min(max(_LARGEST_WAVE / _EVALUATIONS / (problem.work + 1), 1), _STARTS))
        self._cost = _WAVE_OVERHEAD + self._starts * _EVALUATIONS * problem.work
        self._waves, self._earned = 0, 0.0
        is_mean = all(isinstance(part, KernelSum) for part in problem.objective.parts)
        # The search's work before the next wave, in waves. Branching finds a mean's optimum soon.
        self._patience = 12.0 if is_mean else 2.0
        self._node_cost, self._stage = problem.work + _NODE_OVERHEAD, _STAGE
        if problem.is_tight:  # branching finds no points, and descents follow a narrow valley
            self._patience, self._stage = 0.5, 2 * _STAGE
            self._node_cost += 2.0 * len(problem.constraints) * problem.inputs.dimension**2
        if np.count_nonzero(problem.lower < problem.upper) >= _MANY_INPUTS:
            self._patience = 0.0

    def hurry(self) -> None:
        """Make the next wave due at once."""
        self._patience = 0.0

    def is_due(self, nodes: int) -> bool:
        """Whether a wave has been earned, now that so many more boxes have been bounded."""
        self._earned += nodes * self._node_cost
        return self._earned >= self._patience * self._cost

    @np.errstate(all="ignore")  # a step that is not finite is refused like any other bad one
    def wave(self, best: Floats | None, proposals: Floats, deadline: float) -> Floats:
        """Points of the domain near local minima, the most promising first."""
        problem, domain = self._problem, self._problem.domain
        self._waves, self._earned = self._waves + 1, 0.0
        self._patience = 1.5 * self._patience + 0.5
        lower, upper = domain.to_scale(problem.lower), domain.to_scale(problem.upper)

        def settle(starts: Floats, held: Bools) -> Floats:
            limits = deadline, _FINALISTS, self._stage, problem.spread
            ends = descend(self._merit, starts, lower, upper, problem.steps * ~held, *limits)
            return rounded(problem, domain.from_scale(ends))

        points = settle(self._choose_starts(best, proposals, lower, upper), domain.labelled)
        if not domain.is_continuous:  # they were relaxed, and now are held
            points = settle(domain.to_scale(points), domain.discrete)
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
        problem, points = self._problem, self._problem.domain.from_scale(scaled)
        values, gradients = problem.objective.values_and_gradients(points)
        return penalised(problem, points, values, gradients, problem.spread)
