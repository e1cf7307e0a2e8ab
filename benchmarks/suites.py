"""Which solver runs on which problem."""

import csv
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

import palm
from benchmarks import synthetic
from benchmarks.problem import Problem
from palm._model.mean import rebuild

RIVALS = ("scip", "maingo")
HEADLINE = (
    *("eggholder_n100", "eggholder_n500", "eggholder_n1500", "benzylation_rbf", "autoam_rbf"),
    *("autoam_matern52", "crossed_barrel_rbf", "schwefel_d6_n400", "schwefel_d6_n600", "prior_0"),
)
ACQUISITION = ("benzylation_rbf", "autoam_rbf", "eggholder_n500", "crossed_barrel_rbf")
STUDIES = (
    *(f"eggholder_n{size}" for size in (100, 500, 1000, 1500)),
    *(f"schwefel_d6_n{size}" for size in (200, 400, 600)),
    *(f"schwefel_d{dimension}_n400" for dimension in (2, 4, 8, 10)),
    "prior",
)
QUICK_STUDIES = ("eggholder_n100", "schwefel_d2_n100", "schwefel_d4_n200")
ENDURANCE = "ackley_d20_rbf"
# The five contents of p3ht, in per cent, at the two corners of its model's unit box.
P3HT_RANGE = np.array([[15.0, 0.0, 0.0, 0.0, 0.0], [96.27, 60.0, 70.0, 85.0, 75.0]])


@dataclass(frozen=True)
class Job:
    suite: str
    problem: Problem
    solver: str
    limit: float  # seconds
    threads: int = 1

    @property
    def key(self) -> tuple[str, str, str, int]:
        return self.suite, self.problem.name, self.solver, self.threads


@dataclass(frozen=True)
class Catalogue:
    """The problems of one run: saved models from `models`, and seeded ones kept in `cache`."""

    models: Path | None
    cache: Path
    cap: float
    seeds: int = 1
    quick: bool = False

    def saved(self, name: str) -> Problem:
        return Problem(name, palm.load(self.folder / f"{name}.npz"))

    def seeded(self, name: str) -> Problem:
        path = self.cache / f"{name}.npz"
        if not path.exists():
            self.cache.mkdir(parents=True, exist_ok=True)
            synthetic.generate(name).save(path)
        return Problem(name, palm.load(path))

    @property
    def folder(self) -> Path:
        if self.models is None:
            raise palm.InputError("This suite reads saved models. Give --models FOLDER.")
        return self.models

    def manifest(self) -> list[dict[str, str]]:
        path = self.folder / "manifest.csv"
        if not path.exists():
            raise palm.InputError(f"This suite needs {path}. Without one, run the suite 'folder'.")
        with path.open(newline="", encoding="utf-8") as file:
            return list(csv.DictReader(file))

    def jobs(self, suite: str, problems: Iterable[Problem], *solvers: str) -> Iterator[Job]:
        return (Job(suite, problem, solver, self.cap) for problem in problems for solver in solvers)


def headline(catalogue: Catalogue) -> Iterator[Job]:
    return catalogue.jobs("headline", map(catalogue.saved, HEADLINE), *RIVALS, "lbfgsb", "palm")


def constrained(catalogue: Catalogue) -> Iterator[Job]:
    def variant(name: str, label: str) -> Problem:
        return replace(catalogue.saved(name), name=f"{name}, {label}")

    reaction = replace(
        catalogue.seeded("product_seed0"),
        name="N-benzylation (synthetic), constraint",
        excess=catalogue.seeded("byproduct_seed0").model,
    )
    shared = [
        replace(variant("perovskite_rbf", "sum to 1"), equality=(np.ones(3), 1.0)),
        replace(variant("crossed_barrel_rbf", "four values of n"), levels=4),
        reaction,
    ]
    low, high = P3HT_RANGE
    alone = [
        replace(reaction, name="N-benzylation (synthetic), penalty", penalty=100.0),
        replace(variant("p3ht_rbf", "sum to 100"), equality=(high - low, 100.0 - low.sum())),
    ]
    yield from catalogue.jobs("constrained", shared, *RIVALS, "palm")
    yield from catalogue.jobs("constrained", alone, "palm")


def algebra(catalogue: Catalogue) -> Iterator[Job]:
    def variant(name: str, label: str, **form: Any) -> Problem:
        return replace(catalogue.seeded(f"{name}_seed0"), name=f"{name}, {label}", **form)

    def mixture(ingredients: int, size: int, in_use: int) -> Problem:
        name, total = f"mixture_d{ingredients}_n{size}", (np.ones(ingredients), 1.0)
        return variant(name, f"{in_use} in use", equality=total, in_use=in_use)

    cost = catalogue.seeded("schwefel_d4_n200_seed1").model
    shared = [
        variant("schwefel_d4_n400", "capped product", cap=0.25),
        # Raised by five standard deviations to stay above zero, so the gap is a fifth as wide.
        variant("schwefel_d4_n200", "ratio", divisor=rebuild(cost, offset=5.0), abs_gap=0.02),
        mixture(10, 100, 3),
    ]
    yield from catalogue.jobs("algebra", shared, *RIVALS, "palm")
    yield from catalogue.jobs("algebra", [mixture(30, 200, 5)], "palm")


def acquisition(catalogue: Catalogue) -> Iterator[Job]:
    problems = (
        replace(catalogue.saved(name), name=f"{name}, LCB", kappa=2.0, abs_gap=0.01, rel_gap=0.0)
        for name in ACQUISITION
    )
    return catalogue.jobs("acquisition", problems, "maingo", "botorch", "palm")


def nodes(catalogue: Catalogue) -> Iterator[Job]:
    names = (row["name"] for row in catalogue.manifest() if row["nodes_at_paper_gaps"])
    return catalogue.jobs("nodes", map(catalogue.saved, names), "palm")


def size(catalogue: Catalogue) -> Iterator[Job]:
    names = ("eggholder_n1500", "eggholder_n15000")
    return catalogue.jobs("size", map(catalogue.saved, names), "palm")


def hard(catalogue: Catalogue) -> Iterator[Job]:
    for row in catalogue.manifest():
        if not row["nodes_at_paper_gaps"] and row["name"] != ENDURANCE:
            yield Job("hard", catalogue.saved(row["name"]), "palm", catalogue.cap / 2, threads=2)


def endurance(catalogue: Catalogue) -> Iterator[Job]:
    yield Job("endurance", catalogue.saved(ENDURANCE), "endurance", 5 * catalogue.cap)


def compilation(catalogue: Catalogue) -> Iterator[Job]:
    problem = catalogue.seeded("eggholder_n100_seed0")
    return (Job("compile", problem, solver, limit=600.0) for solver in ("uncached", "cached"))


def studies(catalogue: Catalogue) -> Iterator[Job]:
    names = QUICK_STUDIES if catalogue.quick else STUDIES
    seeded = (f"{name}_seed{seed}" for name in names for seed in range(catalogue.seeds))
    return catalogue.jobs("studies", map(catalogue.seeded, seeded), *RIVALS, "lbfgsb", "palm")


def folder(catalogue: Catalogue) -> Iterator[Job]:
    names = sorted(path.stem for path in catalogue.folder.glob("*.npz"))
    if not names:
        raise palm.InputError(f"{catalogue.folder} holds no .npz file. Write some with model.save.")
    return catalogue.jobs("folder", map(catalogue.saved, names), *RIVALS, "lbfgsb", "palm")


SUITES: dict[str, Callable[[Catalogue], Iterator[Job]]] = {
    "headline": headline,
    "constrained": constrained,
    "algebra": algebra,
    "acquisition": acquisition,
    "nodes": nodes,
    "size": size,
    "hard": hard,
    "endurance": endurance,
    "compile": compilation,
    "studies": studies,
    "folder": folder,
}
REFERENCE_SUITES = [name for name in SUITES if name not in ("studies", "folder")]
