"""The unit in which to measure each edge of a box, when choosing the longest."""

from collections.abc import Iterable

import numpy as np

from palm._base.arrays import Floats
from palm._objective.composites import AffinePart, Composite
from palm._objective.deviation import DeviationPart, ImprovementPart
from palm._objective.encoded import EncodedPart
from palm._objective.form import Form, HingePart, Part
from palm._objective.kernel_sum import KernelSum
from palm._objective.wave_sum import WaveSum
from palm._problem.domain import Domain
from palm._problem.rows import Rows

_LINEAR = 100.0  # ranges: a linear term is bounded exactly, so its input is split late


def edge_lengths(domain: Domain, forms: Iterable[Form], rows: Rows, *, splits_all: bool) -> Floats:
    """Each input's shortest lengthscale, and unless `splits_all`, infinity if it is unused.

    A hinge bends, and a discrete input must be settled in the end: those get at most their range.
    An input that is searched in its logarithm has its length there.
    """
    ranges = np.where(domain.upper > domain.lower, domain.upper - domain.lower, 1.0)
    plain, encoded = _lengths(forms, ranges, _LINEAR)
    if len(rows) or splits_all:
        np.minimum(plain, _LINEAR * ranges, out=plain, where=rows.matrix.any(axis=0) | splits_all)
    if domain.is_continuous and not domain.log_shifts:
        return np.minimum(plain, encoded)
    widths = domain.widths(domain.lower, domain.upper)
    widths = np.where(widths > 0, widths, 1.0)
    plain[list(domain.coded)] *= (widths / ranges)[list(domain.coded)]
    lengths = np.minimum(plain / domain.stretch_at(domain.upper), encoded)

    for columns in (*domain.one_hot, *(rule.columns for rule in domain.sparsity)):
        lengths[columns] = np.minimum(lengths, _LINEAR * widths)[columns]
    has_gaps = domain.integers | np.isin(np.arange(len(ranges)), list(domain.choices))
    return np.where(has_gaps & np.isfinite(lengths), np.minimum(lengths, widths), lengths)


def _lengths(forms: Iterable[Form], ranges: Floats, linear: float) -> tuple[Floats, Floats]:
    """The shortest lengthscales in the inputs as they are, and in their logarithms or labels."""
    lengths, encoded = np.full((2, len(ranges)), np.inf)

    def visit(item: Form | Part, linear: float) -> None:
        match item:
            case Form():
                if item.has_slope:
                    np.minimum(lengths, linear * ranges, out=lengths, where=item.slope != 0)
                for part in item.parts:
                    visit(part, linear)
            case KernelSum() | WaveSum():
                lengths[item.axes] = np.minimum(lengths[item.axes], item.lengthscales)
            case AffinePart():
                np.minimum(lengths, ranges, out=lengths, where=item.slope != 0)
            case Composite():
                for operand in item.operands:
                    visit(operand, 1.0)
            case EncodedPart():
                pairs = zip(item.encoding.features, _feature_lengths(item, linear), strict=True)
                for feature, length in pairs:
                    axis = item.columns[feature.input]
                    if feature.curve and length < np.inf:
                        length = feature.curve.unit * min(length, length**0.5)
                    known = encoded if feature.log or feature.code is not None else lengths
                    # However slowly a model varies, the logarithm itself bends.
                    known[axis] = min(known[axis], length, length**0.5 if feature.log else length)
            case HingePart():
                visit(item.inner, 1.0)
            case ImprovementPart():
                visit(item.gain, 1.0)
                visit(item.deviation, 1.0)
            case DeviationPart():
                for _, posterior in item.expression.posterior.terms:
                    scales = [component.lengthscales for component in posterior.model.components]
                    scales.append(np.where(posterior.trend_inputs, ranges[item.columns], np.inf))
                    lengths[item.columns] = np.min([lengths[item.columns], *scales], axis=0)

    for form in forms:
        visit(form, linear)
    return lengths, encoded


def _feature_lengths(part: EncodedPart, linear: float) -> Floats:
    ranges = np.where(part.box[1] > part.box[0], part.box[1] - part.box[0], 1.0)
    lengths, encoded = _lengths([part.inner], ranges, linear)
    # Within a substitution there may be another encoding. A logarithm stretches with its input.
    lengths = np.minimum(lengths, encoded * np.maximum(np.abs(part.box[1]), ranges))
    if part.encoding.projection is None:
        return np.asarray(lengths)
    with np.errstate(divide="ignore"):
        return np.asarray(1.0 / np.linalg.norm(part.encoding.projection / lengths, axis=1))
