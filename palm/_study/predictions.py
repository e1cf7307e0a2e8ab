"""What the models say of many rows at once."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from palm._base.arrays import Floats
from palm._study import trust
from palm._study.study import Study
from palm._tables.text import tidy

_BLOCK = 8192  # rows
_OFF_MIXTURE = 0.015  # of its total, as a table may round the parts


@dataclass(frozen=True)
class Predictions:
    """A value for each row, which is NaN if that lacks a setting.

    Attributes:
        means, deviations: By outcome. One that has no standard deviation has no entry there.
        chances: That each limit holds for the true means, by its text.
        doubts: Why the row is an extrapolation, or nothing.
    """

    means: dict[str, Floats]
    deviations: dict[str, Floats]
    chances: dict[str, Floats]
    doubts: list[str]


def predict_rows(study: Study, X: Floats, tick: Callable[[float], None]) -> Predictions:
    """`tick` gets the share that is done."""
    known, limits = study.certainties, study.uncertain_limits
    means, deviations, chances = (
        {name: np.full(len(X), np.nan) for name in names} for names in (study.models, known, limits)
    )
    is_far, complete = np.zeros(len(X), dtype=np.bool_), np.flatnonzero(~np.isnan(X).any(axis=1))
    for start in range(0, len(complete), _BLOCK):
        tick(start / len(complete))
        rows = complete[start : start + _BLOCK]
        moments = {own: own.moments(X[rows]) for own in known.values()}
        for name, model in study.models.items():
            if (own := known.get(name)) is None:
                means[name][rows] = model.predict(X[rows])
                continue
            means[name][rows], deviations[name][rows] = own.outcomes(moments[own])
            is_far[rows] |= moments[own].deviation > trust.UNSURE * (own.usual or np.inf)
        for text, limit in limits.items():
            chances[text][rows] = limit.chances([moments[own] for own in limit.outcomes])

    marks = {f"beyond the runs in {name}": rows for name, rows in trust.beyond(study, X).items()}
    for text, (columns, total) in study.space.mixtures.items():
        parts = X[:, columns]
        slack = _OFF_MIXTURE * np.abs(parts).sum(axis=1)
        marks[f"off the mixture {tidy(text)}"] = np.abs(parts.sum(axis=1) - total) > slack
    for link in study.space.links:
        usual = X[:, link.category.columns] @ link.values
        for name, places in link.followers.items():
            is_odd = np.abs(X - usual)[:, places] > 1e-3 * np.ptp(link.values[:, places], axis=0)
            marks[f"no run has this {name} with this {link.name}"] = is_odd.any(axis=1)
    doubts = [""] * len(X)
    for reason, marked in marks.items():
        for row in np.flatnonzero(marked).tolist():
            doubts[row] += ". " * bool(doubts[row]) + reason
    for row in np.flatnonzero(is_far).tolist():
        doubts[row] = doubts[row] or "far from every run"
    return Predictions(means, deviations, chances, doubts)
