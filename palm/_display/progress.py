"""The live displays of a solve and of a fit, on stderr."""

from __future__ import annotations

import contextlib
import sys
import time
from collections.abc import Callable, Iterator
from typing import TYPE_CHECKING

from palm._base.errors import InputError
from palm._display.labels import shorten
from palm._problem.result import Result

if TYPE_CHECKING:
    from rich.live import Live

_QUIET_SECONDS = 1.0  # before a display that nobody asked for appears
_REDRAW_SECONDS = 0.2
_LOG_SECONDS = 5.0  # between lines, where stderr is a file
_MOST_SETTINGS = 20
COMPILING = "Compiling palm for this machine. That takes a few seconds, and happens only once."


def is_watched() -> bool:
    """Whether stderr is a terminal or a notebook."""
    return "ipykernel" in sys.modules or bool(sys.stderr and sys.stderr.isatty())


class Progress:
    """Shows the search if `wanted` is true; if it is `None`, only long solves that are watched."""

    def __init__(self, wanted: bool | None) -> None:
        self._asked = bool(wanted)
        self._due = 0.0 if wanted else float("inf")
        if wanted is None and is_watched():
            self._due = _QUIET_SECONDS
        self._live: Live | None = None
        self._announces = self._due < float("inf")

    def announce_compiling(self) -> None:
        """Say once that the wait is the compiler's."""
        if self._announces:
            self._announces = False
            if self._live is None:
                print(COMPILING, file=sys.stderr, flush=True)
            else:
                self._live.console.print(COMPILING, highlight=False)

    def update(self, seconds: float, current: Callable[[], Result]) -> None:
        if seconds < self._due:
            return
        line = _describe(result := current())
        if sys.stderr and sys.stderr.isatty():
            self._redraw("\n".join([line, *_offer(result)]))
            self._due = seconds + _REDRAW_SECONDS
        elif is_watched():  # a notebook redraws a line after a carriage return
            print(f"\r{line:<100}", end="", file=sys.stderr, flush=True)
            self._asked, self._due = True, seconds + _REDRAW_SECONDS
        else:
            print(line, file=sys.stderr, flush=True)
            self._due = seconds + _LOG_SECONDS

    def _redraw(self, text: str) -> None:
        from rich.console import Console
        from rich.live import Live
        from rich.spinner import Spinner
        from rich.text import Text

        if self._live is None:
            self._spinner = Spinner("dots")
            self._live = Live(
                self._spinner,
                console=Console(stderr=True),
                transient=True,
                redirect_stdout=False,
                redirect_stderr=False,
            )
            self._live.start()
        self._spinner.update(text=Text(text))  # names are not markup

    def close(self, result: Result | None) -> None:
        if self._live is not None:
            self._live.stop()
        if self._asked and result is not None:
            line = f"{_describe(result)}  {result.status}"
            print(f"\r{line:<100}" if is_watched() else line, file=sys.stderr)


def _describe(result: Result) -> str:
    return (
        f"best {result.fun:.7g}  bound {result.bound:.7g}  gap {result.gap:.3g}  "
        f"{result.nodes:,} boxes  {result.seconds:.1f} s"
    )


def _offer(result: Result) -> list[str]:
    """The best point so far, for someone who would rather not wait for its proof."""
    if result.settings is None:
        return ["  No allowed point has been found yet. Ctrl-C stops the search."]
    settings = [
        f"{shorten(name)} = {shorten(value) if isinstance(value, str) else format(value, '.6g')}"
        for name, value in result.settings.items()
    ]
    shown = ", ".join(settings[:_MOST_SETTINGS]) + ", ..." * (len(settings) > _MOST_SETTINGS)
    return [f"  Best so far: {shown}", "  Ctrl-C accepts this point."]


@contextlib.contextmanager
def spinner(label: str, shown: bool | None) -> Iterator[Callable[..., None]]:
    """A function to call after each step, with the share of the work that is done, if known.

    `shown=None` means on a terminal, after a second.
    """
    if shown not in (True, False, None):
        raise InputError(f"progress must be True, False or None, but is {shown!r}.")
    if shown is not None and not shown:
        yield lambda share=None: None
        return

    from rich.console import Console
    from rich.progress import BarColumn, Progress, TaskProgressColumn, TimeElapsedColumn

    console = Console(stderr=True)
    watched = console.is_terminal or console.is_jupyter
    display = Progress(
        "{task.description}",
        BarColumn(bar_width=24),
        TaskProgressColumn(),
        TimeElapsedColumn(),
        console=console,
        transient=watched,
        redirect_stdout=False,
        redirect_stderr=False,
    )
    task, began = display.add_task(label, total=None), time.monotonic()

    def tick(share: float | None = None) -> None:
        if share is not None:
            display.update(task, total=1.0, completed=share)
        if shown or (watched and time.monotonic() - began > _QUIET_SECONDS):
            display.start()

    try:
        yield tick
    finally:
        if display.live.is_started:
            display.stop()
