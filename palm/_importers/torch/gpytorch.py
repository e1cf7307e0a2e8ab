"""GPyTorch: exact and variational models whose `forward` is one mean and one kernel."""

import contextlib
import copy
import dataclasses
import threading
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
import torch
from gpytorch import models, settings, variational
from scipy.linalg import cho_solve, solve_triangular

from palm._algebra.expressions import values_at
from palm._base.arrays import Floats, as_floats
from palm._base.errors import warn
from palm._importers.checks import probes_of, verified
from palm._importers.coordinates import in_coordinates
from palm._importers.refusals import behaves_as, chosen_output, refusal, unfitted
from palm._importers.torch.priors import (
    GAUSSIAN,
    Place,
    forward_of,
    member,
    not_gaussian,
    observation_noise,
    place_of,
)
from palm._importers.torch.tasks import at_fixed_columns, has_task_kernel, of_shared_runs
from palm._importers.view import NOTHING_FIXED, Fixed, View
from palm._model.mean import PosteriorMean

ViewOf = Callable[[int, Place], View]

# GPyTorch's settings are global: two threads that restored them out of turn would change them.
_SETTINGS_LOCK = threading.RLock()


def convert(trained: Any, output: int | None, fixed: Fixed = NOTHING_FIXED) -> PosteriorMean:
    """The checked mean of `trained(x)` in eval mode."""
    if behaves_as(trained, models.IndependentModelList, "__call__"):
        return convert(trained.models[chosen_output(output, len(trained.models))], None, fixed)

    def means_of(gp: Any, points: Any) -> Any:
        posterior = gp(with_fixed(points, fixed))
        means = posterior.mean.mT if len(posterior.event_shape) == 2 else posterior.mean
        return means.reshape(-1, len(points))[output or 0]

    with exact_copy(trained) as gp:
        model = latent_mean(
            gp, getattr(gp, "likelihood", None), output, lambda width, _: View(width, fixed=fixed)
        )
        verified(model, trained, lambda x: means_of(gp, torch.from_numpy(x)), expands_squares=True)
    return current(model, trained, means_of)


def with_fixed(points: Any, fixed: Fixed) -> Any:
    """A tensor of points, with the fixed columns put back."""
    columns = list(points.unbind(-1))
    for position, value in sorted(fixed.items()):
        columns.insert(position, torch.full_like(columns[0], value))
    return torch.stack(columns, dim=-1)


def current(
    model: PosteriorMean, trained: Any, means_of: Callable[[Any, Any], Any]
) -> PosteriorMean:
    """`model`, with a warning if `trained` predicts from what it cached under other parameters."""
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
        warn(
            f"This {type(trained).__name__} was changed after it last predicted, and still "
            "predicts from its old cache. palm uses its present parameters. Call its train() "
            "and then eval(), which clears the cache."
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


def latent_mean(gp: Any, likelihood: Any, output: int | None, view_of: ViewOf) -> PosteriorMean:
    """The posterior of an `exact_copy`, before any transform of its outcome.

    `view_of` says how the user's inputs become the model's, given how many those are.
    """
    if behaves_as(gp, models.ExactGP, "__call__"):
        return _exact(gp, output, view_of)
    if behaves_as(gp, models.ApproximateGP, "__call__"):
        return _variational(gp, likelihood, output, view_of)
    raise refusal(f"a {type(gp).__name__}", "Pass the trained ExactGP or ApproximateGP itself.")


def _exact(gp: Any, output: int | None, view_of: ViewOf) -> PosteriorMean:
    if gp.train_inputs is None or gp.train_targets is None:
        raise unfitted(gp)
    if len(gp.train_inputs) != 1:
        raise refusal(
            "a model of several input tensors", "Give the task as a column of the inputs."
        )
    if has_task_kernel(gp):
        return of_shared_runs(gp, output, _unfixed(view_of(gp.train_inputs[0].shape[-1], ())))
    if not (hasattr(gp, "num_tasks") or behaves_as(gp.likelihood, GAUSSIAN, "marginal")):
        raise not_gaussian(gp.likelihood)
    prior_batch = gp.forward(gp.train_inputs[0][..., :2, :]).batch_shape
    column = place_of(
        output, prior_batch, gp.train_targets.shape[:-1], gp.likelihood.noise.shape[:-1]
    )
    centres, targets = member(gp.train_inputs[0], 2, column), member(gp.train_targets, 1, column)
    if (view := view_of(centres.shape[1], column)).has_constants:
        return at_fixed_columns(gp, column, view)
    prior, offset, slope = forward_of(gp, centres.shape[1], column)
    prior, centres, slope = in_coordinates(view, prior, centres, slope)
    noise = member(gp.likelihood.noise, 1, column)
    alpha = cho_solve((prior.factor(centres, noise), True), targets - offset - centres @ slope)
    observed = observation_noise(gp.likelihood, column, is_botorch=hasattr(gp, "posterior"))
    uncertainty = prior.uncertainty(noise, len(centres), observed)
    model = prior.expansion(
        centres, alpha, offset=offset, slope=slope, uncertainty=uncertainty, y=targets
    )
    return view.applied_to(model)


def _variational(gp: Any, likelihood: Any, output: int | None, view_of: ViewOf) -> PosteriorMean:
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
    column = place_of(output, prior_batch, values.mean.shape[:-1])
    centres = member(strategy.inducing_points, 2, column)
    view = _unfixed(view_of(centres.shape[1], column))
    prior, offset, slope = forward_of(gp, centres.shape[1], column)
    prior, centres, slope = in_coordinates(view, prior, centres, slope)
    factor = prior.factor(centres, strategy.jitter_val)
    mean, mixing = member(values.mean, 1, column), np.zeros((len(centres), 0))
    if hasattr(values, "lazy_covariance_matrix"):  # a point estimate has none
        mixing = member(values.lazy_covariance_matrix.cholesky().to_dense(), 2, column)
    if not whitened:
        mean = solve_triangular(factor, mean - offset - centres @ slope, lower=True)
        mixing = solve_triangular(factor, mixing, lower=True)

    # The whitened strategy adds its jitter to every predicted variance: one more, constant, column.
    mixing = np.pad(mixing, [(0, 0), (0, 1)])
    trend_mixing = np.zeros((1 + prior.dimension, mixing.shape[1]))
    trend_mixing[0, -1] = np.sqrt(strategy.jitter_val) if whitened else 0.0
    noise = observation_noise(likelihood, column)
    uncertainty = dataclasses.replace(
        prior.uncertainty(strategy.jitter_val, len(centres), noise),
        mixing=mixing,
        trend_mixing=trend_mixing,
    )
    alpha = solve_triangular(factor, mean, lower=True, trans="T")
    model = prior.expansion(centres, alpha, offset=offset, slope=slope, uncertainty=uncertainty)
    return view.applied_to(model)


def _unfixed(view: View) -> View:
    if view.has_constants:
        raise refusal(
            "fixed columns in this kind of model",
            "Leave fixed out, and use palm.from_model(model).at(...).",
        )
    return view
