"""BoTorch's transforms of a model's inputs and of its outcome."""

from typing import Any

import numpy as np
import torch
from botorch.models.transforms import input as transforms
from botorch.models.transforms.outcome import ChainedOutcomeTransform, Log, Standardize

from palm._base.arrays import Floats
from palm._importers.refusals import behaves_as, loaded, refusal
from palm._importers.torch.priors import Place, member
from palm._importers.units import exponentiate_output, tidy, unscale_output
from palm._importers.view import NOTHING_FIXED, Column, Fixed, View, looked_up, scaled
from palm._model.curves import Warp
from palm._model.encoding import LogOutcome
from palm._model.mean import PosteriorMean

_INPUTS = (
    transforms.AffineInputTransform,
    transforms.Log10,
    transforms.Warp,
    transforms.FilterFeatures,
    loaded(transforms.__name__, "NumericToCategoricalEncoding"),  # older versions lack it
)
_STRATIFIED = loaded(Standardize.__module__, "StratifiedStandardize")


def input_steps(transform: Any) -> list[Any]:
    if transform is None or not transform.transform_on_eval:
        return []
    if behaves_as(transform, transforms.ChainedInputTransform, "forward", "transform"):
        return [step for part in transform.values() for step in input_steps(part)]
    if not behaves_as(transform, _INPUTS, "forward", "transform", "_transform", "_untransform"):
        raise refusal(
            f"the input transform {type(transform).__name__}",
            "Refit without it, or apply it yourself and optimise in those units. "
            "palm takes Normalize, InputStandardize, Log10, Warp and FilterFeatures.",
        )
    if isinstance(transform, transforms.Warp) and transform.reverse:
        raise refusal("a Warp with reverse=True", "Refit with reverse=False.")
    if isinstance(transform, transforms.Log10) and transform.reverse:
        raise refusal("a Log10 with reverse=True", "Train on the powers of ten themselves.")
    return [transform]


def outcome_steps(transform: Any) -> list[Any]:
    if transform is None:
        return []
    if behaves_as(transform, ChainedOutcomeTransform, "untransform_posterior"):
        return [step for part in transform.values() for step in outcome_steps(part)]
    methods = ("untransform_posterior", "_get_per_input_means_stdvs")
    if not behaves_as(transform, (_STRATIFIED, Standardize, Log), *methods):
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


def untransformed(
    model: PosteriorMean, steps: list[Any], place: Place, column: int, fixed: Fixed = NOTHING_FIXED
) -> PosteriorMean:
    """The model of the user's outcome, from that of the transformed one."""
    for step in reversed(steps):
        if isinstance(step, Log):
            model = exponentiate_output(model, LogOutcome(mean=True))
            continue
        moments = step.means, step.stdvs
        if isinstance(step, _STRATIFIED):
            moments = _of_stratum(step, model.dimension + len(fixed), fixed)
        model = unscale_output(model, *(member(it, 2, place)[0, column] for it in moments))
    return model


def _of_stratum(step: Any, width: int, fixed: Fixed) -> Any:
    if (position := step._stratification_idx % width) not in fixed:
        raise refusal(
            "the outcome transform StratifiedStandardize at every stratum at once",
            f"Choose one with palm.from_model(model, fixed={{{position}: value}}).",
        )
    point = torch.full((*step._batch_shape, 1, width), fixed[position], dtype=torch.float64)
    return step._get_per_input_means_stdvs(point, include_stdvs_sq=False)[:2]


def view_after(
    steps: list[Any], place: Place, data: Floats | None, width: int, fixed: Fixed
) -> View:
    """How the user's inputs become the `width` columns that the kernel sees."""
    view = View(_dimension(steps, width) if data is None else data.shape[1], None, data, fixed)
    for step in steps:
        view.columns = _columns_after(step, place, view, view.columns)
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


def _columns_after(step: Any, place: Place, view: View, columns: list[Column]) -> list[Column]:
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
    elif isinstance(step, transforms.Warp):
        if hasattr(step, "_normalize"):  # older versions leave that to the user
            chosen = _scaled(step._normalize, place, view, chosen)
        axes = 2 if step.concentration1.ndim > 1 else 1
        a, b = (
            member(it, axes, place).ravel() for it in (step.concentration1, step.concentration0)
        )
        warps = (
            Warp(0.0, 1.0, *pair, step._eps) for pair in zip(a.tolist(), b.tolist(), strict=True)
        )
        changed = [column.warped(warp) for column, warp in zip(chosen, warps, strict=True)]
    else:
        changed = _scaled(step, place, view, chosen)
    for position, column in zip(positions, changed, strict=True):
        after[position] = [column]
    return [column for (column,) in after]


def _scaled(step: Any, place: Place, view: View, columns: list[Column]) -> list[Column]:
    shift, scale = (member(it, 2, place).ravel() for it in (step.offset, step.coefficient))
    if step.reverse:
        return scaled(columns, -shift / scale, 1.0 / scale)
    if isinstance(step, transforms.Normalize) and not step.learn_bounds:
        low = shift - (0.5 - getattr(step, "center", 0.5)) * scale
        view.limit(columns, *tidy(np.array([low, low + scale]), np.abs(low) + np.abs(scale)))
    return scaled(columns, shift, scale)
