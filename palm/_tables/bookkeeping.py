"""Tell the columns that keep the books from those that hold settings, by what they hold."""

import re
from typing import NamedTuple

import numpy as np

from palm._base.arrays import Floats, Ints
from palm._tables.dates import are_dates
from palm._tables.numbers import Cell, as_text, is_blank
from palm._tables.text import fold

# A name never makes a counter. It only settles the doubt about whole numbers that never repeat.
_PLAIN_NAMES = frozenset(
    {"column1", "unnamed:0", "#", "id", "index", "no", "no.", "nr", "number", "row", "run"}
    | {"experiment", "sample", "trial", "iteration", "runid", "sampleid", "trialindex"}
)
_CODE = re.compile(r"\d+[a-z]?")
_FEW_ROWS, _MANY_ROWS = 12, 30
_LEAST_COUNT = 8  # fewer outcomes may be 1, 2, 3 and so on by chance
_TESTED_ROWS, _MOST_CONTROLS = 2000, 60  # in the test of a column's effect


class Suspicion(NamedTuple):
    """What a column seems to do, and whether that is sure enough to leave it out."""

    reason: str
    sure: bool


def holds_dates(cells: list[Cell]) -> bool:
    """Whether the cells are dates, as text or as numbers such as 20240301."""
    return are_dates({as_text(cell) for cell in cells if not is_blank(cell)})


def counts_rows(cells: list[Cell]) -> bool:
    """Whether the cells count down the table from 0 or 1, as no measurement does."""
    texts = [as_text(cell) for cell in cells if not is_blank(cell)]
    if len(texts) < _LEAST_COUNT or not all(re.fullmatch("[0-9]{1,9}", text) for text in texts):
        return False
    return int(texts[0]) <= 1 and (np.diff(list(map(int, texts))) == 1).all().item()


def may_be_codes(values: Floats) -> bool:
    """Whether a full column of numbers could be dates or serial numbers, by how it is written."""
    return _are_whole(values) and (values.max() > 1e7 or len(np.unique(values)) == len(values))


def why_no_setting(cells: list[Cell]) -> str | None:
    """What rules a column out before it is read, if anything does."""
    texts = [as_text(cell) for cell in cells if not is_blank(cell)]
    if 2 * len(texts) < len(cells):
        return "is mostly empty"
    if holds_dates(cells):
        return "holds dates"
    if len(set(texts)) == len(texts) > 3 and all(map(_CODE.fullmatch, texts)):
        if not all(map(str.isdecimal, texts)) and _is_run(np.unique(_leading_numbers(texts))):
            return "numbers the rows"  # 1, 2, 3a, 3b
        if len(set(map(len, texts))) == 1 and any(re.match(r"00\d", text) for text in texts):
            return "holds serial numbers"
    return None


def why_no_category(labels: list[str | None]) -> str | None:
    """What makes a column of text useless as a category, if anything does."""
    present = list(filter(None, labels))
    if len(set(present)) == 1:
        return "always holds the same text"
    if len(set(present)) > 0.8 * len(present):
        return "holds text that hardly repeats"
    return None


def judge_numbers(
    name: str, column: Floats, others: list[Floats], outcome: Floats, runs: Ints, *, first: bool
) -> Suspicion | None:
    """Whether a column of numbers counts or identifies the rows.

    `others` are the remaining inputs, with a matrix for a category, and `first` says that none of
    them stands before it. The outcome is NaN for a run that is pending. `runs` are the rows that
    repeat no earlier one, since replicates may share their number.
    """
    if fold(name) in _PLAIN_NAMES and _are_whole(column) and len(set(column)) == len(column):
        return Suspicion("numbers the rows", sure=True)
    if not others or not (_are_whole(column) or _are_serial(column)):
        return None
    values = column[runs]
    if len(values) < 4:
        return None
    if _are_whole(values) and _is_run(np.sort(values)):
        reason = "numbers the rows"
        if not first and not _is_sorted(values) and len(values) < _FEW_ROWS:
            return None
        if first and values.min() in (0, 1) and len(values) > _MANY_ROWS:
            return Suspicion(reason, sure=not _has_unit(name))
        likely = first or len(values) >= _FEW_ROWS
        if not likely and all(other.ndim > 1 for other in others):
            return None  # the one number of a small table
    elif _are_serial(values):
        reason, likely = "holds serial numbers or dates", _is_sorted(values) or first
    else:
        return None
    done = runs[~np.isnan(outcome[runs])]
    done = done[:: 1 + len(done) // _TESTED_ROWS]
    rest = np.column_stack([other[done] for other in others[:_MOST_CONTROLS]])[:, :_MOST_CONTROLS]
    is_quantity = _has_unit(name) or _moves_outcome(column[done], rest, outcome[done])
    return Suspicion(reason, sure=likely and not is_quantity)


def _has_unit(name: str) -> bool:
    return bool(re.search(r"\w ?(?:[(\[\uff08]|/ ?)[^\W\d]|[%°]", name))


def _leading_numbers(texts: list[str]) -> list[float]:
    return [float(re.sub("[a-z]", "", text)) for text in texts]


def _are_whole(values: Floats) -> bool:
    return bool((values % 1 == 0).all())


def _is_sorted(values: Floats) -> bool:
    return bool((np.diff(values) >= 0).all() or (np.diff(values) <= 0).all())


def _is_run(ascending: Floats) -> bool:
    """Whether the numbers go up by one, but for a few rows that were deleted."""
    steps = np.diff(ascending)
    return bool(
        len(steps) > 1 and ascending[0] >= 0 and steps.all() and np.mean(steps == 1) >= 0.75
    )


def _are_serial(values: Floats) -> bool:
    """Long numbers that differ only in their last digits: no one would choose them as levels."""
    low, high = values.min(), values.max()
    if not 10_000 <= low < high <= 1.1 * low or not (values % 10).any():
        return False
    return _is_sorted(values) or (_are_whole(values) and len(set(values)) == len(values))


def _moves_outcome(column: Floats, rest: Floats, outcome: Floats) -> bool:
    """Whether a parabola in the column explains much of what the other inputs leave (an F test)."""
    from scipy.special import fdtrc

    if len(column) < 4:
        return False

    def standard(values: Floats) -> Floats:
        centred = values - values.mean(axis=0)
        return np.asarray(centred / np.maximum(np.abs(centred).max(axis=0), 1e-300))

    def unexplained(design: Floats) -> tuple[float, int]:
        weights, _, rank, _ = np.linalg.lstsq(design, standard(outcome), rcond=1e-9)
        return float(np.sum((design @ weights - standard(outcome)) ** 2)) + 1e-20, int(rank)

    parabola = standard(np.column_stack([column, standard(column) ** 2]))
    # Where the other inputs would use up the rows, the column has to show its effect alone.
    controls = standard(rest) if rest.shape[1] + 4 <= len(column) else np.zeros((len(column), 1))
    before, rank = unexplained(controls)
    after, full_rank = unexplained(np.column_stack([controls, parabola]))
    added, left = full_rank - rank, len(column) - 1 - full_rank
    if added < 1 or left < 1 or after > 0.75 * before:
        return False
    return bool(fdtrc(added, left, (before - after) / added / (after / left)) < 0.02)
