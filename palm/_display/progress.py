"""The live displays of a solve and of a fit, on stderr."""

from __future__ import annotations

import contextlib
import math
import sys
import threading
import time
from collections.abc import Callable, Iterator, Mapping
from typing import TYPE_CHECKING, NamedTuple, TypeAlias

from palm._algebra.categories import Label
from palm._base.errors import InputError
from palm._display.labels import shorten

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


class Glance(NamedTuple):
    """The state of a search, as far as another thread can read it."""

    fun: float
    bound: float
    nodes: int
    seconds: float
    settings: Mapping[str, Label] | None

    def __str__(self) -> str:
        gap = abs(self.fun - self.bound) if math.isfinite(self.fun) else math.inf
        return (
            f"best {self.fun:.7g}  bound {self.bound:.7g}  gap {gap:.3g}  "
            f"{self.nodes:,} boxes  {self.seconds:.1f} s"
        )

    def offer(self) -> str:
        """The best point so far, for someone who would rather not wait for its proof."""
        if self.settings is None:
            return "  No allowed point has been found yet. Ctrl-C stops the search."
        items = [
            f"{shorten(name)} = {shorten(value) if isinstance(value, str) else f'{value:.6g}'}"
            for name, value in self.settings.items()
        ]
        shown = ", ".join(items[:_MOST_SETTINGS]) + ", ..." * (len(items) > _MOST_SETTINGS)
        return f"  Best so far: {shown}\n  Ctrl-C accepts this point."


class Note(NamedTuple):
    """The state of some other work."""

    state: str
    nodes: int
    seconds: float
    hint: str

    def __str__(self) -> str:
        return f"{self.state}{self.nodes:,} boxes  {self.seconds:.1f} s"

    def offer(self) -> str:
        return self.hint


View: TypeAlias = Glance | Note


class Progress:
    """Shows the search if `wanted` is true; if it is `None`, only long solves that are watched.

    A terminal is redrawn by a thread, since one batch of boxes can take many seconds.
    """

    def __init__(self, wanted: bool | None) -> None:
        self.is_asked = bool(wanted)
        self._announces = self.is_asked or (wanted is None and is_watched())
        self._due = 0.0 if wanted else _QUIET_SECONDS if self._announces else math.inf
        self._glance: Callable[[], View] | None = None
        self._timer: threading.Timer | None = None
        self._live: Live | None = None

    def follow(self, glance: Callable[[], View]) -> None:
        self._glance = glance
        if self._due < math.inf and sys.stderr and sys.stderr.isatty():
            self._timer = threading.Timer(self._due, self._go_live, [glance])
            self._timer.daemon, self._due = True, math.inf
            self._timer.start()

    def _go_live(self, glance: Callable[[], View]) -> None:
        from rich.console import Console
        from rich.live import Live
        from rich.spinner import Spinner
        from rich.text import Text

        dots = Spinner("dots")

        def draw() -> Spinner:
            now = glance()
            dots.update(text=Text(f"{now}\n{now.offer()}"))  # names are not markup
            return dots

        self._live = Live(
            get_renderable=draw,
            console=Console(stderr=True),
            transient=True,
            redirect_stdout=False,
            redirect_stderr=False,
        )
        self._live.start(refresh=True)

    def announce_compiling(self) -> None:
        """Say once that the wait is the compiler's."""
        if self._announces:
            self._announces = False
            if self._live is None:
                print(COMPILING, file=sys.stderr, flush=True)
            else:
                self._live.console.print(COMPILING, highlight=False)

    def update(self, seconds: float) -> None:
        """Print a line if one is due, where stderr is no terminal."""
        if seconds < self._due or self._glance is None:
            return
        line = str(self._glance())
        if is_watched():  # a notebook redraws a line after a carriage return
            print(f"\r{line:<100}", end="", file=sys.stderr, flush=True)
            self.is_asked, self._due = True, seconds + _REDRAW_SECONDS
        else:
            print(line, file=sys.stderr, flush=True)
            self._due = seconds + _LOG_SECONDS

    def close(self, line: str | None) -> None:
        """End with a last line, if anyone asked for the display."""
        if self._timer is not None:
            self._timer.cancel()
            self._timer.join()
        if self._live is not None:
            self._live.stop()
        if self.is_asked and line is not None:
            print(f"\r{line:<100}" if is_watched() else line, file=sys.stderr)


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
