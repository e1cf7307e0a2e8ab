"""The exceptions and the warning that palm raises, and how it knows the caller's own."""

import itertools
import signal
import sys
import traceback
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from types import FrameType


class PalmError(Exception):
    """The root of every error that palm raises."""


class InputError(PalmError, ValueError):
    """An argument, model or file that palm cannot use. The message names the cause and the cure."""


class BackendError(PalmError):
    """A backend cannot run here, or broke its contract."""


class PalmWarning(UserWarning):
    """The answer stands, but the user should know something about it."""


def how_to_install(extra: str) -> str:
    """The sentence that tells a user to add one of palm's extras."""
    return f"In your clone of palm, run: pip install '.[{extra}]'"


def warn(message: str) -> None:
    """Give a `PalmWarning` that points at the user's own call, however deep palm is by then."""
    frames = traceback.walk_stack(sys._getframe())
    modules = (frame.f_globals.get("__name__", "") for frame, _ in frames)
    own = list(itertools.takewhile(lambda name: name.startswith("palm."), modules))
    warnings.warn(message, PalmWarning, stacklevel=1 + len(own))


def reraise_if_callers(error: BaseException) -> None:
    """Call this first in any `except` that is broad, or catches `OSError` or `RuntimeError`.

    The caller's signal handler can raise anything at any line, and most often a `TimeoutError`.
    That is raised again here, even if another library has wrapped it in an error of its own.
    """
    running = {frame for frame, _ in traceback.walk_stack(sys._getframe())}
    link: BaseException | None = error
    while link is not None:
        frames = [frame for frame, _ in traceback.walk_tb(link.__traceback__)]
        if link is not error and running.intersection(frames[:1]):
            break  # the caller was already handling this one
        if any(itertools.starmap(_interrupts, itertools.pairwise(frames))):
            raise link
        link = link.__context__


def _interrupts(caller: FrameType, callee: FrameType) -> bool:
    """Whether the callee is installed for a signal, or was passed the frame that it interrupted."""
    handlers = map(signal.getsignal, signal.valid_signals())
    if any(getattr(handler, "__code__", None) is callee.f_code for handler in handlers):
        return True
    return any(
        argument is caller
        for value in callee.f_locals.values()
        for argument in (value if type(value) is tuple else [value])
    )


@contextmanager
def ignoring(*kinds: type[Exception]) -> Iterator[None]:
    """`contextlib.suppress`, for all but the caller's own exceptions."""
    try:
        yield
    except kinds as error:
        reraise_if_callers(error)
