"""BoTorch's Monte Carlo acquisition functions of one point, as the expectations that they estimate.

Their smoothing is left out. With pending points the expression is what the point adds to those.
"""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from botorch.acquisition import logei, monte_carlo
from botorch.acquisition.multi_objective import logei as log_volumes
from botorch.acquisition.multi_objective import monte_carlo as volumes
from botorch.models import KroneckerMultiTaskGP, MultiTaskGP

from palm._algebra.expressions import Applied, Expression, Sum
from palm._algebra.functions import EXP
from palm._base.arrays import Floats, as_floats
from palm._importers.refusals import loaded, refusal
from palm._importers.torch.gains import FANTASIES, drawn, free_region, log_gain_over
from palm._importers.torch.normal import (
    Normal,
    Output,
    affine_rows,
    one_number,
    transform_of,
    typical_outcomes,
)
from palm._model.fronts import Corners, above
from palm._model.gain import log_gain
from palm._model.mean import record_of

SAMPLED = (
    monte_carlo.qExpectedImprovement,
    monte_carlo.qNoisyExpectedImprovement,
    monte_carlo.qProbabilityOfImprovement,
    monte_carlo.qSimpleRegret,
    monte_carlo.qUpperConfidenceBound,
    loaded(monte_carlo.__name__, "qPosteriorStandardDeviation"),
    logei.qLogExpectedImprovement,
    logei.qLogNoisyExpectedImprovement,
    loaded(logei.__name__, "qLogProbabilityOfFeasibility"),
    volumes.qExpectedHypervolumeImprovement,
    volumes.qNoisyExpectedHypervolumeImprovement,
    log_volumes.qLogExpectedHypervolumeImprovement,
    log_volumes.qLogNoisyExpectedHypervolumeImprovement,
)
SAMPLED_METHODS = (
    *("_non_reduced_forward", "_sample_forward", "_get_samples_and_objectives", "compute_best_f"),
    *("_apply_constraints", "_compute_qehvi", "_compute_log_qehvi", "_set_cell_bounds"),
)
_MULTI_TASK = MultiTaskGP, KroneckerMultiTaskGP
_MEAN_DEVIATION = math.sqrt(2.0 / math.pi)  # E|Z|


def sampled_expression(kind: str, source: Any, output: Output) -> Expression:
    """What `source(x)` estimates, for one of the `SAMPLED` classes."""
    objectives, limits = _rows(kind, source, output)
    runs = _runs(source, output(0).dimension)
    normals = [Normal.of(row, output) for row in objectives]
    if kind == "qSimpleRegret" and not len(runs):
        return normals[0].mean
    used = np.flatnonzero(np.vstack([objectives, limits])[:, :-1].any(axis=0)).tolist()
    if any(record_of(output(index)).log_outcome for index in used):
        raise refusal(f"a {kind} of outcomes with a Log transform", "Train on their logarithms.")
    if _are_correlated(source.model, used):
        raise refusal(
            f"a {kind} of several tasks of one model, which are correlated",
            "Use one of them, or train a model for each.",
        )
    if kind == "qUpperConfidenceBound":
        return _confidence_bound(normals[0], source.beta_prime, runs)
    is_gain = "Expected" in kind or kind == "qSimpleRegret"
    if (len(runs) and not is_gain) or (kind == "qPosteriorStandardDeviation" and len(limits)):
        raise refusal(f"a {kind} with pending points or constraints", "Leave those out.")
    if kind == "qPosteriorStandardDeviation":
        return normals[0].deviation

    if len(runs):
        _require_independent([*objectives, *limits])
        chances = [Normal.of(row, output) for row in limits]
        logs = [log_gain_over(_region(source), normals, chances, runs)]
    else:
        intervals = _intervals(limits)
        _require_independent([*objectives, *map(np.array, intervals)])
        within = (
            Normal.of(np.array(row), output).log_within(*ends) for row, ends in intervals.items()
        )
        logs = [summand for summands in within for summand in summands]
        if len(normals) > 1:
            logs.append(log_gain_over(_region(source), normals))
        elif normals:
            formula = normals[0].log_improvement if is_gain else normals[0].log_probability
            logs.append(formula(1.0, one_number(source.best_f, "best_f")))
    total = Sum.of((1.0, summand) for summand in logs)
    return total if kind.startswith("qLog") else Applied(total, EXP)


def _rows(kind: str, source: Any, output: Output) -> tuple[Floats, Floats]:
    """The objectives, and the limits that must be at least zero, as rows for `[outputs, 1]`."""
    transform, (outcomes, like) = transform_of(source), typical_outcomes(source, output)
    objectives = np.empty((0, len(transform)))
    if "Feasibility" not in kind:
        name = f"the objective {type(source.objective).__name__}"
        objectives = affine_rows(lambda y, x: source.objective(y, X=x), outcomes, like, name)
    limits = [np.empty((0, len(transform)))]
    for rule in getattr(source, "_constraints", None) or getattr(source, "constraints", None) or ():
        limits.append(-affine_rows(lambda y, _, rule=rule: rule(y), outcomes, like, "a constraint"))
    fat = getattr(source, "_fat", True)
    if fat is None or (isinstance(fat, list) and None in fat) or source._forward_hooks:
        raise refusal(f"a {kind} with a hook, or a constraint that is a probability", "Remove it.")
    return objectives @ transform, np.vstack(limits) @ transform


def _runs(source: Any, dimension: int) -> Floats:
    """The baseline and the pending points, each once."""
    runs = [np.empty((0, dimension))]
    for name in ("X_baseline", "X_pending"):
        if (points := getattr(source, name, None)) is not None:
            if points.ndim != 2:
                raise refusal(f"a batch of {name}", "Give one matrix of points.")
            if points.shape[1] != dimension:
                raise refusal(
                    f"the points of {name}, which have a task or a fidelity",
                    "Use an acquisition with no baseline and no pending points.",
                )
            runs.append(as_floats(points, name))
    return np.unique(np.vstack(runs), axis=0)


def _region(source: Any) -> Corners:
    """Where an outcome is a gain, before any run is drawn."""
    if hasattr(source, "ref_point"):
        is_noisy = hasattr(source, "X_baseline")
        return above(as_floats(source.ref_point, "ref_point")) if is_noisy else free_region(source)
    return above([one_number(source.best_f, "best_f") if hasattr(source, "best_f") else -math.inf])


def _intervals(limits: Floats) -> dict[tuple[float, ...], tuple[float, float]]:
    """Each distinct combination of outputs that is limited, with its least and greatest value."""
    intervals: dict[tuple[float, ...], tuple[float, float]] = {}
    for row in limits:
        lead = float(row[np.flatnonzero(row)[0]])
        key, end = (*(row[:-1] / lead).tolist(), 0.0), -float(row[-1]) / lead
        low, high = intervals.get(key, (-math.inf, math.inf))
        intervals[key] = (max(low, end), high) if lead > 0 else (low, min(high, end))
    return intervals


def _are_correlated(model: Any, outputs: Sequence[int]) -> bool:
    members = getattr(model, "models", [model])
    owners = [member for member in members for _ in range(member.num_outputs)]
    tasks = [owners[index] for index in outputs if isinstance(owners[index], _MULTI_TASK)]
    return len(set(tasks)) < len(tasks)


def _require_independent(rows: Sequence[Floats]) -> None:
    if (np.count_nonzero(rows, axis=0)[:-1] > 1).any():
        raise refusal(
            "objectives or constraints that share an output, and so are not independent",
            "Give each an output of its own.",
        )


def _confidence_bound(normal: Normal, reach: float, pending: Floats) -> Expression:
    """A sample is `mean + reach * |error|`, and a batch counts its highest.

    A point's gain over the pending ones is taken as the sum of those of `mean + reach * error` and
    `mean - reach * error`. That is exact unless its mean alone beats them, and then too high.
    """
    if not len(pending):
        return normal.bound(1.0, reach * _MEAN_DEVIATION)
    if reach <= 0:
        raise refusal(
            "a confidence bound that is no higher than the mean, with pending points", "Raise beta."
        )
    (draws,), means = drawn([normal], pending, FANTASIES), normal.mean.predict(pending)
    levels = (means + reach * np.abs(draws.values - means)).max(axis=1, keepdims=True)
    known = draws.given()
    loadings = reach * np.vstack([known.loadings, -known.loadings])
    outcome = known._replace(deviation=reach * known.deviation, loadings=loadings)
    return Applied(log_gain([outcome], 2 * [above(level) for level in levels]) + math.log(2), EXP)
