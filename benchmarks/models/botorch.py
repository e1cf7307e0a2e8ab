"""BoTorch's default fits: to wide designs, and to what its own loop has sampled."""

import warnings
from functools import cache
from typing import Any

import numpy as np
import torch
from botorch.acquisition import LogExpectedImprovement
from botorch.fit import fit_gpytorch_mll
from botorch.models import SingleTaskGP
from botorch.models.utils.gpytorch_modules import get_covar_module_with_dim_scaled_prior
from botorch.optim import optimize_acqf
from botorch.utils.sampling import draw_sobol_samples, manual_seed
from gpytorch.mlls import ExactMarginalLogLikelihood

import palm
from benchmarks.models.functions import evaluate
from benchmarks.models.recipe import Recipe, in_unit_box, latin_hypercube, standardise
from palm._base.arrays import Floats

_MOST_FITTED = 400  # rows that choose the hyperparameters
_CROWD = 0.15  # the standard deviation of the points round the best, on each input
# A loop is thrifty, so that all of them are rebuilt in minutes.
_REFIT = 10  # points between fits
_SEARCH = {
    "num_restarts": 5,
    "raw_samples": 256,
    "options": {"maxiter": 20},
    "retry_on_optimization_warning": False,
}


def wide(recipe: Recipe) -> palm.PosteriorMean:
    """A Latin hypercube. Unless it is even, a third of the points crowd round its best."""
    random = np.random.default_rng(recipe.seed)
    crowd = 0 if recipe.even else recipe.size // 3
    X = latin_hypercube(recipe.size - crowd, recipe.dimension, random)
    best = X[evaluate(recipe.function, X).argmin()]
    X = np.vstack([X, random.normal(best, _CROWD, (crowd, recipe.dimension)).clip(0.0, 1.0)])
    X = random.permutation(X)
    return _model(X, standardise(evaluate(recipe.function, X)), recipe.kernel)


def snapshot(recipe: Recipe) -> palm.PosteriorMean:
    """The model of a loop of log expected improvement, once it has so many points."""
    X = _loop(recipe.function, recipe.dimension, recipe.size, recipe.seed)
    return _model(X, standardise(evaluate(recipe.function, X)), recipe.kernel)


@cache
def _loop(function: str, dimension: int, size: int, seed: int) -> Floats:
    box = torch.tensor([[0.0], [1.0]], dtype=torch.float64).expand(2, dimension)
    first = 2 * dimension + 2
    if size <= first:
        return np.asarray(draw_sobol_samples(box, n=size, q=1, seed=seed)[:, 0])
    X = _loop(function, dimension, size - 1, seed)
    y = standardise(evaluate(function, X))
    process = _process(X, y, "rbf")
    fitted_at = len(X) - (len(X) - first) % _REFIT
    process.load_state_dict(_hyperparameters(function, dimension, fitted_at, seed))
    acquisition = LogExpectedImprovement(process.eval(), best_f=y.min(), maximize=False)
    with manual_seed(1000 * seed + size), warnings.catch_warnings(action="ignore"):
        point, _ = optimize_acqf(acquisition, box, q=1, **_SEARCH)
    return np.vstack([X, point.numpy()])


@cache
def _hyperparameters(function: str, dimension: int, size: int, seed: int) -> Any:
    X = _loop(function, dimension, size, seed)
    return fit_process(X, standardise(evaluate(function, X)), "rbf").state_dict()


def _process(X: Floats, y: Floats, kernel: str) -> Any:
    covariance = get_covar_module_with_dim_scaled_prior(X.shape[1], use_rbf_kernel=kernel == "rbf")
    with warnings.catch_warnings(action="ignore"):
        data = torch.tensor(X), torch.tensor(y)[:, None]
        return SingleTaskGP(*data, covar_module=covariance, outcome_transform=None)


def fit_process(X: Floats, y: Floats, kernel: str) -> Any:
    process = _process(X, y, kernel)
    with manual_seed(0), warnings.catch_warnings(action="ignore"):
        fit_gpytorch_mll(ExactMarginalLogLikelihood(process.likelihood, process))
    return process


def _model(X: Floats, y: Floats, kernel: str) -> palm.PosteriorMean:
    process = fit_process(X[:_MOST_FITTED], y[:_MOST_FITTED], kernel)
    model = palm.PosteriorMean.from_data(
        X,
        y,
        kernel=kernel,
        lengthscales=process.covar_module.lengthscale.detach().numpy()[0],
        noise=process.likelihood.noise.item(),
        offset=process.mean_module.constant.item(),
    )
    return in_unit_box(model)
