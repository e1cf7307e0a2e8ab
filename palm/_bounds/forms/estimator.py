"""Under-estimators of whole forms, composed from those of their parts."""

import math

import numpy as np

from palm._base.arrays import ULP, Floats
from palm._bounds.quadratics.box import centre_and_half
from palm._bounds.quadratics.estimates import Estimate, affine, combine, minima, tightened
from palm._bounds.sums.bounder import SumBounder
from palm._bounds.uncertainty.tangent_plane import (
    deviation_estimates,
    improvement_above,
    improvement_below,
)
from palm._compiled.workers import Workers
from palm._objective.deviation import DeviationPart, ImprovementPart
from palm._objective.form import Form, HingePart, Part
from palm._objective.kernel_sum import KernelSum


class Estimator:
    """Adds the parts' quadratics before anything is minimised, which keeps second-order accuracy.

    Attributes:
        deadline: When to give up on a norm.
        thorough: Try every bound on every box, and not just those that have been paying.
    """

    def __init__(self, workers: Workers | None = None) -> None:
        self.deadline, self.thorough = math.inf, False
        self._workers = workers or Workers()
        self._bounders: dict[KernelSum, SumBounder] = {}

    def under(self, function: Form | Part, lower: Floats, upper: Floats) -> Estimate:
        """For each box, `function >= floor` and `function >= quadratic`, rounding allowed for."""
        match function:
            case Form():
                return self._form(function, lower, upper)
            case KernelSum():
                if function not in self._bounders:
                    self._bounders[function] = SumBounder(function, self._workers)
                bounder = self._bounders[function]
                return Estimate(*bounder.enclose(lower, upper, self.deadline, self.thorough))
            case HingePart(coefficient=coefficient) if coefficient > 0:
                estimate = _hinge_below(self.under(function.inner, lower, upper))
            case HingePart(coefficient=coefficient):
                estimate = _hinge_above(self.under(function.inner.negative, lower, upper))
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

    def _form(self, form: Form, lower: Floats, upper: Floats) -> Estimate:
        centre, half = centre_and_half(lower, upper)
        value = form.constant + (centre - form.origin) @ form.slope
        estimates = [affine(value - form.own_rounding, half * form.slope)]
        estimates += [self.under(part, lower, upper) for part in form.parts]
        return tightened(combine((1.0, estimate) for estimate in estimates))


def _hinge_below(inner: Estimate) -> Estimate:
    """`max(e, 0) >= s e` for any `s` in `[0, 1]`: the share of the range of `e` above zero."""
    peak = np.maximum(-minima(-inner.quadratics), 0.0)
    share = peak / np.maximum(peak - np.minimum(inner.floor, 0.0), 1e-300)
    return combine([(share, inner)])._replace(floor=np.maximum(inner.floor, 0.0))


def _hinge_above(negated: Estimate) -> Estimate:
    """An under-estimator of `-max(e, 0)`, from one of `-e`.

    With the over-estimator `E` of `e` in `[L, U]`, `max(E, 0)` lies below its secant there.
    """
    low = np.minimum(minima(-negated.quadratics), 0.0)
    high = np.maximum(-minima(negated.quadratics), 0.0)
    slope = high / np.maximum(high - low, 1e-300)
    intercept = np.maximum(-slope * low, high - slope * high) + 4.0 * ULP * high
    return combine([(slope, negated)], -intercept)._replace(floor=np.minimum(negated.floor, 0.0))
