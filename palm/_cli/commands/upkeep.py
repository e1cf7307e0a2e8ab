"""`palm compile` and `palm backends`. Each imports what is slow to load only when it runs."""

import time

import click

from palm._base.errors import InputError
from palm._cli.shell import say
from palm._compiled.clock import compile_seconds
from palm._display.figures import columns
from palm._display.progress import spinner


@click.command("compile")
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


@click.command()
def backends() -> None:
    """List the backends, and how to install missing ones."""
    from palm.backends._registry import describe_backends

    rows = [("Backend", "Version", "Licence", "Status")]
    for backend in describe_backends():
        status = "ready" if backend.available else f"missing: {backend.install}"
        rows.append((backend.name, backend.version or "-", backend.licence, status))
    say(columns(rows))
