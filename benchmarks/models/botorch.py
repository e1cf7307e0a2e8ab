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
    if size <= 2 * dimension + 2:
        return np.asarray(draw_sobol_samples(box, n=size, q=1, seed=seed)[:, 0])
    X = _loop(function, dimension, size - 1, seed)
    y = standardise(evaluate(function, X))
    acquisition = LogExpectedImprovement(_fit(X, y, "rbf"), best_f=y.min(), maximize=False)
    with manual_seed(1000 * seed + size), warnings.catch_warnings(action="ignore"):
        point, _ = optimize_acqf(acquisition, box, q=1, num_restarts=10, raw_samples=512)
    return np.vstack([X, point.numpy()])


def _fit(X: Floats, y: Floats, kernel: str) -> Any:
    covariance = get_covar_module_with_dim_scaled_prior(X.shape[1], use_rbf_kernel=kernel == "rbf")
    with manual_seed(0), warnings.catch_warnings(action="ignore"):
        process = SingleTaskGP(
            torch.tensor(X),
            torch.tensor(y)[:, None],
            covar_module=covariance,
            outcome_transform=None,
        )
        fit_gpytorch_mll(ExactMarginalLogLikelihood(process.likelihood, process))
    return process


def _model(X: Floats, y: Floats, kernel: str) -> palm.PosteriorMean:
    process = _fit(X[:_MOST_FITTED], y[:_MOST_FITTED], kernel)
    model = palm.PosteriorMean.from_data(
        X,
        y,
        kernel=kernel,
        lengthscales=process.covar_module.lengthscale.detach().numpy()[0],
        noise=process.likelihood.noise.item(),
        offset=process.mean_module.constant.item(),
    )
    return in_unit_box(model)
