"""A certificate from the question, before the solve, to the file."""

from __future__ import annotations

import json
import math
import os
from collections.abc import Sequence
from typing import Any

import numpy as np

from palm import checker
from palm._algebra.categories import Category
from palm._algebra.expressions import Expression, Linear, values_at
from palm._algebra.maxima import without_maxima
from palm._base.arrays import ULP, Floats
from palm._base.errors import InputError, ignoring, warn
from palm._base.files import PathLike, as_path, quoted, replacing
from palm._certifying.graph import ExpressionGraph, refusal
from palm._certifying.planes import Circuit
from palm._certifying.shifts import Drifts, ties_of
from palm._certifying.tree import Allowance, TreeSearch
from palm._problem.building import Rules, Space
from palm._problem.rows import read_linear_constraint

_SAMPLE = 32
_MOST_NUMBERS = 3_000_000  # of the proofs, which then fit the file even if they do not compress
_USUAL_WORK, _MOST_WORK = 0.2 * checker.MAX_WORK, 0.9 * checker.MAX_WORK


class Draft:
    """A header that is filled in as the claim becomes known, and the proofs that go with it."""

    def __init__(self, path: PathLike, space: Space, rules: Rules) -> None:
        self.path, self.graph = as_path(path), ExpressionGraph(space)
        folder = os.path.dirname(os.path.realpath(self.path))
        if self.path.is_dir() or not (os.path.isdir(folder) and os.access(folder, os.W_OK)):
            raise InputError(
                f"Cannot write the certificate {quoted(path)}. Give a file in a folder that exists "
                "and is writable."
            )
        if rules.counts:
            raise refusal("at_most")
        self.header: dict[str, Any] = {
            "format": checker.FORMAT,
            "version": checker.VERSION,
            "kind": "infeasible",
            **dict.fromkeys(("bound", "objective", "point", "value", "drift")),
            "tolerance": 0.0,
            "inputs": self.graph.inputs(*space.box),
            "rules": [],
            "claims": [],
            "nodes": self.graph.nodes,
            "models": self.graph.models,
        }
        self._proofs: dict[str, Any] = {}
        self._allowance = Allowance(math.inf, 0.0)

    def limits(self, excesses: Sequence[Expression]) -> list[dict[str, Any]]:
        return [self.graph.limit(piece) for it in excesses for piece in without_maxima(it)]

    def stated(self, rules: Rules) -> list[dict[str, Any]]:
        """The rules, as the user wrote them."""
        sides, inputs = rules.equal_sides, self.graph.space.inputs
        specs = self.limits([it for it in rules.excesses if it not in sides])
        specs += [self.graph.limit(side, is_equality=True) for side in sides[::2]]
        for constraint in rules.linear:
            matrix, ends = read_linear_constraint(constraint, inputs.dimension)
            for row, high, minus_low in zip(matrix, *np.split(ends, 2), strict=False):
                total = Linear(row, inputs.names)
                if high == -minus_low:
                    specs.append(self.graph.tie(row, high))
                    continue
                specs += self.limits([total - high] if high < np.inf else [])
                specs += self.limits([-total - minus_low] if minus_low < np.inf else [])
        return specs

    def read(self, **changes: Any) -> checker.Certificate:
        """The certificate so far, as the checker sees it."""
        return checker.parse(json.dumps(self.header | changes), self.graph.arrays)

    @np.errstate(all="ignore")
    def vet(self, **changes: Any) -> None:
        """Refuse now what could not be certified later."""
        try:
            checker.describe(certificate := self.read(**changes))
        except checker.UnreadableError as error:
            raise refusal(f"a problem that the checker would not read, as {error}") from None
        each, once, held = certificate.cost()
        if once + 1000 * each > _MOST_WORK or held > checker.MAX_BALLS:
            raise refusal("models this large, which are past the checker's work or memory")
        if certificate.drift is not None:
            ties_of(certificate)
        circuit, space = Circuit(certificate), self.graph.space
        shares = np.random.default_rng(0).random((_SAMPLE, space.inputs.dimension))
        shares[:2] = [[0.0], [1.0]]
        points = space.domain.nearest(space.domain.between(space.box[0], space.box[1], shares))
        for node, expression in self.graph.sources.items():
            wanted = values_at(expression, points[:, space.inputs.columns_of(expression)])
            try:
                found = circuit.values(node, self.graph.coded(points))
            except np.linalg.LinAlgError:
                raise refusal("the standard deviation of a model with so little noise") from None
            if not np.isfinite(wanted).all():
                raise InputError(
                    "A certificate cannot cover a logarithm, root or quotient that is undefined "
                    "within the bounds. Narrow them, or leave the certificate out."
                )
            if not np.allclose(found, wanted, 1e-4, 1e-3 * np.ptp(wanted) + 1e-9):
                raise refusal("a model that has more to it than the checker's kernel sums")

    def begin(self, deadline: float, **changes: Any) -> None:
        """Set the time for the proofs. With no limit on that, they get less of the checker's."""
        self.header |= changes
        each, once, _ = self.read().cost()
        work = max(_USUAL_WORK if deadline == math.inf else _MOST_WORK - once, 1000 * each)
        width = 3 * len(self.header["inputs"]) + 8
        self._allowance = Allowance(deadline, min(work / each, _MOST_NUMBERS / width))

    @property
    def reason(self) -> str:
        """Why a proof fell short, and the cure."""
        if self._allowance.deadline == -math.inf:
            return "The run was interrupted or undecided, so {}."
        if self._allowance.is_late:
            return "Time ran out for the certificate, so {}. To prove more, raise time_limit."
        return "The checker's rules fell short, so {}. Allow a wider gap or more slack."

    def place(self, point: Floats) -> bool:
        """Set the point, and the tolerance within which it meets the rules, if it can be done."""
        certificate, coded = self.read(), self.graph.coded(point)
        try:
            worst = max([0.0, *certificate.ceilings(certificate.rules, coded)])
        except checker.NotProvedError:
            return False
        self.header |= {"point": coded.tolist(), "tolerance": float(f"{1.1 * worst:.1e}")}
        return True

    def ceiling(self, limit: checker.Inequality, point: Floats) -> float:
        """At least a limit's excess at a point, by the checker's own arithmetic."""
        try:
            return self.read().ceilings([limit], self.graph.coded(point))[0]
        except checker.NotProvedError:
            return math.inf

    @np.errstate(all="ignore")
    def prove(self, name: str, hint: Floats | None) -> float:
        """Prove one of the header's statements. Returns how far its goal's level must give way."""
        certificate = self.read()
        statement = next(it for it in certificate.statements() if it.name == name)
        circuit = Circuit(certificate)
        best = statement.box.mean(axis=0) if hint is None else self.graph.coded(hint)
        if (goal := statement.goal) and (goal.level == 0 or not circuit.models(goal.node)):
            # Only exact arithmetic can show that `heat <= 90` holds up to 90, or that `f**2 >= 0`.
            terms = np.eye(1, 3 + 2 * len(best) * statement.drifts, 1)
            anchors = np.zeros((1, len(best)))
            with ignoring(checker.NotProvedError):
                if certificate.refutes(statement, statement.box, terms, anchors[0]):
                    self._keep(name, np.array([[-1.0, 0.0]]), terms, anchors)
                    return 0.0
        drifts = Drifts(certificate, circuit, best) if statement.drifts else None
        fields, shifts = self.graph.fields.values(), self.graph.space.domain.log_shifts
        logs = {
            k: shifts[it]
            for k, it in enumerate(fields)
            if not isinstance(it, Category) and it in shifts
        }
        proof = TreeSearch(statement, circuit, drifts, best[None], logs).run(self._allowance)
        if proof.shortfall < math.inf:
            self._keep(name, *proof[1:])
        if (proof.terms[:, 2] == checker.ENVELOPE).any():
            for spec, model in zip(self.graph.models, certificate.models, strict=True):
                for side, sign in checker.SIDES.items():
                    if found := model.envelopes.get(sign):
                        spec["envelopes"][side] = {"centre": found[0].tolist(), "top": found[1]}
        return proof.shortfall

    def _keep(self, name: str, tree: Floats, terms: Floats, anchors: Floats) -> None:
        tables = {"tree": tree, "terms": terms, "anchors": anchors.astype(np.float16)}
        self._proofs |= {f"{name}.{key}": table for key, table in tables.items()}

    def write(self, weaker: str | None = None) -> None:
        """Whatever happens, the path holds the old file or the whole new one."""
        checker.describe(self.read())  # which raises if the checker could not read it
        header = np.array(json.dumps(self.header, allow_nan=False))
        members: dict[str, Any] = {"header": header, **self.graph.arrays, **self._proofs}
        try:
            with replacing(self.path) as file:
                np.savez_compressed(file, **members)
        except InputError as error:  # the result is worth more than an exception
            warn(f"No certificate was written. {error}")
            return
        if weaker:
            warn(self.reason.format(f"{quoted(self.path)} {weaker}"))

    def give_up(self, why: str) -> None:
        older = " The file there is an older one." * self.path.exists()
        warn(f"No certificate was written to {quoted(self.path)}: {why}.{older}")


def eased(level: float, shortfall: float) -> float:
    """`level + shortfall`, and a little further."""
    if not shortfall:
        return level
    return level + shortfall + math.copysign(8.0 * ULP * (abs(level) + abs(shortfall)), shortfall)
