"""BoTorch's `optimize_acqf`, with a proof."""

import dataclasses
from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import Any, Self

import numpy as np
from scipy.optimize import LinearConstraint

from palm._api.solve import maximize
from palm._base.arrays import Floats, as_count, as_floats, as_non_negative, as_number
from palm._base.errors import InputError, warn
from palm._importers import from_model
from palm._problem.result import Result, Status
from palm.integrations._step import as_step

try:
    import torch
    from botorch.acquisition import AcquisitionFunction
except ImportError as error:
    raise ImportError("This needs BoTorch: pip install 'palm-mean[botorch]'.") from error

__all__ = ["Optimum", "optimize_acqf"]

_DEFAULT_SECONDS = 10.0


class Optimum(tuple[Any, Any]):
    """BoTorch's pair of candidates and values. `result` has the bound, the gap and the status."""

    result: Result

    def with_result(self, result: Result) -> Self:
        self.result = result
        return self


def optimize_acqf(
    acq_function: Any,
    bounds: Any,
    q: int = 1,
    num_restarts: int = 1,
    raw_samples: int | None = None,
    options: Mapping[str, Any] | None = None,
    inequality_constraints: Sequence[tuple[Any, Any, float]] | None = None,
    equality_constraints: Sequence[tuple[Any, Any, float]] | None = None,
    nonlinear_inequality_constraints: Sequence[Any] | None = None,
    fixed_features: Mapping[int, Any] | None = None,
    post_processing_func: Callable[[Any], Any] | None = None,
    batch_initial_conditions: Any = None,
    return_best_only: bool = True,
    gen_candidates: Any = None,
    sequential: bool = False,
    acq_function_sequence: Sequence[Any] | None = None,
    *,
    ic_generator: Any = None,
    timeout_sec: float | None = None,
    return_acq_values: bool = True,
    return_full_tree: bool = False,
    retry_on_optimization_warning: bool = True,
    **arguments: Any,
) -> Optimum:
    """The global maximum of an analytic acquisition function, as BoTorch would return it.

    The arguments that steer BoTorch's local searches have no effect. Without `timeout_sec` the
    search stops after ten seconds, and warns if the gap is then open. Further keywords, such as
    `abs_gap` and `integrality`, go to `palm.maximize`.
    """
    if as_count(q, "q") > 1 or acq_function_sequence is not None:
        raise InputError(
            "palm proves one point at a time, so q must be 1. For a batch, use "
            f"palm.suggest(model, bounds, maximize=True, batch={q}, acquisition='ei')."
        )
    if nonlinear_inequality_constraints:
        raise InputError(
            "palm cannot bound a Python function. Write each constraint from palm.inputs, and pass "
            "them as constraints=[...] in place of nonlinear_inequality_constraints."
        )
    if not isinstance(acq_function, AcquisitionFunction):
        raise InputError(
            f"acq_function is a {type(acq_function).__name__}, not an acquisition function of "
            "BoTorch. Give a model or an expression to palm.maximize."
        )
    if "time_limit" in arguments:
        raise InputError("optimize_acqf takes its time limit as timeout_sec.")
    copies = 1 if return_best_only else as_count(num_restarts, "num_restarts")
    seconds = _DEFAULT_SECONDS if timeout_sec is None else timeout_sec
    seconds = as_non_negative(seconds, "timeout_sec", finite=False)
    expression = from_model(acq_function)
    box = _box(bounds, fixed_features or {}, expression.dimension)
    own = arguments.pop("constraints", ())
    arguments["constraints"] = [
        *(_row(each, len(box), is_equality=False) for each in inequality_constraints or ()),
        *(_row(each, len(box), is_equality=True) for each in equality_constraints or ()),
        *(own if isinstance(own, list | tuple) else [own]),
    ]

    search = partial(_search, expression, box, seconds, arguments)
    result = as_step(search, has_callback="callback" in arguments)
    assert result is not None
    if result.x is None:
        raise InputError(f"There is no candidate. {result.message}")
    if not result.success and timeout_sec is None:
        message = result.message.replace("time_limit", "timeout_sec")
        warn(f"The candidate is not proved best. {message}")

    like = bounds if bounds.is_floating_point() else bounds.double()
    candidates, values = like.new_tensor(result.x[None, None]), like.new_tensor([result.fun])
    if post_processing_func is not None:
        candidates = post_processing_func(candidates)
        with torch.no_grad():
            values = acq_function(candidates)
    if return_best_only:
        candidates, values = candidates[0], values[0]
    else:
        candidates, values = candidates.repeat(copies, 1, 1), values.repeat(copies)
    return Optimum((candidates, values if return_acq_values else None)).with_result(result)


def _search(expression: Any, box: Floats, seconds: float, arguments: dict[str, Any]) -> Result:
    """If time runs out before there is a feasible point, go on until the first."""
    result = maximize(expression, box, time_limit=seconds, **arguments)
    if result.x is not None or result.status is not Status.TIME_LIMIT:
        return result
    first: dict[str, Any] = arguments | {"callback": lambda now: now.x is not None}
    found = maximize(expression, box, time_limit=_DEFAULT_SECONDS, **first)
    if found.x is None or found.success:
        return found
    return dataclasses.replace(found, status=Status.TIME_LIMIT)


def _box(bounds: Any, fixed: Mapping[int, Any], dimension: int) -> Floats:
    """A row of low and high for each input."""
    if not torch.is_tensor(bounds) or bounds.shape != (2, dimension):
        raise InputError(f"bounds must be a 2 x {dimension} tensor, with the lower row first.")
    box = np.array(as_floats(bounds, "bounds", finite=False).T)
    for column, value in fixed.items():
        place = _columns([column], dimension, "fixed_features")
        box[place] = as_number(value, f"fixed_features[{column}]")
    return box


def _row(constraint: Any, dimension: int, *, is_equality: bool) -> LinearConstraint:
    """`sum(coefficients * x[indices]) >= rhs`, or `==`."""
    if not isinstance(constraint, list | tuple) or len(constraint) != 3:
        raise InputError("A linear constraint is a tuple of indices, coefficients and a number.")
    indices, coefficients = (
        as_floats(constraint[0], "indices"),
        as_floats(constraint[1], "coefficients"),
    )
    if indices.ndim == 2 and indices.shape[1] == 2 and not indices[:, 0].any():
        indices = indices[:, 1]  # pairs of a point and a column, where there is one point
    if indices.ndim != 1 or indices.shape != coefficients.shape:
        raise InputError("A linear constraint needs one coefficient for each index, of one point.")
    row, rhs = np.zeros(dimension), as_number(constraint[2], "A constraint's right-hand side")
    np.add.at(row, _columns(indices, dimension, "A constraint"), coefficients)
    return LinearConstraint(row, rhs, rhs if is_equality else np.inf)


def _columns(indices: Any, dimension: int, what: str) -> list[int]:
    places = as_floats(indices, what).tolist()
    if not all(place.is_integer() and -dimension <= place < dimension for place in places):
        raise InputError(f"{what} names the columns {places}, but there are {dimension}, from 0.")
    return [int(place) for place in places]
