"""`minimize`, `maximize` and `lower_bound`: check the arguments, then hand over to the search."""

from __future__ import annotations

import math
import os
import time
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, replace
from functools import cache
from importlib import import_module
from types import SimpleNamespace
from typing import TYPE_CHECKING, Any

import numpy as np

from palm._algebra.expressions import Expression
from palm._algebra.inputs import points_of
from palm._api.certificates import wants_certificate
from palm._base.arrays import as_count, as_non_negative
from palm._base.errors import InputError
from palm._compiled.clock import loading
from palm._importers import from_model, from_model_within
from palm._problem.options import Options
from palm._problem.result import Result, with_drift
from palm._search.node_solver import NodeSolver, reserved
from palm.backends._registry import resolve_backend

if TYPE_CHECKING:
    from palm._problem.problem import Problem
    from palm._solving.run import Settings

NO_CHECKPOINT = {"checkpoint": "Leave it out: it makes many searches, and a file holds one."}
NO_EXCLUSIONS = {"exclude": "Rule the points out with the bounds or a constraint."}
_NOT_FOR_ALL = {
    "drift": "That is for minimize and maximize.",
    "certificate": "That is for minimize, maximize, verify and window.",
}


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
    drift: Any = None,
    exclude: Any = None,
    apart: float = 0.0,
    checkpoint: str | os.PathLike[str] | None = None,
    executor: Any = None,
    certificate: str | os.PathLike[str] | None = None,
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
        constraints: Comparisons such as `model <= 5`, `at_most`, and scipy's `LinearConstraint`.
        integrality: 1 for each input that must be a whole number, else 0.
        drift: How far each input may be off its set value, in its own units or as a share such as
            `"5%"`: a dict by name, or a list. The answer then has the best worst case, and meets
            every inequality all through the drift.
        exclude: Points that must not be returned, as `predict` takes them, or as results.
        apart: Nor any point within this share of each range from one of those, on every input.
        checkpoint: A file in which to save the search, and from which to continue it.
        executor: A `dask.distributed.Client` on which to run it.
        certificate: A file in which to write a proof of the result, for `palm check`.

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
    drift: Any = None,
    exclude: Any = None,
    apart: float = 0.0,
    checkpoint: str | os.PathLike[str] | None = None,
    executor: Any = None,
    certificate: str | os.PathLike[str] | None = None,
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
    from palm._problem.building import build_problem  # these load the compiler
    from palm._solving.run import bound_one_box

    with reserved(solver):
        return bound_one_box(build_problem(expression, bounds), solver, options)


def _solve(*, maximize: bool, model: Any, bounds: Any, drift: Any, **arguments: Any) -> Result:
    path = arguments.pop("certificate")
    request = read_request("minimize", arguments)
    expression = from_model_within(model, bounds) if drift is None else from_model(model)
    if drift is None and path is None:
        return request.solve(request.problem(expression, bounds, maximize=maximize))
    if drift is not None:
        refuse("A solve with drift", arguments, NO_CHECKPOINT | NO_EXCLUSIONS)
    from palm._problem.building import pose, read_rules, read_space
    from palm._regions.drift import DriftSearch
    from palm._regions.tolerances import Tolerances

    rules = read_rules(request.constraints)
    space = read_space([expression], bounds, rules, request.integrality)
    nominal, proof = pose(expression, space, rules, maximize=maximize), None
    tolerances = None if drift is None else Tolerances.read(drift, space)
    if wants_certificate(path, arguments):
        from palm._certifying.claims import OptimumClaim

        proof = OptimumClaim(path, nominal, rules, tolerances)
    if tolerances is None:
        result = request.solve(nominal)
    else:
        result = DriftSearch(nominal, rules, tolerances, request.solver, request.settings).run()
        result = result if result.x is None else with_drift(result, tolerances.around(result.x))
    if proof:
        proof.certify(result, request.settings)
    return result


def refuse(function: str, arguments: Mapping[str, Any], advice: Mapping[str, str]) -> None:
    """Raise an `InputError` if an argument that has some advice was given."""
    for name, cure in advice.items():
        if (value := arguments.get(name)) is not None and not (np.isscalar(value) and value == 0):
            raise InputError(f"{function} takes no {name}. {cure}")


@dataclass(frozen=True)
class Request:
    """The keyword arguments of a solve, checked as far as they can be without the model."""

    settings: Settings
    solver: NodeSolver
    constraints: Any
    integrality: Any
    exclude: Any
    apart: float | None

    def problem(self, expression: Expression, bounds: Any, *, maximize: bool) -> Problem:
        from palm._problem.building import build_problem

        problem = build_problem(
            expression, bounds, self.constraints, self.integrality, maximize=maximize
        )
        if self.exclude is None:
            return problem
        return problem.excluding(points_of(problem.inputs, self.exclude, "exclude"), self.apart)

    def solve(self, problem: Problem, **changes: Any) -> Result:
        """Run the search, with any settings changed."""
        from palm._solving.run import run

        settings = replace(self.settings, **changes) if changes else self.settings
        with reserved(self.solver):
            return run(problem, self.solver, settings)


def read_request(function: str, arguments: Mapping[str, Any]) -> Request:
    """Check the keyword arguments of `minimize`, as they were given to some function."""
    started = time.monotonic()
    _load_compiler()
    from palm._solving.run import Settings

    if unknown := [name for name in arguments if name not in _DEFAULTS]:
        raise TypeError(f"{function}() got an unexpected keyword argument {unknown[0]!r}")
    refuse(function, arguments, _NOT_FOR_ALL)
    given = SimpleNamespace(**_DEFAULTS | dict(arguments))
    if (callback := given.callback) is not None and not callable(callback):
        raise InputError(f"callback must be a function of the current Result: got {callback!r}.")
    seconds = math.inf if given.time_limit is None else given.time_limit
    nodes = given.node_limit
    settings = Settings(
        abs_gap=None if given.abs_gap is None else as_non_negative(given.abs_gap, "abs_gap"),
        rel_gap=as_non_negative(given.rel_gap, "rel_gap"),
        started=started,
        time_limit=as_non_negative(seconds, "time_limit", finite=False),
        node_limit=math.inf if nodes is None else as_count(nodes, "node_limit", least=0),
        threads=None if given.threads is None else as_count(given.threads, "threads"),
        progress=given.progress,
        callback=callback,
        options=_checked_options(given.options),
        checkpoint=given.checkpoint,
        executor=given.executor,
    )
    apart = None if given.apart is None else as_non_negative(given.apart, "apart")
    if apart is not None and apart >= 1:
        raise InputError(f"apart is a share of each range, and must be below 1: got {apart:g}.")
    rules = (
        list(given.constraints) if isinstance(given.constraints, Iterator) else given.constraints
    )
    solver = resolve_backend(given.backend)
    return Request(settings, solver, rules, given.integrality, given.exclude, apart)


@cache
def _load_compiler() -> None:
    with loading():
        import_module("palm._solving.run")


_DEFAULTS: dict[str, Any] = dict(minimize.__kwdefaults__ or {})
_DEFAULT_OPTIONS = Options()


def _checked_options(options: Options | None) -> Options:
    if options is not None and not isinstance(options, Options):
        raise InputError(
            f"options must be a palm.Options, such as palm.Options.paper(): got {options!r}."
        )
    return options or _DEFAULT_OPTIONS
