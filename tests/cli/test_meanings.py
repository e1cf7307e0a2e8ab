"""Tables that mean more than they say: linked columns, slips, and factors of few levels."""

import re
from pathlib import Path

import numpy as np
import pytest

from tests.tables.reading import as_csv

# The label, its formula, its family, its price, and what it adds to the gain.
SALTS = [
    ("chloride", "NaCl", "halide", 1.1, 0),
    ("bromide", "NaBr", "halide", 7.3, 9),
    ("nitrate", "NaNO3", "oxo", 2.9, 6),
]


def write(**columns):
    Path("table.csv").write_text(as_csv(**columns), "utf-8")
    return "table.csv"


@pytest.fixture
def salts(palm):
    salt, formula, family, price, bonus = zip(*SALTS * 4, strict=True)
    heat = np.repeat([10, 20, 30, 40], 3)
    gain = 50 + np.array(bonus) - (heat - 27) ** 2 / 20
    return write(salt=salt, formula=formula, family=family, price=price, heat=heat, gain=gain)


def salt_of(settings):
    return tuple(settings[name] for name in ("salt", "formula", "family", "price"))


def test_columns_that_a_label_fixes_move_with_it_in_every_command(palm, salts):
    palm("fit", salts, "-o", "salts.npz")
    best = palm.json("maximize", "salts.npz")
    assert salt_of(best["settings"]) == SALTS[1][:4]
    assert "'salt' fixes 'formula', 'family', 'price'" in best["warnings"][0]
    batch = palm.json("suggest", "salts.npz", "--batch", 2, "--maximize")["batch"]
    flags = ["--maximize", "gain", "--minimize", "price", "--inputs", "1,2,3,4,5"]
    front = palm.json("pareto", salts, *flags)["settings"]
    assert set(map(salt_of, batch)) <= set(map(salt_of, front)) == {salt[:4] for salt in SALTS}


def test_a_linked_column_narrows_the_labels_or_is_freed(palm, salts):
    palm("fit", salts, "-o", "salts.npz")
    for flags in (
        ["--bounds", "price=:5"],
        ["--choices", "family=oxo"],
        ["--objective=gain-price"],
    ):
        assert salt_of(palm.json("maximize", "salts.npz", *flags)["settings"]) == SALTS[2][:4]
    assert "--unlink price" in palm.refusal("maximize", "salts.npz", "--bounds", "price=5")
    freed = palm.json("maximize", "salts.npz", "--bounds", "price=5", "--unlink", "price")
    assert salt_of(freed["settings"]) == (*SALTS[1][:3], 5)


def test_slips_are_named_by_row_and_kept(palm):
    heat, time = np.random.default_rng(0).uniform([20, 1], [60, 9], (16, 2)).round(1).T
    gain = (heat + 2 * time).round(1)
    meant = gain[4], time[9]
    gain[4], time[9] = 10 * gain[4], 100 * time[9]
    run = palm("fit", write(heat=heat, time=time, gain=gain), "-o", "model.npz")
    assert re.search(rf"In row 6, 'gain' is {gain[4]:g}, .* Was {meant[0]:g} meant", run.stderr)
    assert re.search(rf"In row 11, 'time' is {time[9]:g}, .* Was {meant[1]:g} meant", run.stderr)
    assert "from 16 rows" in run.stdout


def test_a_factor_of_two_levels_gets_a_note_between_them(palm):
    dose, heat = np.tile([1, 9], 5), np.repeat([10, 20, 30, 40, 50], 2)
    palm("fit", write(dose=dose, heat=heat, gain=dose + heat), "-o", "model.npz")
    text = palm("maximize", "model.npz", "--constraint", "dose + heat/100 <= 5").stdout
    assert "dose: 1 or 9 in every run but not here. If that matters, add --choices dose" in text
    assert "Fractions" not in palm("maximize", "model.npz").stdout


def test_a_front_says_how_much_of_it_is_impossible(palm):
    x = np.linspace(0, 1, 6)
    table = write(x=x, purity=90 + 10 * x, output=5 - x)
    front = palm.json("pareto", table, "--maximize", "purity,output", "--bounds", "x=0.5:1.3")
    over = sum(point["purity"] > 100.01 for point in front["predicted"])
    assert 0 < over < len(front["x"])
    assert f"At {over} of the {len(front['x'])} points" in " ".join(front["warnings"])
