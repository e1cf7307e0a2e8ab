"""At the bench: many rows predicted or chosen from, and solves with steps."""

import statistics
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from pathlib import Path

import numpy as np

import palm
from benchmarks import own
from benchmarks.catalogue import Catalogue
from benchmarks.models.names import HEADLINE
from benchmarks.problem import Problem
from benchmarks.report import Table
from palm._model.mean import rebuild

RUNS, INPUTS, SIZES = 500, 6, (10_000, 100_000)
STEPS = 20, 100, 1000  # across each input's range
LIMIT, SPAN = 1.0, 0.05  # seconds: for a solve without steps, and of repeats
MODELS = (
    *HEADLINE,
    *("agnp_matern52", "hplc_rbf", "p3ht_rbf", "noisefree_hartmann6_rbf", "ackley_d12_rbf"),
    *("wide/levy_d15_n150_rbf", "wide/ackley_d30_n200_rbf"),
)
NAMES = [f"x{position + 1}" for position in range(INPUTS)]

_COMMAND = "from palm._cli import main; main()"
_SUGGEST = (
    "import numpy, palm; rows = numpy.load('rows.npy')\n"
    "palm.suggest(palm.load('model.npz'), maximize=True, batch=8, candidates=rows)"
)
_WORKS = {
    "`palm predict`, from a saved model, with a limit": [
        *(_COMMAND, "predict", "model.npz", "rows.csv", "--limit", "y >= 1", "-o", "out.csv")
    ],
    "`palm.suggest`, a batch of 8": [_SUGGEST],
    "`palm suggest --candidates`, a batch of 8, with its fit": [
        *(_COMMAND, "suggest", "screen.csv", "--maximize", "--candidates", "--batch", "8")
    ],
}
_PEAK = "import atexit, runpy; peak = runpy.run_path({!r})['own_peak']; "
_PEAK += "atexit.register(lambda: print(peak()))\n"


def write_files(folder: Path, count: int) -> None:
    """A table of runs, its model, and so many rows both alone and as that table's candidates."""
    rng = np.random.default_rng(0)
    X, rows = rng.random((RUNS, INPUTS)).round(4), rng.random((count, INPUTS)).round(4)
    y = np.sin(5 * X + np.arange(INPUTS)).sum(axis=1) + 2 * X[:, 0] * X[:, 1]
    y = (y + 0.1 * rng.normal(size=RUNS)).round(4)
    if not (folder / "model.npz").exists():
        palm.fit(X, y, feature_names=NAMES, target_name="y").save(folder / "model.npz")
    np.save(folder / "rows.npy", rows)
    np.savetxt(folder / "rows.csv", rows, "%g", ",", header=",".join(NAMES), comments="")
    with (folder / "screen.csv").open("w") as file:
        np.savetxt(file, np.c_[X, y], "%g", ",", header=",".join([*NAMES, "y"]), comments="")
        np.savetxt(file, rows, "%g", ",", newline=",\n")


def process(folder: Path, code: str, *arguments: str) -> tuple[float, float]:
    """The seconds and megabytes of a new process, from its start to its exit."""
    code = _PEAK.format(str(Path(__file__).with_name("memory.py"))) + code
    started = time.perf_counter()
    done = subprocess.run(
        [sys.executable, "-c", code, *arguments], cwd=folder, check=True, capture_output=True
    )
    return time.perf_counter() - started, float(done.stdout.split()[-1])


def lists() -> Iterator[str | Table]:
    costs: dict[str, list[tuple[float, float]]] = {label: [] for label in _WORKS}
    with tempfile.TemporaryDirectory() as scratch:
        for count in SIZES:
            write_files(Path(scratch), count)
            for label, work in _WORKS.items():
                costs[label].append(process(Path(scratch), *work))
    rows = [
        [label, f"{few:.1f} s", f"{many:.1f} s", f"{many / few:.1f}", f"{peak:.0f} MB"]
        for label, ((few, _), (many, peak)) in costs.items()
    ]
    yield Table(["Work", *(f"{count:,} rows" for count in SIZES), "Ratio", "Peak memory"], rows)
    seconds, peak = np.max([many for _, many in costs.values()], axis=0)
    yield f"With {SIZES[-1]:,} rows, none takes more than {seconds:.1f} s or {peak:.0f} MB."


def solve_seconds(problem: Problem, steps: int | None, limit: float) -> float:
    """The median, with the choices made anew each time. A solve that is stopped takes for ever."""
    times: list[float] = []
    while sum(times) < SPAN:
        started, bounds = time.perf_counter(), list(problem.box.T)
        if steps:
            bounds = [palm.Choice(np.linspace(*ends, steps + 1)) for ends in bounds]
        model = rebuild(problem.model)
        result = palm.minimize(model, bounds, time_limit=limit, threads=1, progress=False)
        times.append(time.perf_counter() - started if result.success else np.inf)
    return statistics.median(times)


def steps(problems: Iterator[Problem]) -> Iterator[str | Table]:
    ratios = []
    for problem in problems:
        if (plain := solve_seconds(problem, None, LIMIT)) < np.inf:
            ratios.append([solve_seconds(problem, count, 2 * LIMIT) / plain for count in STEPS])
    rows = [
        [f"{count:,}", f"{np.median(own):.2f}", f"{own.max():.2f}", f"{np.sum(own <= 2)}"]
        for count, own in zip(STEPS, np.transpose(ratios), strict=True)
    ]
    header = ["Steps on every input", "Median time, against none", "Largest", "Within twice"]
    yield Table(header, rows)
    yield (
        f"Of {len(ratios)} models that close within {LIMIT:g} s without steps, the median takes "
        f"{np.median(ratios):.2f} times as long with them."
    )


def measure(catalogue: Catalogue) -> str:
    own.warm_up()
    return "\n\n".join(map(str, [*lists(), *steps(catalogue.problems(MODELS))]))
