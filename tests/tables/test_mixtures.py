import numpy as np
import pytest

from palm._tables.mixtures import Mixture, find_mixtures
from tests.tables.reading import read


def found(X):
    return find_mixtures(X, range(X.shape[1]))


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize(("total", "digits"), [(1, 3), (100, 1), (37.5, 12), (2400, 0)])
@pytest.mark.parametrize(("rows", "parts", "others"), [(8, 3, 1), (12, 2, 6), (60, 12, 30)])
def test_any_group_with_any_total(seed, total, digits, rows, parts, others):
    random = np.random.default_rng(seed)
    shares = (total * random.dirichlet(np.ones(parts), rows)).round(digits)
    rest = random.uniform(size=(rows, others)) * 10.0 ** random.integers(-3, 4, others)
    order = random.permutation(parts + others)
    expected = tuple(np.flatnonzero(order < parts).tolist())
    assert found(np.c_[shares, rest][:, order]) == [Mixture(expected, total)]


def test_two_mixtures_a_trace_part_and_a_constant():
    random = np.random.default_rng(0)
    solids, liquids = 100 * random.dirichlet([1, 1, 1], 20), random.dirichlet([1, 1], 20)
    trace = random.uniform(0, 0.01, 20)
    X = np.c_[solids[:, :2], solids[:, 2] - trace, liquids.round(2), trace, np.full(20, 5.0)]
    assert found(X) == [Mixture((0, 1, 2, 5), 100), Mixture((3, 4), 1)]


def test_one_mistyped_row_does_not_hide_a_mixture():
    X = np.random.default_rng(0).dirichlet([1, 1, 1], 30).round(2)
    X[7, 1] += 0.3
    assert found(X) == [Mixture((0, 1, 2), 1)]


def test_independent_columns_are_no_mixture():
    random = np.random.default_rng(0)
    for _ in range(100):
        rows, columns = random.integers(3, 25), random.integers(2, 10)
        assert found(random.choice([0, 1000]) + random.uniform(size=(rows, columns))) == []


@pytest.mark.parametrize(("rows", "others"), [(1300, 0), (20_000, 3), (250, 150)])
def test_long_and_wide_tables(rows, others):
    random = np.random.default_rng(0)
    share, rest = random.random(rows), random.random((rows, others))
    assert found(np.c_[share, 1 - share, rest]) == [Mixture((0, 1), 1)]
    assert found(np.c_[share, 5 - share + 0.05 * random.normal(size=rows), rest]) == []


def test_published_tables(shared):
    totals = {}
    for path in sorted((shared / "data").glob("*.csv")):
        data, _ = read(path.read_bytes())
        numeric = [i for i, name in enumerate(data.names) if name in data.inputs]
        if mixtures := find_mixtures(data.X, numeric):
            totals[path.stem] = mixtures
    assert totals == {"p3ht": [((0, 1, 2, 3, 4), 100)], "perovskite": [((0, 1, 2), 1)]}
