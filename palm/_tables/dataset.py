"""Choose a table's inputs and outcomes, and turn them into the arrays of a fit."""

import itertools
from collections import Counter
from collections.abc import Collection, Sequence
from dataclasses import dataclass
from typing import TypeAlias

import numpy as np

from palm._algebra.categories import MAX_LABELS, find_one_hot, one_hot_name
from palm._algebra.inputs import Inputs
from palm._base.arrays import Bools, Floats, Ints
from palm._base.errors import InputError, warn
from palm._model.record import MAX_INPUTS
from palm._tables.bookkeeping import (
    counts_rows,
    holds_dates,
    judge_numbers,
    may_be_codes,
    why_no_category,
    why_no_setting,
)
from palm._tables.layout import Table
from palm._tables.rows import distinct_rows
from palm._tables.text import listing, quote, row_list
from palm._tables.values import Values

_Column: TypeAlias = Floats | list[str | None]

_MANY_MORE = 2  # times the finished runs: more without an outcome are hardly all under way
_MOST_COUNTERS = 50  # or labels without a complete row, that may yet be left out


@dataclass(frozen=True)
class Dataset:
    """The complete rows of the chosen columns."""

    names: tuple[str, ...]  # of the columns of X, where a category has one for each label
    X: Floats
    target: str
    outcomes: dict[str, Floats]  # the target comes first
    logged: tuple[str, ...]  # the inputs and outcomes to fit on a log scale
    inputs: tuple[str, ...]  # as the table names them
    ignored: dict[str, str]  # every other column, and why: it "holds dates", say
    rows: Ints  # where each row of X stands in the file
    pending: Floats  # like X, for the runs that have settings but no target yet
    pending_places: Ints  # where each of those stands in the table's columns
    has_candidates: bool  # which they are, in place of runs that are under way
    table: Table
    units: dict[str, str]  # that followed a column's numbers
    decimal: str

    @property
    def encoded(self) -> Inputs:
        """The columns of `X`, as a model of them has them."""
        return Inputs(len(self.names), self.names, tuple(find_one_hot(self.names, self.X)))

    def columns_of(self, name: str) -> list[int]:
        """Where an input stands in `X`: in one column, or in one for each label."""
        if name in self.names:
            return [self.names.index(name)]
        return [i for i, own in enumerate(self.names) if own.startswith(one_hot_name(name, ""))]


def select(
    table: Table,
    *,
    target: str | None = None,
    outcomes: Sequence[str] = (),
    inputs: Sequence[str] = (),
    ignore: Collection[str] = (),
    kept: Collection[str] = (),
    categorical: Collection[str] = (),
    log: Sequence[str] = (),
    decimal: str | None = None,
    limited_target: bool = False,
    candidates: bool = False,
) -> Dataset:
    """Read the columns, given by their exact names. Without `inputs`, all useful ones are taken.

    A column in `kept` is never taken for a counter or a note. The default target may be one of
    `outcomes` only with `limited_target`. With `candidates`, the rows without a target are runs to
    choose from, and their labels count too.
    """
    values = Values(table, decimal)
    available = [name for name in table.columns if name not in ignore]
    if target is None:
        claimed = {*inputs, *categorical}
        target = _last_outcome([name for name in available if name not in claimed], table, values)
        if target in outcomes and not limited_target:
            raise InputError(
                f"{quote(target)} has a limit. Name the outcome to optimise with --target, "
                "or a setting with --objective."
            )
    for name in (target, *outcomes):
        if name in inputs or name in categorical or name in ignore:
            if_set = "" if name == target else " A rule on a setting goes in --constraint."
            raise InputError(
                f"{quote(name)} is an outcome. Take it out of --inputs, --categorical and --ignore."
                + if_set
            )
    measured = {name: values.outcomes(name) for name in dict.fromkeys([target, *outcomes])}

    wanted = [name for name in inputs or available if name not in measured and name not in ignore]
    doubted = [] if inputs else [name for name in wanted if name not in (*categorical, *kept)]
    settings, useless = _read_settings(table, values, wanted, doubted, categorical)
    _check_width(settings, spare=_MOST_COUNTERS)
    useless |= _counters(settings, doubted, measured[target], values.units)
    for name, reason in useless.items():
        warn(f"Left out column {quote(name)}, which {reason}. --inputs can name it.")
        settings.pop(name, None)
    if not settings:
        raise InputError(
            f"The table has no inputs beside the outcome {quote(target)}. It needs a column for "
            "each setting, separated by commas, semicolons or tabs."
        )

    keep = _complete_rows(table, {**settings, **measured}, target, candidates)
    for name in log:
        _check_log(table, name, {**settings, **measured}.get(name), keep)
    known = {name: _known_labels(name, own, keep, candidates) for name, own in settings.items()}
    _check_width(known)
    features = _encode(settings, known)
    points = np.column_stack(list(features.values()))
    waiting = np.isnan(measured[target]) & ~np.isnan(points).any(axis=1)
    for name in set(log) & features.keys():
        waiting &= features[name] > 0
    if candidates and not waiting.any():
        raise InputError(
            f"--candidates takes the rows that have every setting and no {quote(target)}, and "
            "there is none. Add the runs to choose from, with that cell empty, or name another "
            "outcome with --target."
        )
    return Dataset(
        names=tuple(features),
        X=points[keep],
        target=target,
        outcomes={name: y[keep] for name, y in measured.items()},
        logged=tuple(log),
        inputs=tuple(settings),
        ignored={
            name: useless.get(name, "is in --ignore" if name in ignore else "is not in --inputs")
            for name in table.columns
            if name not in settings and name not in measured
        },
        rows=np.array(table.row_numbers)[keep],
        pending=points[waiting],
        pending_places=np.flatnonzero(waiting),
        has_candidates=candidates,
        table=table,
        units=values.units,
        decimal=values.decimal,
    )


def _check_width(settings: dict[str, _Column], spare: int = 0) -> None:
    """Refuse more inputs than a model takes, before each label gets a column."""
    count = 0
    for column in settings.values():
        is_numeric = isinstance(column, np.ndarray)
        count += 1 if is_numeric else min(len(set(column) - {None}), MAX_LABELS)
    if count > MAX_INPUTS + spare:
        raise InputError(
            f"The table has more than {MAX_INPUTS} inputs, which is the limit. Each label counts "
            "as one. Choose some with --inputs, or leave some out with --ignore."
        )


def _check_log(table: Table, name: str, column: _Column | None, keep: Bools) -> None:
    if not isinstance(column, np.ndarray):
        why = "is left out of the fit" if column is None else "holds labels"
        raise InputError(f"Column {quote(name)} {why}. Take it out of --log.")
    if rows := np.array(table.row_numbers)[keep & (column <= 0)].tolist():
        raise InputError(
            f"Column {quote(name)} is zero or less in {row_list(rows)}, "
            "and has no logarithm there. Correct that, or take the column out of --log."
        )


def _last_outcome(names: list[str], table: Table, values: Values) -> str:
    def why_not(name: str) -> str | None:
        if holds_dates(table.columns[name]):
            return "holds dates"
        if values.is_text(name):
            return "holds text"
        # It takes two more columns to make a table, so otherwise this one has to be the outcome.
        is_spare = names.index(name) >= 2
        return "numbers the rows" if is_spare and counts_rows(table.columns[name]) else None

    for name in reversed(names):
        if why_not(name) is None:
            if reason := why_not(names[-1]):
                warn(f"The last column {reason}, so the target is {quote(name)}; --target chooses.")
            return name
    raise InputError("No column of numbers is left to be the outcome. Name one with --target.")


def _read_settings(
    table: Table, values: Values, wanted: list[str], doubted: list[str], exact: Collection[str]
) -> tuple[dict[str, _Column], dict[str, str]]:
    """The columns that may be settings, and why the others among `doubted` are none."""
    settings: dict[str, _Column] = {}
    useless = {}
    for name in wanted:
        if len(settings) > MAX_INPUTS + _MOST_COUNTERS:
            break  # which is too many already
        plain = None if name in exact else values.plain(name)
        if plain is not None and not np.isnan(plain).any() and not may_be_codes(plain):
            settings[name] = plain
        elif name in doubted and (reason := why_no_setting(table.columns[name])):
            useless[name] = reason
        elif name in exact or values.is_text(name):
            labels = values.labels(name, exact=name in exact)
            if name in doubted and (reason := why_no_category(labels)):
                useless[name] = reason
            else:
                settings[name] = labels
        else:
            settings[name] = values.numbers(name)
    return settings, useless


def _counters(
    settings: dict[str, _Column], doubted: list[str], outcome: Floats, units: Collection[str]
) -> dict[str, str]:
    """The columns of numbers that only keep the books. One that might is kept, with a warning."""
    complete = ~np.any([_missing(column) for column in settings.values()], axis=0)
    if not settings or np.sum(complete & ~np.isnan(outcome)) < 2:
        return {}
    left, counters = {name: _as_numbers(column)[complete] for name, column in settings.items()}, {}
    runs = distinct_rows(np.column_stack(list(left.values())))
    for name in doubted:
        if name not in left or left[name].ndim > 1 or name in units:
            continue
        others = [other for key, other in left.items() if key != name]
        first = name == next(iter(left))
        verdict = judge_numbers(name, left[name], others, outcome[complete], runs, first=first)
        if verdict and verdict.sure:
            counters[name] = verdict.reason
            del left[name]
            runs = distinct_rows(np.column_stack(others)) if others else runs
        elif verdict:
            warn(
                f"Column {quote(name)} was kept as an input, though it looks as if it "
                f"{verdict.reason}. If it does, leave it out with --ignore."
            )
    return counters


def _as_numbers(column: _Column) -> Floats:
    if isinstance(column, np.ndarray):
        return column
    levels = [label for label, _ in Counter(column).most_common(MAX_LABELS)]
    return np.array(np.equal.outer(np.array(column, object), np.array(levels, object)), np.float64)


def _missing(column: _Column) -> Bools:
    if isinstance(column, np.ndarray):
        return np.isnan(column)
    return np.array([label is None for label in column])


def _complete_rows(
    table: Table, columns: dict[str, _Column], target: str, candidates: bool
) -> Bools:
    rows = np.array(table.row_numbers)
    keep = np.ones(len(rows), dtype=np.bool_)
    for name, column in columns.items():
        missing = _missing(column)
        if missing.all():
            cure = "Fill it in, or leave it out with --ignore."
            if name == target:
                cure = "Type in what was measured, or name another outcome with --target."
            if not table.separator:
                cure += " A workbook's formulas have values only once a spreadsheet has saved it."
            raise InputError(f"Column {quote(name)} has no values. {cure}")
        if (lacking := rows[missing & keep].tolist()) and not (candidates and name == target):
            yet = " yet. Such a run counts as pending" if name == target else ""
            if yet and len(lacking) > _MANY_MORE * np.sum(keep & ~missing):
                yet += ". If they are runs to choose from, use palm suggest --candidates"
            warn(f"Left out {row_list(lacking)}, where {quote(name)} has no value{yet}.")
        keep &= ~missing
    if keep[-1] and _ends_in_totals([c for c in columns.values() if isinstance(c, np.ndarray)]):
        warn(f"Left out row {rows[-1]}, which holds the totals of the rows above it.")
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


def _known_labels(name: str, column: _Column, keep: Bools, candidates: bool) -> _Column:
    """In order, those of a column's labels that the model gets an input for."""
    if isinstance(column, np.ndarray):
        return column
    counts = Counter(filter(None, itertools.compress(column, keep)))
    if len(counts) > MAX_LABELS:
        raise InputError(
            f"Column {quote(name)} has {len(counts):,} different labels, and the "
            f"limit is {MAX_LABELS}. Group them, or leave it out with --ignore."
        )
    listed = Counter(filter(None, column))
    if lone := [label for label in counts if (listed if candidates else counts)[label] == 1]:
        warn(f"In column {quote(name)}, only one row has {listing(lone)}. Is it a typo?")
    is_open = candidates and len(listed) <= MAX_LABELS
    if unseen := sorted(listed.keys() - counts.keys()):
        outcome = "can only guess at that from the others" if is_open else "cannot choose that"
        warn(
            f"In column {quote(name)}, no complete row has {listing(unseen)}, "
            f"so the model {outcome}."
        )
    return [*sorted(listed if is_open else counts)]


def _encode(settings: dict[str, _Column], known: dict[str, _Column]) -> dict[str, Floats]:
    """Every row's inputs. Those of a label that is not `known` are NaN."""
    features: dict[str, Floats] = {}
    for name, column in settings.items():
        if isinstance(column, np.ndarray):
            encoded = {name: column}
        else:
            levels = list(map(str, known[name]))
            table = np.equal.outer(np.array(levels, object), np.array(column, object))
            inputs = np.where(table.any(axis=0), table, np.nan)
            encoded = {one_hot_name(name, level): inputs[i] for i, level in enumerate(levels)}
        if clash := sorted(features.keys() & encoded.keys()):
            raise InputError(f"Two inputs would be called {listing(clash)}. Rename one column.")
        features |= encoded
    return features
