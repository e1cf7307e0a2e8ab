"""Predict each row from all the others."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.linalg import cho_solve, lapack
from scipy.special import ndtri

from palm._base.arrays import TINY, Floats
from palm._fitting.clock import Clock
from palm._fitting.likelihood import Prior, Sample
from palm._fitting.tuning import BLOCK_ROWS, SAMPLE_ROWS, tune_quickly
from palm._model.components import Component, Uncertainty, covariance_factor
from palm._model.quality import INTERVAL

_ROWS_PER_HYPERPARAMETER = 20  # with more, tuning no longer flatters


class Conditioned(NamedTuple):
    """A Gaussian process at fixed hyperparameters."""

    mean: float  # by generalised least squares
    alpha: Floats
    errors: Floats  # at each row, of the process without it
    variances: Floats  # of those errors, by the process's own account


def solve(component: Component, points: Floats, noise: Floats, targets: Floats) -> Conditioned:
    """The errors are `alpha / diag Q`, with `Q` the inverse covariance less the mean's part."""
    factor = covariance_factor([component], points, Uncertainty(noise))
    totals = cho_solve((factor, True), np.ones(len(points)), check_finite=False)
    mean = targets[0] + totals @ (targets - targets[0]) / totals.sum()
    alpha = cho_solve((factor, True), targets - mean, check_finite=False)
    inverse, _ = lapack.dtrtri(factor, lower=True, overwrite_c=True)
    diagonal = np.einsum("ij,ij->j", inverse, inverse) - totals * (totals / totals.sum())
    return Conditioned(float(mean), alpha, alpha / diagonal, 1.0 / diagonal)


def count_folds(rows: int, prior: Prior) -> int:
    """How often to tune again. Zero where that would be slow and change little."""
    if rows <= SAMPLE_ROWS:
        return rows if rows <= 20 else 10 if rows <= 60 else 5
    return 5 if rows <= min(BLOCK_ROWS, _ROWS_PER_HYPERPARAMETER * len(prior.centre)) else 0


def nested_errors(
    sample: Sample,
    prior: Prior,
    folds: int,
    random: np.random.Generator,
    clock: Clock,
    tick: Callable[[float], None] = lambda share: None,
) -> tuple[Floats, Floats] | None:
    """Each row's error and its variance, with hyperparameters tuned without it. `None` if late.

    No descent starts from those of the whole table, whose very choice of optimum saw the row.
    """
    rows = random.permutation(len(sample.points))
    errors, variances = np.empty((2, len(rows)))
    for done, fold in enumerate(np.array_split(rows, folds)):
        tick(done / folds)
        component, noise = prior.unpack(
            tune_quickly(sample.take(np.setdiff1d(rows, fold)), prior, clock).logs
        )
        if clock.ran_out:
            return None
        solution = solve(component, sample.points, noise + sample.known_noise, sample.targets)
        errors[fold], variances[fold] = solution.errors[fold], solution.variances[fold]
    return errors, variances


def calibration(solution: Conditioned, hyperparameters: int) -> tuple[float, float]:
    """The share of left-out rows within their intervals, and how much to widen the deviations.

    The factor makes the errors' mean square no more than the process expects. It is at least
    `1 + 2 p / n`, for `p` hyperparameters estimated from `n` rows, since an optimum seeks out the
    places where they are wrong. That rule was chosen on the campaigns of docs/benchmarks.md.
    """
    scores = solution.errors / np.sqrt(np.maximum(solution.variances, TINY))
    coverage = np.mean(np.abs(scores) <= ndtri(0.5 + 0.5 * INTERVAL))
    least = 1.0 + 2.0 * min(hyperparameters / len(scores), 1.0)
    return float(coverage), max(float(np.sqrt(np.mean(scores**2))), least)
