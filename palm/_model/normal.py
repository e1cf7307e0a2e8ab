"""What the acquisition functions make of a normal gain, in terms of its score `z = gain / sd`.

With `h(z) = phi(z) + z Phi(z)`, the expected improvement is `sd * h(z)`. Both `log h` and `log Phi`
are concave and rise with `z`.
"""

import math

import numpy as np

from palm._base.arrays import TINY, ULP, Floats

LARGEST_SCORE = 1e70  # its square is still a number that the search can work with
SLOPE_ERROR = 1e-10  # the relative error of the slopes of the two logarithms
_LOG_ROOT_TWO_PI = 0.5 * math.log(2.0 * math.pi)
_FAR = 100.0  # past this, `1 - |z| Phi / phi` has lost four digits, and its series has converged


def improvement_slopes(gain: Floats, deviation: Floats) -> tuple[Floats, Floats]:
    """The derivatives of the expected improvement by gain and by deviation: `Phi` and `phi`."""
    from scipy.special import ndtr

    with np.errstate(over="ignore"):
        score = np.clip(gain / np.maximum(deviation, TINY), -40.0, 40.0)
    return ndtr(score), np.exp(-0.5 * score**2) / math.sqrt(2.0 * math.pi)


def improvement(gain: Floats, deviation: Floats) -> Floats:
    """The expected improvement, which is homogeneous and so the sum of its slopes' products."""
    by_gain, by_deviation = improvement_slopes(gain, deviation)
    return np.maximum(by_gain * gain + by_deviation * deviation, 0.0)


def score_of(gain: Floats, deviation: Floats) -> Floats:
    """`gain / deviation`, up to `LARGEST_SCORE` in size."""
    with np.errstate(over="ignore"):
        return np.clip(gain / np.maximum(deviation, TINY), -LARGEST_SCORE, LARGEST_SCORE)


def log_unit_improvement(score: Floats) -> tuple[Floats, Floats]:
    """`log h` and its slope `Phi / h`. Below zero, `phi` is factored out before it underflows.

    Above zero, `h(z) = z + h(-z)`.
    """
    depth, is_low = np.abs(score), score < 0
    mills = _mills_ratio(depth)
    ratio = 1.0 - depth * mills  # h / phi, at minus the depth
    if np.any(depth >= _FAR):
        square = 1.0 / np.maximum(depth, _FAR) ** 2
        series = square * (1 - 3 * square * (1 - 5 * square * (1 - 7 * square * (1 - 9 * square))))
        ratio = np.where(depth < _FAR, ratio, series)
    log_pdf = -0.5 * depth**2 - _LOG_ROOT_TWO_PI
    pdf = np.exp(np.maximum(log_pdf, -200.0))
    unit = np.where(is_low, ratio, depth + pdf * ratio)
    logs = np.where(is_low, log_pdf, 0.0) + np.log(unit)
    return logs, np.where(is_low, mills, 1.0 - pdf * mills) / unit


def log_cdf(score: Floats) -> tuple[Floats, Floats]:
    """`log Phi` and its slope `phi / Phi`."""
    from scipy.special import log_ndtr

    return log_ndtr(score), (score < 37.0) / _mills_ratio(-np.minimum(score, 37.0))


def log_error(value: Floats, score: Floats) -> Floats:
    """The most by which either logarithm is off, with the rounding of the score and of `log sd`."""
    size = 1.0 + np.abs(value) + np.minimum(score, 0.0) ** 2 + np.log1p(np.abs(score))
    return np.asarray(64.0 * ULP * size)


def _mills_ratio(depth: Floats) -> Floats:
    """`Phi(-depth) / phi(depth)`."""
    from scipy.special import erfcx

    return np.asarray(math.sqrt(0.5 * math.pi) * erfcx(depth * math.sqrt(0.5)))
