"""How a long step is dropped when time is up."""

import time


class DeadlineError(Exception):
    """palm's own signal. It is no `TimeoutError`, which a caller may raise at any moment."""


def check_deadline(deadline: float) -> None:
    if time.monotonic() > deadline:
        raise DeadlineError
