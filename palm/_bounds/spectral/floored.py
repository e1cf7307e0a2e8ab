"""Spectral bounds for a kernel sum that is only a part of an expression or a constraint."""

import math

import numpy as np

from palm._base.arrays import ULP, Floats
from palm._bounds.relaxator import Nodes, Target
from palm._bounds.scheduler import BOX_WORK, Context, Scheduler, relaxators_for
from palm._bounds.spectral.whole import WholeBox
from palm._bounds.sums.bounder import SumBounder
from palm._objective.form import Form

_GAP = 3e-5  # of the sum's norm, for want of knowing what the expression needs


class FlooredBounder(SumBounder):
    """Keeps a `WholeBox` around all the boxes that it is shown. The first are usually the root."""

    _scheduler: Scheduler | None = None

    def enclose(
        self, lower: Floats, upper: Floats, deadline: float, thorough: bool
    ) -> tuple[Floats, Floats]:
        bounds, quadratics = super().enclose(lower, upper, deadline, thorough)
        if not len(bounds):
            return bounds, quadratics
        scheduler = self._around(lower.min(axis=0), upper.max(axis=0))
        scheduler.work += len(bounds) * (self._sum.work + BOX_WORK)
        gap = 0.0 if thorough else _GAP * min(self._sum.norm, self._sum.magnitude)
        nodes = Nodes(bounds, *Nodes.unknown(lower, upper)[1:])
        return scheduler.bound(nodes, Target(math.inf, gap, deadline)).bounds, quadratics

    def _around(self, low: Floats, high: Floats) -> Scheduler:
        if self._scheduler is not None:
            if (known := self._scheduler.context).holds(low[None], high[None]):
                return self._scheduler
            low, high = np.minimum(low, known.lower), np.maximum(high, known.upper)
        form = Form(0.0, 0.0 * low, 0.0 * low, (self._sum,), affine_size=0.0, precision=4.0 * ULP)
        context = Context(
            form, low, high, kinds=[WholeBox], workers=self._workers, ledger=self._ledger
        )
        context = context.part(form, low, high)
        self._scheduler = Scheduler(context, relaxators_for(context))
        return self._scheduler
