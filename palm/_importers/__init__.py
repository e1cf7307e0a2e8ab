"""Convert trained models exactly, or refuse them. A library is imported when its model arrives."""

import importlib
from collections.abc import Mapping
from typing import Any

import numpy as np

from palm._algebra.expressions import Expression, Linear
from palm._base.arrays import as_count, as_number
from palm._base.errors import InputError

# By the package of a model's class or of its bases. The first match wins, since libraries build
# on those after them.
_IMPORTERS = {
    "botorch": "torch.botorch",
    "gpytorch": "torch.gpytorch",
    "bayes_opt": "bayes_opt",
    "sklearn": "sklearn.estimators",
    "skopt": "skopt",
    "smt": "smt",
    "GPy": "gpy",
}


def from_model(
    trained: Any, *, output: int | None = None, fixed: Mapping[int, float] | None = None
) -> Expression:
    """The posterior mean of a trained model, in the user's own input and output units.

    `output` picks one of several outputs or tasks, counting from zero. `fixed` gives the value of
    each column that holds a task or a fidelity, and those are no inputs of the result. The
    conversion is checked against the model's own predictions, and the model is left as it was. A
    palm expression is returned unchanged.
    """
    if output is not None:
        output = as_count(output, "output", least=0)
    libraries = _libraries_of(trained)
    choice = () if fixed is None else (_read_fixed(fixed, libraries),)
    if isinstance(trained, Expression):
        if output:
            raise InputError(f"output is {output}, but a palm model has one output. Leave it out.")
        return trained
    if "scipy" in libraries and hasattr(trained, "space"):
        libraries.add("skopt")  # its results are SciPy's
    if type(getattr(trained, "kernel", None)).__module__.startswith("bayes_opt."):
        libraries.add("bayes_opt")  # its regressor is scikit-learn's
    for library, module in _IMPORTERS.items():
        if library in libraries:
            importer = importlib.import_module(f"{__name__}.{module}")
            model: Expression = importer.convert(trained, output, *choice)
            return model
    raise InputError(
        f"palm cannot read a {type(trained).__name__}. Pass a trained model from scikit-learn, "
        "BoTorch, GPyTorch, SMT, GPy, scikit-optimize or bayesian-optimization; or make one with "
        "palm.fit(X, y) or palm.load(path)."
    )


def from_model_within(trained: Any, bounds: Any) -> Expression:
    """`from_model`, at any task or fidelity that the bounds fix. That stays an input, unused."""
    is_listed = isinstance(bounds, list | tuple) or getattr(bounds, "ndim", 0) == 2
    if "botorch" not in _libraries_of(trained) or not is_listed:
        return from_model(trained)
    from palm._importers.torch.tasks import tasks_fixed_by

    fixed = tasks_fixed_by(bounds, trained)
    expression = from_model(trained, fixed=fixed)
    axes = np.delete(np.eye(expression.dimension + len(fixed)), list(fixed), axis=0)
    return expression.at([Linear(axis, None) for axis in axes]) if fixed else expression


def _libraries_of(trained: Any) -> set[str]:
    return {base.__module__.partition(".")[0] for base in type(trained).__mro__}


def _read_fixed(fixed: Any, libraries: set[str]) -> dict[int, float]:
    if not libraries & {"botorch", "gpytorch"}:
        raise InputError(
            "fixed chooses a task or a fidelity of a BoTorch or GPyTorch model. For any other, "
            "use output=, or palm.from_model(model).at(...)."
        )
    if not isinstance(fixed, Mapping):
        raise InputError(f"fixed must be a dict from column to value: got {fixed!r}.")
    return {
        as_count(column, "A column of fixed", least=0): as_number(value, "A value of fixed")
        for column, value in fixed.items()
    }
