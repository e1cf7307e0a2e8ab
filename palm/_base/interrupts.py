"""Tells palm's own deadline, and a library's failure, from an exception of the caller's."""

import inspect
import itertools
import signal
import time
import traceback
from types import FrameType


class DeadlineError(Exception):
    """palm's own signal to drop a step. It is no `TimeoutError`, which a caller may raise."""


def check_deadline(deadline: float) -> None:
    if time.monotonic() > deadline:
        raise DeadlineError


def reraise_interrupt(error: BaseException) -> None:
    """Raise the error again if a signal handler raised it. Call this first in a wide `except`.

    A handler runs in the midst of any code, and may raise any type. It is known by its frame.
    """
    cause: BaseException | None = error
    while cause is not None:  # a library may have wrapped it
        frames = (frame for frame, _ in traceback.walk_tb(cause.__traceback__))
        if any(itertools.starmap(_is_handler, itertools.pairwise(frames))):
            raise cause
        cause = cause.__cause__


def _is_handler(interrupted: FrameType, frame: FrameType) -> bool:
    """Whether it is installed for some signal, or was passed the frame that it interrupted."""
    handlers = map(signal.getsignal, signal.valid_signals())
    if any(getattr(handler, "__code__", None) is frame.f_code for handler in handlers):
        return True
    names, rest, _, values = inspect.getargvalues(frame)
    more = values.get(rest or "")
    arguments = [*map(values.get, names), *(more if isinstance(more, tuple) else ())]
    return any(argument is interrupted for argument in arguments)
