"""Under-estimators of whole forms, composed from those of their parts."""

import math
from functools import partial

import numpy as np

from palm._base.arrays import Floats, Ints
from palm._bounds.forms.composites import composite_below
from palm._bounds.forms.enclosure import Enclosure, flat, mended
from palm._bounds.forms.encoded import encoded_below
from palm._bounds.forms.maxima import maximum_below, minimum_below
from palm._bounds.quadratics.box import centre_and_half
from palm._bounds.quadratics.estimates import Estimate, affine, combine, tightened
from palm._bounds.scheduler import WorkLedger
from palm._bounds.spectral.floored import FlooredBounder
from palm._bounds.sums.bounder import SumBounder
from palm._bounds.sums.waves import WaveBounder
from palm._bounds.uncertainty.tangent_plane import (
    deviation_estimates,
    improvement_above,
    improvement_below,
)
from palm._compiled.workers import Workers
from palm._objective.composites import AffinePart, Composite
from palm._objective.deviation import DeviationPart, ImprovementPart
from palm._objective.encoded import EncodedPart
from palm._objective.form import Form, HingePart, Part
from palm._objective.gain import GainPart
from palm._objective.kernel_sum import KernelSum
from palm._objective.wave_sum import WaveSum


class Estimator:
    """Adds the parts' quadratics before anything is minimised, which keeps second-order accuracy.

    Attributes:
        deadline: When to give up on a norm.
        thorough: Try every bound on every box, and not just those that have been paying.
    """

    def __init__(self, workers: Workers | None = None, ledger: WorkLedger | None = None) -> None:
        self.deadline, self.thorough = math.inf, False
        self._workers = workers or Workers()
        self._ledger = WorkLedger() if ledger is None else ledger
        self._bounders: dict[KernelSum, SumBounder] = {}
        self._waves: dict[WaveSum, WaveBounder] = {}

    def under(self, function: Form | Part, lower: Floats, upper: Floats) -> Estimate:
        """For each box, `function >= floor` and `function >= quadratic`, rounding allowed for."""
        if function.magnitude < math.inf:
            return self._under(function, lower, upper)
        with np.errstate(all="ignore"):
            return mended(self._under(function, lower, upper))

    def _under(self, function: Form | Part, lower: Floats, upper: Floats) -> Estimate:
        match function:
            case Form():
                parts = [self.under(part, lower, upper) for part in function.parts]
                return _summed(function, parts, lower, upper)
            case Composite():
                return composite_below(function, 1.0, self._operands(function, lower, upper))
            case EncodedPart():
                return encoded_below(function, partial(self.under, function.inner), lower, upper)
            case AffinePart():
                centre, half = centre_and_half(lower, upper)
                value = function.constant + (centre - function.origin) @ function.slope
                error = function.error(centre) + half @ function.slope_errors
                line = affine(value - error, half * function.slope)
                return line._replace(floor=function.least(lower, upper))
            case KernelSum():
                if function not in self._bounders:
                    self._bounders[function] = FlooredBounder(function, self._workers, self._ledger)
                bounder = self._bounders[function]
                return Estimate(*bounder.enclose(lower, upper, self.deadline, self.thorough))
            case WaveSum():
                if function not in self._waves:
                    self._waves[function] = WaveBounder(function)
                return self._waves[function].enclose(lower, upper)
            case HingePart(coefficient=coefficient):
                zero = flat(np.zeros(len(lower)), lower.shape[1] + 1)
                if coefficient > 0:
                    estimate = maximum_below([zero, self.under(function.inner, lower, upper)])
                else:
                    negated = self.under(function.inner.negative, lower, upper)
                    estimate = minimum_below([zero, negated])
            case DeviationPart(coefficient=coefficient):
                estimate = deviation_estimates(function, lower, upper)[coefficient < 0]
            case ImprovementPart(coefficient=coefficient):
                below, above = deviation_estimates(function.deviation, lower, upper)
                if coefficient > 0:
                    gain = self.under(function.gain, lower, upper)
                    estimate = improvement_below(gain, below, function.formula_error)
                else:
                    loss = self.under(function.gain.negative, lower, upper)
                    estimate = improvement_above(loss, above, function.formula_error)
            case _:
                raise TypeError(f"There is no bound for a {type(function).__name__}.")
        return combine([(abs(coefficient), estimate)])

    def _operands(self, part: Composite, lower: Floats, upper: Floats) -> list[Enclosure]:
        if isinstance(part, GainPart):  # spectral bounds on its many sums cost more than they save
            sums = (it for form in part.operands for it in (*form.parts, *form.negative.parts))
            for own in sums:
                if isinstance(own, KernelSum) and own not in self._bounders:
                    self._bounders[own] = SumBounder(own, self._workers, self._ledger)
        first, *others = part.operands
        known = self._enclose(first, lower, upper)
        return [known] + [
            known.mirrored if form is first.negative else self._enclose(form, lower, upper)
            for form in others
        ]

    def _enclose(self, form: Form, lower: Floats, upper: Floats) -> Enclosure:
        """Both sides at once, so that the cost does not double with each level of nesting."""
        below, negated = [], []
        for part, negative in zip(form.parts, form.negative.parts, strict=True):
            if isinstance(part, Composite):
                operands = self._operands(part, lower, upper)
                below.append(composite_below(part, 1.0, operands))
                negated.append(composite_below(part, -1.0, operands))
            elif isinstance(part, DeviationPart):
                both, size = deviation_estimates(part, lower, upper), abs(part.coefficient)
                below.append(combine([(size, both[part.coefficient < 0])]))
                negated.append(combine([(size, both[part.coefficient >= 0])]))
            else:
                below.append(self.under(part, lower, upper))
                negated.append(self.under(negative, lower, upper))
        if len(below) == 1 and not form.affine_size:
            sides = below[0], negated[0]
            return Enclosure(*(sides if isinstance(part, AffinePart) else map(tightened, sides)))
        return Enclosure(
            mended(_summed(form, below, lower, upper)),
            mended(_summed(form.negative, negated, lower, upper)),
        )


def affine_part(form: Form, lower: Floats, upper: Floats, axes: Ints | None = None) -> Estimate:
    """In all inputs, or in each box's own `axes`."""
    centre, half = centre_and_half(lower, upper)
    value, slopes = form.constant + (centre - form.origin) @ form.slope, half * form.slope
    own = slopes if axes is None else np.take_along_axis(slopes, axes, axis=1)
    return affine(value - form.own_rounding, own)


def _summed(form: Form, parts: list[Estimate], lower: Floats, upper: Floats) -> Estimate:
    """The form's estimate, from those of its parts."""
    total = tightened(combine((1.0, it) for it in (affine_part(form, lower, upper), *parts)))
    if form.magnitude == math.inf:
        total.floor[np.any([part.floor == math.inf for part in parts], axis=0)] = math.inf
    return total
