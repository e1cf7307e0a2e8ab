"""`pareto` on fronts whose shape is known. The property tests hold it to its promise."""

import numpy as np
import pytest

import palm

SQUARE = {"a": (0, 1), "b": (0, 1)}
a, b = palm.inputs(["a", "b"])


def assert_matches(front, values):
    """For minimised objectives."""
    assert (front.values - front.gap <= values[:, None]).all(axis=2).any(axis=1).all()


def test_a_concave_front_with_a_hole(backend):
    rules = [a**2 + b**2 >= 1, abs(a - b) >= 0.3]
    front = palm.pareto([a, b], SQUARE, maximize=False, constraints=rules, backend=backend)
    angles = np.linspace(0, np.pi / 2, 2000)
    arc = np.column_stack([np.cos(angles), np.sin(angles)])
    assert front.success
    assert (front.gap <= 0.01).all()
    assert_matches(front, arc[np.abs(arc[:, 0] - arc[:, 1]) >= 0.3])
    assert (np.diff(front.values, axis=0) * [1, -1] > 0).all()
    np.testing.assert_array_equal(front.x, front.values)


def test_points_meet_a_curved_equality():
    front = palm.pareto([a, b], SQUARE, maximize=True, constraints=a * b == 0.2)
    assert front.success
    np.testing.assert_allclose(front.x.prod(axis=1), 0.2, atol=1e-8)


def test_labels_whole_numbers_and_models_of_different_inputs():
    names = ["a", "gas = air", "gas = argon"]
    gain = palm.PosteriorMean([[1, 1, 0], [1, 0, 1]], [1, 2], lengthscales=0.5, feature_names=names)
    (stages,) = palm.inputs(["stages"])
    cost = stages + palm.linear({"a": 1, "gas = argon": 5})
    front = palm.pareto(
        [gain * stages, cost],
        {"a": (0, 1), "stages": (1, 3)},
        maximize=[True, False],
        integrality={"stages": 1},
        exclude=[{"a": 1, "gas": "argon", "stages": 3}],
        apart=0.1,
    )
    assert front.success
    assert front.settings[0] == pytest.approx({"a": 0.9, "gas": "argon", "stages": 3})
    assert front.settings[-1] == {"a": 0, "gas": "air", "stages": 1}


def test_objectives_that_agree_give_one_point():
    distance = (a - 0.3) ** 2 + (b - 0.6) ** 2
    front = palm.pareto([distance, 1 - 2 * distance], SQUARE, maximize=[False, True])
    assert front.success
    assert front.x == pytest.approx(np.array([[0.3, 0.6]]), abs=1e-4)


def test_infeasible_is_proved():
    front = palm.pareto([a, b], SQUARE, maximize=False, constraints=[a * b >= 0.6, a + b <= 1.5])
    assert (front.status, front.x.shape, front.values.shape) == ("infeasible", (0, 2), (0, 2))


def interrupt(front):
    raise KeyboardInterrupt


@pytest.mark.parametrize(
    ("stop", "status"),
    [
        ({"time_limit": 0}, "time_limit"),
        ({"callback": lambda front: len(front.x)}, "interrupted"),
        ({"callback": interrupt}, "interrupted"),
    ],
)
def test_a_front_that_is_cut_short_keeps_its_promise(stop, status):
    front = palm.pareto([a, 1 - a**2 + b], SQUARE, maximize=False, tolerance=1e-4, **stop)
    assert front.status == status
    assert np.isfinite(front.gap).all() or status == "time_limit"
    steps = np.linspace(0, 1, 1000)
    assert_matches(front, np.column_stack([steps, 1 - steps**2]))


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"objectives": [a]}, "two or three"),
        ({"objectives": a}, "two or three"),
        ({"objectives": [a, palm.log(b)]}, "no lower bound"),
        ({"maximize": [True]}, "each of 2"),
        ({"maximize": ["max", "min"]}, "True or False"),
        ({"tolerance": 0}, "tolerance"),
        ({"abs_gap": 0.1}, "Give a tolerance"),
        ({"checkpoint": "front.npz"}, "cannot be saved"),
    ],
)
def test_bad_arguments(arguments, message):
    with pytest.raises(palm.InputError, match=message):
        palm.pareto(**{"objectives": [a, b], "bounds": SQUARE, "maximize": False} | arguments)
