"""A converted model's proved optimum holds for the source itself, in the source's own columns."""

import itertools

import numpy as np
import pandas as pd
import pytest
import torch
from botorch.models import MixedSingleTaskGP, SingleTaskGP
from botorch.models.transforms import Log, Normalize
from botorch.models.transforms.input import ChainedInputTransform, Log10
from sklearn.compose import ColumnTransformer, TransformedTargetRegressor
from sklearn.decomposition import PCA
from sklearn.gaussian_process import GaussianProcessRegressor
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import FunctionTransformer, OneHotEncoder, StandardScaler
from smt.surrogate_models import KRG

import palm

RANDOM = np.random.default_rng(0)
X = np.column_stack([np.arange(24) % 3, 10 ** RANDOM.uniform(-3, 0, 24), RANDOM.random(24)])
Y = np.exp(0.3 * (X[:, 0] == 1) + np.sin(2 * np.log10(X[:, 1])) * np.sin(4 * X[:, 2]))
LOW, HIGH = X.min(axis=0), X.max(axis=0)
STEPS = range(3), np.geomspace(LOW[1], HIGH[1], 15), np.linspace(LOW[2], HIGH[2], 15)
GRID = np.array(list(itertools.product(*STEPS)))


def botorch(kind, *arguments, **settings):
    gp = kind(torch.tensor(X), torch.tensor(Y)[:, None], *arguments, **settings)
    return gp, lambda points: gp.posterior(torch.tensor(points)[:, None]).mean.detach().ravel()


def regressor(*steps):
    return make_pipeline(*steps, GaussianProcessRegressor(alpha=1e-2, optimizer=None))


def principal_components():
    pipeline = regressor(StandardScaler(), PCA(2)).fit(X, Y)
    return pipeline, pipeline.predict


def quadratic_trend():
    kriging = KRG(poly="quadratic", hyper_opt="NoOp", theta0=[1.0], print_global=False)
    kriging.set_training_values(X, Y)
    kriging.train()
    return kriging, kriging.predict_values


SOURCES = {
    "mixed": lambda: botorch(MixedSingleTaskGP, [0]),
    "logs": lambda: botorch(
        SingleTaskGP,
        input_transform=ChainedInputTransform(log=Log10([1]), unit=Normalize(3)),
        outcome_transform=Log(),
    ),
    "pca": principal_components,
    "quadratic": quadratic_trend,
}


@pytest.mark.parametrize("name", SOURCES)
def test_no_point_of_a_grid_beats_the_bound(name):
    source, predict = SOURCES[name]()
    box = [palm.Choice([0, 1, 2]), *zip(LOW[1:], HIGH[1:], strict=True)]
    result = palm.maximize(source, box, abs_gap=0.01)
    assert result.success
    assert result.fun == pytest.approx(predict(result.x[None]).item())
    assert predict(GRID).max() <= result.bound


def test_a_pipeline_takes_its_own_settings_back():
    def table(points):
        frame = pd.DataFrame(points, columns=["metal", "dose", "ratio"])
        return frame.assign(metal=np.array(["Pd", "Ni", "Cu"])[points[:, 0].astype(int)])

    steps = [("a", OneHotEncoder(), ["metal"]), ("b", FunctionTransformer(np.log10), ["dose"])]
    inner = regressor(ColumnTransformer(steps, remainder="passthrough"))
    source = TransformedTargetRegressor(inner, func=np.log, inverse_func=np.exp).fit(table(X), Y)
    result = palm.maximize(source, {"metal": palm.Choice(["Pd", "Cu"])})
    assert result.success
    assert result.fun == pytest.approx(source.predict(pd.DataFrame([result.settings])).item())
    assert source.predict(table(GRID[GRID[:, 0] != 1])).max() <= result.bound
