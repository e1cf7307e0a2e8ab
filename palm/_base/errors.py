"""The exceptions and the warning that palm raises."""

import itertools
import sys
import traceback
import warnings


class PalmError(Exception):
    """The root of every error that palm raises."""


class InputError(PalmError, ValueError):
    """An argument, model or file that palm cannot use. The message names the cause and the cure."""


class BackendError(PalmError):
    """A backend cannot run here, or broke its contract."""


class PalmWarning(UserWarning):
    """The answer stands, but the user should know something about it."""


def warn(message: str) -> None:
    """Give a `PalmWarning` that points at the user's own call, however deep palm is by then."""
    frames = traceback.walk_stack(sys._getframe())
    modules = (frame.f_globals.get("__name__", "") for frame, _ in frames)
    own = list(itertools.takewhile(lambda name: name.startswith("palm."), modules))
    warnings.warn(message, PalmWarning, stacklevel=1 + len(own))
