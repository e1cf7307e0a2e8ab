import numpy as np
import pandas as pd
import pytest

import palm
from palm import importance
from palm._fitting.importance import NEGLIGIBLE
from palm._fitting.log_scales import better_as_logs

pytestmark = pytest.mark.filterwarnings("ignore:The model predicts")

RANDOM = np.random.default_rng(0)
U, NOISE = RANDOM.uniform(size=(30, 3)), 0.02 * RANDOM.normal(size=30)
DOSE = 10 ** (4 * U[:, 0] - 2)


def test_importance_is_each_inputs_share_of_the_variance():
    kind = np.tile(["a", "b", "c"], 10)
    parts = {"x": 3 * U[:, 0], "kind": 1.0 * (kind == "b")}
    table = pd.DataFrame({"x": U[:, 0], "kind": kind, "idle": U[:, 2]})
    shares = importance(palm.fit(table, sum(parts.values()) + NOISE))
    assert list(shares) == ["x", "kind", "idle"]
    assert shares["idle"] < NEGLIGIBLE
    assert shares["x"] / shares["kind"] == pytest.approx(
        parts["x"].var() / parts["kind"].var(), rel=0.2
    )


def test_importance_is_the_total_sobol_index_over_the_ranges_wherever_the_runs_crowd():
    X = np.r_[[[0, 0], [0, 1], [1, 0], [1, 1]], U[:12, :2], 0.9 + 0.1 * U[12:, :2]]
    a, b = 2 * X.T - 1  # a has a variance of 1/3, and 2ab one of 4/9
    shares = importance(palm.fit(X, a + 2 * a * b))
    assert shares == pytest.approx({"x1": 1, "x2": 4 / 7}, abs=0.03)


def test_a_column_that_a_label_fixes_counts_with_it():
    kind = np.tile(["a", "b", "c"], 10)
    table = pd.DataFrame({"kind": kind, "mass": np.tile([1, 5, 9], 10), "x": U[:, 0]})
    shares = importance(palm.fit(table, table["mass"] + NOISE))
    assert shares == pytest.approx({"kind": 1, "mass": 1, "x": 0}, abs=0.03)


def test_nothing_matters_to_a_constant():
    assert importance(palm.fit(U[:5], np.full(5, 0.1))) == {"x1": 0, "x2": 0, "x3": 0}


@pytest.mark.parametrize(
    ("outcome", "options", "expected"),
    [
        (np.sin(5 * U[:, 0]) + U[:, 1] + NOISE, {}, ["dose"]),
        (np.sin(5 * U[:, 0]) + U[:, 1] + NOISE, {"log": ["dose"]}, []),
        (np.sin(DOSE / 30) + U[:, 1] + NOISE, {}, []),
        (np.exp(8 * U[:, 1] + NOISE), {}, ["rate"]),
        (np.exp(8 * U[:, 1] + NOISE), {"log_target": True}, []),
        (DOSE**0.7 * np.exp(U[:, 1] + NOISE), {}, ["dose", "rate"]),
    ],
    ids=["input", "input is logged", "linear", "outcome", "outcome is logged", "power law"],
)
def test_a_log_scale_is_suggested_where_it_fits_better(outcome, options, expected):
    table = pd.DataFrame({"dose": DOSE, "heat": U[:, 1]})
    assert better_as_logs(palm.fit(table, outcome, target_name="rate", **options)) == expected


def test_importance_takes_any_expression_and_bounds():
    a, b, c = palm.inputs(["a", "b", "c"])
    bounds = {"a": (0, 12**0.5), "b": palm.Choice([0, 1]), "c": (5, 5)}  # variances of 1 and 1/4
    shares = importance(a + 4 * b + c, bounds)
    assert shares == pytest.approx({"a": 0.2, "b": 0.8, "c": 0}, abs=0.02)
    with pytest.raises(palm.InputError, match="undefined"):
        importance(palm.log(a - 1), bounds)
