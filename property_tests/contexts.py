"""Puts a bound to work outside a search."""

import math

from palm._bounds.catalogue import RELAXATORS
from palm._bounds.relaxator import Target
from palm._bounds.scheduler import Context

ONE_OFF = Target(math.inf, 0.0, math.inf)


def context_of(problem):
    return Context(problem.objective, problem.lower, problem.upper, problem, RELAXATORS)
