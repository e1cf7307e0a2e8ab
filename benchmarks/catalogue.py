"""Where a run's problems come from, and how long each solver may take."""

import csv
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, NamedTuple

import palm
from benchmarks import models
from benchmarks.models import published
from benchmarks.problem import Problem

RIVALS = ("scip", "maingo")
BUILT = Path(__file__).parent / "runs" / "models"


class Topic(NamedTuple):
    """In place of a problem: a module that measures and writes a section for itself."""

    name: str
    catalogue: "Catalogue"


@dataclass(frozen=True)
class Job:
    suite: str
    problem: Problem | Topic
    solver: str
    limit: float  # seconds
    threads: int = 1
    settings: dict[str, Any] = field(default_factory=dict)  # further arguments of the solver
    series: str = ""  # of ever harder problems, which ends once the solver has reached its limit

    @property
    def is_rival(self) -> bool:
        return self.solver in RIVALS

    @property
    def key(self) -> tuple[str, str, str, int]:
        return self.suite, self.problem.name, self.solver, self.threads


@dataclass(frozen=True, kw_only=True)
class Catalogue:
    """A model is read from `saved` if it is there. Otherwise it is built, and kept in `built`."""

    saved: Path | None = None
    tables: Path | None = None
    built: Path = BUILT
    earlier: Path | None = None  # a checkout of palm to compare with
    cap: float = 120.0
    rival_cap: float = 10.0
    headline_cap: float = 120.0  # for the rivals, which need that long to be worth comparing
    span: float = 1.0  # seconds of repeats: a shared machine's speed drifts
    seeds: int = 1
    quick: bool = False

    def problem(self, name: str, **form: Any) -> Problem:
        if (path := self._file(name)) is None:
            print(f"Building {name}.", flush=True)
            path = self.built / f"{name}.npz"
            path.parent.mkdir(parents=True, exist_ok=True)
            models.build(name, self.tables).save(path)
        return Problem(name, palm.load(path), **form)

    def problems(self, names: Iterable[str], **form: Any) -> Iterator[Problem]:
        """Those that need a missing table are left out, with a word on where to get it."""
        for name in names:
            if published.needs_table(name) and not self._file(name) and not self._has_table(name):
                table = published.path_of(name, self.tables or Path("FOLDER"))
                print(
                    f"Skipping {name}. Save {published.TABLES[table.stem][0]} as {table}, "
                    f"and give --tables {table.parent}."
                )
            else:
                yield self.problem(name, **form)

    def jobs(
        self, suite: str, problems: Iterable[Problem], *solvers: str, limit: float | None = None
    ) -> Iterator[Job]:
        """`limit` is a tighter one than the cap, for all but the rivals."""
        limit = min(self.cap, limit or self.cap)
        for problem in problems:
            for solver in solvers:
                if solver in RIVALS:
                    yield Job(suite, problem, solver, self.rival_cap)
                else:
                    yield Job(suite, problem, solver, limit, settings={"span": self.span})

    def known_values(self) -> dict[str, float]:
        """The lowest values known for the saved models, from any `manifest.csv` beside them."""
        known = {}
        for path in self.saved.glob("**/manifest.csv") if self.saved else ():
            for row in csv.DictReader(path.read_text("utf-8").splitlines()):
                name = (path.parent / row["name"]).relative_to(self.saved or "").as_posix()
                known[name] = float(row["best_known"])
                if "best_known_lcb" in row:
                    known[f"{name}, LCB"] = float(row["best_known_lcb"])
                    known[f"{name}, log EI"] = -float(row["best_known_log_ei"])
        return known

    def _file(self, name: str) -> Path | None:
        paths = (folder / f"{name}.npz" for folder in (self.saved, self.built) if folder)
        return next((path for path in paths if path.exists()), None)

    def _has_table(self, name: str) -> bool:
        return self.tables is not None and published.path_of(name, self.tables).exists()
