import numpy as np
import pytest

import palm
from benchmarks.embedding.spec import HOSTS


@pytest.fixture(params=HOSTS)
def kind(request):
    """Each kind of host."""
    return request.param


@pytest.fixture(scope="session")
def hills():
    """A model of one input in [0, 1], with two hills and values between -1 and 2."""
    X = np.linspace(0, 1, 15)[:, None]
    y = np.sin(11 * X[:, 0]) + X[:, 0]
    return palm.PosteriorMean.from_data(X, y, lengthscales=0.15, noise=1e-4)
