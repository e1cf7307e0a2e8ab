"""The tests that Optuna gives its own samplers."""

import pytest
from optuna.testing import pytest_samplers

from palm.integrations.optuna import PalmSampler


@pytest.mark.filterwarnings("ignore::palm.PalmWarning")
class TestPalmSampler(
    pytest_samplers.BasicSamplerTestCase,
    pytest_samplers.RelativeSamplerTestCase,
    pytest_samplers.MultiObjectiveSamplerTestCase,
):
    @pytest.fixture
    def sampler(self):
        return lambda: PalmSampler(seed=0, n_startup_trials=0)
