"""One minimisation, stated so that every solver can read it, and what a solver makes of it."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np

import palm
from palm._base.arrays import Floats
from palm._model.mean import record_of


@dataclass(frozen=True)
class Problem:
    """Minimise `model - kappa * sd` over the model's own box, by default at the paper's gaps."""

    name: str
    model: palm.PosteriorMean
    abs_gap: float = 0.1
    rel_gap: float = 0.01
    kappa: float = 0.0
    improvement: bool = False  # in its place, minus the log expected improvement on the best run
    excess: palm.PosteriorMean | None = None  # must be at most zero, unless there is a penalty
    penalty: float = 0.0  # the cost of each unit of positive excess
    equality: tuple[Floats, float] | None = None  # coefficients @ x == total
    levels: int = 0  # the first input takes this many evenly spaced values
    cap: float | None = None  # on the product of the first two inputs
    divisor: palm.PosteriorMean | None = None  # of the objective
    in_use: int | None = None  # the most inputs that are not zero, in a box that starts there
    cost: Floats | None = None  # in the model's place, `cost @ x`
    margins: tuple[palm.PosteriorMean, ...] = ()  # each must be at least zero

    @property
    def box(self) -> Floats:
        return record_of(self.model).domain

    @property
    def step(self) -> float:
        """The distance between two levels."""
        return float(np.ptp(self.box[:, 0])) / (self.levels - 1)

    @property
    def objective(self) -> palm.Expression:
        if self.cost is not None:
            return palm.linear(self.cost)
        if self.improvement:
            return -palm.log_expected_improvement(self.model, self.model.y.min())
        objective = palm.lcb(self.model, kappa=self.kappa) if self.kappa else self.model
        if self.divisor is not None:
            objective /= self.divisor
        if self.excess is not None and self.penalty:
            return objective + self.penalty * palm.hinge(self.excess)
        return objective

    @property
    def start(self) -> Floats:
        """The best training input, which palm reads off the model for itself."""
        points = np.clip(self.model.X, *self.box)
        values = self.model.predict(points)
        if self.divisor is not None:
            values /= self.divisor.predict(points)
        if self.cap is not None:
            values[points[:, 0] * points[:, 1] > self.cap] = np.inf
        if self.in_use is not None:
            values[np.count_nonzero(points, axis=1) > self.in_use] = np.inf
        if self.excess is not None:
            values[self.excess.predict(points) > 0] = np.inf
        return np.asarray(points[values.argmin()])

    def value(self, x: Any) -> float:
        """The exact objective. Every solver's point is valued here, not by its own account."""
        return float(self.objective.predict(np.reshape(x, (1, -1)))[0])


@dataclass
class Outcome:
    """What one solver did. A heuristic has no bound, and one value for each seed in `trials`."""

    status: str
    seconds: float
    value: float | None = None
    bound: float | None = None
    nodes: int | None = None
    trials: list[float] = field(default_factory=list)
    extras: dict[str, float] = field(default_factory=dict)  # what else its suite measures
    text: str = ""  # of a section
