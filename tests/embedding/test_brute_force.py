"""The bound and the plan against brute force, on small random hosts."""

import itertools
import math

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import palm
from benchmarks.embedding.sheet import HOSTS, Sheet

STEPS = 41


def random_host(seed):
    """Two links, at times in a chain, with random rows over them and a binary.

    Returns it with a grid of its points at which both links hold.
    """
    rng, sheet = np.random.default_rng(seed), Sheet()
    sheet.maximize, sheet.offset = bool(rng.integers(2)), 5 * rng.normal()
    X, kernel = rng.uniform(-2, 2, (20, 2)), rng.choice(["rbf", "matern32"])
    X[:2] = [[-3, -3], [3, 3]]
    model = palm.PosteriorMean.from_data(
        X, rng.uniform(-1, 1, 20), kernel=kernel, lengthscales=rng.uniform(0.8, 2), noise=0.1
    )
    count = sheet.column(-2, 2, 0.2 * rng.normal(), integer=True)
    x, z = (sheet.column(-1.5, 1.5, 0.2 * rng.normal()) for _ in range(2))
    sheet.column(0, 1, rng.normal(), integer=True)
    first, second = (sheet.column(-3, 3, rng.normal()) for _ in range(2))
    sheet.links.append((model, [x, [z, count, 0.3][rng.integers(3)]], first))
    other = [model, model * model, palm.lcb(model, 1)][rng.integers(3)]
    sheet.links.append((other, [[x, first, count][rng.integers(3)], z], second))

    line = np.linspace(-1.5, 1.5, STEPS)
    points = np.array(list(itertools.product(range(-2, 3), line, line, (0, 1), [0], [0])))
    for expression, inputs, output in sheet.links:
        entries = [np.full(len(points), at) if at == 0.3 else points[:, at] for at in inputs]
        points[:, output] = expression.predict(np.column_stack(entries))
    points = points[np.abs(points).max(axis=1) <= 3]
    totals = points @ (rows := rng.normal(size=(3, 6)) * [0.3, 1, 1, 1, 3, 3]).T
    limits = np.quantile(totals, rng.uniform(0.05, 0.7), axis=0)
    for row, limit in zip(rows, limits, strict=True):
        sheet.row(dict(enumerate(row)), high=limit)
    return sheet, points[(totals <= limits).all(axis=1)]


@pytest.mark.parametrize("kind", HOSTS)
@settings(max_examples=max(settings().max_examples // 50, 2))
@given(seed=st.integers(0, 2**32))
def test_no_point_of_a_grid_beats_the_bound_at_any_time(kind, seed):
    sheet, points = random_host([seed, HOSTS.index(kind)])
    sign, seen = -1 if sheet.maximize else 1, []
    costs = sheet.offset + points @ [column.cost for column in sheet.columns]
    least = (sign * costs).min(initial=math.inf)
    embedding, _, variables = sheet.embed(kind)
    result = embedding.solve(rel_gap=0, abs_gap=0.02, callback=seen.append)
    assert max(sign * step.bound for step in (*seen, result)) <= least + 1e-6
    assert result.status in ("optimal", "infeasible")
    if result.success:
        values = np.array([result.value(variable) for variable in variables])
        assert max(sheet.violation(values), sheet.link_error(values)) <= 1e-6
        assert sheet.objective(values) == pytest.approx(result.fun)
        assert sign * result.fun <= least + 0.02 + 1e-6
