"""`PalmSampler` beside Optuna's own: `python -m benchmarks.samplers` prints a Markdown table.

With the same seed, every sampler is given the same random trials to start from.
"""

import argparse
import math
import statistics
import time
import warnings
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import optuna

from benchmarks.models.functions import evaluate
from palm.integrations.optuna import PalmSampler

STARTUP = 10
SAMPLERS = {
    "`PalmSampler`": PalmSampler,
    "`GPSampler`": optuna.samplers.GPSampler,
    "TPE": optuna.samplers.TPESampler,
}


def continuous(function: str, dimension: int, trial: Any) -> float:
    point = [trial.suggest_float(f"x{axis}", 0, 1) for axis in range(dimension)]
    return float(evaluate(function, np.array([point]))[0])


def mixed(trial: Any) -> float:
    """A made-up training loss, whose best rate depends on the depth and the optimiser."""
    rate = trial.suggest_float("rate", 1e-5, 1.0, log=True)
    dropout = trial.suggest_float("dropout", 0.0, 0.5, step=0.05)
    depth = trial.suggest_int("depth", 1, 12)
    best_rates = {"sgd": -1.0, "adam": -2.5, "rmsprop": -3.0}
    optimiser = trial.suggest_categorical("optimiser", list(best_rates))
    miss = math.log10(rate) - best_rates[optimiser] + depth / 12
    fit = math.log1p(miss**2) + math.log(depth / 7) ** 2 + 4 * (dropout - 0.2) ** 2
    return float(fit + 0.3 * (optimiser != "adam"))


PROBLEMS: dict[str, tuple[Callable[[Any], float], float]] = {  # each with its minimum
    "Branin, 2 inputs": (partial(continuous, "branin", 2), 0.397887),
    "Styblinski-Tang, 3": (partial(continuous, "styblinski", 3), -39.166166 * 3),
    "Hartmann, 6": (partial(continuous, "hartmann", 6), -3.32237),
    "Mixed, 4": (mixed, 0.0),
}


def run(
    sampler: Any, objective: Callable[[Any], float], seed: int, trials: int
) -> tuple[float, float]:
    """The best value, and the CPU seconds of a trial after the random ones."""
    study = optuna.create_study(sampler=optuna.samplers.RandomSampler(seed=seed))
    study.optimize(objective, n_trials=STARTUP)
    study.sampler, began = sampler(seed=seed, n_startup_trials=STARTUP), time.process_time()
    study.optimize(objective, n_trials=trials - STARTUP)
    return study.best_value, (time.process_time() - began) / (trials - STARTUP)


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.samplers", description=__doc__)
    parser.add_argument("--trials", type=int, default=30, help=f"of which {STARTUP} are random")
    parser.add_argument("--seeds", type=int, default=10)
    options = parser.parse_args()
    if options.trials <= STARTUP or options.seeds < 1:
        parser.error(f"Give more than {STARTUP} trials, and at least one seed.")
    warnings.simplefilter("ignore")
    optuna.logging.set_verbosity(optuna.logging.ERROR)
    for sampler in SAMPLERS.values():  # so that no import or compiling is timed
        for objective in (PROBLEMS["Branin, 2 inputs"][0], mixed):
            run(sampler, objective, 0, STARTUP + 1)

    print(f"| Function | {' | '.join(SAMPLERS)} |\n| --- |" + " ---: |" * len(SAMPLERS))
    for label, (objective, minimum) in PROBLEMS.items():
        cells = []
        for sampler in SAMPLERS.values():
            runs = [run(sampler, objective, seed, options.trials) for seed in range(options.seeds)]
            regrets = [best - minimum for best, _ in runs]
            cells.append(
                f"{statistics.median(regrets):.2g} ({min(regrets):.2g} to {max(regrets):.2g}), "
                f"{1e3 * statistics.mean(seconds for _, seconds in runs):.0f} ms"
            )
        print(f"| {label} | {' | '.join(cells)} |", flush=True)


if __name__ == "__main__":
    main()
