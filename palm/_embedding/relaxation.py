"""Solves the host with its links relaxed, and cuts off the solutions that leave their graphs."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from palm._base.arrays import Floats
from palm._embedding.formulation import Formulation
from palm._embedding.graph import ABOVE, BELOW
from palm._embedding.master import Master
from palm._embedding.partition import Partition, Piece
from palm.backends._relaxing import Limits

_DEPTH = 3  # splits of one link, for one solution
_WORTH_SPLITTING = 0.1  # of the largest error
_WORTH_GAINING = 0.15  # of the gap that is left
_TAILING_OFF = 0.05  # of the allowed gap: what two rounds of planes must gain
_MOST_CUT_ROUNDS = 30
_FREE_SHARE = 0.1  # of the allowed gap: what the host may pay to mend errors that do not matter


class RelaxedSolution(NamedTuple):
    """The columns, and the piece in which each link lies."""

    columns: Floats
    pieces: list[Piece]


class Relaxation:
    """Some links are relaxed, and any others are pinned as they are in a plan.

    Attributes:
        tolerance: The error that a link may keep, as a share of its model's range.
        bound: No solution costs less.
    """

    def __init__(
        self,
        master: Master,
        links: Sequence[Partition],
        tolerance: float,
        pinned: Sequence[Partition] = (),
        plan: Floats | None = None,
    ) -> None:
        self.master, self.links, self.tolerance = master, links, tolerance
        self.pinned, self._plan = pinned, plan
        self._share = len(links) / (len(links) + len(pinned))
        if plan is not None:  # while the gap is wide, small gains are not worth their time
            cost = master.cost_of(plan)
            gap = min(cost - master.bound, abs(cost))
            self._share *= max(1.0, _WORTH_GAINING * gap / master.allowed(cost))
        self.bound = -math.inf

    @property
    def cutoff(self) -> float:
        """Its links have their share of the gap."""
        return self.master.cutoff(self._share)

    def allowed(self, cost: float) -> float:
        return self._share * self.master.allowed(cost)

    def is_on_graphs(self, columns: Floats) -> bool:
        """As far as the host could gain by leaving them."""
        errors = ((link.error(columns), link.graph.sides) for link in self.links)
        return all(abs(e) <= self.tolerance or _side(e) not in sides for e, sides in errors)

    def formulation(self) -> Formulation:
        """One that so far holds only the pinned links."""
        formulation = Formulation(self.master.cost)
        for link in self.pinned:
            assert self._plan is not None
            formulation.pin(link, self._plan)
        return formulation

    def _raise_bound(self, bound: float) -> None:
        self.bound = max(self.bound, bound)
        if not self.pinned:
            self.master.bound = max(self.master.bound, bound)

    def choose(self, gap: float, nodes: int) -> tuple[RelaxedSolution | None, bool]:
        """One mixed-integer solve. Returns any solution below the cutoff, and if it met the gap."""
        formulation, target = self.formulation(), self.cutoff
        choices = [formulation.choice(link) for link in self.links]
        limits = Limits(target=target, gap=gap, nodes=nodes)
        outcome = self.master.solve(formulation.extension(), limits)
        self._raise_bound(outcome.bound)
        if (columns := outcome.columns) is None or self.bound >= target:
            return None, self.bound >= target
        cost = self.master.cost_of(columns)
        if cost > target + (slip := 0.01 * self.master.allowed(cost)):
            return None, False
        chosen = [pieces[int(columns[weights].argmax())] for pieces, weights in choices]
        return RelaxedSolution(columns, chosen), cost - outcome.bound <= gap + slip

    def separate(self, pieces: list[Piece], held: Floats | None) -> tuple[Floats, Floats] | None:
        """Add planes to one piece of each link, until they no longer raise the least cost.

        The host's integers are those of `held`, or else relaxed while the pieces are the roots.
        Returns the last solution, and each link's error there as far as the host gains by it.
        """
        master, costs = self.master, list[float]()
        while not any(piece.cell.is_empty for piece in pieces):
            formulation = self.formulation()
            for link, piece in zip(self.links, pieces, strict=True):
                formulation.hull(link, piece)
            outcome = master.step(formulation, held, relax=held is None)
            if held is None:
                self._raise_bound(outcome.bound)
            if (columns := outcome.columns) is None:
                break
            costs.append(cost := master.cost_of(columns))
            gain = cost - costs[-3] if len(costs) > 2 else math.inf
            is_done = gain < _TAILING_OFF * self.allowed(cost) or len(costs) > _MOST_CUT_ROUNDS
            is_done |= len(costs) > 1 and cost >= self.cutoff
            if is_done or not self._cut(pieces, columns):
                errors = self._costly_errors(columns, held)
                if not self._open_sides(errors):
                    return columns, errors
                costs.clear()
        return None

    def split(self, solution: RelaxedSolution, errors: Floats) -> None:
        """Split the pieces with large errors, and go on in the halves that hold the solution."""
        columns, pieces = solution
        for depth in range(_DEPTH):
            if depth:
                if (separated := self.separate(pieces, columns)) is None:
                    return
                columns, errors = separated
                if self.master.cost_of(columns) >= self.cutoff:
                    return
            least, before = max(self.tolerance, _WORTH_SPLITTING * np.abs(errors).max()), [*pieces]
            for at in np.flatnonzero(np.abs(errors) > least).tolist():
                link, side = self.links[at], _side(errors[at])
                pieces[at] = link.split(pieces[at], side, *link.point(columns), self.tolerance)
            if pieces == before:
                return

    def _cut(self, pieces: list[Piece], columns: Floats) -> bool:
        is_cut = False
        for link, piece in zip(self.links, pieces, strict=True):
            error = link.error(columns)
            if abs(error) > self.tolerance and _side(error) in link.graph.sides:
                is_cut |= link.cut(piece, _side(error), *link.point(columns), self.tolerance)
        return is_cut

    def _open_sides(self, errors: Floats) -> bool:
        """A graph gets planes on a side only once the host is seen to gain there."""
        pairs = zip(self.links, errors, strict=True)
        wanted = [(link.graph, _side(e)) for link, e in pairs if abs(e) > self.tolerance]
        new = [(graph, side) for graph, side in dict.fromkeys(wanted) if side not in graph.sides]
        for graph, side in new:
            graph.sides.add(side)
            for link in (*self.links, *self.pinned):
                if link.graph is graph:
                    link.add_initial_planes(side)
        return bool(new)

    def _costly_errors(self, columns: Floats, held: Floats | None) -> Floats:
        """Each link's error, less what the host gives up for next to nothing.

        An output that lies off the graph may be of no use there, as while its unit is off. So one
        solve pays each a little to return, with the inputs held.
        """
        master, errors = self.master, np.array([link.error(columns) for link in self.links])
        if (total := np.abs(errors).sum()) <= self.tolerance:
            return errors
        reward = _FREE_SHARE * self.allowed(master.cost_of(columns)) / total
        formulation, outputs, before = self.formulation(), [], []
        for link, error in zip(self.links, errors, strict=True):
            u, v = link.point(columns)
            ends = v, np.nan_to_num(link.graph.value(u), nan=v)
            outputs.append(formulation.box(link, u, u, ends, -np.sign(error) * reward)[-1])
            before.append(v)
        moved = master.step(formulation, held, relax=held is None).columns
        return errors if moved is None else errors - (moved[outputs] - before)


def _side(error: float) -> int:
    return BELOW if error > 0 else ABOVE
