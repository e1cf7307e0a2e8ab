"""BoTorch: a GPyTorch model between input and outcome transforms."""

from typing import Any

import numpy as np
import torch
from botorch.acquisition import AcquisitionFunction
from botorch.models.approximate_gp import ApproximateGPyTorchModel
from botorch.models.gpytorch import (
    BatchedMultiOutputGPyTorchModel,
    GPyTorchModel,
    ModelListGPyTorchModel,
)
from botorch.models.model import ModelList
from botorch.models.transforms import input as transforms
from botorch.models.transforms.outcome import ChainedOutcomeTransform, Log, Standardize

from palm._algebra.expressions import Expression
from palm._base.arrays import Floats, as_floats
from palm._importers.checks import verified
from palm._importers.refusals import behaves_as, chosen_output, loaded, refusal
from palm._importers.torch.acquisition import convert_acquisition
from palm._importers.torch.gpytorch import current, exact_copy, latent_mean
from palm._importers.units import exponentiate_output, tidy, unscale_output
from palm._importers.view import Column, View, looked_up, scaled
from palm._model.encoding import LogOutcome
from palm._model.mean import PosteriorMean

_SINGLE = (BatchedMultiOutputGPyTorchModel, ApproximateGPyTorchModel, GPyTorchModel)
_INPUTS = (
    transforms.AffineInputTransform,
    transforms.Log10,
    transforms.FilterFeatures,
    loaded(transforms.__name__, "NumericToCategoricalEncoding"),  # older versions lack it
)
_CURE = "Use SingleTaskGP, MixedSingleTaskGP or SingleTaskVariationalGP, or a ModelListGP of them."


def convert(trained: Any, output: int | None) -> Expression:
    """A model's checked mean, or an acquisition function's checked value."""
    if isinstance(trained, AcquisitionFunction):
        chosen_output(output, 1)
        return convert_acquisition(trained, _mean)
    return _mean(trained, output)


def _mean(trained: Any, output: int | None) -> PosteriorMean:
    """The checked mean of `trained.posterior(x)`."""
    if behaves_as(trained, (ModelListGPyTorchModel, ModelList), "posterior"):
        outputs = [(member, i) for member in trained.models for i in range(member.num_outputs)]
        return _mean(*outputs[chosen_output(output, len(outputs))])
    if not behaves_as(trained, _SINGLE, "posterior", "transform_inputs", cure=_CURE):
        raise refusal(f"a {type(trained).__name__}", _CURE)
    if len(trained.batch_shape):
        raise refusal(
            f"a batch of models, of shape {tuple(trained.batch_shape)}", "Pass one model."
        )
    column = chosen_output(output, trained.num_outputs)

    def means_of(source: Any, points: Any) -> Any:
        return source.posterior(points).mean[..., column]

    with exact_copy(trained) as twin:
        # Read the transforms first, so that a refusal comes before the factorisation.
        input_steps = _input_steps(getattr(twin, "input_transform", None))
        outcome_steps = _outcome_steps(getattr(twin, "outcome_transform", None))
        gp = twin.model if isinstance(twin, ApproximateGPyTorchModel) else twin
        model = latent_mean(
            gp, twin.likelihood, column, lambda width: _view(twin, gp, input_steps, width)
        )
        for step in reversed(outcome_steps):
            if isinstance(step, Log):
                model = exponentiate_output(model, LogOutcome(mean=True))
            else:
                model = unscale_output(model, step.means[0, column], step.stdvs[0, column])
        verified(
            model, trained, lambda x: means_of(twin, torch.from_numpy(x)), expands_squares=True
        )
    return current(model, trained, means_of)


def _input_steps(transform: Any) -> list[Any]:
    if transform is None or not transform.transform_on_eval:
        return []
    if behaves_as(transform, transforms.ChainedInputTransform, "forward", "transform"):
        return [step for part in transform.values() for step in _input_steps(part)]
    if not behaves_as(transform, _INPUTS, "forward", "transform", "_transform", "_untransform"):
        raise refusal(
            f"the input transform {type(transform).__name__}",
            "Refit without it, or apply it yourself and optimise in those units. "
            "palm takes Normalize, InputStandardize, Log10 and FilterFeatures.",
        )
    if isinstance(transform, transforms.Log10) and transform.reverse:
        raise refusal("a Log10 with reverse=True", "Train on the powers of ten themselves.")
    return [transform]


def _outcome_steps(transform: Any) -> list[Any]:
    if transform is None:
        return []
    if behaves_as(transform, ChainedOutcomeTransform, "untransform_posterior"):
        return [step for part in transform.values() for step in _outcome_steps(part)]
    methods = ("untransform_posterior", "_get_per_input_means_stdvs")
    if not behaves_as(transform, (Standardize, Log), *methods):
        raise refusal(
            f"the outcome transform {type(transform).__name__}",
            "Transform the outcomes yourself before training, and use only Standardize or Log.",
        )
    if isinstance(transform, Log) and transform._outputs is not None:
        raise refusal(
            "a Log of chosen outputs, for which BoTorch has no posterior",
            "Train one model for each output.",
        )
    return [transform]


def _view(twin: Any, gp: Any, steps: list[Any], width: int) -> View:
    """How the user's inputs become the `width` columns that the kernel sees."""
    raw = getattr(twin, "_original_train_inputs", None)
    data = None if raw is None else _rows(raw)
    view = View(_dimension(steps, width) if data is None else data.shape[1], data=data)
    for step in steps:
        view.columns = _columns_after(step, view, view.columns)
    if data is None and gp is not twin and getattr(gp, "train_inputs", None):
        seen = _rows(gp.train_inputs[0])  # of which the inducing points span only a part
        view.limit(view.columns, seen.min(axis=0), seen.max(axis=0))
    return view


def _dimension(steps: list[Any], width: int) -> int:
    """The fewest inputs that these steps could turn into `width` columns."""
    for step in reversed(steps):
        if isinstance(step, transforms.FilterFeatures):
            width = int(step.feature_indices.max()) + 1
        elif hasattr(step, "encoders"):
            width = len(step.numerical_idx) + len(step.encoders)
        elif isinstance(step, transforms.AffineInputTransform):
            width = step._d
    return width


def _columns_after(step: Any, view: View, columns: list[Column]) -> list[Column]:
    if isinstance(step, transforms.FilterFeatures):
        return [columns[position] for position in step.feature_indices.tolist()]
    after = [[column] for column in columns]
    if hasattr(step, "encoders"):
        for position, count in step.categorical_features.items():
            category = view.category(columns[position], range(count))
            after[position] = looked_up(category, step.encoders[position](torch.arange(count)))
        return [column for block in after for column in block]

    indices = getattr(step, "indices", None)
    positions = range(len(columns)) if indices is None else indices.tolist()
    chosen = [columns[position] for position in positions]
    if isinstance(step, transforms.Log10):
        changed = [column.logarithm(10) for column in chosen]
    else:
        changed = _scaled(step, view, chosen)
    for position, column in zip(positions, changed, strict=True):
        after[position] = [column]
    return [column for (column,) in after]


def _scaled(step: Any, view: View, columns: list[Column]) -> list[Column]:
    shift = as_floats(step.offset, "The transform's offset").ravel()
    scale = as_floats(step.coefficient, "The transform's coefficient").ravel()
    if step.reverse:
        return scaled(columns, -shift / scale, 1.0 / scale)
    if isinstance(step, transforms.Normalize) and not step.learn_bounds:
        low = shift - (0.5 - getattr(step, "center", 0.5)) * scale
        view.limit(columns, *tidy(np.array([low, low + scale]), np.abs(low) + np.abs(scale)))
    return scaled(columns, shift, scale)


def _rows(inputs: Any) -> Floats:
    return as_floats(inputs, "X").reshape(-1, inputs.shape[-1])
