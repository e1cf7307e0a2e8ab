"""BoTorch's `optimize_acqf`, with a proof."""

import dataclasses
import inspect
import time
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from functools import partial
from typing import Any, Self

import numpy as np
from scipy.optimize import LinearConstraint

from palm._api.solve import maximize, read_request
from palm._base.arrays import Floats, as_count, as_floats, as_non_negative, as_number
from palm._base.errors import InputError, how_to_install, warn
from palm._compiled.clock import compile_seconds
from palm._importers import from_model
from palm._problem.result import Result, Status, trace_of
from palm.integrations._step import as_step

try:
    import botorch.optim
    import torch
    from botorch.acquisition import AcquisitionFunction
    from botorch.exceptions.errors import CandidateGenerationError
except ImportError as error:
    raise ImportError(f"This needs BoTorch. {how_to_install('botorch')}") from error

from palm.integrations._rounding import Rounding

__all__ = ["Optimum", "optimize_acqf"]

_DEFAULT_SECONDS = 10.0
_LEAST_SECONDS = 0.02  # for each search after rounding
_OWN_KEYWORDS = frozenset(inspect.signature(maximize).parameters)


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

    The arguments that steer BoTorch's local searches matter only with a `post_processing_func`,
    whose results for those searches compete with palm's. Without `timeout_sec` the search stops
    after ten seconds, and warns if the gap is then open. The keywords of `palm.maximize`, such as
    `abs_gap` and `integrality`, go to it.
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
    starting = {name: arguments.pop(name) for name in list(arguments) if name not in _OWN_KEYWORDS}
    if ic_generator is None and batch_initial_conditions is None:
        _check_keywords(starting)
    copies = 1 if return_best_only else _count(num_restarts, raw_samples, batch_initial_conditions)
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

    deadline = time.monotonic() + seconds - compile_seconds()
    search = partial(
        _search, expression, box, seconds / (2 if post_processing_func else 1), arguments
    )
    result = as_step(search, has_callback="callback" in arguments)
    if result.x is None:
        raise InputError(f"There is no candidate. {result.message}")
    if not result.success and timeout_sec is None:
        message = result.message.replace("time_limit", "timeout_sec")
        warn(f"The candidate is not proved best. {message}")

    like = bounds if bounds.is_floating_point() else bounds.double()
    if post_processing_func is not None:
        restarts = partial(
            botorch.optim.optimize_acqf,
            *(acq_function, like, q, num_restarts, raw_samples, options),
            *(inequality_constraints, equality_constraints, None, fixed_features),
            *(post_processing_func, batch_initial_conditions, True, gen_candidates),
            ic_generator=ic_generator,
            timeout_sec=None if timeout_sec is None else seconds / 4,
            retry_on_optimization_warning=retry_on_optimization_warning,
            **starting,
        )
        has_starts = any(each is not None for each in (raw_samples, batch_initial_conditions))
        problem = read_request("optimize_acqf", arguments).problem(expression, box, maximize=True)
        rounding = Rounding(post_processing_func, like, problem)
        result = _rounded(result, rounding, restarts if has_starts else None, deadline, arguments)
    candidates, values = like.new_tensor(result.x)[None, None], like.new_tensor([result.fun])
    if post_processing_func is not None:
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


def _rounded(
    unrounded: Result,
    rounding: Rounding,
    restarts: Callable[[], Any] | None,
    deadline: float,
    arguments: dict[str, Any],
) -> Result:
    """The best feasible point after post-processing. The `deadline` leaves out compiling."""

    def reported() -> Result:
        return rounding.reported(unrounded, arguments.get("abs_gap"), arguments.get("rel_gap", 0.0))

    def solve(bounds: list[Any]) -> Floats | None:
        seconds = max((deadline + compile_seconds() - time.monotonic()) / 2, _LEAST_SECONDS)
        changes: dict[str, Any] = {"time_limit": seconds, "checkpoint": None}
        search = partial(maximize, trace_of(unrounded).objective, bounds, **arguments | changes)
        return as_step(search, has_callback="callback" in arguments).x

    assert unrounded.x is not None
    rounding.offer(unrounded.x[None])
    if restarts is not None:  # so that BoTorch's own answer, from the same seed, is never better
        with suppress(CandidateGenerationError):
            rounding.keep(restarts()[0])
    if not (len(rounding.points) and reported().success):
        rounding.search(unrounded.x, solve)
    if not len(rounding.points):
        raise InputError(
            "There is no candidate: post_processing_func takes every point that was tried outside "
            "the bounds, the fixed features or the constraints. Make them agree."
        )
    return reported()


def _check_keywords(names: Mapping[str, Any]) -> None:
    """BoTorch gives those that it does not know to its generator of starting points."""
    known = inspect.signature(botorch.optim.initializers.gen_batch_initial_conditions).parameters
    if unknown := [name for name in names if name not in known]:
        raise TypeError(f"optimize_acqf() got an unexpected keyword argument {unknown[0]!r}")


def _count(num_restarts: int, raw_samples: int | None, starts: Any) -> int:
    """BoTorch has a restart for each given start, and adds to them only from raw samples."""
    count = as_count(num_restarts, "num_restarts")
    if starts is None:
        return count
    return len(starts) if raw_samples is None or starts.ndim == 2 else max(len(starts), count)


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
