"""How well `palm.fit` predicts tables that it has not seen, beside scikit-learn and BoTorch.

Run as `python -m benchmarks.fitting FOLDER`. Each CSV table there is split into five folds of
distinct settings, with replicates averaged, and every library gets the same rows in the unit box.
A small table is split three times, since its score depends much on the split.
"""

import argparse
import time
import warnings
from pathlib import Path

import numpy as np

import palm
from palm._fitting.second_outcomes import second_outcomes
from palm._tables.dataset import select
from palm._tables.files import read_grid
from palm._tables.layout import lay_out

FOLDS = 5
SMALL = 150
OTHER_OUTCOMES = ["ton"]


def with_palm(X, y, points):
    return palm.fit(X, y, progress=False).predict(points)


def with_scikit_learn(X, y, points):
    from sklearn.gaussian_process import GaussianProcessRegressor
    from sklearn.gaussian_process.kernels import ConstantKernel, Matern, WhiteKernel

    kernel = ConstantKernel() * Matern(np.ones(X.shape[1]), (1e-2, 1e3), nu=2.5) + WhiteKernel(0.1)
    return GaussianProcessRegressor(kernel, normalize_y=True).fit(X, y).predict(points)


def with_botorch(X, y, points):
    import torch
    from botorch.fit import fit_gpytorch_mll
    from botorch.models import SingleTaskGP
    from gpytorch.mlls import ExactMarginalLogLikelihood

    torch.manual_seed(0)
    model = SingleTaskGP(torch.tensor(X), torch.tensor(y)[:, None])
    fit_gpytorch_mll(ExactMarginalLogLikelihood(model.likelihood, model))
    return model.posterior(torch.tensor(points)).mean.detach().numpy().ravel()


LIBRARIES = {"palm": with_palm, "scikit-learn": with_scikit_learn, "BoTorch": with_botorch}


def read(path, ignore=()):
    with path.open("rb") as file:
        return select(lay_out(read_grid(file)), ignore=ignore)


def distinct_runs(path):
    data = read(path, OTHER_OUTCOMES)
    X, run = np.unique(data.X, axis=0, return_inverse=True)
    y = np.bincount(run, data.outcomes[data.target]) / np.bincount(run)
    return (X - X.min(axis=0)) / np.where(np.ptp(X, axis=0) > 0, np.ptp(X, axis=0), 1), y


def cross_validate(predict, X, y, most_rows, seed):
    """R2 over all folds, and the CPU seconds of one fit."""
    order = np.random.default_rng(seed).permutation(len(X))
    predicted, began = np.empty(len(X)), time.process_time()
    for fold, tested in enumerate(np.array_split(order, FOLDS)):
        rest = np.roll(order, -fold * len(X) // FOLDS)  # each fold gets a sample of its own
        trained = rest[~np.isin(rest, tested)][:most_rows]
        predicted[tested] = predict(X[trained], y[trained], X[tested])
    return 1 - np.mean((predicted - y) ** 2) / y.var(), (time.process_time() - began) / FOLDS


def passes(outcome_of, fewest_rows, most_rows, tables=60):
    """How many made-up tables of two to six inputs get no warning of a poor fit."""
    random = np.random.default_rng(0)
    sizes = zip(
        random.integers(fewest_rows, most_rows + 1, tables),
        random.integers(2, 7, tables),
        strict=True,
    )
    designs = [random.uniform(size=size) for size in sizes]
    models = (palm.fit(X, outcome_of(X) + random.normal(size=len(X))) for X in designs)
    return f"{sum(not model.quality.poor for model in models)} of {tables}"


def main():
    parser = argparse.ArgumentParser(prog="python -m benchmarks.fitting", description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("--rows", type=int, default=200, help="the most to train on (default 200)")
    parser.add_argument("--seed", type=int, default=0, help="of the folds")
    parser.add_argument("--tables", default="*", help="a pattern of file names")
    options = parser.parse_args()
    warnings.simplefilter("ignore")
    for predict in LIBRARIES.values():  # so that no import is timed
        predict(np.eye(3), np.arange(3.0), np.eye(3))

    print(f"| Table | Settings | {' | '.join(LIBRARIES)} | palm less the better |")
    print("| --- " * (len(LIBRARIES) + 3) + "|")
    paths = sorted(options.folder.glob(f"{options.tables}.csv"))
    for path in paths:
        X, y = distinct_runs(path)
        seeds = range(options.seed, options.seed + (3 if len(X) < SMALL else 1))
        scores = [
            np.mean([cross_validate(predict, X, y, options.rows, seed) for seed in seeds], axis=0)
            for predict in LIBRARIES.values()
        ]
        cells = " | ".join(f"{r2:.3f} ({seconds:.2f} s)" for r2, seconds in scores)
        lead = scores[0][0] - max(r2 for r2, _ in scores[1:])
        print(f"| {path.stem} | {len(X):,} | {cells} | {lead:+.3f} |", flush=True)
    tables = {path.stem: read(path) for path in paths}
    alarms = [f"{name}: {each}" for name, data in tables.items() for each in second_outcomes(data)]
    inputs = sum(len(data.inputs) for data in tables.values())
    print(f"\nOf {inputs} inputs, these look like outcomes: {', '.join(alarms) or 'none'}.")
    print(f"Pure noise in 10 to 20 rows: {passes(lambda X: 0.0, 10, 20)} tables pass.")
    signal = passes(lambda X: 15 * np.sin(3 * X[:, 0]) + 10 * X[:, 1], 15, 15)
    print(f"A signal of five times the noise in 15 rows: {signal} tables pass.")


if __name__ == "__main__":
    main()
