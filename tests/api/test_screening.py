"""`suggest` among candidates, and with shared inputs."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import palm
from palm._model.posterior import Posterior

RANDOM = np.random.default_rng(0)
X, ROWS = RANDOM.random((20, 2)), RANDOM.uniform(-0.2, 1.2, (600, 2))
Y = np.sin(6 * X[:, 0]) + X[:, 1]
PRIOR = {"lengthscales": 0.3, "noise": 1e-2, "feature_names": ["heat", "time"]}
MODEL = palm.PosteriorMean.from_data(X, Y, **PRIOR)


def believing(runs):
    runs = np.reshape(runs, (-1, 2))
    outcomes = np.append(Y, MODEL.predict(runs) if len(runs) else [])
    return palm.PosteriorMean.from_data(np.vstack([X, runs]), outcomes, **PRIOR)


@settings(max_examples=8, deadline=None, derandomize=True)
@given(st.sampled_from(["cb", "std"]), st.booleans(), st.floats(0.3, 2.0), st.integers(20, 600))
def test_each_run_is_the_best_allowed_row_once_the_earlier_are_believed(kind, up, limit, count):
    rows, taken = ROWS[:count], [ROWS[0]]
    arguments = {"acquisition": kind, "maximize": up, "constraints": limit >= MODEL}
    results = palm.suggest(MODEL, batch=4, candidates=rows, pending=taken, **arguments)
    assert len(results) == 4
    sign, is_open = (1 if up or kind == "std" else -1), MODEL.predict(rows) <= limit
    for result in results:
        is_open &= (rows != taken[-1]).any(axis=1)
        model = believing(taken)
        score = palm.std(model) if kind == "std" else (palm.ucb if up else palm.lcb)(model, 2.0)
        values = np.where(is_open, sign * score.predict(rows), -np.inf)
        assert result.success
        assert result.x.tolist() == rows[values.argmax()].tolist()
        assert values.max() <= sign * result.bound <= values.max() + 1e-6
        taken.append(result.x)


def test_every_score_chooses_rows():
    other = palm.PosteriorMean.from_data(X, -X[:, 1], **PRIOR)
    first, _ = palm.suggest(
        MODEL, maximize=True, batch=2, acquisition="ei", best=2, candidates=ROWS
    )
    values = palm.log_expected_improvement(MODEL, 2, maximize=True).predict(ROWS)
    assert first.x.tolist() == ROWS[values.argmax()].tolist()
    for model, more in ((MODEL, {"acquisition": "ts", "seed": 0}), ([MODEL, other], {})):
        results = palm.suggest(model, maximize=True, batch=3, candidates=ROWS, **more)
        assert len({tuple(own.x) for own in results if own.success} & set(map(tuple, ROWS))) == 3


def test_bounds_finished_runs_and_twins_are_left_out():
    rows = [X[0], [0.5, 0.5], [0.5, 0.5], [0.4, 3.0], [2.0, 0.5], [0.1, 0.1]]
    arguments = {"maximize": True, "batch": 5, "candidates": rows, "exclude": [rows[-1]]}
    with pytest.warns(palm.PalmWarning, match="Found 2 of the 5.*No candidate is left"):
        results = palm.suggest(MODEL, {"heat": (0, 1)}, **arguments)
    assert sorted(result.x.tolist() for result in results) == [[0.4, 3.0], [0.5, 0.5]]
    (again,) = palm.suggest(MODEL, maximize=True, candidates=X[:1], repeats=True)
    assert again.x.tolist() == X[0].tolist()


def test_a_limit_leaves_a_row_and_a_valid_bound():
    (result,) = palm.suggest(MODEL, maximize=True, candidates=ROWS, node_limit=10)
    assert result.status == "node_limit"
    assert result.bound >= palm.ucb(MODEL, 2.0).predict(ROWS).max() >= result.fun


def test_a_shared_input_is_set_by_the_first_run_and_each_later_one_is_the_best_there():
    results = palm.suggest(MODEL, [(0, 1)] * 2, maximize=True, batch=3, shared=["heat"], apart=0)
    line = np.column_stack([np.full(201, results[0].x[0]), np.linspace(0, 1, 201)])
    for index, result in enumerate(results):
        values = palm.ucb(believing([own.x for own in results[:index]]), 2.0).predict(line)
        assert result.x[0] == line[0, 0]
        assert result.bound >= values.max() - 1e-9
        assert result.fun >= values.max() - 1e-3
    assert "shared heat" in results[1].message


def test_a_plate_must_have_rows_for_the_whole_batch():
    rows = {"time": [1, 0.1, 0.2, 0.3], "heat": [0.25, 0.8, 0.8, 0.8]}
    results = palm.suggest(MODEL, maximize=True, batch=3, candidates=rows, shared="heat")
    assert [result.settings["heat"] for result in results] == [0.8] * 3


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ({"candidates": []}, "no rows"),
        ({"candidates": {"heat": [1]}}, "lacks the columns"),
        ({"candidates": ROWS, "callback": print}, "takes no callback"),
        ({"shared": ["oven"]}, "shared names 'oven'"),
        ({"shared": [0, 1]}, "Every input is shared"),
    ],
)
def test_refusals(arguments, cause):
    with pytest.raises(palm.InputError, match=cause):
        palm.suggest(MODEL, maximize=True, batch=2, **arguments)


def test_many_fine_steps_are_polished_before_any_branching():
    centre = np.arange(1, 13) / 78
    distance = sum((x - at) ** 2 for x, at in zip(palm.inputs(12), centre, strict=True))
    steps, total = [palm.Choice(np.arange(1001) / 1000)] * 12, palm.linear(np.ones(12))
    result = palm.minimize(distance, steps, constraints=total == 1, node_limit=2)
    assert result.x.sum() == pytest.approx(1, abs=1e-12)
    assert result.x == pytest.approx(centre, abs=0.005)
    assert result.x.tolist() == result.x.round(3).tolist()


@pytest.mark.parametrize("noise", [1e-2, 1e-7])
def test_the_deviations_of_a_large_block_enclose_those_in_extended_precision(noise):
    posterior = Posterior(palm.PosteriorMean.from_data(X, Y, lengthscales=0.3, noise=noise))
    points = np.vstack([X, X + 1e-6, ROWS, 10 * ROWS])
    low, high = posterior.deviation_range(points)
    least, most = posterior.careful.deviation_range(points)
    assert (low <= least).all()
    assert (most <= high).all()
