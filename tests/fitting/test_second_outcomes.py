import numpy as np
import pytest

from palm._fitting.second_outcomes import second_outcomes
from tests.tables.reading import as_csv, read

RANDOM = np.random.default_rng(0)
HEAT, DOSE, TIME = RANDOM.uniform(1, 5, size=(3, 16)).round(2)
GAIN = (50 + 9 * HEAT - DOSE**2 + TIME + RANDOM.normal(size=16)).round(1)
WASTE = (HEAT**2 + 0.5 * RANDOM.normal(size=16)).round(1)


def suspects(target=None, outcomes=(), **columns):
    data, _ = read(
        as_csv(heat=HEAT, dose=DOSE, time=TIME, **columns), target=target, outcomes=outcomes
    )
    return second_outcomes(data)


def test_settings_raise_no_alarm_however_well_the_outcome_reveals_them():
    assert suspects(gain=GAIN) == {}
    assert suspects(gain=HEAT + 5 * TIME) == {}
    assert suspects(waste=WASTE, gain=GAIN, outcomes=["waste"]) == {}


def test_the_last_part_of_a_mixture_raises_no_alarm():
    assert suspects(rest=(15 - HEAT - DOSE - TIME).round(2), gain=GAIN) == {}


def test_outcomes_that_the_settings_predict():
    found = suspects(waste=WASTE, cost=HEAT * TIME, gain=GAIN)
    assert list(found) == ["waste", "cost"]
    assert "well predicted" in found["waste"]


def test_an_outcome_worked_out_from_the_target():
    found = suspects(rate=(60 * GAIN / DOSE / TIME).round(), gain=GAIN)
    assert list(found) == ["rate"]
    assert sorted(found["rate"].split(" / ")) == ["'dose'", "'time'", "is proportional to 'gain'"]


def test_a_column_among_the_outcomes():
    colour = np.random.default_rng(1).normal(size=16)
    found = suspects(gain=GAIN, colour=colour, target="gain")
    assert found == {"colour": "stands after the outcome 'gain'"}


def test_an_outcome_that_comes_first_casts_no_doubt_on_what_follows():
    data, _ = read(as_csv(gain=GAIN, heat=HEAT, dose=DOSE), target="gain")
    assert second_outcomes(data) == {}


@pytest.mark.slow
def test_published_tables_raise_only_the_true_alarm(shared):
    tables = {path.stem: read(path.read_bytes())[0] for path in (shared / "data").glob("*.csv")}
    alarms = [(name, column) for name, data in tables.items() for column in second_outcomes(data)]
    assert alarms == [("reizman", "ton")]
