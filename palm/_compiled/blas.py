"""BLAS on one thread, for as long as palm's own linear algebra runs."""

import threading
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from functools import cache
from typing import Any

_lock, _limit = threading.Lock(), ExitStack()
_users: list[object] = []


@cache
def _libraries() -> Any:
    import scipy.linalg  # noqa: F401 (it has a BLAS of its own, which must be loaded to be found)
    from threadpoolctl import ThreadpoolController

    return ThreadpoolController().select(user_api="blas")


@contextmanager
def one_blas_thread() -> Iterator[None]:
    """The last solve to leave restores the user's setting.

    With more threads, results would depend on their number, and NumPy's and SciPy's pools would
    spin against each other on small matrices.
    """
    user = object()
    try:
        with _lock:
            _users.append(user)
            if len(_users) == 1:
                _limit.enter_context(_libraries().limit(limits=1))
        yield
    finally:
        with _lock:
            if user in _users:
                _users.remove(user)
            if not _users:
                _limit.close()
