"""Local searches from many starts, which prove nothing. Each is repeated over several seeds."""

import statistics
import time
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
from scipy.optimize import minimize

from benchmarks import own
from benchmarks.problem import Outcome, Problem
from palm._base.arrays import Floats
from palm._model.mean import record_of

LEAST_SEEDS, SEEDS = 3, 20
LBFGSB_STARTS = 20
BOTORCH_SETTINGS = {"q": 1, "num_restarts": 10, "raw_samples": 512}


def lbfgsb(problem: Problem, limit: float, threads: int, span: float) -> Outcome:
    """L-BFGS-B with exact gradients, from uniformly random starts."""
    model, box = problem.model, problem.box

    def value_and_gradient(x: Floats) -> tuple[float, Floats]:
        return model.predict(x[None])[0], model.gradient(x[None])[0]

    def search(seed: int) -> Any:
        starts = np.random.default_rng(seed).uniform(box[0], box[1], (LBFGSB_STARTS, len(box.T)))
        results = (
            minimize(value_and_gradient, start, jac=True, method="L-BFGS-B", bounds=box.T)
            for start in starts
        )
        return min(results, key=lambda result: result.fun).x

    return _trials(problem, search, min(limit, 2 * span))


def botorch(problem: Problem, limit: float, threads: int, span: float) -> Outcome:
    """`optimize_acqf` on BoTorch's own acquisition function."""
    import torch
    from botorch.optim import optimize_acqf

    torch.set_num_threads(threads)
    acquisition, bounds = acquisition_of(problem), torch.tensor(problem.box)

    def search(seed: int) -> Any:
        torch.manual_seed(seed)
        return optimize_acqf(acquisition, bounds, **BOTORCH_SETTINGS)[0].numpy()

    return _trials(problem, search, min(limit, 2 * span))


def race(problem: Problem, limit: float, threads: int, span: float) -> Outcome:
    """`botorch`, and palm's values when it is stopped at the same time, and at the limit."""
    own.warm_up()
    theirs = botorch(problem, limit, threads, span)
    early, late = (own.solve_once(problem, seconds, threads) for seconds in (theirs.seconds, limit))
    extras = {"early": early.value, "early seconds": early.seconds, "late": late.value}
    value = min(theirs.value, early.value, late.value)
    return replace(theirs, value=value, bound=late.bound, extras=extras)


def acquisition_of(problem: Problem) -> Any:
    """Minus the objective, as a BoTorch acquisition function of the same process."""
    import torch
    from botorch.acquisition import LogExpectedImprovement, UpperConfidenceBound
    from botorch.models import SingleTaskGP
    from gpytorch.kernels import MaternKernel, RBFKernel, ScaleKernel

    model = problem.model
    (component,) = model.components
    assert record_of(model).uncertainty is not None
    family = {"rbf": RBFKernel, "matern52": MaternKernel}[component.kernel]
    kernel = ScaleKernel(family(ard_num_dims=model.dimension)).double()
    kernel.base_kernel.lengthscale = torch.tensor(component.lengthscales)
    kernel.outputscale = torch.tensor(component.variance, dtype=torch.float64)
    process = SingleTaskGP(
        torch.tensor(model.X),
        torch.tensor(model.y)[:, None],
        torch.tensor(record_of(model).uncertainty.noise)[:, None],
        covar_module=kernel,
        outcome_transform=None,
    )
    process.mean_module.constant = torch.tensor(model.offset, dtype=torch.float64)
    if problem.improvement:
        best = torch.tensor(model.y.min())
        return LogExpectedImprovement(process.eval(), best_f=best, maximize=False)
    return UpperConfidenceBound(process.eval(), beta=problem.kappa**2, maximize=False)


def _trials(problem: Problem, search: Callable[[int], Any], limit: float) -> Outcome:
    values: list[float] = []
    times: list[float] = []
    while len(values) < LEAST_SEEDS or (len(values) < SEEDS and sum(times) < limit):
        started = time.perf_counter()
        x = search(len(values))
        times.append(time.perf_counter() - started)
        values.append(problem.value(x))
    return Outcome("unproved", statistics.median(times), min(values), trials=values)
