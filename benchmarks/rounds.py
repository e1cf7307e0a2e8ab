"""Exclusions, Pareto fronts and large batches."""

import statistics
import time
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from pymoo.algorithms.moo.nsga2 import NSGA2
from pymoo.core.problem import Problem
from pymoo.indicators.hv import HV
from pymoo.optimize import minimize
from pymoo.termination.max_time import TimeBasedTermination

import palm
from benchmarks.catalogue import Catalogue
from benchmarks.memory import peak_megabytes
from palm._base.arrays import Floats
from palm._model.mean import record_of

FRONTS = {
    "Two of 4 inputs": ("schwefel_d4_n100_seed0", "schwefel_d4_n100_seed1"),
    "Two others of 4": ("schwefel_d4_n100_seed2", "schwefel_d4_n100_seed3"),
    "Two of 2 inputs": ("eggholder_n100_seed0", "schwefel_d2_n100_seed0"),
    "Three of 4 inputs": tuple(f"schwefel_d4_n100_seed{seed}" for seed in range(3)),
}
TARGET = 2.0  # seconds that NSGA-II also gets, however soon palm is done
SEEDS, REPEATS = 3, 3
FITTED_ROWS, EXCLUDED_ROWS = 300, 1000
LARGE, BATCH_LIMIT = (2500, 100), 2.0  # rows and inputs, and seconds


def timed(solve: Callable[[], Any], repeats: int = REPEATS) -> tuple[Any, float]:
    """The result and the median time, after a warm-up."""
    results = [solve() for _ in range(repeats + 1)]
    return results[-1], statistics.median(result.seconds for result in results[1:])


def exclusions(table: Path) -> Iterator[str]:
    runs = pd.read_csv(table).drop(columns="entry")
    settings, fitted = runs.iloc[:, :-1], runs.sample(FITTED_ROWS, random_state=0)
    model = palm.fit(fitted.iloc[:, :-1], fitted.iloc[:, -1], progress=False)
    bounds = {name: palm.Choice(runs[name].unique()) for name in settings.select_dtypes("number")}
    ranked = settings.iloc[np.argsort(-model.predict(settings))]
    cases = {
        "None": ranked[:0],
        f"{EXCLUDED_ROWS:,} at random": settings.sample(EXCLUDED_ROWS, random_state=1),
        f"The {EXCLUDED_ROWS:,} best": ranked[:EXCLUDED_ROWS],
    }
    yield "| Rows excluded | Boxes | Time | Against none |\n| --- | ---: | ---: | ---: |"
    times = []
    for label, rows in cases.items():
        solve = partial(palm.maximize, model, bounds, exclude=rows, threads=1, progress=False)
        result, seconds = timed(solve)
        assert result.success
        assert result.bound >= model.predict(settings.drop(rows.index)).max()
        times.append(seconds)
        yield f"| {label} | {result.nodes:,} | {1e3 * seconds:.0f} ms | {seconds / times[0]:.1f} |"


class Models(Problem):  # type: ignore[misc]
    """Minimise each model over the first one's box, a population at a time."""

    def __init__(self, models: Sequence[palm.PosteriorMean]) -> None:
        lower, upper = record_of(models[0]).domain
        super().__init__(n_var=len(lower), n_obj=len(models), xl=lower, xu=upper)
        self.models = models

    def _evaluate(self, x: Floats, out: dict[str, Floats], *args: Any, **kwargs: Any) -> None:
        out["F"] = np.column_stack([model.predict(x) for model in self.models])


def nsga2(models: Sequence[palm.PosteriorMean], seconds: float, seed: int) -> Floats:
    found = minimize(Models(models), NSGA2(), TimeBasedTermination(seconds), seed=seed)
    return np.asarray(found.F)


def fronts() -> Iterator[str]:
    yield (
        "| Models | palm | Points | Hypervolume | NSGA-II, same time "
        f"| NSGA-II, {TARGET:g} s |\n| --- |" + " ---: |" * 5
    )
    for label, names in FRONTS.items():
        models = [Catalogue().problem(name).model for name in names]
        box = record_of(models[0]).domain.T
        solve = partial(palm.pareto, models, box, maximize=False, threads=1, progress=False)
        front, seconds = timed(solve, REPEATS if len(models) == 2 else 1)
        assert front.success
        ideal, ranges = front.values.min(axis=0), np.ptp(front.values, axis=0)
        volume = HV(ref_point=np.full(len(models), 1.1))
        cells = [
            f"{seconds:.2f} s",
            f"{len(front.x):,}",
            f"{volume((front.values - ideal) / ranges):.4f}",
        ]
        for limit in (seconds, TARGET):
            trials = [nsga2(models, limit, seed) for seed in range(SEEDS)]
            for values in trials:  # the promise covers their points too
                assert (front.values - front.gap <= values[:, None]).all(axis=2).any(axis=1).all()
            volumes = [volume((values - ideal) / ranges) for values in trials]
            cells.append(f"{statistics.median(volumes):.4f} (best {max(volumes):.4f})")
        yield f"| {label} | {' | '.join(cells)} |"


def large_batch(size: int) -> float:
    """The seconds of the whole call."""
    X = np.random.default_rng(0).random(LARGE)
    model = palm.PosteriorMean.from_data(X, np.sin(X.sum(axis=1)), lengthscales=3.0, noise=0.01)
    started = time.perf_counter()
    palm.suggest(
        model, maximize=True, batch=size, time_limit=BATCH_LIMIT, threads=1, progress=False
    )
    return time.perf_counter() - started


def batches() -> Iterator[str]:
    yield "| Batch | Time | Peak memory of its process |\n| --- | ---: | ---: |"
    for size in (1, 20):
        peak = peak_megabytes(partial(large_batch, size))
        yield f"| {size} | {large_batch(size):.2f} s | {peak:.0f} MB |"


def measure(catalogue: Catalogue) -> str:
    tables = map(exclusions, catalogue.tables.glob("arylation.csv") if catalogue.tables else ())
    return "\n\n".join(map("\n".join, [*tables, fronts(), batches()]))
