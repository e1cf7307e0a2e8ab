"""An acquisition function of an ensemble, from those of its members."""

from collections.abc import Sequence

from palm._algebra.expressions import Applied, Expression, Sum
from palm._algebra.functions import EXP, LOG
from palm._algebra.maxima import maximum_of

LEAST_MEAN = 1e-280  # below this the logarithm of a mean is level


def mean_of(members: Sequence[Expression]) -> Expression:
    """Their average."""
    return Sum.of((1.0 / len(members), it) for it in members) if members[1:] else members[0]


def log_mean_of(logarithms: Sequence[Expression]) -> Expression:
    """The logarithm of the average of what these are the logarithms of."""
    if len(logarithms) == 1:
        return logarithms[0]
    mean = mean_of([Applied(logarithm, EXP) for logarithm in logarithms])
    return Applied(maximum_of([mean, LEAST_MEAN]), LOG)
