"""The search for a tree whose leaves prove one statement, or as much of it as there is time for."""

from __future__ import annotations

import heapq
import math
import time
from bisect import bisect_left
from collections.abc import Mapping
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from palm import checker
from palm._base.arrays import Floats
from palm._certifying import envelope
from palm._certifying.leaves import Prover
from palm._certifying.planes import Batch, Circuit
from palm._certifying.shifts import Drifts

_BATCH_ENTRIES, _LARGEST_BATCH = 60_000, 128  # of boxes to split at once
_DEEPEST = 400
_WIDE = 6  # free inputs, past which an envelope is tried before any split


class ProofTables(NamedTuple):
    """A statement's arrays, and how far short of its goal's level they fall."""

    shortfall: float
    tree: Floats
    terms: Floats
    anchors: Floats


@dataclass(slots=True)
class _Node:
    box: Floats
    depth: int
    margin: float
    terms: Floats
    anchor: Floats
    losses: Floats
    split: tuple[int, float] | None = None
    halves: tuple[_Node, ...] = ()
    best: float = -math.inf  # the margin by its own witness, or by its halves


@dataclass
class Allowance:
    """The time and the terms that a certificate's proofs have left."""

    deadline: float
    terms: float

    @property
    def is_late(self) -> bool:
        return time.monotonic() >= self.deadline


class TreeSearch:
    """Splits the boxes with the lowest margins first, so that it can stop at any time.

    `hints` are points near which the statement is hardest. `log_shifts` are as in a `Domain`.
    """

    def __init__(
        self,
        statement: checker.Statement,
        circuit: Circuit,
        drifts: Drifts | None,
        hints: Floats,
        log_shifts: Mapping[int, float],
    ) -> None:
        self._statement, self._circuit, self._hints = statement, circuit, hints
        self._prover, self._log_shifts = Prover(statement, circuit, drifts), log_shifts
        self._box, self._drifts = statement.box, drifts
        self._nodes: list[_Node] = []

    def run(self, allowance: Allowance) -> ProofTables:
        """Ctrl-C ends the allowance."""
        root = self._bounded([self._box], [0])[0]
        try:
            self._grow(root, allowance)
        except KeyboardInterrupt:
            allowance.deadline = -math.inf
        for node in reversed(self._nodes):
            node.best = max(node.margin, min((it.best for it in node.halves), default=-math.inf))
        proof = self._pruned(root, min(root.best, 0.0))
        allowance.terms -= len(proof.terms)
        return proof

    def _grow(self, root: _Node, allowance: Allowance) -> None:
        waiting, aim, terms = [(root.margin, 0, root)], 0.0, 1
        size = int(np.clip(_BATCH_ENTRIES // self._circuit.size, 4, _LARGEST_BATCH))
        points = max((it.count for it in self._prover.models.get(0, ())), default=0)
        # An envelope costs the checker about as much as that many leaves.
        is_wide = np.count_nonzero(np.diff(self._box, axis=0)) > _WIDE
        patience = 0.0 if is_wide else 4.0 * points
        while waiting and max(waiting[0][0], root.margin) < aim:
            if terms > patience:
                patience = math.inf
                self._try_envelopes(root)
                continue
            if allowance.is_late or terms + 2 * size * len(root.terms) > allowance.terms:
                return
            parents: list[_Node] = []
            boxes: list[Floats] = []
            while waiting and waiting[0][0] < aim and len(parents) < size:
                node = heapq.heappop(waiting)[2]
                node.split = self._split(node)
                if node.split is None:
                    aim = min(aim, node.margin)  # no tree can do better
                    continue
                parents.append(node)
                boxes += self._statement.halves(node.box, *node.split)
            found = self._bounded(boxes, [it.depth + 1 for it in parents for _ in range(2)])
            for place, parent in enumerate(parents):
                parent.halves = tuple(found[2 * place : 2 * place + 2])
                terms += sum(len(it.terms) for it in parent.halves) - len(parent.terms)
            for place, node in enumerate(found, len(self._nodes)):
                if node.margin < aim:
                    heapq.heappush(waiting, (node.margin, place, node))

    def _bounded(
        self, boxes: list[Floats], depths: list[int], first: int = checker.LINES
    ) -> list[_Node]:
        if not boxes:
            return []
        lower, upper = np.array(boxes).transpose(1, 0, 2)
        found = self._prover.witnesses(lower, upper, first)
        nodes = [
            _Node(box, depth, float(margin), terms[terms[:, 1] > 0], anchor, losses)
            for box, depth, margin, terms, anchor, losses in zip(boxes, depths, *found, strict=True)
        ]
        self._nodes += nodes
        return nodes

    def _split(self, node: _Node) -> tuple[int, float] | None:
        (lower, upper), ranges = node.box, self._box[1] - self._box[0]
        if self._drifts and (straddled := self._drifts.straddled(lower, upper)).any():
            return int(straddled.argmax()), 0.0
        shares = np.where(upper - lower > 1e-13 * np.maximum(-lower, upper), upper - lower, 0.0)
        shares /= np.where(ranges > 0, ranges, 1.0)
        scores = (node.losses + (1e-4 * node.losses.max() + 1e-300) * shares) * (shares > 1e-30)
        if node.depth >= _DEEPEST or not scores[axis := int(scores.argmax())] > 0:
            return None
        low, high, allowed = lower[axis], upper[axis], self._statement.inputs[axis]
        place, shift = (low + high) / 2.0, self._log_shifts.get(axis)
        if shift is not None and high + shift > 1.001 * (low + shift) > 0:
            place = math.sqrt(low + shift) * math.sqrt(high + shift) - shift
        piece = bisect_left(allowed.ends, place)
        nearby = slice(max(piece - 1, 0), piece + 2)
        gaps = (allowed.ends[nearby][:-1] + allowed.starts[nearby][1:]) / 2.0
        if len(gaps := gaps[(low < gaps) & (gaps < high)]):
            return axis, float(gaps[np.abs(gaps - place).argmin()])
        return axis, float(math.floor(place) + 0.5 if allowed.is_integer else place)

    def _try_envelopes(self, root: _Node) -> None:
        """Give the goal's RBF sums an envelope each, and the root that witness if it is better."""
        if (goal := self._statement.goal) is None:
            return
        lower, upper = self._box[:, None]
        batch = Batch(self._circuit, lower, upper, 0.0 * lower, checker.LINES)
        batch.below(goal.node, goal.sign)
        for index, sign in list(batch.known):
            model, operands = (node := self._circuit.nodes[index]).model, node.operands
            if node.op != "mean" or model.kernel != "rbf" or sign in model.envelopes:
                continue
            held = sum(it.cost()[2] for it in self._circuit.kernels)
            size = model.count + 2 * model.width
            if size <= envelope.MOST_FUNCTIONS and held + 6 * size**2 < 0.95 * checker.MAX_BALLS:
                box = np.transpose([batch.range(it)[:, 0] for it in operands])
                hints = np.transpose([self._circuit.values(it, self._hints) for it in operands])
                if found := envelope.propose(self._circuit.kernels[model], sign, box, hints):
                    model.envelopes[sign] = found
        if any(model.envelopes for model in self._prover.models[0]):
            other = self._bounded([self._box], [0], checker.ENVELOPE)[0]
            if other.margin > root.margin:
                root.margin, root.terms, root.anchor = other.margin, other.terms, other.anchor

    def _pruned(self, root: _Node, margin: float) -> ProofTables:
        """The smallest tree that has this margin."""
        rows, leaves, waiting = [], [], [root]
        while waiting:
            if (node := waiting.pop()).margin >= margin:
                rows.append((-len(node.terms), 0.0))
                leaves.append(node)
            else:
                assert node.split is not None
                rows.append(node.split)
                waiting += node.halves[::-1]
        terms = np.concatenate([it.terms for it in leaves])
        return ProofTables(-margin, np.array(rows), terms, np.array([it.anchor for it in leaves]))
