import copy

import gpytorch
import numpy as np
import pytest
import torch
from botorch.fit import fit_gpytorch_mll
from botorch.models import (
    MixedSingleTaskGP,
    ModelListGP,
    MultiTaskGP,
    SingleTaskGP,
    SingleTaskVariationalGP,
)
from botorch.models.transforms import input as inputs
from botorch.models.transforms import outcome as outcomes
from gpytorch import kernels, means, variational

import palm
from palm._model.mean import record_of

pytestmark = [
    pytest.mark.filterwarnings("ignore::botorch.exceptions.BotorchWarning"),
    pytest.mark.filterwarnings("error::palm.PalmWarning"),
]


@pytest.fixture(autouse=True)
def seeded():
    torch.manual_seed(0)


def shaken(model):
    """Give every parameter its own value, as training would."""
    with torch.no_grad():
        for parameter in model.parameters():
            parameter.mul_(1 + 0.2 * torch.rand_like(parameter))
            parameter.add_(0.1 * torch.rand_like(parameter))
    return model


def single_task(data, outputs=1, dtype=torch.float64, **options):
    X, Y = torch.tensor(data.X, dtype=dtype), torch.tensor(data.Y[:, :outputs], dtype=dtype)
    return shaken(SingleTaskGP(X, Y, **{"input_transform": inputs.Normalize(3)} | options))


def posterior_of(model, points, output=0):
    """BoTorch's mean, latent deviation and observed deviation."""
    with torch.no_grad():
        latent, observed = (
            model.posterior(torch.tensor(points), observation_noise=noisy)
            for noisy in (False, True)
        )
        moments = latent.mean, latent.variance.sqrt(), observed.variance.sqrt()
    return [moment[:, output].numpy() for moment in moments]


def additive(batch=()):
    options = {"batch_shape": torch.Size(batch)}
    first = kernels.MaternKernel(1.5, ard_num_dims=2, active_dims=[2, 0], **options)
    second = kernels.RQKernel(active_dims=[1], **options)
    return kernels.ScaleKernel(first, **options) + second + kernels.LinearKernel(**options)


OPTIONS = {
    "defaults": dict,
    "no transforms": lambda: {"input_transform": None, "outcome_transform": None},
    "matern": lambda: {"covar_module": kernels.ScaleKernel(kernels.MaternKernel(ard_num_dims=3))},
    "additive": lambda: {"covar_module": additive()},
    "nested active inputs": lambda: {
        "covar_module": kernels.ScaleKernel(
            kernels.RBFKernel(active_dims=[0]) * kernels.RBFKernel(active_dims=[1, 0])
            + kernels.ConstantKernel(),
            active_dims=[2, 1],
        )
    },
    "linear mean": lambda: {"mean_module": means.LinearMean(3)},
    "zero mean": lambda: {"mean_module": means.ZeroMean()},
    "fixed noise": lambda: {"train_Yvar": torch.linspace(0.01, 1, 40).double()[:, None]},
    "some inputs": lambda: {"input_transform": inputs.Normalize(3, indices=[1, 0])},
    "off centre": lambda: {"input_transform": inputs.Normalize(3, center=0.0)},
    "chained": lambda: {
        "input_transform": inputs.ChainedInputTransform(
            first=inputs.InputStandardize(3),
            second=inputs.AffineInputTransform(
                3, torch.tensor([0.5, -0.2, 0.3]), torch.tensor([1.0, 2.0, 3.0]), reverse=True
            ),
        ),
        "outcome_transform": outcomes.ChainedOutcomeTransform(only=outcomes.Standardize(1)),
    },
}


@pytest.mark.parametrize("training", [True, False], ids=["train", "eval"])
@pytest.mark.parametrize("name", OPTIONS)
def test_single_task(data, agrees, name, training):
    gp = single_task(data, **OPTIONS[name]()).train(training)
    model = palm.from_model(gp)
    assert gp.training == training
    agrees(model, data.points, *posterior_of(gp, data.points))
    np.testing.assert_allclose(record_of(model).domain, [data.X.min(0), data.X.max(0)], rtol=1e-12)
    np.testing.assert_allclose(model.y, data.y)


def test_a_fitted_model_is_left_as_it_was(data, agrees):
    gp = single_task(data)
    fit_gpytorch_mll(gpytorch.mlls.ExactMarginalLogLikelihood(gp.likelihood, gp))
    gp.posterior(torch.tensor(data.points))  # fills caches that hold gradients
    state, strategy = copy.deepcopy(gp.state_dict()), gp.prediction_strategy
    random_state = torch.get_rng_state()
    model = palm.from_model(gp)
    assert gp.prediction_strategy is strategy
    assert all(torch.equal(value, state[key]) for key, value in gp.state_dict().items())
    assert torch.equal(torch.get_rng_state(), random_state)
    agrees(model, data.points, *posterior_of(gp, data.points))


def test_stale_caches_are_not_read(data, agrees):
    gp = single_task(data)
    gp.posterior(torch.tensor(data.points))
    gp.covar_module.lengthscale = 0.3
    agrees(palm.from_model(gp), data.points, *posterior_of(gp.train(), data.points))


def test_conditioned_on_new_observations(data, agrees):
    gp = single_task(data)
    gp.posterior(torch.tensor(data.points))
    gp = gp.condition_on_observations(torch.tensor(data.points[:2]), torch.tensor([[55.0], [52]]))
    model = palm.from_model(gp)
    agrees(model, data.points, *posterior_of(gp, data.points))
    assert (record_of(model).domain[0] <= model.X.min(0) + 1e-9).all()
    assert (record_of(model).domain[1] >= model.X.max(0) - 1e-9).all()


def test_matern12_despite_the_sources_rounded_diagonal(data, agrees):
    gp = single_task(data, covar_module=kernels.MaternKernel(0.5))
    agrees(palm.from_model(gp), data.points, *posterior_of(gp, data.points), tolerance=1e-6)


def test_float32(data, agrees):
    gp = single_task(data, dtype=torch.float32)
    points = data.points.astype(np.float32)
    agrees(palm.from_model(gp), points, *posterior_of(gp, points), tolerance=1e-4)
    assert gp.train_targets.dtype == torch.float32


@pytest.mark.parametrize("name", ["defaults", "additive", "fixed noise"])
def test_several_outputs(data, agrees, name):
    options = {
        "defaults": {},
        "additive": {
            "covar_module": additive([2]),
            "mean_module": means.LinearMean(3, torch.Size([2])),
        },
        "fixed noise": {"train_Yvar": 0.01 + torch.rand(40, 2).double()},
    }
    gp = single_task(data, outputs=2, **options[name])
    for output in (0, 1):
        model = palm.from_model(gp, output=output)
        agrees(model, data.points, *posterior_of(gp, data.points, output))
    with pytest.raises(palm.InputError, match="2 outputs"):
        palm.from_model(gp)


def test_model_list(data, agrees):
    gps = ModelListGP(single_task(data, outputs=2), single_task(data, covar_module=additive()))
    for output, (member, column) in enumerate([(0, 0), (0, 1), (1, 0)]):
        # The list's own posterior interleaves the variances of a member with several outputs.
        _, *deviations = posterior_of(gps.models[member], data.points, column)
        mean = posterior_of(gps, data.points, output)[0]
        agrees(palm.from_model(gps, output=output), data.points, mean, *deviations)
    with pytest.raises(palm.InputError, match="3 outputs"):
        palm.from_model(gps)


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"variational_strategy": variational.UnwhitenedVariationalStrategy},
        {"variational_distribution": variational.MeanFieldVariationalDistribution(8)},
        {"variational_distribution": variational.DeltaVariationalDistribution(8)},
        {"covar_module": additive(), "mean_module": means.LinearMean(3)},
    ],
)
def test_variational(data, agrees, options):
    gp = SingleTaskVariationalGP(
        torch.tensor(data.X),
        torch.tensor(data.Y[:, :1]),
        inducing_points=torch.tensor(data.unit[:8]),
        input_transform=inputs.Normalize(3),
        outcome_transform=outcomes.Standardize(1),
        **options,
    ).double()
    with pytest.raises(palm.InputError, match="not fitted"):
        palm.from_model(gp)
    gp(torch.tensor(data.X))  # as the first training step does, leaving gradients in the caches
    model = palm.from_model(shaken(gp))
    agrees(model, data.points, *posterior_of(gp, data.points))
    np.testing.assert_allclose(record_of(model).domain, [data.X.min(0), data.X.max(0)], rtol=1e-12)


def test_float32_variational_keeps_its_larger_jitter(data, agrees):
    X, Y = torch.tensor(data.unit).float(), torch.tensor(data.Y).float()
    gp = SingleTaskVariationalGP(X, Y, num_outputs=2, inducing_points=X[:12].repeat(2, 1, 1))
    gp(X)
    model = palm.from_model(shaken(gp), output=1)
    points = X.numpy()
    agrees(model, points, *posterior_of(gp, points, 1), tolerance=1e-4)
    np.testing.assert_allclose(record_of(model).uncertainty.noise, 1e-4)


class Plain(gpytorch.models.ExactGP):
    def __init__(self, X, y, warp=lambda x: x, shift=0.0):
        super().__init__(X, y, gpytorch.likelihoods.GaussianLikelihood())
        self.trend, self.kernel = means.ConstantMean(), kernels.ScaleKernel(kernels.RBFKernel())
        self.warp, self.shift = warp, shift

    def forward(self, x):
        x = self.warp(x)
        return gpytorch.distributions.MultivariateNormal(self.trend(x) + self.shift, self.kernel(x))


class Sparse(gpytorch.models.ApproximateGP):
    def __init__(self, inducing):
        values = variational.CholeskyVariationalDistribution(len(inducing))
        super().__init__(variational.VariationalStrategy(self, inducing, values))
        self.trend, self.kernel = means.ConstantMean(), kernels.MaternKernel()

    def forward(self, x):
        return gpytorch.distributions.MultivariateNormal(self.trend(x), self.kernel(x))


def moments_of(gp, points):
    with torch.no_grad():
        posterior = gp.eval()(torch.tensor(points))
        return posterior.mean.numpy(), posterior.stddev.numpy()


def test_plain_gpytorch_is_exact_where_the_source_would_iterate(data, agrees):
    gp = shaken(Plain(torch.tensor(data.unit[:, 0]), torch.tensor(data.y)).double())
    with gpytorch.settings.max_cholesky_size(10), gpytorch.settings.fast_computations():
        model = palm.from_model(gpytorch.models.IndependentModelList(gp, gp), output=1)
    agrees(model, data.unit[:, 1], *moments_of(gp, data.unit[:, 1]))


def test_plain_variational(data, agrees):
    gp = Sparse(torch.tensor(data.unit[:8])).double()
    gp(torch.tensor(data.unit))
    agrees(palm.from_model(shaken(gp)), data.unit, *moments_of(gp, data.unit))


@pytest.mark.parametrize(
    "options", [{"warp": torch.tanh}, {"warp": lambda x: x.clamp(-1e3, 1e3)}, {"shift": 1.0}]
)
def test_a_forward_that_does_more_is_refused(data, options):
    gp = Plain(torch.tensor(data.unit), torch.tensor(data.y), **options).double()
    with pytest.raises(palm.InputError, match=r"Plain\.forward"):
        palm.from_model(gp)


def test_a_model_without_data_is_refused():
    with pytest.raises(palm.InputError, match="not fitted"):
        palm.from_model(Plain(None, None))


class Bent(kernels.RBFKernel):
    def forward(self, x1, x2, **options):
        return super().forward(x1.clamp(max=1e6), x2.clamp(max=1e6), **options)


@pytest.mark.parametrize(
    ("options", "named"),
    [
        ({"input_transform": inputs.Warp(3, [0])}, "Warp"),
        ({"input_transform": inputs.Log10([1])}, "Log10"),
        ({"outcome_transform": outcomes.Log()}, "Log"),
        ({"covar_module": kernels.PeriodicKernel()}, "PeriodicKernel"),
        ({"covar_module": kernels.MaternKernel() * kernels.RBFKernel()}, "product"),
        ({"covar_module": Bent()}, "Bent, which overrides"),
    ],
)
def test_refusals_name_the_part(data, options, named):
    with pytest.raises(palm.InputError, match=named):
        palm.from_model(single_task(data, **options))


def test_other_kinds_of_model_are_refused(data):
    X, Y = torch.tensor(data.unit), torch.tensor(data.Y[:, :1])
    X[:, 2] = X[:, 2].round()
    noise = gpytorch.likelihoods.GaussianLikelihood()
    inducing = kernels.InducingPointKernel(kernels.RBFKernel(), X[:5], noise)
    for gp, named in [
        (MixedSingleTaskGP(X, Y, cat_dims=[2]), "CategoricalKernel"),
        (MultiTaskGP(X, Y, task_feature=2), "MultiTaskGP"),
        (SingleTaskGP(X.expand(2, 40, 3), Y.expand(2, 40, 1)), "batch"),
        (SingleTaskGP(X, Y, covar_module=inducing), "InducingPointKernel"),
        (kernels.RBFKernel(), "RBFKernel"),
    ]:
        with pytest.raises(palm.InputError, match=named):
            palm.from_model(gp)
