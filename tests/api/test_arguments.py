"""Awkward arguments work, and bad ones get a clear error."""

import numpy as np
import pytest
from scipy.optimize import Bounds

import palm

PAIRS = [(0.0, 0.5), (0.25, 1.0)]


@pytest.fixture(scope="module")
def named(bumpy):
    return palm.PosteriorMean(bumpy.X, bumpy.alpha, lengthscales=0.15, feature_names=["a", "b"])


def torch_bounds():
    import torch

    return torch.tensor(PAIRS).T


@pytest.mark.parametrize(
    "bounds",
    [
        lambda: np.asfortranarray(PAIRS, dtype=np.float32),
        lambda: Bounds([0, 0.25], [0.5, 1]),
        lambda: {"b": PAIRS[1], "a": PAIRS[0]},
        lambda: zip([0, 0.25], [0.5, 1], strict=True),
        torch_bounds,
    ],
)
def test_forms_of_bounds(named, bounds):
    result = palm.minimize(named, bounds())
    assert result.x.tolist() == palm.minimize(named, PAIRS).x.tolist()
    assert result.names == ("a", "b")


def test_bounds_left_out_are_the_training_range(named):
    ranges = np.column_stack([named.X.min(axis=0), named.X.max(axis=0)])
    assert palm.maximize(named).fun == palm.maximize(named, ranges).fun
    partly = palm.maximize(named, {"a": (0, 0.1)})
    assert partly.fun == palm.maximize(named, [(0, 0.1), ranges[1]]).fun


def test_one_training_point_and_one_input(backend):
    model = palm.PosteriorMean([3], [-2], kernel="matern12", lengthscales=1)
    for bounds in (None, (0, 5), [(0, 5)]):
        result = palm.minimize(model, bounds, backend=backend)
        assert (result.status, result.x.tolist(), result.fun) == ("optimal", [3.0], -2.0)


@pytest.mark.parametrize("offset", [0, 4])
def test_all_zero_weights(offset, backend):
    model = palm.PosteriorMean([[0], [1]], [0, 0], lengthscales=1, offset=offset)
    result = palm.minimize(model, backend=backend)
    assert (result.status, result.fun, result.nodes <= 1) == ("optimal", offset, True)


def test_fixed_inputs(bumpy, backend):
    line = np.column_stack([np.full(999, 0.3), np.linspace(0, 1, 999)])
    result = palm.minimize(bumpy, [(0.3, 0.3), (0, 1)], abs_gap=1e-8, backend=backend)
    assert result.x[0] == 0.3
    assert result.bound <= result.fun <= bumpy.predict(line).min()
    point = palm.minimize(bumpy, [(0.3, 0.3), (0.6, 0.6)], backend=backend)
    assert (point.status, point.x.tolist()) == ("optimal", [0.3, 0.6])


@pytest.mark.parametrize("bounds", [[(50, 60)] * 2, [(1e12, 2e12)] * 2, [(-1e9, 1e9)] * 2])
def test_boxes_far_from_the_data_or_far_wider(bumpy, bounds):
    result = palm.minimize(bumpy, bounds)
    assert result.success
    assert result.bound <= result.fun <= 0


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"bounds": [(1, 0), (0, 1)]}, "low 1.0 above high 0.0"),
        ({"bounds": [(0, np.inf), (0, 1)]}, "infinite bound"),
        ({"bounds": [(0, np.nan), (0, 1)]}, "nan"),
        ({"bounds": [(0, None), (0, 1)]}, "nan"),
        ({"bounds": [(0, 1)]}, "1 entries for 2 inputs"),
        ({"bounds": [(0, 1, 2), (0, 1)]}, "pair"),
        ({"bounds": "01"}, "pairs"),
        ({"bounds": 3}, "pairs"),
        ({"bounds": {"c": (0, 1)}}, "the inputs are"),
        ({"bounds": [(-1e40, 1e40)] * 2}, "lengthscales"),
        ({"abs_gap": -1}, "abs_gap must be zero or more"),
        ({"rel_gap": np.nan}, "rel_gap is nan"),
        ({"time_limit": -1}, "time_limit"),
        ({"node_limit": 1.5}, "node_limit"),
        ({"threads": 0}, "threads"),
        ({"backend": "baron"}, "native"),
        ({"callback": 3}, "callback"),
        ({"options": {"screening": False}}, "palm.Options"),
        ({"integrality": [2, 0]}, "integrality takes"),
        ({"integrality": [1, 0, 0]}, "one for each input"),
        ({"integrality": [1, 0], "bounds": [(0.1, 0.9), (0, 1)]}, "there is none between"),
    ],
)
def test_bad_arguments(named, arguments, message):
    with pytest.raises(palm.PalmError, match=message) as caught:
        palm.minimize(named, **arguments)
    assert isinstance(caught.value, ValueError)
