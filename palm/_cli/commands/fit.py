"""`palm fit`: from a table to a saved model."""

import os
from pathlib import Path

import click

from palm._base.errors import InputError
from palm._cli.flags import FILE, NewFile, Picture, TableFlags, flags
from palm._cli.output import report
from palm._cli.reading import sources, tables
from palm._cli.shell import say
from palm._display.figures import columns
from palm._display.fit_plot import plot_fit
from palm._fitting.insight import importance, weak_inputs
from palm._study import trust


@click.command()
@click.argument("file", metavar="TABLE", type=FILE)
@click.option(
    "-o", "--output", type=NewFile(), required=True, metavar="MODEL.npz", help="The file to write."
)
@flags("table", TableFlags)
@click.option("--plot", "image", type=Picture(), metavar="OUT.png", help="Draw the fit.")
@click.option("--no-progress", "quiet", is_flag=True, help="Show no live progress.")
def fit(file: Path, output: str, table: TableFlags, image: str | None, quiet: bool) -> None:
    """Fit a model to a table and save it."""
    if os.path.isfile(output) and sources.kind_of(Path(output)) != "model":
        raise InputError(f"{output} exists and is not a saved model. Choose another name for -o.")
    data = tables.choose_columns(tables.read_table(file, table), table)
    model, left_out = tables.fit_outcome(data, data.target, table, quiet=quiet)
    model.save(output)
    assert model.quality is not None
    quality = report.describe_quality(model.quality)
    facts = [
        ("Outcome", data.target),
        *report.column_facts(data, {data.target: weak_inputs(model)}),
    ]
    coverage = report.describe_coverage(model.quality)
    trust.warn_of_overconfidence(data.target, model.quality)
    say(columns([*facts, ("Fit", quality), ("Coverage", coverage), ("Saved", output)]))
    if image is not None:
        plot_fit(model, left_out, importance(model), f"{data.target}: {quality}", image)
