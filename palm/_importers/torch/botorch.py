"""BoTorch: a GPyTorch model between affine input and outcome transforms."""

from typing import Any

import numpy as np
import torch
from botorch.models.approximate_gp import ApproximateGPyTorchModel
from botorch.models.gpytorch import (
    BatchedMultiOutputGPyTorchModel,
    GPyTorchModel,
    ModelListGPyTorchModel,
)
from botorch.models.model import ModelList
from botorch.models.transforms.input import AffineInputTransform, ChainedInputTransform
from botorch.models.transforms.outcome import ChainedOutcomeTransform, Standardize

from palm._base.arrays import Floats, as_floats
from palm._importers.checks import behaves_as, chosen_output, refusal, verified
from palm._importers.torch.gpytorch import exact_copy, latent_mean
from palm._importers.units import unscale_inputs, unscale_output
from palm._model.mean import PosteriorMean, rebuild

_SINGLE = (BatchedMultiOutputGPyTorchModel, ApproximateGPyTorchModel, GPyTorchModel)
_CURE = "Use SingleTaskGP or SingleTaskVariationalGP, or a ModelListGP of them."


def convert(trained: Any, output: int | None) -> PosteriorMean:
    """The checked mean of `trained.posterior(x)`."""
    if behaves_as(trained, (ModelListGPyTorchModel, ModelList), "posterior"):
        outputs = [(member, i) for member in trained.models for i in range(member.num_outputs)]
        return convert(*outputs[chosen_output(output, len(outputs))])
    if not behaves_as(trained, _SINGLE, "posterior", "transform_inputs", cure=_CURE):
        raise refusal(f"a {type(trained).__name__}", _CURE)
    if len(trained.batch_shape):
        raise refusal(
            f"a batch of models, of shape {tuple(trained.batch_shape)}", "Pass one model."
        )
    column = chosen_output(output, trained.num_outputs)

    with exact_copy(trained) as twin:
        # Read the transforms first, so that a refusal comes before the factorisation.
        input_steps = _input_steps(getattr(twin, "input_transform", None))
        outcome_steps = _outcome_steps(getattr(twin, "outcome_transform", None))
        gp = twin.model if isinstance(twin, ApproximateGPyTorchModel) else twin
        model = latent_mean(gp, twin.likelihood, column)
        if gp is not twin and getattr(gp, "train_inputs", None):
            model = rebuild(model, domain=_range_of(gp.train_inputs[0]))
        for step in reversed(input_steps):
            model = unscale_inputs(model, *_input_scaling(step, model.dimension))
        if (raw := getattr(twin, "_original_train_inputs", None)) is not None:
            model = rebuild(model, domain=_range_of(raw))
        for step in reversed(outcome_steps):
            model = unscale_output(model, step.means[0, column], step.stdvs[0, column])

        def predict(points: Floats) -> Any:
            return twin.posterior(torch.from_numpy(points)).mean[..., column].numpy()

        return verified(model, trained, predict, expands_squares=True)


def _input_steps(transform: Any) -> list[Any]:
    if transform is None or not transform.transform_on_eval:
        return []
    if behaves_as(transform, ChainedInputTransform, "forward", "transform"):
        return [step for part in transform.values() for step in _input_steps(part)]
    if not behaves_as(transform, AffineInputTransform, "forward", "transform", "_transform"):
        raise refusal(
            f"the input transform {type(transform).__name__}, which is not affine",
            "Use Normalize or InputStandardize.",
        )
    return [transform]


def _outcome_steps(transform: Any) -> list[Any]:
    if transform is None:
        return []
    if behaves_as(transform, ChainedOutcomeTransform, "untransform_posterior"):
        return [step for part in transform.values() for step in _outcome_steps(part)]
    if not behaves_as(
        transform, Standardize, "untransform_posterior", "_get_per_input_means_stdvs"
    ):
        raise refusal(
            f"the outcome transform {type(transform).__name__}, which is not affine",
            "Transform the outcomes yourself before training, and use Standardize alone.",
        )
    return [transform]


def _input_scaling(step: Any, dimension: int) -> tuple[Floats, Floats]:
    columns = step.indices.numpy() if getattr(step, "indices", None) is not None else slice(None)
    shift, scale = np.zeros(dimension), np.ones(dimension)
    shift[columns] = as_floats(step.offset, "The transform's offset").ravel()
    scale[columns] = as_floats(step.coefficient, "The transform's coefficient").ravel()
    return (-shift / scale, 1.0 / scale) if step.reverse else (shift, scale)


def _range_of(inputs: Any) -> Floats:
    points = as_floats(inputs, "X").reshape(-1, inputs.shape[-1])
    return np.array([points.min(axis=0), points.max(axis=0)])
