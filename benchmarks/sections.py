"""Benchmarks that are not a race between solvers. Each module's `measure` gives its own tables."""

import importlib
import pickle
import subprocess
import sys
import tempfile
import time
import warnings
from collections.abc import Iterator
from pathlib import Path

from benchmarks.catalogue import Catalogue, Job, Topic
from benchmarks.problem import Outcome

# The longest come first, so that the cores finish together.
SECTIONS = (
    "regret",
    "regions",
    "steps",
    "embedding",
    "certificates",
    "campaigns",
    "draws",
    "composed",
    "fitting",
    "bench",
    "ablation",
    "backends",
    "rounds",
    "cluster",
)
ON_TWO_CORES = ("composed", "cluster")
LIMIT = 3600.0  # seconds


def jobs(name: str, catalogue: Catalogue) -> Iterator[Job]:
    yield Job(name, Topic(name, catalogue), "section", LIMIT, 1 + (name in ON_TWO_CORES))


def write(topic: Topic, limit: float, threads: int) -> Outcome:
    """In a process of its own, which unlike a worker may start others."""
    started = time.perf_counter()
    with tempfile.TemporaryDirectory() as scratch:
        page = Path(scratch, "page.md")
        command = [sys.executable, "-m", __name__, str(page)]
        subprocess.run(command, input=pickle.dumps(topic), check=True, timeout=limit)
        return Outcome("measured", time.perf_counter() - started, text=page.read_text("utf-8"))


if __name__ == "__main__":
    warnings.simplefilter("ignore")  # a poor fit is still a fair test
    name, catalogue = pickle.load(sys.stdin.buffer)
    text = importlib.import_module(f"benchmarks.{name}").measure(catalogue)
    Path(sys.argv[1]).write_text(text, "utf-8")
