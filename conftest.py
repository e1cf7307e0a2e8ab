"""Fixtures and Hypothesis profiles for both test folders."""

import os
import signal
from pathlib import Path

import pytest
from hypothesis import HealthCheck, settings

# Tests run one to a core, where BLAS threads would only spin against each other.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
os.environ.setdefault("OMP_NUM_THREADS", "1")

# A shell starts a background job with Ctrl-C ignored, and some tests press it.
signal.signal(signal.SIGINT, signal.default_int_handler)

SEEDED = {
    "derandomize": True,
    "database": None,
    "deadline": None,
    "suppress_health_check": list(HealthCheck),
}
settings.register_profile("quick", max_examples=100, **SEEDED)
settings.register_profile("deep", max_examples=1000, **SEEDED)
settings.load_profile(os.environ.get("HYPOTHESIS_PROFILE", "quick"))


@pytest.fixture(scope="session")
def shared():
    """The folder of reference models and published tables beside the checkout."""
    folder = Path(__file__).resolve().parent.parent / "shared"
    if not folder.is_dir():
        pytest.skip("the reference models and tables (../shared) are not beside this checkout")
    return folder


@pytest.fixture
def backend():
    """The backend for tests that take one: SCIP, unless PALM_TEST_BACKEND names another."""
    return os.environ.get("PALM_TEST_BACKEND", "scip")
