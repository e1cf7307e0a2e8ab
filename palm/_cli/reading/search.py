"""Turn the flags that say how to search into the arguments of a solve."""

import contextlib
import math
import threading
from collections.abc import Iterator
from dataclasses import dataclass
from importlib import import_module, metadata
from typing import Any

from palm._base.errors import InputError, how_to_install
from palm._cli.flags import SearchFlags, SpaceFlags
from palm._cli.parameters import refuse_shared_files
from palm._cli.shell import invocation, say
from palm._display.progress import is_watched
from palm._fitting.clock import Clock
from palm._tables.text import quote

_CONNECT_SECONDS = 10
_CLOSE_SECONDS = 1
_LEAVING_SECONDS = 0.15  # to print the report and exit
_NEAR_DATA_SECONDS = 60.0
_REMINDER_SECONDS = 60.0  # where no terminal shows the progress
_REMINDER = (
    "Still working. Ctrl-C or SIGTERM ends a search with its best point so far, and --time-limit "
    "sets a limit."
)


@dataclass
class SearchPlan:
    """How a command searches, and the time that it has left."""

    flags: SearchFlags
    clock: Clock  # of --time-limit
    longest: float  # the seconds of a solve that has no other limit
    executor: Any

    @property
    def is_timed(self) -> bool:
        return self.flags.time_limit is not None

    @property
    def draws(self) -> bool:
        return self.flags.plot is not None or self.flags.report is not None

    def before_search(self, share: float) -> Clock:
        """A share of the time left. A checkpoint needs the same fit every time, so all of it."""
        return Clock() if self.flags.checkpoint else self.clock.share(share)

    def reserve(self, seconds: float) -> None:
        """Keep time for what follows the search, but no more than two thirds of what is left."""
        self.clock.deadline -= min(seconds, self.clock.seconds * 2 / 3)

    def arguments(self) -> dict[str, Any]:
        """Those of a solve that starts now."""
        flags, seconds = self.flags, min(self.clock.seconds, self.longest)
        return {
            "backend": flags.backend,
            "abs_gap": flags.abs_gap,
            "rel_gap": flags.rel_gap or 0.0,
            "time_limit": None if seconds == math.inf else seconds,
            "node_limit": flags.node_limit,
            "threads": flags.threads,
            "progress": False if flags.quiet else None,
            "checkpoint": flags.checkpoint,
            "executor": self.executor,
        }


@contextlib.contextmanager
def searching(search: SearchFlags, allowed: SpaceFlags) -> Iterator[SearchPlan]:
    """Start the clock. A cluster is reached before the fit."""
    refuse_shared_files()
    seconds, longest = search.time_limit, math.inf
    is_endless = seconds is None and search.node_limit is None and search.checkpoint is None
    if is_endless and allowed.near_data:  # its point comes soon, but the proof may never
        longest, is_endless = _NEAR_DATA_SECONDS, False
    clock = Clock() if seconds is None else Clock(invocation().started + seconds - _LEAVING_SECONDS)
    if seconds is not None:  # so that what is shared out is really there
        for module in ("scipy.optimize", "scipy.spatial", "palm._solving.run"):
            import_module(module)
    reminder = threading.Timer(_REMINDER_SECONDS, say, [_REMINDER], {"err": True})
    with _connect(search.scheduler) as executor:
        if is_endless and not search.quiet and not is_watched():
            reminder.start()
        try:
            yield SearchPlan(search, clock, longest, executor)
        finally:
            reminder.cancel()


@contextlib.contextmanager
def _connect(address: str | None) -> Iterator[Any]:
    """A client of the Dask scheduler at `address`, or `None` without one."""
    if address is None:
        yield None
        return
    try:
        from distributed import Client
    except ImportError:
        raise InputError(f"--scheduler needs Dask. {how_to_install('dask')}") from None
    # Made in two steps: a client that fails halfway must be closed too, or it hangs at exit.
    client = Client.__new__(Client)
    try:
        _start(client, address)
        yield client
    finally:
        with contextlib.suppress(Exception):  # a frozen scheduler never says goodbye
            client.close(timeout=_CLOSE_SECONDS)


def _start(client: Any, address: str) -> None:
    try:
        if not address.strip():
            raise ValueError("the address is empty")
        client.__init__(address, timeout=_CONNECT_SECONDS, set_as_default=False)
    except (OSError, ValueError) as error:
        raise InputError(
            f"Cannot reach a Dask scheduler at {quote(address)} ({error}). "
            "Start one with `dask scheduler`, and give the address that it prints."
        ) from None
    except Exception as error:  # versions that do not match fail in any way at all
        raise InputError(
            f"The Dask scheduler at {quote(address)} did not understand this client ({error!r}). "
            f"Run it with the same version of distributed, {metadata.version('distributed')}."
        ) from None
