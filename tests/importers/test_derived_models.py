"""Warps, periods, tasks, ensembles and draws, each against the library that made it."""

import GPy
import gpytorch
import numpy as np
import pytest
import torch
from botorch.acquisition.thompson_sampling import PathwiseThompsonSampling
from botorch.models import (
    KroneckerMultiTaskGP,
    ModelListGP,
    MultiTaskGP,
    SingleTaskMultiFidelityGP,
    SingleTaskVariationalGP,
)
from botorch.models.deterministic import MatheronPathModel
from botorch.models.map_saas import EnsembleMapSaasSingleTaskGP
from botorch.models.transforms import input as inputs
from botorch.models.transforms import outcome as outcomes
from botorch.sampling.pathwise import draw_kernel_feature_paths, draw_matheron_paths
from gpytorch import kernels
from sklearn.gaussian_process import GaussianProcessRegressor
from sklearn.gaussian_process.kernels import RBF, DotProduct, ExpSineSquared
from sklearn.kernel_ridge import KernelRidge
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from smt.surrogate_models import KRG

import palm
from tests.importers.test_torch import chained, posterior_of, shaken, single_task

pytestmark = [
    pytest.mark.filterwarnings("ignore::botorch.exceptions.BotorchWarning"),
    pytest.mark.filterwarnings("ignore::UserWarning:smt"),
    pytest.mark.filterwarnings("error::palm.PalmWarning"),
]


@pytest.fixture(autouse=True)
def seeded():
    torch.manual_seed(0)


def warp(*arguments, **options):
    step = inputs.Warp(*arguments, **options)
    step.concentration0.data.uniform_(0.4, 2.5)
    step.concentration1.data.uniform_(0.4, 2.5)
    return step


def assert_proved(model, data):
    """No point of a sample beats the bound."""
    result = palm.minimize(model)
    low, high = data.X.min(axis=0), data.X.max(axis=0)
    values = model.predict(np.random.default_rng(0).uniform(low, high, (2000, 3)).clip(low, high))
    assert result.status == "optimal"
    assert result.bound <= values.min()
    assert result.fun == pytest.approx(model.predict(result.x)[0])


# Warps and periods

SEEN = {
    "warp": lambda: {"input_transform": chained(inputs.Normalize(3), warp(3, [2, 0]))},
    "warp alone": lambda: {"input_transform": warp(3, [0, 1, 2])},
    "period": lambda: {"covar_module": kernels.PeriodicKernel(ard_num_dims=3)},
    "local period": lambda: {
        "covar_module": kernels.ScaleKernel(
            kernels.PeriodicKernel(active_dims=[1]) * kernels.RBFKernel(active_dims=[0, 1])
        )
        + kernels.PeriodicKernel(active_dims=[2])
        + kernels.LinearKernel(active_dims=[2])
    },
}


@pytest.mark.parametrize("name", SEEN)
def test_botorch_warps_and_periods(data, agrees, name):
    gp = single_task(data, **SEEN[name]())
    model = palm.from_model(gp)
    agrees(model, data.points, *posterior_of(gp, data.points))
    assert model.X.tolist() == data.X.tolist()
    assert_proved(model, data)


def test_a_variational_model_of_warped_inputs(data, agrees):
    X, Y = torch.tensor(data.X), torch.tensor(data.Y[:, 1:])
    gp = SingleTaskVariationalGP(X, Y, inducing_points=8, input_transform=warp(3, [0, 1, 2]))
    gp(X)
    agrees(palm.from_model(shaken(gp)), data.points, *posterior_of(gp, data.points))


def test_scikit_learn_periods(data, agrees):
    X, points = data.X[:, 1:2], data.points[:, 1:2]
    kernel = 2.0 * ExpSineSquared(0.8, 0.7) * RBF(3.0) + ExpSineSquared(1.1, 2.0) + DotProduct()
    gp = GaussianProcessRegressor(kernel, alpha=0.1, optimizer=None, normalize_y=True)
    pipeline = make_pipeline(StandardScaler(), gp).fit(X, data.y)
    model = palm.from_model(pipeline)
    agrees(model, points, *pipeline.predict(points, return_std=True))
    np.testing.assert_allclose(model.X, X)
    ridge = KernelRidge(kernel=ExpSineSquared(0.8, 17.0)).fit(X, data.y)
    agrees(palm.from_model(ridge), points, ridge.predict(points))


def test_gpy_periods_and_warps(data, agrees):
    periodic = GPy.kern.StdPeriodic(2, 1.4, [2.0, 0.3], [0.6, 1.1], True, True, [0, 2])
    gp = GPy.models.GPRegression(data.X, data.Y[:, 1:], periodic * GPy.kern.RBF(3, 1.0, 20.0))
    mean, variance = gp.predict(data.points)
    agrees(palm.from_model(gp), data.points, mean, observed=np.sqrt(variance))

    gp = GPy.models.InputWarpedGP(data.X, data.Y[:, 1:], GPy.kern.Matern52(3))
    gp.warping_function[:] = [0.5, 2.0, 1.5, 0.7, 3.0, 1.2]
    points = data.points.clip(data.X.min(axis=0), data.X.max(axis=0))
    mean, variance = gp.predict(points)
    agrees(palm.from_model(gp), points, mean, observed=np.sqrt(variance))


@pytest.mark.parametrize("poly", ["constant", "linear"])
def test_smt_periods(data, agrees, poly):
    options = {"theta_bounds": [0.5, 3.0], "theta0": [1.0], "n_start": 1, "print_global": False}
    kriging = KRG(corr="squar_sin_exp", poly=poly, nugget=1e-4, **options)
    kriging.set_training_values(data.X[:15], data.y[:15])
    kriging.train()
    deviations = np.sqrt(kriging.predict_variances(data.points))
    agrees(palm.from_model(kriging), data.points, kriging.predict_values(data.points), deviations)


# Tasks and fidelities


def with_column(points, position, values):
    return np.insert(points, position, values, axis=1)


TASKS = {
    "default": lambda: {"input_transform": inputs.Normalize(4, [0, 2, 3])},
    "known noise": lambda: {
        "train_Yvar": torch.linspace(0.01, 0.2, 40, dtype=torch.float64)[:, None],
        "covar_module": kernels.ScaleKernel(kernels.MaternKernel()),
        "input_transform": warp(4, [0, 2, 3]),
        "mean_module": gpytorch.means.LinearMean(4),
    },
    "stratified": lambda: {
        "input_transform": inputs.Normalize(4, [0, 2, 3]),
        "outcome_transform": outcomes.StratifiedStandardize(1, torch.arange(3)),
    },
}


@pytest.mark.parametrize("name", TASKS)
def test_one_task_of_several(data, agrees, name):
    tasks = np.arange(40) % 3
    X, Y = torch.tensor(with_column(data.X, 1, tasks)), torch.tensor(data.Y[:, :1] + tasks[:, None])
    gp = shaken(MultiTaskGP(X, Y, 1, output_tasks=[2, 0], **TASKS[name]()))
    for task, model in [(2, palm.from_model(gp, output=0)), (1, palm.from_model(gp, fixed={1: 1}))]:
        agrees(model, data.points, *posterior_of(gp, with_column(data.points, 1, task)))
    assert_proved(model, data)
    with pytest.raises(palm.InputError, match=r"one of the tasks \[0, 1, 2\] for column 1"):
        palm.from_model(gp, fixed={1: 7})


def test_tasks_that_share_their_runs(data, agrees):
    X, Y = torch.tensor(data.X), torch.tensor(data.Y)
    gp = shaken(KroneckerMultiTaskGP(X, Y, input_transform=inputs.Normalize(3)))
    mean = posterior_of(gp, data.points, 1)[0]
    with torch.no_grad():  # the variance of `posterior` is an approximation of this one
        exact = gp(gp.transform_inputs(torch.tensor(data.points)))
        deviations = exact.stddev[:, 1].numpy(), gp.likelihood(exact).stddev[:, 1].numpy()
    agrees(palm.from_model(gp, output=1), data.points, mean, *deviations)


@pytest.mark.parametrize(("truncated", "level"), [(False, 1.0), (False, 0.6), (True, 1.0)])
def test_one_fidelity(data, agrees, truncated, level):
    levels = np.random.default_rng(0).uniform(size=(40, 2))
    X, Y = torch.tensor(np.hstack([data.unit, levels])), torch.tensor(data.Y[:, :1])
    options = {"iteration_fidelity": 3, "data_fidelities": [4], "linear_truncated": truncated}
    gp = shaken(SingleTaskMultiFidelityGP(X, Y, **options))
    points = (data.points - data.low) / data.width
    expected = posterior_of(gp, np.hstack([points, np.full((40, 2), level)]))
    agrees(palm.from_model(gp, fixed={3: level, 4: level}), points, *expected)
    with pytest.raises(palm.InputError, match=r"every task or fidelity at once.*fixed="):
        palm.from_model(gp)
    if truncated:
        with pytest.raises(palm.InputError, match="below its highest fidelity"):
            palm.from_model(gp, fixed={3: 1.0, 4: 0.5})


class Tasked(gpytorch.models.ExactGP):
    def __init__(self, X, y):
        super().__init__(X, y, gpytorch.likelihoods.GaussianLikelihood())
        self.trend = gpytorch.means.ConstantMean()
        self.kernel = kernels.RQKernel(active_dims=[1, 2]) * kernels.IndexKernel(2, active_dims=[0])

    def forward(self, x):
        return gpytorch.distributions.MultivariateNormal(self.trend(x), self.kernel(x))


def test_gpytorch_and_gpy_tasks(data, agrees):
    X, y = with_column(data.unit[:, :2], 0, np.arange(40) % 2), data.Y[:, 1]
    gp, points = Tasked(torch.tensor(X), torch.tensor(y)).double().eval(), data.unit[:, 1:]
    with torch.no_grad():
        expected = gp(torch.tensor(with_column(points, 0, 1)))
        agrees(
            palm.from_model(gp, fixed={0: 1}),
            points,
            expected.mean.numpy(),
            expected.stddev.numpy(),
        )

    halves = [X[:25, 1:], X[15:, 1:]], [data.Y[:25, 1:], -data.Y[15:, 1:]]
    gp = GPy.models.GPCoregionalizedRegression(*halves)
    gp[".*W"], gp[".*noise_1"] = [[0.9], [-0.7]], 0.03
    task = {"output_index": np.ones((40, 1), dtype=int)}
    mean, variance = gp.predict(with_column(points, 2, 1), Y_metadata=task)
    agrees(palm.from_model(gp, output=1), points, mean, observed=np.sqrt(variance))


@pytest.mark.parametrize(
    ("fixed", "named"),
    [({0: 0.5}, "both fixed and free"), ({3: 0.5}, "some of 0 to 2"), ([1.0], "must be a dict")],
)
def test_what_cannot_be_fixed(data, fixed, named):
    with pytest.raises(palm.InputError, match=named):
        palm.from_model(single_task(data, covar_module=kernels.MaternKernel()), fixed=fixed)


# Ensembles and draws


def ensemble(data, **options):
    X, Y = torch.tensor(data.X), torch.tensor(data.Y[:, :1])
    options = {"input_transform": inputs.Normalize(3)} | options
    gp = shaken(EnsembleMapSaasSingleTaskGP(X, Y, num_taus=3, **options))
    gp.covar_module.base_kernel.lengthscale = 0.4 + torch.rand(3, 1, 3)
    return gp


@pytest.mark.parametrize("warped", [False, True])
def test_an_ensemble_gives_its_mixture(data, agrees, warped):
    own_warps = chained(inputs.Normalize(3), warp(3, [0, 1], batch_shape=torch.Size([3])))
    gp = ensemble(data)
    if warped:  # as a fully Bayesian model holds them
        gp.input_transform = own_warps
        own_warps["step0"](gp.train_inputs[0][0])
        gp.set_train_data(gp.train_inputs[0][0], gp.train_targets[0], strict=False)
    with torch.no_grad():
        both = [
            gp.posterior(torch.tensor(data.points), observation_noise=it) for it in (False, True)
        ]
    model = palm.from_model(gp)
    deviations = (it.mixture_variance.sqrt().numpy() for it in both)
    agrees(model, data.points, both[0].mixture_mean.numpy(), *deviations)
    assert len(model.members) == 3
    assert_proved(model, data)


DRAWN = {
    "default": lambda data: single_task(data),
    "two outputs": lambda data: single_task(data, 2),
    "list": lambda data: ModelListGP(single_task(data), single_task(data)),
    "ensemble": ensemble,
    "matern": lambda data: single_task(
        data, covar_module=kernels.ScaleKernel(kernels.MaternKernel(active_dims=[2, 0]))
    ),
    "transformed": lambda data: single_task(
        data,
        input_transform=warp(3, [0, 1, 2]),
        outcome_transform=outcomes.ChainedOutcomeTransform(
            log=outcomes.Log(), scale=outcomes.Standardize(1)
        ),
    ),
}


@pytest.mark.parametrize("name", DRAWN)
def test_pathwise_draws(data, name):
    gp, points = DRAWN[name](data).eval(), torch.tensor(data.points)
    path = draw_matheron_paths(gp, torch.Size([1 if name == "ensemble" else 2]))
    with torch.no_grad():
        expected = torch.cat(path(points)) if name == "list" else path(points).reshape(-1, 40)
    for output in (0, len(expected) - 1):
        found = palm.from_model(path, output=output).predict(data.points)
        np.testing.assert_allclose(found, expected[output], rtol=1e-8)


@pytest.mark.parametrize("name", ["default", "ensemble"])
def test_thompson_sampling_keeps_its_draw(data, name):
    acquisition = PathwiseThompsonSampling(DRAWN[name](data).eval())
    draw = palm.from_model(acquisition)
    with torch.no_grad():
        expected = acquisition(torch.tensor(data.points[:, None]))
    np.testing.assert_allclose(draw.predict(data.points), expected, rtol=1e-8)
    assert_proved(draw, data)


def test_a_draw_that_poses_as_a_model(data):
    drawn = MatheronPathModel(single_task(data, 2).eval())
    with torch.no_grad():
        expected = drawn.posterior(torch.tensor(data.points)).mean[:, 1]
    np.testing.assert_allclose(palm.from_model(drawn, output=1).predict(data.points), expected)


def test_a_draw_from_the_prior_is_refused(data):
    with pytest.raises(palm.InputError, match=r"GeneralizedLinearPath.*draw_matheron_paths"):
        palm.from_model(draw_kernel_feature_paths(single_task(data), torch.Size()))
