"""Tell runs from their replicates."""

import numpy as np

from palm._base.arrays import Floats, Ints


def runs_of(X: Floats) -> tuple[Ints, Ints]:
    """The rows that repeat no earlier one, in order; and for each row, which of those it equals."""
    numbers: dict[bytes, int] = {}  # hashing rows is far quicker than sorting them
    rows = X + 0.0  # with no negative zero
    runs = np.array([numbers.setdefault(row.tobytes(), len(numbers)) for row in rows], np.int64)
    return np.unique(runs, return_index=True)[1], runs


def distinct_rows(X: Floats) -> Ints:
    """The first row of each run."""
    return runs_of(X)[0]
