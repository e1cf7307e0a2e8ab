"""Rounds of experiments, and the file that is pasted under the table."""

import csv
import os
import shutil
from pathlib import Path

import numpy as np
import openpyxl
import pytest

import palm as library

# The first two labels would run as formulas.
LIGANDS = {"=1+1": 40, "-OMe": 20, "PPh3": 0}


@pytest.fixture
def screen(palm):
    """Seven of nine combinations, in a table with semicolons, decimal commas and a counter."""
    runs = [(ligand, base) for ligand in LIGANDS for base in ("K", "Cs", "Na")][2:]
    rows = [
        f"{entry};{ligand};;{base};{LIGANDS[ligand] + 3 * len(base)},5%"
        for entry, (ligand, base) in enumerate(runs, start=1)
    ]
    Path("screen.csv").write_text("\n".join(["entry;ligand;;base;yield", *rows, ""]))
    return ["suggest", "screen.csv", "--maximize"]


def test_a_batch_is_the_librarys(palm):
    answer = palm.json("suggest", "bowl.npz", "--maximize", "--batch", 3)
    results = library.suggest(library.load("bowl.npz"), maximize=True, batch=3)
    assert answer["batch"] == [result.settings for result in results]
    assert [each["fun"] for each in answer["experiments"]] == [result.fun for result in results]
    assert (answer["settings"], answer["warnings"]) == (answer["batch"][0], [])


def test_minimising_unasked_gets_a_warning(palm):
    unasked, asked = (
        palm.json("suggest", "bowl.npz"),
        palm.json("suggest", "bowl.npz", "--minimize"),
    )
    assert (unasked["x"], asked["warnings"]) == (asked["x"], [])
    assert "--maximize" in unasked["warnings"][0]


def test_two_rounds_use_up_a_discrete_space(palm, screen):
    first = palm.json(*screen, "-o", "next.csv")["settings"]
    lines = Path("next.csv").read_text().splitlines()
    assert lines == ["entry;ligand;;base;yield", f";'=1+1;;{first['base']};"]
    with open("screen.csv", "a") as file:
        print(lines[1], file=file)
    second = palm.json(*screen, "--batch", 3, "-o", "next.csv")
    assert (second["pending"], len(second["batch"])) == (1, 1)
    assert {first["base"], second["settings"]["base"]} == {"K", "Cs"}
    assert "--repeats" in second["warnings"][-1]
    with open("screen.csv", "a") as file:
        file.write(Path("next.csv").read_text())
    assert palm.json(*screen, status=1)["batch"] == []
    assert palm.json(*screen, "--repeats")["settings"] not in (first, second["settings"])


def test_numbers_are_written_as_the_table_has_them(palm):
    rows = [f"{t:.1f} °C;{np.sin(t):.2f}".replace(".", ",") for t in (1, 1.5, 2.5, 4, 5, 6)]
    Path("t.csv").write_text("\n".join(["Température;y", *rows, ""]), "utf-16")
    answer = palm.json("suggest", "t.csv", "--maximize", "--batch", 2, "-o", "next.csv")
    header, *written = csv.reader(Path("next.csv").read_text("utf-16").splitlines(), delimiter=";")
    assert header == ["Température", "y"]
    for (cell, outcome), settings in zip(written, answer["batch"], strict=True):
        number = float(cell.removesuffix("°C").replace(",", "."))
        assert (number, "." in cell, outcome) == (pytest.approx(settings[header[0]]), False, "")


def test_a_workbook_holds_labels_as_text(palm, screen):
    palm(*screen, "-o", "next.xlsx")
    cell = openpyxl.load_workbook("next.xlsx").active["B2"]
    assert (cell.value, cell.data_type) == ("=1+1", "s")


@pytest.mark.parametrize("link", [os.link, os.symlink, None])
def test_the_input_is_never_overwritten(palm, link):
    shutil.copy("runs.csv", "before")
    if link:
        link("runs.csv", "link.csv")
    output = "link.csv" if link else "./runs.csv"
    assert "overwrite the input" in palm.refusal("suggest", "runs.csv", "-o", output)
    assert Path("runs.csv").read_bytes() == Path("before").read_bytes()


def test_experiments_are_spread_unless_asked_to_be_alike(palm):
    batch = ["suggest", "bowl.npz", "--maximize", "--batch", 3, "--kappa", 0]
    assert "1, 2 and 3 are nearly the same experiment. --apart" in palm(*batch, "--apart", 0).stdout
    report = palm(*batch).stdout
    assert "Alike" not in report
    assert "only 0.05 of some range" in report
    for flags, apart in (([], 0.05), (["--apart", 0.1], 0.1)):
        first, second, _ = palm.json(*batch, *flags)["experiments"]
        distance = (np.abs(np.subtract(first["x"], second["x"])) / [60, 3]).max()
        assert (distance, second["apart"]) == (pytest.approx(apart, abs=0.01), apart)


def test_improvement_is_on_a_run_that_the_limits_allow(palm):
    heat = np.linspace(0, 1, 11)
    rows = [f"{t:.1f},{10 * t**2 + 1:.2f},{50 + 40 * t:.1f}" for t in heat]
    Path("t.csv").write_text("\n".join(["heat,waste,output", *rows, ""]))
    command = ["suggest", "t.csv", "--maximize", "--acquisition", "ei", "--limit"]
    answer = palm.json(*command, "waste <= 4")
    assert float(answer["acquisition"].split()[-1]) == pytest.approx(70, abs=0.1)
    assert answer["settings"]["heat"] == pytest.approx(0.3**0.5, abs=0.01)


def test_with_no_allowed_run_the_limits_come_first(palm):
    heats = (0, 1, 2, 3, 7, 8, 9, 10)
    rows = [f"{t},{gas},{(t - 5) ** 2},{t + len(gas)}" for t in heats for gas in ("air", "argon")]
    Path("t.csv").write_text("\n".join(["heat,gas,waste,output", *rows, ""]))
    flags = ["--acquisition", "ei", "--limit", "waste <= 1", "--batch", 2]
    answer = palm.json("suggest", "t.csv", "--maximize", *flags)
    first, second = answer["experiments"]
    assert answer["acquisition"].startswith("probability of meeting the limits")
    assert 0.5 < first["fun"] <= 1
    assert second["settings"] == {"heat": pytest.approx(6, abs=0.1), "gas": "argon"}


@pytest.fixture
def trade_off(palm):
    a, b = np.random.default_rng(0).random((2, 12))
    table = np.column_stack([a, b, np.sin(3 * a) + b, (a - 0.2) ** 2 + b**2])
    np.savetxt("runs.csv", table, delimiter=",", header="a,b,yield,impurity", comments="")
    return ["suggest", "runs.csv", "--goals", "yield=max", "impurity=min"]


def test_goals_give_a_batch_and_tell_the_reference(palm, trade_off):
    answer = palm.json(*trade_off, "--reference", "yield=0.5", "--batch", 2, "-o", "next.csv")
    assert answer["goals"] == {"yield": True, "impurity": False}
    assert answer["reference"]["yield"] == 0.5
    assert [list(run) for run in answer["batch"]] == [["a", "b"]] * 2
    assert all(0 < each["fun"] <= each["bound"] for each in answer["experiments"])
    assert all(line.endswith(",,") for line in Path("next.csv").read_text().splitlines()[1:])


def test_thompson_sampling_follows_the_seed(palm, trade_off):
    words = ["suggest", "runs.csv", "--inputs", "a,b", "--minimize", "--acquisition", "ts"]
    first, again, other = (palm.json(*words, "--seed", seed)["fun"] for seed in (1, 1, 2))
    assert first == again != other
