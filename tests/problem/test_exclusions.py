"""`exclude` and `apart`."""

import itertools

import numpy as np
import pandas as pd
import pytest
from scipy.optimize import LinearConstraint

import palm

SQUARE = [(0, 1), (0, 10)]
GRID = np.array(list(itertools.product(np.linspace(0, 1, 161), np.linspace(0, 10, 161))))


@pytest.fixture(scope="module")
def model():
    rng = np.random.default_rng(0)
    X = rng.random((30, 2)) * [1, 10]
    return palm.PosteriorMean(X, rng.normal(size=30), lengthscales=[0.15, 1.5])


def distances(points, others):
    """From each point to the nearest of the others, as a share of the ranges."""
    return (np.abs(points[:, None] - np.array(others)) / [1, 10]).max(axis=2).min(axis=1)


@pytest.mark.parametrize("apart", [0.003, 0.1, 0.3])
def test_the_best_few_distinct_optima(model, apart, backend):
    found = [palm.maximize(model, SQUARE).x]
    for _ in range(3):
        result = palm.maximize(model, SQUARE, exclude=found, apart=apart, backend=backend)
        best = model.predict(GRID[distances(GRID, found) > apart + 1e-12]).max()
        assert result.success
        assert distances(result.x[None], found) > apart
        assert best - result.gap <= result.fun <= result.bound >= best
        found.append(result.x)


def test_a_result_stands_for_its_point(model):
    first = palm.maximize(model, SQUARE)
    second = palm.maximize(model, SQUARE, exclude=[first], apart=0.1)
    assert distances(second.x[None], [first.x]) > 0.1


@pytest.mark.parametrize("options", [palm.Options(), palm.Options(screening=False)])
def test_a_discrete_space_is_ranked_and_used_up(model, options, backend):
    bounds, rows = [palm.Choice([0.1, 0.7]), (3, 6)], itertools.product([0.1, 0.7], range(3, 7))
    ranked = np.array(sorted(rows, key=lambda row: model.predict(row)[0]))
    for count in range(9):
        result = palm.minimize(
            model,
            bounds,
            integrality=[0, 1],
            exclude=ranked[:count].astype(np.float32),
            backend=backend,
            options=options,
        )
        assert result.status == ("optimal" if count < 8 else "infeasible")
        assert count == 8 or result.x.tolist() == ranked[count].tolist()


def test_an_excluded_corner_and_an_input_that_does_not_matter():
    result = palm.minimize(palm.linear([1, 1]), SQUARE, exclude=[0, 0])
    assert result.success
    assert result.x.any()
    result = palm.minimize(palm.linear([1, 0]), SQUARE, exclude=[[0, 0], [0, 5]], apart=0.4)
    assert result.success
    assert result.fun < 1e-3
    assert result.x[1] > 9


def test_a_mixture_keeps_its_sum_and_its_distance():
    result = palm.minimize(
        palm.linear([1, 2, 4]),
        [(0, 1)] * 3,
        constraints=LinearConstraint([1, 1, 1], 1, 1),
        exclude=[[1, 0, 0]],
        apart=0.25,
    )
    assert result.success
    assert result.x == pytest.approx([0.75, 0.25, 0], abs=1e-3)


def test_points_may_come_by_name_and_other_labels_are_always_apart():
    X = [[0.5, 1, 0], [0.5, 0, 1]]
    model = palm.PosteriorMean(
        X, [2, 1.9], lengthscales=0.2, feature_names=["heat", "gas = air", "gas = argon"]
    )
    first = palm.maximize(model, {"heat": (0, 1)}).settings
    for exclude in (first, [first], pd.DataFrame([first])):
        second = palm.maximize(model, {"heat": (0, 1)}, exclude=exclude, apart=0.9)
        assert second.settings == pytest.approx({"heat": 0.5, "gas": "argon"})


def test_a_checkpoint_knows_what_was_excluded(model, tmp_path):
    path = tmp_path / "search.npz"
    palm.minimize(model, SQUARE, exclude=[[0.5, 5]], apart=0.2, checkpoint=path)
    with pytest.raises(palm.InputError, match="constraint set"):
        palm.minimize(model, SQUARE, exclude=[[0.5, 5]], apart=0.1, checkpoint=path)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"exclude": [[1, 2, 3]]}, "exclude.*2 columns"),
        ({"exclude": [[np.nan, 2]]}, "exclude"),
        ({"apart": 5}, "below 1"),
        ({"apart": -1}, "apart"),
    ],
)
def test_bad_arguments(model, arguments, message):
    with pytest.raises(palm.InputError, match=message):
        palm.minimize(model, SQUARE, **arguments)
