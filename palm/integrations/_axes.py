"""Optuna's parameters as a model's inputs."""

import math
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
from optuna.distributions import CategoricalDistribution, IntDistribution

from palm._algebra.categories import one_hot_name
from palm._base.arrays import Floats

Params = Mapping[str, Any]

_MOST_STEPS = 2**31  # a range with more is searched as continuous, and then rounded


class Axis:
    """A parameter as one-hot columns, a whole number, or a share of its range."""

    def __init__(self, position: int, name: str, distribution: Any) -> None:
        self.name, self.distribution = name, distribution
        self._column = f"x{position}"  # a user's name could be taken for a label's
        self._is_category = isinstance(distribution, CategoricalDistribution)
        self.count = self._count()
        self.is_whole = self.count <= _MOST_STEPS
        self.is_log = self.is_whole and not self._is_category and distribution.log
        if self._is_category:
            labels = range(len(distribution.choices))
            self.bounds = {one_hot_name(self._column, str(i)): (0.0, 1.0) for i in labels}
        else:
            low, high = (self.encode(end)[0] for end in (distribution.low, distribution.high))
            self.bounds = {self._column: (low, high)}

    def _count(self) -> float:
        each = self.distribution
        if self._is_category:
            return len(each.choices)
        return math.inf if each.step is None else np.rint((each.high - each.low) / each.step) + 1

    def encode(self, value: Any) -> tuple[float, ...]:
        """The model's inputs at a value."""
        each = self.distribution
        if self.is_whole and not self._is_category:
            return (value if each.log else round((value - each.low) / each.step, 6),)
        return self.shares(value)

    def decode(self, settings: Params) -> Any:
        """The value at a result's settings."""
        each, setting = self.distribution, settings[self._column]
        if self._is_category:
            return each.choices[int(setting)]
        if not self.is_whole:
            return self.at_share(setting)
        return self._nearest(setting if each.log else each.low + round(setting) * each.step)

    def shares(self, value: Any) -> tuple[float, ...]:
        """Coordinates between 0 and 1, in which to measure distances."""
        each = self.distribution
        if self._is_category:
            position = each.to_internal_repr(value)
            return tuple(float(i == position) for i in range(len(each.choices)))
        if each.log:
            low, high, value = map(math.log, (each.low, each.high, value))
        else:
            low, high = each.low, each.high
        return ((value - low) / (high - low) if high > low else 0.0,)

    def at_share(self, share: float) -> Any:
        """The allowed value nearest to a share of the range."""
        each = self.distribution
        if self._is_category:
            return each.choices[min(int(share * len(each.choices)), len(each.choices) - 1)]
        if each.log and 0 < share < 1:
            logarithm = (1 - share) * math.log(each.low) + share * math.log(each.high)
            return self._nearest(math.exp(logarithm))
        return self._nearest((1 - share) * each.low + share * each.high)

    def _nearest(self, number: float) -> Any:
        each = self.distribution
        if each.step is not None:
            number = each.low + round((number - each.low) / each.step) * each.step
        number = min(max(number, each.low), each.high)
        if not isinstance(each, IntDistribution):
            return float(number)
        # Optuna stores a float, which for a huge integer may lie beyond the range.
        if not each.low <= float(number) <= each.high:
            number = math.nextafter(number, (each.low + each.high) / 2)
        return min(max(int(number), each.low), each.high)


def points_of(axes: list[Axis], runs: Iterable[Params]) -> Floats:
    """A row of the model's inputs for each run."""
    rows = [[x for axis in axes for x in axis.encode(run[axis.name])] for run in runs]
    return np.array(rows, dtype=np.float64)


def distances(axes: list[Axis], these: list[Params], those: list[Params]) -> Floats:
    """Between each of these runs and each of those, with every range taken as one."""
    from scipy.spatial.distance import cdist

    def shares(runs: list[Params]) -> Floats:
        rows = [[x for axis in axes for x in axis.shares(run[axis.name])] for run in runs]
        return np.reshape(rows, (len(runs), sum(len(axis.bounds) for axis in axes)))

    return np.asarray(cdist(shares(these), shares(those)))


def is_used_up(axes: list[Axis], runs: list[Params]) -> bool:
    """Whether the runs hold every combination of these parameters."""
    count = math.prod(float(axis.count) for axis in axes)
    return count <= len(runs) and count <= len(np.unique(points_of(axes, runs), axis=0))
