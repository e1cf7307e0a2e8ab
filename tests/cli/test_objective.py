"""`--objective`: the cheapest recipe that meets a spec, and formulas of outcomes and settings."""

from pathlib import Path

import numpy as np
import pytest


def write(path="recipes.csv", **columns):
    rows = [columns, *zip(*columns.values(), strict=True)]
    Path(path).write_text("\n".join(",".join(map(str, row)) for row in rows), "utf-8")
    return path


def recipes(*order):
    """A strength of 40 takes a binder of 3 with lime, and of 4 with clay."""
    random = np.random.default_rng(1)
    binder, heat = random.uniform(1, 6, 20).round(2), random.uniform(20, 80, 20).round(1)
    filler = np.resize(["clay", "lime"], 20)
    columns = {
        "filler": filler,
        "heat": heat,
        "binder": binder,
        "strength": (10 * binder + 10 * (filler == "lime")).round(2),
        "shrinkage": (heat / 20 + 0.1 * binder).round(3),
        "gloss": (heat - 5 * binder).round(2),
    }
    return write(**{name: columns[name] for name in order})


def test_the_cheapest_recipe_that_meets_the_spec(palm):
    table = recipes("filler", "binder", "heat", "strength")
    found = palm.json("minimize", table, "--objective", "Binder", "--limit", "strength >= 40")
    assert found["objective"] == "binder"
    assert ["coin toss" in warning for warning in found["warnings"]] == [True]
    assert found["settings"]["filler"] == "lime"
    assert found["bound"] <= found["fun"] == pytest.approx(3, abs=0.05)
    assert found["best_measured_breaks"] == ["strength >= 40"]
    assert found["best_measured"]["strength"] < 40 <= found["best_allowed"]["strength"]


@pytest.mark.parametrize("source", ["runs.csv --ignore waste", "bowl.npz"])
def test_a_formula_of_the_outcome_and_a_setting(palm, source):
    outcome = "y" if source == "bowl.npz" else "Yield (%)"
    found = palm.json("maximize", *source.split(), "--objective", f"{outcome} - 8 Flow (mL/min)")
    flow = found["settings"]["Flow (mL/min)"]
    assert flow == pytest.approx(1, abs=0.05)
    assert found["fun"] == pytest.approx(found["predicted"][outcome] - 8 * flow)


def test_the_report_and_the_picture_name_the_objective(palm):
    arguments = ["--objective", "y * flow", "--plot", "best.svg"]
    text = palm("maximize", "bowl.npz", *arguments).stdout
    assert text.startswith("Highest predicted y * flow:")
    assert "Objective  y * flow = 25" in text
    assert "Proved maximum of y * flow" in Path("best.svg").read_text("utf-8")


def test_the_target_alone_is_the_usual_question(palm):
    plain, aimed = (palm.json("maximize", "bowl.npz", *more) for more in ([], ["--objective", "y"]))
    assert aimed["x"] == plain["x"]


def test_settings_alone_keep_their_categories_and_get_a_warning(palm):
    found = palm.json("maximize", recipes("filler", "heat", "strength"), "--objective", "heat")
    assert found["settings"]["filler"] in ("clay", "lime")
    assert found["on_bounds"] == {"heat": "upper"}
    assert "plays no part" in " ".join(found["warnings"])


@pytest.mark.parametrize(
    ("objective", "complaint"),
    [
        ("filler", "holds labels"),
        ("gloss", "was left out: it is in --ignore"),
        ("binder <= 3", "Give that to --limit"),
        ("bindre", "Did you mean 'binder'"),
        ("binder - binder", "depends on no column"),
        ("", "Expected a number or a column"),
    ],
)
def test_refusals(palm, objective, complaint):
    table = recipes("filler", "binder", "gloss", "strength")
    assert complaint in palm.refusal("minimize", table, "--ignore=gloss", "--objective", objective)


@pytest.mark.parametrize(
    ("objective", "formula"),
    [
        ("--maximize --objective y-8*flow", lambda y, sd, flow: y + 2 * sd - 8 * flow),
        ("--minimize --objective 8*flow-y", lambda y, sd, flow: 8 * flow - y - 2 * sd),
        ("--maximize --objective y*(2-flow)", lambda y, sd, flow: (y + 2 * sd) * (2 - flow)),
        ("--minimize --objective flow --limit y>=86", lambda y, sd, flow: flow),
    ],
)
def test_suggest_is_hopeful_about_the_outcome_in_a_formula(palm, objective, formula):
    found = palm.json("suggest", "bowl.npz", *objective.split(), "--bounds", "temp=62")
    flow = found["settings"]["Flow (mL/min)"]
    assert found["fun"] == pytest.approx(formula(found["predicted"]["y"], found["std"], flow))
    assert flow < 1.7  # where the outcome alone peaks at 2


def test_suggest_refuses_a_formula_whose_uncertainty_it_cannot_weigh(palm):
    assert "linear in 'y'" in palm.refusal("suggest", "bowl.npz", "--objective", "abs(y - 80)")
    flags = ["--objective", "y * flow", "--acquisition", "ei"]
    assert "--acquisition cb" in palm.refusal("suggest", "bowl.npz", *flags)


def test_a_front_has_no_one_objective(palm):
    assert "--maximize and --minimize" in palm.refusal("pareto", "runs.csv", "--objective", "flow")


@pytest.mark.parametrize(
    ("order", "target", "warns"),
    [
        ("binder filler heat strength", "binder", True),
        ("heat binder filler strength", "binder", True),
        ("filler binder heat strength", "binder", True),
        ("filler heat binder strength", "binder", True),
        ("filler heat binder shrinkage strength", "shrinkage", False),
        ("filler heat binder strength shrinkage", "shrinkage", False),
        ("shrinkage strength filler heat binder", "shrinkage", False),
        ("filler heat binder shrinkage gloss strength", "shrinkage", False),
    ],
)
def test_a_model_of_a_setting_points_to_the_objective(palm, order, target, warns):
    # A bad flag ends the command once the columns are chosen, and saves the fits.
    flags = ["--target", target, "--limit", "strength >= 40", "--bounds", "nothing"]
    said = palm.refusal("minimize", recipes(*order.split()), *flags)
    assert (f"--objective {target}" in said) == warns


def test_a_best_run_that_breaks_a_rule_is_marked(palm):
    text = palm("maximize", "bowl.npz", "--constraint", "temp + 10*flow <= 70").stdout
    assert "Best run   y = 89.75, which breaks temp + 10*flow <= 70" in text
    assert "Best allowed" in text
    text = palm("maximize", "bowl.npz", "--bounds", "temp=66").stdout
    assert "which breaks the allowed values of Temp (°C)" in text
    assert "not allowed" in text
    assert "breaks" not in palm("maximize", "bowl.npz").stdout
