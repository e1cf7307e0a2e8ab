"""An acquisition function of many training points, bounded first by a few of them.

Leaving data out can only raise an exact GP's variance. The mean keeps all of them.
"""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Self

import numpy as np

from palm._base.arrays import Floats, Ints
from palm._bounds.forms.composed import TangentPlanes
from palm._bounds.relaxator import Nodes, Relaxator, Target
from palm._bounds.scheduler import Context, Payoff, Scheduler, graded
from palm._bounds.uncertainty.kriging_dual import KrigingDual
from palm._bounds.uncertainty.variance_dual import VarianceDual, losses_of
from palm._compiled.blas import one_blas_thread
from palm._compiled.lanes import WIDTH
from palm._model.acquisition import StandardDeviation
from palm._model.components import kernel_matrix
from palm._model.mean import rebuild
from palm._model.posterior import Posterior
from palm._objective.deviation import DeviationPart, ImprovementPart, LogPart
from palm._objective.form import Form, Part

_KEPT = 160  # training points in a thinned posterior
_TARGETS = 32  # the best points so far, and as many from the open boxes
_FIRST_THINNING = 1000  # boxes. It is done again whenever their number has doubled
_SAMPLE = 8  # one open box in so many is tried, to see whether the thinned function holds any open
_MOST_INPUTS = 12  # with more, no box gets small enough for the gain's closed forms
_THIN_COST = 0.1  # of a box, against the kriging dual
_LEAST_PIVOT = 1e-6  # of the prior variance, so that the chosen points are well conditioned


class Thinning(Relaxator):
    """The thinned function's variance dual. The bounds that cost O(N^2) follow where they pay."""

    name, is_primary = "thinning", True

    def __init__(self, context: Context, dual: KrigingDual) -> None:
        self._context, self._dual, self._planes = context, dual, TangentPlanes(context)
        self._full, self._boxes, self._due = Scheduler(context, [dual, self._planes]), 0, 0
        self._thin: Scheduler | None = None
        self._losses = losses_of(dual, context)
        self._whole = VarianceDual(context, self._losses)
        self._targets = np.empty((0, len(context.lower)))
        self._closes = Payoff(
            lambda *box: graded(dual.radii(*box), 2.0**-28), 0.25, (3, 255), WIDTH
        )

    @classmethod
    def of(cls, context: Context, earlier: Sequence[Relaxator]) -> Self | None:
        dual = None if KrigingDual.name in context.ledger.off else KrigingDual.of(context, earlier)
        if dual is None or len(dual.bases) > 1 or not dual.sets.is_monotone_in_sd:
            return None
        count, dimension = dual.bases[0].centres.shape
        return cls(context, dual) if count > 3 * _KEPT and dimension <= _MOST_INPUTS else None

    def bound(self, nodes: Nodes, target: Target) -> Nodes:
        before, is_search = self._full.work, target.cutoff < math.inf
        if self._thin is not None and is_search:
            known = self._bound_thinly(self._thin, nodes, target)
        else:
            known = self._full.bound(nodes, target)
        cost = min(_THIN_COST + (self._full.work - before) / len(nodes.bounds) / self._dual.work, 1)
        self.work = cost * self._dual.work
        self.batch_size = max(int(self._context.batch_size() / cost), 2 * WIDTH)
        self._boxes += len(nodes.bounds) * is_search
        is_open = (known.bounds < target.cutoff) & np.isfinite(known.points).all(axis=1)
        if self._boxes >= max(self._due, _FIRST_THINNING) and is_open.any():
            self._choose_points(known.points[is_open])
        return known

    def _bound_thinly(self, thin: Scheduler, nodes: Nodes, target: Target) -> Nodes:
        known, closes = thin.bound(nodes, target), self._closes
        grades, is_lost = closes.grade(known.lower, known.upper), known.bounds < target.cutoff
        closes.note(grades, np.where(is_lost, 0.0, 1.0))
        points = known.points[is_lost]  # no splitting lets it pass its own values at these
        values = thin.context.objective.values
        is_clear = (values(points[::_SAMPLE]) >= target.cutoff).all()
        is_low = False if is_clear else ~(values(points) >= target.cutoff)
        is_lost[is_lost] = is_low | (grades[is_lost] == 0)
        known = self._full.ask(self._whole, nodes, known, is_lost, target)
        known = self._full.ask(self._planes, nodes, known, is_lost & known.is_stalled, target)
        found = self._full.ask(self._dual, nodes, known, ~is_lost & ~closes.pays[grades], target)
        assert self._dual.payoff is not None
        scores = np.where(self._dual.payoff.pays[grades, None], found.scores, known.scores)
        return found._replace(points=known.points, scores=scores)

    def _choose_points(self, points: Floats) -> None:
        """Keep the training points that matter near the best proposals, and near the rest."""
        if self._thin is None:
            self._planes.payoff = replace(self._closes)
            self._dual.payoff = replace(self._closes, least_gain=0.4)
            shared = (it._replace(gains=0.0 * it.gains) for it in self._dual.processes)
            self._whole.processes = tuple(shared)  # one copy of the N x N arrays
        form, known = self._context.objective, np.vstack([self._targets, points])
        self._targets = known[form.values(known).argsort(kind="stable")[:_TARGETS]]
        targets = np.vstack([self._targets, points[:: len(points) // _TARGETS + 1]])
        thin = replace(self._context, objective=thinned(form, targets, _KEPT))
        self._thin = Scheduler(thin, [VarianceDual(thin, self._losses), TangentPlanes(thin)])
        self._due = 2 * self._boxes


def thinned(objective: Form, targets: Floats, count: int) -> Form:
    """At most the objective, and close to it at the targets. It must have level sets."""

    def widened(part: Part) -> Part:
        match part:
            case DeviationPart(expression=StandardDeviation() as expression):
                posterior = _thinned(expression.posterior, targets[:, part.columns], count)
                return replace(part, expression=replace(expression, posterior=posterior))
            case ImprovementPart():
                return replace(part, deviation=widened(part.deviation))  # type: ignore[arg-type]
            case LogPart(is_improvement=True, operands=(gain, deviation)):
                return replace(part, operands=(gain, thinned(deviation, targets, count)))
        return part  # a probability too, which may fall as the deviation rises

    return replace(objective, parts=tuple(widened(part) for part in objective.parts))


def _thinned(posterior: Posterior, targets: Floats, count: int) -> Posterior:
    record, known = posterior.record, posterior.record.uncertainty
    assert known is not None
    with one_blas_thread():
        rows = _most_telling(posterior, known.noise, targets - record.origin, count)
        kept = {"centres": record.centres[rows], "alpha": record.alpha[rows], "y": None}
        known = replace(known, noise=known.noise[rows])
        return Posterior(rebuild(posterior.model, **kept, uncertainty=known, quality=None))


def _most_telling(posterior: Posterior, noise: Floats, targets: Floats, count: int) -> Ints:
    """Cholesky's steps, each on the point that most lowers the targets' total variance."""
    components, centres = posterior.record.components, posterior.record.centres
    prior, rows = components[0].variance, np.zeros(count, dtype=np.int64)
    cross, factor = kernel_matrix(components, targets, centres), np.zeros((count, len(centres)))
    pivots = np.full(len(centres), prior)
    for step in range(count):
        is_usable = pivots + noise > _LEAST_PIVOT * prior
        is_usable[rows[:step]] = False
        if not is_usable.any():
            return rows[:step]
        roots = np.sqrt(np.where(is_usable, pivots + noise, np.inf))
        merits = np.linalg.norm(cross / roots, axis=0)
        rows[step] = row = np.where(is_usable, merits, -1.0).argmax()
        own = kernel_matrix(components, centres[[row]], centres)[0]
        factor[step] = (own - factor[:step, row] @ factor[:step]) / roots[row]
        cross -= np.outer(cross[:, row] / roots[row], factor[step])
        pivots -= factor[step] ** 2
    return rows
