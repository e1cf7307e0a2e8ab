"""palm finds the proved global optimum of a trained Gaussian process."""

from palm._components import Component
from palm._errors import BackendError, InputError, PalmError, PalmWarning
from palm._expressions import Expression
from palm._fit import fit
from palm._importers import from_model
from palm._load import load
from palm._model import PosteriorMean
from palm._plot import plot
from palm._result import Result, Status

__all__ = [
    "BackendError",
    "Component",
    "Expression",
    "InputError",
    "PalmError",
    "PalmWarning",
    "PosteriorMean",
    "Result",
    "Status",
    "fit",
    "from_model",
    "load",
    "plot",
]
