"""The gain of a point over a front that fantasies at some runs have raised."""

from collections.abc import Sequence
from functools import cache, partial
from typing import Any

import numpy as np

from palm._algebra.expressions import Expression, Sum, values_at
from palm._base.arrays import Floats, as_floats
from palm._importers.refusals import refusal
from palm._importers.torch.normal import Normal
from palm._model import fronts
from palm._model.fantasies import Fantasies, normal_draws
from palm._model.gain import Forecast, log_gain
from palm._model.mean import record_of

_MOST_OBJECTIVES = 3
FANTASIES, _FRONT_FANTASIES = 64, 32  # for one objective, and for several
_PESSIMISM, _PROBES = 6.0, 32  # standard deviations, and the points at which they are taken


class Drawn:
    """A normal's `values` at some runs, with a row for each fantasy.

    Args:
        draws: Standard normal, by fantasy, run and term of the normal.
    """

    def __init__(self, normal: Normal, runs: Floats, draws: Floats) -> None:
        self._normal, self._runs = normal, runs
        processes = [Fantasies(model, runs) for _, model in normal.terms]
        self._parts = [it.means + draws[..., at] @ it.factor.T for at, it in enumerate(processes)]
        weights = [weight for weight, _ in normal.terms]
        self.values: Floats = normal.offset + np.tensordot(weights, self._parts, 1)

    def given(self, rows: Any = slice(None)) -> Forecast:
        """The normal at any point, once its values at these runs are known."""
        weights, models = zip(*self._normal.terms, strict=True)
        known = [
            Fantasies(model, self._runs[rows]).outcome(values[:, rows])
            for model, values in zip(models, self._parts, strict=True)
        ]
        terms = list(zip(weights, known, strict=True))
        deviation = abs(weights[0]) * known[0].deviation
        if len(terms) > 1:
            deviation = Sum.of((weight**2, it.deviation**2) for weight, it in terms) ** 0.5
        return Forecast(
            Sum.of((weight, it.mean) for weight, it in terms) + self._normal.offset,
            deviation,
            tuple(shift for it in known for shift in it.shifts),
            np.hstack([weight * it.loadings for weight, it in terms]),
        )


def drawn(normals: Sequence[Normal], runs: Floats, count: int) -> list[Drawn]:
    """For independent normals. The first runs get the most even draws."""
    ends = np.cumsum([len(normal.terms) for normal in normals])
    draws = normal_draws(count, len(runs) * ends[-1])
    shares = np.split(draws.reshape(len(draws), len(runs), ends[-1]), ends[:-1], axis=2)
    return [Drawn(normal, runs, own) for normal, own in zip(normals, shares, strict=True)]


def free_region(source: Any) -> fronts.Corners:
    """That of an acquisition's partitioning."""
    lower, upper = (
        as_floats(cells, "The cells", finite=False)
        for cells in (source.cell_lower_bounds, source.cell_upper_bounds)
    )
    if lower.ndim != 2 or (region := fronts.of_cells(lower, upper)) is None:
        raise refusal(
            "an approximate or batched partitioning", "Use a FastNondominatedPartitioning."
        )
    return region


def log_gain_over(
    region: fronts.Corners,
    objectives: Sequence[Normal],
    limits: Sequence[Normal] = (),
    runs: Floats | None = None,
) -> Expression:
    """The log expected gain in what the runs leave of a region. All the normals are independent.

    A point, and a run, counts only where every limit is at least zero.
    """
    if (count := len(objectives)) > _MOST_OBJECTIVES:
        raise refusal(f"the hypervolume of {count} objectives", "Make all but three constraints.")
    if any(record_of(model).log_outcome for it in objectives for _, model in it.terms):
        raise refusal(
            "a hypervolume of outcomes with a Log transform", "Train on their logarithms."
        )
    runs = objectives[0].terms[0][1].X[:0] if runs is None else runs
    runs = runs[np.argsort(-objectives[0].mean.predict(runs), kind="stable")] if len(runs) else runs
    draws = drawn([*objectives, *limits], runs, FANTASIES if count == 1 else _FRONT_FANTASIES)
    values = np.stack([item.values for item in draws], axis=2)
    outcomes = values[..., :count]
    worst = cache(partial(_pessimistic_level, objectives[0], runs))
    regions, matters = [], np.zeros(len(runs), dtype=np.bool_)
    for own, margins in zip(outcomes, values[..., count:], strict=True):
        front = fronts.undominated(own[(margins >= 0).all(axis=1)])
        if -np.inf in next(iter(region)) and not len(front):
            front = np.array([[worst()]])
        regions.append(fronts.without_dominated(region, front))
        matters |= ~(front[:, None] > own).all(axis=2).any(axis=0)
    # A run that is beaten in every fantasy is left unknown, which saves its shift.
    known = [item.given(matters) for item in draws]
    return log_gain(known[:count], regions, known[count:])


def _pessimistic_level(objective: Normal, runs: Floats) -> float:
    """What a fantasy with no feasible run improves on. It is BoTorch's rule, with a fixed seed."""
    shares = np.random.default_rng(0).uniform(-0.1, 1.1, (_PROBES, runs.shape[1]))
    points = runs.min(axis=0) + shares * np.ptp(runs, axis=0)
    lows = values_at(objective.mean - _PESSIMISM * objective.deviation, points)
    return float(np.nanmin(lows, initial=0.0))
