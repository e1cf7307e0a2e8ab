"""`suggest` with several objectives, with draws, with ensembles, and with no hope of a proof."""

import re

import numpy as np
import pytest
from scipy.stats import norm, qmc

import palm
from palm._model.ensemble import ensemble_of
from palm._solving import patience

X = np.random.default_rng(0).random((12, 2))
BOX = [(0, 1)] * 2
GRID = np.stack(np.meshgrid(*[np.linspace(0, 1, 21)] * 2), axis=2).reshape(-1, 2)


def outcomes(points):
    a, b = points.T
    return np.column_stack([np.sin(3 * a) + b, (a - 0.2) ** 2 + b**2, a - b])


def models_of(points, count=2):
    columns = outcomes(points).T[:count]
    return [palm.PosteriorMean.from_data(points, y, lengthscales=0.5, noise=1e-3) for y in columns]


F, G, H = models_of(X, 3)


def volume(points, reference):
    """Of two outcomes to maximise, as a staircase."""
    points = np.maximum(points[np.argsort(-points[:, 0])], reference)
    heights = np.maximum.accumulate(np.append(reference[1], points[:, 1]))
    return (points[:, 0] - reference[0]) @ np.diff(heights)


def sampled_gain(x, runs, reference):
    front = np.column_stack([F.predict(runs), -G.predict(runs)])
    draws = norm.ppf(qmc.Sobol(2, seed=0).random(1024)) * [
        palm.std(m).predict(x)[0] for m in (F, G)
    ]
    draws += [F.predict(x)[0], -G.predict(x)[0]]
    after = np.mean([volume(np.vstack([front, draw]), reference) for draw in draws])
    return after - volume(front, reference)


def test_the_score_is_the_gain_over_the_allowed_runs_and_the_reference_is_told():
    (result,) = palm.suggest([F, G], BOX, maximize=[True, False], constraints=[H >= 0])
    told = re.search(r"reference point .* \((.*), (.*)\)", result.message).groups()
    allowed, reference = X[H.predict(X) >= 0], np.array(told, float) * [1, -1]
    assert result.success
    assert H.predict(result.x)[0] >= -1e-6
    assert np.exp(result.fun) == pytest.approx(sampled_gain(result.x, allowed, reference), rel=0.02)


def test_a_batch_is_the_same_as_pending_runs():
    options = {"maximize": [True, False, True], "reference": [0, None, -1], "abs_gap": 1e-3}
    first, second = palm.suggest([F, G, H], BOX, batch=2, **options)
    (again,) = palm.suggest([F, G, H], BOX, pending=[first], **options)
    assert first.success and second.success and second.fun < first.fun  # noqa: PT018
    assert again.fun == pytest.approx(second.fun, abs=1e-3)


def test_a_short_loop_extends_the_front():
    runs, reference = X[:6], np.array([0.0, -2.0])
    for _ in range(3):
        found = palm.suggest(
            models_of(runs), BOX, maximize=[True, False], reference=[0, 2], batch=2
        )
        runs = np.vstack([runs, *(result.x for result in found)])
    ours, random, best = (volume(outcomes(x)[:, :2] * [1, -1], reference) for x in (runs, X, GRID))
    assert best - ours < 0.6 * (best - random)


def test_a_log_outcome_keeps_its_reference_in_its_own_units():
    model = palm.fit(X, np.exp(outcomes(X)[:, 0]), log_target=True, log=[0])
    (result,) = palm.suggest([model, G], maximize=False, reference=[5, 1.5])
    assert result.success
    assert result.message.endswith("(5, 1.5).")


def test_each_point_of_thompson_sampling_has_its_own_draw():
    options = {"maximize": False, "acquisition": "ts", "batch": 3}
    first, again, other = (palm.suggest(F, BOX, seed=seed, **options) for seed in (0, 0, 1))
    assert [r.fun for r in first] == [r.fun for r in again] != [r.fun for r in other]
    assert all(result.success for result in first)
    draw = palm.sample(F, seed=0)
    assert first[0].bound <= draw.predict(GRID).min()
    assert [np.isclose(r.fun, draw.predict(r.x)[0]) for r in first] == [True, False, False]


@pytest.mark.parametrize("acquisition", ["cb", "ei"])
def test_an_ensemble(acquisition):
    members = [F, palm.PosteriorMean.from_data(X, F.y, lengthscales=0.3, noise=1e-2)]
    ensemble = ensemble_of(members)
    gains = [palm.expected_improvement(m, 1.5, maximize=True).predict(GRID) for m in members]
    score = palm.log_expected_improvement(ensemble, 1.5, maximize=True)
    np.testing.assert_allclose(np.exp(score.predict(GRID)), np.mean(gains, axis=0), atol=1e-12)
    score = score if acquisition == "ei" else palm.ucb(ensemble)
    first, second = palm.suggest(
        ensemble, BOX, maximize=True, acquisition=acquisition, best=1.5, batch=2, abs_gap=0.02
    )
    assert first.success and second.success  # noqa: PT018
    assert first.bound >= score.predict(GRID).max()
    assert first.fun == pytest.approx(score.predict(first.x)[0])


def test_a_hopeless_proof_is_given_up_alike_each_time_unless_it_has_a_limit(monkeypatch):
    points = np.random.default_rng(1).random((60, 14))
    y = np.sin(5 * points).sum(axis=1)
    model = palm.PosteriorMean.from_data(points, y, kernel="matern52", lengthscales=1.0, noise=1e-3)
    monkeypatch.setattr(patience, "AT_THE_BENCH", patience.Patience(60.0, 0.05))
    first, again = (palm.suggest(model, maximize=True)[0] for _ in range(2))
    assert (first.status, first.nodes, first.fun) == ("node_limit", again.nodes, again.fun)
    assert "given up" in first.message
    assert first.gap > 0
    assert palm.suggest(model, maximize=True, node_limit=4 * first.nodes)[0].nodes > 3 * first.nodes


@pytest.mark.parametrize(
    ("model", "options", "message"),
    [
        ([F], {}, "list of 1"),
        ([F, G + H], {}, "model of its own"),
        ([F, F], {}, "model of its own"),
        ([F, palm.PosteriorMean(X[:, :1], F.y, lengthscales=1)], {}, "differ in their inputs"),
        ([F, G], {"maximize": [True]}, "maximize needs"),
        ([F, G], {"reference": 1}, "reference needs"),
        ([F, G], {"reference": [0, np.nan]}, "reference"),
        ([F, G], {"acquisition": "ts"}, "one score"),
        (F, {"reference": [0]}, "list of models"),
        (F, {"maximize": [True, False]}, "maximize"),
        (F, {"seed": -1}, "seed"),
    ],
    ids=range(11),
)
def test_refusals(model, options, message):
    with pytest.raises(palm.InputError, match=message):
        palm.suggest(model, BOX, **{"maximize": True} | options)
