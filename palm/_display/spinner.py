"""A spinner on stderr, for work whose length is not known in advance."""

import contextlib
import time
from collections.abc import Callable, Iterator

from palm._base.errors import InputError

_PATIENCE = 1.0  # seconds before a spinner that nobody asked for appears


@contextlib.contextmanager
def spinner(label: str, shown: bool | None) -> Iterator[Callable[[], None]]:
    """A function to call after each step. `shown=None` means on a terminal, after a second."""
    if shown not in (True, False, None):
        raise InputError(f"progress must be True, False or None, but is {shown!r}.")
    if shown is not None and not shown:
        yield lambda: None
        return

    from rich.console import Console
    from rich.progress import Progress, SpinnerColumn, TimeElapsedColumn

    console = Console(stderr=True)
    watched = console.is_terminal or console.is_jupyter
    display = Progress(
        SpinnerColumn("line"),
        "{task.description}, step {task.completed:.0f}",
        TimeElapsedColumn(),
        console=console,
        transient=watched,
        redirect_stdout=False,
        redirect_stderr=False,
    )
    task, began = display.add_task(label, total=None), time.monotonic()

    def tick() -> None:
        display.advance(task)
        if shown or (watched and time.monotonic() - began > _PATIENCE):
            display.start()

    try:
        yield tick
    finally:
        if display.live.is_started:
            display.stop()
