"""Text columns and log scales in `palm.fit`."""

import numpy as np
import pandas as pd
import pytest

import palm

LEVELS = {"water": 0.0, "oil": 1.0}


@pytest.fixture(scope="module")
def runs():
    rows = [(label, dose) for label in LEVELS for dose in np.geomspace(1e-3, 10, 7)]
    frame = pd.DataFrame(rows, columns=["solvent", "dose"])
    return frame, np.exp(frame["solvent"].map(LEVELS) - np.log10(frame["dose"] / 0.1) ** 2)


def test_a_log_fit_is_the_plain_fit_of_the_logarithms(runs):
    frame, y = runs
    model = palm.fit(frame, y, log=["dose"], log_target=True)
    plain = palm.fit(frame.assign(dose=np.log(frame["dose"])), np.log(y))
    assert model.feature_names == ("solvent = oil", "solvent = water", "dose")
    found = model.predict({"solvent": "oil", "dose": 0.05})
    assert found == pytest.approx(np.exp(plain.predict([1, 0, np.log(0.05)])), rel=1e-4)
    assert found == pytest.approx(np.exp(1 - np.log10(0.5) ** 2), rel=0.02)
    assert (model.X[:, 2].tolist(), model.y.tolist()) == (list(frame["dose"]), list(y))


def test_rows_with_text_and_a_log_by_position(runs):
    frame, y = runs
    model = palm.fit(frame.to_numpy().tolist(), np.log(y), log=[1])
    assert model.feature_names == ("x1 = oil", "x1 = water", "x2")
    assert model.predict([["water", 0.1]]) == pytest.approx(0.0, abs=0.02)


@pytest.mark.parametrize(
    ("column", "arguments", "message"),
    [
        (["a", "b", "a"], {"log": ["c"]}, "Labels have no logarithm"),
        ([0, 1, 2], {"log": ["c"]}, "'c' goes down to 0"),
        ([1, 2, 3], {"log": ["d"]}, "log_target=True"),
        ([1, 2, 3], {"log_target": True}, "y goes down to -1"),
        (["a", None, "b"], {}, "no label in row 1"),
        (["1", "2", "n.d."], {}, "mostly numbers"),
    ],
)
def test_refusals(column, arguments, message):
    with pytest.raises(palm.InputError, match=message):
        palm.fit(pd.DataFrame({"c": column}), [-1.0, 1.0, 2.0], **arguments)
