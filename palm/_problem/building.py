"""Checks what the user asked for, and builds a `Problem` from it."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from itertools import chain
from typing import Any, NamedTuple

import numpy as np

from palm._algebra.choice import AtMost
from palm._algebra.expressions import (
    Constraint,
    Equality,
    Expression,
    Placed,
    joint_inputs,
    placed_parts,
)
from palm._algebra.inputs import Inputs
from palm._algebra.maxima import without_maxima
from palm._base.arrays import Floats, Ints
from palm._base.errors import InputError
from palm._model.acquisition import Uncertain
from palm._objective.flatten import flatten
from palm._problem.bounds import read_domain
from palm._problem.domain import Domain
from palm._problem.guards import domain_limits, guards_of
from palm._problem.problem import Problem
from palm._problem.rows import Rows, read_linear_constraint
from palm._problem.sparsity import Sparsity
from palm._problem.training import PlacedModel, placed_models


class Rules(NamedTuple):
    """The argument `constraints`, by kind."""

    comparisons: Sequence[Constraint] = ()
    linear: Sequence[Any] = ()  # scipy's
    counts: Sequence[AtMost] = ()
    equal_sides: Sequence[Expression] = ()  # the excesses of the comparisons that came from `==`

    @property
    def excesses(self) -> list[Expression]:
        return [comparison.excess for comparison in self.comparisons]


class Space(NamedTuple):
    """The inputs of a problem, the models that see them, and the values that they may take."""

    inputs: Inputs
    models: tuple[PlacedModel, ...]
    domain: Domain

    @property
    def box(self) -> Floats:
        return np.array([self.domain.lower, self.domain.upper])

    def within(self, lower: Floats, upper: Floats) -> Space:
        """With other ends, which must be allowed values."""
        return self._replace(domain=replace(self.domain, lower=lower, upper=upper))


def build_problem(
    expression: Expression,
    bounds: Any = None,
    constraints: Any = (),
    integrality: Any = None,
    *,
    maximize: bool = False,
) -> Problem:
    """Check everything that the user gave, and flatten it."""
    rules = read_rules(constraints)
    space = read_space([expression], bounds, rules, integrality)
    return pose(expression, space, rules, maximize=maximize)


def read_space(
    expressions: Sequence[Expression],
    bounds: Any,
    rules: Rules,
    integrality: Any,
    cover: Floats | None = None,
) -> Space:
    """The space of some expressions and rules. Its default ranges `cover` any points given."""
    everything = [*expressions, *rules.excesses]
    inputs = joint_inputs(everything)
    models = tuple(placed_models(_parts(everything, inputs)))
    domain = read_domain(bounds, integrality, inputs, models, cover)
    sparsity = (Sparsity.of(rule, inputs) for rule in rules.counts)
    if binding := tuple(rule for rule in sparsity if rule.count < len(rule.columns)):
        domain = replace(domain, sparsity=binding)
    return Space(inputs, models, domain)


def _parts(expressions: Sequence[Expression], inputs: Inputs) -> list[Placed]:
    placed = (placed_parts(item, inputs.columns_of(item)) for item in expressions)
    return list(dict.fromkeys(chain.from_iterable(placed)))


def pose(expression: Expression, space: Space, rules: Rules, *, maximize: bool = False) -> Problem:
    """Flatten an objective and its rules, in a space that has all their inputs."""
    (inputs, models, domain), linear = space, rules.linear
    expressions = [expression, *rules.excesses]
    placed = _parts(expressions, inputs)
    sparsity = [Sparsity.of(rule, inputs) for rule in rules.counts]
    box = space.box
    guards = guards_of(placed, box)

    matrices = [read_linear_constraint(constraint, inputs.dimension) for constraint in linear]
    objective = flatten(-expression if maximize else expression, inputs, box)
    limits = [*expressions[1:], *domain_limits(guards)]
    pieces = chain.from_iterable(map(without_maxima, limits))
    excesses = [(excess, flatten(excess, inputs, box)) for excess in pieces]
    affine = [excess for excess, form in excesses if not form.parts]
    # The domain sees to it that a category has one label, so that row need only be on record.
    implied = [_one_label(group, inputs.dimension) for group in domain.one_hot]
    matrices = [pair for pair in matrices if not any(_is_same(pair, row) for row in implied)]
    rows = _collect_rows(matrices, affine, inputs, domain)
    nonlinear = tuple(form for _, form in excesses if form.parts)
    stated: tuple[Any, ...] = (*expressions[1:], *matrices, *implied, *sparsity)
    forms = objective, rows, nonlinear, guards, stated
    has_deviation = any(isinstance(part, Uncertain) for part, _ in placed)
    return Problem(expression, maximize, inputs, models, domain, *forms, has_deviation)


def read_rules(constraints: Any) -> Rules:
    """Check the argument `constraints`."""
    if constraints is None:
        constraints = []
    elif isinstance(constraints, Mapping | str) or not isinstance(constraints, Iterable):
        constraints = [constraints]
    comparisons, linear, counts, equal_sides = [], [], [], []
    for item in constraints:
        if isinstance(item, Constraint):
            comparisons.append(item)
        elif isinstance(item, Equality):
            comparisons += (sides := item.sides)
            equal_sides += [side.excess for side in sides]
        elif isinstance(item, AtMost):
            counts.append(item)
        elif all(hasattr(item, name) for name in ("A", "lb", "ub")):
            linear.append(item)
        elif callable(item) or hasattr(item, "fun") or isinstance(item, Mapping):
            raise InputError(
                "A constraint given as a Python function cannot be certified: palm could only "
                "sample it, and a proof needs bounds over whole boxes. Write it with palm.inputs, "
                "a fitted model and <= or >=, or as scipy's LinearConstraint."
            )
        elif isinstance(item, bool):
            raise InputError(
                f"{item!r} is not a constraint. It may come from != or from == with a label: "
                "rule values and labels out with a palm.Choice in the bounds."
            )
        else:
            raise InputError(
                f"{item!r} is not a constraint. Compare an expression with <=, >= or ==, or use "
                "palm.at_most or scipy's LinearConstraint."
            )
    return Rules(comparisons, linear, counts, equal_sides)


def _collect_rows(
    matrices: list[tuple[Floats, Floats]], affine: list[Expression], inputs: Inputs, domain: Domain
) -> Rows:
    blocks = [(np.empty((0, inputs.dimension)), np.empty(0), np.empty(0))]
    if not (matrices or affine):
        return Rows(*blocks[0], np.zeros(inputs.dimension))
    blocks += [(matrix, limits, np.zeros_like(limits)) for matrix, limits in matrices]
    anchor = np.clip(0.0, domain.lower, domain.upper)  # where the limit has the least rounding
    for expression in affine:
        form = flatten(expression, inputs, np.array([anchor, anchor]))
        limit = form.slope @ anchor - form.constant
        blocks.append((form.slope[None], np.array([limit]), np.array([2.0 * form.rounding])))
    return Rows.over(domain, *(np.concatenate(column) for column in zip(*blocks, strict=True)))


def _one_label(columns: Ints, dimension: int) -> tuple[Floats, Floats]:
    row = np.isin(np.arange(dimension), columns).astype(np.float64)
    return np.array([row, -row]), np.array([1.0, -1.0])


def _is_same(first: tuple[Floats, Floats], second: tuple[Floats, Floats]) -> bool:
    return all(map(np.array_equal, first, second))
