"""Simulated campaigns: how often a spec is truly met.

Each has a Latin hypercube, two rounds of `suggest` and a last fit, all on noisy measurements of a
known function. The objective pulls against the spec, as yield does against purity.
"""

import argparse
import statistics
import subprocess
import sys
import time
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

import numpy as np
from scipy.stats import qmc

import palm
from palm._base.arrays import Floats
from palm._fitting.fit import fit_and_validate
from palm._model.certainty import Certainty
from palm._model.confidence import Limit

CONFIDENCE = 0.95
ROUNDS, BATCH = 2, 3
NOISES = 0.02, 0.05, 0.15  # of the outcome's standard deviation over the box
SPECS = 0.7, 0.5, 0.85  # quantiles of the outcome over the box. The rounds aim at the first
SEARCH = {"abs_gap": 0.02, "node_limit": 100, "threads": 1, "progress": False}


def reactor(heat, duration, ratio, catalyst):
    """The share of the wanted product, in A -> B -> C."""
    first, second = (0.5 + catalyst) * np.exp(2 * heat), 0.08 * (1 + ratio) * np.exp(3.2 * heat)
    hours = 0.2 + 1.3 * duration
    made = first / (first - second) * (np.exp(-second * hours) - np.exp(-first * hours))
    return made / (1 - np.exp(-first * hours))


def branin(a, b):
    a, b = 15 * a - 5, 15 * b
    return -((b - 0.1292 * a**2 + 1.5915 * a - 6) ** 2) - 9.602 * np.cos(a)


def saddle(a, b, c, d):
    return a * b - 2 * (c - 0.4) ** 2 + 0.5 * d - (a - 0.7) ** 2


def ridge(a, b, c):
    return np.tanh(5 * (a + 0.6 * b - 0.9)) + 0.4 * np.sin(4 * c)


def waves(a, b, c, d, e):
    return np.sin(3 * a + 2 * b) + 0.6 * np.cos(4 * c - d) + 0.3 * e * a


def friedman(a, b, c, d, e):
    return 10 * np.sin(np.pi * a * b) + 20 * (c - 0.5) ** 2 + 10 * d + 5 * e


def ishigami(a, b, c):
    a, b, c = (np.pi * (2 * item - 1) for item in (a, b, c))
    return np.sin(a) * (1 + 0.1 * c**4) + 7 * np.sin(b) ** 2


def camel(a, b):
    a, b = 4 * a - 2, 2 * b - 1
    return -((4 - 2.1 * a**2 + a**4 / 3) * a**2 + a * b + 4 * (b**2 - 1) * b**2)


def enzyme(substrate, acidity, heat, inhibitor):
    """Michaelis-Menten, with a best pH and a temperature at which the enzyme unfolds."""
    rate = (0.1 + substrate) / (0.3 * (1 + 3 * inhibitor) + 0.1 + substrate)
    return rate * np.exp(1.5 * heat - 6 * (acidity - 0.55) ** 2) / (1 + np.exp(12 * (heat - 0.75)))


def beam(length, width, depth, load, modulus, taper):
    """Minus the deflection of a cantilever."""
    stiffness = (1 + modulus) * (1 + width) * (1 + 0.6 * depth) ** 3 * (1 - 0.2 * taper)
    return -(1 + load) * (1 + 0.5 * length) ** 3 / stiffness


# How many campaigns each gets. The widening of the deviations was chosen on the first group alone.
CHOSEN_ON = dict.fromkeys([reactor, branin, saddle, ridge, waves], 16)
HELD_OUT = {friedman: 15, ishigami: 15, camel: 15, enzyme: 6, beam: 6}


class Campaign(NamedTuple):
    """The last models, and the truth about the outcome that has a spec."""

    objective: palm.PosteriorMean
    outcome: palm.PosteriorMean
    truth: Callable[[Floats], Floats]
    specs: Floats


def simulate(function, seed):
    random, count = np.random.default_rng(seed), function.__code__.co_argcount
    everywhere = function(*random.random((count, 4000)))
    tilt, noise = random.normal(size=count), NOISES[seed % len(NOISES)]

    def truth(X):
        return (function(*X.T) - everywhere.mean()) / everywhere.std()

    def measure(X):
        gain = (X - 0.5) @ tilt * 12**0.5 / np.linalg.norm(tilt) - 0.7 * truth(X)
        return np.column_stack([gain, truth(X)]) + noise * random.normal(size=(len(X), 2))

    specs = (np.quantile(everywhere, SPECS) - everywhere.mean()) / everywhere.std()
    X = qmc.LatinHypercube(count, seed=seed).random(4 * count + 6)
    Y, box = measure(X), [(0, 1)] * count
    for _ in range(ROUNDS):
        gain, outcome = (fit_and_validate(X, y, scored=False).model for y in Y.T)
        rules = {"constraints": [outcome >= specs[0]], **SEARCH}
        found = palm.suggest(gain, box, maximize=True, batch=BATCH, **rules)
        new = np.reshape([item.x for item in found if item.x is not None], (-1, count))
        X, Y = np.vstack([X, new]), np.vstack([Y, measure(new)])
    gain = fit_and_validate(X, Y[:, 0], scored=False).model
    return Campaign(gain, palm.fit(X, Y[:, 1], progress=False), truth, specs)


def verdicts(campaign):
    """For each spec and each way to hold it: 1 if it is truly met, 0 if not, NaN with no answer."""
    model, known = campaign.outcome, Certainty(campaign.outcome)
    as_fitted = palm.lcb(model, statistics.NormalDist().inv_cdf(CONFIDENCE))
    for spec in campaign.specs.tolist():
        widened = Limit([lambda outcomes, spec=spec: spec - outcomes[0]], [known])
        ways = [model >= spec], [as_fitted >= spec], widened.constraints(CONFIDENCE)
        box = [(0, 1)] * model.dimension
        points = (palm.maximize(campaign.objective, box, constraints=w, **SEARCH).x for w in ways)
        yield [np.nan if x is None else float(campaign.truth(x[None])[0] >= spec) for x in points]


def row(name, coverages, met):
    answered, passed = np.isfinite(met).sum(axis=0), np.nansum(met, axis=0)
    cells = (f"{p / max(n, 1):.0%} of {n}" for p, n in zip(passed, answered, strict=True))
    return f"| {name} | {np.mean(coverages):.0%} | {' | '.join(cells)} |"


def campaigns(functions, seeds):
    yield "| Function | Coverage | No confidence | 95%, as fitted | 95%, widened |"
    yield "| --- |" + " ---: |" * 4
    coverages, met = [], []
    for function, usual in functions.items():
        runs = [simulate(function, seed) for seed in range(seeds or usual)]
        coverages.append([run.outcome.quality.coverage for run in runs])
        met.append([verdict for run in runs for verdict in verdicts(run)])
        name = f"`{function.__name__}`, {function.__code__.co_argcount} inputs"
        yield row(name, coverages[-1], met[-1])
    yield row("All", np.concatenate(coverages), np.vstack(met))


def windows(table):
    """The whole command, from the start of its process. The first run may have to compile."""
    for purity in (95, 95, 97):
        limits = "--limit", "yield >= 80", "--limit", f"purity >= {purity}"
        command = [sys.executable, "-m", "palm", "window", table, *limits, "--confidence", "0.95"]
        began = time.perf_counter()
        subprocess.run(command, check=True, capture_output=True)
        yield f"A window for a purity of {purity}: {time.perf_counter() - began:.1f} s"


def measure(_catalogue):
    return "\n".join(campaigns(HELD_OUT, None))


def main():
    parser = argparse.ArgumentParser(prog="python -m benchmarks.campaigns", description=__doc__)
    parser.add_argument("--seeds", type=int, help="campaigns on each function (default 6 to 16)")
    parser.add_argument("--chosen-on", action="store_true", help="the functions not held out")
    parser.add_argument("--window", type=Path, help="only time `palm window` on this table")
    options = parser.parse_args()
    warnings.simplefilter("ignore", palm.PalmWarning)  # a poor fit is part of the test
    functions = CHOSEN_ON if options.chosen_on else HELD_OUT
    for line in windows(options.window) if options.window else campaigns(functions, options.seeds):
        print(line, flush=True)


if __name__ == "__main__":
    main()
