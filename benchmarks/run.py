"""A run on disk: its settings and machine, and one line for each finished job."""

import json
import os
import platform
import subprocess
from collections.abc import Iterable
from dataclasses import asdict, dataclass
from importlib.metadata import version
from pathlib import Path
from typing import Any

import palm
from benchmarks.catalogue import Catalogue, Job
from benchmarks.problem import Outcome

VERSION = 3
LIBRARIES = ("numpy", "numba", "scipy", "pyscipopt", "maingopy", "botorch")
# The rivals accept constraints violated by 1e-6, so their values can be a little too good.
TOLERANCE = 1e-5


@dataclass(kw_only=True)
class Record(Outcome):
    suite: str
    problem: str
    solver: str
    threads: int
    limit: float
    commit: str = ""

    @property
    def key(self) -> tuple[str, str, str, int]:
        return self.suite, self.problem, self.solver, self.threads

    @property
    def capped(self) -> bool:
        stopped = self.status in ("time_limit", "killed") or self.seconds > self.limit
        return stopped and not self.trials

    @property
    def charged(self) -> float:
        """A solver that reached the cap counts as the cap."""
        return self.limit if self.capped else self.seconds

    @property
    def failed(self) -> bool:
        return self.status.startswith(("failed", "interrupted"))


class Run:
    """`run.json` holds `facts`, and `results.jsonl` the records, of which the latest counts."""

    def __init__(self, folder: Path) -> None:
        self.folder = folder
        self._facts, self._results = folder / "run.json", folder / "results.jsonl"
        self.facts: dict[str, Any] = {}
        if self._facts.exists():
            self.facts = json.loads(self._facts.read_text())
            if self.facts.get("version") != VERSION:
                raise palm.InputError(f"{folder} is in another format. Start a new --run.")
        text = self._results.read_text() if self._results.exists() else ""
        # Whatever follows the last newline was cut short by an interruption.
        records = (Record(**json.loads(line)) for line in text.split("\n")[:-1])
        self.records = {record.key: record for record in records}

    def begin(self, catalogue: Catalogue, jobs: int) -> None:
        """A run keeps to one set of models, so that a name means one problem."""
        models = catalogue.saved and str(catalogue.saved.resolve())
        if self.facts.get("models", models) != models:
            earlier = f"--models {self.facts['models']}" if self.facts["models"] else "no --models"
            raise palm.InputError(
                f"{self.folder} was run with {earlier}. Continue it so, or start a new --run."
            )
        self.facts = {"version": VERSION, "models": models, **_machine()} | self.facts
        self.facts["jobs"] = max(jobs, self.facts.get("jobs", 1))
        self.facts["known"] = catalogue.known_values()
        self.folder.mkdir(parents=True, exist_ok=True)
        _replace(self._facts, json.dumps(self.facts, indent=1))

    def forget(self, jobs: Iterable[Job]) -> None:
        """Drop the records of these jobs, on any number of threads, and those that failed."""
        stale = {job.key[:3] for job in jobs}
        self.records = {
            key: record
            for key, record in self.records.items()
            if not (key[:3] in stale or record.failed)
        }
        _replace(self._results, "".join(map(_line, self.records.values())))

    def holds(self, job: Job) -> bool:
        """Whether the job is done. One that ran out of less time than it has now is not."""
        record = self.records.get(job.key)
        return record is not None and not (record.capped and record.limit < job.limit)

    def add(self, job: Job, outcome: Outcome) -> Record:
        record = Record(
            **asdict(outcome),
            suite=job.suite,
            problem=job.problem.name,
            solver=job.solver,
            threads=job.threads,
            limit=job.limit,
            commit=_commit(),
        )
        self.records[record.key] = record
        with self._results.open("a") as file:
            file.write(_line(record))
        return record

    def best_values(self) -> dict[str, tuple[float, str]]:
        """For each problem, the lowest value known and who found it."""
        found = [
            (value, "the manifest", name) for name, value in self.facts.get("known", {}).items()
        ]
        found += [
            (record.value, record.solver, record.problem)
            for record in self.records.values()
            if record.value is not None
        ]
        return {problem: (value, finder) for value, finder, problem in sorted(found, reverse=True)}

    def contradictions(self) -> list[str]:
        """Every bound that lies above a value that somebody reached."""
        best, found = self.best_values(), []
        for record in self.records.values():
            if record.bound is not None and record.problem in best:
                value, finder = best[record.problem]
                if not record.bound <= value + TOLERANCE * max(1.0, abs(value)):
                    found.append(
                        f"{record.problem}: {record.solver}'s bound {record.bound:.7g} "
                        f"lies above the value {value:.7g} from {finder}."
                    )
        return found


def _line(record: Record) -> str:
    return json.dumps(asdict(record)) + "\n"


def _replace(path: Path, text: str) -> None:
    draft = path.with_suffix(".tmp")
    draft.write_text(text)
    draft.replace(path)


def _machine() -> dict[str, Any]:
    info = Path("/proc/cpuinfo")
    listed = info.read_text().partition("model name")[2] if info.exists() else ""
    return {
        "processor": listed.partition("\n")[0].strip("\t :") or platform.machine(),
        "cores": os.cpu_count(),
        "system": f"{platform.system()} {platform.machine()}",
        "versions": {"Python": platform.python_version()} | {n: version(n) for n in LIBRARIES},
    }


def _commit() -> str:
    command = ["git", "-C", str(Path(__file__).parent), "rev-parse", "--short", "HEAD"]
    try:
        return subprocess.run(command, capture_output=True, text=True).stdout.strip()
    except FileNotFoundError:
        return ""
