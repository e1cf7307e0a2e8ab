"""The program and its small commands. Each imports what is slow to load only when it runs."""

import time

import click

from palm._base.errors import InputError
from palm._cli.demo import run_demo
from palm._cli.fit import fit
from palm._cli.flags import Picture
from palm._cli.optimize import maximize, minimize
from palm._cli.pareto import pareto
from palm._cli.shell import CommandGroup, leave, say
from palm._cli.suggest import suggest
from palm._cli.verify import verify
from palm._cli.window import window
from palm._compiled.clock import compile_seconds
from palm._display.figures import columns
from palm._display.plot import plot
from palm._display.progress import spinner


@click.group(cls=CommandGroup, context_settings={"help_option_names": ["-h", "--help"]})
@click.version_option(package_name="palm-mean", prog_name="palm")
def main() -> None:
    """Find the proved global optimum of a Gaussian process.

    \b
    palm demo
    palm maximize runs.csv --target yield

    The exit status is 0 when the gap closed, 1 when the search stopped early or nothing is
    feasible, and 2 for bad input. verify exits with 0 only if every claim holds.
    """


for command in (minimize, maximize, suggest, pareto, verify, window, fit):
    main.add_command(command)


@main.command()
@click.option("--plot", "image", type=Picture(), metavar="OUT.png", help="Draw the result.")
def demo(image: str | None) -> None:
    """Compare a local search with the proved optimum."""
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
