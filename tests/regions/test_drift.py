import numpy as np
import pytest
from scipy.optimize import LinearConstraint

import palm

heat, flow = palm.inputs(["heat", "flow"])


def test_a_broad_peak_beats_a_higher_narrow_one(backend):
    narrow = palm.PosteriorMean([[0.2, 0.2]], [2.0], lengthscales=0.03)
    model = narrow + palm.PosteriorMean([[0.7, 0.7]], [1.0], lengthscales=0.2)
    result = palm.maximize(model, [(0, 1)] * 2, drift=[0.05, 0.05], backend=backend)
    assert result.success
    assert result.fun <= np.exp(-1 / 16) <= result.bound
    assert result.worst.keys() == {"x1", "x2"}
    assert palm.maximize(model, [(0, 1)] * 2).worst is None


def test_the_bounds_hold_for_the_set_point_and_the_limits_all_through(hill):
    rules = [heat <= 55, LinearConstraint([[0, 1]], 2.7, np.inf)]
    drift = {"heat": 2, "flow": "10%"}
    result = palm.maximize(hill, constraints=rules, drift=drift, abs_gap=1e-6)
    assert result.success
    assert result.x == pytest.approx([53, 3], abs=1e-4)
    assert result.worst == pytest.approx({"heat": 51, "flow": 3.3}, abs=1e-4)
    at_the_edge = palm.minimize(hill, drift=drift, abs_gap=1e-6)
    assert at_the_edge.x == pytest.approx([90, 4], abs=1e-3)


def test_no_drift_is_the_plain_optimum(bumpy):
    result, plain = palm.minimize(bumpy, drift=[0, 0]), palm.minimize(bumpy)
    assert result.success
    assert max(result.bound, plain.bound) <= min(result.fun, plain.fun)


def test_labels_integers_logarithms_and_deviations(plant):
    (dose,), floor = palm.inputs(["dose"]), palm.lcb(plant)
    result = palm.minimize(dose, constraints=[floor >= 40], drift={"dose": "20%"})
    assert result.success
    ends = result.x * [[0.8, 1, 1, 1, 1], [1.2, 1, 1, 1, 1]]
    assert floor.predict(ends[:, [result.names.index(n) for n in floor.feature_names]]).min() >= 40
    assert result.fun == pytest.approx(1.2 * result.settings["dose"], abs=1e-3)
    assert result.settings["stages"] in range(1, 7)


def test_a_discrete_set_point_drifts_smoothly(bumpy):
    levels = np.linspace(0.1, 0.9, 5)
    result = palm.minimize(bumpy, [palm.Choice(levels)] * 2, drift=[0.08, 0.08], abs_gap=1e-4)
    worst = [
        palm.maximize(bumpy, [(a - 0.08, a + 0.08), (b - 0.08, b + 0.08)], abs_gap=1e-6)
        for a in levels
        for b in levels
    ]
    assert result.success
    assert result.bound <= min(item.bound for item in worst)
    assert result.fun >= min(item.fun for item in worst)


def test_at_most_counts_the_set_point():
    parts, peak = palm.inputs(3), palm.PosteriorMean([[0.5, 0.3, 0.2]], [1.0], lengthscales=0.5)
    question = {"bounds": [(0, 1)] * 3, "constraints": [sum(parts) == 1, palm.at_most(2, parts)]}
    result = palm.maximize(peak, drift=["5%"] * 3, **question)
    assert result.success
    assert result.x[2] == result.worst["x3"] == 0
    assert sum(result.worst.values()) == pytest.approx(1)
    with pytest.raises(palm.InputError, match="as a share"):
        palm.maximize(peak, drift=[0.01] * 3, **question)


def test_many_inputs_close_by_an_average():
    rng = np.random.default_rng(0)
    X = np.vstack([rng.random((40, 14)), rng.normal(0.5, 0.08, (30, 14))])
    y = ((X - 0.5) ** 2).sum(axis=1)
    model = palm.PosteriorMean.from_data(X, y, lengthscales=0.9, noise=1e-2, offset=1.5)
    result = palm.minimize(model, [(0, 1)] * 14, drift=[0.05] * 14, abs_gap=0.01, node_limit=5000)
    assert result.success
    assert model.predict(result.x + 0.05 * rng.choice([-1, 1], (4000, 14))).max() <= result.fun


def test_a_drift_so_large_that_nothing_is_safe(hill):
    result = palm.maximize(hill, constraints=[hill >= 9], drift={"heat": 12})
    assert (result.status, result.x, result.worst) == ("infeasible", None, None)
    assert "reduce the drift" in result.message


def test_ctrl_c_leaves_a_safe_answer(bumpy):
    def press(now):
        if now.x is not None:
            raise KeyboardInterrupt

    result = palm.minimize(bumpy, [(0, 1)] * 2, drift=[0.05] * 2, callback=press)
    assert result.status == "interrupted"
    assert palm.maximize(bumpy, np.transpose([result.x - 0.05, result.x + 0.05])).fun <= result.fun


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"drift": {"dose": -1}}, "zero or more"),
        ({"drift": {"dose": "-5%"}}, "zero or more"),
        ({"drift": {"dose": "five"}}, "such as '5%'"),
        ({"drift": {"solvent": 1}}, "cannot drift"),
        ({"drift": {"time": 1}}, "names 'time'"),
        ({"drift": [1]}, "one for each input"),
        ({"drift": 0.05}, "dict by name"),
        ({"drift": {"dose": 0.02}}, "can drift to -0.01"),
        ({"drift": {"stages": 1}, "exclude": [[0.1, 2, "water"]]}, "takes no exclude"),
        ({"drift": {"stages": 1}, "checkpoint": "search.npz"}, "takes no checkpoint"),
    ],
)
def test_a_bad_drift_is_refused(plant, arguments, message):
    with pytest.raises(palm.InputError, match=message):
        palm.maximize(plant, **arguments)


def test_an_equality_on_a_model_is_refused(hill):
    with pytest.raises(palm.InputError, match="equality on a model"):
        palm.minimize(heat, constraints=[hill == 5], drift={"heat": 1})


def test_a_drift_that_a_mixture_forbids_is_warned_of():
    first, second = palm.inputs(["first", "second"])
    settings = {"constraints": first + second == 1, "drift": {"first": 0.1}}
    with pytest.warns(palm.PalmWarning, match="'first' cannot drift"):
        result = palm.minimize((first - 0.3) ** 2 + second, [(0, 1)] * 2, **settings)
    assert result.worst == pytest.approx(result.settings)


def test_no_drift_may_reach_a_pole():
    (dose,) = palm.inputs(["dose"])
    result = palm.maximize(dose**-2, [(0.05, 1)], drift=[0.1], abs_gap=0.1)
    assert result.x[0] > 0.1
    assert result.fun <= 25 <= result.bound
    with pytest.raises(palm.InputError, match="no upper bound"):
        palm.maximize(1 / dose, [(0, 1)], drift=["5%"])
