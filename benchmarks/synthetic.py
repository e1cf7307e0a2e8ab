"""Models fitted to seeded data: the paper's studies, a stand-in for its reaction, and blends."""

import re
import warnings

import numpy as np
from scipy.stats import qmc

import palm
from palm._base.arrays import Floats
from palm._model.components import kernel_matrix
from palm._model.mean import rebuild

# Flow rate, ratio of bromide to amine, ratio of solvent to amine, and temperature.
REACTION_BOX = np.array([[0.2, 1.0, 0.5, 110.0], [0.4, 5.0, 1.0, 150.0]])
BYPRODUCT_LIMIT = 5.0


def generate(name: str) -> palm.PosteriorMean:
    """The model that a name such as `schwefel_d6_n400_seed2` or `prior_seed0` describes."""
    number = {key: int(digits) for key, digits in re.findall(r"_([a-z]+)(\d+)", name)}
    random = np.random.default_rng(number["seed"])
    study = name.partition("_")[0]
    if study == "eggholder":
        X = _latin_hypercube(number["n"], 2, random)
        y = _eggholder(1024.0 * X - 512.0)
    elif study == "schwefel":
        X = _latin_hypercube(number["n"], number["d"], random)
        y = _schwefel(1000.0 * X - 500.0)
    elif study == "prior":
        X, y = _prior_draw(random)
    elif study == "mixture":
        X, y = _mixture(number["n"], number["d"], random)
    else:
        X, product, byproduct = _reaction(random)
        if study == "byproduct":
            return _fit(X, byproduct - BYPRODUCT_LIMIT, REACTION_BOX)
        return _fit(X, -_standardise(product), REACTION_BOX)
    return _fit(X, _standardise(y), np.outer([0.0, 1.0], np.ones(X.shape[1])))


def _eggholder(points: Floats) -> Floats:
    x, y = points[:, 0], points[:, 1] + 47.0
    return np.asarray(-y * np.sin(np.sqrt(abs(y + x / 2))) - x * np.sin(np.sqrt(abs(x - y))))


def _schwefel(points: Floats) -> Floats:
    return np.asarray((418.9829 - points * np.sin(np.sqrt(abs(points)))).sum(axis=1))


def _prior_draw(random: np.random.Generator) -> tuple[Floats, Floats]:
    dimension, size = int(random.integers(6, 11)), int(random.integers(200, 601))
    X = _latin_hypercube(size, dimension, random)
    prior = palm.Component("rbf", random.gamma(2.0, 0.1, dimension))
    factor = np.linalg.cholesky(kernel_matrix([prior], X, X) + 1e-8 * np.eye(size))
    return X, factor @ random.standard_normal(size)


def _mixture(size: int, dimension: int, random: np.random.Generator) -> tuple[Floats, Floats]:
    """Blends of two to six ingredients, and Scheffé's quadratic with random coefficients."""
    counts = random.integers(2, 7, (size, 1))
    is_used = random.random((size, dimension)).argsort(axis=1) < counts
    X = random.exponential(size=(size, dimension)) * is_used
    X /= X.sum(axis=1, keepdims=True)
    alone, pairs = random.normal(size=dimension), random.normal(0.0, 4.0, (dimension, dimension))
    return X, X @ alone + np.einsum("ni,ij,nj->n", X, np.triu(pairs, 1), X)


def _reaction(random: np.random.Generator) -> tuple[Floats, Floats, Floats]:
    """Space-time yields of two first-order steps in series, at 78 invented experiments."""
    X = qmc.scale(_latin_hypercube(78, 4, random), *REACTION_BOX)
    flow, ratio, solvent, temperature = X.T
    extent = 0.12 * ratio / (flow * (1.0 + solvent)) * np.exp((temperature - 130.0) / 25.0)
    product = (np.exp(-0.1 * extent) - np.exp(-extent)) / 0.9
    byproduct = 1.0 - np.exp(-extent) - product
    throughput = 400.0 * flow / (1.0 + solvent) * random.normal(1.0, 0.03, (2, len(X)))
    return X, throughput[0] * product, throughput[1] * byproduct


def _latin_hypercube(size: int, dimension: int, random: np.random.Generator) -> Floats:
    return np.asarray(qmc.LatinHypercube(dimension, rng=random).random(size))


def _standardise(y: Floats) -> Floats:
    return np.asarray((y - y.mean()) / y.std())


def _fit(X: Floats, y: Floats, box: Floats) -> palm.PosteriorMean:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", palm.PalmWarning)  # a poor fit is still a fair test
        return rebuild(palm.fit(X, y, kernel="rbf", progress=False), domain=box)
