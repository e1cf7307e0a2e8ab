"""Merge the rows that share their inputs, and learn the noise from their scatter."""

from typing import NamedTuple

import numpy as np

from palm._base.arrays import Floats, Ints
from palm._base.errors import InputError
from palm._tables.rows import runs_of

MAX_DISTINCT_ROWS = 10_000


class Runs(NamedTuple):
    """A table with its replicates merged."""

    rows: Ints  # the first of each run
    points: Floats
    means: Floats
    counts: Ints
    residuals: Floats  # of every original row, about its own mean

    def take(self, chosen: Ints) -> "Runs":
        """Some of the runs, without their residuals."""
        rows, points = self.rows[chosen], self.points[chosen]
        return Runs(rows, points, self.means[chosen], self.counts[chosen], self.residuals[:0])


def merge_replicates(points: Floats, outcomes: Floats) -> Runs:
    """Average the rows that share their inputs, keeping the order of first appearance."""
    first, group = runs_of(points)
    check_size(points, len(first), outcomes)
    counts = np.bincount(group)
    # Averaging differences leaves identical replicates exactly as they were.
    means = outcomes[first] + np.bincount(group, outcomes - outcomes[first][group]) / counts
    if 0 < np.ptp(means) < 1e-100:
        raise InputError("y varies by less than 1e-100. Change its units.")
    return Runs(first, points[first], means, counts, outcomes - means[group])


def check_size(points: Floats, runs: int, *outcomes: Floats) -> None:
    """Refuse data that cannot be fitted, given how many of its rows are distinct."""
    if runs < 2:
        raise InputError("Every row has the same inputs, so there is nothing to fit. Add rows.")
    if runs > MAX_DISTINCT_ROWS:
        raise InputError(
            f"There are {runs:,} distinct rows, and fitting is limited to "
            f"{MAX_DISTINCT_ROWS:,}. Fit a sample of them, or train a sparse GP in GPyTorch or "
            "GPy and pass it to palm.from_model."
        )
    if max(np.abs(values).max() for values in (points, *outcomes)) > 1e100:
        raise InputError("The data holds numbers beyond 1e100. Remove them, or change the units.")


def replicate_variance(runs: Runs) -> float:
    """The noise that replicates reveal, at the low end of its 90% confidence interval.

    The fit adds any further noise it needs but cannot take any away, so one wild pair of
    replicates must not set the level.
    """
    from scipy.special import chdtri

    freedom = len(runs.residuals) - len(runs.means)
    return float(runs.residuals @ runs.residuals / chdtri(freedom, 0.05)) if freedom else 0.0
