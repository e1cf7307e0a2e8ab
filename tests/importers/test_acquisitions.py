"""BoTorch's analytic acquisition functions keep their values, and their maxima are proved."""

import numpy as np
import pytest
import torch
from botorch import acquisition
from botorch.acquisition import analytic
from botorch.acquisition.objective import (
    ExpectationPosteriorTransform,
    ScalarizedPosteriorTransform,
)
from botorch.models import ModelListGP, SingleTaskGP
from botorch.models.transforms import Log, Normalize
from botorch.models.transforms.input import Log10

import palm

pytestmark = [
    pytest.mark.filterwarnings("ignore::botorch.exceptions.BotorchWarning"),
    pytest.mark.filterwarnings("ignore::gpytorch.utils.warnings.NumericalWarning"),
    pytest.mark.filterwarnings("error::palm.PalmWarning"),
]

X = torch.tensor(np.random.default_rng(0).uniform(1, 3, size=(12, 2)))
Y = torch.stack([torch.sin(3 * X[:, 0]) + X[:, 1] + 1, X.prod(1), X[:, 0] - X[:, 1]], 1)
BOUNDS = torch.tensor([[1.0, 1.0], [3.0, 3.0]], dtype=torch.float64)
GRID = torch.cartesian_prod(*[torch.linspace(1, 3, 25, dtype=torch.float64)] * 2)


def gp(outcomes, **options):
    model = SingleTaskGP(X, outcomes, **{"input_transform": Normalize(2)} | options)
    model.covar_module.lengthscale = 0.4
    return model


def weighted(*weights):
    return {"posterior_transform": ScalarizedPosteriorTransform(X.new_tensor(weights), 0.7)}


MODELS = {
    "plain": lambda: (gp(Y[:, :1]), {}),
    "negated": lambda: (gp(Y), weighted(0, -0.5, 0)),
    "weighted": lambda: (ModelListGP(gp(Y[:, :1]), gp(Y[:, 2:])), weighted(1, -0.4)),
    "log inputs": lambda: (gp(Y[:, :1], input_transform=Log10([0, 1])), {}),
    "log outcome": lambda: (gp(Y[:, :1], outcome_transform=Log()), {}),
}
KINDS = {
    "PosteriorMean": {},
    "PosteriorStandardDeviation": {},
    "UpperConfidenceBound": {"beta": 0.3},
    "ExpectedImprovement": {"best_f": 3.1},
    "LogExpectedImprovement": {"best_f": 3.1},
    "ProbabilityOfImprovement": {"best_f": 4.7},
    "LogProbabilityOfImprovement": {"best_f": 4.7},
}
LIMITS = [{1: (None, 4.1)}, {1: (2.2, None), 2: (None, 0.1)}, {2: (0.3, 0.6)}]


def built(model, kind, maximize):
    trained, options = MODELS[model]()
    return getattr(analytic, kind)(trained, maximize=maximize, **options, **KINDS[kind])


def constrained(kind, limits):
    if kind == "LogProbabilityOfFeasibility":
        return analytic.LogProbabilityOfFeasibility(gp(Y), limits)
    return getattr(analytic, kind)(gp(Y), 3.1, 0, limits)


def values(function, points=GRID):
    with torch.no_grad():
        return function(torch.as_tensor(points).reshape(-1, 1, 2)).numpy()


def assert_same(function):
    found = palm.from_model(function).predict(GRID[::7])
    np.testing.assert_allclose(found, values(function, GRID[::7]), rtol=1e-6, atol=1e-9)


def assert_proved(function):
    result = palm.maximize(function, BOUNDS, node_limit=20_000)
    assert result.success
    assert result.bound >= values(function).max() - 1e-9
    assert result.fun == pytest.approx(values(function, result.x)[0], abs=1e-7)


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize(
    ("model", "maximize"),
    [("plain", False), *zip(MODELS, [True, False, False, True, True], strict=True)],
)
def test_values(model, kind, maximize):
    assert_same(built(model, kind, maximize))


@pytest.mark.parametrize("limits", LIMITS)
@pytest.mark.parametrize(
    "kind",
    [
        "ConstrainedExpectedImprovement",
        "LogConstrainedExpectedImprovement",
        "LogProbabilityOfFeasibility",
    ],
)
def test_values_under_constraints(kind, limits):
    assert_same(constrained(kind, limits))


@pytest.mark.parametrize("model", ["plain", "weighted"])
def test_the_maximum_is_proved(model):
    assert_proved(built(model, "LogExpectedImprovement", True))


@pytest.mark.slow
@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("model", MODELS)
def test_every_maximum_is_proved(model, kind):
    assert_proved(built(model, kind, True))


@pytest.mark.slow
@pytest.mark.parametrize("limits", LIMITS)
@pytest.mark.parametrize(
    "kind", ["ConstrainedExpectedImprovement", "LogConstrainedExpectedImprovement"]
)
def test_constrained_maxima_are_proved(kind, limits):
    assert_proved(constrained(kind, limits))


def test_a_float32_function_is_left_as_it_was():
    function = analytic.LogExpectedImprovement(SingleTaskGP(X.float(), Y[:, :1].float()), 3.1)
    found = palm.from_model(function).predict(GRID[:9])
    assert (function.best_f.dtype, function.model.training) == (torch.float32, True)
    np.testing.assert_allclose(found, values(function, GRID[:9].float()), rtol=1e-2)


@pytest.mark.parametrize(
    ("dtype", "size", "floor"), [(torch.float32, 2e-3, "1e-06"), (torch.float64, 4e-5, "1e-10")]
)
def test_gpytorchs_floor_on_the_variance_is_explained(dtype, size, floor):
    model = SingleTaskGP(X.to(dtype), size * Y[:, :1].to(dtype))
    with pytest.warns(palm.PalmWarning, match=f"every variance below {floor}.*Multiply"):
        palm.from_model(analytic.UpperConfidenceBound(model, 2.0))
    palm.from_model(analytic.PosteriorMean(model))  # which has no need of it


def test_the_check_notices_what_it_cannot_see():
    function = built("plain", "UpperConfidenceBound", True)
    function.register_forward_hook(lambda module, inputs, value: value + 0.01 * inputs[0][:, 0, 0])
    with pytest.raises(palm.InputError, match="differs from this UpperConfidenceBound"):
        palm.from_model(function)


def test_refusals_name_the_nearest_equivalent():
    class Tilted(analytic.PosteriorMean):
        def forward(self, X):
            return super().forward(X) + (X > 100).sum()

    model = gp(Y[:, :1])
    mean = analytic.PosteriorMean(model)
    for function, advice in [
        (acquisition.qKnowledgeGradient(model), "nearest is qLogNoisyExpectedImprovement"),
        (acquisition.FixedFeatureAcquisitionFunction(mean, 2, [0], X[:3, :1]), "one value for"),
        (analytic.PosteriorMean(model, ExpectationPosteriorTransform(2)), "Scalarized"),
        (analytic.UpperConfidenceBound(model, X[:2, 0]), "batch of 2 values of beta"),
        (analytic.LogExpectedImprovement(gp(1e-7 * Y[:, :1]), 0.0), "Multiply the outcomes"),
        (Tilted(model), "overrides PosteriorMean.forward"),
    ]:
        with pytest.raises(palm.InputError, match=advice):
            palm.from_model(function)
