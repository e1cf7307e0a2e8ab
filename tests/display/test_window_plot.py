"""The pictures of a window and of a drift, and a range as it is printed."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from matplotlib.text import Text

import palm
from palm._display.figures import round_inward
from palm._display.surroundings import Surroundings
from palm._model.mean import rebuild
from palm._problem.guarantees import window_trace


@given(st.floats(-1e30, 1e30), st.floats(0, 1e30), st.floats(0, 1))
def test_a_range_is_rounded_inward(low, width, share):
    high = low + width
    held = min(low + share * width, high)
    start, stop = round_inward(low, high, keeping=held)
    assert low <= start <= held <= stop <= high
    assert stop - start >= 0.98 * (high - low)


def test_a_round_end_stays_as_it_is():
    assert round_inward(0.1, 0.7) == (0.1, 0.7)
    assert round_inward(1.23456e-4, 9.87654) == (1.24e-4, 9.87)


def texts(figure):
    return {item.get_text().strip() for item in figure.findobj(Text)}


def model_of(X, y, names):
    settings = {"lengthscales": 2.0, "variance": 4.0, "noise": 1e-6, "feature_names": names}
    return rebuild(palm.PosteriorMean.from_data(X, y, **settings), target_name="$y_")


def test_a_mixture_is_drawn_good_all_over_its_window():
    X = np.random.default_rng(0).dirichlet([1] * 4, 30)
    model = model_of(X, ((X - 0.25) ** 2).sum(axis=1), list("abcd"))
    mixture = sum(palm.inputs(list("abcd"))) == 1
    found = palm.window(
        [model <= 0.08], [(0, 1)] * 4, constraints=mixture, callback=lambda now: now.share > 0
    )
    around = Surroundings(window_trace(found), found.lower, found.upper)
    assert around.cases.sum(axis=1) == pytest.approx(1)
    corners = around.outline((0, 1))
    inside = np.random.default_rng(0).dirichlet([0.3] * len(corners), 50) @ corners
    assert (around.excesses({0: inside[:, 0], 1: inside[:, 1]}) <= 1e-6).all()
    assert (around.excesses({0: np.array([0.9]), 1: np.array([0.0])}) > 0).all()


def test_a_map_names_the_limit():
    X = np.random.default_rng(0).random((12, 2))
    found = palm.window([model_of(X, X.sum(axis=1), ["a", "b"]) <= 1])
    assert {"$y_ ≤ 1", "the window", "run out of spec (faint if far)"} <= texts(palm.plot(found))


def test_one_input_and_no_window(tmp_path):
    X = np.linspace(0, 1, 6)[:, None]
    model = model_of(X, X[:, 0], ["a"])
    assert "slack" in texts(palm.plot(palm.window([model <= 0.5]), tmp_path / "window.png"))
    assert "No window was found (infeasible)" in texts(palm.plot(palm.window([model >= 2])))


def test_a_drift_shows_its_guarantee_and_no_bound_on_the_curve():
    X = np.linspace(0, 1, 6)[:, None]
    model, (a,) = model_of(X, X[:, 0] * (1 - X[:, 0]), ["a"]), palm.inputs(["a"])
    objective = model + model.at({"a": 0.5 * a})
    result = palm.maximize(objective, drift={"a": 0.2})
    axes = palm.plot(result).axes[1]
    lines = {line.get_label(): line for line in axes.lines}
    assert "proved bound" not in lines
    assert lines["guaranteed in the drift"].get_ydata()[0] == result.fun
    steps, heights = lines["objective"].get_data()
    assert heights == pytest.approx(objective.predict(steps))
    assert heights[np.abs(steps - result.x) <= 0.2].min() >= result.fun
