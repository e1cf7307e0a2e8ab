"""Decides which bound is asked about which box, and keeps the accounts."""

from __future__ import annotations

import math
from collections import defaultdict
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace

import numpy as np

from palm._base.arrays import Bools, Floats, Ints
from palm._base.deadline import DeadlineError
from palm._bounds.relaxator import Nodes, Relaxator, Target, merge
from palm._compiled.blas import one_blas_thread
from palm._compiled.workers import Workers
from palm._objective.form import Form
from palm._problem.problem import Problem

BOX_WORK, SETUP_WORK = 1e3, 6e5  # the least that a box costs, and that a set-up does
GRADES = 64  # of a box's size

_BATCH_WORK, _LARGEST_BATCH = 3e7, 8192  # some tens of milliseconds
_NOTHING = dict.fromkeys(["calls", "boxes", "closed", "work"], 0)
_FIRST_TRIES, _MEMORY = 16, 256  # before a bound is judged on one grade, and after which that fades


class WorkLedger(defaultdict[str, dict[str, int]]):
    """Each bound's calls, boxes, boxes closed and work, by its name; and those switched off."""

    def __init__(self, *_: object, off: frozenset[str] = frozenset()) -> None:
        super().__init__(_NOTHING.copy)
        self.off = off

    def note(self, name: str, boxes: int, closed: int, work: float) -> None:
        account = self[name]
        account["calls"] += 1
        account["boxes"] += boxes
        account["closed"] += closed
        account["work"] += int(work)


@dataclass(frozen=True, eq=False)
class Context:
    """What is to be bounded, and with what. A part of an expression has no `problem`."""

    objective: Form
    lower: Floats
    upper: Floats
    problem: Problem | None = None
    kinds: Sequence[type[Relaxator]] = ()
    workers: Workers = field(default_factory=Workers)
    ledger: WorkLedger = field(default_factory=WorkLedger)

    def part(self, form: Form, lower: Floats, upper: Floats) -> Context:
        """With a margin, so that a box's rounding does not take it out of the whole."""
        margin = 2.0**-40 * (np.abs(lower) + np.abs(upper)) * (lower < upper)
        return replace(
            self, objective=form, lower=lower - margin, upper=upper + margin, problem=None
        )

    def holds(self, lower: Floats, upper: Floats) -> Bools:
        return np.asarray(((self.lower <= lower) & (upper <= self.upper)).all(axis=1))

    def batch_size(self, width: int | None = None) -> int:
        """For bounds by quadratics, in all inputs or in only `width` of them."""
        work, limits, side = self.objective.work, len(self.objective.penalties), len(self.lower) + 1
        if problem := self.problem:
            work, limits = problem.work, limits + len(problem.constraints) + len(problem.rows)
        own = side if width is None else width + 1
        work = work * own / side + own**2 * (1 + 4 * limits) + own**3 / 8
        return int(min(max(_BATCH_WORK / work, 2), _LARGEST_BATCH))


def relaxators_for(context: Context) -> list[Relaxator]:
    """Those that apply and are switched on, in the order of asking."""
    chosen: list[Relaxator] = []
    has_primary = False
    for kind in context.kinds:
        is_wanted = not (has_primary and kind.is_primary) and kind.name not in context.ledger.off
        if is_wanted and (relaxator := kind.of(context, chosen)):
            chosen.append(relaxator)
            has_primary |= relaxator.is_primary
    return chosen


class Scheduler:
    """Asks each bound in turn about the boxes that are still open.

    Attributes:
        work: That of all boxes so far, which is what earns a bound its set-up.
        batch_size: How many boxes to send next, if a bound has said.
        proved: The best bound on the whole box that a set-up has reported.
    """

    def __init__(self, context: Context, relaxators: Sequence[Relaxator]) -> None:
        self.context, self.relaxators, self.work = context, relaxators, 0.0
        self.batch_size: int | None = None
        self.proved = -math.inf

    def bound(self, nodes: Nodes, target: Target) -> Nodes:
        context, known, self.batch_size = self.context, nodes, None
        is_root = len(nodes.lower) == 1 and bool(
            (nodes.upper - nodes.lower >= 0.99 * (context.upper - context.lower)).all()
            and context.holds(nodes.lower, nodes.upper)
        )
        target = target if is_root == target.is_root else target._replace(is_root=is_root)
        for relaxator in self.relaxators:
            if self._is_due(relaxator, target) and (known.bounds < target.cutoff).any():
                self.set_up(relaxator, target)
            if (chosen := relaxator.select(known, target)) is not False:
                known = self.ask(relaxator, nodes, known, chosen, target)
        return known

    def _is_due(self, relaxator: Relaxator, target: Target) -> bool:
        if target.is_one_off:
            return target.is_root and relaxator.setup_work(target) < math.inf
        earned = self.work / relaxator.patience
        return earned > SETUP_WORK and earned > relaxator.setup_work(target)

    def set_up(self, relaxator: Relaxator, target: Target) -> None:
        if (work := relaxator.setup_work(target)) < math.inf:
            self.context.ledger.note(relaxator.name, 0, 0, work)
        with suppress(DeadlineError), one_blas_thread(), np.errstate(all="ignore"):
            relaxator.set_up(target)
        self.proved = max(self.proved, relaxator.proved)

    def ask(
        self, relaxator: Relaxator, given: Nodes, known: Nodes, chosen: Bools | bool, target: Target
    ) -> Nodes:
        """What is known of the `given` boxes, once it has bounded those chosen that are open."""
        is_open = known.bounds < target.cutoff
        rows = (is_open if chosen is True else is_open & chosen).nonzero()[0]
        if payoff := relaxator.payoff if target.cutoff < math.inf else None:
            rows, grades = payoff.choose(rows, known)
        if not len(rows):
            return known
        asked = known if len(rows) == len(known.bounds) else known.rows(rows)
        found, work = relaxator.bound(asked, target), len(rows) * relaxator.work
        is_closed = found.bounds >= target.cutoff
        if payoff:
            before, after = asked.upper - asked.lower, found.upper - found.lower
            kept = np.divide(after, before, out=np.ones(before.shape), where=before > 0)
            payoff.note(grades, 1.0 - kept.prod(axis=1) * ~is_closed)
        self.context.ledger.note(relaxator.name, len(rows), int(np.count_nonzero(is_closed)), work)
        self.work, self.batch_size = self.work + work, relaxator.batch_size or self.batch_size
        if found is asked:
            return known
        return merge(given, known, None if asked is known else rows, found, target.cutoff)


@dataclass
class Payoff:
    """How much of a box one bound has removed lately, for each grade of box."""

    grade: Callable[[Floats, Floats], Ints]  # any multiple of `GRADES` stands for the smallest
    least_gain: float  # the share that it must remove on average to pay
    periods: tuple[int, int]  # between tries where it does not: on a new grade, and on a known one
    together: int = 1  # boxes that cost no more than one
    count: int = GRADES

    def __post_init__(self) -> None:
        (self._tries, self._gains), self._offered = np.zeros((2, self.count)), 0

    @property
    def pays(self) -> Bools:
        return np.asarray(self._gains > self.least_gain * self._tries)

    def choose(self, rows: Ints, nodes: Nodes) -> tuple[Ints, Ints]:
        """The rows to try, with their grades: where it pays, the smallest, and now and then."""
        grades = self.grade(nodes.lower[rows], nodes.upper[rows])
        turns = (self._offered + np.arange(len(rows))) // self.together
        self._offered += len(rows)
        periods = np.where(self._tries[grades] < _FIRST_TRIES, *self.periods)
        is_tried = self.pays[grades] | (grades % GRADES == 0) | (turns % periods == 0)
        return rows[is_tried], grades[is_tried]

    def note(self, grades: Ints, gains: Floats) -> None:
        tries = self._tries + np.bincount(grades, minlength=self.count)
        fading = _MEMORY / np.maximum(tries, _MEMORY)
        self._gains = fading * (self._gains + np.bincount(grades, gains, minlength=self.count))
        self._tries = fading * tries


def graded(squares: Floats, smallest: float) -> Ints:
    """Two grades for each doubling of a squared size, and zero from `smallest` down."""
    grades = 2.0 * np.log2(np.maximum(squares, smallest) / smallest)
    return np.asarray(np.fmin(grades, GRADES - 1), np.int64)
