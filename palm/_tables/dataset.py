"""Choose a table's inputs and outcomes, and turn them into the arrays of a fit."""

import itertools
from collections import Counter
from collections.abc import Collection, Sequence
from dataclasses import dataclass
from typing import TypeAlias

import numpy as np

from palm._algebra.categories import MAX_LABELS, one_hot
from palm._base.arrays import Bools, Floats
from palm._base.errors import InputError
from palm._tables.layout import Table
from palm._tables.numbers import is_blank
from palm._tables.text import fold, listing, note, quote
from palm._tables.values import Values

_Column: TypeAlias = Floats | list[str | None]
_COUNTERS = frozenset(
    {"column1", "unnamed:0", "#", "id", "index", "no", "no.", "nr", "number", "row", "run"}
    | {"experiment", "sample", "trial", "iteration", "runid", "sampleid", "trialindex"}
)


@dataclass(frozen=True)
class Dataset:
    """The complete rows of the chosen columns."""

    names: tuple[str, ...]
    X: Floats
    target: str
    outcomes: dict[str, Floats]  # the target comes first
    logged: tuple[str, ...]  # the inputs and outcomes to fit on a log scale


def select(
    table: Table,
    *,
    target: str | None = None,
    outcomes: Sequence[str] = (),
    inputs: Sequence[str] = (),
    ignore: Collection[str] = (),
    categorical: Collection[str] = (),
    log: Sequence[str] = (),
    decimal: str | None = None,
) -> Dataset:
    """Read the columns, given by their exact names. Without `inputs`, all useful ones are taken."""
    values = Values(table, decimal)
    available = [name for name in table.columns if name not in ignore]
    if target is None:
        claimed = {*inputs, *categorical}
        target = _last_outcome([name for name in available if name not in claimed], values)
        if target in outcomes:
            raise InputError(
                f"{quote(target)} has a limit. Name the outcome to optimise: --target."
            )
    measured = {name: values.numbers(name) for name in dict.fromkeys([target, *outcomes])}
    for name in measured:
        if name in inputs or name in categorical or name in ignore:
            raise InputError(
                f"{quote(name)} is an outcome. Take it out of --inputs, --categorical and --ignore."
            )

    settings: dict[str, _Column] = {}
    for name in inputs or available:
        if name in measured or name in ignore:
            continue
        is_label = name in categorical or values.is_text(name)
        column = values.labels(name, exact=name in categorical) if is_label else None
        reason = _why_useless(name, table, column, values)
        if reason and not inputs and name not in categorical:
            note(f"Left out column {quote(name)}, which {reason}. --inputs can name it.")
        else:
            settings[name] = values.numbers(name) if column is None else column
    if not settings:
        raise InputError(
            f"The table has no inputs beside the outcome {quote(target)}. It needs a column for "
            "each setting, separated by commas, semicolons or tabs."
        )

    keep = _complete_rows(table, {**settings, **measured})
    for name in log:
        _check_log(table, name, {**settings, **measured}.get(name), keep)
    features = _encode(settings, keep)
    X = np.column_stack(list(features.values()))
    complete = {name: y[keep] for name, y in measured.items()}
    return Dataset(tuple(features), X, target, complete, tuple(log))


def _check_log(table: Table, name: str, column: _Column | None, keep: Bools) -> None:
    if not isinstance(column, np.ndarray):
        why = "is left out of the fit" if column is None else "holds labels"
        raise InputError(f"Column {quote(name)} {why}. Take it out of --log.")
    if rows := np.array(table.row_numbers)[keep & (column <= 0)].tolist():
        raise InputError(
            f"Column {quote(name)} is zero or less in row{'s' * (len(rows) > 1)} {listing(rows)}, "
            "and has no logarithm there. Correct that, or take the column out of --log."
        )


def _last_outcome(names: list[str], values: Values) -> str:
    target = next((name for name in reversed(names) if not values.is_text(name)), None)
    if target is None:
        raise InputError("No column of numbers is left to be the outcome. Name one with --target.")
    if target != names[-1]:
        note(f"The last column holds text, so the target is {quote(target)}; --target chooses.")
    return target


def _why_useless(
    name: str, table: Table, labels: list[str | None] | None, values: Values
) -> str | None:
    """Why the column is bookkeeping and not a setting, if it is."""
    cells = table.columns[name]
    if 2 * sum(map(is_blank, cells)) > len(cells):
        return "is mostly empty"
    if labels is not None:
        present = list(filter(None, labels))
        if len(set(present)) == 1:
            return "always holds the same text"
        if len(set(present)) > 0.8 * len(present):
            return "holds text that hardly repeats"
    elif fold(name) in _COUNTERS:
        numbers = values.numbers(name)
        if (numbers % 1 == 0).all() and len(set(numbers)) == len(numbers):
            return "numbers the rows"
    return None


def _complete_rows(table: Table, columns: dict[str, _Column]) -> Bools:
    rows = np.array(table.row_numbers)
    keep = np.ones(len(rows), dtype=np.bool_)
    for name, column in columns.items():
        if isinstance(column, np.ndarray):
            missing = np.isnan(column)
        else:
            missing = np.array([label is None for label in column])
        if missing.all():
            raise InputError(
                f"Column {quote(name)} has no values. Fill it in, or leave it out with --ignore. "
                "A workbook's formulas have values only once a spreadsheet program has saved it."
            )
        if missing.any():
            numbers = f"row{'s' * int(missing.sum() > 1)} {listing(rows[missing].tolist())}"
            note(f"Left out {numbers}, where {quote(name)} has no value.")
        keep &= ~missing
    if keep[-1] and _ends_in_totals([c for c in columns.values() if isinstance(c, np.ndarray)]):
        note(f"Left out row {rows[-1]}, which holds the totals of the rows above it.")
        keep[-1] = False
    if keep.sum() < 2:
        raise InputError(
            f"A fit needs at least 2 complete rows, and the table has {keep.sum()}. "
            "Add rows, or leave out the columns with gaps with --ignore."
        )
    return keep


def _ends_in_totals(columns: list[Floats]) -> bool:
    block = np.column_stack(columns)
    if len(block) < 5 or len(columns) < 2 or not block[-1].all():
        return False
    with np.errstate(all="ignore"):
        return bool(np.allclose(np.nansum(block[:-1], axis=0), block[-1], rtol=1e-4, atol=0))


def _encode(settings: dict[str, _Column], keep: Bools) -> dict[str, Floats]:
    features: dict[str, Floats] = {}
    for name, column in settings.items():
        if isinstance(column, np.ndarray):
            encoded = {name: column[keep]}
        else:
            labels = list(filter(None, itertools.compress(column, keep)))
            if len(set(labels)) > MAX_LABELS:
                raise InputError(
                    f"Column {quote(name)} has {len(set(labels)):,} different labels, and the "
                    f"limit is {MAX_LABELS}. Group them, or leave it out with --ignore."
                )
            if lone := [label for label, count in Counter(labels).items() if count == 1]:
                note(f"In column {quote(name)}, only one row has {listing(lone)}. Is it a typo?")
            encoded = one_hot(name, labels)
        if clash := sorted(features.keys() & encoded.keys()):
            raise InputError(f"Two inputs would be called {listing(clash)}. Rename one column.")
        features |= encoded
    return features
