"""Test functions to minimise, each of rows of points in the unit box."""

from collections.abc import Callable

import numpy as np

from palm._base.arrays import Floats

_FROM_BOTORCH = {
    "ackley": "Ackley",
    "dixon": "DixonPrice",
    "griewank": "Griewank",
    "hartmann": "Hartmann",
    "levy": "Levy",
    "michalewicz": "Michalewicz",
    "rastrigin": "Rastrigin",
    "rosenbrock": "Rosenbrock",
    "styblinski": "StyblinskiTang",
    "branin": "Branin",
    "shekel": "Shekel",
}
# The radii of the well and of its influence; the aquifers' transmissivities and heads; the well's
# length and conductivity.
_BOREHOLE_BOX = np.array(
    [
        [0.05, 100, 63070, 63.1, 990, 700, 1120, 9855],
        [0.15, 5e4, 115600, 116, 1110, 820, 1680, 12045],
    ]
)


def evaluate(function: str, X: Floats) -> Floats:
    if function in _OWN:
        return np.asarray(_OWN[function](X))
    import torch
    from botorch import test_functions

    size = {} if function in ("branin", "shekel") else {"dim": X.shape[1]}
    problem = getattr(test_functions, _FROM_BOTORCH[function])(**size)
    low, high = problem.bounds
    points = (low + (high - low) * torch.tensor(X)).clamp(low, high)
    return np.asarray(problem(points))


def _eggholder(X: Floats) -> Floats:
    x, y = 1024.0 * X[:, 0] - 512.0, 1024.0 * X[:, 1] - 512.0 + 47.0
    return np.asarray(-y * np.sin(np.sqrt(abs(y + x / 2))) - x * np.sin(np.sqrt(abs(x - y))))


def _schwefel(X: Floats) -> Floats:
    points = 1000.0 * X - 500.0
    return np.asarray((418.9829 - points * np.sin(np.sqrt(abs(points)))).sum(axis=1))


def _borehole(X: Floats) -> Floats:
    """The flow of water down a well between two aquifers."""
    low, high = _BOREHOLE_BOX
    well, reach, upper, lower, top, bottom, length, conductivity = (low + (high - low) * X).T
    resistance = np.log(reach / well) * (1 + upper / lower)
    resistance += 2 * length * upper / (well**2 * conductivity)
    return np.asarray(2 * np.pi * upper * (top - bottom) / resistance)


def _slope(X: Floats) -> Floats:
    """Falls toward a face in every other input, and has a valley inside the box in the rest."""
    weights = np.linspace(1.0, 0.3, X.shape[1])
    return np.asarray(np.where(np.arange(X.shape[1]) % 2, -X, 2.0 * (X - 0.6) ** 2) @ weights)


_OWN: dict[str, Callable[[Floats], Floats]] = {
    "eggholder": _eggholder,
    "schwefel": _schwefel,
    "borehole": _borehole,
    "slope": _slope,
}
