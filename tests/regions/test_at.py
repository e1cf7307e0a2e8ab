import numpy as np
import pytest

import palm
from palm._objective.kernel_sum import KernelSum
from palm._problem.building import build_problem

heat, flow = palm.inputs(["heat", "flow"])
POINTS = np.array([[50.0, 1.5], [72.0, 3.1]])


@pytest.mark.parametrize(
    ("entries", "names", "moved"),
    [
        ({"heat": heat + 2}, ("heat", "flow"), POINTS + np.array([2, 0])),
        ({1: 1.05 * flow}, ("heat", "flow"), POINTS * [1, 1.05]),
        ([20 * flow, heat / 20], ("heat", "flow"), POINTS[:, ::-1] * [20, 0.05]),
        ([heat - flow, 2], ("heat", "flow"), [[48.5, 2], [68.9, 2]]),
        ({"flow": 3}, ("heat",), [[50, 3], [72, 3]]),
        ([55, 3], ("heat", "flow"), [[55, 3], [55, 3]]),
    ],
)
def test_an_expression_at_other_inputs_has_its_value_there(hill, entries, names, moved):
    for expression in (hill, palm.maximum(abs(hill - 5) * heat, palm.hinge(flow)) + palm.exp(flow)):
        at = expression.at(entries)
        assert at.feature_names == names
        assert at.predict(POINTS[:, : len(names)]) == pytest.approx(expression.predict(moved))


def test_unnamed_inputs_keep_their_places_and_ranges(bumpy):
    result = palm.maximize(bumpy.at({0: 0.25}))
    fixed = palm.maximize(bumpy, [(0.25, 0.25), (bumpy.X[:, 1].min(), bumpy.X[:, 1].max())])
    assert abs(result.fun - fixed.fun) <= result.gap + fixed.gap


def test_a_new_input_takes_the_range_in_which_the_model_has_data(hill):
    (dial,) = palm.inputs(["dial"])
    result = palm.minimize(hill.at({"heat": 100 - 10 * dial}), abs_gap=1e-9)
    assert result.settings == pytest.approx({"flow": 4, "dial": 1})


def test_a_label_leaves_the_other_inputs_as_they_were(plant):
    at = palm.lcb(plant).at({"solvent": "water"})
    result, same = palm.maximize(at), palm.maximize(palm.lcb(plant), {"solvent": "water"})
    assert result.names == ("dose", "stages")
    assert result.x[1] == round(result.x[1])
    assert abs(result.fun - same.fun) <= result.gap + same.gap


def test_one_model_serves_many_periods(hill, backend):
    heats = palm.inputs(["first", "second"])
    total = sum(hill.at([own, 2.0]) for own in heats)
    rule = heats[0] + heats[1] == 130
    result = palm.maximize(total, constraints=[rule], backend=backend)
    assert result.fun <= 20 * np.exp(-0.5 / 16) + 1e-7 <= result.bound + 2e-7
    assert result.success


def test_a_shifted_or_scaled_mean_is_still_a_kernel_sum_and_copies_share_the_model(hill, plant):
    (part,) = build_problem(hill.at([2 * heat + 1, flow - 3]).at({"flow": -flow})).objective.parts
    assert isinstance(part, KernelSum)
    deviation = palm.std(plant)
    assert any(term.inner is plant for _, term in (plant + 1).at({"stages": 2}).terms)
    assert deviation.at({"stages": 2}).inner is deviation


def test_a_checkpoint_tells_one_shift_from_another(hill, tmp_path):
    path, box = tmp_path / "search.npz", [(40, 90), (1, 4)]
    palm.maximize(hill.at({"heat": heat + 1}), box, checkpoint=path)
    assert palm.maximize(hill.at({"heat": heat + 1}), box, checkpoint=path).success
    with pytest.raises(palm.InputError, match="objective"):
        palm.maximize(hill.at({"heat": heat + 2}), box, checkpoint=path)


@pytest.mark.parametrize(
    ("entries", "message"),
    [
        ({"hear": 1}, "names 'hear'"),
        ({"dose": heat**2}, "affine"),
        ({"dose": "water"}, "takes numbers"),
        ({"dose": np.nan}, "finite"),
        ({"solvent": "oil"}, "does not know the label"),
        ({"solvent": heat}, "takes a label"),
        ({"dose": 1, 0: 2}, "twice"),
        ({"dose": palm.inputs(2)[0]}, "no names"),
        ([1, 2], "one for each input"),
        (3, "dict by name"),
    ],
)
def test_a_bad_entry_is_refused(plant, entries, message):
    with pytest.raises(palm.InputError, match=message):
        plant.at(entries)


@pytest.mark.parametrize("sign", [1, -1])
def test_a_logarithm_may_not_be_taken_out_of_its_domain(plant, sign):
    (dial,) = palm.inputs(["dial"])
    with pytest.raises(palm.InputError, match="logarithm"):
        palm.maximize(plant.at({"dose": sign * dial + 0.5}), {"dial": (-1, 1)})


def test_a_derivative_follows_the_chain_rule(plant):
    dose, stages = palm.inputs(["dose", "stages"])
    whole = palm.log(plant) * dose + plant.at({"dose": 0.5 * dose + 0.01 * stages}) ** 2 / stages
    point, step = plant.X[5], 1e-7 * np.eye(5)[0]
    expected = (whole.predict(point + step) - whole.predict(point - step)) / 2e-7
    assert palm.derivative(whole, "dose").predict(point) == pytest.approx(expected, rel=1e-5)
    assert palm.derivative(plant, 1).predict(plant.X) == pytest.approx(
        plant.gradient(plant.X)[:, 1]
    )


def test_a_derivative_keeps_the_inputs_and_may_be_taken_again(hill):
    result = palm.minimize(palm.derivative(palm.derivative(hill, "flow"), "flow"))
    assert result.bound <= -10 <= result.fun + 1e-12
    assert palm.derivative(3 * heat + abs(flow), "heat").predict(POINTS).tolist() == [3, 3]


def test_what_has_no_derivative_is_refused(plant, hill):
    rough = palm.PosteriorMean([[0.0]], [1.0], kernel="matern12", lengthscales=1)
    for expression, name, message in [
        (rough, 0, "Matérn 1/2"),
        (abs(hill - 1), "heat", "kink"),
        (palm.std(plant), "dose", "standard deviation"),
        (plant, "solvent", "no order"),
        (hill, "time", "names 'time'"),
    ]:
        with pytest.raises(palm.InputError, match=message):
            palm.derivative(expression, name)
