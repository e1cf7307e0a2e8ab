"""`palm fit`: from a table to a saved model."""

import os
from pathlib import Path

import click

from palm._base.errors import InputError
from palm._cli.flags import SpaceFlags, TableFlags, flags
from palm._cli.output import records, report
from palm._cli.parameters import FILE, NewFile, PictureFile
from palm._cli.reading import sources, tables
from palm._cli.shell import ListingCommand, say
from palm._display.figures import columns
from palm._display.fit_plot import plot_fit
from palm._fitting.importance import total_indices, weak_inputs, with_followers
from palm._study import trust

_MOST_SHARES = 30


@click.command(cls=ListingCommand)
@click.argument("file", metavar="TABLE", type=FILE)
@click.option("-o", "--output", type=NewFile(), metavar="MODEL.npz", help="Save the model.")
@flags("table", TableFlags)
@click.option("--plot", "image", type=PictureFile(), metavar="OUT.png", help="Draw the fit.")
@click.option("--no-progress", "quiet", is_flag=True, help="Show no live progress.")
@click.option("--json", is_flag=True, help="Print the report as one JSON object.")
def fit(
    file: Path, output: str | None, table: TableFlags, image: str | None, quiet: bool, json: bool
) -> None:
    """Fit a model to a table, say which inputs matter, and save it."""
    if output and os.path.isfile(output) and sources.kind_of(Path(output)) != "model":
        raise InputError(f"{output} exists and is not a saved model. Choose another name for -o.")
    data = tables.choose_columns(tables.read_table(file, table), table, SpaceFlags())
    model, left_out = tables.fit_outcome(data, data.target, table, quiet=quiet)
    if output is not None:
        model.save(output)
    assert model.quality is not None
    quality, shares = report.describe_quality(model.quality), total_indices(model)
    trust.warn_of_overconfidence(data.target, model.quality)
    if json:
        record: dict[str, object] = {
            "target": data.target,
            "inputs": data.inputs,
            "ignored": list(data.ignored),
        }
        record |= {"fit": {data.target: records.of_quality(model.quality)}}
        record |= {"importance": with_followers(model, shares), "saved": output}
        say(records.finished(record))
    else:
        ranked = sorted(shares, key=lambda name: -shares[name])[:_MOST_SHARES]
        facts = [
            ("Outcome", data.target),
            *report.column_facts(data, {data.target: weak_inputs(model)}),
            ("Importance", ", ".join(f"{name} {shares[name]:.0%}" for name in ranked)),
            ("Fit", quality),
            ("Coverage", report.describe_coverage(model.quality)),
        ]
        say(columns(facts + ([("Saved", output)] if output else [])))
    if image is not None:
        plot_fit(model, left_out, shares, f"{data.target}: {quality}", image)
