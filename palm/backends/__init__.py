"""The solvers that bound boxes, and the interface for adding your own."""

from palm._node_solver import NodeBatch, NodeBounds, NodeSolver
from palm.backends._registry import available_backends, describe_backends

__all__ = [
    "NodeBatch",
    "NodeBounds",
    "NodeSolver",
    "available_backends",
    "describe_backends",
]
