"""What a model's name says, and the steps that every maker shares."""

import re
import warnings
from dataclasses import dataclass

import numpy as np
from scipy.stats import qmc

import palm
from palm._base.arrays import Floats
from palm._model.mean import rebuild, record_of

_MOST_FITTED = 1500  # rows that choose the hyperparameters
_TAG = r"_(d|n|seed|)(\d+)(?=_|$)"


@dataclass(frozen=True)
class Recipe:
    folder: str
    function: str
    kernel: str
    dimension: int
    size: int
    seed: int
    even: bool  # whether no points crowd round the best

    @classmethod
    def named(cls, name: str) -> "Recipe":
        folder, _, stem = name.rpartition("/")
        numbers = {tag or "seed": int(digits) for tag, digits in re.findall(_TAG, stem)}
        kernel = re.search(r"matern\d\d", stem)
        function = re.sub(rf"{_TAG}|_(rbf|matern\d\d|even)", "", stem)
        counts = (numbers.get(tag, 0) for tag in ("d", "n", "seed"))
        return cls(folder, function, kernel[0] if kernel else "rbf", *counts, "_even" in stem)


def latin_hypercube(size: int, dimension: int, random: np.random.Generator) -> Floats:
    return np.asarray(qmc.LatinHypercube(dimension, rng=random).random(size))


def standardise(y: Floats) -> Floats:
    return np.asarray((y - y.mean()) / y.std())


def in_unit_box(model: palm.PosteriorMean) -> palm.PosteriorMean:
    return rebuild(model, domain=np.outer([0.0, 1.0], np.ones(model.dimension)))


def fit(X: Floats, y: Floats, kernel: str = "rbf") -> palm.PosteriorMean:
    """`palm.fit`. Of many rows only the first choose the hyperparameters."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", palm.PalmWarning)  # a poor fit is still a fair test
        model = palm.fit(X[:_MOST_FITTED], y[:_MOST_FITTED], kernel=kernel, progress=False)
    if len(X) <= _MOST_FITTED:
        return model
    (component,), uncertainty = model.components, record_of(model).uncertainty
    assert uncertainty is not None
    return palm.PosteriorMean.from_data(
        X,
        y,
        kernel=kernel,
        lengthscales=component.lengthscales,
        variance=component.variance,
        noise=float(np.mean(uncertainty.noise)),
        offset=model.offset,
    )
