import numpy as np
import pytest

import palm
from palm._fitting.clock import Clock
from palm._fitting.slips import slipped_outcomes, slipped_setting

pytestmark = pytest.mark.filterwarnings("ignore:The model predicts")


def runs(rows, replicates=1):
    random = np.random.default_rng(rows)
    X = random.random((rows // replicates, 2)).repeat(replicates, axis=0)
    return X, 60 + 20 * np.sin(3 * X[:, 0]) - 25 * X[:, 1] ** 2 + random.normal(0, 0.5, rows)


def slips(X, y):
    return slipped_outcomes(palm.fit(X, y), X, y, Clock())


@pytest.mark.parametrize(
    ("rows", "replicates", "factors"),
    [(12, 1, [10]), (24, 1, [0.1]), (24, 3, [10]), (40, 1, [100, 0.1]), (450, 1, [0.1, 10, 10])],
)
def test_a_slipped_decimal_is_found_with_the_value_that_was_meant(rows, replicates, factors):
    X, y = runs(rows, replicates)
    slipped, typed = 3 + 4 * np.arange(len(factors)), y.copy()
    typed[slipped] *= factors
    found, expected, meant = zip(*slips(X, typed), strict=True)
    assert found == tuple(slipped)
    assert meant == pytest.approx(y[slipped])
    assert expected == pytest.approx(y[slipped], rel=0.1)


def test_a_wild_value_is_found_though_no_decimal_explains_it():
    X, y = runs(24)
    y[5] = -999
    assert [(slip.row, slip.meant) for slip in slips(X, y)] == [(5, None)]


def test_sound_tables_have_no_slips():
    X, y = runs(24)
    for outcome in (y, np.exp(y / 5), y - 60, np.where(X[:, 0] > 0.5, y, y / 10)):
        assert slips(X, outcome) == []


def test_a_setting_slips_only_far_from_the_others():
    heat = [40.0, 50, 60, 70] * 2
    assert slipped_setting(np.array([*heat, 550])) == (8, 55, 55)
    assert slipped_setting(np.array([*heat, 6])) == (8, 60, 60)
    for sound in ([*heat, 110], [*heat, 0], [*heat, 500, 500], 10.0 ** np.arange(9)):
        assert slipped_setting(np.array(sound)) is None


def test_a_tiny_setting_among_runs_that_start_at_zero_is_no_slip():
    assert slipped_setting(np.r_[0.002, np.linspace(0.08, 0.9, 12)]) is None
