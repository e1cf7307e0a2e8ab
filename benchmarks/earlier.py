"""This checkout of palm beside an earlier one: their solves in turns, and their first runs."""

import os
import pickle
import statistics
import subprocess
import sys
import tempfile
import time
from dataclasses import replace
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np

from benchmarks import own, plain
from benchmarks.problem import Outcome, Problem

THIS_CHECKOUT = Path(__file__).parent.parent
_MODEL = (
    "import numpy, palm; X, y = numpy.load('X.npy'), numpy.load('y.npy'); "
    "model = palm.PosteriorMean.from_data(X, y, lengthscales=0.1, noise=0.01); "
)
_TASKS = {
    "demo": ["-m", "palm", "demo"],
    "mean": ["-c", f"{_MODEL}palm.minimize(model)"],
    "confidence bound": ["-c", f"{_MODEL}palm.minimize(palm.lcb(model))"],
}


def solve_in_turns(
    problem: Problem, limit: float, threads: int, span: float, checkout: Path
) -> Outcome:
    """Taking turns, both checkouts meet the same drift in the machine's speed."""
    own.warm_up()
    model, (component,) = problem.model, problem.model.components
    arrays = {"X": model.X, "alpha": model.alpha, "offset": model.offset} | {
        name: getattr(component, name) for name in ("kernel", "lengthscales", "variance", "shape")
    }
    gaps = {"abs_gap": problem.abs_gap, "rel_gap": problem.rel_gap}
    settings = gaps | {"time_limit": limit, "threads": threads, "progress": False}
    request = arrays, problem.box.T.tolist(), settings
    ours: list[float] = []
    theirs: list[float] = []
    while not ours or own.needs_more(np.add(ours, theirs).tolist(), span):
        outcome = Outcome(*plain.solve(*request))
        ours.append(outcome.seconds)
        theirs.append(Outcome(*_ask(_server(checkout), request)).seconds)
    speed_up = float(np.median(np.divide(theirs, ours)))
    extras = {"earlier": statistics.median(theirs), "speed_up": speed_up}
    return replace(outcome, seconds=statistics.median(ours), extras=extras)


def first_run(
    problem: Problem, limit: float, threads: int, task: str, checkout: Path | None
) -> Outcome:
    """The wall time of a whole process with an empty cache, and then of a second."""
    extras = {}
    for label, root in {"": THIS_CHECKOUT, "earlier ": checkout}.items():
        if root is None:
            continue
        with tempfile.TemporaryDirectory() as scratch:
            np.save(Path(scratch, "X"), problem.model.X)
            np.save(Path(scratch, "y"), problem.model.y)
            environment = os.environ | {"PYTHONPATH": str(root), "NUMBA_CACHE_DIR": scratch}
            for turn in ("first", "second"):
                started = time.perf_counter()
                command = [sys.executable, *_TASKS[task]]
                subprocess.run(command, cwd=scratch, env=environment, check=True, timeout=limit)
                extras[label + turn] = time.perf_counter() - started
    return Outcome("optimal", extras["first"], extras=extras)


@cache
def _server(checkout: Path) -> subprocess.Popen[bytes]:
    """`plain.py` on that checkout, compiled and waiting. It ends with this process."""
    server = subprocess.Popen(
        [sys.executable, "-P", plain.__file__],
        env=os.environ | {"PYTHONPATH": str(checkout)},
        stdin=subprocess.PIPE,
        stdout=subprocess.PIPE,
    )
    X = np.random.default_rng(0).random((30, 2))
    _ask(server, ({"X": X, "alpha": X[:, 0] - 0.5, "lengthscales": 0.1}, [(0, 1)] * 2, {}))
    return server


def _ask(server: subprocess.Popen[bytes], request: tuple[Any, ...]) -> Any:
    assert server.stdin
    assert server.stdout
    pickle.dump(request, server.stdin)
    server.stdin.flush()
    return pickle.load(server.stdout)
