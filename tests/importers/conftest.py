"""Data in awkward units, and one comparison that every library's tests share."""

from types import SimpleNamespace

import numpy as np
import pytest

import palm


@pytest.fixture
def data():
    """Three inputs of different scales, two outputs, and points in and around the data.

    Each test gets its own, as some libraries train the arrays that they are given in place.
    """
    random = np.random.default_rng(1)
    low, width = np.array([-2.0, 300.0, 0.01]), np.array([5.0, 40.0, 0.5])
    unit = random.uniform(size=(40, 3))
    first = 50 + 8 * np.sin(5 * unit[:, 0]) * unit[:, 1] + 6 * unit[:, 2] ** 2
    second = -3 + np.cos(4 * unit[:, 1]) + unit[:, 0] * unit[:, 2]
    Y = np.column_stack([first, second]) + 0.05 * random.normal(size=(40, 2))
    X = low + width * unit
    points = np.vstack([low + width * random.uniform(-0.3, 1.3, (30, 3)), X[:10] + 1e-3 * width])
    return SimpleNamespace(X=X, Y=Y, y=Y[:, 0], points=points, low=low, width=width, unit=unit)


@pytest.fixture
def agrees(tmp_path):
    """Assert that a converted model, saved and loaded, gives the source's mean and deviations."""

    def check(model, points, mean, latent=None, observed=None, tolerance=1e-8):
        model.save(tmp_path / "model.npz")
        for version in (model, palm.load(tmp_path / "model.npz")):
            np.testing.assert_allclose(
                version.predict(points), np.ravel(mean), rtol=0, atol=tolerance * np.ptp(mean)
            )
            for noisy, expected in ((False, latent), (True, observed)):
                if expected is not None:
                    found = palm.std(version, observation_noise=noisy).predict(points)
                    expected = np.ravel(expected)
                    np.testing.assert_allclose(
                        found**2, expected**2, rtol=0, atol=tolerance * expected.max() ** 2
                    )

    return check
