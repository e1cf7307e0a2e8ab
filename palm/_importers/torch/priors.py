"""Reads GPyTorch's kernels, means and likelihoods, for one member of a batch."""

import itertools
from typing import Any

import numpy as np
import torch
from gpytorch import kernels, likelihoods, means
from gpytorch.lazy import LazyEvaluatedKernelTensor

from palm._base.arrays import Floats, as_floats
from palm._base.errors import InputError
from palm._importers.prior import Covariance, product_of, sum_of
from palm._importers.refusals import behaves_as, chosen_output, loaded, refusal

Place = tuple[int, ...]  # of one output, in a batch of models

GAUSSIAN = (likelihoods.GaussianLikelihood, likelihoods.FixedNoiseGaussianLikelihood)
_OF_FIDELITIES = ("DownsamplingKernel", "ExponentialDecayKernel", "LinearTruncatedFidelityKernel")


def observation_noise(likelihood: Any, column: Place, *, is_botorch: bool = False) -> float | None:
    if likelihood is None:  # plain GPyTorch keeps it apart from a variational model
        return None
    if behaves_as(likelihood, GAUSSIAN, "marginal"):
        noise = float(member(likelihood.noise, 1, column).mean())
        if getattr(likelihood, "second_noise_covar", None) is None:
            return noise
        # A new point has no fixed noise. BoTorch puts the mean in the place of both parts.
        return 2.0 * noise if is_botorch else member(likelihood.second_noise, 1, column).item()
    if not behaves_as(likelihood, likelihoods.MultitaskGaussianLikelihood, "marginal"):
        raise not_gaussian(likelihood)
    shared = likelihood.noise.item() if likelihood.has_global_noise else 0.0
    if not likelihood.has_task_noise:
        return shared
    own = likelihood.task_noise_covar.diagonal() if likelihood.rank else likelihood.task_noises
    return shared + float(own[column[-1]])


def not_gaussian(likelihood: Any) -> InputError:
    return refusal(f"a {type(likelihood).__name__}", "Use one GaussianLikelihood for each output.")


def forward_of(gp: Any, dimension: int, column: Place) -> tuple[Covariance, float, Floats]:
    """The kernel, offset and slope behind `forward`."""
    kernel, mean = parts_of(gp, dimension)
    return active_prior(kernel, dimension, column), *trend_of(mean, dimension, column)


def parts_of(gp: Any, dimension: int) -> tuple[Any, Any]:
    """The kernel and the mean behind `forward`, which is the user's own code."""
    multitask = (
        loaded("botorch.models.multitask", "MultiTaskGP"),
        loaded("botorch.models.fully_bayesian_multitask", "SaasFullyBayesianMultiTaskGP"),
    )
    if behaves_as(gp, multitask, "forward"):  # which takes only its own tasks
        return gp.covar_module, gp.mean_module
    # Inputs of every magnitude show up a clamp or a warp, even one that spares the data.
    signs = np.random.default_rng(0).normal(size=(64, dimension))
    inputs = torch.from_numpy(signs * np.geomspace(1e-9, 1e12, len(signs))[:, None])
    distribution = gp.forward(inputs.clone())
    covariance = distribution.lazy_covariance_matrix
    found = [module for module in gp.children() if isinstance(module, means.Mean)]
    if isinstance(covariance, LazyEvaluatedKernelTensor) and len(found) == 1:
        kernel, seen = covariance.kernel, covariance.x1
        active = inputs if kernel.active_dims is None else inputs[:, kernel.active_dims]
        untouched = seen.shape[-2:] == active.shape and bool((seen == active).all())
        if untouched and bool((distribution.mean == found[0](inputs)).all()):
            return kernel, found[0]
    raise refusal(
        f"{type(gp).__name__}.forward, which does more than apply one mean and one kernel to x",
        "Transform the inputs before training, and add kernels rather than their matrices.",
    )


def trend_of(mean: Any, dimension: int, column: Place) -> tuple[float, Floats]:
    if behaves_as(mean, means.ZeroMean, "forward"):
        return 0.0, np.zeros(dimension)
    if behaves_as(mean, means.ConstantMean, "forward"):
        return member(mean.constant, 0, column).item(), np.zeros(dimension)
    if behaves_as(mean, means.LinearMean, "forward"):
        offset = 0.0 if mean.bias is None else member(mean.bias, 1, column).item()
        return offset, member(mean.weights, 2, column).ravel()
    raise refusal(
        f"the mean {type(mean).__name__}", "Refit with ConstantMean, ZeroMean or LinearMean."
    )


def active_prior(kernel: Any, dimension: int, column: Place) -> Covariance:
    """`kernel(x)`, which selects the active inputs and hands them to `kernel.forward`."""
    if kernel.active_dims is None:
        return prior_of(kernel, dimension, column)
    active = kernel.active_dims.numpy().ravel()
    return prior_of(kernel, len(active), column).within(dimension, active)


def prior_of(kernel: Any, dimension: int, column: Place) -> Covariance:
    def is_a(base: type) -> bool:
        return behaves_as(kernel, base, "forward", "__call__", "covar_dist")

    def lengthscales() -> Floats:
        return member(kernel.lengthscale, 2, column)

    if is_a(kernels.ScaleKernel):
        variance = member(kernel.outputscale, 0, column)
        return prior_of(kernel.base_kernel, dimension, column).scaled(variance)
    if is_a(kernels.AdditiveKernel):
        return sum_of(active_prior(part, dimension, column) for part in kernel.kernels)
    if is_a(kernels.ProductKernel):
        return product_of(active_prior(part, dimension, column) for part in kernel.kernels)
    if is_a(kernels.RBFKernel):
        return Covariance.radial(dimension, "rbf", lengthscales())
    if is_a(kernels.MaternKernel):
        return Covariance.matern(dimension, kernel.nu, lengthscales())
    if is_a(kernels.RQKernel):
        shape = member(kernel.alpha, 1, column).item()
        return Covariance.radial(dimension, "rational_quadratic", lengthscales(), shape)
    if is_a(kernels.PeriodicKernel):
        periods = member(kernel.period_length, 2, column)
        return Covariance.periodic(dimension, periods, np.sqrt(lengthscales()))
    if is_a(kernels.LinearKernel):
        return Covariance(dimension, linear=member(kernel.variance, 2, column).ravel())
    if is_a(kernels.ConstantKernel):
        return Covariance(dimension, constant=member(kernel.constant, 1, column).item())
    if is_a(loaded("botorch.models.kernels.categorical", "CategoricalKernel")):
        return Covariance.overlap(dimension, 1.0 / (dimension * lengthscales()))
    if is_of_tasks(kernel):
        raise refusal(
            f"the kernel {type(kernel).__name__} at every task or fidelity at once",
            "Choose one with palm.from_model(model, fixed={column: value}), with equal bounds, or "
            "with fixed_features.",
        )
    if isinstance(kernel, kernels.MultitaskKernel | kernels.LCMKernel):
        raise refusal(
            f"the kernel {type(kernel).__name__}, which correlates tasks",
            "Use one MultitaskKernel as the whole kernel, or train one model for each task.",
        )
    raise refusal(
        f"the kernel {type(kernel).__name__}",
        "Refit with RBFKernel, MaternKernel, RQKernel, PeriodicKernel or LinearKernel, scaled or "
        "summed.",
    )


def is_of_tasks(kernel: Any) -> bool:
    """Whether it correlates tasks or fidelities."""
    return isinstance(kernel, kernels.IndexKernel) or type(kernel).__name__ in _OF_FIDELITIES


def place_of(output: int | None, *batches: Any) -> Place:
    """Outputs are counted through the batch that the model's parts make together, row by row."""
    shape = torch.broadcast_shapes((1,), *batches)
    return tuple(map(int, np.unravel_index(chosen_output(output, shape.numel()), shape)))


def member(tensor: Any, event_axes: int, column: Place) -> Floats:
    """One output's part of a tensor, whose leading axes may run over the outputs."""
    batch = tensor.shape[: max(tensor.ndim - event_axes, 0)]
    places = zip(
        reversed(batch), itertools.chain(reversed(column), itertools.repeat(0)), strict=False
    )
    index = [place if size > 1 else 0 for size, place in places]
    return as_floats(tensor[tuple(reversed(index))], "A parameter of the model")
