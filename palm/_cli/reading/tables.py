"""Read and fit a table as the flags say, and point out the flags that would do better."""

import contextlib
import gc
import hashlib
import io
import shlex
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import replace
from pathlib import Path

import click
import numpy as np

from palm._algebra.expressions import inputs_of
from palm._base.errors import InputError, warn
from palm._cli.flags import DECIMAL_MARKS, SpaceFlags, TableFlags
from palm._cli.reading.sources import kind_of
from palm._cli.shell import invocation
from palm._display.figures import roughly
from palm._fitting.clock import Clock
from palm._fitting.fit import DEFAULT_KERNEL, Fitted, fit_and_validate
from palm._fitting.log_scales import better_as_logs
from palm._fitting.replicates import check_size
from palm._fitting.second_outcomes import second_outcomes, why_a_setting
from palm._fitting.slips import Slip, slipped_outcomes, slipped_setting
from palm._study.constraints import parse_constraint, parse_objective
from palm._study.ranges import split_names
from palm._study.rules import names_in
from palm._study.study import Study
from palm._tables.dataset import Dataset, select
from palm._tables.files import read_grid
from palm._tables.grid import LIST_ROOM, MAX_BYTES
from palm._tables.layout import Table, lay_out
from palm._tables.recipes import Recipes, read_recipes
from palm._tables.rows import distinct_rows
from palm._tables.text import listing, matches, quote, row_list
from palm._tables.values import Values

_MOST_SLIPS = 5  # that get a warning each


def read_table(path: Path, flags: TableFlags) -> Table:
    if kind_of(path) != "table":
        raise InputError(f"{path} is a fitted model already. Give a CSV file or a workbook.")
    room = LIST_ROOM if flags.candidates else 1
    with click.open_file(path, "rb") as file:
        content = file.read(room * MAX_BYTES + 1)  # once, since it may be a pipe
    name = "standard input" if str(path) == "-" else str(path)
    invocation().files[name] = hashlib.sha256(content).hexdigest()
    with _without_collecting():
        grid = read_grid(
            io.BytesIO(content),
            encoding=flags.encoding,
            sheet=flags.sheet,
            is_list=bool(flags.candidates),
        )
        table = lay_out(grid, flags.header_row)
        del grid
    return table


def read_rows(path: Path, flags: TableFlags, study: Study) -> Recipes:
    """A list of settings for the study's models."""
    with click.open_file(path, "rb") as file, _without_collecting():
        return read_recipes(
            read_grid(file, encoding=flags.encoding, sheet=flags.sheet, is_list=True),
            inputs_of(study.model),
            header_row=flags.header_row,
            decimal=DECIMAL_MARKS.get(flags.decimal or ""),
            units={} if study.data is None else study.data.units,
            logs=study.space.logs,
        )


@contextlib.contextmanager
def _without_collecting() -> Iterator[None]:
    """Rows hold no cycles, and scanning them for some would double the time to read them."""
    was_enabled = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if was_enabled:
            gc.enable()


def find_columns(table: Table, texts: Iterable[str]) -> list[str]:
    """The columns in the lists that were given to a flag."""
    return [table.find(typed) for typed in split_names(texts, list(table.columns))]


def choose_columns(
    table: Table,
    flags: TableFlags,
    allowed: SpaceFlags,
    *,
    outcomes: Sequence[str] = (),
    objective: str | None = None,
    optimises: bool = True,
    clock: Clock | None = None,
) -> Dataset:
    """The columns that the flags choose. Every column that has a limit is an outcome too."""
    limits = allowed.limits
    aimed = [] if objective is None else names_in(parse_objective(objective, list(table.columns)))
    rules = [rule for text in limits for rule in parse_constraint(text, list(table.columns))]
    data = select(
        table,
        target=None if flags.target is None else table.find(flags.target),
        outcomes=[*outcomes, *(name for rule in rules for name in rule.names)],
        inputs=find_columns(table, flags.inputs),
        ignore=find_columns(table, flags.ignore),
        kept=_restricted(table, allowed),
        categorical=find_columns(table, flags.categorical),
        log=find_columns(table, flags.log),
        decimal=DECIMAL_MARKS.get(flags.decimal or ""),
        candidates=bool(flags.candidates),
        limited_target=bool(aimed) or not optimises,
    )
    check_size(data.X, len(distinct_rows(data.X)), *data.outcomes.values())
    _warn_of_slipped_settings(data)
    clock = clock or Clock()
    is_named = flags.target is not None and not outcomes  # a front has a warning of its own
    if evidence := is_named and why_a_setting(data, clock):
        _warn_of_setting(data.target, evidence)
    _warn_of_limited_settings(data, outcomes, clock)
    if not flags.inputs and not (evidence and limits):
        _warn_of_second_outcomes(second_outcomes(data, aimed, clock), aimed)
    _warn_if_unchecked(clock)
    if aimed and not limits and data.target not in aimed:
        warn(
            f"--objective names no outcome and there is no --limit, so the model of "
            f"{quote(data.target)} plays no part in it. Name a measured column with --target, or "
            "give it a --limit."
        )
    if optimises and not aimed and not np.ptp(data.outcomes[data.target]):
        cure = " If it is not the outcome, name that with --target." * (flags.target is None)
        warn(f"{quote(data.target)} is the same in every row, so no setting is the best.{cure}")
    return data


def _restricted(table: Table, allowed: SpaceFlags) -> list[str]:
    """The columns that a flag gives values to, and so calls settings. It is checked later."""
    columns = list(table.columns)
    texts = (*allowed.bounds, *allowed.steps, *allowed.choices)
    typed = [text.partition("=")[0] for text in texts] + split_names(allowed.integers, columns)
    return [name for own in typed for name in matches(own, columns)]


def choose_objectives(
    cells: Table, objectives: list[str], table: TableFlags, allowed: SpaceFlags, clock: Clock
) -> Dataset:
    """The table's columns, with a model for each objective that `--inputs` does not list."""
    if labelled := [name for name in objectives if Values(cells, None).is_text(name)]:
        raise InputError(f"{quote(labelled[0])} holds labels. An objective needs numbers.")
    inputs = find_columns(cells, table.inputs)
    if not (outcomes := [name for name in objectives if name not in inputs]):
        raise InputError("Every objective is a setting. Take the outcomes out of --inputs.")
    aimed = replace(table, target=outcomes[0])
    data = choose_columns(cells, aimed, allowed, outcomes=outcomes, clock=clock)
    if lost := [name for name in objectives if name not in (*data.names, *outcomes)]:
        raise InputError(
            f"{quote(lost[0])} is an objective. Take it out of --categorical and --ignore."
        )
    return data


def _warn_of_setting(name: str, evidence: str) -> None:
    warn(
        f"{quote(name)} is taken as a measured outcome and gets a model, but it looks like a "
        f"setting: it {evidence}. To optimise a setting, write --objective {shlex.quote(name)} "
        "in place of --target."
    )


def _warn_of_limited_settings(data: Dataset, objectives: Sequence[str], clock: Clock) -> None:
    """Only a column that stands before some setting is in doubt, which spares the usual table."""
    order = list(data.table.columns)
    last = max(map(order.index, data.inputs))
    for name in data.outcomes:
        is_doubted = name not in (data.target, *objectives) and order.index(name) < last
        if evidence := is_doubted and why_a_setting(replace(data, target=name), clock):
            warn(
                f"{quote(name)} has a --limit, and so is taken as a measured outcome, but it looks "
                f"like a setting: it {evidence}. For a setting, use --bounds or --constraint."
            )


def _warn_of_second_outcomes(suspects: Mapping[str, str], aimed: Sequence[str]) -> None:
    for evidence in dict.fromkeys(suspects.values()):
        names = [name for name, own in suspects.items() if own == evidence]
        subject = f"Each of {listing(names)}" if names[1:] else f"Column {listing(names)}"
        cure = "name it with --target" if set(names) & set(aimed) else "leave it out with --ignore"
        warn(
            f"{subject} is taken as a setting, but looks like a second outcome: it {evidence}. "
            f"If it was measured, {cure}, or give it a --limit. If it was set, name it in --inputs."
        )


def _warn_of_slipped_settings(data: Dataset) -> None:
    for name, values in zip(data.names, data.X.T, strict=True):
        if name not in data.logged and (slip := slipped_setting(values)):
            warn(
                f"In row {data.rows[slip.row]}, {quote(name)} is {values[slip.row]:.10g}, far "
                f"from every other run. Was {slip.meant:.10g} meant? It is used as it stands, and "
                "widens the range that is searched."
            )


def _warn_of_slipped_outcomes(data: Dataset, name: str, slips: Sequence[Slip]) -> None:
    for index, expected, meant in slips[:_MOST_SLIPS]:
        question = "Is it mistyped?" if meant is None else f"Was {meant:.10g} meant?"
        warn(
            f"In row {data.rows[index]}, {quote(name)} is {data.outcomes[name][index]:.10g}, where "
            f"the other rows predict about {roughly(expected)}. {question} It is fitted as it "
            "stands, and can move the answer: correct it, or empty the cell."
        )
    if more := [int(data.rows[slip.row]) for slip in slips[_MOST_SLIPS:]]:
        warn(f"{quote(name)} looks mistyped in {row_list(more)} too.")


def _warn_if_unchecked(clock: Clock) -> None:
    if clock.ran_out:
        warn("Time ran out before every check of the table was made. For all, raise --time-limit.")


def fit_outcome(
    data: Dataset, name: str, flags: TableFlags, *, quiet: bool, clock: Clock | None = None
) -> Fitted:
    """A model of one outcome. What time the fit leaves goes to checking it."""
    clock = clock or Clock()
    fitted = fit_and_validate(
        data.X,
        data.outcomes[name],
        kernel=flags.kernel or DEFAULT_KERNEL,
        log=[item for item in data.logged if item in data.names],
        log_target=name in data.logged,
        seed=flags.seed or 0,
        feature_names=data.names,
        target_name=name,
        progress=False if quiet else None,
        clock=clock,
    )
    checks = clock.share(0.5)
    slips = slipped_outcomes(fitted.model, data.X, data.outcomes[name], checks)
    _warn_of_slipped_outcomes(data, name, slips)
    if not slips and (better := better_as_logs(fitted.model, checks)):
        flag = shlex.quote(",".join([*data.logged, *better]))
        warn(f"The fit is better with {listing(better)} on a log scale. Try --log {flag}.")
    _warn_if_unchecked(checks)
    return fitted
