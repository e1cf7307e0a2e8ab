"""palm finds the proved global optimum of a trained Gaussian process."""

from palm._algebra.choice import Choice
from palm._algebra.expressions import Expression
from palm._api.builders import (
    expected_improvement,
    hinge,
    lcb,
    linear,
    log_expected_improvement,
    log_probability,
    sample,
    std,
    ucb,
)
from palm._api.embedding import Embedding
from palm._api.functions import at_most, derivative, exp, inputs, log, maximum, minimum, sqrt
from palm._api.guarantees import verify, window
from palm._api.pareto import pareto
from palm._api.solve import lower_bound, maximize, minimize
from palm._api.suggest import suggest
from palm._base.errors import BackendError, InputError, PalmError, PalmWarning
from palm._display.plot import plot
from palm._fitting.fit import fit
from palm._fitting.importance import importance
from palm._importers import from_model
from palm._importers.files import load
from palm._model.components import Component
from palm._model.mean import PosteriorMean
from palm._problem.front import Front
from palm._problem.guarantees import Verdict, Window
from palm._problem.options import Options
from palm._problem.result import Result, Status
from palm._search.node_solver import NodeBatch, NodeBounds, NodeSolver
from palm.backends._registry import available_backends

__all__ = [
    "BackendError",
    "Choice",
    "Component",
    "Embedding",
    "Expression",
    "Front",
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
    "Verdict",
    "Window",
    "at_most",
    "available_backends",
    "derivative",
    "exp",
    "expected_improvement",
    "fit",
    "from_model",
    "hinge",
    "importance",
    "inputs",
    "lcb",
    "linear",
    "load",
    "log",
    "log_expected_improvement",
    "log_probability",
    "lower_bound",
    "maximize",
    "maximum",
    "minimize",
    "minimum",
    "pareto",
    "plot",
    "sample",
    "sqrt",
    "std",
    "suggest",
    "ucb",
    "verify",
    "window",
]
