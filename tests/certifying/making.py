"""Small models, and certificates taken apart and put together again."""

import json

import numpy as np

import palm
from palm import checker

SQUARE = [(0.0, 1.0)] * 2


def small_model(kernel="rbf", *, points=14, inputs=2, noise=1e-2, length=0.35, seed=0, **more):
    X = np.random.default_rng(seed).random((points, inputs))
    y = np.sin(5 * X[:, 0] + seed) + np.cos(4 * X[:, -1])
    shape = 1.5 if kernel == "rational_quadratic" else None
    return palm.PosteriorMean.from_data(
        X, y, kernel=kernel, lengthscales=length, noise=noise, shape=shape, **more
    )


def opened(path):
    """The header and the arrays."""
    with np.load(path) as file:
        arrays = dict(file)
    return json.loads(arrays.pop("header").item()), arrays


def saved(path, header, arrays):
    np.savez(path, header=np.array(json.dumps(header)), **arrays)
    return path


def code(path):
    return checker.main([str(path)])


def proved(path):
    """The header of a certificate that passes."""
    assert code(path) == 0
    return opened(path)[0]
