"""The commands, from their arguments to their output and exit status."""

import dataclasses
import pickle
import re
from decimal import Decimal
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import palm as library
from palm._display.figures import round_outward

TEMP, FLOW = "Temp (°C)", "Flow (mL/min)"


def near(expected):
    return pytest.approx(expected, rel=0.01, abs=0.02)


def test_a_table_is_fitted_and_solved(palm):
    answer = palm.json("maximize", "runs.csv", "--target", "yield", "--ignore", "waste")
    public = {field.name for field in dataclasses.fields(library.Result)} - {"_trace"}
    assert public <= answer.keys()
    assert (answer["status"], answer["success"], answer["names"]) == ("optimal", True, [TEMP, FLOW])
    assert [*answer["x"], answer["fun"]] == near([70, 2, 90])
    assert answer["fun"] <= answer["bound"]
    assert answer["fit"]["Yield (%)"]["loo_r2"] > 0.99


def test_the_report_names_settings_bounds_and_proof(palm):
    text = palm("maximize", "bowl.npz", "--bounds", "temp=40:60", "flow=1.5").stdout
    assert re.search(r"Temp \(°C\) +60 +on its upper bound", text)
    assert re.search(r"Flow \(mL/min\) +1.5 +fixed", text)
    printed = float(re.search(r"no allowed setting is predicted above (\S+)", text)[1])
    assert 0 <= printed - library.load("bowl.npz").predict([60, 1.5])[0] < 0.01


@given(st.floats(-1e300, 1e300, allow_subnormal=False), st.integers(6, 17))
def test_a_printed_bound_is_still_a_bound(bound, digits):
    below, above = (Decimal(round_outward(bound, digits, up=up)) for up in (False, True))
    assert below <= Decimal(bound) <= above


def test_a_saved_fit_gives_the_same_answer_as_its_table(palm):
    flags = ["--inputs", "1,flow", "--kernel", "rbf"]
    assert "R2 1.000" in palm("fit", "runs.csv", *flags, "-o", "model").stdout
    piped = palm.json("minimize", "-", *flags, input=Path("runs.csv").read_bytes())
    saved = palm.json("minimize", "model")
    of_the_table = dict.fromkeys(["seconds", "ignored", "best_measured", "best_allowed", "nearest"])
    assert saved | of_the_table == piped | of_the_table
    assert piped["nearest"] == saved["nearest"] | {"Waste": 0}
    assert saved["on_bounds"][FLOW] == "lower"


def test_warnings_reach_stderr_and_json(palm):
    with open("runs.csv", "a") as file:
        file.write("50,,1,80\n")
    run = palm("maximize", "runs.csv", "--ignore", "waste", "--json")
    assert "Warning: Left out row 27" in run.stderr
    assert "Left out row 27" in run.stdout


def test_an_early_stop_has_status_one_and_a_valid_bound(palm):
    answer = palm.json("maximize", "bowl.npz", "--node-limit", 1, "--abs-gap", 1e-6, status=1)
    assert answer["status"] == "node_limit"
    assert "raise --node-limit" in answer["message"]
    assert answer["bound"] >= library.load("bowl.npz").predict([70, 2])[0]


def test_a_linear_constraint(palm):
    rule = "Temp (°C)/10 + 2 Flow (mL/min) = 9"
    answer = palm.json("maximize", "bowl.npz", "--constraint", rule)
    assert answer["x"] == near([60, 1.5])
    assert answer["x"][0] / 10 + 2 * answer["x"][1] == pytest.approx(9)


def test_a_constraint_with_a_product_and_a_ratio(palm):
    rules = ["--constraint", "temp * flow <= 60", "--constraint", "sqrt(y) / flow <= 100"]
    answer = palm.json("maximize", "bowl.npz", *rules)
    assert answer["status"] == "optimal"
    assert answer["x"][0] * answer["x"][1] == pytest.approx(60)


def test_a_limit_on_a_second_outcome(palm):
    answer = palm.json("maximize", "runs.csv", "--limit", "waste <= 1")
    assert answer["settings"] == near({TEMP: 70, FLOW: 1})
    assert answer["predicted"] == near({"Yield (%)": 86, "Waste": 1})


def test_a_constraint_on_the_target_and_an_input(palm):
    answer = palm.json("minimize", "bowl.npz", "--constraint", "y >= 74 + 4*flow")
    assert answer["fun"] >= 74 + 4 * answer["x"][1] - 1e-4
    assert answer["fun"] > palm.json("minimize", "bowl.npz")["fun"] + 1


def test_nothing_feasible(palm):
    arguments = ["maximize", "bowl.npz", "--constraint", "temp + flow >= 200"]
    answer = palm.json(*arguments, status=1)
    assert [answer[key] for key in ("status", "x", "fun", "bound")] == ["infeasible", *[None] * 3]
    assert "No allowed setting" in palm(*arguments, status=1).stdout


def test_integers_and_choices(palm):
    flags = ["--choices", "temp=45,64.1,80", "--integer", "flow", "--bounds", "flow=:1.9"]
    answer = palm.json("maximize", "bowl.npz", *flags)
    assert (answer["x"], answer["on_bounds"]) == ([64.1, 1], {FLOW: "upper"})
    assert palm.json("maximize", "bowl.npz", "--choices", "flow")["x"][1] == 2.25


def test_categories_survive_saving(palm):
    levels = {"water": 0, "acid, dilute": 2, "oil": 1}
    rows = [f'"{s}",{t},{levels[s] - (t - 2) ** 2 / 4}' for s in levels for t in range(5)]
    Path("kinds.csv").write_text("\n".join(["solvent,t,y", *rows]))
    palm("fit", "kinds.csv", "-o", "kinds.npz")
    for flags, label in [([], "acid, dilute"), (["--choices", "solvent=Water,oil"], "oil")]:
        answer = palm.json("maximize", "kinds.npz", *flags)
        assert answer["settings"] == {"solvent": label, "t": near(2)}
        assert answer["fun"] == near(levels[label])
    assert "--choices" in palm.refusal("maximize", "kinds.npz", "--constraint", "solvent <= 1")


def test_log_scales_stay_in_the_tables_units(palm):
    rows = [f"{x},{np.exp(-(np.log10(x / 0.01) ** 2))}" for x in np.geomspace(1e-4, 10, 12)]
    Path("doses.csv").write_text("\n".join(["dose,rate", *rows]))
    palm("fit", "doses.csv", "--log", "dose,rate", "-o", "doses.npz")
    answer = palm.json("maximize", "doses.npz")
    assert [*answer["x"], answer["fun"]] == pytest.approx([0.01, 1], rel=0.02)
    assert palm.json("minimize", "doses.npz")["on_bounds"] == {"dose": "upper"}


def test_at_most(palm):
    flags = ["--at-most", "1:temp,flow", "--bounds", "temp=0:100"]
    assert palm.json("maximize", "bowl.npz", *flags)["x"] == [near(70), 0]


@pytest.mark.parametrize(
    ("flags", "score", "best"),
    [
        ([], library.lcb, np.min),
        (["--maximize", "--kappa", 3], lambda model: library.ucb(model, kappa=3), np.max),
        (["--acquisition", "std"], library.std, np.max),
        (
            ["--acquisition", "ei", "--maximize"],
            lambda model: library.expected_improvement(
                model, model.predict(model.X).max(), maximize=True
            ),
            np.max,
        ),
    ],
)
def test_suggest_agrees_with_a_grid(palm, flags, score, best):
    X = np.array([0.0, 1.0, 1.5, 3.0, 5.0])
    model = library.PosteriorMean.from_data(X, np.sin(X), lengthscales=1.0, noise=1e-4)
    model.save("sine.npz")
    answer = palm.json("suggest", "sine.npz", *flags)
    assert answer["fun"] == pytest.approx(
        best(score(model).predict(np.linspace(0, 5, 999))), abs=1e-3
    )
    assert answer["std"] == pytest.approx(library.std(model).predict(answer["x"])[0])


def test_a_pickle_is_loaded_only_when_trusted(palm):
    from sklearn.gaussian_process import GaussianProcessRegressor

    trained = GaussianProcessRegressor(optimizer=None).fit(
        [[0], [1], [2]], [[0, 0], [1, -1], [0, 0]]
    )
    for name in ("gp.pkl", "gp.csv"):
        Path(name).write_bytes(pickle.dumps(trained))
        assert "--trust-pickle" in palm.refusal("maximize", name)
    answer = palm.json("minimize", "gp.pkl", "--trust-pickle", "--model-output", 1)
    assert [*answer["x"], answer["fun"]] == near([1, -1])
    Path("gp.pkl").write_bytes(b"cut short")
    assert "Cannot load" in palm.refusal("maximize", "gp.pkl", "--trust-pickle")


def test_a_checkpoint_continues(palm):
    arguments = ["maximize", "bowl.npz", "--abs-gap", 1e-4, "--checkpoint", "search.npz"]
    stopped = palm.json(*arguments, "--node-limit", 1, status=1)
    assert Path("search.npz").exists()
    assert palm.json(*arguments)["bound"] < stopped["bound"]
    assert "search.npz" in palm.refusal(*arguments, "--bounds", "flow=0:1")


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("maximize absent.csv", "does not exist"),
        ("maximize runs.csv --target yeild(%)", "Did you mean 'Yield (%)'"),
        ("maximize runs.csv --target waste --inputs waste", "is an outcome"),
        ("maximize runs.csv --inputs waste --limit waste<=3", "goes in --constraint"),
        ("maximize runs.csv --limit yield<=80", "--target"),
        ("maximize runs.csv --encoding rot13", "not a text encoding"),
        ("maximize runs.csv --plot absent/a.png", "not a folder"),
        ("maximize runs.csv --plot runs.csv", "picture format"),
        ("maximize runs.csv --log flow", "zero or less in rows 2, 7"),
        ("maximize bowl.npz --at-most temp,flow", "2:A,B,C"),
        ("maximize bowl.npz --at-most 1:temp,temp", "twice"),
        ("maximize bowl.npz --kernel rbf", "--kernel is for tables"),
        ("maximize bowl.npz --bounds flow=3:1", "from 3 down to 1"),
        ("maximize bowl.npz --bounds flow=1 flow=2", "twice"),
        ("maximize bowl.npz --bounds flow=0:1 --choices flow=2,3", "every choice"),
        ("maximize bowl.npz --constraint temp(flow)<=1", "sign is missing"),
        ("maximize bowl.npz --abs-gap nan", "not a number"),
        ("maximize bowl.npz --backend abacus", "abacus"),
        ("maximize .", "X.npy"),
        ("suggest bowl.npz --best 3", "--acquisition ei"),
        ("fit runs.csv -o runs.csv", "not a saved model"),
        ("fit bowl.npz -o other.npz", "fitted model already"),
    ],
)
def test_bad_input_gets_one_message(palm, arguments, message):
    table = Path("runs.csv").read_bytes()
    assert message in palm.refusal(*arguments.split())
    assert Path("runs.csv").read_bytes() == table


def test_names_stay_text(palm):
    name = "[bold]$a$\x1b[31m"
    library.PosteriorMean([0, 1], [1, -1], lengthscales=1, feature_names=[name]).save("odd.npz")
    assert r"[bold]$a$\x1b[31m" in palm("minimize", "odd.npz", color=True).stdout


def test_the_demo_beats_the_local_search(palm):
    text = palm("demo").stdout
    assert "Status: optimal" in text
    assert float(re.search(r"stopped (\S+) higher", text)[1]) > 0.1


def test_backends(palm):
    rows = palm("backends").stdout.splitlines()[1:]
    ready = {row.split()[0] for row in rows if row.endswith("ready")}
    assert ready == set(library.available_backends())


@pytest.mark.slow
@pytest.mark.parametrize(
    ("command", "table", "total"), [("minimize", "perovskite", 1), ("maximize", "p3ht", 100)]
)
def test_published_mixtures(palm, shared, command, table, total):
    answer = palm.json(command, shared / "data" / f"{table}.csv")
    assert sum(answer["x"]) == pytest.approx(total)


@pytest.mark.slow
def test_published_choices(palm, shared):
    answer = palm.json("maximize", shared / "data" / "crossed_barrel.csv", "--choices", "n")
    assert answer["settings"]["n"] in {6, 8, 10, 12}
