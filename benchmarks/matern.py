"""Matérn models in many inputs: a cost under three limits, and confidence bounds."""

from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path

import numpy as np

import palm
from benchmarks.catalogue import Catalogue, Job
from benchmarks.models.names import WIDE
from benchmarks.models.plant import OUTPUTS
from benchmarks.models.recipe import Recipe, in_unit_box
from benchmarks.problem import Problem

# No bound was tuned on these seeds.
PLANTS = (12, 101), (16, 102), (16, 103), (20, 104), (20, 105)  # inputs and seeds
MORE_WIDE = tuple(
    f"wide/{name}_matern52_seed101"
    for name in ("styblinski_d15_n150", "rosenbrock_d20_n200", "dixon_d25_n200", "levy_d25_n200")
)


def limits(catalogue: Catalogue) -> Iterator[Job]:
    saved = sorted(catalogue.saved.glob("limits/*.npz")) if catalogue.saved else []
    problems = [*map(saved_plant, saved), *(plant(catalogue, *it) for it in PLANTS)]
    return catalogue.jobs("limits", problems, "palm", limit=30.0)


def matern(catalogue: Catalogue) -> Iterator[Job]:
    recipes = {name: Recipe.named(name) for name in (*WIDE, *MORE_WIDE)}
    names = [name for name, it in recipes.items() if it.kernel == "matern52" and it.dimension <= 25]
    problems = catalogue.problems(names, abs_gap=0.0, rel_gap=0.02, kappa=2.0)
    problems = (replace(problem, name=f"{problem.name}, LCB") for problem in problems)
    return catalogue.jobs("matern", problems, "palm", limit=10.0)


def plant(catalogue: Catalogue, inputs: int, seed: int) -> Problem:
    tags = f"d{inputs}_n300_matern52_seed{seed}"
    margins = tuple(catalogue.problem(f"{output}_{tags}").model for output in OUTPUTS)
    cost = np.random.default_rng(seed).uniform(10.0, 30.0, inputs)
    return Problem(f"plant_{tags}", margins[0], abs_gap=0.0, cost=cost, margins=margins)


def saved_plant(path: Path) -> Problem:
    """From `X`, `cost`, and a row of `alpha`, `lengthscales`, `variance` and `least` per output."""
    with np.load(path) as file:
        X, cost = file["X"], file["cost"]
        rows = [file[key] for key in ("alpha", "lengthscales", "variance", "least")]
    margins = tuple(
        in_unit_box(
            palm.PosteriorMean(
                X, alpha, kernel="matern52", lengthscales=lengths, variance=variance, offset=-least
            )
        )
        for alpha, lengths, variance, least in zip(*rows, strict=True)
    )
    return Problem(f"limits/{path.stem}", margins[0], abs_gap=0.0, cost=cost, margins=margins)
