"""One BoTorch loop with each `optimize_acqf`: `python -m benchmarks.closed_loop` prints its regret.

Both loops start from the same Sobol points, and refit a default `SingleTaskGP` at every step.
"""

import argparse
import warnings

import numpy as np
import torch
from botorch.acquisition import LogExpectedImprovement
from botorch.optim import optimize_acqf
from botorch.utils.sampling import draw_sobol_samples, manual_seed

from benchmarks.heuristics import BOTORCH_SETTINGS
from benchmarks.models.botorch import fit_process
from benchmarks.models.functions import evaluate
from benchmarks.models.recipe import standardise
from palm._base.arrays import Floats
from palm.integrations import botorch as integration

OPTIMISERS = {"palm": integration.optimize_acqf, "BoTorch": optimize_acqf}
MINIMA = {
    ("branin", 2): 0.397887,
    ("hartmann", 3): -3.86278,
    ("styblinski", 4): -39.166166 * 4,
    ("hartmann", 6): -3.32237,
}
TIE = 0.01  # of the larger regret


def run(optimiser: str, function: str, dimension: int, seed: int, steps: int) -> Floats:
    """The function's values, in the order that the loop met them."""
    box = torch.tensor([[0.0], [1.0]], dtype=torch.float64).expand(2, dimension)
    X = np.asarray(draw_sobol_samples(box, n=2 * dimension + 2, q=1, seed=seed)[:, 0])
    for step in range(steps):
        y = standardise(evaluate(function, X))
        gain = LogExpectedImprovement(fit_process(X, y, "rbf"), best_f=y.min(), maximize=False)
        with manual_seed(1000 * seed + step), warnings.catch_warnings(action="ignore"):
            point, _ = OPTIMISERS[optimiser](gain, box, **BOTORCH_SETTINGS)
        X = np.vstack([X, point.numpy()])
    return evaluate(function, X)


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.closed_loop", description=__doc__)
    parser.add_argument("--steps", type=int, default=20)
    parser.add_argument("--seeds", type=int, default=10)
    options = parser.parse_args()
    if options.steps < 1 or options.seeds < 1:
        parser.error("Give at least one step and one seed.")
    torch.set_num_threads(1)

    print("| Function | Inputs | palm | BoTorch | palm is better, level, worse |")
    print("| --- |" + " ---: |" * 4)
    for (function, dimension), minimum in MINIMA.items():
        ours, theirs = regrets = np.array(
            [
                run(optimiser, function, dimension, seed, options.steps).min() - minimum
                for optimiser in OPTIMISERS
                for seed in range(options.seeds)
            ]
        ).reshape(len(OPTIMISERS), -1)
        cells = [f"{np.median(row):.2g} ({row.min():.2g} to {row.max():.2g})" for row in regrets]
        better, worse = (ours < (1 - TIE) * theirs).sum(), (theirs < (1 - TIE) * ours).sum()
        cells.append(f"{better}, {options.seeds - better - worse}, {worse}")
        print(f"| {function} | {dimension} | {' | '.join(cells)} |", flush=True)


if __name__ == "__main__":
    main()
