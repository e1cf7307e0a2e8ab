"""Solves by palm's public names alone, so that any checkout of it can run this file.

Each pickled request on stdin gets one pickled answer on stdout.
"""

import pickle
import sys
import time
from typing import Any

import palm


def solve(arrays: dict[str, Any], box: Any, settings: dict[str, Any]) -> tuple[Any, ...]:
    """The fields of an `Outcome`, timed from arrays to result."""
    started = time.perf_counter()
    result = palm.minimize(palm.PosteriorMean(**arrays), box, backend="native", **settings)
    seconds = time.perf_counter() - started
    return str(result.status), seconds, result.fun, result.bound, result.nodes


if __name__ == "__main__":
    while sys.stdin.buffer.peek(1):
        pickle.dump(solve(*pickle.load(sys.stdin.buffer)), sys.stdout.buffer)
        sys.stdout.buffer.flush()
