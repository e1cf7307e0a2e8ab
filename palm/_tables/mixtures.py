"""Find the columns that are parts of a whole."""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from palm._base.arrays import Floats
from palm._tables.rows import distinct_rows

_ROUNDING = 0.015  # of the whole: three thirds may be written as 0.33 each
_CANCELLATION = 0.1  # the sum varies by at most this share of what its parts do
_ROWS_PER_SLIP = 20  # one row in so many may be mistyped
_SAMPLE_ROWS = 500  # in which a group is sought. Its sum is checked in all
_MOST_REGRESSORS = 2000  # over the pivots of one pass


class Mixture(NamedTuple):
    """Columns, by position, that add up to `total`."""

    columns: tuple[int, ...]
    total: float


def find_mixtures(X: Floats, columns: Iterable[int]) -> list[Mixture]:
    """Disjoint groups among `columns` whose sum is the same in every row, but for rounding."""
    free = list(columns)
    rows = X[distinct_rows(X[:, free])]
    free = [column for column in free if np.ptp(rows[:, column]) > 0]
    rows = np.clip(rows, -1e100, 1e100)  # so that squares stay finite; the fit refuses such numbers
    sample = rows[np.sort(np.random.default_rng(0).permutation(len(rows))[:_SAMPLE_ROWS])]
    mixtures: list[Mixture] = []
    tried: set[int] = set()
    while pivots := [pivot for pivot in _pivots(sample, free) if pivot not in tried]:
        known = len(mixtures)
        for pivot in pivots:
            if pivot not in free or len(free) < 2:
                continue
            group = _completing(sample, pivot, [column for column in free if column != pivot])
            if (total := _constant_sum(rows[:, group])) is not None:
                mixtures.append(Mixture(tuple(sorted(group)), total))
                free = [column for column in free if column not in group]
        tried.update(pivots)
        if len(mixtures) == known:
            break
    return sorted(mixtures)


def _pivots(rows: Floats, columns: list[int]) -> list[int]:
    """Columns to seek a group around, widest first. Of many, those that the rest predict best."""
    if len(columns) ** 2 > _MOST_REGRESSORS:
        centred = rows[:, columns] - rows[:, columns].mean(axis=0)
        centred /= np.maximum(np.linalg.norm(centred, axis=0), 1e-300)
        inflation = np.linalg.inv(centred.T @ centred + 1e-4 * np.eye(len(columns))).diagonal()
        order = np.argsort(-inflation)[: max(_MOST_REGRESSORS // len(columns), 2)]
        columns = [columns[i] for i in order]
    return sorted(columns, key=lambda column: -rows[:, column].std())


def _completing(rows: Floats, pivot: int, others: list[int]) -> list[int]:
    """The pivot, and the columns that fall by one when it rises by one.

    One regression replaces a search over all subsets. Its weights cannot be negative, which
    singles out the group even where there are more columns than rows.
    """
    from scipy.optimize import nnls

    for _ in range(2):  # the second time without the rows that fit worst
        centred = rows - rows.mean(axis=0)
        scales = np.maximum(np.linalg.norm(centred[:, others], axis=0), 1e-300)
        parts = centred[:, others] / scales
        # The ridge keeps out a second mixture, which could be added at no cost.
        design = np.vstack([parts, 0.02 * np.eye(len(others))])
        wanted = np.r_[-centred[:, pivot], np.zeros(len(others))]
        weights = nnls(design, wanted, maxiter=100 * len(others))[0]
        misfit = np.abs(parts @ weights + centred[:, pivot])
        kept, rows = rows, rows[np.argsort(misfit)[: _sound_rows(rows)]]
    group = [pivot, *(np.array(others)[np.abs(weights / scales - 1) < 0.5].tolist())]
    return _amended(kept, group, others)


def _amended(rows: Floats, group: list[int], others: list[int]) -> list[int]:
    """A trace part is lost in the regression. It belongs if it makes the sum far steadier."""
    floor = 1e-12 * np.abs(rows[:, group]).max()

    gain = min(0.8, 0.003 ** (1 / max(len(rows) - 2, 1)))  # more than chance gives so few rows

    def unsteadiness(columns: list[int]) -> float:
        return float(max(rows[:, columns].sum(axis=1).std(), floor))

    for column in sorted(others, key=lambda column: -rows[:, column].std()):
        if column not in group and unsteadiness([*group, column]) < gain * unsteadiness(group):
            group = [*group, column]
    for column in group[:0:-1]:
        rest = [other for other in group if other != column]
        if unsteadiness(group) > gain * unsteadiness(rest):
            group = rest
    return group


def _constant_sum(parts: Floats) -> float | None:
    count, size = parts.shape
    if size < 2 or count < max(size, 3):
        return None
    sums = parts.sum(axis=1)
    usual = np.argsort(np.abs(sums - np.median(sums)))[: _sound_rows(parts)]
    parts, sums = parts[usual], sums[usual]
    whole, middle = np.abs(parts).sum(axis=1).mean(), float(np.median(sums))
    # Among few rows some columns nearly cancel by chance, so there the sum must be steadier.
    slack = _CANCELLATION * 10 ** (min(count - size - 5, 0) / 4)
    if np.abs(sums - middle).max() > _ROUNDING * whole:
        return None
    if sums.std() >= slack * np.sort(parts.std(axis=0))[-2]:
        return None
    # The total is the roundest number that the sums allow.
    reach = np.ptp(sums) + 1e-12 * whole
    roundings = (float(f"{middle:.{digits}g}") for digits in range(1, 18))
    return next(total for total in (0.0, *roundings) if abs(total - middle) <= reach)


def _sound_rows(rows: Floats) -> int:
    return len(rows) - len(rows) // _ROWS_PER_SLIP
