"""The front of a table's outcomes."""

import csv

import numpy as np
import pytest

TRADE = ["pareto", "runs.csv", "--maximize", "yield", "--minimize", "waste"]


def test_the_front_is_the_known_trade_off(palm):
    answer = palm.json(*TRADE, "--constraint", "flow >= 0.5")
    gains, wastes = np.transpose(answer["values"])
    assert (answer["objectives"], answer["maximize"]) == (["Yield (%)", "Waste"], [True, False])
    assert gains == pytest.approx(90 - 4 * (wastes - 2) ** 2, abs=0.5)
    assert (wastes.min(), wastes.max()) == (pytest.approx(0.5, abs=0.02), pytest.approx(2, abs=0.1))
    assert (answer["gap"] <= 0.01 * np.ptp(answer["values"], axis=0)).all()


def test_the_file_holds_every_point_and_the_report_numbers_its_rows(palm):
    text = palm(*TRADE, "--tolerance", 0.05, "-o", "front.csv", "--plot", "front.svg").stdout
    with open("front.csv", encoding="utf-8-sig") as file:
        header, *rows = csv.reader(file)
    assert header[2:] == ["Yield (%)", "Waste", "sd of Yield (%)", "sd of Waste"]
    assert f"These are 10 of {len(rows)} points" in text
    for line in text.splitlines()[3:13]:
        number, *shown = map(float, line.split()[:4])
        assert shown == pytest.approx(np.array(rows[int(number) - 1][:3], float), abs=1e-3)


def test_a_setting_may_be_an_objective(palm):
    answer = palm.json(*TRADE[:-1], "flow", "--inputs", "temp,flow", "--tolerance", 0.1)
    assert np.array(answer["values"])[:, 1] == pytest.approx(np.array(answer["x"])[:, 1])
    assert list(answer["fit"]) == ["Yield (%)"]


def test_an_empty_front_has_status_one(palm):
    run = palm(*TRADE, "--limit", "yield >= 200", "--plot", "none.svg", status=1)
    assert run.stdout.startswith("No allowed setting")


@pytest.mark.parametrize(
    ("arguments", "advice"),
    [
        (TRADE[:4], "--minimize impurity"),
        ([*TRADE, "--minimize", "yield"], "named twice"),
        ([*TRADE, "--minimize", "temp,flow"], "--limit"),
        ([*TRADE, "--inputs", "yield,waste"], "out of --inputs"),
        ([*TRADE, "--inputs", "temp,waste", "--categorical", "waste"], "out of --categorical"),
        ([*TRADE, "--tolerance", 0], "--tolerance"),
        ([*TRADE, "-o", "runs.csv"], "overwrite the input"),
        (["pareto", "bowl.npz", *TRADE[2:]], "Give a CSV file"),
    ],
)
def test_refusals(palm, arguments, advice):
    assert advice in palm.refusal(*arguments)
