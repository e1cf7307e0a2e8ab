import pickle

import numpy as np
import pandas as pd
import pytest
from scipy import sparse
from sklearn.compose import ColumnTransformer, TransformedTargetRegressor
from sklearn.decomposition import KernelPCA
from sklearn.ensemble import RandomForestRegressor
from sklearn.gaussian_process import GaussianProcessClassifier, GaussianProcessRegressor
from sklearn.gaussian_process.kernels import (
    RBF,
    ConstantKernel,
    DotProduct,
    ExpSineSquared,
    Matern,
    RationalQuadratic,
    WhiteKernel,
)
from sklearn.impute import SimpleImputer
from sklearn.kernel_ridge import KernelRidge
from sklearn.model_selection import GridSearchCV
from sklearn.multioutput import MultiOutputRegressor
from sklearn.pipeline import Pipeline, make_pipeline
from sklearn.preprocessing import (
    FunctionTransformer,
    MaxAbsScaler,
    MinMaxScaler,
    PolynomialFeatures,
    PowerTransformer,
    RobustScaler,
    StandardScaler,
)
from sklearn.svm import SVR, NuSVR

import palm
from palm._model.mean import record_of

pytestmark = pytest.mark.filterwarnings("error::UserWarning")

LENGTHS = [2.0, 15.0, 0.3]
NAMES = ["flow", "temperature", "ratio"]


def regressor(kernel=None, **options):
    kernel = 2.0 * Matern([1.0, 2.0, 1.5], nu=2.5) if kernel is None else kernel
    defaults = {"alpha": 1e-3, "normalize_y": True, "optimizer": None}
    return GaussianProcessRegressor(kernel, **defaults | options)


@pytest.mark.parametrize("normalize_y", [False, True])
@pytest.mark.parametrize(
    "kernel",
    [
        RBF(3.0),
        *(3.0 * Matern(LENGTHS, nu=nu) for nu in (0.5, 1.5, 2.5, np.inf)),
        RationalQuadratic(4.0, 0.7) * 2.0,
        RBF(LENGTHS) + 0.5 * Matern(5.0) + 4.0,
        RBF(LENGTHS) + 1e-3 * DotProduct(2.0),
        1e-3 * DotProduct(0.0),
        ConstantKernel(2.0) * (RBF(LENGTHS) + 1.5) * (RBF(9.0) + 0.5),
        (2.0 * RBF(LENGTHS)) ** 1.7,
        Matern(LENGTHS, nu=0.5) ** 3,
        RationalQuadratic(4.0, 0.7) ** 0.5,
        (RBF(LENGTHS) + 0.3) ** 2,
        RBF(1e-5),
    ],
    ids=repr,
)
def test_kernel_algebra(data, agrees, kernel, normalize_y):
    gp = regressor(kernel, normalize_y=normalize_y).fit(data.X, data.y)
    mean, deviation = gp.predict(data.points, return_std=True)
    model = palm.from_model(gp)
    if np.ptp(mean) == 0:  # a collapsed lengthscale is alive only at the data
        np.testing.assert_allclose(model.predict(data.X), gp.predict(data.X), rtol=1e-12)
    else:
        agrees(model, data.points, mean, deviation)


@pytest.mark.parametrize(
    "kernel",
    [
        RBF(LENGTHS) + WhiteKernel(0.1),
        3.0 * (RBF(LENGTHS) + WhiteKernel(0.1)) * (RBF(20.0) + WhiteKernel(0.2)),
        (2.0 * RBF(LENGTHS) + WhiteKernel(0.1)) ** 1.5,
    ],
    ids=repr,
)
def test_white_kernel_is_observation_noise(data, agrees, kernel):
    gp = regressor(kernel).fit(data.X, data.y)
    mean, observed = gp.predict(data.points, return_std=True)
    white = (kernel.diag(data.X[:1]) - kernel(data.X[:1], data.X[:1])).item() * data.y.var()
    agrees(palm.from_model(gp), data.points, mean, np.sqrt(observed**2 - white), observed)


def test_noise_for_each_point(data, agrees):
    gp = regressor(RBF(LENGTHS), alpha=np.linspace(0.01, 0.5, 40)).fit(data.X, data.y)
    agrees(palm.from_model(gp), data.points, *gp.predict(data.points, return_std=True))


def test_noise_changed_after_training_is_ignored_as_the_source_ignores_it(data, agrees):
    gp = regressor(RBF(LENGTHS)).fit(data.X, data.y).set_params(alpha=0.5)
    agrees(palm.from_model(gp), data.points, *gp.predict(data.points, return_std=True))


@pytest.mark.parametrize("normalize_y", [False, True])
def test_several_outputs(data, agrees, normalize_y):
    gp = regressor(RBF(LENGTHS), normalize_y=normalize_y).fit(data.X, data.Y)
    mean, deviation = gp.predict(data.points, return_std=True)
    for output in (0, 1):
        model = palm.from_model(gp, output=output)
        agrees(model, data.points, mean[:, output], deviation[:, output])
        np.testing.assert_allclose(model.y, data.Y[:, output])
    for output in (None, 2):
        with pytest.raises(palm.InputError, match=r"2 outputs.*output=i"):
            palm.from_model(gp, output=output)
    with pytest.raises(palm.InputError, match="whole number"):
        palm.from_model(gp, output=-1)


@pytest.mark.parametrize("dtype", [np.float32, np.int64])
def test_other_dtypes_and_a_column_of_targets(data, agrees, dtype):
    gp = regressor(RBF(LENGTHS)).fit(data.X.astype(dtype), data.Y[:, :1].astype(dtype))
    mean, deviation = gp.predict(data.points, return_std=True)
    agrees(palm.from_model(gp), data.points, mean)
    # scikit-learn squares the targets' scale in their own precision.
    agrees(palm.from_model(gp), data.points, mean, deviation, tolerance=np.finfo(np.float32).eps)


def test_a_deviation_that_float32_has_spoiled_is_reported(data, agrees):
    X, kernel = 40 + 20 * data.unit, RBF(15.0) + DotProduct(1.0)
    gp = GaussianProcessRegressor(kernel, alpha=0.01, optimizer=None)
    with pytest.warns(palm.PalmWarning, match="standard deviation.*Convert X to float64"):
        palm.from_model(gp.fit(X.astype(np.float32), data.Y[:, 1]))
    gp.fit(X, data.Y[:, 1])
    agrees(palm.from_model(gp), X + 1, *gp.predict(X + 1, return_std=True), tolerance=1e-7)


def test_one_training_point():
    gp = regressor(RBF(1.0), normalize_y=False).fit([[2.0]], [3.0])
    assert palm.from_model(gp).predict([2.5]) == pytest.approx(gp.predict([[2.5]]))


def by_columns():
    nested = make_pipeline(SimpleImputer(), MinMaxScaler())
    return ColumnTransformer(
        [("a", nested, ["ratio"]), ("b", StandardScaler(), ["temperature"])],
        remainder="passthrough",
        transformer_weights={"a": 2.0},
    )


@pytest.mark.parametrize(
    "scalers",
    [
        [StandardScaler()],
        [StandardScaler(with_mean=False)],
        [StandardScaler(with_std=False)],
        [MinMaxScaler((-1, 2))],
        [RobustScaler()],
        [RobustScaler(with_centering=False, with_scaling=False)],
        [MaxAbsScaler()],
        ["passthrough", FunctionTransformer(), MaxAbsScaler(), StandardScaler()],
        [StandardScaler().set_output(transform="pandas")],
        [by_columns()],
    ],
    ids=lambda scalers: type(scalers[-1]).__name__,
)
def test_pipelines_keep_units_names_and_range(data, agrees, scalers):
    kernel = Matern([1.0, 2.0, 1.5]) + 1e-3 * DotProduct()
    steps = [(f"step{i}", step) for i, step in enumerate([*scalers, regressor(kernel)])]
    pipeline = Pipeline(steps).fit(pd.DataFrame(data.X, columns=NAMES), data.y)
    model = palm.from_model(pipeline)
    table = pd.DataFrame(data.points, columns=NAMES)
    agrees(model, table[NAMES[::-1]], *pipeline.predict(table, return_std=True))
    assert model.feature_names == tuple(NAMES)
    np.testing.assert_allclose(model.X, data.X, rtol=1e-12)
    np.testing.assert_allclose(record_of(model).domain, [data.X.min(0), data.X.max(0)], rtol=1e-12)


def test_whole_number_limits_survive_scaling(data):
    X = np.round(data.X * [7, 1, 90])
    model = palm.from_model(make_pipeline(StandardScaler(), regressor()).fit(X, data.y))
    assert record_of(model).domain.tolist() == [X.min(0).tolist(), X.max(0).tolist()]


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"transformer": StandardScaler()},
        {"transformer": make_pipeline(MinMaxScaler(), RobustScaler())},
        {"func": lambda y: (7 - y) / 1000, "inverse_func": lambda z: 7 - 1000 * z},
    ],
)
@pytest.mark.parametrize("output", [None, 1])
def test_affine_target_transforms(data, agrees, options, output):
    targets = data.y if output is None else data.Y
    wrapper = TransformedTargetRegressor(regressor(RBF(LENGTHS)), **options).fit(data.X, targets)
    # With normalize_y, an affine change of the targets changes nothing.
    deviation = regressor(RBF(LENGTHS)).fit(data.X, targets).predict(data.points, True)[1]
    mean = wrapper.predict(data.points)
    if output is not None:
        mean, deviation = mean[:, output], deviation[:, output]
    agrees(palm.from_model(wrapper, output=output), data.points, mean, deviation)


def test_search_over_a_pipeline(data, agrees):
    grid = {"gaussianprocessregressor__alpha": [1e-3, 1e-1]}
    search = GridSearchCV(make_pipeline(StandardScaler(), regressor()), grid, cv=2)
    model = palm.from_model(search.fit(pd.DataFrame(data.X, columns=NAMES), data.y))
    agrees(model, data.points, search.predict(pd.DataFrame(data.points, columns=NAMES)))
    assert model.feature_names == tuple(NAMES)


@pytest.mark.parametrize(
    "machine",
    [
        SVR(C=50.0),
        SVR(kernel="linear"),
        NuSVR(gamma="auto"),
        KernelRidge(kernel="rbf"),
        KernelRidge(kernel="rbf", gamma=0.3, alpha=1e-6),
        KernelRidge(),
        KernelRidge(kernel=Matern(2.0) + 1.0),
    ],
    ids=repr,
)
def test_kernel_machines_have_a_mean_only(data, agrees, machine):
    pipeline = make_pipeline(StandardScaler(), machine).fit(data.X, data.y)
    model = palm.from_model(pipeline)
    agrees(model, data.points, pipeline.predict(data.points))
    with pytest.raises(palm.InputError):
        palm.std(model)


@pytest.mark.parametrize(
    "estimator", [MultiOutputRegressor(SVR()), KernelRidge(kernel="rbf")], ids=repr
)
def test_kernel_machines_with_sparse_inputs_and_several_outputs(data, agrees, estimator):
    estimator.fit(sparse.csr_matrix(data.unit), data.Y)
    agrees(palm.from_model(estimator, output=1), data.unit, estimator.predict(data.unit)[:, 1])


@pytest.mark.parametrize("epsilon", [5.0, 1e3])
def test_range_is_the_scalers_when_few_points_are_support_vectors(data, epsilon):
    pipeline = make_pipeline(MinMaxScaler(), SVR(epsilon=epsilon)).fit(data.X, data.y)
    model = palm.from_model(pipeline)
    assert len(model.alpha) < 10
    np.testing.assert_array_equal(record_of(model).domain, [data.X.min(0), data.X.max(0)])
    np.testing.assert_allclose(model.predict(data.points), pipeline.predict(data.points))


@pytest.mark.parametrize("scaler", ["passthrough", StandardScaler(), MinMaxScaler()])
def test_noise_free_fit_far_from_zero_stays_exact(scaler):
    unit = np.random.default_rng(0).uniform(size=(60, 2))
    X, y = 1e6 + unit, np.sin(6 * unit[:, 0]) + np.abs(unit[:, 1] - 0.5)
    length = 1.5 if isinstance(scaler, StandardScaler) else 0.45
    pipeline = make_pipeline(scaler, regressor(RBF(length), alpha=1e-10)).fit(X, y)
    model = palm.from_model(pipeline)
    assert np.abs(pipeline[-1].alpha_).sum() > 1e7  # so centres rounded at 1e6 would cost 1e-4
    points = 1e6 + np.random.default_rng(1).uniform(size=(200, 2))
    np.testing.assert_allclose(model.predict(points), pipeline.predict(points), rtol=0, atol=1e-6)


def test_a_flat_fit_with_a_large_shape_converts_with_a_warning(data):
    gp = regressor(RationalQuadratic(1e5, 1e5), normalize_y=False).fit(data.unit, data.y)
    with pytest.warns(palm.PalmWarning, match="ill-conditioned"):
        model = palm.from_model(gp)
    np.testing.assert_allclose(model.predict(data.unit), gp.predict(data.unit))


def test_centres_need_no_origin_near_zero(data):
    pipeline = make_pipeline(StandardScaler(), regressor()).fit(data.X, data.y)
    assert not record_of(palm.from_model(pipeline)).origin.any()


def test_disagreement_from_rounding_is_reported():
    unit = np.random.default_rng(0).uniform(size=(60, 2))
    y = np.sin(6 * unit[:, 0]) + np.abs(unit[:, 1] - 0.5)
    kernel = RBF(0.45) + RBF(0.7)  # each rounds X / length_scale in its own way
    with pytest.warns(palm.PalmWarning, match="ill-conditioned"):
        palm.from_model(regressor(kernel, alpha=1e-10).fit(1e7 + unit, y))
    with pytest.raises(palm.InputError, match="ill-conditioned"):
        palm.from_model(regressor(kernel, alpha=1e-10).fit(1e10 + unit, y))


@pytest.mark.parametrize(("inputs", "outputs"), [(1e-6, 1e9), (1e6, 1e-9)])
def test_units_do_not_matter(data, agrees, inputs, outputs):
    pipeline = make_pipeline(StandardScaler(), regressor()).fit(data.X * inputs, data.y * outputs)
    points = data.points * inputs
    agrees(palm.from_model(pipeline), points, *pipeline.predict(points, return_std=True))


class Clipped(GaussianProcessRegressor):
    def predict(self, X):
        return np.minimum(super().predict(X), 1e6)  # no probe would notice


class Warped(RBF):
    def __call__(self, X, Y=None, eval_gradient=False):
        return super().__call__(np.minimum(X, 1e6), Y, eval_gradient)


@pytest.mark.parametrize(
    ("estimator", "named"),
    [
        (regressor(RBF() + ExpSineSquared(), alpha=1e3), "ExpSineSquared"),
        (regressor(Matern(nu=2.0)), "nu=2.0"),
        (regressor(Matern() * RBF()), "product of matern32 and rbf"),
        (regressor(Matern() ** 2), "matern32 kernel to the power 2"),
        (regressor((RBF() + 1.0) ** 1.5), "power 1.5"),
        (regressor(DotProduct() * RBF()), "linear"),
        (regressor(DotProduct() ** 2, alpha=1.0), "linear"),
        (regressor(Warped()), "Warped, which overrides RBF.__call__"),
        (Clipped(optimizer=None), "Clipped, which overrides GaussianProcessRegressor.predict"),
        (make_pipeline(PowerTransformer(), regressor(RBF())), "PowerTransformer"),
        (make_pipeline(KernelPCA(3), regressor()), "KernelPCA"),
        (make_pipeline(PolynomialFeatures(), regressor(RBF())), "PolynomialFeatures"),
        (make_pipeline(FunctionTransformer(np.tanh), regressor()), "FunctionTransformer"),
        (make_pipeline(MinMaxScaler(clip=True), regressor()), "clip=True"),
        (make_pipeline(*map(FunctionTransformer, [np.log1p] * 2), regressor()), "logarithm first"),
        (TransformedTargetRegressor(regressor(), func=np.sqrt, inverse_func=np.square), "sqrt"),
        (
            TransformedTargetRegressor(
                regressor(), func=np.log, inverse_func=lambda z: np.minimum(np.exp(z), 1e9)
            ),
            "not affine or a logarithm",
        ),
        (TransformedTargetRegressor(regressor(), func=np.abs, inverse_func=np.abs), "not affine"),
        (TransformedTargetRegressor(regressor(), transformer=PowerTransformer()), "PowerTrans"),
        (GridSearchCV(SVR(), {"C": [1.0]}, cv=2, refit=False), "refit=False"),
        (SVR(kernel="poly"), "poly"),
        (KernelRidge(kernel="laplacian"), "laplacian"),
        (RandomForestRegressor(2), "RandomForestRegressor"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_refusals_name_the_part(data, estimator, named):
    estimator.fit(data.unit, data.y)
    with pytest.raises(palm.InputError, match=named):
        palm.from_model(estimator)


@pytest.mark.parametrize(
    "estimator",
    [
        regressor(),
        SVR(),
        KernelRidge(),
        make_pipeline(StandardScaler(), regressor()),
        TransformedTargetRegressor(regressor()),
        GridSearchCV(SVR(), {}),
        MultiOutputRegressor(SVR()),
    ],
    ids=lambda estimator: type(estimator).__name__,
)
def test_unfitted(estimator):
    with pytest.raises(palm.InputError, match="not fitted"):
        palm.from_model(estimator)


@pytest.mark.parametrize(
    "thing", [None, "model.npz", np.ones(3), GaussianProcessRegressor, GaussianProcessClassifier()]
)
def test_things_that_are_no_regression_model(thing):
    with pytest.raises(palm.InputError, match=r"palm\.fit"):
        palm.from_model(thing)


def test_a_replaced_method_is_refused(data):
    gp = regressor().fit(data.unit, data.y)
    gp.predict = gp.predict
    with pytest.raises(palm.InputError, match="overrides"):
        palm.from_model(gp)


def test_a_subclass_that_changes_only_training_converts(data, agrees):
    class Tuned(GaussianProcessRegressor):
        def _constrained_optimization(self, objective, start, bounds):
            return start + 0.1, 0.0

    gp = Tuned(RBF(LENGTHS)).fit(data.X, data.y)
    agrees(palm.from_model(gp), data.points, gp.predict(data.points))


@pytest.mark.parametrize("length", [1e-5, 0.5])
def test_the_self_check_catches_a_slightly_wrong_conversion(data, monkeypatch, length):
    gp = regressor(RBF(length)).fit(data.unit, data.y)
    original = RBF.__call__
    monkeypatch.setattr(RBF, "__call__", lambda self, X, Y: original(self, X, Y) ** 1.0001)
    with pytest.raises(palm.InputError, match="differs from"):
        palm.from_model(gp)


def test_the_source_is_unchanged_and_shares_no_memory(data):
    gp = regressor(RBF(LENGTHS), normalize_y=False).fit(data.X, data.y)
    before = pickle.dumps(gp)
    model = palm.from_model(gp)
    assert pickle.dumps(gp) == before
    expected = model.predict(data.points)
    gp.X_train_[:] = gp.alpha_[:] = 0.0
    np.testing.assert_array_equal(model.predict(data.points), expected)


def test_expressions_pass_through():
    expression = 2 * palm.PosteriorMean([0.0], [1.0], lengthscales=1.0)
    assert palm.from_model(expression) is expression
    with pytest.raises(palm.InputError, match="one output"):
        palm.from_model(expression, output=1)


def test_advice_fits_the_cause(data):
    far = 1e3 * (1 + data.unit)
    # What no plane explains makes the weights huge, while the matrix stays clearly definite.
    misfit = data.y - far @ np.linalg.lstsq(far, data.y)[0]
    ridge = KernelRidge(alpha=1e-5).fit(far, data.unit.sum(axis=1) + 1e4 * misfit)
    with pytest.raises(palm.InputError, match=r"ill-conditioned.*regularise it more"):
        palm.from_model(ridge)
    with pytest.warns(palm.PalmWarning, match="lengthscale has collapsed to 1.0e-13") as caught:
        palm.from_model(regressor(RBF(1e-13)).fit(data.unit, data.y))
    assert caught[0].filename == __file__
