"""Turn a user's expression into a `Form` over the problem's inputs and box."""

import math
from collections.abc import Hashable, Sequence
from dataclasses import replace

import numpy as np

from palm._algebra.expressions import (
    Applied,
    Expression,
    Linear,
    Magnitude,
    Product,
    Substituted,
    Sum,
    placed_operands,
)
from palm._algebra.inputs import Inputs
from palm._algebra.maxima import Hinge, Maximum
from palm._algebra.substitution import Substitution
from palm._base.arrays import LARGEST, ULP, Floats, Ints
from palm._base.errors import InputError
from palm._model.acquisition import (
    Deviation,
    ExpectedImprovement,
    LogImprovement,
    LogProbability,
)
from palm._model.components import Component, kernel_of
from palm._model.encoding import Encoded, Encoding
from palm._model.extended import Long
from palm._model.gain import LogGain
from palm._model.mean import PosteriorMean, is_plain, record_of, unfolded
from palm._model.recorded import Recorded
from palm._model.waves import Waves
from palm._objective.composites import AffinePart, FunctionPart, MaximumPart, ProductPart
from palm._objective.deviation import DeviationPart, ImprovementPart, LogPart
from palm._objective.encoded import EncodedPart, feature_boxes, projected
from palm._objective.folding import can_fold, folded
from palm._objective.form import Form, HingePart, Part
from palm._objective.gain import GainPart
from palm._objective.kernel_sum import KernelSum, displacement_of
from palm._objective.wave_sum import WaveSum

# The bounds take products of several distances and one weight, and these must not overflow.
_MAX_DISTANCE = 1e20


def flatten(expression: Expression, inputs: Inputs, box: Floats) -> Form:
    """`expression` as a function of `inputs`, each between `box[0]` and `box[1]`."""
    return _flatten(expression, np.array(inputs.columns_of(expression)), box)


def flatten_operands(expression: Expression, columns: Sequence[int], box: Floats) -> list[Form]:
    """Each operand of a product, function or maximum whose inputs stand at `columns`."""
    return [
        _flatten(operand, np.array(own), box, is_operand=True)
        for operand, own in placed_operands(expression, columns)
    ]


def _flatten(expression: Expression, columns: Ints, box: Floats, is_operand: bool = False) -> Form:
    offsets, terms = _summands(expression, columns)
    origin = np.clip(0.0, box[0], box[1]) if is_operand else 0.5 * box[0] + 0.5 * box[1]
    constant = sum(offsets)
    affine_size = constant_size = sum(map(abs, offsets))
    slope, slope_sizes = np.zeros((2, len(origin)))
    parts: list[Part] = []
    folds = 0  # the operations that went into affine functions of other inputs

    def add_affine(offset: float, gradient: Floats, about: Floats | float, own: Ints) -> None:
        nonlocal constant, affine_size, constant_size
        if not np.count_nonzero(gradient):
            constant += offset
            constant_size += abs(offset)
            affine_size += abs(offset)
            return
        constant += offset + float(gradient @ (origin[own] - about))
        constant_size += abs(offset) + float(np.abs(gradient) @ np.abs(origin[own] - about))
        slope[own] += gradient
        slope_sizes[own] += np.abs(gradient)
        affine_size += abs(offset) + float(np.abs(gradient) @ np.abs(box[:, own] - about).max(0))

    encoded: dict[tuple[Encoding, tuple[int, ...]], list[tuple[float, Expression]]] = {}
    moved: dict[Hashable, tuple[Substitution, Ints, list[tuple[float, Expression]]]] = {}
    for coefficient, operand, own in terms:
        match operand:
            case Linear():
                add_affine(0.0, coefficient * operand.coefficients, 0.0, own)
            case PosteriorMean():
                record = record_of(operand)
                offset, gradient = coefficient * record.offset, coefficient * record.slope
                _check_span(operand, box[:, own])
                add_affine(offset, gradient, record.origin, own)
                for component in operand.components:
                    parts += _kernel_sums(coefficient, operand, component, own, box)
            case Waves():
                parts.append(WaveSum.over(box, coefficient, operand, own))
            case Hinge():
                parts.append(HingePart(coefficient, _flatten(operand.operand, own, box)))
            case Encoded():  # those that share coordinates are bounded together in them
                key = operand.encoding, tuple(own.tolist())
                encoded.setdefault(key, []).append((coefficient, operand.inner))
            case Substituted(substitution=by):  # and so are those at the same other inputs
                place = by.matrix.tobytes(), by.offsets.tobytes(), own.tobytes()
                group = moved.setdefault((*place, operand.inner.feature_names), (by, own, []))
                group[2].append((coefficient, operand.inner))
            case Product() | Applied() | Maximum() | Magnitude() | LogGain():
                parts.append(_composite(coefficient, operand, own, box))
            case Deviation():
                for _, posterior in operand.posterior.terms:
                    _check_span(posterior.model, box[:, own])
                parts.append(DeviationPart.over(box, coefficient, operand, own))
            case ExpectedImprovement():
                gain = _flatten(operand.operand, own, box)
                deviation = DeviationPart.over(box, 1.0, operand.deviation, own)
                parts.append(ImprovementPart(coefficient, gain, deviation))
            case LogImprovement() | LogProbability():
                pair = tuple(_flatten(e, own, box) for e in (operand.operand, operand.deviation))
                parts.append(LogPart(coefficient, pair, isinstance(operand, LogImprovement)))
            case _:
                raise InputError(
                    f"palm cannot bound a {type(operand).__name__}. Build expressions from "
                    "palm's own models and functions."
                )

    parts += [_encoded(*key, Sum.of(inner), box) for key, inner in encoded.items()]
    for by, own, inners in moved.values():
        part = _substituted(by, own, Sum.of(inners), box)
        if not all(can_fold(item, by) for item in part.inner.parts):
            parts.append(part)
            continue
        inner = part.inner
        sums = (item for item in inner.parts if isinstance(item, KernelSum))
        parts += [folded(item, by, own, box) for item in sums]
        # One term at a time, so that the sizes are those before anything cancels.
        add_affine(inner.constant, 0.0 * by.offsets, 0.0, own)
        for axis in np.flatnonzero(rates := inner.slope):
            add_affine(-rates[axis] * inner.origin[axis], 0.0 * by.offsets, 0.0, own)
            add_affine(rates[axis] * by.offsets[axis], rates[axis] * by.matrix[axis], 0.0, own)
        affine_size += inner.affine_size
        constant_size += inner.affine_size
        folds += round(inner.precision / ULP) + 4 * int(np.count_nonzero(rates)) + 1
    limited = [part.magnitude for part in parts if part.magnitude < math.inf]
    magnitude = affine_size + sum(limited)
    if not (magnitude < LARGEST and all(part.rounding < math.inf for part in parts)):
        raise InputError(
            f"The expression's terms reach {magnitude:.1e} in size, and the limit is "
            f"{LARGEST:.0e}. Rescale the outputs, or narrow the bounds."
        )
    # The 16 cover what joining and minimising the parts' bounds loses on a constant.
    operations = (
        2 * len(terms) + len(offsets) - 1 + len(parts) + 2 * int(np.count_nonzero(slope)) + 16
    )
    form = Form(constant, slope, origin, tuple(parts), affine_size, (operations + folds) * ULP)
    if not is_operand or limited or not slope_sizes.any():
        return form
    errors = form.precision * constant_size, form.precision * slope_sizes
    parts.append(AffinePart(constant, slope, origin, *errors))
    return replace(form, constant=0.0, slope=0.0 * slope, parts=tuple(parts), affine_size=0.0)


def _summands(
    expression: Expression, columns: Ints, factor: float = 1.0
) -> tuple[list[float], list[tuple[float, Expression, Ints]]]:
    """The constants and the terms of `factor * expression`, with each model unfolded."""
    flat = Sum.of([(factor, expression)])
    constants, terms = [flat.constant], []
    for coefficient, operand in flat.terms:
        if coefficient == 0:
            continue
        own = columns[flat.inputs.columns_of(operand)]
        if isinstance(operand, PosteriorMean) and not is_plain(operand):
            inner = _summands(unfolded(operand), own, coefficient)
        elif isinstance(operand, Encoded) and operand.encoding == Encoding.identity(len(own)):
            inner = _summands(operand.inner, own, coefficient)
        elif isinstance(operand, Substituted) and operand.substitution.is_renaming:
            inner = _summands(operand.inner, own[operand.substitution.sources], coefficient)
        else:
            inner = [], [(coefficient, operand, own)]
        constants += inner[0]
        terms += inner[1]
    return constants, terms


def _substituted(by: Substitution, columns: Ints, inner: Expression, box: Floats) -> EncodedPart:
    """An expression at other inputs, which are to it as a model's coordinates are."""
    used = np.flatnonzero(by.matrix.any(axis=0)).tolist() or [0]
    encoding = replace(
        Encoding.identity(len(used)), projection=by.matrix[:, used].T.copy(), offsets=by.offsets
    )
    return _encoded(encoding, columns[used].tolist(), inner, box)


def _encoded(
    encoding: Encoding, columns: Sequence[int], inner: Expression, box: Floats
) -> EncodedPart:
    own = np.array(columns)
    for position, shift in encoding.logs.items():
        if not (lowest := box[0, own[position]]) + shift >= 1.0 / LARGEST:
            raise InputError(
                f"A model sees an input through a logarithm, so that must stay above "
                f"{0.0 - shift:g}, but is taken to {lowest:g}. Narrow the bounds, or change what "
                "`at` or the drift makes of that input."
            )
    ends = np.vstack(projected(encoding, *feature_boxes(encoding, box[:1, own], box[1:, own])))
    least = np.where(np.isin(np.arange(len(own)), list(encoding.logs)), box[0, own], -np.inf)
    return EncodedPart(encoding, own, _flatten(inner, np.arange(encoding.width), ends), ends, least)


def _composite(coefficient: float, expression: Expression, columns: Ints, box: Floats) -> Part:
    operands = tuple(flatten_operands(expression, columns.tolist(), box))
    match expression:
        case Applied():
            return FunctionPart(coefficient, operands, expression.function)
        case Maximum():
            return MaximumPart(coefficient, operands, expression.least)
        case LogGain():
            return GainPart(coefficient, operands, expression.gain)
        case Magnitude():
            return MaximumPart(coefficient, (operands[0], operands[0].negative), 0.0)
    return ProductPart(coefficient, operands)


def _check_span(model: Recorded, box: Floats) -> None:
    record = record_of(model)
    points = np.concatenate([box - record.origin, record.centres]).T.copy()
    span = points.max(axis=1) - points.min(axis=1)
    if any((span > _MAX_DISTANCE * part.lengthscales).any() for part in model.components):
        raise InputError(
            f"The bounds and the data span more than {_MAX_DISTANCE:.0e} lengthscales. "
            "Narrow the bounds, or check the lengthscales."
        )


def _kernel_sums(
    coefficient: float, model: PosteriorMean, component: Component, columns: Ints, box: Floats
) -> list[KernelSum]:
    """The component as a kernel sum, or nothing if its weights are all zero."""
    weights = (coefficient * component.variance) * model.alpha
    kept = weights != 0
    if not np.count_nonzero(kept):
        return []
    active = np.isfinite(component.lengthscales)
    moves = active & (box[0] < box[1])[columns]
    own = np.concatenate([moves.nonzero()[0], (active & ~moves).nonzero()[0]])
    if not len(own):  # a constant: any input will do, at its infinite lengthscale
        own = np.zeros(1, dtype=np.int64)
    record = record_of(model)
    centres, origin = record.centres.compress(kept, axis=0).take(own, axis=1), record.origin[own]
    lengthscales = component.lengthscales[own]

    kernel, axes, free = kernel_of(component), columns[own], int(np.count_nonzero(moves))
    displacement = displacement_of(box[:, axes], origin, lengthscales)
    exact = Long(coefficient) * component.variance * model.alpha[kept]
    residues = (exact - weights[kept]).astype(float)
    slip = record.slip and record.slip * float(np.abs(weights).sum())
    terms = centres, weights[kept], axes, free, origin, lengthscales
    return [KernelSum(kernel, *terms, displacement, residues, slip)]
