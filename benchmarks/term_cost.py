"""The cost of one kernel term in one box, in elements of `np.exp` on an array in cache.

Run as `python -m benchmarks.term_cost FOLDER`. It takes each model of six inputs in the folder.
"""

import math
import sys
import time
import timeit
from pathlib import Path

import numpy as np

import palm
from palm._bounds.sums.bounder import SumBounder
from palm._bounds.sums.loops import METHODS
from palm._compiled.workers import Workers
from palm._problem.problem import build_problem
from palm.backends.native import NativeSolver

REPEATS = 7
BOXES = 300


class Timed(NativeSolver):
    seconds = 0.0

    def bound(self, batch):
        started = time.perf_counter()
        answer = super().bound(batch)
        self.seconds += time.perf_counter() - started
        return answer


def least_time(function, number=1):
    return min(timeit.repeat(function, number=number, repeat=REPEATS)) / number


def in_a_solve(model):
    """Seconds in the backend for each box of a whole solve, with the bounds that it chooses."""
    costs = []
    for _ in range(REPEATS):
        solver = Timed()
        result = palm.minimize(model, abs_gap=0.1, rel_gap=0.01, threads=1, backend=solver)
        costs.append(solver.seconds / result.nodes)
    return min(costs)


def alone(model, method):
    """Seconds for each box with one bound and no cutoff, or NaN if the model has no such bound."""
    bounder = SumBounder(build_problem(model).objective.parts[0], Workers())
    bounder.allowed &= np.array(METHODS) == method
    if not bounder.allowed.any():
        return math.nan
    centres = np.random.default_rng(0).random((BOXES, model.dimension))
    half = 0.3 * model.components[0].lengthscales
    corners = centres - half, centres + half
    return least_time(lambda: bounder.screen(*corners, math.inf, math.inf)) / BOXES


def main(folder):
    array = -np.random.default_rng(0).random(2048)
    out = np.empty_like(array)
    unit = least_time(lambda: np.exp(array, out=out), number=1000) / len(array)
    print(f"One element of `np.exp` takes {unit * 1e9:.2f} ns.\n")
    print("| Model | In a solve | " + " | ".join(f"`{name}` alone" for name in METHODS) + " |")
    print("| --- |" + " ---: |" * (len(METHODS) + 1))
    for path in sorted(Path(folder).glob("*.npz")):
        if (model := palm.load(path)).dimension == 6:
            costs = [in_a_solve(model), *(alone(model, method) for method in METHODS)]
            cells = [f"{cost / len(model.alpha) / unit:.1f}".replace("nan", "") for cost in costs]
            print(f"| `{path.stem}` | " + " | ".join(cells) + " |")


if __name__ == "__main__":
    main(sys.argv[1])
