import numpy as np
import pytest
from scipy.optimize import approx_fprime, minimize_scalar
from sklearn.gaussian_process import GaussianProcessRegressor, kernels

from palm._fitting.likelihood import Prior, negative_log_posterior
from palm._fitting.tuning import scaled_sample
from palm._model.kernels import KERNEL_NAMES

RANDOM = np.random.default_rng(0)
SAMPLE = scaled_sample(
    RANDOM.uniform(size=(24, 3)), RANDOM.normal(size=24), RANDOM.uniform(0, 0.1, 24)
)
BLOCKS = [SAMPLE.take(np.arange(10)), SAMPLE.take(np.arange(10, 24))]


@pytest.mark.parametrize("kernel", KERNEL_NAMES)
def test_the_gradient_matches_differences(kernel):
    prior = Prior(kernel, SAMPLE.points)
    logs = prior.centre + np.linspace(-1, 1, len(prior.centre))
    differences = approx_fprime(
        logs, lambda logs: negative_log_posterior(logs, prior, BLOCKS)[0], 1e-7
    )
    np.testing.assert_allclose(
        negative_log_posterior(logs, prior, BLOCKS)[1], differences, atol=1e-4
    )


def test_the_value_is_scikit_learns_likelihood_at_the_best_mean():
    prior = Prior("matern52", SAMPLE.points)
    component, noise = prior.unpack(prior.centre)
    kernel = component.variance * kernels.Matern(component.lengthscales, nu=2.5)

    def theirs(mean):
        return -sum(
            GaussianProcessRegressor(kernel, alpha=noise + block.known_noise, optimizer=None)
            .fit(block.points, block.targets - mean)
            .log_marginal_likelihood_value_
            for block in BLOCKS
        )

    ours = negative_log_posterior(prior.centre, prior, BLOCKS)[0] + 12 * np.log(2 * np.pi)
    assert ours == pytest.approx(minimize_scalar(theirs).fun)
