"""The unit in which to measure each edge of a box, when choosing the longest."""

from collections.abc import Iterable

import numpy as np

from palm._base.arrays import Floats
from palm._objective.composites import AffinePart, Composite
from palm._objective.deviation import DeviationPart, ImprovementPart
from palm._objective.form import Form, HingePart, Part
from palm._objective.kernel_sum import KernelSum
from palm._problem.domain import Domain
from palm._problem.rows import Rows

_LINEAR = 100.0  # ranges: a linear term is bounded exactly, so its input is split late


def edge_lengths(domain: Domain, forms: Iterable[Form], rows: Rows) -> Floats:
    """Each input's shortest lengthscale, and infinity if nothing depends on it.

    A hinge bends, and a discrete input must be settled in the end: those get at most their range.
    """
    ranges = np.where(domain.upper > domain.lower, domain.upper - domain.lower, 1.0)
    lengths = np.where(rows.matrix.any(axis=0), _LINEAR * ranges, np.inf)

    def visit(item: Form | Part, linear: float) -> None:
        match item:
            case Form():
                np.minimum(lengths, linear * ranges, out=lengths, where=item.slope != 0)
                for part in item.parts:
                    visit(part, linear)
            case KernelSum():
                lengths[item.axes] = np.minimum(lengths[item.axes], item.lengthscales)
            case AffinePart():
                np.minimum(lengths, ranges, out=lengths, where=item.slope != 0)
            case Composite():
                for operand in item.operands:
                    visit(operand, 1.0)
            case HingePart():
                visit(item.inner, 1.0)
            case ImprovementPart():
                visit(item.gain, 1.0)
                visit(item.deviation, 1.0)
            case DeviationPart():
                posterior, columns = item.expression.posterior, item.columns
                scales = [component.lengthscales for component in posterior.model.components]
                scales.append(np.where(posterior.trend_inputs, ranges[columns], np.inf))
                lengths[columns] = np.min([lengths[columns], *scales], axis=0)

    for form in forms:
        visit(form, _LINEAR)
    for rule in domain.sparsity:
        lengths[rule.columns] = np.minimum(lengths, _LINEAR * ranges)[rule.columns]
    has_gaps = domain.integers | np.isin(np.arange(len(ranges)), list(domain.choices))
    return np.where(has_gaps & np.isfinite(lengths), np.minimum(lengths, ranges), lengths)
