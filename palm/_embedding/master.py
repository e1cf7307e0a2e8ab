"""The master problem: solves of the host, with the best plan and the bound that they give."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from palm._base.arrays import Floats, power_of_two_above
from palm._base.errors import BackendError, InputError, PalmError, reraise_if_callers
from palm._embedding.formulation import Formulation
from palm._embedding.hosts.host import Extension, Host, UnboundedError
from palm._relaxation.program import TOLERANCE
from palm._solving.run import Settings
from palm.backends._relaxing import Limits, Outcome

_STEP_NODES = 500
_MOST_FAILURES = 10  # in a row


class Master:
    """Its costs are the host's objective, but minimised, without their constant, and scaled.

    Attributes:
        best: The cost of the best plan, and its columns.
        bound: No plan costs less.
    """

    def __init__(self, host: Host, settings: Settings, check: Callable[[], None]) -> None:
        self._host, self._settings, self._check = host, settings, check
        self.scale_to(np.ones(len(host.cost)))
        self.best: tuple[float, Floats | None] = math.inf, None
        self.bound = -math.inf
        self.calls = self._failures = 0

    def scale_to(self, sizes: Floats) -> None:
        """Before any solve, say how far each column varies: bounds overshoot on a small cost."""
        host = self._host
        largest = float(np.abs(host.cost * np.minimum(sizes, 1.0)).max(initial=0.0))
        scale = min(0.5 * power_of_two_above(largest), 1.0)
        self._unit = -scale if host.maximize else scale
        self.cost = host.cost / self._unit

    def cost_of(self, columns: Floats) -> float:
        return float(self.cost @ columns[: len(self.cost)])

    def objective(self, cost: float) -> float:
        """A cost as the user knows it."""
        return self._host.offset + self._unit * cost + 0.0

    def asked(self, cost: float) -> float:
        """The gap that the user allows at some cost."""
        relative = min(self._settings.rel_gap, 1.0) * abs(self.objective(cost))
        return max(self._settings.abs_gap or 0.0, relative) / abs(self._unit)

    def allowed(self, cost: float) -> float:
        """The same, or what the host's tolerances leave if that is more."""
        return max(self.asked(cost), TOLERANCE * max(abs(cost), 1.0))

    def cutoff(self, share: float = 1.0) -> float:
        """The bound that closes the gap, or some share of it."""
        best = self.best[0]
        return best - share * (1.0 - 1e-6) * self.allowed(best) if best < math.inf else best

    @property
    def is_closed(self) -> bool:
        return self.bound >= self.cutoff()

    def offer(self, plan: Floats) -> None:
        plan[self._host.integers] = np.round(plan[self._host.integers]) + 0.0
        if (cost := self.cost_of(plan)) < self.best[0]:
            self.best = cost, plan

    def step(self, formulation: Formulation, held: Floats | None, relax: bool = False) -> Outcome:
        """A quick solve, with the host's integers as in a solution, or relaxed, or free."""
        values = None if held is None else np.round(held[: len(self.cost)][self._host.integers])
        gap = self.allowed(self.bound if math.isfinite(self.bound) else 0.0)
        limits = Limits(gap=gap if held is None and not relax else 0.01 * gap, nodes=_STEP_NODES)
        return self.solve(formulation.extension(values, relax), limits)

    def solve(self, extension: Extension, limits: Limits) -> Outcome:
        try:
            return self._run(extension, limits)
        except UnboundedError:
            if extension.is_relaxed:
                return Outcome(-math.inf)
        try:
            any_cost = self._run(replace(extension, cost=0.0 * extension.cost), Limits(decide=True))
        except UnboundedError:  # which without a cost means that there is no solution
            any_cost = Outcome(math.inf)
        if any_cost.columns is None:
            return Outcome(limits.target if any_cost.bound == math.inf else -math.inf)
        if limits.target < math.inf:  # a solver may also mean that nothing is below the target
            return self.solve(extension, replace(limits, target=math.inf))
        raise InputError(
            "The host is unbounded: its objective improves without limit, whatever the links give. "
            "Check the objective's sense, and give bounds to the variables in it."
        )

    def _run(self, extension: Extension, limits: Limits) -> Outcome:
        """A failure proves nothing, and the search goes on."""
        self._check()
        self.calls += 1
        deadline = self._settings.deadline
        try:
            outcome = self._host.solve(extension, replace(limits, deadline=deadline))
        except (UnboundedError, PalmError):
            raise
        except Exception as error:  # some solvers raise nothing more specific
            reraise_if_callers(error)
            self._failures += 1
            if self._failures >= _MOST_FAILURES:
                raise BackendError(
                    f"The host's solver keeps failing, last with {error!r}. Check that it solves "
                    "the model without its links, and that the coefficients are of like size."
                ) from error
            return Outcome(-math.inf)
        self._failures = 0
        return outcome
