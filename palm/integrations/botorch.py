"""BoTorch's `optimize_acqf`, with a proof."""

import dataclasses
import inspect
import time
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from functools import partial
from typing import Any, NamedTuple, TypeAlias

import numpy as np
from scipy.optimize import LinearConstraint

from palm._api.solve import maximize, read_request
from palm._base.arrays import Floats, as_count, as_flag, as_floats, as_non_negative, as_number
from palm._base.errors import InputError, how_to_install, warn
from palm._compiled.clock import compile_seconds
from palm._importers import from_model_within
from palm._problem.result import Result, Status
from palm._solving.patience import IN_A_LOOP, Patience
from palm.integrations._step import as_step

try:
    import botorch.optim
    import torch
    from botorch.acquisition import AcquisitionFunction, AnalyticAcquisitionFunction
    from botorch.acquisition.multi_objective.base import MultiObjectiveAnalyticAcquisitionFunction
    from botorch.exceptions.errors import CandidateGenerationError
except ImportError as error:
    raise ImportError(f"This needs BoTorch. {how_to_install('botorch')}") from error

from palm.integrations._rounding import Rounding

__all__ = ["Optimum", "optimize_acqf"]

_BOTORCHS_OWN = botorch.optim.optimize_acqf  # before a front end's user puts palm's in its place
_DEFAULT_SECONDS = 10.0  # at the most, as where no feasible point turns up
_LEAST_SECONDS = 0.02  # for each search after rounding
_OWN_KEYWORDS = frozenset(inspect.signature(maximize).parameters)
# BoTorch has none of these, so a fallback would drop them.
_BINDING_KEYWORDS = "constraints", "integrality", "exclude", "drift", "certificate"
_RAW_SAMPLES = 512  # for BoTorch, if the call has no starting points
_ANALYTIC = AnalyticAcquisitionFunction, MultiObjectiveAnalyticAcquisitionFunction
# With no number in it, so that a loop shows it once.
_GIVEN_UP = "The proof was given up as too long, and .result has the gap. Set timeout_sec to go on."

_Call: TypeAlias = dict[str, Any]  # arguments by name: `call` has BoTorch's, and `arguments` palm's


class Optimum(tuple[Any, Any]):
    """BoTorch's pair of candidates and values.

    Attributes:
        results: The bound, the gap and the status of each candidate. Empty if BoTorch found them.
    """

    results: tuple[Result, ...] = ()

    @property
    def result(self) -> Result | None:
        """That of the first candidate."""
        return self.results[0] if self.results else None


class _Step(NamedTuple):
    candidate: Any
    value: Any
    result: Result


class _NoCandidateError(InputError):
    """The rules leave no point, so BoTorch's would break one."""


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
    fallback: bool = False,
    **arguments: Any,
) -> Optimum:
    """The global maximum of an acquisition function, as BoTorch would return it.

    For a sampled acquisition, the proof is of the expectation that it estimates, and the value
    returned is its own. A batch must be `sequential`. With `fallback`, what palm cannot pose goes
    to BoTorch with a warning.

    The arguments that steer BoTorch's local searches matter only then, or with a
    `post_processing_func`, whose results for those searches compete with palm's. Without
    `timeout_sec` a long proof is given up, with a warning. The keywords of `palm.maximize`, such
    as `abs_gap` and `integrality`, go to it.
    """
    call = dict(locals())
    del call["fallback"], call["arguments"]
    if "time_limit" in arguments:
        raise InputError("optimize_acqf takes its time limit as timeout_sec.")
    if timeout_sec is not None:
        call["timeout_sec"] = as_non_negative(timeout_sec, "timeout_sec", finite=False)
    starting = {name: arguments.pop(name) for name in list(arguments) if name not in _OWN_KEYWORDS}
    if ic_generator is None and batch_initial_conditions is None:
        _check_keywords(starting)
    call |= starting | {"q": as_count(q, "q")}
    copies = 1 if return_best_only else _count(num_restarts, raw_samples, batch_initial_conditions)
    read_request(
        "optimize_acqf",
        {name: arguments[name] for name in arguments if name not in _BINDING_KEYWORDS},
    )
    may_fall_back = as_flag(fallback, "fallback")
    try:
        steps = _sequence(call, arguments)
    except InputError as error:
        if not may_fall_back or isinstance(error, _NoCandidateError):
            raise
        return _fall_back(error, call, arguments)

    candidates = torch.cat([step.candidate for step in steps])
    values = torch.cat([step.value for step in steps]).squeeze(0)
    if not return_best_only:
        candidates, values = candidates.repeat(copies, 1, 1), values.repeat(copies)
    found = Optimum((candidates, values if return_acq_values else None))
    found.results = tuple(step.result for step in steps)
    return found


def _fall_back(refusal: InputError, call: _Call, arguments: _Call) -> Optimum:
    if lost := [name for name in _BINDING_KEYWORDS if arguments.get(name) is not None]:
        raise InputError(f"{refusal} BoTorch cannot take over, as it has no {lost[0]}=.") from None
    warn(f"BoTorch's own optimize_acqf took over, and proves nothing. {refusal}")
    if call["raw_samples"] is None and call["batch_initial_conditions"] is None:
        call = call | {"raw_samples": max(_RAW_SAMPLES, call["num_restarts"])}
    return Optimum(_BOTORCHS_OWN(**call))


def _sequence(call: _Call, arguments: _Call) -> list[_Step]:
    """Each point is the best once those before it are pending."""
    functions, count = _functions(call), call["q"]
    if count == 1:
        return [_step(call | {"acq_function": functions[0]}, arguments)]
    seconds = None if call["timeout_sec"] is None else call["timeout_sec"] / count
    call = call | {"q": 1, "acq_function_sequence": None, "timeout_sec": seconds}
    steps: list[_Step] = []
    given = {function: _pending_of(function) for function in functions}
    try:
        for function in functions:
            if steps:
                earlier = [given[function], *(step.candidate for step in steps)]
                function.set_X_pending(torch.cat([it for it in earlier if it is not None], -2))
            steps.append(_step(call | {"acq_function": function}, arguments))
    finally:
        for function, pending in given.items():
            function.set_X_pending(pending)
    return steps


def _pending_of(function: Any) -> Any:
    """An incremental `qLogNEI` keeps them after its baseline, and not in `X_pending`."""
    if getattr(function, "incremental", False) and hasattr(function, "_X_baseline"):
        pending = function.X_baseline[len(function._X_baseline) :]
        return pending if len(pending) else None
    return getattr(function, "X_pending", None)


def _functions(call: _Call) -> list[Any]:
    """The acquisition function of each point, if palm can take such a call."""
    count, sequence = call["q"], call["acq_function_sequence"]
    functions = [call["acq_function"]] * count if sequence is None else list(sequence)
    if len(functions) != count:
        raise InputError(f"acq_function_sequence needs a function for each of the {count} points.")
    for function in functions:
        if not isinstance(function, AcquisitionFunction):
            raise InputError(
                f"acq_function is a {type(function).__name__}, not an acquisition function of "
                "BoTorch. Give a model or an expression to palm.maximize."
            )
    if call["nonlinear_inequality_constraints"]:
        raise InputError(
            "palm cannot bound a Python function. Write each constraint from palm.inputs, and pass "
            "them as constraints=[...] in place of nonlinear_inequality_constraints."
        )
    if count == 1:
        return functions
    if any(isinstance(getattr(it, "acq_func", it), _ANALYTIC) for it in functions):
        raise InputError(
            "An analytic acquisition function takes one point at a time. Use its sampled form, or "
            f"palm.suggest(model, bounds, maximize=True, batch={count}, acquisition='ei')."
        )
    if not call["sequential"]:
        raise InputError("palm proves one point at a time. For a batch, pass sequential=True.")
    if not call["return_best_only"] or call["batch_initial_conditions"] is not None:
        raise InputError(
            "A sequential batch takes no batch_initial_conditions, and needs return_best_only."
        )
    rules = *(call["inequality_constraints"] or ()), *(call["equality_constraints"] or ())
    if any(getattr(rule[0], "ndim", 1) > 1 for rule in rules):
        raise InputError("A sequential batch takes no constraint that links its points.")
    return functions


def _step(call: _Call, arguments: _Call) -> _Step:
    function, bounds, timeout = call["acq_function"], call["bounds"], call["timeout_sec"]
    box, process = _box(bounds, call["fixed_features"] or {}), call["post_processing_func"]
    expression = from_model_within(function, box)
    if (width := expression.dimension) != len(box):
        raise InputError(f"bounds must be a 2 x {width} tensor, with the lower row first.")
    own = arguments.get("constraints", ())
    rules = [
        *(_row(each, len(box), is_equality=False) for each in call["inequality_constraints"] or ()),
        *(_row(each, len(box), is_equality=True) for each in call["equality_constraints"] or ()),
        *(own if isinstance(own, list | tuple) else [own]),
    ]
    arguments = arguments | {"constraints": rules}
    patience = IN_A_LOOP.unless_limited(arguments | {"time_limit": timeout})
    search = partial(_search, expression, patience, arguments)
    seconds = _DEFAULT_SECONDS if timeout is None else timeout
    deadline = time.monotonic() + seconds - compile_seconds()
    result = search(box, seconds / (2 if process else 1))
    if result.x is None and result.status is Status.TIME_LIMIT:
        result = _first_feasible(expression, box, arguments)
    if result.x is None:
        raise _NoCandidateError(f"There is no candidate. {result.message}")
    if not result.success and timeout is None:
        is_given_up = patience is not None and result.status is Status.NODE_LIMIT
        message = _GIVEN_UP if is_given_up else result.message.replace("time_limit", "timeout_sec")
        warn(f"The candidate is not proved best. {message}")

    like = bounds if bounds.is_floating_point() else bounds.double()
    if process is not None:
        changes = {"bounds": like, "return_best_only": True, "timeout_sec": timeout and timeout / 4}
        restarts = partial(_BOTORCHS_OWN, **call | changes)
        has_starts = call["raw_samples"] is not None or call["batch_initial_conditions"] is not None
        problem = read_request("optimize_acqf", arguments).problem(expression, box, maximize=True)
        rounding = Rounding(process, like, problem)
        search = partial(_search, expression, patience, arguments | {"checkpoint": None})
        result = _rounded(
            result, rounding, restarts if has_starts else None, search, deadline, arguments
        )
    candidate = like.new_tensor(result.x)[None]
    with torch.no_grad():
        value = function(candidate[None].to(next(function.parameters(), like)))
    return _Step(candidate, value.to(like).reshape(1), result)


def _search(
    expression: Any, patience: Patience | None, arguments: _Call, bounds: Any, seconds: float
) -> Result:
    def search() -> Result:
        if patience is None:
            return maximize(expression, bounds, time_limit=seconds, **arguments)
        request = read_request("optimize_acqf", arguments | {"time_limit": seconds})
        return request.solve(request.problem(expression, bounds, maximize=True), patience=patience)

    return as_step(search, has_callback="callback" in arguments)


def _first_feasible(expression: Any, box: Floats, arguments: _Call) -> Result:
    """For when time has run out before there is a point."""
    stops = arguments | {"callback": lambda now: now.x is not None}
    found = _search(expression, None, stops, box, _DEFAULT_SECONDS)
    if found.x is None and found.status is Status.INTERRUPTED:
        raise KeyboardInterrupt
    if found.x is None or found.success:
        return found
    return dataclasses.replace(found, status=Status.TIME_LIMIT)


def _rounded(
    unrounded: Result,
    rounding: Rounding,
    restarts: Callable[[], Any] | None,
    search: Callable[[Any, float], Result],
    deadline: float,
    arguments: _Call,
) -> Result:
    """The best feasible point after post-processing. The `deadline` leaves out compiling."""

    def reported() -> Result:
        return rounding.reported(unrounded, arguments.get("abs_gap"), arguments.get("rel_gap", 0.0))

    def solve(bounds: list[Any]) -> Floats | None:
        seconds = max((deadline + compile_seconds() - time.monotonic()) / 2, _LEAST_SECONDS)
        return search(bounds, seconds).x

    assert unrounded.x is not None
    rounding.offer(unrounded.x[None])
    if restarts is not None:  # so that BoTorch's own answer, from the same seed, is never better
        with suppress(CandidateGenerationError):
            rounding.keep(restarts()[0])
    if not (len(rounding.points) and reported().success):
        rounding.search(unrounded.x, solve)
    if not len(rounding.points):
        raise _NoCandidateError(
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


def _box(bounds: Any, fixed: Mapping[int, Any]) -> Floats:
    """A row of low and high for each input."""
    if not torch.is_tensor(bounds) or bounds.ndim != 2 or len(bounds) != 2:
        raise InputError("bounds must be a 2 x d tensor, with the lower row first.")
    box = np.array(as_floats(bounds, "bounds", finite=False).T)
    for column, value in fixed.items():
        place = _columns([column], len(box), "fixed_features")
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
