"""GPyTorch's kernels that correlate tasks or fidelities, at a chosen one."""

from typing import Any

import numpy as np
import torch
from gpytorch import kernels, likelihoods, means
from gpytorch.distributions import MultivariateNormal
from linear_operator.operators import DiagLinearOperator
from scipy.linalg import cholesky

from palm._base.arrays import Floats, Ints
from palm._importers.coordinates import in_coordinates
from palm._importers.prior import Covariance, product_of
from palm._importers.refusals import behaves_as, chosen_output, loaded, refusal
from palm._importers.tasks import Observations, at_task
from palm._importers.torch.priors import (
    GAUSSIAN,
    Place,
    active_prior,
    is_of_tasks,
    member,
    not_gaussian,
    observation_noise,
    parts_of,
    prior_of,
    trend_of,
)
from palm._importers.view import View
from palm._model.components import kernel_matrix
from palm._model.mean import PosteriorMean

_HADAMARD = loaded("gpytorch.likelihoods", "HadamardGaussianLikelihood")  # newer versions' own


def task_columns(source: Any, width: int) -> set[int]:
    """Those that hold a task or a fidelity, where a model or an acquisition has `width` inputs."""
    columns: set[int] = set()
    if hasattr(source, "acq_func"):  # a wrapper, whose columns are not its model's
        return columns
    for module in source.modules() if isinstance(source, torch.nn.Module) else ():
        if getattr(module, "num_non_task_features", None) == width:  # its tasks are outputs
            return set()
        if is_of_tasks(module):
            own = getattr(module, "fidelity_dims", module.active_dims)
            columns |= {int(column) % width for column in ([] if own is None else own)}
    return columns


def tasks_fixed_by(bounds: Any, source: Any) -> dict[int, float]:
    """The value of each of those whose bounds meet, in a list of pairs or in BoTorch's tensor."""
    pairs = bounds.T.tolist() if torch.is_tensor(bounds) and bounds.ndim == 2 else list(bounds)
    own = {column: pairs[column] for column in task_columns(source, len(pairs))} if pairs else {}
    return {
        at: pair[0] for at, pair in own.items() if np.shape(pair) == (2,) and pair[0] == pair[1]
    }


def at_fixed_columns(gp: Any, place: Place, view: View) -> PosteriorMean:
    """An exact model where the view's constant columns are. Its kernel is a product, and the
    model itself evaluates those factors that see only these columns.
    """
    if not behaves_as(gp.likelihood, (_HADAMARD, *GAUSSIAN), "marginal"):
        raise not_gaussian(gp.likelihood)
    X, targets = member(gp.train_inputs[0], 2, place), member(gp.train_targets, 1, place)
    is_fixed = np.array([not column.weights for column in view.columns])
    free, width = np.flatnonzero(~is_fixed), X.shape[1]
    point = np.array([[-column.shift / column.scale for column in view.columns]])
    point = np.where(is_fixed, point, X[:1])
    kernel, mean = parts_of(gp, width)
    for own in getattr(mean, "base_means", [mean]):
        trend_of(own, width, place)  # which refuses one that is not affine

    def joint(points: Floats) -> tuple[Floats, Floats]:
        distribution = gp.forward(torch.tensor(points))
        return member(distribution.mean, 1, place), member(distribution.covariance_matrix, 2, place)

    levels, _ = joint(np.vstack([point, point + np.eye(width)[free]]))
    slope = levels[1:] - levels[0]
    offset = levels[0] - point[0, free] @ slope
    moved = joint(np.vstack([point, np.where(is_fixed, X, point)]))[1][0]
    noise = member(_noise(gp.likelihood, X), 1, place)
    prior_means, covariance = joint(X)
    factor = cholesky(covariance + np.diag(noise), lower=True)
    seen = Observations(
        np.arange(len(X)), moved[1:] / moved[0], targets - prior_means, noise, factor
    )

    prior = _free_prior(kernel, np.arange(width), point[0], is_fixed, place)
    view.columns = [view.columns[at] for at in free]
    prior, centres, slope = in_coordinates(view, prior.only(free), X[:, free], slope)
    height = kernel_matrix(prior.components, centres[:1], centres[:1]).item() + prior.constant
    prior = prior.scaled(moved[0] / (height + np.sum(prior.linear * centres[0] ** 2)))
    if hasattr(gp, "num_tasks"):  # each task has its own noise
        own = noise[(point == X)[:, is_fixed].all(axis=1)]
        observed = float(own.mean()) if len(own) else None
    else:
        observed = observation_noise(gp.likelihood, place, is_botorch=hasattr(gp, "posterior"))
    return view.applied_to(at_task(prior, centres, seen, observed, offset=offset, slope=slope))


def _noise(likelihood: Any, X: Floats) -> Any:
    zeros = torch.zeros(len(X), dtype=torch.float64)
    nothing = MultivariateNormal(zeros, DiagLinearOperator(zeros))
    covariance = likelihood(nothing, [torch.tensor(X)]).lazy_covariance_matrix
    return covariance.diagonal(dim1=-1, dim2=-2)


def _free_prior(
    kernel: Any, columns: Ints, point: Floats, is_fixed: Any, place: Place, is_active: bool = False
) -> Covariance:
    """Up to a factor, the kernel between points whose fixed columns are `point`'s.

    It sees `columns`, and unless `is_active` has yet to select its own from them.
    """
    if kernel.active_dims is not None and not is_active:
        columns = columns[kernel.active_dims.numpy().ravel()]
    if is_fixed[columns].all():
        return Covariance(len(point), constant=1.0)
    if behaves_as(kernel, kernels.ScaleKernel, "forward", "__call__"):
        return _free_prior(kernel.base_kernel, columns, point, is_fixed, place, is_active=True)
    if behaves_as(kernel, kernels.ProductKernel, "forward", "__call__"):
        return product_of(_free_prior(it, columns, point, is_fixed, place) for it in kernel.kernels)
    truncated = "botorch.models.kernels.linear_truncated_fidelity", "LinearTruncatedFidelityKernel"
    if behaves_as(kernel, loaded(*truncated), "forward", "__call__"):
        fidelities = columns[list(kernel.fidelity_dims)]
        if not (is_fixed & (point >= 1.0))[fidelities].all():
            raise refusal(
                "a LinearTruncatedFidelityKernel below its highest fidelity",
                f"Fix the columns {fidelities.tolist()} at the highest, or refit with "
                "linear_truncated=False.",
            )
        others = columns[~np.isin(columns, fidelities)]
        return _free_prior(kernel.covar_module_unbiased, others, point, is_fixed, place)

    prior = prior_of(kernel, len(columns), place).within(len(point), columns)
    is_rbf = [item.kernel for item in prior.components] == ["rbf"]  # a product over its columns
    if is_fixed[columns].any() and (not is_rbf or prior.constant or np.any(prior.linear)):
        raise refusal(
            f"a {type(kernel).__name__} that sees both fixed and free columns, as one task",
            "Multiply a kernel of the fixed columns by one of the others. If palm takes the whole "
            "model, leave fixed out and use palm.from_model(model).at(...).",
        )
    return prior


def has_task_kernel(gp: Any) -> bool:
    """Whether its outputs are tasks that share their runs."""
    return any(isinstance(module, kernels.MultitaskKernel) for module in gp.children())


def of_shared_runs(gp: Any, output: int | None, view: View) -> PosteriorMean:
    """One output of a `MultitaskKernel`, whose matrix is the data's times the tasks'."""
    X, targets = member(gp.train_inputs[0], 2, ()), member(gp.train_targets, 2, ())
    (count, tasks), width = targets.shape, X.shape[1]
    task, (kernel, mean) = chosen_output(output, tasks), parts_of(gp, width)
    is_plain = behaves_as(kernel, kernels.MultitaskKernel, "forward", "__call__")
    if not (is_plain and behaves_as(mean, means.MultitaskMean, "forward")) or kernel.batch_shape:
        raise refusal("this model of several tasks", "Use one MultitaskKernel and MultitaskMean.")
    observed = observation_noise(gp.likelihood, (task,))
    if not isinstance(gp.likelihood, likelihoods.MultitaskGaussianLikelihood):
        raise not_gaussian(gp.likelihood)

    latent = gp.forward(torch.tensor(X))
    covariance = gp.likelihood(latent).covariance_matrix.numpy()
    noises = covariance[:tasks, :tasks] - latent.covariance_matrix[:tasks, :tasks].numpy()
    between = kernel.task_covar_module.covar_matrix.to_dense().numpy()
    seen = Observations(
        np.repeat(np.arange(count), tasks),
        np.tile(between[task] / between[task, task], count),
        (targets - latent.mean.numpy()).ravel(),
        np.full(count * tasks, np.linalg.eigvalsh(noises)[0]),
        cholesky(covariance, lower=True),
    )
    offset, slope = trend_of(mean.base_means[task], width, ())
    prior = active_prior(kernel.data_covar_module, width, ()).scaled(between[task, task])
    prior, centres, slope = in_coordinates(view, prior, X, slope)
    fields = {"offset": offset, "slope": slope, "y": targets[:, task]}
    return view.applied_to(at_task(prior, centres, seen, observed, **fields))
