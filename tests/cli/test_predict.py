"""`palm predict`."""

from pathlib import Path

import numpy as np
import openpyxl
import pandas as pd
import pytest
from scipy.stats import norm

import palm as library


@pytest.fixture
def model(palm):
    """Of a log outcome, a log input and a category, saved as `dose.npz`."""
    dose, kind = np.geomspace(0.1, 100, 12), np.tile(["Water", "=oil"], 6)
    outcome = (1 + (kind == "Water")) * dose**0.5 * (1 + 0.1 * np.sin(np.arange(12) ** 2))
    table = pd.DataFrame({"dose (mg)": dose, "kind": kind})
    fitted = library.fit(table, outcome, log=[0], log_target=True, target_name="effect")
    fitted.save("dose.npz")
    return fitted


def predicted(palm, text, *flags, model="dose.npz"):
    Path("rows.csv").write_text(text, "utf-8")
    return palm.json("predict", model, "rows.csv", *flags)["rows"]


def test_rows_get_the_models_own_values_whatever_their_order_and_spelling(palm, model):
    text = "Title\nnote;KIND;Dose\nx;water;2,5\ny;'=oil;0,01\nz;Water;\n"
    first, second, third = predicted(palm, text, "--limit", "2 <= effect <= 3")
    points = [[2.5, "Water"], [0.01, "=oil"]]
    assert [first["row"], first["settings"]] == [3, {"dose (mg)": 2.5, "kind": "Water"}]
    for key, expression in (("predicted", model), ("std", library.std(model))):
        found = [first[key]["effect"], second[key]["effect"]]
        assert found == pytest.approx(expression.predict(points), rel=1e-9)
    centre = np.log(first["predicted"]["effect"])
    deviation = np.log(library.ucb(model, 1.0).predict(points)[0]) - centre
    chance = np.diff(norm.cdf(np.log([2, 3]), centre, model.quality.widening * deviation))[0]
    assert first["chances"] == {"2 <= effect <= 3": pytest.approx(chance, rel=1e-6)}
    assert first["extrapolation"] is None
    assert second["extrapolation"] == "beyond the runs in dose (mg)"
    assert third["predicted"] == {"effect": None}


def test_the_file_keeps_the_users_cells_and_manner(palm, model):
    predicted(palm, "id;kind;dose\n007;=oil;2,5\n=A1;Water;1\n", "-o", "out.csv")
    header, first, second = Path("out.csv").read_text("utf-8").splitlines()
    assert header == "id;kind;dose;predicted effect;sd of effect;extrapolation"
    assert first.startswith("007;'=oil;2,5;1,")
    assert second.startswith("'=A1;Water;1;")
    palm("predict", "dose.npz", "out.csv", "-o", "out.xlsx")
    _, cells, more = openpyxl.load_workbook("out.xlsx").active.rows
    assert [cell.value for cell in cells[:3]] == ["007", "=oil", 2.5]
    assert cells[3].value == pytest.approx(model.predict([2.5, "=oil"])[0])
    assert more[0].data_type == "s"


def test_only_an_earlier_prediction_is_replaced(palm):
    command = "predict", "bowl.npz", "runs.csv", "-o"
    for _ in range(2):
        assert "Saved in out.csv" in palm(*command, "out.csv").stdout
    Path("out.csv").write_text(mine := "a,extrapolation,measured\n1,,2\n")
    assert "delete the file" in palm.refusal(*command, "out.csv")
    assert Path("out.csv").read_text() == mine
    assert "overwrite the input" in palm.refusal(*command, "runs.csv")


def test_rows_off_a_mixture_or_far_from_the_runs_are_marked(palm):
    a = np.r_[0:0.2:8j, 0.8:1:8j]
    pd.DataFrame({"a": a, "b": 1 - a, "y": np.sin(12 * a)}).to_csv("mix.csv", index=False)
    rows = predicted(palm, "b,a\n0.9,0.1\n0.1,0.1\n0.5,0.5\n", model="mix.csv")
    marks = [row["extrapolation"] for row in rows]
    assert marks == [None, "off the mixture a + b = 1", "far from every run"]


def test_rows_of_labels_alone(palm):
    Path("t.csv").write_text("kind,y\n" + "max,1\nmax,1.1\nmin,3\nmin,3.1\n" * 2)
    rows = predicted(palm, "kind\nmin\nmax\n", model="t.csv")
    assert rows[0]["predicted"]["y"] > rows[1]["predicted"]["y"]


def test_refusals_name_the_cause(palm, model):
    for text, cause in {
        "dose\n1\n": "lack the column 'kind'",
        "dose (g),kind\n1,Water\n": "lack the column 'dose (mg)'",
        "1,Water\n2,Water\n": "They have no header",
        "dose,kind,dose\n1,Water,2\n": "unclear which",
        "dose,kind\n1,Water\n2,wine\n": "Row 3, column 'kind': the model does not know the label",
        "dose,kind\n1,Water\n0,Water\n": "must be above 0, and is not in row 3",
        "dose,kind\nlots,Water\n1,Water\n": "Row 2, column 'dose'",
    }.items():
        Path("rows.csv").write_text(text)
        assert cause in palm.refusal("predict", "dose.npz", "rows.csv")
    assert "Give it first" in palm.refusal("predict", "rows.csv", "dose.npz")


def test_fit_says_which_inputs_matter(palm):
    fit = "fit", "runs.csv", "--ignore", "waste"
    shares = palm.json(*fit)["importance"]  # the two parabolas have variances of 7.2 and 19.2
    assert shares == pytest.approx({"Temp (°C)": 0.273, "Flow (mL/min)": 0.727}, abs=0.02)
    assert "Importance  Flow (mL/min) 7" in palm(*fit).stdout


def test_outcomes_that_were_typed_into_a_prediction_are_kept(palm, model):
    for _ in range(2):
        predicted(palm, "dose,kind,effect\n1,Water,2\n2,Water,\n", "-o", "out.csv")
    Path("out.csv").write_text(mine := Path("out.csv").read_text().replace("Water,,", "Water,3,"))
    assert "would be lost" in palm.refusal("predict", "dose.npz", "rows.csv", "-o", "out.csv")
    assert Path("out.csv").read_text() == mine


@pytest.mark.parametrize(("cell", "start"), [("2,5", "2,5;5"), ("2.5", "2.5,5"), ("2", "2;4")])
def test_rows_of_one_column(palm, cell, start):
    Path("t.csv").write_text("flow rate;y\n0,5;1,1\n1,5;3,1\n3;6,1\n4;8,1\n")
    predicted(palm, f"flow rate\n{cell}\n1\n", "-o", "out.csv", model="t.csv")
    assert Path("out.csv").read_text().splitlines()[1].startswith(start)
