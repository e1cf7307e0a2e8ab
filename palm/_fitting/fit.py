"""Fit a Gaussian process to a table, and say how well it predicts."""

from __future__ import annotations

import warnings
from collections.abc import Iterable
from typing import Any, NamedTuple

import numpy as np

from palm._base.arrays import Floats, Ints, as_count, as_vector, column_names
from palm._base.errors import InputError, PalmWarning
from palm._display.progress import spinner
from palm._fitting.columns import check_positive, read_columns
from palm._model.components import Component, Uncertainty, covariance_factor
from palm._model.encoding import LogOutcome
from palm._model.kernels import KERNEL_NAMES
from palm._model.mean import PosteriorMean, assemble
from palm._model.quality import Quality

MAX_DISTINCT_ROWS = 10_000


class _Runs(NamedTuple):
    """A table with its replicates merged."""

    rows: Ints  # the first of each run
    points: Floats
    means: Floats
    counts: Ints
    residuals: Floats  # of every original row, about its own mean


def fit(
    X: Any,
    y: Any,
    *,
    kernel: str = "matern52",
    log: Iterable[str | int] = (),
    log_target: bool = False,
    seed: int = 0,
    feature_names: Iterable[str] | None = None,
    target_name: str | None = None,
    progress: bool | None = None,
) -> PosteriorMean:
    """Fit a Gaussian process by maximum likelihood, in the data's own units.

    Replicates are averaged and constant columns ignored. `model.quality` holds the leave-one-out
    accuracy, and a poor one gives a `PalmWarning`. The limit is 10,000 distinct rows.

    A column of text is a category, with an input named `column = label` for each label. `log`
    lists the inputs, by name or position, that the model sees through their logarithm. With
    `log_target` it models the outcome's logarithm, and predicts the median.
    """
    if kernel not in KERNEL_NAMES:
        raise InputError(f"Unknown kernel {kernel!r}. Choose one of {', '.join(KERNEL_NAMES)}.")
    random = np.random.default_rng(as_count(seed, "seed", least=0))
    points, names, encoding = read_columns(X, feature_names, log)
    target_name = _name_of(y) if target_name is None else str(target_name)
    outcomes = as_vector(y, "y", len(points), per="row of X")
    if log_target:
        check_positive(outcomes, repr(target_name) if target_name else "y")
    targets = np.log(outcomes) if log_target else outcomes
    runs = _merge_replicates(points if encoding is None else encoding(points), targets)

    offset, scale = _centre_and_scale(runs.means)
    component, noise, observation_noise = _hyperparameters(
        runs, offset, scale, kernel, random, progress
    )
    uncertainty = Uncertainty(noise, observation_noise)
    alpha, errors = _weights_and_loo_errors(
        component, runs.points, uncertainty, runs.means - offset
    )
    relative = float(np.mean((errors / scale) ** 2))
    measured, rmse = runs.means, scale * relative**0.5
    if log_target:  # a run without replicates gets its outcome back exactly
        measured = outcomes[runs.rows] * np.exp(runs.means - targets[runs.rows])
        rmse = float(np.hypot.reduce(measured * np.expm1(-errors))) / len(errors) ** 0.5
    quality = Quality(
        loo_r2=1.0 - relative if np.ptp(runs.means) > 0 else 0.0,
        loo_rmse=rmse,
        rows=len(points),
        distinct_rows=len(alpha),
    )
    if quality.poor:
        warnings.warn(
            f"The model predicts its own data poorly (leave-one-out R2 = {quality.loo_r2:.2f}). "
            "Its proved optimum may say little about the real system. "
            "Add rows, check the columns, or try another kernel.",
            PalmWarning,
            stacklevel=2,
        )
    return assemble(
        runs.points,
        alpha,
        [component],
        offset=offset,
        feature_names=names,
        uncertainty=uncertainty,
        encoding=encoding,
        points=points[runs.rows],
        log_outcome=LogOutcome() if log_target else None,
        y=measured,
        target_name=target_name,
        quality=quality,
    )


def _name_of(y: Any) -> str | None:
    name = (column_names(y) or [getattr(y, "name", None)])[0]
    return name if isinstance(name, str) else None


def _merge_replicates(points: Floats, outcomes: Floats) -> _Runs:
    """Average the rows that share their inputs, keeping the order of first appearance."""
    _, first, group = np.unique(points, axis=0, return_index=True, return_inverse=True)
    if len(first) < 2:
        raise InputError("Every row has the same inputs, so there is nothing to fit. Add rows.")
    if len(first) > MAX_DISTINCT_ROWS:
        raise InputError(
            f"There are {len(first):,} distinct rows, and fitting is limited to "
            f"{MAX_DISTINCT_ROWS:,}. Fit a sample of them, or train a sparse GP in GPyTorch or "
            "GPy and pass it to palm.from_model."
        )
    if max(np.abs(points).max(), np.abs(outcomes).max()) > 1e100:
        raise InputError("The data holds numbers beyond 1e100. Remove them, or change the units.")
    group = np.argsort(np.argsort(first))[group.ravel()]
    first, counts = np.sort(first), np.bincount(group)
    # Averaging differences leaves identical replicates exactly as they were.
    means = outcomes[first] + np.bincount(group, outcomes - outcomes[first][group]) / counts
    return _Runs(first, points[first], means, counts, outcomes - means[group])


def _centre_and_scale(outcomes: Floats) -> tuple[float, float]:
    if np.ptp(outcomes) == 0:
        return float(outcomes[0]), 1.0
    if np.ptp(outcomes) < 1e-100:
        raise InputError("y varies by less than 1e-100. Change its units.")
    return float(outcomes.mean()), float(outcomes.std())


def _hyperparameters(
    runs: _Runs,
    offset: float,
    scale: float,
    kernel: str,
    random: np.random.Generator,
    progress: bool | None,
) -> tuple[Component, Floats, float]:
    """The kernel, each mean's noise and a new observation's noise, in the data's units."""
    from palm._fitting.likelihood import most_likely

    spans = np.ptp(runs.points, axis=0)
    varying = spans > 0
    unit_points = (runs.points - runs.points.min(axis=0))[:, varying] / spans[varying]
    scatter = _replicate_variance(runs)
    with spinner("Fitting", progress) as tick:
        found, white = most_likely(
            unit_points,
            (runs.means - offset) / scale,
            scatter / scale**2 / runs.counts,
            kernel,
            random,
            tick,
        )
    lengthscales = np.full(len(spans), np.inf)
    lengthscales[varying] = found.lengthscales * spans[varying]
    component = Component(kernel, lengthscales, found.variance * scale**2, found.shape)
    return component, white * scale**2 + scatter / runs.counts, white * scale**2 + scatter


def _replicate_variance(runs: _Runs) -> float:
    """The noise that replicates reveal, at the low end of its 90% confidence interval.

    The fit adds any further noise it needs but cannot take any away, so one wild pair of
    replicates must not set the level.
    """
    from scipy.special import chdtri

    freedom = len(runs.residuals) - len(runs.means)
    return float(runs.residuals @ runs.residuals / chdtri(freedom, 0.05)) if freedom else 0.0


def _weights_and_loo_errors(
    component: Component, points: Floats, uncertainty: Uncertainty, targets: Floats
) -> tuple[Floats, Floats]:
    """`alpha = K^-1 y`, and the error at each row of a model without it: `alpha / diag(K^-1)`."""
    from scipy.linalg import cho_solve, lapack

    factor = covariance_factor([component], points, uncertainty)
    alpha = cho_solve((factor, True), targets, check_finite=False)
    inverse, _ = lapack.dtrtri(factor, lower=True, overwrite_c=True)
    return alpha, alpha / np.einsum("ij,ij->j", inverse, inverse)
