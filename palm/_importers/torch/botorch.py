"""BoTorch: a GPyTorch model between input and outcome transforms."""

from typing import Any

import torch
from botorch.acquisition import AcquisitionFunction
from botorch.models import KroneckerMultiTaskGP, MultiTaskGP
from botorch.models.approximate_gp import ApproximateGPyTorchModel
from botorch.models.gpytorch import (
    BatchedMultiOutputGPyTorchModel,
    GPyTorchModel,
    ModelListGPyTorchModel,
    MultiTaskGPyTorchModel,
)
from botorch.models.model import ModelList

from palm._algebra.expressions import Expression
from palm._base.arrays import Floats, as_floats
from palm._base.errors import InputError
from palm._importers.checks import verified
from palm._importers.refusals import behaves_as, chosen_output, loaded, refusal, unfitted
from palm._importers.torch.acquisition import convert_acquisition
from palm._importers.torch.gpytorch import current, exact_copy, latent_mean, with_fixed
from palm._importers.torch.paths import PATHS, convert_path
from palm._importers.torch.priors import Place
from palm._importers.torch.transforms import input_steps, outcome_steps, untransformed, view_after
from palm._importers.view import NOTHING_FIXED, Fixed, View
from palm._model.ensemble import Ensemble, ensemble_of
from palm._model.mean import PosteriorMean

_ENSEMBLES = (  # older versions lack some
    loaded("botorch.models.fully_bayesian", "AbstractFullyBayesianSingleTaskGP"),
    loaded("botorch.models.fully_bayesian_multitask", "SaasFullyBayesianMultiTaskGP"),
    loaded("botorch.models.map_saas", "EnsembleMapSaasSingleTaskGP"),
)
_KNOWN = (
    *_ENSEMBLES,
    KroneckerMultiTaskGP,
    MultiTaskGPyTorchModel,
    BatchedMultiOutputGPyTorchModel,
    ApproximateGPyTorchModel,
    GPyTorchModel,
)
_CURE = (
    "Use one of BoTorch's single-task, multi-task, multi-fidelity, variational or fully Bayesian "
    "GPs, or a ModelListGP of them."
)


def convert(trained: Any, output: int | None, fixed: Fixed = NOTHING_FIXED) -> Expression:
    """A model's checked mean, or the checked value of an acquisition function or a draw."""
    if fixed and isinstance(trained, PATHS):
        raise InputError("fixed is not for draws. Use palm.from_model(...).at(...) for this.")
    if isinstance(trained, PATHS):
        return convert_path(trained, output)
    if isinstance(trained, AcquisitionFunction):
        chosen_output(output, 1)
        return convert_acquisition(trained, _mean, fixed)
    return _mean(trained, output, fixed)


def _mean(
    trained: Any, output: int | None, fixed: Fixed = NOTHING_FIXED
) -> PosteriorMean | Ensemble:
    """The checked mean of `trained.posterior(x)`."""
    if behaves_as(trained, (ModelListGPyTorchModel, ModelList), "posterior"):
        outputs = [(member, i) for member in trained.models for i in range(member.num_outputs)]
        return _mean(*outputs[chosen_output(output, len(outputs))], fixed)
    if not behaves_as(trained, _KNOWN, "posterior", "transform_inputs", cure=_CURE):
        raise refusal(f"a {type(trained).__name__}", _CURE)
    is_ensemble = isinstance(trained, _ENSEMBLES)
    if is_ensemble and trained.covar_module is None:
        raise unfitted(trained)
    if len(trained.batch_shape) > is_ensemble:
        raise refusal(
            f"a batch of models, of shape {tuple(trained.batch_shape)}", "Pass one model."
        )
    if isinstance(trained, MultiTaskGP):
        fixed, column = _with_task(trained, output, fixed), 0
    else:
        column = chosen_output(output, trained.num_outputs)
    count = trained.batch_shape.numel()
    with exact_copy(trained) as twin:
        members = [_member(trained, twin, index, column, fixed) for index in range(count)]
    return ensemble_of(members) if is_ensemble else members[0]


def _with_task(trained: Any, output: int | None, fixed: Fixed) -> Fixed:
    """`output` counts through the tasks that the model predicts."""
    position, tasks = trained._task_feature, sorted(trained._expected_task_values)
    if position not in fixed:
        chosen = chosen_output(output, len(trained._output_tasks))
        return {**fixed, position: float(trained._output_tasks[chosen])}
    if (output is not None and trained.num_outputs > 1) or output or fixed[position] not in tasks:
        raise InputError(f"Give either output, or one of the tasks {tasks} for column {position}.")
    return fixed


def _member(trained: Any, twin: Any, index: int, column: int, fixed: Fixed) -> PosteriorMean:
    """One output of one member, from an `exact_copy`. Most models are their only member."""

    def means_of(source: Any, points: Any) -> Any:
        means = source.posterior(with_fixed(points, fixed)).mean[..., column]
        return means.reshape(-1, len(points))[index]

    def view_of(width: int, place: Place) -> View:
        raw = getattr(twin, "_original_train_inputs", None)
        data = None if raw is None else _rows(raw[index] if raw.ndim > 2 else raw)
        view = view_after(before, place, data, width, fixed)
        if data is None and gp is not twin and getattr(gp, "train_inputs", None):
            seen = _rows(gp.train_inputs[0])  # of which the inducing points span only a part
            view.limit(view.columns, seen.min(axis=0), seen.max(axis=0))
        return view

    # Read the transforms first, so that a refusal comes before the factorisation.
    before = input_steps(getattr(twin, "input_transform", None))
    after = outcome_steps(getattr(twin, "outcome_transform", None))
    gp = twin.model if isinstance(twin, ApproximateGPyTorchModel) else twin
    model = latent_mean(gp, twin.likelihood, index or column, view_of)
    model = untransformed(model, after, (index,), column, fixed)
    verified(model, trained, lambda x: means_of(twin, torch.from_numpy(x)), expands_squares=True)
    # The members share their caches, so the first shows whether those are stale.
    return model if index else current(model, trained, means_of)


def _rows(inputs: Any) -> Floats:
    return as_floats(inputs, "X").reshape(-1, inputs.shape[-1])
