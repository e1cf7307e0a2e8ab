"""GPyTorch: exact and variational models whose `forward` is one mean and one kernel."""

import contextlib
import copy
import dataclasses
import itertools
import threading
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
import torch
from gpytorch import kernels, likelihoods, means, models, settings, variational
from gpytorch.lazy import LazyEvaluatedKernelTensor
from scipy.linalg import cho_solve, solve_triangular

from palm._algebra.expressions import values_at
from palm._base.arrays import Floats, as_floats
from palm._base.errors import InputError
from palm._importers.checks import probes_of, verified
from palm._importers.nominal import in_one_hot_columns
from palm._importers.prior import Covariance, product_of, sum_of
from palm._importers.refusals import behaves_as, chosen_output, loaded, refusal, unfitted
from palm._importers.view import View
from palm._model.mean import PosteriorMean

Place = tuple[int, ...]  # of one output, in a batch of models

_GAUSSIAN = (likelihoods.GaussianLikelihood, likelihoods.FixedNoiseGaussianLikelihood)
# GPyTorch's settings are global: two threads that restored them out of turn would change them.
_SETTINGS_LOCK = threading.RLock()


def convert(trained: Any, output: int | None) -> PosteriorMean:
    """The checked mean of `trained(x)` in eval mode."""
    if behaves_as(trained, models.IndependentModelList, "__call__"):
        return convert(trained.models[chosen_output(output, len(trained.models))], None)

    def means_of(gp: Any, points: Any) -> Any:
        posterior = gp(points)
        means = posterior.mean.mT if len(posterior.event_shape) == 2 else posterior.mean
        return means.reshape(-1, len(points))[output or 0]

    with exact_copy(trained) as gp:
        model = latent_mean(gp, getattr(gp, "likelihood", None), output)
        verified(model, trained, lambda x: means_of(gp, torch.from_numpy(x)), expands_squares=True)
    return current(model, trained, means_of)


def current(
    model: PosteriorMean, trained: Any, means_of: Callable[[Any, Any], Any]
) -> PosteriorMean:
    """`model`, unless `trained` still predicts from what it cached under other parameters."""
    if trained.training or not any(any(_caches_of(module)) for module in trained.modules()):
        return model
    points = next(trained.parameters()).new_tensor(probes_of(model))
    tolerance = 1e-4 if points.dtype == torch.float64 else 1e-2

    def differ(cached: Floats, fresh: Floats) -> bool:
        return bool(np.abs(cached - fresh).max() > tolerance * np.ptp(fresh) + rounding)

    with _SETTINGS_LOCK, torch.no_grad(), torch.random.fork_rng(devices=[]):
        cached = means_of(_copy(trained, keeps_caches=True), points).cpu().double().numpy()
        rounding = 64 * torch.finfo(points.dtype).eps * np.abs(cached).max()
        # A difference that a fresh start shares comes from GPyTorch's own approximations.
        is_stale = differ(cached, values_at(model, as_floats(points, "X"))) and differ(
            cached, means_of(_copy(trained).eval(), points).cpu().double().numpy()
        )
    if is_stale:
        raise InputError(
            f"This {type(trained).__name__} was changed after it last predicted, and still "
            "predicts from its old cache. Call its train() and then eval(), which clears that."
        )
    return model


def _caches_of(module: Any) -> tuple[Any, Any]:
    """What a module keeps between predictions. In training it starts afresh."""
    if module.training:
        return None, None
    return vars(module).get("prediction_strategy"), vars(module).get("_memoize_cache")


def _copy(trained: Any, *, keeps_caches: bool = False) -> Any:
    caches = [vars(module).get("_memoize_cache") for module in trained.modules()]
    copies: dict[int, Any] = {id(cache): {} for cache in caches if cache is not None}
    twin = copy.deepcopy(trained, copies)
    for original in trained.modules():
        if (module := copies.get(id(original))) is None:  # its owner copies it in its own way
            continue
        strategy, cache = _caches_of(original) if keeps_caches else (None, None)
        if isinstance(module, models.ExactGP):
            module.prediction_strategy = copy.copy(strategy)
            if strategy is not None:
                module, cache = module.prediction_strategy, vars(strategy).get("_memoize_cache")
        if cache:
            module._memoize_cache = dict(cache)
    return twin


@contextlib.contextmanager
def exact_copy(trained: Any) -> Iterator[Any]:
    """A float64 copy in eval mode, free of stale caches, that solves by Cholesky at any size."""
    twin = _copy(trained)
    for module in twin.modules():
        if "_jitter_val" in vars(module):  # its default depends on the precision
            module.jitter_val = module.jitter_val
    with (
        _SETTINGS_LOCK,
        torch.no_grad(),
        settings.fast_computations(False, False, False),
        settings.lazily_evaluate_kernels(True),
    ):
        yield twin.eval().cpu().double()


def latent_mean(
    gp: Any, likelihood: Any, output: int | None, view_of: Callable[[int], View] = View
) -> PosteriorMean:
    """The posterior of an `exact_copy`, before any transform of its outcome.

    `view_of` says how the user's inputs become the model's, given the number of those.
    """
    if behaves_as(gp, models.ExactGP, "__call__"):
        return _exact(gp, output, view_of)
    if behaves_as(gp, models.ApproximateGP, "__call__"):
        return _variational(gp, likelihood, output, view_of)
    raise refusal(f"a {type(gp).__name__}", "Pass the trained ExactGP or ApproximateGP itself.")


def _exact(gp: Any, output: int | None, view_of: Callable[[int], View]) -> PosteriorMean:
    if gp.train_inputs is None or gp.train_targets is None:
        raise unfitted(gp)
    if len(gp.train_inputs) != 1:
        raise refusal("a model of several input tensors", "Train one model for each task.")
    if not behaves_as(gp.likelihood, _GAUSSIAN, "marginal"):
        raise _not_gaussian(gp.likelihood)
    prior_batch = gp.forward(gp.train_inputs[0][..., :2, :]).batch_shape
    column = _place(
        output, prior_batch, gp.train_targets.shape[:-1], gp.likelihood.noise.shape[:-1]
    )
    centres, targets = _member(gp.train_inputs[0], 2, column), _member(gp.train_targets, 1, column)
    view = view_of(centres.shape[1])
    prior, offset, slope = _forward(gp, centres.shape[1], column)
    prior, centres, slope = in_one_hot_columns(view, prior, centres, slope)
    noise = _member(gp.likelihood.noise, 1, column)
    alpha = cho_solve((prior.factor(centres, noise), True), targets - offset - centres @ slope)
    observation_noise = _observation_noise(
        gp.likelihood, column, is_botorch=hasattr(gp, "posterior")
    )
    uncertainty = prior.uncertainty(noise, len(centres), observation_noise)
    model = prior.expansion(
        centres, alpha, offset=offset, slope=slope, uncertainty=uncertainty, y=targets
    )
    return view.applied_to(model)


def _variational(
    gp: Any, likelihood: Any, output: int | None, view_of: Callable[[int], View]
) -> PosteriorMean:
    strategy = gp.variational_strategy
    if behaves_as(strategy, variational.IndependentMultitaskVariationalStrategy, "__call__"):
        strategy = strategy.base_variational_strategy
    whitened = behaves_as(strategy, variational.VariationalStrategy, "forward", "__call__")
    if not whitened and not behaves_as(
        strategy, variational.UnwhitenedVariationalStrategy, "forward", "__call__"
    ):
        raise refusal(f"a {type(strategy).__name__}", "Refit with VariationalStrategy.")
    if not strategy.variational_params_initialized:
        raise unfitted(gp)

    values = strategy.variational_distribution  # at the inducing points
    prior_batch = gp.forward(strategy.inducing_points[..., :2, :]).batch_shape
    column = _place(output, prior_batch, values.mean.shape[:-1])
    centres = _member(strategy.inducing_points, 2, column)
    view = view_of(centres.shape[1])
    prior, offset, slope = _forward(gp, centres.shape[1], column)
    prior, centres, slope = in_one_hot_columns(view, prior, centres, slope)
    factor = prior.factor(centres, strategy.jitter_val)
    mean, mixing = _member(values.mean, 1, column), np.zeros((len(centres), 0))
    if hasattr(values, "lazy_covariance_matrix"):  # a point estimate has none
        mixing = _member(values.lazy_covariance_matrix.cholesky().to_dense(), 2, column)
    if not whitened:
        mean = solve_triangular(factor, mean - offset - centres @ slope, lower=True)
        mixing = solve_triangular(factor, mixing, lower=True)

    # The whitened strategy adds its jitter to every predicted variance: one more, constant, column.
    mixing = np.pad(mixing, [(0, 0), (0, 1)])
    trend_mixing = np.zeros((1 + prior.dimension, mixing.shape[1]))
    trend_mixing[0, -1] = np.sqrt(strategy.jitter_val) if whitened else 0.0
    noise = _observation_noise(likelihood, column)
    uncertainty = dataclasses.replace(
        prior.uncertainty(strategy.jitter_val, len(centres), noise),
        mixing=mixing,
        trend_mixing=trend_mixing,
    )
    alpha = solve_triangular(factor, mean, lower=True, trans="T")
    model = prior.expansion(centres, alpha, offset=offset, slope=slope, uncertainty=uncertainty)
    return view.applied_to(model)


def _observation_noise(likelihood: Any, column: Place, *, is_botorch: bool = False) -> float | None:
    if likelihood is None:  # plain GPyTorch keeps it apart from a variational model
        return None
    if behaves_as(likelihood, _GAUSSIAN, "marginal"):
        noise = float(_member(likelihood.noise, 1, column).mean())
        if getattr(likelihood, "second_noise_covar", None) is None:
            return noise
        # A new point has no fixed noise. BoTorch puts the mean in the place of both parts.
        return 2.0 * noise if is_botorch else _member(likelihood.second_noise, 1, column).item()
    if not behaves_as(likelihood, likelihoods.MultitaskGaussianLikelihood, "marginal"):
        raise _not_gaussian(likelihood)
    shared = likelihood.noise.item() if likelihood.has_global_noise else 0.0
    if not likelihood.has_task_noise:
        return shared
    own = likelihood.task_noise_covar.diagonal() if likelihood.rank else likelihood.task_noises
    return shared + float(own[column[-1]])


def _not_gaussian(likelihood: Any) -> InputError:
    return refusal(f"a {type(likelihood).__name__}", "Use one GaussianLikelihood for each output.")


def _forward(gp: Any, dimension: int, column: Place) -> tuple[Covariance, float, Floats]:
    """The kernel, offset and slope behind `forward`, which is the user's own code."""
    # Inputs of every magnitude show up a clamp or a warp, even one that spares the data.
    signs = np.random.default_rng(0).normal(size=(64, dimension))
    inputs = torch.from_numpy(signs * np.geomspace(1e-9, 1e12, len(signs))[:, None])
    distribution = gp.forward(inputs.clone())
    covariance = distribution.lazy_covariance_matrix
    found = [module for module in gp.children() if isinstance(module, means.Mean)]
    if isinstance(covariance, LazyEvaluatedKernelTensor) and len(found) == 1:
        kernel, seen = covariance.kernel, covariance.x1
        prior = _active_prior(kernel, dimension, column)
        active = inputs if kernel.active_dims is None else inputs[:, kernel.active_dims]
        untouched = seen.shape[-2:] == active.shape and bool((seen == active).all())
        if untouched and bool((distribution.mean == found[0](inputs)).all()):
            return prior, *_trend(found[0], dimension, column)
    raise refusal(
        f"{type(gp).__name__}.forward, which does more than apply one mean and one kernel to x",
        "Transform the inputs before training, and add kernels rather than their matrices.",
    )


def _trend(mean: Any, dimension: int, column: Place) -> tuple[float, Floats]:
    if behaves_as(mean, means.ZeroMean, "forward"):
        return 0.0, np.zeros(dimension)
    if behaves_as(mean, means.ConstantMean, "forward"):
        return _member(mean.constant, 0, column).item(), np.zeros(dimension)
    if behaves_as(mean, means.LinearMean, "forward"):
        offset = 0.0 if mean.bias is None else _member(mean.bias, 1, column).item()
        return offset, _member(mean.weights, 2, column).ravel()
    raise refusal(
        f"the mean {type(mean).__name__}", "Refit with ConstantMean, ZeroMean or LinearMean."
    )


def _active_prior(kernel: Any, dimension: int, column: Place) -> Covariance:
    """`kernel(x)`, which selects the active inputs and hands them to `kernel.forward`."""
    if kernel.active_dims is None:
        return _prior(kernel, dimension, column)
    active = kernel.active_dims.numpy().ravel()
    return _prior(kernel, len(active), column).within(dimension, active)


def _prior(kernel: Any, dimension: int, column: Place) -> Covariance:
    def is_a(base: type) -> bool:
        return behaves_as(kernel, base, "forward", "__call__", "covar_dist")

    def lengthscales() -> Floats:
        return _member(kernel.lengthscale, 2, column)

    if is_a(kernels.ScaleKernel):
        variance = _member(kernel.outputscale, 0, column)
        return _prior(kernel.base_kernel, dimension, column).scaled(variance)
    if is_a(kernels.AdditiveKernel):
        return sum_of(_active_prior(part, dimension, column) for part in kernel.kernels)
    if is_a(kernels.ProductKernel):
        return product_of(_active_prior(part, dimension, column) for part in kernel.kernels)
    if is_a(kernels.RBFKernel):
        return Covariance.radial(dimension, "rbf", lengthscales())
    if is_a(kernels.MaternKernel):
        return Covariance.matern(dimension, kernel.nu, lengthscales())
    if is_a(kernels.RQKernel):
        shape = _member(kernel.alpha, 1, column).item()
        return Covariance.radial(dimension, "rational_quadratic", lengthscales(), shape)
    if is_a(kernels.LinearKernel):
        return Covariance(dimension, linear=_member(kernel.variance, 2, column).ravel())
    if is_a(kernels.ConstantKernel):
        return Covariance(dimension, constant=_member(kernel.constant, 1, column).item())
    if is_a(loaded("botorch.models.kernels.categorical", "CategoricalKernel")):
        return Covariance.overlap(dimension, 1.0 / (dimension * lengthscales()))
    if isinstance(kernel, kernels.IndexKernel | kernels.MultitaskKernel | kernels.LCMKernel):
        raise refusal(
            f"the kernel {type(kernel).__name__}, which correlates tasks",
            "Train one model for each task, or take the task as a category in MixedSingleTaskGP.",
        )
    raise refusal(
        f"the kernel {type(kernel).__name__}",
        "Refit with RBFKernel, MaternKernel, RQKernel or LinearKernel, scaled or summed.",
    )


def _place(output: int | None, *batches: Any) -> Place:
    """Outputs are counted through the batch that the model's parts make together, row by row."""
    shape = torch.broadcast_shapes((1,), *batches)
    return tuple(map(int, np.unravel_index(chosen_output(output, shape.numel()), shape)))


def _member(tensor: Any, event_axes: int, column: Place) -> Floats:
    """One output's part of a tensor, whose leading axes may run over the outputs."""
    batch = tensor.shape[: max(tensor.ndim - event_axes, 0)]
    places = zip(
        reversed(batch), itertools.chain(reversed(column), itertools.repeat(0)), strict=False
    )
    index = [place if size > 1 else 0 for size, place in places]
    return as_floats(tensor[tuple(reversed(index))], "A parameter of the model")
