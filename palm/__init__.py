"""palm finds the proved global optimum of a trained Gaussian process."""

from palm._builders import expected_improvement, hinge, lcb, linear, std, ucb
from palm._choice import Choice
from palm._components import Component
from palm._errors import BackendError, InputError, PalmError, PalmWarning
from palm._expressions import Expression
from palm._fit import fit
from palm._importers import from_model
from palm._load import load
from palm._model import PosteriorMean
from palm._node_solver import NodeBatch, NodeBounds, NodeSolver
from palm._options import Options
from palm._plot import plot
from palm._result import Result, Status
from palm._solve import lower_bound, maximize, minimize
from palm.backends._registry import available_backends

__all__ = [
    "BackendError",
    "Choice",
    "Component",
    "Expression",
    "InputError",
    "NodeBatch",
    "NodeBounds",
    "NodeSolver",
    "Options",
    "PalmError",
    "PalmWarning",
    "PosteriorMean",
    "Result",
    "Status",
    "available_backends",
    "expected_improvement",
    "fit",
    "from_model",
    "hinge",
    "lcb",
    "linear",
    "load",
    "lower_bound",
    "maximize",
    "minimize",
    "plot",
    "std",
    "ucb",
]
