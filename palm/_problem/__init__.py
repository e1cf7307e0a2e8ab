"""Checks the user's input once, and holds it as a minimisation that the search can trust."""

from palm._problem.problem import Problem, build_problem

__all__ = ["Problem", "build_problem"]
