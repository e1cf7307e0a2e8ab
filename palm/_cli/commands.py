"""The commands. Each imports what is slow to load only when it runs."""

import os
import time
from pathlib import Path

import click

import palm
from palm._base.errors import InputError
from palm._cli import records, report, sources, trust
from palm._cli.demo import run_demo
from palm._cli.figures import columns
from palm._cli.flags import (
    FILE,
    NewFile,
    PickleFlags,
    SearchFlags,
    SpaceFlags,
    TableFlags,
    flags,
)
from palm._cli.shell import ListsBounds, Program, leave, say
from palm._cli.study import open_study, searching
from palm._cli.suggest import suggest
from palm._compiled.clock import compile_seconds
from palm._display.canvas import check_image_path
from palm._display.fit_plot import plot_fit
from palm._display.plot import plot
from palm._display.progress import spinner
from palm._fitting.insight import importance


@click.group(cls=Program, context_settings={"help_option_names": ["-h", "--help"]})
@click.version_option(package_name="palm-mean", prog_name="palm")
def main() -> None:
    """Find the proved global optimum of a Gaussian process.

    \b
    palm demo
    palm maximize runs.csv --target yield

    The exit status is 0 when the gap closed, 1 when the search stopped early or nothing is
    feasible, and 2 for bad input.
    """


def _add_optimizer(name: str, extreme: str) -> None:
    @main.command(
        name,
        cls=ListsBounds,
        help=f"""Find the settings with the {extreme} predicted outcome.

        FILE is a CSV file or a workbook with one row for each experiment, which is fitted first,
        or a saved model.""",
    )
    @click.argument("file", type=FILE)
    @flags("table", TableFlags)
    @flags("allowed", SpaceFlags)
    @flags("search", SearchFlags)
    @flags("pickle", PickleFlags)
    def optimize(
        file: Path, table: TableFlags, allowed: SpaceFlags, search: SearchFlags, pickle: PickleFlags
    ) -> None:
        with searching(search, allowed) as arguments:
            study = open_study(file, table, pickle, allowed, quiet=search.quiet)
            result = getattr(palm, name)(study.model, **study.allowed(), **arguments)
        if result.x is not None:
            trust.warn_of_extrapolation(study, [result.x])
            trust.warn_of_impossible(study, [result.x])
        maximize, found = name == "maximize", "" if result.success else " found so far"
        if search.json:
            say(records.as_json(study, records.of_result(study, result, maximize=maximize)))
        else:
            heading = f"{extreme.capitalize()} predicted {study.target}{found}:"
            say(report.of_result(study, result, heading, maximize=maximize))
        if search.plot is not None:
            plot(result, search.plot)
        leave(success=result.success)


_add_optimizer("minimize", "lowest")
_add_optimizer("maximize", "highest")
main.add_command(suggest)


@main.command()
@click.argument("file", metavar="TABLE", type=FILE)
@click.option(
    "-o", "--output", type=NewFile(), required=True, metavar="MODEL.npz", help="The file to write."
)
@flags("table", TableFlags)
@click.option("--plot", "image", type=NewFile(), metavar="OUT.png", help="Draw the fit.")
@click.option("--no-progress", "quiet", is_flag=True, help="Show no live progress.")
def fit(file: Path, output: str, table: TableFlags, image: str | None, quiet: bool) -> None:
    """Fit a model to a table and save it."""
    if sources.kind_of(file) != "table":
        raise InputError(f"{file} is a fitted model already. Give a CSV file or a workbook.")
    if os.path.isfile(output) and sources.kind_of(Path(output)) != "model":
        raise InputError(f"{output} exists and is not a saved model. Choose another name for -o.")
    if image is not None:
        check_image_path(image)
    data = sources.read_dataset(file, table)
    model, left_out = sources.fit_outcome(data, data.target, table, quiet=quiet)
    model.save(output)
    assert model.quality is not None
    quality = report.describe_quality(model.quality)
    facts = [("Outcome", data.target), *report.column_facts(data, {data.target: model})]
    say(columns([*facts, ("Fit", quality), ("Saved", output)]))
    if image is not None:
        plot_fit(model, left_out, importance(model), f"{data.target}: {quality}", image)


@main.command()
@click.option("--plot", "image", type=NewFile(), metavar="OUT.png", help="Draw the result.")
def demo(image: str | None) -> None:
    """Compare a local search with the proved optimum."""
    if image is not None:
        check_image_path(image)
    result = run_demo()
    if image is not None:
        plot(result, image)
    leave(success=result.success)


@main.command("compile")
@click.option("--no-progress", "quiet", is_flag=True, help="Show no live progress.")
def compile_ahead(quiet: bool) -> None:
    """Compile all of palm now, so that no solve has to."""
    from palm._api.compiling import cache_folder, compile_all

    if (folder := cache_folder()) is None:
        raise InputError("No cache folder can be written to. Set NUMBA_CACHE_DIR to one that can.")
    started = time.monotonic()
    with spinner("Compiling", False if quiet else None) as tick:
        compile_all(tick)
    seconds = compile_seconds(started)
    done = f"Compiled in {seconds:.1f} s" if seconds else "Already compiled"
    say(f"{done}. The cache is under {folder}.")


@main.command()
def backends() -> None:
    """List the backends, and how to install missing ones."""
    from palm.backends._registry import describe_backends

    rows = [("Backend", "Version", "Licence", "Status")]
    for backend in describe_backends():
        status = "ready" if backend.available else f"missing: {backend.install}"
        rows.append((backend.name, backend.version or "-", backend.licence, status))
    say(columns(rows))
