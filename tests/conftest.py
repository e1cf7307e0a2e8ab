import numpy as np
import pytest

import palm


@pytest.fixture(scope="module")
def closed_forms_only():
    """As for a huge model. Tests of the search itself want many cheap boxes."""
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr("palm._bounds.spectral.whole.MOST_TERMS", 0)
        yield


def read_only(array):
    """So that no test can change what later ones are given."""
    array.flags.writeable = False
    return array


@pytest.fixture(scope="session")
def bumpy_data():
    X = np.random.default_rng(0).random((60, 2))
    return read_only(X), read_only(np.sin(11 * X[:, 0]) * np.cos(8 * X[:, 1]) + X[:, 0])


@pytest.fixture(scope="session")
def bumpy(bumpy_data):
    """A multimodal model of two inputs in the unit square."""
    return palm.PosteriorMean.from_data(*bumpy_data, lengthscales=0.15, noise=1e-3)


@pytest.fixture(scope="session")
def unit_grid():
    axis = np.linspace(0, 1, 201)
    return read_only(np.stack(np.meshgrid(axis, axis), axis=-1).reshape(-1, 2))


def random_model(dimension, points, lengthscale):
    rng = np.random.default_rng(0)
    X, y = rng.random((points, dimension)), rng.normal(size=points)
    return palm.PosteriorMean.from_data(X, y, lengthscales=lengthscale, noise=0.01)


@pytest.fixture(scope="session")
def rugged():
    """A model whose proof by the closed forms takes some thousands of nodes."""
    return random_model(6, 100, 0.2)


@pytest.fixture(scope="session")
def endless():
    """A model whose proof takes far longer than any test."""
    return random_model(24, 200, 0.8)
