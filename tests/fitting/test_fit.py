import numpy as np
import pandas as pd
import pytest

import palm
from palm._fitting.fit import fit_and_validate
from palm._model.mean import record_of

pytestmark = pytest.mark.filterwarnings("error")

RANDOM = np.random.default_rng(0)
X, POINTS = RANDOM.uniform(size=(40, 2)), RANDOM.uniform(0.1, 0.9, size=(50, 2))


def truth(points):
    return np.sin(5 * points[:, 0]) + points[:, 1] ** 2


Y = truth(X) + 0.03 * RANDOM.normal(size=40)


@pytest.fixture(scope="module")
def model():
    return palm.fit(X, Y)


@pytest.mark.parametrize(
    "kernel", ["rbf", "matern12", "matern32", "matern52", "rational_quadratic"]
)
def test_every_kernel_recovers_a_smooth_function(kernel):
    fitted = palm.fit(X, Y, kernel=kernel)
    assert fitted.components[0].kernel == kernel
    assert np.std(fitted.predict(POINTS) - truth(POINTS)) < 0.06
    assert fitted.quality.loo_r2 > 0.95


@pytest.mark.parametrize(("shift", "inputs", "outputs"), [(1e6, 1.0, 1e9), (0.0, 1e-6, 1e-9)])
def test_units_do_not_matter(model, shift, inputs, outputs):
    moved = palm.fit(shift + inputs * X, outputs * (Y + 100))
    found = moved.predict(shift + inputs * POINTS) / outputs - 100
    np.testing.assert_allclose(found, model.predict(POINTS), atol=1e-3)


def test_the_same_seed_gives_the_same_model_and_prints_nothing(model, capsys):
    np.testing.assert_array_equal(palm.fit(X, Y).alpha, model.alpha)
    assert capsys.readouterr() == ("", "")


def test_progress_goes_to_stderr(capsys):
    palm.fit(X[:15], Y[:15], progress=True)
    out, err = capsys.readouterr()
    assert (out, "Fitting" in err) == ("", True)


def test_names_come_from_the_table_or_the_arguments():
    table = pd.DataFrame({"flow": X[:15, 0], "heat": X[:15, 1], "yield": Y[:15]})
    fitted = palm.fit(table[["flow", "heat"]], table["yield"])
    assert (fitted.feature_names, fitted.target_name) == (("flow", "heat"), "yield")
    fitted = palm.fit(X[:15], table[["yield"]], feature_names=iter("ab"), target_name="gain")
    assert (fitted.feature_names, fitted.target_name) == (("a", "b"), "gain")


def test_replicates_are_averaged_and_reveal_the_noise():
    counts = np.tile([1, 20], 20)
    repeated = np.repeat(X, counts, axis=0)
    outcomes = truth(repeated) + 0.2 * np.random.default_rng(1).normal(size=len(repeated))
    fitted = palm.fit(repeated, outcomes)
    np.testing.assert_array_equal(fitted.X, X)
    np.testing.assert_allclose(
        fitted.y, [g.mean() for g in np.split(outcomes, counts.cumsum()[:-1])]
    )
    assert (fitted.quality.rows, fitted.quality.distinct_rows) == (420, 40)
    assert record_of(fitted).uncertainty.observation_noise == pytest.approx(0.2**2, rel=0.25)
    assert record_of(fitted).uncertainty.noise[1] < record_of(fitted).uncertainty.noise[0] / 5


def test_a_constant_column_is_ignored(model):
    fitted = palm.fit(np.insert(X, 1, 7.0, axis=1), Y)
    np.testing.assert_allclose(
        fitted.predict(np.insert(POINTS, 1, -3.0, axis=1)), model.predict(POINTS)
    )
    assert record_of(fitted).domain[:, 1].tolist() == [7.0, 7.0]


def test_fine_detail_in_more_rows_than_one_block_holds():
    x = np.linspace(0, 1, 450)
    fitted = palm.fit(x, np.sin(300 * x))
    between = x[5:-5] + 0.001
    np.testing.assert_allclose(fitted.predict(between), np.sin(300 * between), atol=0.01)


@pytest.mark.parametrize(
    ("points", "outcomes"),
    [(X, np.random.default_rng(2).normal(size=40)), (X[:2], Y[:2]), (X, np.full(40, 0.1))],
    ids=["noise", "two rows", "constant"],
)
def test_a_poor_fit_warns(points, outcomes):
    with pytest.warns(palm.PalmWarning, match="leave-one-out"):
        fitted = palm.fit(points, outcomes)
    assert fitted.quality.poor
    assert abs(fitted.predict(POINTS).mean() - outcomes.mean()) <= outcomes.std() + 1e-15


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"y": Y[:-1]}, "needs 40 values"),
        ({"y": np.column_stack([Y, Y])}, "needs 40 values"),
        ({"y": np.where(np.arange(40) == 4, np.nan, Y)}, r"y\[4\] is nan"),
        ({"y": Y * 1e200}, "beyond 1e100"),
        ({"y": Y * 1e-200}, "less than 1e-100"),
        ({"X": np.ones((40, 2))}, "same inputs"),
        ({"X": np.arange(10_001), "y": np.arange(10_001)}, "limited to 10,000"),
        ({"kernel": "cubic"}, "Unknown kernel"),
        ({"seed": -1}, "seed"),
        ({"feature_names": ["a"]}, "2 distinct"),
        ({"progress": "yes"}, "progress"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_bad_input(change, message):
    with pytest.raises(palm.InputError, match=message):
        palm.fit(**{"X": X, "y": Y} | change)


@pytest.mark.parametrize(
    "name",
    [
        *("agnp", "autoam", "benzylation", "p3ht", "perovskite"),
        *(pytest.param(name, marks=pytest.mark.slow) for name in ("crossed_barrel", "hplc")),
    ],
)
def test_published_tables_fit_well(shared, name):
    table = np.genfromtxt(shared / "data" / f"{name}.csv", delimiter=",", encoding="utf-8-sig")
    table = table[~np.isnan(table).all(axis=1)]  # the header
    assert not palm.fit(table[:, :-1], table[:, -1]).quality.poor


def test_a_loop_gets_the_same_model_without_its_score():
    X = np.random.default_rng(0).random((12, 4))
    y = np.sin(4 * X[:, 0])
    usual, unscored = (fit_and_validate(X, y, scored=flag).model for flag in (True, False))
    np.testing.assert_array_equal(unscored.alpha, usual.alpha)
    assert unscored.quality is None
