"""An embedding's bound and plan, against brute force on small random hosts."""

import itertools
import math

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import palm
from benchmarks.embedding.spec import HOSTS, HostSpec

EXAMPLES = max(settings().max_examples // 25, 2)
SOLVERS = [*((kind,) for kind in HOSTS), ("pyomo", "scip")]


def random_host(rng):
    """Two links over two continuous inputs, an integer and a binary, and all its points on a grid.

    The links share an input, or one feeds the other. Outputs come from the formula, not from palm.
    """
    X, alpha, length = rng.random((8, 2)), rng.normal(size=8), rng.uniform(0.2, 0.5)
    X[:2] = [[0.0], [1.0]]
    alpha /= 2 * np.abs(alpha).sum()
    stretch = np.array([1.0, 3.0])

    def formula(*inputs):
        distances = sum((x[:, None] - X[:, axis]) ** 2 for axis, x in enumerate(inputs))
        return 0.5 + np.exp(-0.5 * distances / length**2) @ alpha

    smooth = palm.PosteriorMean(X, alpha, lengthscales=length, offset=0.5)
    stepped = palm.PosteriorMean(X * stretch, alpha, lengthscales=length * stretch, offset=0.5)
    spec = HostSpec(maximize=bool(rng.integers(2)), offset=rng.normal())
    for upper, is_integer in (1, False), (1, False), (3, True), (1, True):
        spec.column(0, upper, 0.05 * rng.normal(), is_integer)
    first, second = (spec.column(0, 1, rng.normal()) for _ in range(2))
    is_chained = rng.integers(2)
    spec.links += [(smooth, [0, 1], first), (stepped, [first if is_chained else 0, 2], second)]

    line = np.linspace(0, 1, 41)
    grid = np.array(list(itertools.product(line, line, range(4), range(2)))).T
    middle = formula(grid[0], grid[1])
    points = np.vstack([grid, middle, formula(middle if is_chained else grid[0], grid[2] / 3)]).T
    allowed = np.ones(len(points), dtype=bool)
    for _ in range(rng.integers(1, 4)):
        row = rng.normal(size=6) * [1, 1, 0.3, 0.5, 8, 8] * (rng.random(6) < 0.7)
        row[first] += not row.any()
        limit = np.quantile(points @ row, rng.uniform(0.1, 0.7)) + 1e-4
        spec.row(dict(enumerate(row)), high=limit)
        allowed &= points @ row <= limit
    return spec, points[allowed]


@pytest.mark.parametrize("host", SOLVERS, ids="-".join)
@settings(max_examples=EXAMPLES)
@given(seed=st.integers(0, 2**32 - 1), rel_gap=st.sampled_from([0.0, 0.02]))
def test_no_point_of_a_grid_beats_the_bound_at_any_time(host, seed, rel_gap):
    spec, points = random_host(np.random.default_rng([seed, SOLVERS.index(host)]))
    (embedding, _, variables), seen = spec.embed(*host), []
    result = embedding.solve(rel_gap=rel_gap, abs_gap=2e-3, callback=seen.append)
    sign = -1 if spec.maximize else 1
    objectives = spec.offset + points @ [column.cost for column in spec.columns]
    least = (sign * objectives).min(initial=math.inf)
    assert max(sign * step.bound for step in (*seen, result)) <= least + 1e-7
    if result.status != "infeasible":
        values = np.array([result.value(variable) for variable in variables])
        assert result.success
        assert result.gap <= max(2e-3, rel_gap * abs(result.fun))
        assert spec.objective(values) == pytest.approx(result.fun, abs=1e-9)
        assert spec.violation(values) <= 1e-6
        assert spec.link_error(values) <= 1e-9
