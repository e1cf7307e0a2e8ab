"""From the outcomes of Optuna's trials to the score of the next one."""

from collections.abc import Callable, Mapping
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from palm._api.front_score import FrontScore
from palm._api.score import BaseScore, Score
from palm._base.arrays import Floats
from palm._fitting.fit import fit_and_validate
from palm._model.mean import PosteriorMean
from palm.integrations._axes import Axis, Params, points_of

CONSTRAINTS = "constraints"  # the system attribute in which Optuna looks for a list of them

_MOST_IN_A_FRONT = 3
_TIE_BREAK = 0.05  # the weight of a trade-off's sum, beside its worst term


class Run(NamedTuple):
    """A trial. Only a complete one has `losses`: its values, signed so that less is better."""

    params: Params
    losses: tuple[float, ...]
    constraints: Mapping[str, float]

    @property
    def is_complete(self) -> bool:
        return bool(self.losses)


def constraints_of(trial: Any) -> Mapping[str, float]:
    """By name. Older versions have only the list."""
    listed = enumerate(trial.system_attrs.get(CONSTRAINTS) or ())
    return getattr(trial, "constraints", None) or {str(place): value for place, value in listed}


def score_of(
    axes: list[Axis], runs: list[Run], seed: int, random: np.random.Generator
) -> Callable[[], BaseScore] | None:
    """What makes the score, given the complete runs. None if they show no way to do better."""

    def fitted(among: list[Run], values: Floats) -> PosteriorMean:
        return fit_and_validate(
            points_of(axes, (run.params for run in among)),
            values,
            feature_names=[column for axis in axes for column in axis.bounds],
            log=[column for axis in axes if axis.is_log for column in axis.bounds],
            seed=seed,
            progress=False,
            scored=False,
        ).model

    columns = np.array([run.losses for run in runs]).T
    if not (losses := [own for own in map(_scaled_losses, columns) if np.ptp(own) > 0]):
        return None
    limits = []
    for name in sorted({name for run in runs for name in run.constraints}):
        known = [run for run in runs if name in run.constraints]
        excesses = _excesses(np.array([run.constraints[name] for run in known]))
        if np.ptp(excesses) > 0:
            limits.append(fitted(known, excesses))
        elif excesses[0] > 0 and len(known) == len(runs):  # broken everywhere, and equally
            return None
    if len(losses) > _MOST_IN_A_FRONT:
        losses = [_trade_off(np.array(losses), random)]
    models = [fitted(runs, own) for own in losses]
    if len(models) > 1:
        return partial(FrontScore, models, maximize=False, reference=None, limits=limits)
    return partial(Score, models[0], "ei", maximize=False, kappa=0.0, best=None, limits=limits)


def _scaled_losses(losses: Floats) -> Floats:
    """Scaling moves no optimum, and keeps a penalty such as 1e300 from overflowing."""
    finite = losses[np.isfinite(losses)]
    if not finite.any():
        return np.zeros_like(losses)
    return np.asarray(np.clip(losses, finite.min(), finite.max()) / np.abs(finite).max())


def _excesses(values: Floats) -> Floats:
    """Finite and scaled, with each on its own side of zero.

    Where a constraint that is met reads zero, as a flag does, a model would give it even odds
    there. So those values move inside, by as much as the nearest miss lies outside.
    """
    size = np.abs(values[np.isfinite(values)]).max(initial=0.0) or 1.0
    values = np.clip(values, -size, size) / size
    if values.min() == 0 < values.max():
        values[values == 0] = -values[values > 0].min()
    return values


def _trade_off(losses: Floats, random: np.random.Generator) -> Floats:
    """The worst of the randomly weighted shares of each row's range: Chebyshev's scalarisation."""
    shares = (losses.T - losses.min(axis=1)) / np.ptp(losses, axis=1)
    weighted = shares * random.dirichlet(np.ones(len(losses)))
    return np.asarray(weighted.max(axis=1) + _TIE_BREAK * weighted.sum(axis=1))
