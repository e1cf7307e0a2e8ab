"""The time to write a certificate and to check it, its size, and the checker's memory."""

import os
import statistics
import subprocess
import sys
import tempfile
import time
import warnings
import zipfile
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple
from unittest import mock

import numpy as np
from threadpoolctl import threadpool_limits

import palm
from benchmarks.catalogue import Catalogue
from benchmarks.models.names import HEADLINE, WIDE
from benchmarks.report import Table
from benchmarks.suites import TIGHT
from palm import checker
from palm._certifying.claims import ResultClaim
from palm._certifying.draft import Draft

MOST_INPUTS = 50


class Case(NamedTuple):
    group: str
    name: str
    solve: Callable[..., Any]


class Row(NamedTuple):
    name: str
    group: str
    leaves: int
    write: float
    check: float
    kilobytes: float  # beyond the model
    megabytes: float  # the checker's peak
    verdict: str


def cases(catalogue: Catalogue) -> Iterator[Case]:
    for it in catalogue.problems(HEADLINE):
        solve = partial(palm.minimize, it.model, abs_gap=it.abs_gap, rel_gap=it.rel_gap)
        yield Case("Headline", it.name, solve)
    for it in catalogue.problems(name for name in WIDE if "_rbf" in name):
        solve = partial(palm.minimize, it.model, **TIGHT)
        if (
            it.box.shape[1] <= MOST_INPUTS
            and solve(node_limit=1, threads=1, progress=False).success
        ):
            yield Case("Wide", it.name.removeprefix("wide/"), solve)
    if catalogue.tables and (table := catalogue.tables / "../faults/campaign.csv").exists():
        import pandas as pd

        runs = pd.read_csv(table, index_col="Run")
        amount, purity = (palm.fit(runs.iloc[:, :-2], runs[it]) for it in runs.columns[-2:])
        kappa = statistics.NormalDist().inv_cdf(0.95)
        for least in (95, 97):
            limits = (amount, 80), (purity, least)
            claims = [palm.lcb(it, kappa * it.quality.widening) >= level for it, level in limits]
            yield Case("Window", f"campaign, purity of {least}", partial(palm.window, claims))


@contextmanager
def timing(owner: type, name: str, seconds: list[float]) -> Iterator[None]:
    """Note the CPU time of each call of a method."""
    method = getattr(owner, name)

    def timed(*arguments: Any, **keywords: Any) -> None:
        began = time.process_time()
        method(*arguments, **keywords)
        seconds.append(time.process_time() - began)

    with mock.patch.object(owner, name, timed):
        yield


def run(case: Case, path: Path) -> Row:
    """Writing is the vetting before the solve, and the proof after it."""
    seconds: list[float] = []
    with (
        timing(Draft, "vet", seconds),
        timing(ResultClaim, "certify", seconds),
        warnings.catch_warnings(record=True) as caught,
    ):
        warnings.simplefilter("always")
        case.solve(certificate=path, threads=1, progress=False)
    is_weaker = any(path.name in str(it.message) for it in caught)

    command = [sys.executable, "-I", "-c", _MEASURED, checker.__file__, str(path)]
    alone = os.environ | {"OPENBLAS_NUM_THREADS": "1"}
    lines = subprocess.run(command, env=alone, capture_output=True, text=True).stdout.splitlines()
    verdict = "Refused" if "PROVED." not in lines else "Weaker" if is_weaker else "Proved"
    check, peak = map(float, lines[-1].split())
    with zipfile.ZipFile(path) as archive, np.load(path) as arrays:
        models = ("centres", "weights", "noise")
        held = sum(it.compress_size for it in archive.infolist() if it.filename.startswith(models))
        leaves = sum(len(arrays[name]) for name in arrays if name.endswith(".anchors"))
    size = (path.stat().st_size - held) / 1e3
    return Row(case.name, case.group, leaves, sum(seconds), check, size, peak / 1e6, verdict)


# A child's peak counts that of the process that started it, so a small one starts the checker.
_MEASURED = """
import resource, subprocess, sys
subprocess.run([sys.executable, "-I", *sys.argv[1:]])
used = resource.getrusage(resource.RUSAGE_CHILDREN)
print(used.ru_utime + used.ru_stime, used.ru_maxrss * (1 if sys.platform == "darwin" else 1024))
"""


def measure(catalogue: Catalogue) -> str:
    with tempfile.TemporaryDirectory() as folder, threadpool_limits(1):
        rows = [run(it, Path(folder, f"proof{k}.npz")) for k, it in enumerate(cases(catalogue))]
    titles = ["Problem", "Set", "Leaves", "Write", "Check", "File", "Memory", "Verdict"]
    forms = ["{}", "{}", "{:,}", "{:.2f} s", "{:.1f} s", "{:,.1f} kB", "{:.0f} MB", "{}"]
    table = Table(titles, [list(map(str.format, forms, row)) for row in rows])
    summary = [f"{sum(it.verdict == 'Proved' for it in rows)} of {len(rows)} are proved in full."]
    if headline := [(it.write, it.check) for it in rows if it.group == "Headline"]:
        medians = "A headline model takes a median of {:.2f} s to write and {:.1f} s to check."
        summary.append(medians.format(*np.median(headline, axis=0)))
    most = "None takes more than {:.1f} s to write, {:.1f} s to check, {:,.0f} kB or {:.0f} MB."
    summary.append(most.format(*np.max([row[3:7] for row in rows], axis=0)))
    return f"{table}\n\n{' '.join(summary)}"
