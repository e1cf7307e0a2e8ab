"""A large box in which every claim holds: grown by the exchange from several seeds, then proved."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from palm._algebra.expressions import Expression
from palm._algebra.maxima import maximum_of
from palm._base.arrays import Floats
from palm._base.errors import InputError
from palm._display.progress import Note
from palm._problem.building import Rules, Space, pose
from palm._problem.guarantees import Stop, Window, WindowTrace
from palm._problem.result import Result, Status
from palm._regions.boxes import WindowFamily
from palm._regions.claims import as_rules, pieces_of, split_rules
from palm._regions.exchange import Exchange
from palm._regions.peaks import Box
from palm._regions.seeds import Seeds
from palm._regions.verification import Trial, all_hold, decide
from palm._search.node_solver import NodeSolver
from palm._solving.run import Settings
from palm._solving.series import Series

_SEED_WORK, _REPEATS = 40, 3  # the most seeds times inputs; and seeds in a row that find no new box
_RETREATS = 1.0, 0.7, 0.4, 0.2, 0.1, 0.03, 1e-2, 1e-3, 1e-4, 1e-6, 1e-8
_QUICK_NODES = 4096  # a proof that needs more is led up to by those of smaller boxes
_STAGES = 0.5, 0.8, 0.95  # their widths, as shares of its own

_MESSAGES = {
    Status.OPTIMAL: "Every claim holds in the box, and no side can move out by 1% of its range.",
    Status.TIME_LIMIT: "Time ran out {left}; raise time_limit.",
    Status.NODE_LIMIT: "Boxes ran out {left}; raise node_limit.",
    Status.PRECISION_LIMIT: "Rounding error stopped the search {left}; give the claims more slack.",
    Status.INTERRUPTED: "The search was stopped {left}.",
    Status.INFEASIBLE: "No point meets every claim; relax them or widen the bounds.",
}


class _Candidate(NamedTuple):
    """A box in which no local search has found a bad point, and the point that it grew from."""

    design: Floats
    seed: Floats
    boxes: WindowFamily

    @property
    def share(self) -> float:
        return self.boxes.share(self.design)

    def trimmed(self) -> _Candidate:
        """With each side at an allowed value that some allowed point has."""
        lower, upper = self.boxes.whole.tighten(*self.boxes.attained(self.design)[:, None])
        is_empty = (lower > upper).any()
        return self._replace(
            design=self.boxes.at(self.seed) if is_empty else np.vstack([lower, upper])
        )


class WindowSearch(Series[Window]):
    """`palm.window`. The inequalities among the rules must hold throughout, as the claims do."""

    def __init__(
        self,
        excesses: Sequence[Expression],
        space: Space,
        rules: Rules,
        around: Floats,
        solver: NodeSolver,
        settings: Settings,
    ) -> None:
        super().__init__(solver, settings)
        inequalities, self._equalities = split_rules(rules, space, "throughout a box")
        self._excesses, self._count = (*excesses, *inequalities), len(excesses)
        self._space, self._around = space, around
        self._claims = pieces_of(self._excesses, space)
        self._rules = as_rules(self._equalities)._replace(counts=rules.counts)
        self._exchange = Exchange(self._claims, self._equalities, self)
        self._exchange.deadline = settings.started + 0.5 * settings.time_limit
        self._proved: _Candidate | None = None
        self._stops: tuple[Stop, ...] = ()

    def search(self) -> Status:
        candidates = self._candidates()
        if isinstance(candidates, Status):
            return candidates
        while True:
            best = candidates.pop(int(np.argmax([item.share for item in candidates])))
            best, stops = self._pushed(best)
            trials = self._prove(best)
            if all_hold(trials):
                self._proved, self._stops = best, stops
                return Status.OPTIMAL
            if not self._exchange.learn_from(trials):
                for factor in (0.999, 0.99, *_RETREATS[1:], 0.0):
                    if all_hold(self._try(self._shrunk(best, factor))):
                        break
                return Status.PRECISION_LIMIT
            candidates.append(self._grown(best.seed, best.design))

    def _candidates(self) -> list[_Candidate] | Status:
        """Locally largest boxes; or if no good point is found, why."""
        domain, is_given = self._space.domain, ~np.isnan(self._around)
        lower, upper = np.where(is_given, self._around, [domain.lower, domain.upper])
        highest = maximum_of([claim.excess / claim.scale for claim in self._claims])
        problem = pose(highest, self._space.within(lower, upper), self._rules)
        relaxed = WindowFamily(domain, self._equalities, self._around)
        box = Box(relaxed.domain, self._equalities, lower, upper)
        seeds = Seeds(self._claims, problem, box, self.limits.deadline)
        candidates: list[_Candidate] = []
        repeats = 0
        for _ in range(max(_SEED_WORK // max(box.dimension, 3), 2)):
            if (found := seeds.best()) is None or (candidates and self._exchange.is_late):
                break
            seed, room = found
            if not candidates:  # so that there is a safe box however soon it is stopped
                first = self._retreated(seed, self._boxes_at(seed).at(seed, 0.25 * room))
                self._exchange.learn_from(self._try(first, _QUICK_NODES))
            candidates.append(self._grown(seed, self._boxes_at(seed, True).at(seed, 0.7 * room)))
            seeds.cover(*candidates[-1].design)
            *earlier, share = (item.share for item in candidates)
            is_repeat = any(math.isclose(share, other, rel_tol=0.01) for other in earlier)
            if (repeats := (repeats + 1) * is_repeat) == _REPEATS:
                break
        if candidates:
            return candidates
        result = self.solve(problem, lambda result: result.fun < 0 or result.bound > 0)
        if result.x is not None and result.fun <= 1e-12:
            return [self._grown(result.x, self._boxes_at(result.x, True).at(result.x, 0.01))]
        if is_given.any():
            raise self._refusal(result)
        return Status.INFEASIBLE if result.bound > 0 else Status.PRECISION_LIMIT

    def _refusal(self, result: Result) -> InputError:
        cause = "breaks the constraints"
        if (point := result.x) is not None:
            claim = max(self._claims, key=lambda c: c.form.values(point[None])[0] / c.scale)
            what = f"claim {claim.source}" if claim.source < self._count else "a constraint"
            cause = f"breaks {what} by {claim.form.values(point[None])[0]:.3g}"
            cause += " at best" * bool(np.isnan(self._around).any())
        return InputError(
            f"around {cause}, so no safe box can hold it. Give a point that meets every claim "
            "with some slack, or leave it out."
        )

    def _boxes_at(self, seed: Floats, is_relaxed: bool = False) -> WindowFamily:
        """Under `at_most`, only as many inputs as may be in use are free: the seed's."""
        domain = self._space.domain
        lower, upper = domain.lower.copy(), domain.upper.copy()
        for rule in domain.sparsity:
            unused = rule.columns[np.argsort(seed[rule.columns] == 0, kind="stable")[rule.count :]]
            lower[unused] = upper[unused] = 0.0
        whole = replace(domain, lower=lower, upper=upper)
        return WindowFamily(
            whole, self._equalities, self._around, is_relaxed and not whole.is_continuous
        )

    def _retreated(self, seed: Floats, design: Floats, is_relaxed: bool = False) -> _Candidate:
        """A box drawn in towards a good point until nothing bad is found in it."""
        boxes = self._boxes_at(seed, is_relaxed)
        for factor in _RETREATS:
            self.check()
            smaller = boxes.attained(boxes.scaled(design, seed, factor))
            if not self._exchange.assess(boxes, smaller).violation:
                return _Candidate(smaller, seed, boxes)
        return _Candidate(boxes.at(seed), seed, boxes)

    def _settled(self, seed: Floats, design: Floats, is_relaxed: bool = False) -> _Candidate:
        start = self._retreated(seed, design, is_relaxed)
        found = self._exchange.settle(start.boxes, start.design)
        return start if found.violation else start._replace(design=found.design)

    def _grown(self, seed: Floats, design: Floats) -> _Candidate:
        """Discrete inputs are first relaxed, and then gain a value at a time while that pays."""
        best = self._settled(seed, design, is_relaxed=True)
        if not best.boxes.is_relaxed:
            return best
        whole = best.boxes.whole
        rounded = np.array([whole.round_up(best.design[0]), whole.round_down(best.design[1])])
        rounded = np.where(rounded[0] <= rounded[1], rounded, seed)
        best = self._settled(seed, np.where(self._equalities.tied, best.design, rounded))
        sides = [s for s in best.boxes.sides(best.design) if best.boxes.domain.discrete[s[1]]]
        while sides and not self._exchange.is_late:
            if (side := sides.pop(0)) not in best.boxes.sides(best.design):
                continue
            pivot = self._centre(best)
            wider, slab = best.boxes.widened(best.design, side, 1.0)
            if self._stop(best.boxes, side, best.boxes.scaled(slab, pivot, 0.0)) is None:
                other = self._settled(pivot, wider)._replace(seed=seed)
                if other.share > best.share:
                    best, sides = other, [*sides, side]
        return best

    def _centre(self, candidate: _Candidate) -> Floats:
        """An allowed point of a box: `around`, or near its middle."""
        middle = np.where(np.isnan(self._around), candidate.design.mean(axis=0), self._around)
        near = self._exchange.box(candidate.boxes, candidate.design).nearest(middle[None])
        inside = self._space.within(*candidate.design).domain
        return inside.nearest(near[0]) if len(near) else candidate.seed

    def _stop(self, boxes: WindowFamily, side: tuple[int, int], slab: Floats) -> Stop | None:
        """A bad point in a slab. The known scenarios usually show one."""
        box = self._exchange.box(boxes, slab)
        for look in (self._exchange.scenarios, self._exchange.peaks):
            for claim in self._claims:
                points, excesses = look(claim, box)
                if len(points) and excesses[0] > claim.form.rounding:
                    return Stop(side[1], bool(side[0]), claim.source, points[0])
        return None

    def _pushed(self, candidate: _Candidate) -> tuple[_Candidate, tuple[Stop, ...]]:
        """The sides take turns to move out, until a bad point lies within a step of each."""
        boxes = candidate.boxes
        stops: list[Stop] = []
        design = boxes.attained(candidate.design)
        strides = dict.fromkeys(boxes.sides(design), 1.0)
        while strides:
            self.check()
            for side, stride in list(strides.items()):
                wider, slab = boxes.widened(design, side, stride)
                is_empty = not len(self._exchange.box(boxes, slab).nearest(slab.mean(axis=0)[None]))
                stop = None if is_empty else self._stop(boxes, side, slab)
                if stop is None and not is_empty:
                    is_last = side not in boxes.sides(wider)
                    # Short of what was searched, so that the proof has room.
                    design = wider if is_last else boxes.widened(design, side, 0.75 * stride)[0]
                    strides[side] = 0.0 if is_last else 2.0 * stride
                elif stride > 1.0:
                    strides[side] = max(stride / 4.0, 1.0)
                else:
                    strides[side] = 0.0
                    stops += [stop] if stop else []
            strides = {side: stride for side, stride in strides.items() if stride}
        return candidate._replace(design=design).trimmed(), tuple(stops)

    def _shrunk(self, candidate: _Candidate, factor: float) -> _Candidate:
        pivot = np.where(np.isnan(self._around), self._centre(candidate), self._around)
        return candidate._replace(design=candidate.boxes.scaled(candidate.design, pivot, factor))

    def _is_gain(self, candidate: _Candidate) -> bool:
        return self._proved is None or candidate.share > self._proved.share

    def _try(self, candidate: _Candidate, most_nodes: float = math.inf) -> list[Trial]:
        """Try to prove a box, exactly as it would be returned. Keep the largest so far."""
        candidate = candidate.trimmed()
        lower, upper = candidate.design
        trials = [Trial(claim, lower, upper, self._rules) for claim in self._claims]
        decide(trials, self, most_nodes)
        if self._is_gain(candidate) and all(0 <= trial.margin < math.inf for trial in trials):
            self._proved = candidate
        return trials

    def _prove(self, candidate: _Candidate) -> list[Trial]:
        trials = self._try(candidate, _QUICK_NODES)
        if any(trial.is_broken for trial in trials) or all(trial.is_over for trial in trials):
            return trials
        for smaller in filter(self._is_gain, (self._shrunk(candidate, f) for f in _STAGES)):
            staged = self._try(smaller)
            if any(trial.is_broken for trial in staged):
                return staged
        decide(trials, self)
        return trials

    def glance(self) -> Note:
        share = 0.0 if self._proved is None else self._proved.share
        hint = "  Ctrl-C accepts that box." if self._proved else "  Ctrl-C stops the search."
        return Note(f"proved {100 * share:.4g}% of the volume  ", self.nodes, self.seconds, hint)

    def answer(self, status: Status) -> Window:
        best, space = self._proved, self._space
        left = (
            "before any box was proved" if best is None else "with a box that is safe but may grow"
        )
        equalities = self._equalities.matrix, self._equalities.limits
        centre = None if best is None else self._centre(best)
        stops = self._stops if status is Status.OPTIMAL else ()
        return Window(
            lower=None if best is None else best.design[0].copy(),
            upper=None if best is None else best.design[1].copy(),
            share=0.0 if best is None else best.share,
            status=status,
            message=_MESSAGES[status].format(left=left),
            names=space.inputs.names,
            _trace=WindowTrace(
                space.inputs, space.domain, self._excesses, equalities, centre, stops
            ),
            **self.effort,
        )
