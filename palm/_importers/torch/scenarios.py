"""Averages and worst cases of a mean, over a model's perturbed or appended inputs."""

from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from botorch.acquisition.objective import ExpectationPosteriorTransform
from botorch.acquisition.risk_measures import Expectation, WorstCase
from botorch.models.transforms.input import AppendFeatures, ChainedInputTransform, InputPerturbation

from palm._algebra.expressions import Expression, Linear, Sum, values_at
from palm._algebra.maxima import maximum_of
from palm._base.arrays import as_floats
from palm._importers.checks import probes_of
from palm._importers.refusals import behaves_as, refusal
from palm._importers.torch.gpytorch import exact_copy
from palm._importers.torch.normal import affine_rows, typical_outcomes
from palm._model.mean import PosteriorMean


def expansion_of(model: Any) -> Any:
    """The model's first input transform, if that makes several points of each."""
    first: Any = next(iter(_steps(model).values()), None)
    is_known = behaves_as(first, (InputPerturbation, AppendFeatures), "forward", "transform")
    return first if is_known and first.transform_on_eval and not first.transform_on_train else None


def over_scenarios(
    kind: str, source: Any, convert: Callable[[Any, int], PosteriorMean]
) -> Expression:
    """The expected average is the means' average. For the worst case, the worst mean stands in."""
    holder = {"PosteriorMean": "posterior_transform", "qSimpleRegret": "objective"}.get(kind, "")
    measure: Any = getattr(source, holder, None)
    measures = ExpectationPosteriorTransform, Expectation, WorstCase
    is_plain = getattr(source, "X_pending", None) is None and source.model.num_outputs == 1
    is_plain &= measure is source.posterior_transform or source.posterior_transform is None
    if not (is_plain and behaves_as(measure, measures, "forward", "_prepare_samples")):
        raise refusal(
            f"this {kind} over perturbed or appended inputs",
            "It takes one output and nothing pending, in PosteriorMean with an "
            "ExpectationPosteriorTransform, or in qSimpleRegret with Expectation or WorstCase.",
        )
    mean = convert(_without_expansion(source.model), 0)
    cases = [mean.at(entries) for entries in _scenarios(expansion_of(source.model), mean.dimension)]
    if len(cases) != measure.n_w:
        raise refusal(f"an n_w of {measure.n_w} with {len(cases)} scenarios", "Make them agree.")
    _check(cases, source.model, mean)
    if kind == "PosteriorMean":
        weights = as_floats(measure.weights, "The weights").ravel() * (
            1.0 if source.maximize else -1.0
        )
        return Sum.of(zip(weights.tolist(), cases, strict=True))
    outcomes, like = typical_outcomes(source, lambda _: mean)
    prepare, name = measure.preprocessing_function, "the preprocessing_function"
    ((factor, offset),) = affine_rows(lambda y, _: prepare(y), outcomes, like, name).tolist()
    if isinstance(measure, WorstCase):
        return float(offset) - maximum_of([-factor * case for case in cases])
    return float(offset) + Sum.of((factor / len(cases), case) for case in cases)


def _steps(model: Any) -> dict[str, Any]:
    transform = getattr(model, "input_transform", None)
    if isinstance(transform, ChainedInputTransform):
        return dict(transform.items())
    return {} if transform is None else {"only": transform}


def _without_expansion(model: Any) -> Any:
    with exact_copy(model) as twin:
        later = dict(list(_steps(twin).items())[1:])
        del twin.input_transform
        if later:
            twin.input_transform = ChainedInputTransform(**later).eval()
        return twin


def _scenarios(step: Any, dimension: int) -> list[list[Expression | float]]:
    """What stands for each of the model's inputs, in each scenario."""
    is_appended = isinstance(step, AppendFeatures)
    table = getattr(step, "feature_set" if is_appended else "perturbation_set", None)
    if not torch.is_tensor(table) or getattr(step, "bounds", None) is not None:
        raise refusal(
            f"an {type(step).__name__} with a function or with bounds",
            "Give it a tensor alone, and narrow the bounds of the search instead.",
        )
    rows = as_floats(table, "The scenarios")
    free = [Linear(axis, None) for axis in np.eye(dimension - rows.shape[1] * is_appended)]
    if is_appended:
        return [[*free, *row] for row in rows.tolist()]
    changes = np.full((len(rows), dimension), float(step.multiplicative))
    changes[:, slice(None) if step.indices is None else list(step.indices)] = rows
    return [
        [
            x * change if step.multiplicative else x + change
            for x, change in zip(free, row, strict=True)
        ]
        for row in changes.tolist()
    ]


def _check(cases: list[Expression], model: Any, mean: PosteriorMean) -> None:
    probes = np.array(probes_of(mean)[:, : cases[0].dimension])
    found = np.column_stack([values_at(case, probes) for case in cases])
    with exact_copy(model) as twin:
        expected = twin.posterior(torch.from_numpy(probes)[:, None]).mean.numpy()[..., 0]
    if not np.allclose(
        found,
        expected,
        1e-9,
        1e-6 * np.nanmax(np.abs(expected - np.nanmean(expected))),
        equal_nan=True,
    ):
        raise refusal("this model's scenarios, whose means differ from its own", "Use plain ones.")
