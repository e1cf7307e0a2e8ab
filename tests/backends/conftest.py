import numpy as np
import pytest

import palm


def _wavy(points, dimension=2, kernel="rbf", lengthscale=0.2, seed=0):
    rng = np.random.default_rng(seed)
    X = rng.random((points, dimension))
    X[:2] = [[0.0], [1.0]]  # so that the default bounds are the unit box
    y = np.sin(7 * X).sum(axis=1) + 0.3 * rng.normal(size=points)
    return palm.PosteriorMean.from_data(X, y, kernel=kernel, lengthscales=lengthscale, noise=0.05)


@pytest.fixture
def wavy():
    """Makes a model with several minima on the unit box."""
    return _wavy


@pytest.fixture(params=["scip", "gurobi", "highs", "cvxpy"])
def name(request):
    """Each backend that has a solver."""
    return request.param
