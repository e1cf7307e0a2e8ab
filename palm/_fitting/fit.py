"""Fit a Gaussian process to a table, and say how well it predicts."""

from __future__ import annotations

import time
from collections.abc import Iterable
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from palm._base.arrays import Floats, Ints, as_count, as_vector, column_names
from palm._base.errors import InputError, warn
from palm._display.progress import spinner
from palm._fitting.clock import Clock
from palm._fitting.columns import check_positive, read_columns
from palm._fitting.replicates import Runs, merge_replicates, replicate_variance
from palm._model.components import Component, Uncertainty
from palm._model.encoding import LogOutcome
from palm._model.kernels import KERNEL_NAMES
from palm._model.mean import PosteriorMean, assemble
from palm._model.quality import Quality

if TYPE_CHECKING:  # SciPy loads on the first fit
    from palm._fitting.validation import Conditioned

DEFAULT_KERNEL = "matern52"
_QUICK_ROWS = 400  # whose weights take no time to speak of


class Fitted(NamedTuple):
    """A model, and the predictions that its quality scores."""

    model: PosteriorMean
    left_out: Floats  # of each of `model.y`, made without it


def fit(
    X: Any,
    y: Any,
    *,
    kernel: str = DEFAULT_KERNEL,
    log: Iterable[str | int] = (),
    log_target: bool = False,
    seed: int = 0,
    feature_names: Iterable[str] | None = None,
    target_name: str | None = None,
    progress: bool | None = None,
) -> PosteriorMean:
    """Fit a Gaussian process, in the data's own units.

    Replicates are averaged and constant columns ignored. `model.quality` holds the leave-one-out
    accuracy, and a poor one gives a `PalmWarning`. The limit is 10,000 distinct rows.

    A column of text is a category, with an input named `column = label` for each label. `log`
    lists the inputs, by name or position, that the model sees through their logarithm. With
    `log_target` it models the outcome's logarithm, and predicts the median.
    """
    return fit_and_validate(
        X,
        y,
        kernel=kernel,
        log=log,
        log_target=log_target,
        seed=seed,
        feature_names=feature_names,
        target_name=target_name,
        progress=progress,
    ).model


def fit_and_validate(
    X: Any,
    y: Any,
    *,
    kernel: str = DEFAULT_KERNEL,
    log: Iterable[str | int] = (),
    log_target: bool = False,
    seed: int = 0,
    feature_names: Iterable[str] | None = None,
    target_name: str | None = None,
    progress: bool | None = None,
    scored: bool = True,
    clock: Clock | None = None,
) -> Fitted:
    """`fit`, with the prediction at each row that was left out.

    A model that only chooses a loop's next point need not be `scored`: then there is no `quality`
    and no warning. A fit that the `clock` cuts short does the best it can by then, and warns of
    what it left undone.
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
    runs = merge_replicates(points if encoding is None else encoding(points), targets)

    runs, component, uncertainty, solution, undone = _process(
        runs, kernel, random, progress, scored, clock or Clock()
    )
    if undone and scored:
        warn(
            f"Time ran out in the fit{f' of {target_name!r}' if target_name else ''}, so "
            f"{', and '.join(undone)}. For the full fit, raise time_limit."
        )
    from palm._fitting.validation import calibration

    offset, alpha, errors, _ = solution
    # Beside the lengthscales, the mean, the variance and the noise were estimated.
    coverage, widening = calibration(solution, 3 + int(np.isfinite(component.lengthscales).sum()))
    varies = np.ptp(runs.means) > 0
    measured, left_out = runs.means, runs.means - errors
    if log_target:  # a run without replicates gets its outcome back exactly
        measured = outcomes[runs.rows] * np.exp(runs.means - targets[runs.rows])
        left_out = measured * np.exp(-errors)
    quality = Quality(
        loo_r2=1.0 - float(np.mean((errors / runs.means.std()) ** 2)) if varies else 0.0,
        loo_rmse=float(np.hypot.reduce(left_out - measured)) / len(errors) ** 0.5,
        rows=int(runs.counts.sum()),
        distinct_rows=len(alpha),
        coverage=coverage,
        widening=widening,
    )
    if quality.poor and scored:
        warn(
            f"The model predicts its own data poorly (leave-one-out R2 = {quality.loo_r2:.2f}"
            f"{f' for {target_name!r}' if target_name else ''}). "
            "Its proved optimum may say little about the real system. "
            "Add rows, check the columns, or try another kernel."
        )
    model = assemble(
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
        quality=quality if scored else None,
    )
    return Fitted(model, left_out)


def _name_of(y: Any) -> str | None:
    name = (column_names(y) or [getattr(y, "name", None)])[0]
    return name if isinstance(name, str) else None


class _Process(NamedTuple):
    """A fitted process, in the data's units."""

    runs: Runs  # those that it has seen
    component: Component
    uncertainty: Uncertainty
    solution: Conditioned
    undone: list[str]  # for want of time, as clauses


def _process(
    runs: Runs,
    kernel: str,
    random: np.random.Generator,
    progress: bool | None,
    scored: bool,
    clock: Clock,
) -> _Process:
    from palm._fitting.likelihood import Prior
    from palm._fitting.tuning import scale_of, scaled_sample, tune, unscaled
    from palm._fitting.validation import count_folds, nested_errors

    scatter, scale = replicate_variance(runs), scale_of(runs.means)
    sample = scaled_sample(runs.points, runs.means, scatter / runs.counts)
    prior = Prior(kernel, sample.points)
    total = len(runs.points)
    folds = count_folds(total, prior) if scored else 0
    tuning = 3 / (3 + folds) if folds else 0.8  # its share of the time
    early = clock.share(1.0 if total <= _QUICK_ROWS else 0.5)
    with spinner("Fitting", progress) as tick:
        found, white = prior.unpack(
            tune(sample, prior, random, early, lambda done: tick(tuning * done)).logs
        )
        undone = ["its hyperparameters are the best found by then"] * early.ran_out
        component = unscaled(found, runs.points, scale)
        noise = white * scale**2 + scatter / runs.counts
        chosen, solution = _solve_in_time(component, runs, noise, clock)
        if len(chosen) < total:
            undone.append(f"it has seen only {len(chosen):,} of the {total:,} distinct rows")
        if folds:
            nested = nested_errors(
                sample, prior, folds, random, clock, lambda done: tick(tuning + (1 - tuning) * done)
            )
            if nested is None:
                undone.append("its R2 may flatter it")
            else:
                solution = solution._replace(
                    errors=scale * nested[0], variances=scale**2 * nested[1]
                )
        tick(1.0)
    uncertainty = Uncertainty(noise[chosen], white * scale**2 + scatter)
    return _Process(runs.take(chosen), component, uncertainty, solution, undone)


def _solve_in_time(
    component: Component, runs: Runs, noise: Floats, clock: Clock
) -> tuple[Ints, Conditioned]:
    """The weights of as many runs as there is time for, and which those are.

    A factorisation cannot be cut short, so each is timed to size the next, as if the cost were
    cubic. Half the time is left over, since a standard deviation needs the factor again. The
    extremes of the outcome and of each input come first, and the other runs in random order.
    """
    from palm._fitting.validation import solve

    total, table = len(noise), np.column_stack([runs.points, runs.means])
    ranks = np.random.default_rng(0).random(total)
    ranks[np.r_[table.argmin(axis=0), table.argmax(axis=0)]] = -1.0
    count = total if clock.deadline == np.inf else min(total, _QUICK_ROWS)
    while True:
        chosen, began = np.sort(np.argsort(ranks)[:count]), time.monotonic()
        solution = solve(component, runs.points[chosen], noise[chosen], runs.means[chosen])
        if count == total:
            return chosen, solution
        growth = (0.5 * clock.seconds / max(time.monotonic() - began, 1e-6)) ** (1 / 3)
        if growth * count < min(total, 1.2 * count):
            return chosen, solution
        count = total if growth * count >= total else int(min(growth, 2.0) * count)
