"""BoTorch's sampled, noisy and hypervolume acquisitions become the functions that they estimate."""

import numpy as np
import pytest
import torch
from botorch import acquisition as acq
from botorch.acquisition import analytic, logei, monte_carlo, risk_measures
from botorch.acquisition import multi_objective as mo
from botorch.acquisition.multi_objective import logei as log_mo
from botorch.acquisition.objective import (
    ExpectationPosteriorTransform,
    GenericMCObjective,
    LinearMCObjective,
    ScalarizedPosteriorTransform,
)
from botorch.models import MultiTaskGP, SingleTaskGP
from botorch.models.transforms import Log, Normalize
from botorch.models.transforms import input as transforms
from botorch.sampling import SobolQMCNormalSampler
from botorch.utils.multi_objective import box_decompositions as boxes

import palm
from palm._importers.torch import gains

pytestmark = [
    pytest.mark.filterwarnings("ignore::botorch.exceptions.BotorchWarning"),
    pytest.mark.filterwarnings("ignore::botorch.exceptions.warnings.NumericsWarning"),
    pytest.mark.filterwarnings("error::palm.PalmWarning"),
]

X = torch.tensor(np.random.default_rng(0).uniform(1, 3, size=(9, 2)))
Y = torch.stack([torch.sin(3 * X[:, 0]) + X[:, 1] + 1, -X.prod(1), X[:, 0] - X[:, 1]], 1)
BOUNDS = X.new_tensor([[1, 1], [3, 3]])
GRID = torch.cartesian_prod(*[torch.linspace(1, 3, 5, dtype=torch.float64)] * 2)
PENDING = GRID[[4, 19]]
POINTS = torch.cat([GRID, PENDING - 0.02])
REFERENCE = [1.0, -8.0, -2.0]


def gp(outcomes, **options):
    model = SingleTaskGP(X, outcomes, **{"input_transform": Normalize(2)} | options)
    model.covar_module.lengthscale = 0.4
    if "train_Yvar" not in options:
        model.likelihood.noise = 0.05
    return model.eval()


ONE, TWO, THREE = (gp(Y[:, :count]) for count in (1, 2, 3))
FIRST = {"objective": GenericMCObjective(lambda y, X=None: y[..., 0])}
LIMIT = {"constraints": [lambda y: y[..., 2] + 0.2]}
WINDOW = {"constraints": [lambda y: y[..., 2] - 0.2, lambda y: -1 - y[..., 2]]}
PAIR = {"objective": mo.objective.WeightedMCMultiOutputObjective(X.new_tensor([2, 1]), [0, 1])}


def cells(count, kind=boxes.FastNondominatedPartitioning, **options):
    reference = REFERENCE[:count]
    return reference, kind(X.new_tensor(reference), Y[:, :count], **options)


def values(function, points=POINTS):
    with torch.no_grad():
        return function(points[:, None]).numpy()


def sampled(kind, *arguments, **options):
    torch.manual_seed(0)
    return kind(*arguments, sampler=SobolQMCNormalSampler(torch.Size([1024]), seed=0), **options)


def assert_close(function, share, less=0.0):
    """To within a share of the greatest value, which covers the error of both sets of draws."""
    found, expected = palm.from_model(function).predict(POINTS), values(function)
    if "Log" in type(function).__name__:
        found, expected = np.exp(found), np.exp(expected)
    np.testing.assert_allclose(found, expected - less, atol=share * np.abs(found).max())


@pytest.mark.parametrize(
    ("kind", "arguments", "options"),
    [
        (acq.qExpectedImprovement, (ONE, 4.0), {}),
        (acq.qLogExpectedImprovement, (THREE, 3.0), FIRST | WINDOW),
        (acq.qLogExpectedImprovement, (TWO, 4.0), {"objective": LinearMCObjective(Y[0, :2] / 4)}),
        (acq.qProbabilityOfImprovement, (ONE, 4.0), {}),
        (acq.qSimpleRegret, (ONE,), {}),
        (acq.qUpperConfidenceBound, (ONE, 3.0), {}),
        (monte_carlo.qLowerConfidenceBound, (ONE, 3.0), {}),
        (monte_carlo.qPosteriorStandardDeviation, (ONE,), {}),
        (logei.qLogProbabilityOfFeasibility, (THREE,), LIMIT),
        (mo.qExpectedHypervolumeImprovement, (THREE, *cells(2)), PAIR | LIMIT),
    ],
    ids=range(10),
)
def test_a_lone_point(kind, arguments, options):
    assert_close(sampled(kind, *arguments, **options), 0.02)


SUM = {"posterior_transform": ScalarizedPosteriorTransform(X.new_tensor([-1.0, 0.5]), 3.0)}


@pytest.mark.parametrize(
    ("kind", "arguments", "options"),
    [
        (acq.qNoisyExpectedImprovement, (ONE, X), {"prune_baseline": False}),
        (acq.qLogNoisyExpectedImprovement, (TWO, X), SUM),
        (acq.qLogNoisyExpectedImprovement, (THREE, X), FIRST | LIMIT | {"X_pending": PENDING}),
        (mo.qNoisyExpectedHypervolumeImprovement, (TWO, REFERENCE[:2], X), {"X_pending": PENDING}),
    ],
    ids=range(4),
)
def test_a_noisy_baseline(kind, arguments, options, monkeypatch):
    monkeypatch.setattr(gains, "FANTASIES", 2048)
    monkeypatch.setattr(gains, "_FRONT_FANTASIES", 512)
    assert_close(sampled(kind, *arguments, **options), 0.06)


def test_a_baseline_with_no_feasible_run_is_as_bad_as_botorch_takes_it():
    limit = {"constraints": [lambda y: y[..., 2] - Y[:, 2].min() + 0.7]}
    assert_close(sampled(acq.qNoisyExpectedImprovement, THREE, X, **FIRST, **limit), 0.2)


@pytest.mark.parametrize(
    ("kind", "arguments", "options"),
    [
        (acq.qExpectedImprovement, (THREE, 3.0), FIRST | LIMIT),
        (acq.qSimpleRegret, (ONE,), {}),
        (acq.qUpperConfidenceBound, (ONE, 9.0), {}),
        (mo.qExpectedHypervolumeImprovement, (TWO, *cells(2)), {}),
    ],
    ids=range(4),
)
def test_a_point_counts_for_what_it_adds_to_the_pending_ones(kind, arguments, options):
    before = sampled(kind, *arguments, **options)(PENDING).item()
    assert_close(sampled(kind, *arguments, **options, X_pending=PENDING), 0.08, less=before)


@pytest.mark.parametrize(
    "kind", [boxes.FastNondominatedPartitioning, boxes.NondominatedPartitioning]
)
@pytest.mark.parametrize("model", [TWO, THREE])
def test_the_analytic_hypervolume_is_exact(model, kind):
    assert_close(mo.ExpectedHypervolumeImprovement(model, *cells(model.num_outputs, kind)), 1e-9)


@pytest.mark.parametrize("maximize", [True, False])
def test_the_analytic_noisy_improvement_keeps_its_own_fantasies(maximize):
    model = gp(Y[:, :1], train_Yvar=torch.full_like(Y[:, :1], 0.05))
    function = analytic.LogNoisyExpectedImprovement(model, X, num_fantasies=5, maximize=maximize)
    assert_close(function, 1e-6)


@pytest.mark.slow
def test_the_log_hypervolumes():
    """BoTorch may compile an extension for these."""
    assert_close(sampled(log_mo.qLogExpectedHypervolumeImprovement, THREE, *cells(3)), 0.05)
    kind = log_mo.qLogNoisyExpectedHypervolumeImprovement
    assert_close(sampled(kind, THREE, REFERENCE[:2], X, **PAIR, **LIMIT), 0.08)


def test_fixed_features():
    inner = analytic.LogExpectedImprovement(ONE, 4.0)
    function, line = acq.FixedFeatureAcquisitionFunction(inner, 2, [0], [2.5]), GRID[:5, 1:]
    np.testing.assert_allclose(palm.from_model(function).predict(line), values(function, line))
    result = palm.maximize(function, [(1, 3)])
    assert result.success
    assert result.bound >= values(function, line).max()


def expanded(step):
    return gp(Y[:, :1], input_transform=transforms.ChainedInputTransform(a=step, b=Normalize(2)))


@pytest.mark.parametrize(
    ("step", "width"),
    [
        (transforms.InputPerturbation(X[:3] / 10), 2),
        (transforms.InputPerturbation(X[:3, :1] / 2, indices=[1], multiplicative=True), 2),
        (transforms.AppendFeatures(X[:3, 1:]), 1),
    ],
)
def test_averages_and_worst_cases(step, width):
    model, points = expanded(step), GRID[:, :width]
    means = model.posterior(points[:, None]).mean.detach().numpy()[..., 0]
    weights = ExpectationPosteriorTransform(3, X.new_tensor([[1], [2], [5]]))
    for function, expected in [
        (analytic.PosteriorMean(model, weights, maximize=False), means @ [-1 / 8, -2 / 8, -5 / 8]),
        (acq.qSimpleRegret(model, objective=risk_measures.Expectation(3)), means.mean(axis=1)),
        (acq.qSimpleRegret(model, objective=risk_measures.WorstCase(3)), means.min(axis=1)),
    ]:
        np.testing.assert_allclose(palm.from_model(function).predict(points), expected)


def test_refusals():
    def improvement(model, **options):
        return acq.qLogExpectedImprovement(model, 1.0, **options)

    def objective(function):
        return {"objective": GenericMCObjective(function)}

    worst = {"objective": risk_measures.WorstCase(3)}
    clamped = transforms.InputPerturbation(X[:3] / 10, bounds=BOUNDS)
    rough = cells(3, boxes.NondominatedPartitioning, alpha=0.05)
    tasks = MultiTaskGP(torch.cat([X, torch.arange(9)[:, None] % 2], dim=1), Y[:, :1], -1).eval()
    for function, cause in [
        (improvement(tasks, objective=LinearMCObjective(X[0])), "correlated"),
        (mo.qExpectedHypervolumeImprovement(tasks, *cells(2)), "correlated"),
        (improvement(ONE, **objective(lambda y, X: y[..., 0].clamp_max(50))), "not a linear"),
        (improvement(ONE, **objective(lambda y, X: y[..., 0] + X[..., 0])), "outputs alone"),
        (improvement(THREE, **FIRST, constraints=[lambda y: y[..., 0] - 4]), "share an output"),
        (improvement(THREE, **FIRST, **WINDOW, X_pending=PENDING), "share an output"),
        (improvement(gp(Y[:, :1], outcome_transform=Log())), "Log transform"),
        (improvement(expanded(clamped), **worst), "over perturbed or appended"),
        (acq.qSimpleRegret(expanded(clamped), **worst), "with bounds"),
        (acq.qProbabilityOfImprovement(ONE, 1.0, X_pending=PENDING), "pending points"),
        (mo.qExpectedHypervolumeImprovement(THREE, *rough), "approximate"),
    ]:
        with pytest.raises(palm.InputError, match=cause):
            palm.from_model(function)
