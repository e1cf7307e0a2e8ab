"""`minimize`, `maximize` and `lower_bound`: check the arguments, then hand over to the search."""

import math
import os
import time
from collections.abc import Callable
from typing import Any

from palm._base.arrays import as_count, as_non_negative
from palm._base.errors import InputError
from palm._importers import from_model
from palm._problem.options import Options
from palm._problem.result import Result
from palm._search.node_solver import NodeSolver, reserved
from palm.backends._registry import resolve_backend


def minimize(
    model: Any,
    bounds: Any = None,
    *,
    backend: str | NodeSolver | None = None,
    abs_gap: float | None = None,
    rel_gap: float = 0.0,
    time_limit: float | None = None,
    node_limit: int | None = None,
    threads: int | None = None,
    progress: bool | None = None,
    callback: Callable[[Result], object] | None = None,
    options: Options | None = None,
    constraints: Any = (),
    integrality: Any = None,
    checkpoint: str | os.PathLike[str] | None = None,
    executor: Any = None,
) -> Result:
    """Find the global minimum of a model or expression, with a lower bound that proves it.

    Args:
        model: A palm model or expression, or anything that `from_model` accepts.
        bounds: A `(low, high)` pair or a `Choice` for each input, as a list or a dict by name;
            `scipy.optimize.Bounds`; or a 2 x D torch tensor. By default, the training range.
        backend: A backend's name or a `NodeSolver`. By default `PALM_BACKEND`, else `"auto"`.
        abs_gap, rel_gap: Stop when `gap <= max(abs_gap, rel_gap * abs(fun))`. By default `abs_gap`
            is 1e-4 of the objective's spread.
        time_limit: Seconds, set-up included.
        node_limit: The most boxes to bound.
        threads: By default, one for each available core. The answer does not depend on it.
        progress: Show a live display on stderr. By default, on a terminal or in a notebook once
            the solve passes a second.
        callback: Called with the current `Result` after each batch. A true value stops the search.
        options: Settings of the method.
        constraints: Comparisons such as `model <= 5`, and scipy's `LinearConstraint`.
        integrality: 1 for each input that must be a whole number, else 0.
        checkpoint: A file in which to save the search, and from which to continue it.
        executor: A `dask.distributed.Client` on which to run it.

    Ctrl-C stops the search and returns the best point so far, with a valid bound.
    """
    return _solve(maximize=False, **locals())


def maximize(
    model: Any,
    bounds: Any = None,
    *,
    backend: str | NodeSolver | None = None,
    abs_gap: float | None = None,
    rel_gap: float = 0.0,
    time_limit: float | None = None,
    node_limit: int | None = None,
    threads: int | None = None,
    progress: bool | None = None,
    callback: Callable[[Result], object] | None = None,
    options: Options | None = None,
    constraints: Any = (),
    integrality: Any = None,
    checkpoint: str | os.PathLike[str] | None = None,
    executor: Any = None,
) -> Result:
    """Find the global maximum, with an upper bound that proves it. See `minimize`."""
    return _solve(maximize=True, **locals())


def lower_bound(
    model: Any,
    bounds: Any,
    *,
    backend: str | NodeSolver | None = None,
    options: Options | None = None,
) -> float:
    """A number that the model never falls below in one box, found without branching."""
    solver, options = resolve_backend(backend), _checked_options(options)
    expression = from_model(model)
    from palm._problem.problem import build_problem  # these load the compiler
    from palm._solving.run import bound_one_box

    with reserved(solver):
        return bound_one_box(build_problem(expression, bounds), solver, options)


def _solve(
    *,
    maximize: bool,
    model: Any,
    bounds: Any,
    backend: str | NodeSolver | None,
    abs_gap: float | None,
    rel_gap: float,
    time_limit: float | None,
    node_limit: int | None,
    threads: int | None,
    progress: bool | None,
    callback: Callable[[Result], object] | None,
    options: Options | None,
    constraints: Any,
    integrality: Any,
    checkpoint: str | os.PathLike[str] | None,
    executor: Any,
) -> Result:
    started = time.monotonic()
    from palm._problem.problem import build_problem  # these load the compiler
    from palm._solving.run import Settings, run

    if callback is not None and not callable(callback):
        raise InputError(f"callback must be a function of the current Result: got {callback!r}.")
    seconds = math.inf if time_limit is None else time_limit
    settings = Settings(
        abs_gap=None if abs_gap is None else as_non_negative(abs_gap, "abs_gap"),
        rel_gap=as_non_negative(rel_gap, "rel_gap"),
        started=started,
        time_limit=as_non_negative(seconds, "time_limit", finite=False),
        node_limit=math.inf if node_limit is None else as_count(node_limit, "node_limit", least=0),
        threads=None if threads is None else as_count(threads, "threads"),
        progress=progress,
        callback=callback,
        options=_checked_options(options),
        checkpoint=checkpoint,
        executor=executor,
    )
    solver = resolve_backend(backend)
    problem = build_problem(from_model(model), bounds, constraints, integrality, maximize=maximize)
    with reserved(solver):
        return run(problem, solver, settings)


def _checked_options(options: Options | None) -> Options:
    if options is not None and not isinstance(options, Options):
        raise InputError(
            f"options must be a palm.Options, such as palm.Options.paper(): got {options!r}."
        )
    return options or Options()
