"""Find the values that look mistyped, as by a slipped decimal mark. Nothing is corrected."""

from typing import NamedTuple

import numpy as np

from palm._base.arrays import Bools, Floats, Ints
from palm._fitting.clock import Clock
from palm._fitting.fit import DEFAULT_KERNEL
from palm._fitting.log_scales import spans_decades
from palm._model.components import Component
from palm._model.mean import PosteriorMean, record_of

_LEAST_ROWS = 8
_PASSES = 3  # a large slip hides a small one
_UNHEEDED = 1e5  # the noise that takes a row out of a fit, against the kernel's variance
_SURPRISE = 5.0  # standard deviations
_CLEARANCE = 2.0  # times the surprise of any row that is sound
_BY_CHANCE = 0.05
_FACTORS = 10.0 ** np.array([1, -1, 2, -2, 3, -3])


class Slip(NamedTuple):
    """A row of the data, and what the other rows say of it."""

    row: int
    expected: float
    meant: float | None  # the value with its decimal mark moved, if that fits


def slipped_outcomes(model: PosteriorMean, X: Floats, y: Floats, clock: Clock) -> list[Slip]:
    """The outcomes that the other rows contradict, given the model that was fitted to them all.

    A slip spoils the hyperparameters that would expose it. So the worst rows are set aside, the
    rest are tuned afresh, and every row is predicted again. Blocks of neighbours keep that linear.
    """
    from palm._fitting.likelihood import Prior
    from palm._fitting.tuning import SAMPLE_ROWS, scale_of, scaled_sample, tune_quickly, unscaled

    record, (fitted,) = record_of(model), model.components
    if len(y) < _LEAST_ROWS or not np.ptp(y):
        return []
    assert record.uncertainty is not None
    assert record.uncertainty.observation_noise is not None
    points = record.coordinates(X)
    in_logs = y.min() > 0 and (bool(record.log_outcome) or spans_decades(_bulk(y)))
    values = np.log(y) if in_logs else y
    component, noise = fitted, record.uncertainty.observation_noise
    suspects, most = np.zeros(0, np.int64), max(1, min(len(y) // 8, 8), len(y) // 50)
    for done in range(_PASSES + 1):
        errors, deviations = _left_out(component, noise, points, values, suspects, clock)
        if clock.ran_out:
            return []
        expected = np.exp((values - errors).clip(max=700)) if in_logs else values - errors
        surprises, meant = np.abs(errors) / deviations, _nearest_shift(y, expected)
        misses = np.abs((np.log(meant) if in_logs else meant) - (values - errors))
        is_wild = _are_wild(values)
        doubted = (misses < 0.7 * np.abs(errors)) | is_wild
        doubted &= np.abs(errors) > 0.1 * np.ptp(_bulk(values))
        worst = np.argsort(-surprises)[:most]
        worst = worst[doubted[worst] & (surprises[worst] > 3.0 * np.median(surprises))]
        if done == _PASSES or not len(worst) or set(worst) == set(suspects):
            break
        suspects = worst
        rows = np.setdiff1d(np.arange(len(y)), suspects)
        rows = np.random.default_rng(0).permutation(rows)[:SAMPLE_ROWS]
        if not np.ptp(points[rows], axis=0).any():
            return []
        sample, scale = scaled_sample(points[rows], values[rows]), scale_of(values[rows])
        prior = Prior(DEFAULT_KERNEL, sample.points)
        found, noise = prior.unpack(tune_quickly(sample, prior, clock).logs)
        component, noise = unscaled(found, points[rows], scale), noise * scale**2

    size = 1.0 if in_logs else np.abs(expected)
    fits = (misses < np.maximum(3.0 * deviations, 0.1 * size)) & (misses < 0.5 * size)
    worst = worst[np.isin(worst, suspects) & (fits | is_wild)[worst]]
    while len(worst):
        if surprises[worst[-1]] > max(_SURPRISE, _CLEARANCE * np.delete(surprises, worst).max()):
            break
        worst = worst[:-1]
    return [Slip(int(i), expected[i], meant[i] if fits[i] else None) for i in np.sort(worst)]


def slipped_setting(values: Floats) -> Slip | None:
    """A lone value far outside the others, which would lie among them with its mark moved."""
    if len(values) < _LEAST_ROWS or values.min() < 0:
        return None
    for index in (int(values.argmax()), int(values.argmin())):
        value, others = values[index], np.delete(values, index)
        low, high = others.min(), others.max()
        if low == high or spans_decades(others):
            continue
        above = value > max(2.5 * high, high + 2 * (high - low))
        # Among runs that are spread evenly from zero, one may well be tiny.
        is_clear_of_zero = (1 - low / high) ** len(others) < _BY_CHANCE
        below = is_clear_of_zero and 0 < value < low * min(1 / 3, low / high)
        shifts = [shift for shift in value / _FACTORS if low <= shift * (1 + 1e-9) <= 1.001 * high]
        if shifts and (above or below):
            return Slip(index, shifts[0], shifts[0])
    return None


def _left_out(
    component: Component, noise: float, points: Floats, values: Floats, aside: Ints, clock: Clock
) -> tuple[Floats, Floats]:
    """Each row's error and its standard deviation, without that row and those set `aside`."""
    from palm._fitting.tuning import blocks_of
    from palm._fitting.validation import solve

    targets, extra = values.copy(), np.zeros(len(values))
    targets[aside], extra[aside] = np.median(values), _UNHEEDED * (component.variance + noise)
    errors, variances = values - targets, np.full(len(values), noise)
    for rows in blocks_of(points / component.lengthscales, np.arange(len(values))):
        if clock.is_up():
            break
        solution = solve(component, points[rows], noise + extra[rows], targets[rows])
        errors[rows] += solution.errors
        variances[rows] = np.maximum(solution.variances - extra[rows], noise)
    return errors, np.sqrt(variances)


def _bulk(values: Floats) -> Floats:
    """All but the tenth at each end."""
    trimmed = max(1, len(values) // 10)
    return np.sort(values)[trimmed:-trimmed]


def _are_wild(values: Floats) -> Bools:
    """Whether each lies beyond a gap that is twice as wide as all the values on its near side."""
    wild = np.zeros(len(values), np.bool_)
    for signed in (values, -values):
        ordered = np.sort(signed)
        ends = np.arange(len(values) - max(1, len(values) // 10) - 1, len(values) - 1)
        widths = ordered[ends] - ordered[min(len(values) // 10, 2)]
        if (is_gap := (ordered[ends + 1] - ordered[ends] > 2.0 * widths) & (widths > 0)).any():
            wild |= signed > ordered[ends[is_gap.argmax()]]
    return wild


def _nearest_shift(y: Floats, expected: Floats) -> Floats:
    shifts = y[:, None] / _FACTORS
    return np.asarray(y / _FACTORS[np.abs(shifts - expected[:, None]).argmin(axis=1)])
