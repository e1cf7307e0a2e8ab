"""Proofs of problems that are put together, each beside the proof of one of its parts."""

import statistics
import time
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

import palm
from benchmarks.catalogue import Catalogue
from benchmarks.models.functions import evaluate
from benchmarks.models.names import WIDE
from benchmarks.models.published import read_rows
from benchmarks.models.recipe import latin_hypercube, standardise
from benchmarks.report import Table

TIGHT = {"abs_gap": 0.01, "rel_gap": 0.0}
LIMIT, TABLE_LIMIT = 3.0, 40.0  # seconds
REPEATED = 0.5  # a quicker solve is timed again, as the first may have loaded code
PAIRS = (
    *(("hartmann", "styblinski"), ("ackley", "levy"), ("rosenbrock", "michalewicz")),
    *(("rastrigin", "hartmann"), ("griewank", "dixon"), ("schwefel", "ackley")),
)
WEIGHTS = (0.6, 0.4)


class Timed(NamedTuple):
    seconds: float
    is_proved: bool


def timed(objective: palm.Expression, limit: float = LIMIT, **settings: Any) -> Timed:
    settings = {"threads": 1, "progress": False, "time_limit": limit} | settings
    runs: list[Timed] = []
    while not runs or (len(runs) < 2 and runs[0].seconds < REPEATED):
        started = time.perf_counter()
        result = palm.minimize(objective, **settings)
        runs.append(Timed(time.perf_counter() - started, result.success))
    return min(runs)


def costs(catalogue: Catalogue) -> Iterator[tuple[Timed, Timed]]:
    for problem in catalogue.problems(WIDE):
        x, settings = palm.inputs(problem.model.dimension), TIGHT | {"bounds": problem.box.T}
        total = problem.model + 0.1 * x[0] ** 2 + 0.1 * x[1] * x[2]
        yield timed(problem.model, **settings), timed(total, **settings)


def outputs() -> Iterator[tuple[Timed, Timed]]:
    """BoTorch's default fit to two functions at 40 points. The first alone, then their sum."""
    import torch
    from botorch.acquisition import LogExpectedImprovement
    from botorch.acquisition.objective import ScalarizedPosteriorTransform
    from botorch.fit import fit_gpytorch_mll
    from botorch.models import SingleTaskGP
    from botorch.utils.sampling import manual_seed
    from gpytorch.mlls import ExactMarginalLogLikelihood

    for seed, functions in enumerate(PAIRS):
        X = latin_hypercube(40, 6, np.random.default_rng(seed))
        Y = -np.column_stack([standardise(evaluate(function, X)) for function in functions])
        process = SingleTaskGP(torch.tensor(X), torch.tensor(Y))
        with manual_seed(0):
            fit_gpytorch_mll(ExactMarginalLogLikelihood(process.likelihood, process))
        solves = []
        for weights in (1.0, 0.0), WEIGHTS:
            transform = ScalarizedPosteriorTransform(torch.tensor(weights, dtype=torch.float64))
            gain = palm.from_model(LogExpectedImprovement(process, (Y @ weights).max(), transform))
            if not seed:  # each number of outputs has its own compiled loop
                palm.minimize(-gain, [(0, 1)] * 6, node_limit=8, progress=False)
            solves.append(timed(-gain, bounds=[(0, 1)] * 6))
        yield solves[0], solves[1]


def row(label: str, pairs: list[tuple[Timed, Timed]]) -> list[str]:
    medians = [statistics.median(it.seconds for it in side) for side in zip(*pairs, strict=True)]
    ratio = statistics.median(whole.seconds / part.seconds for part, whole in pairs)
    proved = f"{sum(whole.is_proved for _, whole in pairs)} of {len(pairs)}"
    return [label, proved, *(f"{1e3 * it:.0f} ms" for it in medians), f"{ratio:.1f}"]


def concrete(catalogue: Catalogue) -> Iterator[str]:
    """The fit that the command makes, and the benchmarks' own, whose outcome is negated."""
    for table in catalogue.tables.glob("concrete.csv") if catalogue.tables else ():
        rows = read_rows(table)
        model = palm.fit(rows[:, :-1], rows[:, -1], progress=False)
        objectives = -model, -palm.ucb(model, 2.0), catalogue.problem("concrete_matern52").model
        runs = [timed(objective, TABLE_LIMIT, threads=2) for objective in objectives]
        mean, hope, other = (f"{'' if it.is_proved else 'over '}{it.seconds:.1f} s" for it in runs)
        yield (
            f"On two threads and at the default gaps, palm's fit to `concrete.csv` has its highest "
            f"mean proved in {mean}, and its highest mean + 2 sd in {hope}. With replicates "
            f"averaged first, the fit has shorter lengthscales, and its mean takes {other}."
        )


def measure(catalogue: Catalogue) -> str:
    rows = [
        row("A wide mean, then plus a cost", list(costs(catalogue))),
        row("Log EI of one output, then of a sum of two", list(outputs())),
    ]
    header = ["Problem", f"Proved in {LIMIT:g} s", "Median, the part", "The whole", "Median ratio"]
    return "\n\n".join([str(Table(header, rows)), *concrete(catalogue)])
