"""Merge the rows that share their inputs, and learn the noise from their scatter."""

from typing import NamedTuple

import numpy as np

from palm._base.arrays import Floats, Ints
from palm._base.errors import InputError

MAX_DISTINCT_ROWS = 10_000


class Runs(NamedTuple):
    """A table with its replicates merged."""

    rows: Ints  # the first of each run
    points: Floats
    means: Floats
    counts: Ints
    residuals: Floats  # of every original row, about its own mean


def merge_replicates(points: Floats, outcomes: Floats) -> Runs:
    """Average the rows that share their inputs, keeping the order of first appearance."""
    _, first, group = np.unique(points, axis=0, return_index=True, return_inverse=True)
    if len(first) < 2:
        raise InputError("Every row has the same inputs, so there is nothing to fit. Add rows.")
    if len(first) > MAX_DISTINCT_ROWS:
        raise InputError(
            f"There are {len(first):,} distinct rows, and fitting is limited to "
            f"{MAX_DISTINCT_ROWS:,}. Fit a sample of them, or train a sparse GP in GPyTorch or "
            "GPy and pass it to palm.from_model."
        )
    if max(np.abs(points).max(), np.abs(outcomes).max()) > 1e100:
        raise InputError("The data holds numbers beyond 1e100. Remove them, or change the units.")
    group = np.argsort(np.argsort(first))[group.ravel()]
    first, counts = np.sort(first), np.bincount(group)
    # Averaging differences leaves identical replicates exactly as they were.
    means = outcomes[first] + np.bincount(group, outcomes - outcomes[first][group]) / counts
    if 0 < np.ptp(means) < 1e-100:
        raise InputError("y varies by less than 1e-100. Change its units.")
    return Runs(first, points[first], means, counts, outcomes - means[group])


def replicate_variance(runs: Runs) -> float:
    """The noise that replicates reveal, at the low end of its 90% confidence interval.

    The fit adds any further noise it needs but cannot take any away, so one wild pair of
    replicates must not set the level.
    """
    from scipy.special import chdtri

    freedom = len(runs.residuals) - len(runs.means)
    return float(runs.residuals @ runs.residuals / chdtri(freedom, 0.05)) if freedom else 0.0
