"""How well `palm.fit` predicts tables that it has not seen, beside scikit-learn and BoTorch.

Each published table is split into five folds of distinct settings, with replicates averaged, and
every library gets the same rows in the unit box.
A small table is split three times, since its score depends much on the split.
"""

import numpy as np

import palm
from benchmarks.report import Table
from palm._fitting.second_outcomes import second_outcomes
from palm._tables.dataset import select
from palm._tables.files import read_grid
from palm._tables.layout import lay_out

FOLDS = 5
SMALL, MOST_ROWS = 150, 200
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


def cross_validate(predict, X, y, seed):
    """R2 over all folds."""
    order = np.random.default_rng(seed).permutation(len(X))
    predicted = np.empty(len(X))
    for fold, tested in enumerate(np.array_split(order, FOLDS)):
        rest = np.roll(order, -fold * len(X) // FOLDS)  # each fold gets a sample of its own
        trained = rest[~np.isin(rest, tested)][:MOST_ROWS]
        predicted[tested] = predict(X[trained], y[trained], X[tested])
    return 1 - np.mean((predicted - y) ** 2) / y.var()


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


def scores(path):
    X, y = distinct_runs(path)
    seeds = range(3 if len(X) < SMALL else 1)
    means = (np.mean([cross_validate(f, X, y, seed) for seed in seeds]) for f in LIBRARIES.values())
    return [f"`{path.stem}`", f"{len(X):,}", *(f"{mean:.3f}" for mean in means)]


def measure(catalogue):
    signal = passes(lambda X: 15 * np.sin(3 * X[:, 0]) + 10 * X[:, 1], 15, 15)
    verdicts = (
        f"A fit gets no warning on {passes(lambda X: 0.0, 10, 20)} tables of pure noise with 10 to "
        f"20 rows, and on {signal} with 15 rows and a signal five times the noise."
    )
    if not (paths := sorted(catalogue.tables.glob("*.csv")) if catalogue.tables else []):
        return verdicts
    tables = {path.stem: read(path) for path in paths}
    alarms = [f"`{x}` in `{name}`" for name, data in tables.items() for x in second_outcomes(data)]
    inputs = sum(len(data.inputs) for data in tables.values())
    table = Table(["Table", "Settings", *LIBRARIES], list(map(scores, paths)))
    return (
        f"{table}\n\n{verdicts} Of the tables' {inputs} inputs, these are warned of as outcomes: "
        f"{', '.join(alarms) or 'none'}."
    )
