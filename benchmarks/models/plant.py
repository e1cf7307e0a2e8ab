"""Three smooth outputs of an invented plant, which pull its inputs different ways."""

import numpy as np

import palm
from benchmarks.models.recipe import Recipe, fit, in_unit_box, standardise
from palm._model.mean import rebuild

OUTPUTS = {"throughput": 0.7, "purity": 0.6, "lifetime": 0.5}  # the share of runs that fall short
_NOISE = 0.03


def margin(recipe: Recipe) -> palm.PosteriorMean:
    """An output less its limit. The three of one seed share their runs."""
    random, dimension = np.random.default_rng([recipe.dimension, recipe.seed]), recipe.dimension
    X = random.random((recipe.size, dimension))
    slopes = random.normal([[0.3], [0.2], [0.0]], [[0.35], [0.45], [1.0]], (3, dimension))
    slopes[2] = -np.abs(slopes[2])
    others = random.normal(size=(3, dimension)) * (random.random((3, dimension)) < 0.6)
    directions = np.vstack([slopes, others])
    ridges = np.sqrt(12.0) * (X - 0.5) @ directions.T / np.linalg.norm(directions, axis=1)
    (first, second, third), bends = ridges.T[:3], ridges.T[3:]
    pair = (X[:, random.choice(dimension, 2, replace=False)] - 0.5).prod(axis=1)
    outputs = np.array(
        [
            first - 0.13 * first**2 - 0.06 * bends[0] ** 2,
            second + 1.6 * pair + 0.25 * np.sin(1.35 * bends[1]),
            2.1 * np.tanh(0.5 * third + 0.25) - 0.04 * bends[2] ** 2,
        ]
    )
    outputs += random.normal(0.0, _NOISE, outputs.shape)
    y = standardise(outputs[list(OUTPUTS).index(recipe.function)])
    model, limit = fit(X, y, recipe.kernel), float(np.quantile(y, OUTPUTS[recipe.function]))
    return in_unit_box(rebuild(model, offset=model.offset - limit))
