"""The exceptions and the warning that palm raises."""


class PalmError(Exception):
    """The root of every error that palm raises."""


class InputError(PalmError, ValueError):
    """An argument, model or file that palm cannot use. The message names the cause and the cure."""


class BackendError(PalmError):
    """A backend cannot run here, or broke its contract."""


class PalmWarning(UserWarning):
    """The answer stands, but the user should know something about it."""
