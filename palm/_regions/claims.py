"""Inequalities that must hold throughout a box, and the problems that decide them."""

from __future__ import annotations

import math
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass
from fractions import Fraction
from functools import cached_property
from typing import Any

import numpy as np

from palm._algebra.expressions import (
    Constraint,
    Equality,
    Expression,
    Linear,
    Sum,
    placed_operands,
    placed_parts,
)
from palm._algebra.maxima import without_maxima
from palm._base.arrays import TINY, Floats
from palm._base.errors import InputError
from palm._objective.flatten import flatten
from palm._objective.form import Form
from palm._problem.building import Rules, Space, pose
from palm._problem.guards import domain_limits, guards_of
from palm._problem.problem import Problem
from palm._problem.rows import read_linear_constraint
from palm._regions.equalities import Equalities


@dataclass(frozen=True, eq=False)
class Claim:
    """`excess <= 0`, anywhere in a space: one smooth piece of what the user claimed.

    Attributes:
        source: The position of that among the user's claims.
        is_domain: It says only that a logarithm, a root or a quotient within that is defined.
    """

    excess: Expression
    space: Space
    source: int
    is_domain: bool = False

    @cached_property
    def form(self) -> Form:
        return flatten(self.excess, self.space.inputs, self.space.box)

    @cached_property
    def scale(self) -> float:
        problem = pose(self.excess, self.space, Rules())
        return problem.scale_of(problem.objective)

    @property
    def is_affine(self) -> bool:
        return not self.form.parts

    def problem(self, lower: Floats, upper: Floats, rules: Rules) -> Problem:
        """Minimise the slack in a box."""
        return pose(-self.excess, self.space.within(lower, upper), rules)

    def exact_slack(self, lower: Floats, upper: Floats) -> float | None:
        """If it is a sum of inputs and holds in a box: its least slack there, rounded down.

        No bound with an allowance for rounding could prove `heat <= 90` up to 90.
        """
        flat = Sum.of([(1.0, self.excess)])
        slopes: defaultdict[int, Fraction] = defaultdict(Fraction)
        placed = placed_operands(flat, self.space.inputs.columns_of(flat))
        for (factor, _), (term, columns) in zip(flat.terms, placed, strict=True):
            if not factor:
                continue
            if not isinstance(term, Linear):
                return None
            for at in np.flatnonzero(term.coefficients).tolist():
                slopes[columns[at]] += Fraction(factor) * Fraction(term.coefficients[at])
        rises = (rate * Fraction((upper if rate > 0 else lower)[at]) for at, rate in slopes.items())
        if (slack := -sum(rises, Fraction(flat.constant))) < 0:
            return None
        nearest = float(slack)
        return nearest if nearest <= slack else math.nextafter(nearest, 0.0)


def read_claims(claims: Any) -> list[Expression]:
    """The excess of each claim that a user made."""
    is_list = hasattr(claims, "__iter__") and not isinstance(claims, str)
    listed = list(claims) if is_list else [claims]
    for item in listed or [listed]:
        if isinstance(item, Equality):
            raise InputError(
                "An equality cannot be proved in floating point. Claim `abs(left - right) <= "
                "tolerance`; or if it is a rule on the inputs, such as a mixture, pass it in "
                "constraints."
            )
        if not isinstance(item, Constraint):
            raise InputError(
                f"{item!r} is not a claim. Give a list of comparisons, such as [purity >= 97]. "
                "Convert a trained model with palm.from_model first."
            )
    return [item.excess for item in listed]


def pieces_of(
    excesses: Sequence[Expression], space: Space, set_points: Floats | None = None
) -> list[Claim]:
    """Smooth claims that all hold just where these are defined and hold."""
    claims = []
    for source, excess in enumerate(excesses):
        claims += domains_of(excess, space, source, set_points)
        claims += [Claim(piece, space, source) for piece in without_maxima(excess)]
    return claims


def domains_of(
    expression: Expression, space: Space, source: int, set_points: Floats | None = None
) -> list[Claim]:
    """The claims that each logarithm, root and quotient in an expression is defined.

    A search takes an undefined point as infeasible, and so would pass over it without these. A
    divisor that has one sign in a box of `set_points` must keep it all through their drift.
    """
    placed = dict.fromkeys(placed_parts(expression, space.inputs.columns_of(expression)))
    guards = guards_of(placed, space.box)
    limits = domain_limits(guards)
    for operand in dict.fromkeys(g.operand for g in guards if not g.applied.function.takes_zero):
        signs = [Claim(sign * operand, space, source) for sign in (-1.0, 1.0)]
        if any(claim.exact_slack(*space.box) for claim in signs):
            continue
        limits.append(TINY - abs(operand))
        if set_points is not None:
            limits += [c.excess for c in signs if c.exact_slack(*set_points) is not None]
    return [Claim(limit, space, source, is_domain=True) for limit in limits]


def split_rules(rules: Rules, space: Space, what: str) -> tuple[list[Expression], Equalities]:
    """The excess of each inequality, and the equalities, however they were written."""
    inputs, excesses = space.inputs, [item.excess for item in rules.comparisons]
    for item in rules.linear:
        rows = zip(*read_linear_constraint(item, inputs.dimension), strict=True)
        excesses += [Linear(row, inputs.names) - limit for row, limit in rows if limit < np.inf]
    rows_of = {}
    for excess in excesses:
        if not (form := flatten(excess, inputs, space.box)).parts:
            zero = np.zeros((1, excess.dimension))
            rows_of[excess] = *form.slope.tolist(), -float(excess.predict(zero)[0])
    known = set(rows_of.values())
    opposites = {row: tuple(-item for item in row) for row in known}
    paired = {excess for excess, row in rows_of.items() if opposites[row] in known}
    if not paired.issuperset(rules.equal_sides):
        raise InputError(
            f"An equality on a model, or any that is not linear, cannot hold {what}. "
            "Give it room, as in `abs(model - target) <= tolerance`."
        )
    table = sorted({max(rows_of[excess], opposites[rows_of[excess]]) for excess in paired})
    both = np.reshape(table, (len(table), inputs.dimension + 1))
    return [e for e in excesses if e not in paired], Equalities(both[:, :-1], both[:, -1])


def as_rules(equalities: Equalities, also: Floats | None = None) -> Rules:
    """The equalities as rules, loosened just enough that the point `also` meets them exactly."""
    from scipy.optimize import LinearConstraint

    if not len(equalities):
        return Rules()
    ends = [equalities.limits, equalities.limits if also is None else equalities.matrix @ also]
    return Rules(linear=[LinearConstraint(equalities.matrix, *np.sort(ends, axis=0))])
