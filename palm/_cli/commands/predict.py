"""`palm predict`: what the models say of the user's own rows."""

import math
from dataclasses import replace
from pathlib import Path
from typing import Any

import click
import numpy as np

from palm._algebra.expressions import inputs_of
from palm._algebra.inputs import settings_at
from palm._base.arrays import Floats
from palm._base.errors import InputError, warn
from palm._cli.flags import PickleFlags, SearchFlags, SpaceFlags, TableFlags, flags
from palm._cli.output import records, report
from palm._cli.output.sheet import check_outcomes, check_output, check_results
from palm._cli.parameters import FILE, NewFile
from palm._cli.reading import sources, tables
from palm._cli.reading.opening import open_study
from palm._cli.reading.search import searching
from palm._cli.shell import ListingCommand, say
from palm._display.figures import columns, counted, percent, roughly
from palm._display.labels import shorten
from palm._display.progress import spinner
from palm._study import chances, trust
from palm._study.predictions import Predictions, predict_rows
from palm._study.question import Question
from palm._study.study import Study
from palm._tables.dataset import Dataset
from palm._tables.numbers import as_text
from palm._tables.recipes import Recipes
from palm._tables.text import quote, tidy
from palm._tables.writing import Column, Style, is_for_workbook, write_table

_MOST_SHOWN, _MOST_BESIDE_A_FILE = 1000, 20  # rows
_DOUBTS = "extrapolation"


@click.command(cls=ListingCommand)
@click.argument("file", metavar="TABLE", type=FILE)
@click.argument("rows", type=FILE)
@click.option(
    "-o", "--output", type=NewFile(), metavar="OUT.csv", help="Write the rows with predictions."
)
@flags("table", TableFlags)
@flags("allowed", SpaceFlags, only=["limits"])
@flags("search", SearchFlags, only=["quiet", "json"])
@flags("pickle", PickleFlags)
def predict(
    file: Path,
    rows: Path,
    output: str | None,
    table: TableFlags,
    allowed: SpaceFlags,
    search: SearchFlags,
    pickle: PickleFlags,
) -> None:
    """Predict the outcomes of your own rows.

    ROWS has a column for each input, by name, and may have others. Each row gets a mean, a standard
    deviation and the chance of each --limit, and is marked if it is an extrapolation. A saved model
    may take the table's place.
    """
    if str(file) == str(rows) == "-":
        raise InputError("Only one of the two files can be standard input. Name the other.")
    if sources.kind_of(rows) != "table":
        raise InputError(f"{rows} is a fitted model. Give it first, and then the rows to predict.")
    check_output(output, file, rows)
    check_results(output, _DOUBTS)
    of_rows = replace(table, sheet=None, header_row=None)
    if sources.kind_of(file) != "table":  # so the flags that say how to read can only be for ROWS
        of_rows, table = table, replace(of_rows, decimal=None, encoding=None)
    with searching(search, allowed) as run:
        study = open_study(file, table, pickle, allowed, run, command="predict")
    recipes = tables.read_rows(rows, of_rows, study)
    check_outcomes(output, {name: recipes.table.columns.get(name, []) for name in study.models})
    with spinner("Predicting", False if search.quiet else None) as tick:
        found = predict_rows(study, recipes.X, tick)
    _warn(study, found)
    if output is not None:
        _write(Path(output), recipes, found, study.data)
    if search.json:
        question = Question.of(study, f"What do the models predict for the rows of {rows}?")
        record = {"target": study.target, "rows": _rows(study, recipes, found)}
        say(records.as_json(study, question, record))
    else:
        say(_text(study, recipes, found, output))


def _warn(study: Study, found: Predictions) -> None:
    chances.warn_of_doubt(study, {})
    for name in study.models.keys() - found.deviations.keys():
        warn(
            f"The model of {quote(name)} has no covariance, or one too large to factor, so it "
            "gives no standard deviations or chances."
        )
    if (is_marked := np.array(found.doubts, dtype=object) != "").any():
        warn(f"{trust.extrapolations(is_marked, 'row')}. The last column says why.")


def _write(path: Path, recipes: Recipes, found: Predictions, runs: Dataset | None) -> None:
    table, values = recipes.table, recipes.values
    added: dict[str, Column] = {}
    for name, means in found.means.items():
        added[f"predicted {name}"] = means
        if name in found.deviations:
            added[f"sd of {name}"] = found.deviations[name]
    added |= {f"chance of {tidy(text)}": own for text, own in found.chances.items()}
    added[_DOUBTS] = found.doubts
    own: dict[str, Column] = {n: cells for n, cells in table.columns.items() if n not in added}
    if is_for_workbook(path):
        own = {name: values.for_workbook(name) for name in own}
    write_table(path, [*own, *added], [*own.values(), *added.values()], _style(recipes, runs))


def _style(recipes: Recipes, runs: Dataset | None) -> Style:
    """That of the rows. What they do not show is as in the runs."""
    table, values = recipes.table, recipes.values
    style = Style.of(table, values.decimal, {})
    if runs is None or (table.separator and values.shows_decimals):
        return style
    if len(table.columns) > 1 and table.separator not in ("", runs.table.separator):
        return style
    return Style.of(runs.table, runs.decimal, {})._replace(encoding=style.encoding)


def _rows(study: Study, recipes: Recipes, found: Predictions) -> list[dict[str, Any]]:
    def at(table: dict[str, Floats], index: int) -> dict[str, float]:
        return {name: float(column[index]) for name, column in table.items()}

    inputs, is_lacking = inputs_of(study.model), np.isnan(found.means[study.target])
    return [
        {
            "row": row,
            "settings": None if is_lacking[index] else settings_at(inputs, recipes.X[index]),
            "predicted": at(found.means, index),
            "std": at(found.deviations, index),
            "chances": dict.fromkeys(study.space.limits) | at(found.chances, index),
            _DOUBTS: found.doubts[index] or None,
        }
        for index, row in enumerate(recipes.table.row_numbers)
    ]


def _text(study: Study, recipes: Recipes, found: Predictions, output: str | None) -> str:
    table, most = recipes.table, _MOST_SHOWN if output is None else _MOST_BESIDE_A_FILE
    limits = [f"Chance of {tidy(text)}" for text in found.chances]
    lines = [["Row", *recipes.columns, *found.means, *limits, "Extrapolation" * any(found.doubts)]]
    for index, row in enumerate(table.row_numbers[:most]):
        cells = [shorten(as_text(table.columns[own][index])) for own in recipes.columns.values()]
        if math.isnan(found.means[study.target][index]):
            cells += ["-"] * (len(found.means) + len(limits))
        else:
            spreads = {n: f" (sd {roughly(own[index])})" for n, own in found.deviations.items()}
            cells += [f"{own[index]:.6g}{spreads.get(n, '')}" for n, own in found.means.items()]
            cells += [percent(own[index]) for own in found.chances.values()]
        lines.append([str(row), *cells, found.doubts[index]])
    parts = [f"Predictions for {counted(len(recipes.X), 'row')}:", columns(lines, indent=2)]
    if (more := len(recipes.X) - most) > 0:
        parts.append(
            f"  and {more:,} more, which {'-o writes' if output is None else 'are saved'}."
        )
    facts = [("Noise", "these are for the true means: a new run also has its noise")]
    facts += report.model_facts(study)
    parts.append(f"How far to trust the model:\n{columns(facts, indent=2)}")
    return "\n\n".join(parts + [f"Saved in {output}."] * (output is not None))
