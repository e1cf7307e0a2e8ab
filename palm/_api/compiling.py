"""Compile everything ahead of time, by rehearsing small solves of each kind."""

import os
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any, cast

import numpy as np

from palm._api.builders import lcb, sample
from palm._api.functions import at_most
from palm._api.pareto import pareto
from palm._api.solve import minimize
from palm._bounds.sums.loops import screen
from palm._model.mean import PosteriorMean
from palm._objective.terms import evaluate


def compile_all(tick: Callable[[float], None] = lambda share: None) -> None:
    """Compile or load each of palm's compiled functions. `tick` gets the share that is done."""
    rehearsals = list(_rehearsals())
    for done, rehearse in enumerate(rehearsals):
        tick(done / len(rehearsals))
        rehearse()


def cache_folder() -> str | None:
    """The folder that holds all of the compiled code, unless none can be written to."""
    folders = [cast(Any, function).stats.cache_path for function in (evaluate, screen)]
    return os.path.commonpath(folders) if all(folders) else None


def _rehearsals() -> Iterator[Callable[[], object]]:
    """Between them, these call every compiled function, with the types that any solve gives it."""
    settings: dict[str, Any] = {"node_limit": 300, "threads": 1, "progress": False}
    solve = partial(minimize, backend="native", **settings)
    narrow, rugged, blend = _model(2, 40, 0.2), _model(18, 100, 1.2), _model(30, 40, 1.0)
    yield partial(solve, narrow, exclude=narrow.X, apart=0.01)
    yield partial(solve, lcb(narrow))
    yield partial(solve, lcb(narrow) + narrow * narrow)
    yield partial(solve, sample(narrow, seed=0), node_limit=12)
    yield partial(solve, rugged, [(0, 1)] * 18, node_limit=12)
    yield partial(solve, blend, [(0, 1)] * 30, constraints=at_most(5, range(30)))
    yield partial(pareto, [narrow, _model(2, 20, 0.3)], maximize=[False, True], **settings)


def _model(dimension: int, size: int, lengthscale: float) -> PosteriorMean:
    """A fit to noise, which has many valleys."""
    random = np.random.default_rng(0)
    X, y = random.random((size, dimension)), random.normal(size=size)
    return PosteriorMean.from_data(X, y, lengthscales=lengthscale, noise=1e-2)
