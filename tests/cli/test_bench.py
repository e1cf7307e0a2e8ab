"""Steps, candidates and shared inputs at the command line."""

import itertools
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import palm as library


def test_the_optimum_is_the_best_step_and_not_the_nearest(palm):
    rule = "--constraint", "temp + 20*flow <= 100"
    answer = palm.json("maximize", "bowl.npz", "--step", "temp=7", "flow=0.3", *rule)
    grid = np.array(list(itertools.product(range(42, 100, 7), np.arange(11) * 3 / 10)))
    grid = grid[grid @ [1, 20] <= 100]
    values = library.load("bowl.npz").predict(grid)
    assert answer["x"] == grid[values.argmax()].tolist()
    assert values.max() <= answer["bound"] <= values.max() + 0.01
    assert answer["question"]["steps"] == {"Temp (°C)": 7, "Flow (mL/min)": 0.3}


def test_a_window_and_a_drift_keep_to_the_steps(palm):
    steps = "--step", "temp=2.5", "flow=0.1"
    heats, flows = palm.json("window", "bowl.npz", "--limit", "y>=87", *steps)["ranges"].values()
    assert heats[0] % 2.5 == heats[1] % 2.5 == 0
    assert flows == [round(flow, 1) for flow in flows]
    assert heats[0] < 70 < heats[1]
    assert library.load("bowl.npz").predict(list(itertools.product(heats, flows))).min() >= 87
    answer = palm.json("maximize", "bowl.npz", "--step", "temp=8", "--drift", "temp=3")
    assert answer["settings"]["Temp (°C)"] == 72
    assert answer["worst"]["Temp (°C)"] == pytest.approx(75)


@pytest.mark.parametrize(
    ("flags", "cause"),
    [
        ("--step temp", "Write NAME=SIZE"),
        ("--step temp=0", "above zero"),
        ("--step temp=1e-9", "too fine"),
        ("--step temp=1 temp=2", "twice"),
        ("--step temp=2 --bounds temp=71", "is fixed at 71"),
        ("--step temp=2 --choices temp=51,53", "No value that --choices"),
        ("--step temp=2 --rises temp", "says nothing of the way between"),
    ],
)
def test_steps_that_fit_nothing(palm, flags, cause):
    assert cause in palm.refusal("verify", "bowl.npz", "--limit", "y>=0", *flags.split())


def test_a_screen(palm):
    rows = itertools.product(["a", "b", "new"], range(20, 101, 10))
    table = pd.DataFrame(rows, columns=["kind", "heat"])
    table.insert(0, "well", [f"well {i}" for i in range(len(table))])
    is_done = (table.kind != "new") & table.heat.isin([20, 40, 50, 70])
    table["y"] = (table.heat + 5.0 * (table.kind == "b")).where(is_done)
    table.to_csv("screen.csv", index=False)
    command = "suggest", "screen.csv", "--maximize", "--batch", 3
    assert "use palm suggest --candidates" in palm("fit", "screen.csv").stderr

    answer = palm.json(*command, "--candidates", "--shared", "heat", "-o", "next.csv")
    chosen = table.iloc[[run["row"] - 2 for run in answer["experiments"]]]
    assert chosen[["kind", "heat"]].to_dict("records") == answer["batch"]
    assert chosen.heat.tolist() == [100] * 3
    assert answer["pending"] == 0
    written = pd.read_csv("next.csv")
    assert written.well.tolist() == chosen.well.tolist()

    written.assign(y=1.0).to_csv("next.csv", index=False)
    assert "holds outcomes" in palm.refusal(*command, "--candidates", "-o", "next.csv")
    assert pd.read_csv("next.csv").y.tolist() == [1.0] * 3


def test_candidates_need_rows(palm):
    assert "there is none" in palm.refusal("suggest", "runs.csv", "--candidates")
    assert "is for tables" in palm.refusal("suggest", "bowl.npz", "--candidates")
    Path("t.csv").write_text("a,y\n0.5,1\n1.5,2\n2.5,4\n3.5,\n")
    run = palm("suggest", "t.csv", "--choices", "a", "--maximize", status=1)
    assert "add --candidates" in run.stderr


def test_a_column_with_a_step_is_a_setting_though_it_looks_like_a_counter(palm):
    Path("t.csv").write_text("run,a,y\n1,0.5,1\n2,1.5,2\n3,3.5,4\n4,2.5,3\n")
    assert palm.json("maximize", "t.csv")["inputs"] == ["a"]
    assert palm.json("maximize", "t.csv", "--step", "run=1")["inputs"] == ["run", "a"]


def test_a_label_may_hold_a_comma(palm):
    flags = "--bounds", "heat=40:90", "--runs", 9, "--choices"
    assert "double quotes" in palm("design", *flags, "kind=1,4-dioxane,water").stderr
    palm("design", *flags, 'kind="1,4-dioxane",water,oil', "-o", "first.csv")
    runs = pd.read_csv("first.csv")
    runs.assign(outcome=runs.heat).to_csv("first.csv", index=False)
    answer = palm.json("maximize", "first.csv", "--choices", "kind=oil,1,4-dioxane")
    assert answer["question"]["bounds"]["kind"] == ["1,4-dioxane", "oil"]


def test_a_chosen_candidate_keeps_every_digit(palm):
    Path("t.csv").write_text("a;y\n0,5;1\n1,5;2\n2,5;4\n3,14159265358979312;\n")
    palm("suggest", "t.csv", "--maximize", "--candidates", "-o", "next.csv")
    assert Path("next.csv").read_text() == "a;y\n3,14159265358979312;\n"


def test_any_list_may_follow_its_flag(palm):
    flags = "--integer", "temp", "flow", "bowl.npz", "--bounds=temp=50:60", "flow=0:1"
    assert palm.json("maximize", *flags)["question"]["integers"] == ["Temp (°C)", "Flow (mL/min)"]
    assert "does not exist" in palm.refusal("maximize", "--integer", "temp", "lost.csv")


def test_a_window_cannot_hold_a_point_between_steps(palm):
    flags = "--limit", "y>=87", "--step", "temp=2", "--around", "temp=71"
    assert "multiple of 2" in palm.refusal("window", "bowl.npz", *flags)
