"""The values of a setting that moves in steps."""

import math
from collections.abc import Sequence
from fractions import Fraction

import numpy as np

from palm._base.arrays import Floats
from palm._base.errors import InputError
from palm._tables.text import quote

_MOST_STEPS = 1_000_000
_SLIP = 1e-9  # of a step, by which an end that was computed may miss one


def multiples(name: str, step: float, low: float, high: float) -> Floats:
    """The multiples of a step between two ends, each as it would be typed: 0.3, and not 3 * 0.1."""
    if not step > 0:
        raise InputError(f"The --step of {quote(name)} must be above zero, and is {step:g}.")
    if high - low > _MOST_STEPS * step or max(-low, high) > 1e12 * step:
        raise InputError(
            f"A --step of {step:g} is too fine for {quote(name)}, from {low:g} to {high:g}: the "
            f"limit is {_MOST_STEPS:,} steps. Leave it out, or narrow the --bounds."
        )
    counts = np.arange(math.ceil(low / step - _SLIP), math.floor(high / step + _SLIP) + 1.0)
    if not len(counts):
        span = f"is fixed at {low:g}" if low == high else f"runs from {low:g} to {high:g}"
        raise InputError(
            f"No multiple of the --step {step:g} fits {quote(name)}, which {span}. Take a finer "
            "step, or change the --bounds."
        )
    numerator, denominator = Fraction(repr(step)).as_integer_ratio()
    return counts * step if denominator > 2**53 else counts * float(numerator) / denominator


def can_add_up(terms: Sequence[tuple[float, float]], total: float) -> bool:
    """Whether a total may be a sum of multiples of `factor * step`, for each such pair."""
    sizes = [Fraction(repr(factor)) * Fraction(repr(step)) for factor, step in terms]
    scale = math.lcm(*(size.denominator for size in sizes))
    divisor = Fraction(math.gcd(*(int(size * scale) for size in sizes)), scale)
    count = float(Fraction(repr(total)) / (divisor or 1))
    return abs(count - round(count)) <= _SLIP * max(abs(count), 1)
