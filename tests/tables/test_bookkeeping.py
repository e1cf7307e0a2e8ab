"""Counters, identifiers and dates are left out for what they hold, and real inputs survive."""

import numpy as np
import pytest

from tests.tables.reading import as_csv, read

HEAT = [40, 80, 60, 50, 70, 65, 45, 75]
GAIN = [31, 62, 55, 47, 66, 68, 36, 63]
STEPS = np.arange(1, 9)


@pytest.mark.parametrize(
    "cells",
    [
        STEPS,
        STEPS - 1,
        STEPS + 100,
        STEPS[::-1],
        [3, 8, 1, 5, 7, 2, 4, 6],
        [1, 2, 3, 5, 6, 7, 8, 9],
        [1, 2, "3a", "3b", 4, 5, 6, 7],
        ["003", "017", "021", "040", "041", "077", "102", "230"],
        [411950, 410871, 410102, 410233, 410007, 412311, 410555, 411004],
        [45352, 45352, 45353, 45353, 45356, 45356, 45360, 45361],
        1_709_280_000 + 3617 * STEPS,
    ],
    ids=lambda cells: " ".join(map(str, cells[:4])),
)
@pytest.mark.parametrize("name", ["Versuch", "序号"])
def test_counters_and_identifiers_in_any_language(name, cells):
    data, warned = read(as_csv(**{name: cells}, heat=HEAT, gain=GAIN))
    assert (data.inputs, list(data.ignored)) == (("heat",), [name])
    assert f"Left out column '{name}'" in warned


@pytest.mark.parametrize(
    "form",
    [
        *("2024-03-0{}", "2024-03-0{} 14:30:00", "2024-03-0{}T14:30Z", "2024030{}", "3/{}/2024"),
        *("0{}.03.2024", "0{}/03/24", "{}. März 2024", "March {}, 2024", "0{}-Mar-24"),
        *("2024年3月{}日", "2024. 3. {}.", "{} de marzo de 2024", "Fri, {} Mar 2024"),
    ],
)
@pytest.mark.parametrize("last", [False, True])
def test_dates_that_repeat(form, last):
    day = {"day": [form.format(number) for number in (1, 1, 1, 2, 2, 5, 5, 5)]}
    rest = {"heat": HEAT, "gain": GAIN}
    data, _ = read(as_csv(**(rest | day if last else day | rest)))
    assert (data.inputs, data.target, data.ignored) == (("heat",), "gain", {"day": "holds dates"})


@pytest.mark.parametrize(
    "cells",
    [
        10 * STEPS,
        STEPS / 2,
        2**STEPS,
        [1, 1, 2, 2, 3, 3, 4, 4],
        [1, 2, 3, 4, 6, 8, 12, 24],
        40_000 + 500 * STEPS,
        ["10/20/70", "20/10/70", "10/10/80", "10/30/60"] * 2,
        ["1:10", "1:20"] * 4,
        ["<10", ">10"] * 4,
    ],
    ids=lambda cells: " ".join(map(str, cells[:4])),
)
def test_settings_that_rise_or_resemble_dates_survive(cells):
    data, warned = read(as_csv(first=cells, heat=HEAT, gain=GAIN))
    assert (data.inputs, warned) == (("first", "heat"), "")


@pytest.mark.parametrize(
    "columns",
    [
        {"layers": STEPS, "heat": HEAT, "gain": np.add(GAIN, 20 * STEPS)},
        {"layers": STEPS, "heat": HEAT, "gain": np.subtract(GAIN, 9 * (STEPS - 4) ** 2)},
        {"time (h)": STEPS, "heat": HEAT, "gain": GAIN},
        {"heat": HEAT, "hours": STEPS, "gain": GAIN},
    ],
)
def test_a_doubtful_counter_is_kept_with_a_warning(columns):
    data, warned = read(as_csv(**columns))
    assert (len(data.inputs), data.ignored) == (2, {})
    assert "was kept as an input" in warned
    assert "--ignore" in warned


def test_the_only_input_and_a_named_one_are_never_doubted():
    assert read(as_csv(layers=STEPS, gain=GAIN))[1] == ""
    data, warned = read(
        as_csv(n=STEPS, a=HEAT, b=HEAT, c=HEAT, y=GAIN), inputs=["n", "a"], ignore=["b"]
    )
    assert (data.inputs, warned) == (("n", "a"), "")
    assert data.ignored == {"b": "is in --ignore", "c": "is not in --inputs"}


def test_a_counter_in_the_last_column_is_not_the_target():
    data, warned = read(as_csv(heat=HEAT, gain=GAIN, Versuch=STEPS))
    assert data.target == "gain"
    assert "The last column numbers the rows" in warned
    assert read(as_csv(heat=HEAT, gain=GAIN, rank=STEPS), target="rank")[0].target == "rank"
    assert read(as_csv(heat=HEAT, gain=GAIN, score=STEPS + 60))[0].target == "score"
    assert read(as_csv(heat=HEAT, gain=STEPS))[0].target == "gain"


def test_replicates_may_share_their_number_and_pending_runs_count_on():
    twice = {"essai": np.repeat(STEPS, 2), "heat": np.repeat(HEAT, 2), "gain": np.repeat(GAIN, 2)}
    assert read(as_csv(**twice))[0].inputs == ("heat",)
    data, warned = read(as_csv(essai=STEPS, heat=HEAT, gain=GAIN) + "9,55,\n,57,\n")
    assert "rows 10, 11, where 'gain' has no value yet" in warned
    assert (data.inputs, data.pending.tolist()) == (("heat",), [[55], [57]])


def test_the_counter_of_a_campaign_that_improves_is_left_out():
    heat = np.random.default_rng(0).uniform(size=40)
    assert read(as_csv(step=range(40), heat=heat, gain=range(5, 125, 3)))[0].inputs == ("heat",)


def test_published_tables_lose_only_their_counters(shared):
    lost = {}
    for path in sorted((shared / "data").glob("*.csv")):
        data, warned = read(path.read_bytes())
        lost |= {path.stem: list(data.ignored)} if data.ignored else {}
        assert "kept as an input" not in warned
    assert lost == {"arylation": ["entry"], "reizman": ["NAME"]}
