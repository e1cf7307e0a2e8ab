"""A fit under a deadline, on a clock that moves only when it is read."""

import itertools
import time

import numpy as np
import pytest

import palm
from palm._fitting.clock import Clock
from palm._fitting.fit import fit_and_validate

X = np.random.default_rng(0).random((600, 2))
Y = np.sin(9 * X[:, 0]) + X[:, 1]


def test_the_best_hyperparameters_so_far_are_used(monkeypatch):
    monkeypatch.setattr(time, "monotonic", itertools.count().__next__)
    scores = []
    for readings in (0, 60):
        clock = Clock(time.monotonic() + readings)
        with pytest.warns(palm.PalmWarning, match="Time ran out.*best found by then.*may flatter"):
            fitted = fit_and_validate(X[:40], Y[:40], clock=clock, progress=False)
        scores.append(fitted.model.quality.loo_rmse)
    assert scores[1] < 0.2 * scores[0]


def test_a_large_table_is_thinned_but_keeps_its_extremes():
    with pytest.warns(palm.PalmWarning, match="only 400 of the 600"):
        model = fit_and_validate(X, Y, clock=Clock(0)).model
    assert model.quality.rows == 400
    assert (np.ptp(model.X, axis=0) == np.ptp(X, axis=0)).all()
    assert np.ptp(model.y) == np.ptp(Y)


def test_ample_time_changes_nothing():
    timed = fit_and_validate(X[:70], Y[:70], clock=Clock(time.monotonic() + 1e6)).model
    assert timed.alpha == pytest.approx(palm.fit(X[:70], Y[:70]).alpha)
