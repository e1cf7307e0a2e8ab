"""What a solve claims where rounding is large somewhere."""

import mpmath
import numpy as np
import pytest
from sklearn.gaussian_process import GaussianProcessRegressor
from sklearn.gaussian_process.kernels import RBF

import palm
from property_tests import reference

NOISE = 1e-12


def noise_free(count, noise=NOISE):
    X = np.linspace(0, 1, count)
    return palm.PosteriorMean.from_data(X, np.sin(6 * X), lengthscales=0.5, noise=noise)


def jagged():
    """Noisy outcomes fitted as if exact, so that the weights reach 1e10."""
    rng = np.random.default_rng(1)
    X = rng.random(14)
    y = np.sin(5 * X) + 0.02 * rng.normal(size=14)
    return palm.PosteriorMean.from_data(X, y, lengthscales=0.6, noise=NOISE)


def test_a_limit_on_the_deviation_is_kept():
    model = noise_free(30)
    result = palm.maximize(palm.linear([1.0]), [(0, 2)], constraints=[palm.std(model) <= 1e-3])
    assert result.success
    inside, outside = reference.exact_deviations(model, NOISE, [result.x, [result.bound]])
    assert inside <= 1e-3 + 1e-8
    assert outside >= 1e-3


@pytest.mark.parametrize(("box", "limit"), [((1.8, 2), 1e-3), ((0, 2), -0.01)])
def test_a_limit_that_cannot_be_kept_is_infeasible(box, limit):
    model = noise_free(100)
    assert (
        palm.minimize(model, [box], constraints=[palm.std(model) <= limit]).status == "infeasible"
    )


@pytest.mark.filterwarnings("ignore:lbfgs")
def test_an_ordinary_fit_keeps_its_limit():
    X = np.random.default_rng(0).random((135, 2))[105:]
    y = np.exp(X[:, 0]) - np.sin(2 * X[:, 1])
    gp = GaussianProcessRegressor(1.0 * RBF(1.0), normalize_y=True).fit(X, y)
    result = palm.maximize(gp, [(-0.5, 1.5)] * 2, constraints=[palm.std(gp) <= 0.01])
    assert result.fun == pytest.approx(4.91, abs=0.02)
    assert result.gap < 0.01
    assert gp.predict(result.x[None], return_std=True)[1] < 0.0101


def test_a_limit_on_an_ill_conditioned_mean_is_kept():
    model = jagged()
    result = palm.maximize(palm.linear([1.0]), [(0.35, 0.9)], constraints=[model >= 0.2])
    assert reference.exact_mean(model, result.x) >= mpmath.mpf(0.2) - 2e-8
    assert result.gap < 1e-3


def test_points_that_cannot_be_judged_end_at_the_precision_limit():
    model = jagged()
    result = palm.minimize(
        palm.linear([1.0]), [(0.35, 0.9)], constraints=[model <= 0.2], abs_gap=1e-9
    )
    assert result.status == "precision_limit"
    assert "hides whether" in result.message
    assert reference.exact_mean(model, result.x) <= mpmath.mpf(0.2) + 2e-8
    assert reference.exact_mean(model, [result.bound]) >= 0.2


def test_an_error_at_the_data_does_not_block_a_proof_far_from_them():
    X = np.linspace(0, 1, 12)
    model = palm.PosteriorMean.from_data(X, np.sin(9 * X), lengthscales=0.15, noise=1e-6)
    assert palm.maximize(palm.ucb(model), [(0, 1)], abs_gap=1e-7).success


def test_the_default_gap_ignores_an_error_elsewhere():
    model = noise_free(40)
    result = palm.maximize(model - 0.5 * palm.std(model), [(0, 1.6)])
    assert result.success
    assert result.gap < 4e-4
    assert "widened" not in result.message


@pytest.mark.parametrize("price", [1e2, 1e10])
def test_the_default_gap_ignores_a_steep_penalty(bumpy, price):
    box, excess = [(0, 1), (0, 1)], bumpy + palm.linear([1.0, 1.0]) - 1.0
    hard = palm.maximize(bumpy, box, constraints=[excess <= 0])
    soft = palm.maximize(bumpy - price * palm.hinge(excess), box)
    assert soft.success
    assert soft.gap < 1e-3
    assert soft.fun == pytest.approx(hard.fun, abs=1e-3)


def test_a_widened_gap_is_explained():
    result = palm.minimize(jagged(), [(0.8, 0.9)])
    assert result.success
    assert "widened from" in result.message
    assert "rounding blurs" in result.message
