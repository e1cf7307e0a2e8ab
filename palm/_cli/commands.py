"""The commands. Each imports what is slow to load only when it runs."""

import os
import sys
from pathlib import Path

import click

import palm
from palm._algebra.expressions import Expression
from palm._base.errors import InputError
from palm._cli import records, report, sources, trust
from palm._cli.demo import run_demo
from palm._cli.figures import columns
from palm._cli.flags import (
    NewFile,
    NonNegative,
    PickleFlags,
    SearchFlags,
    SpaceFlags,
    TableFlags,
    flags,
)
from palm._cli.shell import STOPPED_EARLY, ListsBounds, Program, say
from palm._cli.study import Study, connect, open_study
from palm._display.canvas import check_image_path
from palm._display.plot import plot
from palm._model.mean import record_of
from palm._problem.result import Result

_FILE = click.Path(exists=True, allow_dash=True, path_type=Path)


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

        FILE is a CSV, TSV or xlsx table with one row for each experiment, which is fitted first,
        or a saved model.""",
    )
    @click.argument("file", type=_FILE)
    @flags("table", TableFlags)
    @flags("allowed", SpaceFlags)
    @flags("search", SearchFlags)
    @flags("pickle", PickleFlags)
    def optimize(
        file: Path, table: TableFlags, allowed: SpaceFlags, search: SearchFlags, pickle: PickleFlags
    ) -> None:
        _check_before_fitting(search)
        with connect(search.scheduler) as executor:
            study = open_study(file, table, pickle, allowed, quiet=search.quiet)
            result = getattr(palm, name)(study.model, **study.arguments(search, executor))
        if result.x is not None:
            trust.warn_of_extrapolation(study, result.x)
        found = "" if result.success else " found so far"
        heading = f"{extreme.capitalize()} predicted {study.target}{found}:"
        _finish(study, result, search, heading, maximize=name == "maximize")


_add_optimizer("minimize", "lowest")
_add_optimizer("maximize", "highest")


@main.command(cls=ListsBounds)
@click.argument("file", metavar="TABLE", type=_FILE)
@click.option("--maximize/--minimize", help="Which way is better. Default: --minimize.")
@click.option(
    "--acquisition",
    type=click.Choice(["cb", "ei", "std"]),
    default="cb",
    help="Confidence bound (the default), expected improvement, or uncertainty alone.",
)
@click.option("--kappa", type=NonNegative(), help="Standard deviations in the bound. Default: 2.")
@click.option("--best", type=float, help="The value to improve on. Default: the best in the table.")
@flags("table", TableFlags)
@flags("allowed", SpaceFlags)
@flags("search", SearchFlags)
@flags("pickle", PickleFlags)
def suggest(
    file: Path,
    maximize: bool,
    acquisition: str,
    kappa: float | None,
    best: float | None,
    table: TableFlags,
    allowed: SpaceFlags,
    search: SearchFlags,
    pickle: PickleFlags,
) -> None:
    """Propose the next experiment.

    It is the proved optimum of a score that weighs the prediction against its uncertainty.
    """
    if (kappa is not None and acquisition != "cb") or (best is not None and acquisition != "ei"):
        raise InputError("--kappa goes with --acquisition cb, and --best with --acquisition ei.")
    _check_before_fitting(search)
    with connect(search.scheduler) as executor:
        study = open_study(file, table, pickle, allowed, quiet=search.quiet)
        score, label = _score(study, acquisition, kappa, best, maximize=maximize)
        solve = palm.maximize if maximize or acquisition != "cb" else palm.minimize
        result = solve(score, **study.arguments(search, executor))
    aim = "learn about" if acquisition == "std" else "maximise" if maximize else "minimise"
    _finish(
        study, result, search, f"Next experiment to {aim} {study.target}:", label, maximize=maximize
    )


def _score(
    study: Study, acquisition: str, kappa: float | None, best: float | None, *, maximize: bool
) -> tuple[Expression, str]:
    model = study.model
    is_log = record_of(model).log_outcome is not None
    if acquisition == "std":
        return palm.std(model), "standard deviation"
    if acquisition == "cb":
        kappa = 2.0 if kappa is None else kappa
        bound, sign = (palm.ucb, "+") if maximize else (palm.lcb, "-")
        return bound(model, kappa=kappa), f"mean {sign} {kappa:g} sd" + " on the log scale" * is_log
    if best is None:
        seen = model.predict(model.X) if model.y is None else model.y
        best = float(seen.max() if maximize else seen.min())
    improvement = palm.expected_improvement(model, best=best, maximize=maximize)
    return improvement, f"expected improvement on {best:g}" + " on the log scale" * is_log


def _check_before_fitting(search: SearchFlags) -> None:
    if search.plot is not None:
        check_image_path(search.plot)


def _finish(
    study: Study,
    result: Result,
    search: SearchFlags,
    heading: str,
    acquisition: str | None = None,
    *,
    maximize: bool,
) -> None:
    if result.x is not None:
        trust.warn_of_impossible(study, result.x)
    if search.json:
        record = records.of_result(study, result, maximize=maximize)
        say(records.as_json(study, record | ({"acquisition": acquisition} if acquisition else {})))
    else:
        say(report.of_result(study, result, heading, maximize=maximize, score=acquisition))
    if search.plot is not None:
        plot(result, search.plot)
    sys.exit(0 if result.success else STOPPED_EARLY)


@main.command()
@click.argument("file", metavar="TABLE", type=_FILE)
@click.option(
    "-o", "--output", type=NewFile(), required=True, metavar="MODEL.npz", help="The file to write."
)
@flags("table", TableFlags)
@click.option("--no-progress", "quiet", is_flag=True, help="Show no live progress.")
def fit(file: Path, output: str, table: TableFlags, quiet: bool) -> None:
    """Fit a model to a table and save it."""
    if sources.kind_of(file) != "table":
        raise InputError(f"{file} is a fitted model already. Give a CSV, TSV or xlsx table.")
    if os.path.isfile(output) and sources.kind_of(Path(output)) != "model":
        raise InputError(f"{output} exists and is not a saved model. Choose another name for -o.")
    data = sources.read_dataset(file, table)
    model = sources.fit_outcome(data, data.target, table, quiet=quiet)
    model.save(output)
    facts = [("Outcome", data.target), *report.column_facts(data, {})]
    if model.quality is not None:
        facts.append(("Fit", report.describe_quality(model.quality)))
    say(columns([*facts, ("Saved", output)]))


@main.command()
@click.option("--plot", "image", type=NewFile(), metavar="OUT.png", help="Draw the result.")
def demo(image: str | None) -> None:
    """Compare a local search with the proved optimum."""
    if image is not None:
        check_image_path(image)
    result = run_demo()
    if image is not None:
        plot(result, image)
    sys.exit(0 if result.success else STOPPED_EARLY)


@main.command()
def backends() -> None:
    """List the backends, and how to install missing ones."""
    from palm.backends._registry import describe_backends

    rows = [("Backend", "Version", "Licence", "Status")]
    for backend in describe_backends():
        status = "ready" if backend.available else f"missing: {backend.install}"
        rows.append((backend.name, backend.version or "-", backend.licence, status))
    say(columns(rows))
