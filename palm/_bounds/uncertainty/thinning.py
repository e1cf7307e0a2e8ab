"""A cheap function below an acquisition function, from a few of its training points.

Leaving data out can only raise an exact GP's variance. The mean keeps all of them.
"""

from dataclasses import replace

import numpy as np

from palm._base.arrays import Floats, Ints
from palm._compiled.blas import one_blas_thread
from palm._model.components import kernel_matrix
from palm._model.mean import rebuild
from palm._model.posterior import Posterior
from palm._objective.deviation import DeviationPart, ImprovementPart, LogPart
from palm._objective.form import Form, Part

_LEAST_PIVOT = 1e-6  # of the prior variance, so that the chosen points are well conditioned


def thinned(objective: Form, targets: Floats, count: int) -> Form:
    """At most the objective, and close to it at the targets. It must have a kernel form."""

    def widened(part: Part) -> Part:
        match part:
            case DeviationPart(expression=expression):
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
