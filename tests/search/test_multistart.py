"""The best point is found long before it is proved."""

import numpy as np
import pytest
from scipy.optimize import LinearConstraint, minimize

import palm
from palm._model.components import Uncertainty
from palm._model.mean import rebuild
from palm._search.multistart import Multistart

INPUTS = 16
BOX = [(0, 1)] * INPUTS


@pytest.fixture(scope="module")
def many_peaks():
    rng = np.random.default_rng(3)
    X = rng.random((60, INPUTS))
    return palm.PosteriorMean.from_data(X, rng.normal(size=60), lengthscales=0.9, noise=1e-3)


def test_the_point_beats_plain_restarts_before_any_box_is_bounded(many_peaks):
    objective = palm.lcb(many_peaks)

    def with_gradient(x):
        values = objective.predict(np.vstack([x, x + 1e-7 * np.eye(INPUTS)]))
        return values[0], (values[1:] - values[0]) / 1e-7

    starts = np.random.default_rng(0).random((10, INPUTS))
    rival = min(minimize(with_gradient, x, jac=True, bounds=BOX).fun for x in starts)
    first, second = (palm.minimize(objective, BOX, node_limit=0) for _ in range(2))
    assert first.fun <= rival + 1e-6
    assert first.x.tolist() == second.x.tolist()


def test_constraints_and_integers_are_kept(many_peaks):
    whole, sd = [1] * 3 + [0] * (INPUTS - 3), palm.std(many_peaks)
    constraints = [LinearConstraint(np.ones(INPUTS), 7, 7), sd <= 0.6]
    result = palm.minimize(
        many_peaks, BOX, integrality=whole, constraints=constraints, node_limit=0
    )
    assert set(result.x[:3]) <= {0, 1}
    assert result.x.sum() == pytest.approx(7)
    assert sd.predict(result.x) <= 0.6 + 1e-8
    assert result.fun < -1


def test_a_quick_solve_pays_for_no_wave(bumpy, monkeypatch):
    monkeypatch.delattr(Multistart, "wave")
    assert palm.minimize(bumpy, backend="native").success


def test_the_gradient_of_a_variational_variance_with_a_trend(bumpy):
    rng, count = np.random.default_rng(0), len(bumpy.X)
    factors = rng.normal(size=(3, 2)), 0.3 * rng.normal(size=(count, 4)), rng.normal(size=(3, 4))
    sd = palm.std(rebuild(bumpy, uncertainty=Uncertainty(np.full(count, 1e-2), None, *factors)))
    points = rng.random((5, 2))
    variance, gradient = sd.posterior.variance_and_gradient(points)
    steps = [sd.predict(points + h) ** 2 - sd.predict(points - h) ** 2 for h in 1e-6 * np.eye(2)]
    np.testing.assert_allclose(variance, sd.predict(points) ** 2)
    np.testing.assert_allclose(gradient, np.transpose(steps) / 2e-6, atol=1e-5)
