"""The checker's bounds lie below a 50-digit evaluation, whatever the witnesses are."""

import json

import mpmath
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from palm import checker
from palm._certifying import envelope
from property_tests.certificates import KINDS, outcome
from property_tests.reference import correlation

COUNT, WIDTH = 4, 2
MEAN, VARIANCE = ({"op": op, "of": [0, 1], "model": 0} for op in ("mean", "variance"))
NODES = [
    MEAN,
    VARIANCE,
    {"op": "power", "of": [3], "number": 0.5},
    {"op": "product", "of": [2, 0]},
    {"op": "hinge", "of": [2]},
    {"op": "exp", "of": [1]},
    {"op": "power", "of": [0], "number": 2},
    {"op": "sum", "of": [7, 8], "factors": [2, 0.5], "constant": 0.1},
    {"op": "log", "of": [9]},
    {"op": "mean", "of": [10, 0], "model": 0},
]


def exact_values(kernel, length, arrays, x):
    """Of each node, for a variance of 2."""

    def kernels(z):
        distances = (mpmath.norm(mpmath.matrix(z) - mpmath.matrix(it)) for it in centres)
        return mpmath.matrix([correlation(kernel, 1.5, it / length, mpmath) for it in distances])

    def mean(z):
        return 2 * mpmath.fdot(arrays["weights"].tolist(), kernels(z))

    centres = arrays["centres"].tolist()
    gram = mpmath.matrix([list(kernels(it)) for it in centres])
    gram += mpmath.diag(arrays["noise"].tolist()) / 2
    f, v = mean(x), 2 * (1 - mpmath.fdot(kernels(x), mpmath.lu_solve(gram, kernels(x))))
    total = 2 * mpmath.exp(x[1]) + x[0] ** 2 / 2 + 0.1
    rest = max(f, 0), mpmath.exp(x[1]), x[0] ** 2, total, mpmath.log(total)
    return [*x, f, v, mpmath.sqrt(v), f * x[0], *rest, mean([mpmath.log(total), x[0]])]


def random_model(rng, kernel, length):
    arrays = {
        "centres": rng.normal(size=(COUNT, WIDTH)) * 10 ** rng.uniform(-1.5, 0),
        "weights": rng.normal(size=COUNT),
        "noise": 10 ** rng.uniform(-8, 0, COUNT),
    }
    spec = {name: name for name in arrays} | {"kernel": kernel, "shape": 1.5, "variance": 2}
    spec |= {"origin": [0, 0], "lengthscales": [length] * 2, "order": checker.SMOOTHNESS[kernel]}
    spec["envelopes"] = {}
    for side, sign in checker.SIDES.items() if kernel == "rbf" else ():
        centre = arrays["centres"][0] + length * rng.normal(size=WIDTH)
        unit, offsets = abs(arrays["weights"]).max(), (arrays["centres"] - centre) / length
        top = envelope._top(-sign * arrays["weights"] / unit, offsets / 2**0.5)
        spec["envelopes"][side] = {"centre": centre.tolist(), "top": unit * (1.001 * top + 1e-9)}
    return spec, arrays


@pytest.mark.parametrize("kernel", checker.SMOOTHNESS)
@settings(max_examples=settings().max_examples // 8)
@given(seed=st.integers(0, 2**32))
@mpmath.workdps(50)
def test_every_bound_lies_below_its_node(kernel, seed):
    rng = np.random.default_rng(seed)
    spec, arrays = random_model(rng, kernel, length := 10 ** rng.uniform(-1, 0.5))
    header = {"format": checker.FORMAT, "version": 1, "kind": "infeasible", "tolerance": 0}
    header |= {"inputs": [{"ranges": [[0, 1]], "integer": False}] * WIDTH, "nodes": NODES}
    header |= {"models": [spec], "rules": [], "claims": [], "point": None, "drift": None}
    nodes = checker.parse(json.dumps(header | {"bound": None}), arrays).nodes
    centre = arrays["centres"][0] + rng.normal(size=WIDTH) * rng.choice([0, 0.1, 1]) * length
    corners = centre + np.outer([-1, 1], 10 ** rng.uniform(-3, 0, WIDTH))
    anchor = rng.uniform(-1.5, 1.5, WIDTH).clip(-1, 1)

    def exact(ball):
        mantissa, exponent = ball.mid().man_exp()
        return mpmath.ldexp(int(mantissa), int(exponent))

    places = [[1, *map(mpmath.mpf, t)] for t in (anchor, *rng.choice([-1.0, 1.0], (2, WIDTH)))]
    points = [
        [(a * (1 - s) + b * (1 + s)) / 2 for a, b, s in zip(*corners.tolist(), t[1:], strict=True)]
        for t in places
    ]
    values = [exact_values(kernel, length, arrays, x) for x in points]
    for method in (checker.LINES, checker.TAYLOR, checker.ENVELOPE):
        box = checker.BoxBounds(nodes, checker.balls(corners), anchor, method)
        for index, side in np.ndindex(len(nodes), 2):
            with checker.exactly():
                bound = box.below(index, sign := 1 - 2 * side)
                plane = list(map(exact, bound.plane))
                radius = float(sum(it.rad() for it in bound.plane)) * 1.01 + 1e-45
            for t, value in zip(places, values, strict=True):
                assert bound.floor <= sign * value[index] + 1e-45
                assert mpmath.fdot(plane, t) - radius <= sign * value[index]


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(len(KINDS)))
def test_a_random_problem_of_each_kind(seed, tmp_path):
    assert outcome(seed, tmp_path) == ("proved", "")
