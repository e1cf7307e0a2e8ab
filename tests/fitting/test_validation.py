"""The fit's score is honest."""

import numpy as np
import pytest

import palm
from palm._fitting.clock import Clock
from palm._fitting.fit import fit_and_validate
from palm._fitting.likelihood import Prior
from palm._fitting.tuning import scaled_sample
from palm._fitting.validation import Conditioned, calibration, nested_errors, solve
from palm._model.mean import assemble
from palm._model.quality import Quality

pytestmark = pytest.mark.filterwarnings("ignore:The model predicts")

X = np.random.default_rng(0).uniform(size=(15, 3))
Y = np.sin(4 * X[:, 0]) + X[:, 1] + 0.05 * np.random.default_rng(1).normal(size=15)


def test_the_closed_form_matches_leaving_each_row_out():
    component, noise = palm.Component("matern52", [0.4, 1.0, 3.0], 2.0), np.linspace(0.01, 0.1, 15)
    errors = []
    for row in range(15):
        rest = np.arange(15) != row
        mean, alpha, *_ = solve(component, X[rest], noise[rest], Y[rest])
        model = assemble(X[rest], alpha, [component], offset=mean)
        errors.append(Y[row] - model.predict(X[row])[0])
    np.testing.assert_allclose(solve(component, X, noise, Y).errors, errors)


def test_a_rows_own_outcome_has_no_say_in_its_prediction():
    def first_prediction(sample):
        prior = Prior("matern52", sample.points)
        errors, _ = nested_errors(sample, prior, 3, np.random.default_rng(0), Clock())
        return sample.targets[0] - errors[0]

    sample = scaled_sample(X, Y)
    spoilt = sample._replace(targets=sample.targets + 5.0 * (np.arange(15) == 0))
    assert first_prediction(spoilt) == pytest.approx(first_prediction(sample))


@pytest.mark.parametrize("log_target", [False, True])
def test_a_clear_signal_in_fifteen_rows_passes_and_the_score_is_that_of_left_out(log_target):
    model, left_out = fit_and_validate(X, Y + 2, log_target=log_target)
    seen = np.log if log_target else np.asarray
    assert model.quality.loo_r2 > 0.8
    assert model.quality.loo_rmse == pytest.approx(np.mean((left_out - model.y) ** 2) ** 0.5)
    unexplained = np.mean((seen(left_out) - seen(model.y)) ** 2) / seen(model.y).var()
    assert model.quality.loo_r2 == pytest.approx(1 - unexplained)


def qualities_of_noise(tables):
    random = np.random.default_rng(0)
    sizes = random.integers(10, 21, tables)
    return [palm.fit(random.uniform(size=(n, 5)), random.normal(size=n)).quality for n in sizes]


def test_pure_noise_scores_below_zero():
    assert np.median([quality.loo_r2 for quality in qualities_of_noise(7)]) < 0


@pytest.mark.slow
def test_at_most_three_of_sixty_tables_of_noise_pass():
    assert sum(not quality.poor for quality in qualities_of_noise(60)) <= 3


def test_intervals_that_miss_are_reported_and_widened():
    scores = np.random.default_rng(0).normal(size=2000)
    sound, tight = (Conditioned(0.0, scores, 3 * scores, np.full(2000, v)) for v in (9.0, 2.25))
    assert calibration(sound, 5) == pytest.approx((0.95, 1.0), abs=0.02)
    coverage, widening = calibration(tight, 5)
    assert (coverage, widening) == pytest.approx((0.673, 2.0), abs=0.03)
    assert Quality(0.9, 1.0, 2000, 2000, coverage, widening).overconfident
    assert not Quality(0.9, 1.0, 20, 20, 0.85).overconfident


def test_the_calibration_is_saved_and_has_no_units(tmp_path):
    model = palm.fit(X, Y)
    model.save(tmp_path / "model.npz")
    assert palm.load(tmp_path / "model.npz").quality == model.quality
    assert model.quality.coverage >= 0.8
    assert palm.fit(X, 1e3 * Y).quality.widening == pytest.approx(model.quality.widening, rel=0.01)
