"""What the commands say of how far an answer can be trusted."""

import re
import shlex
from pathlib import Path

import numpy as np
import pytest

import palm as library
from palm._model.certainty import certainty_of

TEMP, FLOW = "Temp (°C)", "Flow (mL/min)"


def write(header, rows):
    Path("t.csv").write_text("\n".join([header, *(",".join(map(str, row)) for row in rows)]))
    return "t.csv"


def warned(answer, text):
    return any(text in warning for warning in answer["warnings"])


def test_the_answer_stands_beside_its_runs_and_columns(palm):
    arguments = ["maximize", "runs.csv", "--ignore", "waste", "--bounds", "temp=40:53"]
    answer, text = palm.json(*arguments), palm(*arguments).stdout
    assert answer["best_measured"] == {TEMP: 70, FLOW: 2.25, "Waste": 2.25, "Yield (%)": 89.75}
    assert answer["nearest"] == {TEMP: 55, FLOW: 2.25, "Waste": 2.25, "Yield (%)": 87.5}
    assert (answer["inputs"], answer["ignored"]) == ([TEMP, FLOW], ["Waste"])
    assert re.search(r"Best allowed \(row 5\) +Nearest measured \(row 10\)", text)
    assert "Yield (%) = 89.75 (row 15), which breaks the allowed values of Temp" in text
    assert re.search(r"Left out +Waste", text)
    trust, proof = text.split("How far to trust")[1].split("The proof")
    assert float(re.search(r"deviation of (\S+)", trust)[1]) == pytest.approx(answer["std"], 0.01)
    assert ("gap" in trust, "deviation" in proof) == (False, False)


def test_weights_alone_have_no_deviation_and_no_runs(palm):
    library.PosteriorMean([0, 1], [1, -1], lengthscales=1).save("bare.npz")
    answer = palm.json("maximize", "bare.npz")
    assert [answer[key] for key in ("std", "best_measured", "nearest")] == [None] * 3
    assert "PosteriorMean" not in palm.refusal("maximize", "bare.npz", "--near-data")


def test_an_extrapolation_is_pointed_out_and_near_data_cures_it(palm):
    X = np.r_[np.linspace(0, 1, 9), np.linspace(4, 5, 9)]
    model = library.PosteriorMean.from_data(X, -abs(X - 2.5), lengthscales=0.7, noise=1e-3)
    model.save("gap.npz")
    free = palm.json("maximize", "gap.npz")
    assert free["std"] == pytest.approx(library.std(model).predict(free["x"])[0])
    assert warned(free, "--near-data")
    near = palm.json("maximize", "gap.npz", "--near-data")
    without = [
        library.PosteriorMean.from_data(np.delete(X, i), X[1:], lengthscales=0.7, noise=1e-3)
        for i in range(len(X))
    ]
    left_out = [library.std(rest).predict([x])[0] for rest, x in zip(without, X, strict=True)]
    usual = np.sqrt(np.mean(np.square(left_out)))
    assert certainty_of(model).usual == pytest.approx(usual)
    assert (near["std"], near["warnings"]) == (pytest.approx(usual, rel=1e-2), [])
    assert warned(palm.json("minimize", "gap.npz", "--bounds", "x1=-0.1:1"), "beyond every run")


@pytest.mark.parametrize(
    ("name", "scale", "command", "warning"),
    [
        ("Purity (%)", 1, "maximize", "impossible for a percentage"),
        ("y", 1, "maximize", "impossible if it is a percentage"),
        ("conversion", 0.01, "maximize", "impossible if it is a fraction"),
        ("Strength (MPa)", 1, "maximize", None),
        ("Growth (%)", 3, "maximize", None),
        ("cost", -1, "minimize", "below zero"),
    ],
)
def test_impossible_predictions(palm, name, scale, command, warning):
    X = np.array([0, 1, 2, 3, 5, 6, 7, 8])
    y = scale * 110 * np.exp(-0.11 * (X - 4) ** 2) + 100 * (scale < 0)
    answer = palm.json(command, write(f"Time (h),{name}", zip(X, y, strict=True)))
    assert warned(answer, warning) if warning else not warned(answer, "impossible")


@pytest.mark.parametrize(
    ("flags", "total"),
    [
        ([], 60),
        (["--constraint", "a <= 2 * b + 3 * c"], 60),
        (["--constraint", "a + b + c = 70"], 70),
        (["--no-mixture", "--bounds", "a=10", "b=10", "c=10"], 30),
    ],
)
def test_a_mixture_is_held_unless_overruled(palm, flags, total):
    random = np.random.default_rng(0)
    parts, heat = 60 * random.dirichlet([1, 1, 1], 14), random.uniform(20, 80, 14)
    y = np.sqrt(parts + 10).sum(axis=1) + heat / 50
    table = write("a,heat,b,c,y", np.column_stack([parts[:, 0], heat, parts[:, 1:], y]))
    answer = palm.json("maximize", table, *flags)
    found = sum(answer["settings"][name] for name in "abc")
    assert warned(answer, "--no-mixture") == (total == 60)
    assert found == pytest.approx(total)


def test_a_second_outcome_and_an_idle_input_are_pointed_out(palm):
    heat, time, stir = np.random.default_rng(0).uniform(1, 2, (3, 20)).round(3)
    rows = zip(heat, time, stir, heat**2 + time, np.sin(3 * heat) * time, strict=True)
    table = write("heat,time,stir,waste,y", rows)
    text = palm("fit", table, "-o", "t.npz").stderr
    assert re.search("'waste'.*second outcome.*--ignore.*--limit", text)
    run = palm("fit", table, "--ignore", "waste", "-o", "t.npz", "--plot", "t.svg")
    assert (run.stderr, "stir hardly matters to y" in run.stdout) == ("", True)
    assert "predicted by the others" in Path("t.svg").read_text("utf-8")


def test_the_advice_to_take_logarithms_works(palm):
    doses = np.geomspace(1e-4, 10, 14)
    table = write("Dose (mM),y", zip(doses, np.sin(np.log10(doses)), strict=True))
    flags = shlex.split(re.search(r"Try (--log .*)\.", palm("maximize", table).stderr)[1])
    answer = palm.json("minimize", table, *flags)
    assert (answer["x"], answer["warnings"]) == ([pytest.approx(10 ** (-np.pi / 2), 0.02)], [])


def test_a_fraction_of_a_count_is_pointed_out(palm):
    table = write("Stages,y", [(1, 1), (2, 6), (3, 8), (4, 7.5), (5, 3)])
    assert re.search("Stages: whole in every run.*--integer", palm("maximize", table).stdout)
    assert "whole" not in palm("maximize", table, "--integer", "stages").stdout


def test_a_constant_outcome_and_the_columns_after_the_real_one(palm):
    table = write("t,y,a,b,c", [(t, t * t, t % 3 + t / 7, 1 / t, 0) for t in (2, 7, 3, 9, 4, 12)])
    assert "is the same in every row" in palm("fit", table, "-o", "t.npz").stderr
    assert "Each of 'a', 'b' is" in palm("fit", table, "--target", "y", "-o", "t.npz").stderr
