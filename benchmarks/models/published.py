"""Fits to published experiments, whose tables are not part of this repository."""

from pathlib import Path

import numpy as np

import palm
from benchmarks.models.recipe import Recipe, fit, in_unit_box, standardise
from palm._base.arrays import Floats

_PV_LAB = "github.com/PV-Lab/Benchmarking, datasets/"
_OLYMPUS = "github.com/aspuru-guzik-group/olympus, src/olympus/datasets/"
# Where each table is, and the sign that makes its last column a thing to minimise.
TABLES = {
    "agnp": (f"{_PV_LAB}AgNP_dataset.csv", 1.0),
    "autoam": (f"{_PV_LAB}AutoAM_dataset.csv", -1.0),
    "benzylation": (f"{_OLYMPUS}dataset_benzylation/data.csv", 1.0),
    "concrete": ("archive.ics.uci.edu, Concrete Compressive Strength", -1.0),
    "crossed_barrel": (f"{_PV_LAB}Crossed barrel_dataset.csv", -1.0),
    "hplc": (f"{_OLYMPUS}dataset_hplc/data.csv", -1.0),
    "p3ht": (f"{_PV_LAB}P3HT_dataset.csv", -1.0),
    "perovskite": (f"{_PV_LAB}Perovskite_dataset.csv", 1.0),
}


def needs_table(name: str) -> bool:
    return name.startswith(tuple(f"{table}_" for table in TABLES))


def path_of(name: str, tables: Path) -> Path:
    return tables / f"{Recipe.named(name).function}.csv"


def read_rows(table: Path) -> Floats:
    rows = np.genfromtxt(table.read_text("utf-8-sig").replace(";", ",").splitlines(), delimiter=",")
    return np.asarray(rows[np.isfinite(rows).all(axis=1)])  # not the header


def fit_table(recipe: Recipe, tables: Path) -> palm.PosteriorMean:
    """Replicates are averaged, and the range of the inputs becomes the unit box."""
    rows = read_rows(path_of(recipe.function, tables))
    X, groups = np.unique(rows[:, :-1], axis=0, return_inverse=True)
    y = TABLES[recipe.function][1] * np.bincount(groups, rows[:, -1]) / np.bincount(groups)
    return in_unit_box(fit((X - X.min(axis=0)) / np.ptp(X, axis=0), standardise(y), recipe.kernel))
