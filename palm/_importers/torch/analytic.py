"""BoTorch's analytic acquisition functions, as expressions to maximise."""

import copy
import math
from collections.abc import Callable
from typing import Any

import numpy as np
from botorch.acquisition import analytic
from botorch.acquisition.multi_objective.analytic import ExpectedHypervolumeImprovement

from palm._algebra.expressions import Applied, Expression, Sum
from palm._algebra.functions import EXP
from palm._base.arrays import as_floats
from palm._base.errors import InputError
from palm._importers.refusals import loaded, refusal
from palm._importers.torch.gains import free_region, log_gain_over
from palm._importers.torch.normal import Normal, Output, one_number, transform_of
from palm._model.fantasies import Fantasies, kernel_sum
from palm._model.fronts import above
from palm._model.gain import log_gain
from palm._model.mean import PosteriorMean, unfolding_of

NOISY = analytic.NoisyExpectedImprovement, analytic.LogNoisyExpectedImprovement
ANALYTIC = (
    *(
        loaded(analytic.__name__, name)
        for name in (
            *("PosteriorMean", "PosteriorStandardDeviation", "UpperConfidenceBound"),
            *("ExpectedImprovement", "LogExpectedImprovement"),
            *("ProbabilityOfImprovement", "LogProbabilityOfImprovement"),
            *("ConstrainedExpectedImprovement", "LogConstrainedExpectedImprovement"),
            "LogProbabilityOfFeasibility",
        )
    ),
    ExpectedHypervolumeImprovement,
)


def analytic_expression(kind: str, source: Any, output: Output) -> Expression:
    """The value of `source(x)`, for one of the `ANALYTIC` classes."""
    if kind == "ExpectedHypervolumeImprovement":
        objectives = [Normal.of(row, output) for row in transform_of(source)[:-1]]
        return Applied(log_gain_over(free_region(source), objectives), EXP)
    sign = 1.0 if getattr(source, "maximize", True) else -1.0
    if kind == "PosteriorMean":
        return sign * _objective(source, output).mean
    if kind == "PosteriorStandardDeviation":
        return sign * _objective(source, output).deviation
    if kind == "UpperConfidenceBound":
        if (beta := one_number(source.beta, "beta")) < 0:
            raise InputError(f"beta is {beta:g}, and must not be negative.")
        return _objective(source, output).bound(sign, math.sqrt(beta))
    logs = _log_feasibilities(source, output) if hasattr(source, "con_lower") else []
    if kind != "LogProbabilityOfFeasibility":
        normal, best = _objective(source, output), one_number(source.best_f, "best_f")
        if kind == "ExpectedImprovement":
            return normal.improvement(sign, best)
        is_chance = "Probability" in kind
        logs.append((normal.log_probability if is_chance else normal.log_improvement)(sign, best))
    if not logs:
        raise InputError(f"This {kind} has no limit on any output. Give it one.")
    total = Sum.of((1.0, term) for term in logs)
    return total if kind.startswith("Log") else Applied(total, EXP)


def noisy_improvement(
    source: Any, convert: Callable[[Any, int], PosteriorMean]
) -> tuple[Expression, PosteriorMean]:
    """The value of one of the `NOISY` classes, with its own fantasies, and the first one's mean."""
    batch = source.model
    if source.posterior_transform is not None or batch.train_targets.ndim != 2:
        raise refusal(
            f"a {type(source).__name__} with a posterior transform, or of a batch of models",
            "Use qLogNoisyExpectedImprovement.",
        )
    batch.eval()
    first = copy.deepcopy(batch, {id(batch.prediction_strategy): None})
    first.set_train_data(batch.train_inputs[0][0], batch.train_targets[0], strict=False)
    first.likelihood.noise_covar.noise = batch.likelihood.noise_covar.noise[0]
    if (runs := getattr(batch, "_original_train_inputs", None)) is not None:
        first._original_train_inputs = runs.reshape(-1, *runs.shape[-2:])[0]
    model, sign = convert(first, 0), 1.0 if source.maximize else -1.0
    process, targets = unfolding_of(model), as_floats(batch.train_targets, "The fantasies")
    unit = one_number(getattr(getattr(batch, "outcome_transform", None), "stdvs", 1.0), "stdvs")
    factor = process.deviation.posterior.factor
    weights = factor.solve(factor.solve(sign * unit * (targets - targets[0]).T), "T")
    shifts = tuple(process.of_inputs(kernel_sum(process.latent, own)) for own in weights.T)
    known = Fantasies(model, model.X[:0]).outcome()
    outcome = known._replace(mean=sign * known.mean, shifts=shifts, loadings=np.eye(len(shifts)))
    levels = sign * as_floats(source.best_f, "best_f").reshape(-1, 1)
    logarithm = log_gain([outcome], [above(level) for level in levels])
    return logarithm if isinstance(source, NOISY[1]) else Applied(logarithm, EXP), model


def _objective(source: Any, output: Output) -> Normal:
    is_plain = source.posterior_transform is None
    index = getattr(source, "objective_index", 0) % source.model.num_outputs if is_plain else 0
    return Normal.of(transform_of(source)[index], output)


def _log_feasibilities(source: Any, output: Output) -> list[Expression]:
    """The buffers hold the limits as BoTorch uses them, which may be rounded to float32."""
    limits = [
        *zip(source.con_lower_inds, ((low, math.inf) for low in source.con_lower), strict=True),
        *zip(source.con_upper_inds, ((-math.inf, high) for high in source.con_upper), strict=True),
        *zip(source.con_both_inds, source.con_both, strict=True),
    ]
    return [
        summand
        for index, (low, high) in limits
        for summand in Normal([(1.0, output(int(index)))]).log_within(float(low), float(high))
    ]
