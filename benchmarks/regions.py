"""Drift and windows: their time, volume and memory, and the ranges that users find today."""

import itertools
import statistics
import time
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import numpy as np
from scipy.stats import qmc

import palm
from benchmarks import own
from benchmarks.catalogue import Catalogue
from benchmarks.memory import peak_megabytes
from benchmarks.models.names import EASIER, HARD, WIDE
from benchmarks.problem import Problem
from benchmarks.report import Table
from palm._base.arrays import Bools, Floats
from palm._model.mean import rebuild

QUIET = {"threads": 1, "progress": False}
DRIFT = 0.05  # of every range
LIMIT, WIDE_LIMIT = 4.0, 10.0  # seconds
CELLS = {2: 201, 3: 41}  # of the grid along each input
SEEDS, SAMPLES = 5, 10_000
TRACED = ("eggholder_n15000", "wide/ackley_d15_n150_rbf")


def plain(problem: Problem, **settings: Any) -> palm.Result:
    return palm.minimize(rebuild(problem.model), abs_gap=0.01, rel_gap=0.0, **QUIET | settings)


def drift(problem: Problem, limit: float) -> palm.Result:
    return plain(problem, drift=list(DRIFT * np.ptp(problem.box, axis=0)), time_limit=limit)


def window(problem: Problem, limit: float, level: float) -> palm.Window:
    return palm.window([rebuild(problem.model) <= level], time_limit=limit, **QUIET)


def works(problem: Problem, limit: float) -> dict[str, Callable[[], Any]]:
    level = plain(problem, time_limit=limit).fun + 1.0
    return {
        "Drift": partial(drift, problem, limit),
        "Window": partial(window, problem, limit, level),
    }


def speeds(label: str, problems: list[Problem], limit: float) -> Iterator[list[str]]:
    """A row for drift and one for windows."""
    runs: dict[str, list[tuple[float, Any]]] = {"Drift": [], "Window": []}
    for problem in problems:
        for name, work in works(problem, limit).items():
            started = time.perf_counter()
            answer = work()
            runs[name].append((time.perf_counter() - started, answer))
    for name, timed in runs.items():
        proved = sum(answer.success for _, answer in timed)
        safe = sum((a.x if name == "Drift" else a.lower) is not None for _, a in timed)
        median = statistics.median(seconds for seconds, _ in timed)
        share = f"{proved} of {len(timed)} in {limit:g} s"
        yield [f"{name}, {label}", share, f"{median:.2f} s", f"{safe} of {len(timed)}"]


def largest_box(is_good: Bools) -> float:
    """The share of the volume in the largest box of good points of a grid."""
    cells = len(is_good) - 1
    if is_good.ndim == 1:
        gaps = np.diff(np.flatnonzero(np.r_[True, ~is_good, True]))
        return max(gaps.max() - 2, 0) / cells
    best = 0.0
    for start in range(cells):
        slabs = np.logical_and.accumulate(is_good[start:])
        for width in range(cells - start, 0, -1):
            if width / cells * slabs[width].mean() > best:
                best = max(best, width / cells * largest_box(slabs[width]))
    return best


def rugged(dimension: int, rng: np.random.Generator) -> palm.PosteriorMean:
    """A mean with several peaks."""
    X = qmc.LatinHypercube(dimension, rng=rng).random(30 * dimension)
    waves = rng.normal(scale=7.0, size=(dimension, 12))
    y = np.cos(X @ waves + rng.uniform(0, 2 * np.pi, 12)).sum(axis=1)
    return palm.PosteriorMean.from_data(X, y / y.std(), lengthscales=0.18, noise=0.01)


def volumes(dimension: int) -> Iterator[float]:
    """Of a window under two limits, against the largest box on a grid."""
    axis = np.linspace(0, 1, CELLS[dimension])
    grid = np.array(list(itertools.product(axis, repeat=dimension)))
    for seed in range(SEEDS):
        rng = np.random.default_rng([dimension, seed])
        models = rugged(dimension, rng), rugged(dimension, rng)
        values = np.array([model.predict(grid) for model in models])
        levels = np.quantile(values, 0.6, axis=1)
        is_good = (levels >= values.T).all(axis=1).reshape([len(axis)] * dimension)
        claims = [model <= level for model, level in zip(models, levels, strict=True)]
        yield palm.window(claims, [(0, 1)] * dimension, **QUIET).share / largest_box(is_good)


def one_at_a_time(problem: Problem, centre: Floats, level: float) -> Floats:
    """Each input's range about a point while the others stay there."""
    box = np.array([centre, centre])
    for side, axis in np.ndindex(box.shape):
        line = np.tile(centre, (400, 1))
        line[:, axis] = np.linspace(centre[axis], problem.box[side, axis], len(line))
        is_good = np.logical_and.accumulate(problem.model.predict(line) <= level)
        box[side, axis] = line[is_good, axis][-1]
    return box


def sampled(problem: Problem, centre: Floats, level: float) -> Floats:
    """Those ranges, drawn in by 5% at a time until every one of many random points is good."""
    box, rng = one_at_a_time(problem, centre, level), np.random.default_rng(0)
    while any(
        problem.model.predict(rng.uniform(*box, (count, len(centre)))).max() > level
        for count in (SAMPLES // 50, SAMPLES)
    ):
        box = centre + 0.95 * (box - centre)
    return box


def habits(problems: list[Problem]) -> Table:
    rows = []
    for label, habit in {"One input at a time": one_at_a_time, "10,000 samples": sampled}.items():
        excesses = []
        for problem in problems:
            best = plain(problem, time_limit=LIMIT)
            box = habit(problem, best.x, best.fun + 1.0)
            worst = palm.maximize(problem.model, box.T, abs_gap=1e-3, time_limit=LIMIT, **QUIET)
            excesses.append(worst.fun - best.fun - 1.0)
        broken = [excess for excess in excesses if excess > 0] or [0.0]
        sizes = f"{statistics.median(broken):.2f}", f"{max(broken):.2f}"
        rows.append([label, f"{np.count_nonzero(broken)} of {len(problems)}", *sizes])
    return Table(["Ranges from", "Break their limit", "Median excess", "Largest"], rows)


def memory(problems: Iterator[Problem]) -> Table:
    def row(problem: Problem) -> list[str]:
        peaks = map(peak_megabytes, [partial(plain, problem), *works(problem, 60.0).values()])
        return [f"`{problem.name}`", *(f"{peak:.0f} MB" for peak in peaks)]

    return Table(["Peak of a process", "Plain solve", "Drift", "Window"], list(map(row, problems)))


def measure(catalogue: Catalogue) -> str:
    own.warm_up()
    small = [p for p in catalogue.problems([*EASIER, *HARD]) if 2 <= p.model.dimension <= 9]
    wide = [p for p in catalogue.problems(WIDE) if p.model.dimension <= 20]
    rows = [*speeds("2 to 9 inputs", small, LIMIT), *speeds("15 to 20 inputs", wide, WIDE_LIMIT)]
    ratios = [ratio for dimension in CELLS for ratio in volumes(dimension)]
    parts = (
        Table(["Work", "Finished", "Median time", "With a safe answer"], rows),
        f"On {len(ratios)} problems of 2 and 3 inputs, a window has {min(ratios):.0%} to "
        f"{max(ratios):.0%} of the volume of the largest box on a grid.",
        habits([problem for problem in small if len(problem.model.X) <= 1000]),
        memory(catalogue.problems(TRACED)),
    )
    return "\n\n".join(map(str, parts))
