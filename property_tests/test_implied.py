"""Objectives and constraints that are built from the same terms, against 50 digits."""

import math

import mpmath
import numpy as np
from hypothesis import Phase, given, settings

from palm._bounds.forms.implied import ImpliedBound
from palm._problem.building import build_problem
from property_tests import algebra, reference
from property_tests.contexts import ONE_OFF, context_of
from property_tests.strategies import generators


def blend(rng, terms):
    weights = (rng.normal(size=len(terms)) * (rng.random(len(terms)) < 0.7)).tolist()
    expression = sum(weight * term.expression for weight, term in zip(weights, terms, strict=True))
    return algebra.Formula(expression, lambda x: mpmath.fdot(weights, [it.at(x) for it in terms]))


@settings(max_examples=settings().max_examples // 3, phases=[Phase.generate])
@given(generators)
@mpmath.workdps(reference.DIGITS)
def test_the_floor_holds_where_the_constraints_pin_the_terms(rng):
    """Every limit passes through one point, at which the floor is then often exact."""
    X, point = rng.uniform(0.1, 2, (4, 2)), rng.uniform(0.1, 2, 2)
    model = algebra.plain_model(rng, X)
    terms = [
        algebra.Formula(model, lambda x: reference.exact_mean(model, x)),
        algebra.Formula(*algebra.encoded_model(rng, X, ["log", "plain"])),
        algebra.leaf(rng, 2),
    ]
    name = rng.choice(["product", "ratio", "abs", "exp", "hinge", "maximum"])
    terms.append(algebra.operation(name, rng, lambda: terms[rng.integers(3)]))
    objective, constraints = blend(rng, terms), []
    for rule in [*terms[: rng.integers(5)], blend(rng, terms), blend(rng, terms)]:
        value = float(rule.at(point))
        constraints.append(rule.expression <= math.nextafter(value, math.inf))
        constraints.append(rule.expression >= math.nextafter(value, -math.inf))
    problem = build_problem(objective.expression, [(0.1, 2)] * 2, constraints)
    if implied := ImpliedBound.of(context_of(problem), ()):
        with np.errstate(all="ignore"):
            implied.set_up(ONE_OFF)
        assert implied.floors(point[None], point[None])[0] <= objective.at(point)
