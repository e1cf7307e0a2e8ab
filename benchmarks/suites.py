"""Which solver runs on which problem."""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

import palm
from benchmarks import sections
from benchmarks.catalogue import RIVALS, Catalogue, Job
from benchmarks.matern import limits, matern
from benchmarks.models.names import EASIER, HARD, HEADLINE, LOOPS, WIDE
from benchmarks.models.recipe import Recipe
from benchmarks.problem import Problem
from palm._model.mean import rebuild

ACQUISITION = ("benzylation_rbf", "autoam_rbf", "eggholder_n500", "crossed_barrel_rbf")
STUDIES = (
    *(f"eggholder_n{size}" for size in (100, 500, 1000, 1500)),
    *(f"schwefel_d6_n{size}" for size in (200, 400, 600)),
    *(f"schwefel_d{dimension}_n400" for dimension in (2, 4, 8, 10)),
    "prior",
)
QUICK_STUDIES = ("eggholder_n100", "schwefel_d2_n100", "schwefel_d4_n200")
WIDE_FOR_RIVALS = (
    *("wide/ackley_d15_n150_rbf", "wide/rastrigin_d20_n200_matern52", "wide/levy_d30_n200_rbf"),
)
# One deep basin, and many.
INPUTS = {"ackley": (2, 3, 4, 6, 10, 20, 50, 100), "schwefel": (2, 3, 4, 6, 10, 20)}
# Proofs that take seconds. Closed forms prove the first mean, and spectral bounds the others.
LONG_MEANS = ("styblinski_d8_rbf", "schwefel_d10_n400", "prior_4")
SIZES = (200, 400, 800, 1400, 2000)
TIGHT = {"abs_gap": 0.01, "rel_gap": 0.0}
SHORT, LONG = 5.0, 60.0  # seconds for a model of the larger sets
LARGE_TABLES = ("concrete_matern52", "hplc_matern52")
# The five contents of p3ht, in per cent, at the two corners of its model's unit box.
P3HT_RANGE = np.array([[15.0, 0.0, 0.0, 0.0, 0.0], [96.27, 60.0, 70.0, 85.0, 75.0]])


def headline(catalogue: Catalogue) -> Iterator[Job]:
    catalogue = replace(catalogue, rival_cap=catalogue.headline_cap)
    return catalogue.jobs("headline", catalogue.problems(HEADLINE), *RIVALS, "lbfgsb", "palm")


def inputs(catalogue: Catalogue) -> Iterator[Job]:
    for function, dimensions in INPUTS.items():
        names = (f"wide/{function}_d{d}_n{np.clip(15 * d, 60, 400)}_rbf" for d in dimensions)
        problems, solvers = catalogue.problems(names, **TIGHT), (*RIVALS, "lbfgsb", "palm")
        for job in catalogue.jobs("inputs", problems, *solvers, limit=catalogue.rival_cap):
            yield replace(job, series=function) if job.is_rival else job


def wide(catalogue: Catalogue) -> Iterator[Job]:
    problems = list(catalogue.problems(["ackley_d20_rbf", *WIDE], **TIGHT))
    yield from catalogue.jobs("wide", problems, "lbfgsb", "palm", limit=SHORT)
    yield from catalogue.jobs("wide", (p for p in problems if p.name in WIDE_FOR_RIVALS), *RIVALS)


def loops(catalogue: Catalogue) -> Iterator[Job]:
    problems = catalogue.problems(LOOPS, **TIGHT)
    return catalogue.jobs("loops", problems, "lbfgsb", "palm", limit=SHORT)


def easier(catalogue: Catalogue) -> Iterator[Job]:
    return _beside_earlier("easier", EASIER, catalogue)


def hard(catalogue: Catalogue) -> Iterator[Job]:
    return _beside_earlier("hard", HARD, catalogue)


def _beside_earlier(suite: str, names: Iterable[str], catalogue: Catalogue) -> Iterator[Job]:
    for job in catalogue.jobs(suite, catalogue.problems(names), "palm"):
        if catalogue.earlier:
            settings = job.settings | {"checkout": catalogue.earlier}
            job = replace(job, solver="paired", settings=settings)
        yield job


def threads(catalogue: Catalogue) -> Iterator[Job]:
    fine = {"abs_gap": 0.001, "rel_gap": 0.0}
    loop = catalogue.problem("loops/styblinski_d8_n100", improvement=True, **TIGHT)
    problems = [
        *catalogue.problems(LONG_MEANS, **fine),
        catalogue.problem("wide/levy_d15_n150_matern52", **TIGHT),
        _confidence_bound(catalogue.problem("schwefel_d6_n600", **fine)),
        *map(_confidence_bound, catalogue.problems(["hplc_rbf"], **TIGHT)),
        replace(loop, name=f"{loop.name}, log EI"),
    ]
    for job in catalogue.jobs("threads", problems, "palm"):
        yield from (job, replace(job, threads=2))


def size(catalogue: Catalogue) -> Iterator[Job]:
    names = [f"eggholder_n{size}_seed1" for size in (1500, 15000)]
    yield from catalogue.jobs("size", catalogue.problems(names), "traced")
    names = [f"wide/ackley_d30_n{size}_rbf_seed1" for size in SIZES]
    yield from catalogue.jobs("size", catalogue.problems(names, **TIGHT), "traced")


def constrained(catalogue: Catalogue) -> Iterator[Job]:
    def variant(name: str, label: str, **form: Any) -> Iterator[Problem]:
        return (replace(p, name=f"{name}, {label}") for p in catalogue.problems([name], **form))

    reaction = replace(
        catalogue.problem("product"),
        name="N-benzylation (synthetic), constraint",
        excess=catalogue.problem("byproduct").model,
    )
    shared = [
        *variant("perovskite_rbf", "sum to 1", equality=(np.ones(3), 1.0)),
        *variant("crossed_barrel_rbf", "four values of n", levels=4),
        reaction,
    ]
    low, high = P3HT_RANGE
    alone = [
        replace(reaction, name="N-benzylation (synthetic), penalty", penalty=100.0),
        *variant("p3ht_rbf", "sum to 100", equality=(high - low, 100.0 - low.sum())),
    ]
    yield from catalogue.jobs("constrained", shared, *RIVALS, "palm")
    yield from catalogue.jobs("constrained", alone, "palm")


def algebra(catalogue: Catalogue) -> Iterator[Job]:
    def variant(name: str, label: str, **form: Any) -> Problem:
        return replace(catalogue.problem(f"{name}_seed0"), name=f"{name}, {label}", **form)

    def mixture(ingredients: int, size: int, in_use: int) -> Problem:
        name, total = f"mixture_d{ingredients}_n{size}", (np.ones(ingredients), 1.0)
        return variant(name, f"{in_use} in use", equality=total, in_use=in_use)

    cost = catalogue.problem("schwefel_d4_n200_seed1").model
    shared = [
        variant("schwefel_d4_n400", "capped product", cap=0.25),
        # Raised by five standard deviations to stay above zero, so the gap is a fifth as wide.
        variant("schwefel_d4_n200", "ratio", divisor=rebuild(cost, offset=5.0), abs_gap=0.02),
        mixture(10, 100, 3),
    ]
    patient = replace(catalogue, rival_cap=3 * catalogue.rival_cap)  # palm takes longer here too
    yield from patient.jobs("algebra", shared, *RIVALS, "palm")
    yield from catalogue.jobs("algebra", [mixture(30, 200, 5)], "palm")


def acquisition(catalogue: Catalogue) -> Iterator[Job]:
    problems = map(_confidence_bound, catalogue.problems(ACQUISITION, **TIGHT))
    return catalogue.jobs("acquisition", problems, "maingo", "botorch", "palm")


def few(catalogue: Catalogue) -> Iterator[Job]:
    names = (name for name in LOOPS if Recipe.named(name).dimension <= 6)
    return catalogue.jobs("few", _acquisitions(catalogue, names), "botorch", "palm", limit=SHORT)


def several(catalogue: Catalogue) -> Iterator[Job]:
    names = (name for name in LOOPS if 8 <= Recipe.named(name).dimension <= 12)
    problems = list(_acquisitions(catalogue, names))
    for problem in map(_confidence_bound, catalogue.problems(LARGE_TABLES, rel_gap=0.0)):
        problems.append(replace(problem, abs_gap=0.01 * np.ptp(problem.model.y)))
    for job in catalogue.jobs("several", problems, "palm", limit=LONG):
        yield replace(job, threads=2)


def many(catalogue: Catalogue) -> Iterator[Job]:
    names = (name for name in WIDE if Recipe.named(name).kernel == "rbf")
    problems = map(_confidence_bound, catalogue.problems(names, abs_gap=0.0, rel_gap=0.02))
    return catalogue.jobs("many", problems, "palm", limit=2.0)


def race(catalogue: Catalogue) -> Iterator[Job]:
    return catalogue.jobs("race", _acquisitions(catalogue, [*LOOPS, *WIDE]), "race", limit=1.0)


def _confidence_bound(problem: Problem) -> Problem:
    return replace(problem, name=f"{problem.name}, LCB", kappa=2.0)


def _acquisitions(catalogue: Catalogue, names: Iterable[str]) -> Iterator[Problem]:
    for problem in catalogue.problems(names, **TIGHT):
        yield _confidence_bound(problem)
        yield replace(problem, name=f"{problem.name}, log EI", improvement=True)


def compilation(catalogue: Catalogue) -> Iterator[Job]:
    problem = catalogue.problem("eggholder_n100")
    for task in ("demo", "mean", "confidence bound"):
        settings = {"task": task, "checkout": catalogue.earlier}
        yield Job("compile", replace(problem, name=task), "first", 600.0, settings=settings)


def studies(catalogue: Catalogue) -> Iterator[Job]:
    names = QUICK_STUDIES if catalogue.quick else STUDIES
    seeded = (f"{name}_seed{seed}" for name in names for seed in range(catalogue.seeds))
    return catalogue.jobs("studies", catalogue.problems(seeded), *RIVALS, "lbfgsb", "palm")


def folder(catalogue: Catalogue) -> Iterator[Job]:
    if catalogue.saved is None:
        raise palm.InputError("This suite reads saved models. Give --models FOLDER.")
    names = sorted(path.stem for path in catalogue.saved.glob("*.npz"))
    if not names:
        raise palm.InputError(f"{catalogue.saved} holds no .npz file. Write some with model.save.")
    return catalogue.jobs("folder", catalogue.problems(names), *RIVALS, "lbfgsb", "palm")


SUITES: dict[str, Callable[[Catalogue], Iterator[Job]]] = {
    "headline": headline,
    "inputs": inputs,
    "wide": wide,
    "loops": loops,
    "constrained": constrained,
    "algebra": algebra,
    "limits": limits,
    "acquisition": acquisition,
    "few": few,
    "several": several,
    "many": many,
    "matern": matern,
    "race": race,
    "easier": easier,
    "hard": hard,
    "threads": threads,
    "size": size,
    "compile": compilation,
    "studies": studies,
    "folder": folder,
    **{name: partial(sections.jobs, name) for name in sections.SECTIONS},
}
REFERENCE_SUITES = [name for name in SUITES if name not in ("studies", "folder")]
