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
from botorch.models.kernels import CategoricalKernel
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


@pytest.mark.parametrize("dtype", [torch.float64, torch.float32])
@pytest.mark.parametrize(
    "change", [{"covar_module.lengthscale": 0.3}, {"likelihood.noise": 0.5}], ids=str
)
def test_a_stale_cache_is_warned_of_and_not_read(data, change, dtype):
    gp, points = single_task(data, dtype=dtype), torch.tensor(data.points, dtype=dtype)
    gp.posterior(points)
    gp.initialize(**change)
    with pytest.warns(palm.PalmWarning, match=r"old cache.*Call its train\(\)"):
        model = palm.from_model(gp)
    expected = gp.train().eval().posterior(points).mean.detach().ravel()
    np.testing.assert_allclose(model.predict(data.points), expected, rtol=1e-4)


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


class Batched(gpytorch.models.ExactGP):
    def __init__(self, X, y, likelihood, kernel_batch=(), mean_batch=()):
        super().__init__(torch.tensor(X), torch.tensor(y), likelihood)
        self.mean = means.ConstantMean(batch_shape=torch.Size(mean_batch))
        self.kernel = kernels.RBFKernel(batch_shape=torch.Size(kernel_batch))
        shaken(self.double()).eval()

    def forward(self, x):
        return gpytorch.distributions.MultivariateNormal(self.mean(x), self.kernel(x))


@pytest.mark.parametrize(
    ("kernel", "mean", "noise"),
    [((2, 3), (2, 3), (2, 3)), ((3,), (2, 1), ()), ((2, 1), (3,), (3,))],
)
def test_a_batch_of_two_axes_is_counted_row_by_row(data, agrees, kernel, mean, noise):
    y = np.sin(np.arange(1, 7).reshape(2, 3, 1) * data.unit[:, 0])
    likelihood = gpytorch.likelihoods.GaussianLikelihood(batch_shape=torch.Size(noise))
    gp = Batched(np.tile(data.unit, (2, 3, 1, 1)), y, likelihood, kernel, mean)
    points = data.unit[:9] + 0.05
    with torch.no_grad():
        latent = gp(torch.tensor(points))
        moments = latent.mean, latent.stddev, likelihood(latent).stddev
    for output, place in ((2, (0, 2)), (4, (1, 1))):
        agrees(palm.from_model(gp, output=output), points, *(m[place].numpy() for m in moments))
    with pytest.raises(palm.InputError, match="6 outputs"):
        palm.from_model(gp)


def test_plain_gpytorch_with_a_stale_cache_is_warned_of(data):
    gp = Batched(data.unit, data.y, gpytorch.likelihoods.GaussianLikelihood())
    gp(torch.tensor(data.unit[:3]))
    gp.likelihood.noise = 0.01
    with pytest.warns(palm.PalmWarning, match="old cache"):
        palm.from_model(gp)


def test_fixed_and_learned_noise_together(data, agrees):
    def likelihood():
        fixed = torch.linspace(0.01, 0.2, 40, dtype=torch.float64)
        return gpytorch.likelihoods.FixedNoiseGaussianLikelihood(fixed, learn_additional_noise=True)

    gp = single_task(data, likelihood=likelihood())
    agrees(palm.from_model(gp), data.points[:9], *posterior_of(gp, data.points[:9]))
    gp, points = Batched(data.unit, data.y, likelihood()), data.unit[:9] + 0.05
    with torch.no_grad():
        latent = gp(torch.tensor(points))
        moments = latent.mean, latent.stddev, gp.likelihood(latent).stddev
    agrees(palm.from_model(gp), points, *(moment.numpy() for moment in moments))


def test_a_model_without_data_is_refused():
    with pytest.raises(palm.InputError, match="not fitted"):
        palm.from_model(Plain(None, None))


class Bent(kernels.RBFKernel):
    def forward(self, x1, x2, **options):
        return super().forward(x1.clamp(max=1e6), x2.clamp(max=1e6), **options)


@pytest.mark.parametrize(
    ("options", "named"),
    [
        ({"input_transform": inputs.Warp(3, [0], reverse=True)}, "Warp with reverse"),
        ({"input_transform": inputs.Log10([2], reverse=True)}, "reverse"),
        ({"outcome_transform": outcomes.Log(outputs=[0])}, "Log of chosen outputs"),
        ({"outcome_transform": outcomes.Bilog()}, "Bilog"),
        ({"covar_module": CategoricalKernel() + kernels.RBFKernel()}, "label and as a number"),
        ({"covar_module": kernels.CosineKernel()}, "CosineKernel"),
        ({"covar_module": kernels.PeriodicKernel() * kernels.MaternKernel()}, "of a periodic"),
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
        (
            MixedSingleTaskGP(X, Y, [2], cont_kernel_factory=kernels.MaternKernel),
            "RBF kernel on the numeric inputs, and keep the categorical",
        ),
        (MultiTaskGP(X, Y, task_feature=2), "2 outputs"),
        (SingleTaskGP(X.expand(2, 40, 3), Y.expand(2, 40, 1)), "batch"),
        (SingleTaskGP(X, Y, covar_module=inducing), "InducingPointKernel"),
        (kernels.RBFKernel(), "RBFKernel"),
    ]:
        with pytest.raises(palm.InputError, match=named):
            palm.from_model(gp)


# Log scales and categories


def chained(*steps):
    return inputs.ChainedInputTransform(**{f"step{i}": step for i, step in enumerate(steps)})


def positive(data):
    return data.points[data.points[:, 2] > 0]


@pytest.mark.parametrize(
    "steps",
    [
        lambda: [inputs.Log10([1, 2]), inputs.Normalize(3)],
        lambda: [inputs.InputStandardize(3, [0]), inputs.Log10([2]), inputs.Normalize(3, [1])],
        lambda: [
            inputs.AffineInputTransform(3, torch.tensor([2.0, 9, 4]), torch.tensor([0.0, 290, -1])),
            inputs.Log10([1, 2]),
        ],
        lambda: [inputs.FilterFeatures(torch.tensor([2, 0])), inputs.Log10([0])],
    ],
)
def test_log_inputs(data, agrees, steps):
    gp = single_task(data, input_transform=chained(*steps()))
    model, points = palm.from_model(gp), positive(data)
    points = points[points[:, 1] > 290]
    agrees(model, points, *posterior_of(gp, points))
    assert model.X.tolist() == data.X.tolist()
    assert record_of(model).domain.tolist() == [data.X.min(0).tolist(), data.X.max(0).tolist()]


def test_filtered_features_need_nothing_new(data, agrees):
    steps = inputs.Normalize(3), inputs.FilterFeatures(torch.tensor([2, 0]))
    gp = single_task(data, input_transform=chained(*steps))
    model = palm.from_model(gp)
    agrees(model, data.points, *posterior_of(gp, data.points))
    assert record_of(model).is_plain
    assert record_of(model).domain[:, 1].tolist() == [data.X[:, 1].min(), data.X[:, 1].max()]


@pytest.mark.parametrize("standardize", [False, True])
def test_a_log_outcome_has_botorchs_lognormal_moments(data, agrees, standardize):
    steps = {"log": outcomes.Log()} | ({"unit": outcomes.Standardize(1)} if standardize else {})
    gp = single_task(data, outcome_transform=outcomes.ChainedOutcomeTransform(**steps))
    model = palm.from_model(gp)
    agrees(model, data.points, *posterior_of(gp, data.points))
    np.testing.assert_allclose(model.y, data.y)


@pytest.mark.parametrize("center", [0.5, 0.0])
def test_stated_bounds_are_the_default_box(data, center):
    bounds = torch.tensor([[-3.0, 290.0, -3.0], [4.0, 350.0, 0.0]], dtype=torch.float64)
    steps = inputs.Log10([2]), inputs.Normalize(3, bounds=bounds, center=center)
    model = palm.from_model(single_task(data, input_transform=chained(*steps)))
    assert record_of(model).domain.tolist() == [[-3, 290, 0.001], [4, 350, 1]]


def with_labels(data, codes):
    X = data.X.copy()
    X[:, 0], X[:, 2] = np.resize(codes, len(X)), np.arange(len(X)) // 20 * 3
    points = np.column_stack([X[::-1, 0], data.points[:, 1], X[:, 2]])
    return torch.tensor(X), torch.tensor(data.Y[:, :1]), points


@pytest.mark.parametrize("scaled", [[1], [0, 1, 2]])
@pytest.mark.parametrize("codes", [[0, 1, 2], [1 / 3, 5, 7, 70]])
def test_mixed_single_task(data, agrees, codes, scaled):
    X, Y, points = with_labels(data, codes)
    gp = shaken(MixedSingleTaskGP(X, Y, [0, -1], input_transform=inputs.Normalize(3, scaled)))
    model = palm.from_model(gp)
    agrees(model, points, *posterior_of(gp, points))
    assert [list(item.labels) for item in record_of(model).categories] == [codes, [0, 3]]
    with pytest.raises(palm.InputError, match="does not know the label '4'"):
        model.predict([4, 300, 0])


def test_only_categories_with_a_trend(data, agrees):
    X, Y, points = with_labels(data, [0, 1, 4])
    kernel, mean = CategoricalKernel(active_dims=[0, 2]), means.LinearMean(3)
    gp = shaken(SingleTaskGP(X, Y, covar_module=kernel, mean_module=mean))
    agrees(palm.from_model(gp), points, *posterior_of(gp, points))


def test_codes_that_a_transform_encodes(data, agrees):
    X, Y, points = with_labels(data, [0, 1, 2])
    encoders = {0: lambda codes: torch.nn.functional.one_hot(codes, 4)}
    steps = inputs.NumericToCategoricalEncoding(3, {0: 4}, encoders), inputs.Normalize(6, [4, 5])
    gp = shaken(SingleTaskGP(X, Y, input_transform=chained(*steps)))
    points[0, 0] = 3  # a label that was never tried
    agrees(palm.from_model(gp), points, *posterior_of(gp, points))
