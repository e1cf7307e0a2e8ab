"""`suggest`: each step against a model that is conditioned from scratch."""

import itertools
import tracemalloc
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from scipy.optimize import LinearConstraint

import palm
from palm._model.believer import after_observing
from palm._model.components import kernel_matrix
from palm._model.factor import Factor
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
    in_turn = after_observing(after_observing(Posterior(model), points[:1]), points[1:2])
    for updated in (in_turn, after_observing(Posterior(model), points[:2])):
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


def improvement_at(result, model, best):
    return palm.log_expected_improvement(model, best, maximize=True).predict(result.x[:2])[0]


FIRST, SECOND = palm.inputs(2)
WASTE = conditioned(y=-X[:, 1])


@pytest.mark.parametrize(
    ("rules", "is_allowed"),
    [
        ({}, X[:, 0] >= 0),
        ({"bounds": [(0.5, 1), (0, 1)]}, X[:, 0] >= 0.5),
        ({"bounds": [(X[2, 0], X[2, 0]), (0, 1)]}, X[:, 0] == X[2, 0]),
        ({"bounds": [palm.Choice(X[2:4, 0]), (0, 1)]}, np.isin(X[:, 0], X[2:4, 0])),
        ({"constraints": [FIRST + SECOND >= 1]}, X.sum(axis=1) >= 1),
        ({"constraints": [WASTE <= -0.6]}, WASTE.predict(X) <= -0.6),
    ],
)
def test_improvement_is_on_the_best_fitted_run_that_is_allowed(rules, is_allowed):
    model = conditioned(noise=0.3)
    asked = {"bounds": SQUARE, "maximize": True, "acquisition": "ei", "node_limit": 1} | rules
    for given, best in ((None, model.predict(X[is_allowed]).max()), (3.0, 3.0)):
        (result,) = palm.suggest(model, best=given, **asked)
        assert result.fun == pytest.approx(improvement_at(result, model, best))


def test_a_pending_run_that_breaks_a_rule_is_not_improved_on():
    model, peak = conditioned(), palm.maximize(conditioned(), SQUARE).x
    bounds = [(0.7, 1), (0, 1)]
    (result,) = palm.suggest(model, bounds, maximize=True, acquisition="ei", pending=[peak])
    believer = conditioned(np.vstack([X, peak]), np.append(Y, model.predict(peak)))
    best = model.predict(X[X[:, 0] >= 0.7]).max()
    assert result.fun == pytest.approx(improvement_at(result, believer, best))


def test_runs_stand_in_at_a_fixed_value_that_none_has():
    model = conditioned()
    (result,) = palm.suggest(model, [(0.7, 0.7), (0, 1)], maximize=True, acquisition="ei")
    best = model.predict(np.column_stack([np.full(12, 0.7), X[:, 1]])).max()
    assert result.fun == pytest.approx(improvement_at(result, model, best))


def test_a_mixture_is_allowed_as_a_table_rounds_it():
    parts = np.array([[0.33, 0.66], [0.1, 0.9], [0.9, 0.1], [0.3, 0.3]])
    model = conditioned(parts, [2.0, 0.0, 1.0, 3.0])
    rules = [FIRST + SECOND == 1]
    (result,) = palm.suggest(model, SQUARE, maximize=True, acquisition="ei", constraints=rules)
    assert result.fun == pytest.approx(improvement_at(result, model, model.predict(parts[0])[0]))


def test_a_run_is_allowed_if_an_input_of_the_rules_alone_can_make_it_so():
    model = palm.PosteriorMean.from_data(
        X, Y, lengthscales=0.3, noise=0.1, feature_names=["a", "b"]
    )
    a, spare = palm.inputs(["a", "spare"])
    bounds, rules = {"spare": (0, 0.5)}, [a + spare == 1]
    (result,) = palm.suggest(model, bounds, maximize=True, acquisition="ei", constraints=rules)
    best = model.predict(X[X[:, 0] >= 0.5]).max()
    assert result.fun == pytest.approx(improvement_at(result, model, best))


def test_with_no_allowed_run_the_first_seeks_to_meet_the_limits():
    ring = np.array([[0.3, 0.5], [0.7, 0.5], [0.5, 0.3], [0.5, 0.7], [0, 0], [1, 1]])
    model, purity = conditioned(ring, ring[:, 0]), conditioned(ring, [1, 1, 1, 1, 0, 0])
    limit = purity >= 1.02
    first, second = palm.suggest(
        model, SQUARE, maximize=True, acquisition="ei", constraints=[limit], batch=2
    )
    chance = palm.log_probability(limit)
    assert first.fun == pytest.approx(chance.predict(first.x)[0])
    assert first.success
    assert first.bound >= chance.predict(GRID).max()
    assert second.success
    assert second.x[0] > first.x[0]
    assert purity.predict([first.x, second.x]).min() >= 1.02 - 1e-6


def test_limits_that_cannot_be_met_are_not_called_a_space_used_up():
    with pytest.warns(palm.PalmWarning, match="Found 0 of the 1.*No point can meet"):
        assert not palm.suggest(WASTE, maximize=True, acquisition="ei", constraints=[WASTE >= 9])


def least_distance(results):
    pairs = itertools.combinations([result.x for result in results], 2)
    return min(np.abs(first - second).max() for first, second in pairs)


@pytest.mark.parametrize("whole", [False, True])
def test_a_batch_is_spread_and_each_bound_covers_what_is_left(whole):
    model = palm.PosteriorMean.from_data(600 * X, Y, lengthscales=200, noise=1.0)
    results = palm.suggest(
        model, [(0, 600)] * 2, maximize=True, batch=3, kappa=0, integrality=[whole] * 2
    )
    assert least_distance(results) > 30
    grid = np.round(600 * GRID)
    for result, following in itertools.pairwise(results):
        grid = grid[np.abs(grid - result.x).max(axis=1) > 30]
        assert following.success
        assert following.bound >= model.predict(grid).max()
        assert "over 0.05 of some range" in following.message


def test_runs_stand_closer_where_the_rules_leave_little_room():
    model, rules = conditioned(), [FIRST + SECOND <= 0.04]
    results = palm.suggest(model, SQUARE, maximize=True, batch=6, kappa=0, constraints=rules)
    assert len(results) == 6
    assert all(result.success for result in results)
    assert least_distance(results) > 0.004
    assert all(result.fun == pytest.approx(model.predict(result.x)[0]) for result in results)


@pytest.mark.parametrize("acquisition", ["cb", "ei"])
def test_steps_with_no_time_are_good_and_their_bounds_true(acquisition):
    model, rules = conditioned(), [WASTE <= -0.2]
    asked = {"maximize": True, "batch": 3, "acquisition": acquisition, "constraints": rules}
    hasty = palm.suggest(model, SQUARE, time_limit=0, **asked)
    (proved,) = palm.suggest(model, SQUARE, **asked | {"batch": 1})
    assert [result.status for result in hasty] == ["time_limit"] * 3
    assert proved.fun - 0.3 < hasty[0].fun <= proved.bound
    assert hasty[0].bound >= proved.fun
    assert least_distance(hasty) > 0.05
    assert WASTE.predict([result.x for result in hasty]).max() <= -0.2 + 1e-6


def test_the_results_of_a_round_share_one_factor():
    runs = np.random.default_rng(0).random((700, 2))
    model = conditioned(runs, runs.sum(axis=1))
    palm.suggest(model, maximize=True, time_limit=0)
    tracemalloc.start()
    results = palm.suggest(model, maximize=True, batch=12, time_limit=0)
    held = tracemalloc.get_traced_memory()[0]
    tracemalloc.stop()
    assert len(results) == 12
    assert held < 8 * 700**2


def test_a_factor_that_has_grown_is_that_of_the_whole_matrix():
    rng = np.random.default_rng(2)
    lower = np.tril(rng.normal(0, 0.02, (520, 520))) + np.eye(520)
    factor, columns = Factor.of(lower[:400, :400]), rng.normal(size=(520, 3))
    for start, stop in itertools.pairwise([*range(400, 520, 5), 519, 520]):
        factor = factor.grown(lower[start:stop, :start], lower[start:stop, start:stop])
    assert factor.head.head is not None
    np.testing.assert_allclose(lower @ factor.solve(columns), columns, atol=1e-12)
    np.testing.assert_allclose(lower.T @ factor.solve(columns, "T"), columns, atol=1e-12)
    np.testing.assert_array_equal(factor.diagonal, lower.diagonal())
    assert factor.inverse_trace == pytest.approx(np.trace(np.linalg.inv(lower @ lower.T)))
    assert factor.largest_variance == pytest.approx((lower @ lower.T).max())


def test_a_large_kernel_matrix_keeps_the_digits_of_points_far_from_zero():
    rng = np.random.default_rng(3)
    runs, lengths = 1e8 + rng.random((620, 80)), rng.uniform(2, 4, 80)
    model = palm.PosteriorMean.from_data(runs, np.ones(620), lengthscales=lengths, noise=0.1)
    rows = kernel_matrix(model.components, runs[::31], runs)
    np.testing.assert_allclose(rows @ model.alpha + 0.1 * model.alpha[::31], 1.0, atol=1e-12)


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
