"""Models fitted to seeded data: the paper's studies, a stand-in for its reaction, and blends."""

import numpy as np
from scipy.stats import qmc

import palm
from benchmarks.models.functions import evaluate
from benchmarks.models.recipe import Recipe, fit, in_unit_box, latin_hypercube, standardise
from palm._base.arrays import Floats
from palm._model.components import kernel_matrix
from palm._model.mean import rebuild

# Flow rate, ratio of bromide to amine, ratio of solvent to amine, and temperature.
REACTION_BOX = np.array([[0.2, 1.0, 0.5, 110.0], [0.4, 5.0, 1.0, 150.0]])
BYPRODUCT_LIMIT = 5.0
# The function, inputs and points of a study whose name leaves them out.
_DESIGNS = {
    "eggholder": ("eggholder", 2, 0),
    "ackley": ("ackley", 0, 300),
    "styblinski": ("styblinski", 0, 400),
    "noisefree_borehole": ("borehole", 8, 120),
    "noisefree_branin": ("branin", 2, 60),
    "noisefree_hartmann6": ("hartmann", 6, 200),
}


def generate(recipe: Recipe) -> palm.PosteriorMean:
    study, random = recipe.function, np.random.default_rng(recipe.seed)
    if study in ("product", "byproduct"):  # in the reaction's own box
        X, product, byproduct = _reaction(random)
        y = -standardise(product) if study == "product" else byproduct - BYPRODUCT_LIMIT
        return rebuild(fit(X, y), domain=REACTION_BOX)
    if study == "collapsed_lengthscale":  # a failed fit: flat, with a needle at each point
        X, y = latin_hypercube(80, 3, random), standardise(random.normal(size=80))
        return in_unit_box(palm.PosteriorMean.from_data(X, y, lengthscales=1e-5, noise=1e-10))
    if study == "prior":
        return in_unit_box(_prior_draw(random))
    if study == "mixture":
        X, y = _mixture(recipe.size, recipe.dimension, random)
    else:
        function, dimension, size = _DESIGNS.get(study, (study, 0, 0))
        X = latin_hypercube(recipe.size or size, recipe.dimension or dimension, random)
        y = evaluate(function, X)
    return in_unit_box(fit(X, standardise(y), recipe.kernel))


def _prior_draw(random: np.random.Generator) -> palm.PosteriorMean:
    """With the hyperparameters that drew it, which so few points could not reveal."""
    dimension, size = int(random.integers(6, 11)), int(random.integers(200, 601))
    X = latin_hypercube(size, dimension, random)
    prior = palm.Component("rbf", random.gamma(2.0, 0.1, dimension))
    factor = np.linalg.cholesky(kernel_matrix([prior], X, X) + 1e-8 * np.eye(size))
    y = standardise(factor @ random.standard_normal(size))
    return palm.PosteriorMean.from_data(X, y, lengthscales=prior.lengthscales, noise=1e-6)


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
    X = qmc.scale(latin_hypercube(78, 4, random), *REACTION_BOX)
    flow, ratio, solvent, temperature = X.T
    extent = 0.12 * ratio / (flow * (1.0 + solvent)) * np.exp((temperature - 130.0) / 25.0)
    product = (np.exp(-0.1 * extent) - np.exp(-extent)) / 0.9
    byproduct = 1.0 - np.exp(-extent) - product
    throughput = 400.0 * flow / (1.0 + solvent) * random.normal(1.0, 0.03, (2, len(X)))
    return X, throughput[0] * product, throughput[1] * byproduct
