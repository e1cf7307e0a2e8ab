"""Spectral bounds for kernel sums that have a cost, a product or another model added to them."""

from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property
from typing import Self

import numpy as np

from palm._base.arrays import Floats
from palm._bounds.forms.enclosure import mended
from palm._bounds.forms.estimator import Estimator
from palm._bounds.quadratics.estimates import Estimate
from palm._bounds.relaxator import Nodes, Relaxator, Target
from palm._bounds.scheduler import SETUP_WORK, Context
from palm._bounds.spectral.rest import NESTED_BOXES, Rest
from palm._bounds.spectral.whole import WholeBox
from palm._objective.form import Form
from palm._objective.kernel_sum import KernelSum


class SumsAndRest(WholeBox):
    """`sums + rest >= the sums' centred bound + a quadratic below the rest`, shell by shell.

    The two are added before a minimum is taken, so their gradients cancel at the centre.
    """

    name = "spectral with a rest"
    rest: Rest

    def __init__(self, context: Context, sums: Form, rest: Form) -> None:
        super().__init__(replace(context, objective=sums))
        self.rest = Rest(rest, self._under)
        self._estimator = Estimator(context.workers, context.ledger)

    @classmethod
    def of(cls, context: Context, earlier: Sequence[Relaxator]) -> Self | None:
        if context.problem is None or context.problem.has_deviation:
            return None
        if (pair := split_off_sums(context.objective.without_penalties)) is None:
            return None
        return cls(context, *pair)

    def cost(self, gap: float) -> float:
        return super().cost(gap) + 2.0 * SETUP_WORK + NESTED_BOXES * self.rest.form.work

    def prove(self, target: Target, thorough: bool) -> None:
        self._estimator.deadline = target.deadline
        super().prove(target, thorough)

    def select(self, nodes: Nodes, target: Target) -> bool:
        return self.result is not None

    def floors(self, lower: Floats, upper: Floats) -> Floats:
        assert self.result is not None
        return -self.result.radial.over(lower, upper)

    def _under(self, lower: Floats, upper: Floats) -> Estimate:
        """The whole box comes first, as a model within the rest has a spectral bound for that."""
        least = np.where(self.context.holds(lower, upper), self._least_rest, -np.inf)
        floors, quadratics = self._estimator.under(self.rest.form, lower, upper)
        return mended(Estimate(np.fmax(floors, least), quadratics))

    @cached_property
    def _least_rest(self) -> float:
        box, self._estimator.thorough = (self.context.lower[None], self.context.upper[None]), True
        return float(self._estimator.under(self.rest.form, *box).floor[0])


def split_off_sums(form: Form) -> tuple[Form, Form] | None:
    """The constant and the largest kernel sums of the same inputs; and the rest, if both exist."""
    sums = [part for part in form.parts if isinstance(part, KernelSum) and part.free]
    if not sums:
        return None
    axes = set(max(sums, key=lambda part: (part.free, part.magnitude)).axes.tolist())
    sums = [part for part in sums if set(part.axes.tolist()) == axes]
    if not (others := tuple(part for part in form.parts if part not in sums)):
        return None
    return (
        replace(form, slope=0.0 * form.slope, parts=tuple(sums)),
        replace(form, constant=0.0, parts=others),
    )
