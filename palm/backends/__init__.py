"""The solvers that bound boxes, and the interface for adding your own."""

from palm._relaxation.program import Program
from palm._search.node_solver import NodeBatch, NodeBounds, NodeSolver
from palm.backends._registry import available_backends, describe_backends
from palm.backends._relaxing import Limits, Outcome, RelaxationSolver
from palm.backends._view import ProblemView

__all__ = [
    "Limits",
    "NodeBatch",
    "NodeBounds",
    "NodeSolver",
    "Outcome",
    "ProblemView",
    "Program",
    "RelaxationSolver",
    "available_backends",
    "describe_backends",
]
