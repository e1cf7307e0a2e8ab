"""`suggest`: each step against a model that is conditioned from scratch."""

import itertools
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from scipy.optimize import LinearConstraint

import palm
from palm._model.believer import after_observing
from palm._model.mean import rebuild, record_of
from palm._model.posterior import Posterior

SQUARE = [(0, 1), (0, 1)]
GRID = np.array(list(itertools.product(np.linspace(0, 1, 61), repeat=2)))
X = np.random.default_rng(0).random((12, 2))
Y = np.sin(6 * X[:, 0]) + np.cos(4 * X[:, 1])


def conditioned(X=X, y=Y, noise=1e-3):
    return palm.PosteriorMean.from_data(X, y, kernel="matern52", lengthscales=0.3, noise=noise)


@pytest.mark.parametrize("maximize", [True, False])
@pytest.mark.parametrize("acquisition", ["cb", "ei", "std"])
def test_each_step_is_the_optimum_once_the_others_are_observed(acquisition, maximize):
    model, taken = conditioned(), np.array([[0.3, 0.05], [0.8, 0.75]])
    results = palm.suggest(
        model, SQUARE, maximize=maximize, batch=3, pending=taken, acquisition=acquisition
    )
    assert len(results) == 3
    for result in results:
        runs = np.vstack([X, taken])
        believer, fitted = (
            conditioned(runs, np.append(Y, model.predict(taken))),
            model.predict(runs),
        )
        best = fitted.max() if maximize else fitted.min()
        score = {
            "cb": palm.ucb(believer, 2 if maximize else -2),
            "ei": palm.log_expected_improvement(believer, best, maximize=maximize),
            "std": palm.std(believer),
        }[acquisition]
        sign = 1 if maximize or acquisition != "cb" else -1
        others = GRID[np.abs(GRID[:, None] - taken).max(axis=2).min(axis=1) > 2e-3]
        assert result.success
        assert result.fun == pytest.approx(score.predict(result.x)[0], abs=1e-7)
        assert sign * result.bound >= (sign * score.predict(others)).max()
        taken = np.vstack([taken, result.x])


def test_a_variational_or_kriging_posterior_is_conditioned_exactly():
    rng, plain = np.random.default_rng(1), conditioned()
    known = replace(
        record_of(plain).uncertainty,
        observation_noise=0.05,
        trend_factor=rng.normal(size=(3, 2)),
        mixing=rng.normal(0, 0.3, (12, 4)),
        trend_mixing=rng.normal(size=(3, 4)),
    )
    model, points = rebuild(plain, uncertainty=known), rng.random((5, 2))
    affine, data = (np.insert(rows, 0, 1, axis=1) for rows in (points, X))

    def prior(left, right):
        r = np.sqrt(5) * np.linalg.norm(left[:, None, 1:] - right[:, 1:], axis=2) / 0.3
        trend = left @ known.trend_factor @ known.trend_factor.T @ right.T
        return (1 + r + r * r / 3) * np.exp(-r) + trend

    factor = np.linalg.cholesky(prior(data, data) + np.diag(known.noise))
    whitened = np.linalg.solve(factor, prior(data, affine)).T
    mixed = whitened @ known.mixing - affine @ known.trend_mixing
    joint = prior(affine, affine) - whitened @ whitened.T + mixed @ mixed.T
    joint -= joint[:, :2] @ np.linalg.solve(joint[:2, :2] + 0.05 * np.eye(2), joint[:2])
    updated = after_observing(after_observing(Posterior(model), points[:1]), points[1:2])
    np.testing.assert_allclose(updated.variance(points), np.diag(joint), rtol=1e-9)


@pytest.mark.parametrize("noise", [0.0, 10.0])
def test_no_run_comes_twice_even_where_the_model_wants_it(noise):
    model = conditioned(y=X.sum(axis=1) + 5, noise=noise)
    results = palm.suggest(model, SQUARE, maximize=True, batch=4, kappa=0, pending=X[:1])
    assert all(result.success for result in results)
    for first, second in itertools.combinations([X[0], *(result.x for result in results)], 2):
        assert np.abs(first - second).max() > 1e-3


@pytest.mark.filterwarnings("ignore:The model predicts")
def test_a_discrete_space_skips_finished_runs_until_it_is_used_up():
    runs = pd.DataFrame({"gas": ["air", "air", "argon", "neon"], "stages": [1, 2, 2, 1]})
    model, bounds = palm.fit(runs, [1.0, 3.0, 2.0, 0.5]), {"stages": palm.Choice([1, 2])}
    pending = [{"gas": "neon", "stages": 2}]
    with pytest.warns(palm.PalmWarning, match="Found 1 of the 3.*used up"):
        (last,) = palm.suggest(model, bounds, maximize=True, batch=3, pending=pending)
    assert last.settings == {"gas": "argon", "stages": 1}
    again = palm.suggest(model, bounds, maximize=True, batch=5, pending=pending, repeats=True)
    assert len({tuple(row.values()) for row in [*pending, *(r.settings for r in again)]}) == 6


def test_runs_on_a_log_scale_may_lie_close_in_plain_units():
    doses = np.geomspace(1e-6, 1, 13)
    y = np.exp(-((np.log10(doses) + 5) ** 2))
    model = palm.fit(doses[:, None], y + 0.1, log=[0], log_target=True)
    results = palm.suggest(model, maximize=True, batch=3, acquisition="ei")
    assert all(result.success and result.x[0] < 1e-4 for result in results)


@pytest.mark.parametrize(
    ("stop", "status"), [({"time_limit": 0}, "time_limit"), ({"callback": bool}, "interrupted")]
)
def test_a_round_that_is_cut_short_is_still_whole(stop, status):
    rule = LinearConstraint([1, 1], 0.9, 0.9)
    results = palm.suggest(
        conditioned(), SQUARE, maximize=True, batch=3, constraints=iter([rule]), abs_gap=0, **stop
    )
    assert [result.x.sum() for result in results] == pytest.approx([0.9] * 3)
    assert results[0].status in (status, "precision_limit")


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"batch": 0}, "batch"),
        ({"acquisition": "ucb"}, "one of"),
        ({"maximize": "no"}, "True or False"),
        ({"pending": [[1, 2, 3]]}, "pending"),
        ({"batch": 2, "checkpoint": "x.npz"}, "one search"),
        ({"model": conditioned() + 1}, "one model"),
    ],
)
def test_bad_arguments(arguments, message):
    with pytest.raises(palm.InputError, match=message):
        palm.suggest(**{"model": conditioned(), "maximize": True} | arguments)
