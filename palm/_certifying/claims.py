"""What the certificate of each kind of result claims.

Each class is made before the solve, and refuses then what it could not certify.
"""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import Any, Generic, TypeVar

from palm import checker
from palm._algebra.expressions import Expression
from palm._base.arrays import Floats
from palm._base.files import PathLike
from palm._certifying.draft import Draft, eased
from palm._problem.building import Rules, Space
from palm._problem.guarantees import Finding, Verdict, Window, window_trace
from palm._problem.problem import Problem
from palm._problem.result import Result, Status
from palm._regions.claims import split_rules
from palm._regions.tolerances import Tolerances
from palm._solving.run import Settings, gaps_for

_FOR_THE_POINT = 0.05  # of the gap: the most that a drifting point's value gives way
_Outcome = TypeVar("_Outcome", Result, Verdict, Window)


def _deadline(settings: Settings, outcome: Result | Verdict | Window) -> float:
    if outcome.status == Status.INTERRUPTED:
        return -math.inf
    return settings.deadline + outcome.compile_seconds


def _split(draft: Draft, rules: Rules, what: str) -> tuple[list[dict[str, Any]], ...]:
    """The inequalities, and the linear equalities."""
    excesses, equalities = split_rules(rules, draft.graph.space, what)
    return draft.limits(excesses), list(map(draft.graph.tie, equalities.matrix, equalities.limits))


class ResultClaim(ABC, Generic[_Outcome]):
    _draft: Draft

    def certify(self, outcome: _Outcome, settings: Settings) -> None:
        """Write the file, or warn that there is none. Either way the caller keeps its result."""
        try:
            self._certify(outcome, settings)
        except KeyboardInterrupt:
            self._draft.give_up("it was interrupted")
        except checker.UnreadableError as error:
            self._draft.give_up(f"the checker would not read it, as {error}")

    @abstractmethod
    def _certify(self, outcome: _Outcome, settings: Settings, /) -> None: ...


class OptimumClaim(ResultClaim[Result]):
    """No feasible point is better than a bound, and one point is feasible and has its value."""

    def __init__(
        self, path: PathLike, problem: Problem, rules: Rules, drift: Tolerances | None
    ) -> None:
        self._posed, self._sign = problem, -1.0 if problem.maximize else 1.0
        self._kind = "maximum" if problem.maximize else "minimum"
        self._draft = draft = Draft(
            path, Space(problem.inputs, problem.models, problem.domain), rules
        )
        draft.header["objective"] = draft.graph.add(problem.expression)
        if drift is None:
            draft.header["rules"] = draft.stated(rules)
        else:
            inequalities, ties = _split(draft, rules, "all through a drift")
            radii = [draft.graph.coded(it).tolist() for it in (drift.absolute, drift.relative)]
            draft.header |= {"rules": inequalities + ties, "drift": radii}
        draft.vet()

    def _certify(self, result: Result, settings: Settings) -> None:
        """The bound is the weakest that the gaps allow, as a tighter one takes more leaves."""
        draft, header, sign = self._draft, self._draft.header, self._sign
        draft.begin(_deadline(settings, result))
        if result.status is Status.INFEASIBLE:
            if draft.prove("bound", None):
                return draft.give_up("the checker's rules did not rule out every point in time")
            return draft.write()
        fun, bound, gap = sign * result.fun, sign * result.bound, 0.0
        if result.success:
            gap = gaps_for(self._posed, settings).allowed(fun) * (1.0 - 1e-6)
        spare = min(_FOR_THE_POINT * gap, 0.5 * max(gap - result.gap, 0.0))
        room = 0.0 if header["drift"] is None else spare
        is_placed = result.x is not None and draft.place(result.x)
        lost = result.x is not None and not (is_placed and self._proved_value(result.x, fun + room))
        weaker = []
        if lost:
            weaker.append("leaves out the point")
            header |= {"point": None, "value": None, "tolerance": 0.0}
        elif is_placed and header["drift"] and sign * header["value"] > fun + room:
            weaker.append(f"claims only the value {header['value']}")

        header["kind"], bound = self._kind, min(bound, fun + room - gap)
        if math.isfinite(bound):
            header["bound"] = sign * bound
            if (shortfall := draft.prove("bound", result.x)) == math.inf:
                header["bound"] = None
                weaker.append("claims no bound")
            elif shortfall:
                header["bound"] = sign * eased(bound, -shortfall)
                weaker.append(f"claims only the bound {header['bound']}")
        if header["bound"] is None and header["point"] is None:
            return draft.give_up("neither a bound nor a point was proved")
        return draft.write(", and ".join(weaker))

    def _proved_value(self, point: Floats, value: float) -> bool:
        """Set the point's value, and prove all that is claimed of its drift."""
        draft, header, sign = self._draft, self._draft.header, self._sign
        header |= {"kind": self._kind, "value": 0.0}
        objective = checker.Inequality(header["objective"], int(sign), 0.0)
        if (value := max(value, draft.ceiling(objective, point))) == math.inf:
            return False
        header["value"] = sign * value
        names = [statement.name for statement in draft.read().statements()]
        if any(draft.prove(name, point) for name in names[1:]):
            return False
        shortfall = draft.prove(names[0], point) if names else 0.0
        header["value"] = sign * eased(value, shortfall)
        return shortfall < math.inf


def _hold(draft: Draft, hint: Floats | None) -> None:
    """Prove each claim, or else one with an easier limit."""
    claims, eases = draft.header["claims"], []
    for place, claim in enumerate(claims):
        if (shortfall := draft.prove(f"claim{place}", hint)) == math.inf:
            return draft.give_up("the checker's rules did not bound every claim in time")
        if shortfall:
            sign = 1.0 if claim["sense"] == "<=" else -1.0
            limit = eased(claim["limit"], sign * shortfall)
            eases.append(f"{limit} in place of {claim['limit']}")
            claim["limit"] = limit
    return draft.write(f"claims only a limit of {', and of '.join(eases)}" if eases else None)


class VerdictClaim(ResultClaim[Verdict]):
    """Some claims hold at every allowed point, or one fails at a point."""

    def __init__(
        self, path: PathLike, excesses: Sequence[Expression], space: Space, rules: Rules
    ) -> None:
        self._excesses, self._draft = excesses, (draft := Draft(path, space, rules))
        draft.header |= {"rules": draft.stated(rules), "claims": draft.limits(excesses)}
        draft.vet(kind="holds")

    def _certify(self, verdict: Verdict, settings: Settings) -> None:
        draft = self._draft
        deadline = -math.inf if verdict.status is Finding.UNKNOWN else _deadline(settings, verdict)
        draft.begin(deadline, kind="holds")
        if verdict.status is not Finding.FAILS:
            return _hold(draft, verdict.x)
        assert verdict.x is not None
        assert verdict.claim is not None
        draft.header["claims"] = [draft.graph.limit(self._excesses[verdict.claim])]
        is_broken = draft.ceiling(draft.read().claims[0].opposite, verdict.x) < 0
        if not (is_broken and draft.place(verdict.x)):
            return draft.give_up("the claim is undefined at the point, or fails only by rounding")
        draft.header["kind"] = "fails"
        return draft.write()


class WindowClaim(ResultClaim[Window]):
    """Some claims hold throughout a box, or at no point at all."""

    def __init__(
        self, path: PathLike, excesses: Sequence[Expression], space: Space, rules: Rules
    ) -> None:
        self._draft = draft = Draft(path, space, rules)
        inequalities, ties = _split(draft, rules, "throughout a window")
        draft.header |= {"rules": ties, "claims": draft.limits(excesses) + inequalities}
        draft.vet(kind="holds")

    def _certify(self, found: Window, settings: Settings) -> None:
        draft, header = self._draft, self._draft.header
        if found.lower is not None and found.upper is not None:
            inputs = draft.graph.inputs(found.lower, found.upper)
            draft.begin(_deadline(settings, found), kind="holds", inputs=inputs)
            return _hold(draft, window_trace(found).centre)
        if found.status is Status.INFEASIBLE:
            rules = header["rules"] + header["claims"]
            draft.begin(_deadline(settings, found), rules=rules, claims=[])
            if not draft.prove("bound", None):
                return draft.write()
        return draft.give_up("there is no box, and no proof that every point breaks a claim")
