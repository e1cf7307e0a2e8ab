"""The picture of a result."""

import sys

import numpy as np
import pytest

import palm


def model(*names):
    random = np.random.default_rng(0)
    X = random.random((12, len(names)))
    return palm.PosteriorMean(X, random.normal(size=12), lengthscales=0.4, feature_names=names)


def panels(figure):
    """The axes by the label below them. A colour bar has none."""
    return {axes.get_xlabel(): axes for axes in figure.axes if axes.get_xlabel()}


def test_each_curve_is_the_model_through_the_optimum():
    mean = model("a", "b", "c", "fixed")
    result = palm.maximize(mean, [(0, 1), (0, 1), (0, 1), (0.5, 0.5)])
    drawn = panels(palm.plot(result))
    assert list(drawn) == ["a", "b", "c", "boxes searched"]
    for position, name in enumerate("abc"):
        steps, values = drawn[name].lines[0].get_data()
        points = np.tile(result.x, (len(steps), 1))
        points[:, position] = steps
        assert values == pytest.approx(mean.predict(points))
        assert result.fun - 1e-12 <= values.max() <= result.bound
    ends = {line.get_label(): line.get_ydata()[-1] for line in drawn["boxes searched"].lines}
    assert (ends["best value"], ends["proved bound"]) == (result.fun, result.bound)


def test_two_inputs_get_a_map_with_the_data():
    mean = model("a", "b")
    result = palm.minimize(mean)
    (contours,) = (axes for axes in palm.plot(result).axes if axes.get_ylabel() == "b")
    data, best = contours.lines
    assert data.get_xydata() == pytest.approx(mean.X)
    assert best.get_xydata()[0] == pytest.approx(result.x)


def test_a_category_gets_one_panel():
    X = [[1, 0, 0.2], [0, 1, 0.5], [1, 0, 0.9]]
    mean = palm.PosteriorMean(X, [1, 2, 1], lengthscales=1, feature_names=["s = p", "s = q", "t"])
    one = palm.linear([1, 1, 0])
    result = palm.maximize(mean, integrality=[1, 1, 0], constraints=[one <= 1, one >= 1])
    drawn = panels(palm.plot(result))
    assert list(drawn) == ["t", "s", "boxes searched"]
    expected = mean.predict([[1, 0, result.x[2]], [0, 1, result.x[2]]])
    assert drawn["s"].lines[0].get_ydata() == pytest.approx(expected)


def test_no_feasible_point_still_draws(tmp_path):
    result = palm.minimize(model("a"), constraints=[palm.linear([1]) >= 5])
    assert palm.plot(result, tmp_path / "none.png").get_suptitle().startswith("No feasible point")


def test_names_stay_text_and_pyplot_is_left_alone(tmp_path, monkeypatch):
    monkeypatch.setitem(sys.modules, "matplotlib.pyplot", None)  # importing it would fail
    palm.plot(palm.minimize(model(r"$\nonsense{$ 温")), tmp_path / "names.svg")
    assert r"$\nonsense{$" in (tmp_path / "names.svg").read_text("utf-8")


def test_refusals(tmp_path, monkeypatch):
    result = palm.minimize(model("a"))
    with pytest.raises(palm.InputError, match=r"palm\.minimize"):
        palm.plot(model("a"))
    with pytest.raises(palm.InputError, match="picture format"):
        palm.plot(result, tmp_path / "a.csv")
    with pytest.raises(palm.InputError, match="Cannot write"):
        palm.plot(result, tmp_path / "absent" / "a.png")
    monkeypatch.setitem(sys.modules, "matplotlib.backend_bases", None)
    with pytest.raises(palm.InputError, match=r"palm-mean\[plot\]"):
        palm.plot(result)
