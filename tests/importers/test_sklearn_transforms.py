"""Pipelines that do more than scale: logarithms, encoders, selectors and PCA."""

import numpy as np
import pandas as pd
import pytest
from sklearn.compose import TransformedTargetRegressor, make_column_transformer
from sklearn.decomposition import PCA
from sklearn.feature_selection import SelectKBest, VarianceThreshold, f_regression
from sklearn.gaussian_process import GaussianProcessRegressor
from sklearn.gaussian_process.kernels import DotProduct, Matern
from sklearn.kernel_ridge import KernelRidge
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import (
    FunctionTransformer,
    MinMaxScaler,
    OneHotEncoder,
    OrdinalEncoder,
    StandardScaler,
)
from sklearn.svm import SVR

import palm
from palm._model.mean import record_of

pytestmark = pytest.mark.filterwarnings("error::UserWarning")


def regressor():
    kernel = Matern(2.0) + 0.01 * DotProduct()
    return GaussianProcessRegressor(kernel, alpha=1e-2, normalize_y=True, optimizer=None)


def columns(*steps, remainder="drop"):
    return make_column_transformer(*steps, remainder=remainder, sparse_threshold=0)


@pytest.fixture
def tables(data):
    """Training rows and other points, with text, codes and a flag."""

    def table(X, turn):
        numbers = {"flow": X[:, 0], "heat": X[:, 1], "ratio": np.abs(X[:, 2])}
        labels = {"base": ["KOH", "Et3N", "DBU"], "plate": [10, 2, 7, 30], "dry": [True, False]}
        rolled = {name: np.roll(np.resize(items, 40), turn) for name, items in labels.items()}
        return pd.DataFrame(numbers | rolled | {"base": rolled["base"][::-turn]})

    return table(data.X, -1), table(data.points, 1)


NUMBERS, LABELS = ["flow", "heat", "ratio"], ["base", "plate", "dry"]
LOSSLESS = {
    **{
        log.__name__: lambda log=log: [
            columns((FunctionTransformer(log), [2, 1]), remainder="passthrough")
        ]
        for log in (np.log, np.log2, np.log10, np.log1p)
    },
    "log of a scaled column": lambda: [MinMaxScaler((5, 6)), FunctionTransformer(np.log)],
    "a column twice": lambda: [
        columns((FunctionTransformer(np.log10), [2]), ("passthrough", [0, 1, 2]))
    ],
    "PCA": lambda: [PCA()],
    "whitened PCA of a log": lambda: [
        columns((FunctionTransformer(np.log), [2]), remainder="passthrough"),
        StandardScaler(),
        PCA(whiten=True),
    ],
}
LOSSY = {
    "dropped": lambda: [columns((StandardScaler(), [2, 0]))],
    "VarianceThreshold": lambda: [VarianceThreshold(0.1)],
    "SelectKBest": lambda: [SelectKBest(f_regression, k=2)],
    "two components": lambda: [StandardScaler(), PCA(2)],
    "PCA of some": lambda: [columns((PCA(1), [0, 1]), remainder="passthrough")],
}
ENCODERS = {
    "one-hot": lambda: OneHotEncoder(),
    "first dropped": lambda: OneHotEncoder(drop="first"),
    "rare grouped": lambda: OneHotEncoder(max_categories=3, drop="if_binary"),
    "ordinal": lambda: OrdinalEncoder(),
    "mixed by PCA": lambda: make_pipeline(OneHotEncoder(sparse_output=False), PCA(6)),
}


@pytest.mark.parametrize("name", LOSSLESS | LOSSY)
def test_numeric_transforms(data, tables, agrees, name):
    X, points = (table[NUMBERS].to_numpy() for table in tables)
    steps = (LOSSLESS | LOSSY)[name]()
    pipeline = make_pipeline(*steps, StandardScaler(), regressor()).fit(X, data.y)
    model = palm.from_model(pipeline)
    agrees(model, points, *pipeline.predict(points, return_std=True))
    np.testing.assert_allclose(model.predict(model.X), pipeline.predict(X), rtol=1e-9)
    if name in LOSSLESS:
        np.testing.assert_allclose(model.X, X, rtol=1e-8)
        np.testing.assert_allclose(record_of(model).domain, [X.min(0), X.max(0)], rtol=1e-8)
    elif "PCA" not in str(steps):
        assert record_of(model).is_plain


def test_pca_takes_its_default_box_from_the_rows_that_it_can_restore(data):
    pipeline = make_pipeline(StandardScaler(), PCA(2), regressor()).fit(data.X, data.y)
    restored = pipeline[:2].inverse_transform(pipeline[:2].transform(data.X))
    np.testing.assert_allclose(palm.from_model(pipeline).X, restored, rtol=1e-7)


@pytest.mark.parametrize("named", [True, False])
@pytest.mark.parametrize("name", ENCODERS)
def test_encoders(data, tables, agrees, name, named):
    X, points = tables if named else (table.to_numpy() for table in tables)
    step = columns((ENCODERS[name](), [3, 4, 5]), (StandardScaler(), [0, 1, 2]))
    pipeline = make_pipeline(step, regressor()).fit(X, data.y)
    model = palm.from_model(pipeline)
    agrees(model, points, *pipeline.predict(points, return_std=True))
    np.testing.assert_allclose(model.predict(model.X), pipeline.predict(X), rtol=1e-9)
    labels = [category.labels for category in record_of(model).categories]
    assert labels == [("DBU", "Et3N", "KOH"), (2, 7, 10, 30), (0, 1)]


@pytest.mark.parametrize("machine", [SVR(), KernelRidge(), KernelRidge(kernel="rbf")], ids=str)
def test_kernel_machines_on_sparse_one_hot_columns(data, tables, agrees, machine):
    X, points = (table[LABELS] for table in tables)
    pipeline = make_pipeline(OneHotEncoder(), machine).fit(X, data.y)
    agrees(palm.from_model(pipeline), points, pipeline.predict(points))


def test_a_dropped_column_may_hold_text(data, tables, agrees):
    X, points = tables
    pipeline = make_pipeline(columns((StandardScaler(), NUMBERS)), regressor()).fit(X, data.y)
    agrees(palm.from_model(pipeline), points, pipeline.predict(points))


@pytest.mark.parametrize(
    "options",
    [
        {"func": np.log, "inverse_func": np.exp},
        {"func": np.log1p, "inverse_func": np.expm1},
        {"func": np.log10, "inverse_func": lambda z: 10**z},
        {"func": lambda y: -np.log2(y - 30), "inverse_func": lambda z: 30 + 0.5**z},
        {
            "transformer": make_pipeline(
                MinMaxScaler((1, 9)), FunctionTransformer(np.log, np.exp), StandardScaler()
            )
        },
    ],
    ids=["log", "log1p", "log10", "shifted", "between scalers"],
)
def test_a_log_target_predicts_the_median(data, agrees, options):
    inner = make_pipeline(StandardScaler(), regressor())
    wrapper = TransformedTargetRegressor(inner, **options).fit(data.X, data.y)
    model = palm.from_model(wrapper)
    agrees(model, data.points, wrapper.predict(data.points))
    np.testing.assert_allclose(model.y, data.y)
    mean, deviation = wrapper.regressor_.predict(data.points, return_std=True)
    ends = [
        wrapper.transformer_.inverse_transform((mean + k * deviation)[:, None]) for k in (-2, 2)
    ]
    bounds = [bound(model).predict(data.points) for bound in (palm.lcb, palm.ucb)]
    np.testing.assert_allclose(bounds, np.sort(ends, axis=0)[..., 0], rtol=1e-8)
