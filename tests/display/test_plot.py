"""The picture of a result."""

import itertools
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
    assert drawn["s"].lines[0].get_ydata()[::3] == pytest.approx(expected)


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
    with pytest.raises(palm.InputError, match=r"pip install '\.\[plot\]'"):
        palm.plot(result)


def fitted(X, *names):
    y = np.sin(3 * X[:, 0]) + X[:, 1]
    return palm.PosteriorMean.from_data(X, y, lengthscales=0.6, noise=0.01, feature_names=names)


def drawn_as(axes, name):
    (artist,) = (item for item in axes.collections if item.get_label() == name)
    return artist


def test_a_slice_has_its_band_its_runs_and_shading():
    mean = fitted(np.random.default_rng(0).random((12, 2)), "a", "b")
    a, b = palm.inputs(["a", "b"])
    result = palm.maximize(mean, [(0, 1), (0, 1)], constraints=[a * b <= 0.25])
    axes = palm.plot(result).axes[0]
    assert drawn_as(axes, "runs (faint if far)").get_offsets()[:, 1].max() == mean.y.max()
    shaded = drawn_as(axes, "not allowed").get_paths()[0].vertices[:, 0]
    assert (shaded.min(), shaded.max()) == pytest.approx((0.25 / result.x[1], 1), abs=0.005)
    outline = drawn_as(axes, "± 2 sd").get_paths()[0].vertices
    points = np.column_stack([outline[:, 0], np.full(len(outline), result.x[1])])
    reach = np.abs(outline[:, 1] - mean.predict(points))
    assert reach == pytest.approx(2 * palm.std(mean).predict(points))


def test_a_mixture_stays_one_and_its_other_parts_keep_their_proportions():
    mean = fitted(np.random.default_rng(0).dirichlet([1, 1, 1], 12), "a", "b", "c")
    result = palm.minimize(
        mean, [(0, 1)] * 3, constraints=[sum(palm.inputs(3)) == 1, mean >= mean.y.mean()]
    )
    steps, values = panels(palm.plot(result))["b, in the mixture"].lines[0].get_data()
    points = np.outer(1 - steps, result.x / (1 - result.x[1]))
    points[:, 1] = steps
    assert values == pytest.approx(mean.predict(points), abs=1e-4)


def test_an_acquisition_is_drawn_below_its_model():
    mean = fitted(np.random.default_rng(0).random((12, 2)), "a", "b")
    result = palm.maximize(palm.ucb(mean), [(0, 1), (0.5, 0.5)], abs_gap=0.01)
    above, below, _ = palm.plot(result).axes
    points = np.column_stack(np.broadcast_arrays(above.lines[0].get_xdata(), 0.5))
    assert above.lines[0].get_ydata() == pytest.approx(mean.predict(points))
    assert below.lines[0].get_ydata() == pytest.approx(palm.ucb(mean).predict(points))


def test_a_limited_outcome_is_drawn_with_its_limits():
    X = np.random.default_rng(0).random((12, 2))
    waste = palm.PosteriorMean.from_data(
        X[:, ::-1], X[:, 0], lengthscales=2, noise=1e-4, feature_names=["b", "a"]
    )
    rules = [2 * waste <= 0.8, waste >= 0.1]
    result = palm.maximize(fitted(X, "a", "b"), [(0, 1), (0.5, 0.5)], constraints=rules)
    _, below, _ = palm.plot(result).axes
    steps, values = below.lines[0].get_data()
    assert values == pytest.approx(waste.predict(np.c_[np.full(len(steps), 0.5), steps]))
    limits = [line.get_ydata()[0] for line in below.lines if line.get_label() == "limit"]
    assert limits == pytest.approx([0.4, 0.1])
    runs = np.asarray(drawn_as(below, "runs (faint if far)").get_offsets())
    assert runs[:, 0] == pytest.approx(runs[:, 1])


def test_an_input_that_a_label_fixes_moves_with_it():
    X, names = [[1, 0, 3, 0.2], [0, 1, 7, 0.5], [1, 0, 3, 0.9]], ["s = p", "s = q", "mass", "t"]
    mean = palm.PosteriorMean(X, [1, 2, 1], lengthscales=2, feature_names=names)
    result = palm.maximize(mean, constraints=[palm.linear([3, 7, -1, 0]) == 0])
    drawn = panels(palm.plot(result))
    assert list(drawn) == ["t", "s", "boxes searched"]
    expected = mean.predict([[1, 0, 3, result.x[3]], [0, 1, 7, result.x[3]]])
    assert drawn["s"].lines[0].get_ydata()[::3] == pytest.approx(expected)


def test_long_labels_do_not_overlap():
    names = [f"s = {'C' * 30}{number}{'N' * 30}" for number in range(50)]
    mean = palm.PosteriorMean(np.eye(50), np.arange(50), lengthscales=1, feature_names=names)
    figure = palm.plot(palm.maximize(mean))
    figure.draw_without_rendering()
    labels = panels(figure)["s"].get_xticklabels()
    boxes = [item.get_window_extent() for item in labels]
    assert len({item.get_text() for item in labels}) == 50
    assert not any(left.overlaps(right) for left, right in itertools.pairwise(boxes))


def test_a_part_at_its_bound_leaves_the_others_to_give_way():
    mean = fitted(np.random.default_rng(0).dirichlet([1, 1, 1], 12), "a", "b", "c")
    blend = [sum(palm.inputs(3)) == 1, mean >= -9]
    box = [(0, 0.6), (0, 1), (0, 1)]
    result = palm.maximize(mean + palm.linear([90, 50, 0]), box, constraints=blend, abs_gap=1e-4)
    assert result.x == pytest.approx([0.6, 0.4, 0], abs=1e-4)
    steps, values = palm.plot(result).axes[2].lines[0].get_data()
    left = np.minimum(1 - steps, 0.6)
    assert values == pytest.approx(mean.predict(np.c_[left, steps, 1 - left - steps]), abs=1e-4)
