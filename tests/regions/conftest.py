import numpy as np
import pytest

import palm
from palm._model.encoding import Encoding, Feature, LogOutcome
from palm._model.mean import rebuild

SOLVENTS = ["ethanol", "toluene", "water"]


@pytest.fixture(scope="session")
def hill():
    """Highest, at 10, at a heat of 60 and a flow of 2."""
    names = ["heat", "flow"]
    X, alpha = [[60, 2], [40, 1], [90, 4]], [10, 0, 0]
    return palm.PosteriorMean(X, alpha, lengthscales=[20, 1], feature_names=names)


@pytest.fixture(scope="session")
def plant():
    """A logarithm, an integer, a category and a logarithmic outcome. Toluene is poor."""
    rng = np.random.default_rng(0)
    labels = np.arange(45) % 3
    X = np.column_stack([10 ** rng.uniform(-2, 0, 45), rng.integers(1, 7, 45), np.eye(3)[labels]])
    X[:2, :2] = [[0.01, 1], [1, 6]]
    encoding = Encoding(5, (Feature(0, log=True), *map(Feature, range(1, 5))))
    logs = 4 - 0.1 * (np.log(X[:, 0]) + 2) ** 2 - 0.04 * (X[:, 1] - 4) ** 2 - (labels == 1)
    latent = palm.PosteriorMean.from_data(
        encoding(X), logs, lengthscales=[3, 5, 2, 2, 2], noise=1e-4, offset=3.0
    )
    return rebuild(
        latent,
        encoding=encoding,
        points=X,
        domain=None,
        y=np.exp(logs),
        log_outcome=LogOutcome(),
        integers=[0, 1, 0, 0, 0],
        feature_names=["dose", "stages", *(f"solvent = {label}" for label in SOLVENTS)],
    )
