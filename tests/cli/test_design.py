"""`palm design`, and a campaign that starts from its file."""

import shlex
from pathlib import Path

import numpy as np
import pandas as pd
import pytest


def runs_of(palm, line):
    return pd.DataFrame(palm.json("design", *shlex.split(line))["runs"])


def test_a_design_without_rules_is_a_latin_hypercube_on_each_scale(palm):
    line = "--bounds heat=40:100 dose=0.001:1000 --log dose --choices kind=a,b,c n=6,8 --runs 6"
    runs = runs_of(palm, line)
    middles = np.arange(6) + 0.5
    assert np.sort(runs.heat - 40) / 10 == pytest.approx(middles, abs=0.5)
    assert np.sort(np.log10(runs.dose)) + 3 == pytest.approx(middles, abs=0.5)
    assert sorted(runs.kind) == list("aabbcc")
    assert sorted(runs.n) == [6, 6, 6, 8, 8, 8]
    assert runs.equals(runs_of(palm, line))
    assert not runs.equals(runs_of(palm, line + " --seed 1"))


def test_a_mixture_is_filled_evenly_and_keeps_its_steps(palm):
    parts = "--bounds a=0:100 b=0:100 c=0:100 --constraint a+b+c=100 --runs 30"
    for steps in ("", "--step a=2 b=0.5", "--step a=2 b=5 c=1"):
        runs = runs_of(palm, f"{parts} {steps}")
        assert runs.sum(axis=1).tolist() == pytest.approx([100] * 30, abs=1e-9)
        assert len(runs.drop_duplicates()) == 30
        assert runs.min().min() >= 0
        assert ((runs > 50).sum() - 7.5).abs().max() <= 2.5  # a quarter of a triangle's area
        assert not steps or not (runs.a % 2).any()


def test_other_rules_hold(palm):
    rules = "--constraint 'a*b <= 2' --constraint 'c >= 1' --at-most 2:a,b,c --integer c"
    runs = runs_of(palm, f"--bounds a=0:9 b=0:9 c=0:9 {rules} --runs 10")
    assert not (runs.a * runs.b).any()
    assert runs.a.any()
    assert runs.b.any()
    assert set(runs.c) <= set(range(1, 10))


def test_a_small_space_is_run_whole_before_any_repeat(palm):
    answer = palm.json("design", "--choices", "a=x,y", "--choices", "b=1,2", "--runs", 6)
    assert len({tuple(run.values()) for run in answer["runs"][:4]}) == 4
    assert "only 4 different" in answer["warnings"][0]


def test_the_file_is_the_next_commands_table(palm):
    flags = "--bounds heat=40:90 --step heat=0.5 --choices kind==1+1,água --decimal comma --runs 8"
    advice = palm("design", *flags.split(), "--target", "yield", "-o", "first.csv").stdout
    header, *lines = Path("first.csv").read_text("utf-8-sig").splitlines()
    assert header == "heat;kind;yield"
    assert sum(line.endswith(";'=1+1;") for line in lines) == 4
    heats = [float(line.split(";")[0].replace(",", ".")) for line in lines]
    done = [f"{line}{-((heat - 70) ** 2):.0f}" for line, heat in zip(lines, heats, strict=True)]
    Path("first.csv").write_text(filled := "\n".join([header, *done]), "utf-8")

    best = palm.json(*shlex.split(advice.splitlines()[-1])[1:], "--kappa", 0)["settings"]
    assert best["heat"] in np.arange(67, 73.5, 0.5)
    assert best["kind"] in ("=1+1", "água")
    assert "exists already" in palm.refusal("design", *flags.split(), "-o", "first.csv")
    assert Path("first.csv").read_text("utf-8") == filled


@pytest.mark.parametrize(
    ("line", "cause"),
    [
        ("", "Name them as in --bounds"),
        ("--bounds a=0:", "both ends of 'a'"),
        ("--bounds 0:1", "Write NAME=LOW:HIGH"),
        ("--choices a", "Write NAME=A,B,C"),
        ("--choices a=x,NA", "reads 'NA' as an empty cell"),
        ("--bounds a=0:1 --choices a=x,y", "Name it once"),
        ("--bounds a=0:1 --log a", "no logarithm"),
        ("--bounds a=0:1 --target a", "'a' is an input"),
        ("--bounds a=0:1 --constraint c<=1", "'c'"),
        ("--bounds a=0:1 b=0:1 --constraint a+b>=3", "leave no room"),
        ("--bounds a=1:4 --step a=5", "No multiple of the --step 5 fits 'a'"),
        ("--bounds a=0:99 b=0:99 --step a=3 b=6 --constraint a+b=100", "No multiples of the steps"),
    ],
)
def test_refusals_name_the_cause(palm, line, cause):
    assert cause in palm.refusal("design", *line.split(), "--runs", 4, "-o", "first.csv")
    assert not Path("first.csv").exists()


def test_the_advice_names_the_outcomes_and_the_labels_that_look_like_numbers(palm):
    flags = "--bounds heat=40:90 --choices salt=none,5 --runs 8 --target waste,yield -o first.csv"
    advice = palm("design", *flags.split()).stdout.splitlines()[-1]
    runs = pd.read_csv("first.csv")
    runs.assign(waste=runs.heat**2, **{"yield": runs.heat}).to_csv("first.csv", index=False)
    answer = palm.json(*shlex.split(advice)[1:])
    assert (answer["target"], answer["inputs"]) == ("yield", ["heat", "salt"])


def test_no_input_is_later_taken_to_number_the_rows(palm):
    flags = "--bounds cycles=1:12 heat=40:90 --integer cycles --runs 12 -o first.csv"
    palm("design", *flags.split())
    runs = pd.read_csv("first.csv")
    assert (runs.cycles.min(), runs.cycles.nunique(), runs.cycles.max()) == (1, 11, 12)
    runs.assign(outcome=runs.heat).to_csv("first.csv", index=False)
    assert palm.json("fit", "first.csv")["inputs"] == ["cycles", "heat"]
