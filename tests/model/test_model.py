import pickle
import tracemalloc

import numpy as np
import pandas as pd
import pytest

import palm
from palm import Component, PosteriorMean

PROFILES = {
    "rbf": lambda r: np.exp(-(r**2) / 2),
    "matern12": lambda r: np.exp(-r),
    "matern32": lambda r: (1 + 3**0.5 * r) * np.exp(-(3**0.5) * r),
    "matern52": lambda r: (1 + 5**0.5 * r + 5 * r**2 / 3) * np.exp(-(5**0.5) * r),
    "rational_quadratic": lambda r: (1 + r**2 / (2 * 0.7)) ** -0.7,
}
RANDOM = np.random.default_rng(0)
X, POINTS = RANDOM.uniform(size=(12, 2)), RANDOM.uniform(-0.5, 1.5, size=(9, 2))
ALPHA = RANDOM.normal(size=12)
LENGTHS = np.array([0.3, 0.8])


def options_for(kernel):
    shape = 0.7 if kernel == "rational_quadratic" else None
    return {"kernel": kernel, "lengthscales": LENGTHS, "variance": 2.5, "shape": shape}


def correlations(kernel, points, lengths=LENGTHS):
    return PROFILES[kernel](np.linalg.norm((points[:, None] - X) / lengths, axis=2))


def summed():
    components = [Component("rbf", LENGTHS, 2.0), Component("matern32", [np.inf, 0.5])]
    return PosteriorMean.from_components(X, ALPHA, components, offset=1.0, slope=[3.0, -2.0])


@pytest.mark.parametrize("kernel", PROFILES)
def test_predict_follows_the_formula(kernel):
    model = PosteriorMean(X, ALPHA, offset=-4.0, **options_for(kernel))
    expected = -4.0 + 2.5 * correlations(kernel, POINTS) @ ALPHA
    np.testing.assert_allclose(model.predict(POINTS), expected, rtol=1e-13)


def test_components_and_a_trend_add_up():
    matrix = 2 * correlations("rbf", POINTS) + correlations("matern32", POINTS, [np.inf, 0.5])
    expected = 1.0 + POINTS @ [3.0, -2.0] + matrix @ ALPHA
    np.testing.assert_allclose(summed().predict(POINTS), expected, rtol=1e-13)


@pytest.mark.parametrize("noise", [0.1, np.linspace(0.0, 0.5, 12)])
@pytest.mark.parametrize("kernel", PROFILES)
def test_from_data_solves_for_the_weights(kernel, noise):
    y = np.sin(5 * X).sum(axis=1)
    model = PosteriorMean.from_data(X, y, noise=noise, offset=0.5, **options_for(kernel))
    matrix = 2.5 * correlations(kernel, X) + noise * np.eye(12)
    np.testing.assert_allclose(matrix @ model.alpha, y - 0.5, atol=1e-12)
    np.testing.assert_array_equal(model.y, y)


@pytest.mark.parametrize(
    "model",
    [*(PosteriorMean(X, ALPHA, **options_for(name)) for name in PROFILES), summed()],
    ids=repr,
)
def test_gradient_matches_differences(model):
    steps = 1e-6 * np.eye(2)
    slopes = [(model.predict(POINTS + h) - model.predict(POINTS - h)) / 2e-6 for h in steps]
    np.testing.assert_allclose(model.gradient(POINTS), np.transpose(slopes), atol=1e-7)


@pytest.mark.parametrize("kernel", PROFILES)
def test_gradient_is_zero_at_a_lone_centre_and_far_away(kernel):
    model = PosteriorMean([[1.0, 2.0]], [3.0], **options_for(kernel))
    np.testing.assert_allclose(model.gradient([[1.0, 2.0], [1e100, 0.0]]), 0.0, atol=1e-100)


def read_only(array):
    array = array.copy()
    array.flags.writeable = False
    return array


@pytest.mark.parametrize(
    "form",
    [np.ndarray.tolist, np.int32, np.float32, np.asfortranarray, read_only, pd.DataFrame],
    ids=lambda form: form.__name__,
)
def test_any_array_like_works(form):
    centres, weights = np.round(8 * X), np.round(8 * ALPHA)
    expected = PosteriorMean(centres, weights, lengthscales=2.0).predict(centres)
    model = PosteriorMean(form(centres), form(weights), lengthscales=2)
    np.testing.assert_array_equal(model.predict(form(centres)), expected)


def test_one_input_one_point_and_no_weight():
    line = PosteriorMean([0.0, 1.0], [1.0, 0.0], lengthscales=1.0)
    assert line.predict([0.0, 2.0]) == pytest.approx([1.0, np.exp(-2.0)])
    assert line.predict(0.0) == [1.0]
    flat = PosteriorMean([[1.0, 2.0]], [0.0], lengthscales=1.0, offset=7.0)
    assert flat.predict([5.0, 5.0]) == [7.0]
    assert flat.predict(np.empty((0, 2))).shape == (0,)


@pytest.mark.parametrize(("shift", "scale"), [(1e6, 1.0), (0.0, 1e-6), (0.0, 1e6)])
def test_input_units_do_not_matter(shift, scale):
    moved = PosteriorMean(shift + scale * X, ALPHA, lengthscales=scale * LENGTHS)
    expected = correlations("rbf", POINTS) @ ALPHA
    np.testing.assert_allclose(moved.predict(shift + scale * POINTS), expected, atol=1e-8)


def test_columns_are_matched_by_name():
    model = PosteriorMean(pd.DataFrame(X, columns=["a", "b"]), ALPHA, lengthscales=LENGTHS)
    table = pd.DataFrame({"other": 0.0, "b": POINTS[:, 1], "a": POINTS[:, 0]})
    np.testing.assert_array_equal(model.predict(table), model.predict(POINTS))
    with pytest.raises(palm.InputError, match=r"lacks the columns \['a'\]"):
        model.predict(table[["other", "b"]])


def test_a_model_is_immutable_and_owns_its_arrays():
    centres = X.copy()
    model = PosteriorMean(centres, ALPHA, lengthscales=LENGTHS)
    centres[:] = 0.0
    np.testing.assert_array_equal(model.X, X)
    with pytest.raises(AttributeError):
        model.alpha = ALPHA
    with pytest.raises(ValueError, match="read-only"):
        model.alpha[0] = 0.0
    twin = pickle.loads(pickle.dumps(model))
    np.testing.assert_array_equal(twin.predict(POINTS), model.predict(POINTS))


def test_a_large_model_holds_no_square_matrix():
    tracemalloc.start()
    try:
        model = PosteriorMean(np.zeros((100_000, 2)), np.ones(100_000), lengthscales=1.0)
        assert model.predict(np.zeros((50, 2))) == pytest.approx(100_000)
        assert tracemalloc.get_traced_memory()[1] < 20e6
    finally:
        tracemalloc.stop()


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"X": [[0.0, 1.0], [2.0, np.nan]]}, r"X\[1, 1\] is nan"),
        ({"X": [[1.0, 2.0], [3.0]]}, "regular array"),
        ({"X": X + 1j}, "real numbers"),
        ({"X": np.empty((0, 2))}, "one row for each"),
        ({"X": X[None]}, "one row for each"),
        ({"X": np.broadcast_to(0.0, (10**9, 2))}, "limits are 250,000"),
        ({"X": np.zeros((12, 201))}, "transpose"),
        ({"alpha": ALPHA[:-1]}, "needs 12 values"),
        ({"alpha": np.full(12, np.inf)}, "is inf"),
        ({"lengthscales": [1.0, 2.0, 3.0]}, "3 lengthscales for 2 inputs"),
        ({"lengthscales": [1.0, 0.0]}, "above zero"),
        ({"lengthscales": np.inf}, "finite"),
        ({"variance": -1.0}, "variance must be above zero"),
        ({"offset": [1.0, 2.0]}, "one number"),
        ({"kernel": "periodic"}, "Unknown kernel 'periodic'"),
        ({"kernel": "rational_quadratic"}, "needs shape"),
        ({"shape": 2.0}, "has no shape"),
        ({"feature_names": ["a", "a"]}, "distinct feature names"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_bad_arguments(change, message):
    with pytest.raises(palm.InputError, match=message):
        PosteriorMean(**{"X": X, "alpha": ALPHA, "lengthscales": 1.0} | change)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"y": [1.0]}, "needs 12 values"),
        ({"noise": -1.0}, "zero or more"),
        ({"noise": [0.1, 0.2]}, "needs 12 values"),
        ({"X": np.zeros((12, 2)), "noise": 0.0}, "singular"),
        ({"X": np.zeros(20_001), "y": np.zeros(20_001)}, "limited to 20,000"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_bad_data(change, message):
    with pytest.raises(palm.InputError, match=message):
        PosteriorMean.from_data(**{"X": X, "y": ALPHA, "lengthscales": 1.0, "noise": 0.1} | change)


@pytest.mark.parametrize("components", [["rbf"], Component("rbf", 1.0), None])
def test_bad_components(components):
    with pytest.raises(palm.InputError, match=r"list of palm\.Component"):
        PosteriorMean.from_components(X, ALPHA, components)


def test_components_may_come_from_a_generator():
    model = PosteriorMean.from_components(X, ALPHA, (Component("rbf", n) for n in (1, 2)))
    assert len(model.components) == 2


@pytest.mark.parametrize("points", [np.ones((4, 3)), [1.0, np.nan], "far", np.ones((2, 2, 2))])
def test_bad_points(points):
    for method in (summed().predict, summed().gradient):
        with pytest.raises(palm.InputError, match="X"):
            method(points)
