"""`--confidence`, `--drift`, `palm verify` and `palm window`."""

import itertools
import re
import shlex
from statistics import NormalDist

import numpy as np
import pytest

import palm as library
from palm._cli.reading import tables
from palm._model.mean import rebuild

TEMP, FLOW = "Temp (°C)", "Flow (mL/min)"


def bowl(temp, flow):
    return library.load("bowl.npz").predict([temp, flow])[0]


def printed_range(text, name):
    return map(float, re.search(rf"{re.escape(name)} +(\S+) to (\S+)", text).groups())


def test_a_limit_that_binds_is_a_coin_toss_unless_given_a_confidence(palm):
    command = "minimize", "bowl.npz", "--objective", "flow", "--limit", "y >= 85"
    plain, sure = palm.json(*command), palm.json(*command, "--confidence", "95%")
    assert plain["chances"] == {"y >= 85": pytest.approx(0.5, abs=0.02)}
    assert "coin toss" in plain["warnings"][0]
    assert 0.95 - 1e-6 <= sure["chances"]["y >= 85"] < 0.96
    assert not sure["warnings"]
    margin = NormalDist().inv_cdf(0.95) * sure["std"]
    assert sure["predicted"]["y"] >= 85 + margin - 1e-6


def test_each_experiment_and_each_point_of_a_front_has_its_chance(palm):
    sure = "--confidence", 0.9, "--node-limit", 8
    batch = palm.json("suggest", "bowl.npz", "--limit", "y >= 80", "--batch", 2, *sure, status=1)
    assert [each["chances"]["y >= 80"] >= 0.9 - 1e-6 for each in batch["experiments"]] == [True] * 2
    aims = "--maximize", "yield", "--minimize", "flow", "--inputs", "temp,flow"
    front = palm.json("pareto", "runs.csv", *aims, "--limit", "yield >= 80", *sure, status=1)
    assert len(front["chances"]) == len(front["x"]) > 1
    assert min(each["yield >= 80"] for each in front["chances"]) >= 0.9 - 1e-6


def test_a_model_without_covariance_has_no_chances(palm):
    rebuild(library.load("bowl.npz"), uncertainty=None).save("bare.npz")
    command = "maximize", "bare.npz", "--limit", "y <= 85"
    assert palm.json(*command)["chances"] == {"y <= 85": None}
    assert "no covariance" in palm.refusal(*command, "--confidence", 0.9)


def test_the_worst_case_of_a_drift(palm):
    command = "maximize", "bowl.npz", "--drift", "temp=10", "flow=25%", "--limit", "y >= 80"
    found = palm.json(*command, "--bounds", "flow=2:")
    temp, flow = found["x"]
    corners = [
        bowl(*x) for x in itertools.product([temp - 10, temp + 10], [0.75 * flow, 1.25 * flow])
    ]
    assert found["fun"] <= min(corners) <= found["fun"] + 0.01
    assert bowl(*found["worst"].values()) == pytest.approx(min(corners), abs=0.01)
    assert found["predicted"]["y"] == pytest.approx(90, abs=0.1)
    assert re.search(r"± 25%.*Set point.*Worst case.*at least 8", palm(*command).stdout, re.S)


def test_a_drift_that_is_void_or_leaves_the_runs_is_warned_of(palm):
    command = "maximize", "bowl.npz", "--bounds", "temp=:42", "--drift", "temp=+/-2"
    (void,) = palm.json(*command, "--constraint", "temp + flow = 44")["warnings"]
    assert f"{TEMP!r} cannot drift, as an equality" in void
    (far,) = palm.json(*command, "flow=1.5")["warnings"]
    assert f"The drift reaches beyond every run in '{FLOW}'," in far


def test_a_limit_on_a_setting_is_warned_of(palm, monkeypatch):
    monkeypatch.setattr(tables, "fit_outcome", pytest.fail)
    message = palm.refusal("window", "runs.csv", "--limit", "temp <= 70", "--around", "c=1")
    assert f"'{TEMP}' has a --limit, and so is taken as a measured outcome" in message


def test_verify_holds_fails_or_does_not_know(palm):
    claims = "verify", "bowl.npz", "--limit", "60 <= y <= 95", "--rises", "flow"
    held = palm.json(*claims, "--bounds", "flow=:1.5")
    assert held["claims"] == ["60 <= y <= 95", f"y rises with {FLOW}"]
    assert [margin >= 0 for margin in held["margins"]] == [True, True]
    failed = palm.json(*claims, status=1)
    assert (failed["status"], failed["claim"]) == ("fails", 1)
    assert failed["settings"][FLOW] > 2
    assert failed["message"].startswith(f"'y rises with {FLOW}' fails")
    late = palm("verify", "bowl.npz", "--limit", "y <= 90.1", "--time-limit", 0, status=3)
    assert "before 'y <= 90.1' was decided; raise --time-limit" in late.stdout


def test_verify_names_every_claim_that_its_point_breaks(palm):
    text = palm("verify", "bowl.npz", "--limit", "y >= 95", "y >= 96", "y >= 0", status=1).stdout
    assert re.findall(r"Claim +(.*): fails", text) == ["y >= 95", "y >= 96"]


def test_a_yield_beside_the_limited_outcome_is_not_quietly_a_setting(palm, monkeypatch):
    X = np.random.default_rng(0).random((12, 4))
    np.savetxt("two.csv", X, delimiter=",", header="a,b,Yield,Purity", comments="")
    monkeypatch.setattr(tables, "fit_outcome", pytest.fail)
    message = palm.refusal("window", "two.csv", "--limit", "purity >= 0.5", "--around", "c=1")
    assert "'Yield' is taken as a setting, but looks like a second outcome" in message


@pytest.mark.parametrize("rule", ["temp + flow <= 10", "temp * flow >= 301", "y >= 91"])
def test_rules_that_leave_no_point_are_no_pass(palm, rule):
    message = palm.refusal("verify", "bowl.npz", "--limit", "y >= 0", "--constraint", rule)
    assert "No setting meets the rules" in message


def test_a_printed_window_is_inside_the_proved_one(palm):
    command = "window", "bowl.npz", "--limit", "y >= 86", "--around", "temp=72", "--threads", 1
    found, text = palm.json(*command), palm(*command).stdout
    ranges = [list(printed_range(text, name)) for name in (TEMP, FLOW)]
    for (low, high), (least, most) in zip(ranges, found["ranges"].values(), strict=True):
        assert least <= low < high <= most
        assert high - low > 0.99 * (most - least)
    assert min(bowl(*corner) for corner in itertools.product(*ranges)) >= 86
    assert [stop["by"] for stop in found["stops"]] == ["y >= 86"] * 4
    assert all(bowl(*stop["at"].values()) < 86 for stop in found["stops"])
    assert found["chances"]["y >= 86"] >= 0.5


def test_a_rule_holds_throughout_and_is_named_where_it_stops_a_side(palm):
    found = palm.json(
        "window", "bowl.npz", "--limit", "y >= 0", "--constraint", "temp + 9*flow <= 80"
    )
    assert found["upper"][0] + 9 * found["upper"][1] <= 80
    assert {stop["by"] for stop in found["stops"]} == {"temp + 9*flow <= 80"}


def test_no_window(palm):
    found = palm.json("window", "bowl.npz", "--limit", "y >= 95", status=1)
    assert (found["status"], found["ranges"]) == ("infeasible", None)
    message = palm.refusal("window", "bowl.npz", "--limit", "y >= 86", "--around", "temp=40")
    assert "--around breaks 'y >= 86' by" in message


def test_a_window_of_a_mixture_with_labels_choices_and_a_log_outcome(palm):
    random = np.random.default_rng(0)
    parts, kinds = random.multinomial(100, random.dirichlet([3] * 3, 24)), np.arange(24) % 2
    passes = random.choice([1, 2, 4], 24)
    haze = np.exp(0.03 * parts[:, 0] + 2 * kinds + 0.1 * passes)
    rows = [
        f"{'pq'[k]},{a},{b},{c},{n},{y:.4f}"
        for k, (a, b, c), n, y in zip(kinds, parts, passes, haze, strict=True)
    ]
    table = "\n".join(["kind,a,b,c,passes,haze", *rows])
    flags = "--limit", "haze <= 6", "--log", "haze", "--choices", "passes", "--confidence", 0.9
    text = palm("window", "-", *flags, input=table).stdout
    assert "together with a + b + c = 100" in text
    assert re.search(r"kind +p +2 labels +q: haze <= 6", text)
    assert re.search(r"passes +1, 2", text)


@pytest.mark.parametrize(
    ("line", "cause"),
    [
        ("maximize --limit waste<=2 --confidence 95", "not a probability"),
        ("maximize --limit waste<=2 --confidence nan", "not a probability"),
        ("maximize --limit waste<=2 --confidence 0.3", "more often than not"),
        ("maximize --limit waste<=2 --confidence 1", "certainty"),
        ("maximize --confidence 0.9", "there is none"),
        ("maximize --limit waste=2 --confidence 0.9", "never equals"),
        ("maximize --limit 1/waste<=2 --confidence 0.9", "linear in 'Waste'"),
        ("maximize --drift temp=-2", "both ways"),
        ("maximize --drift tmp=2", "no input 'tmp'"),
        ("maximize --drift temp", "NAME=2 or NAME=5%"),
        ("maximize --drift temp=two", "not a finite number"),
        ("maximize --drift temp=1,flow=5%", "a space between"),
        ("maximize --drift temp=1 temp=2", "twice"),
        ("maximize --drift waste=1 --categorical waste", "no order"),
        ("maximize --drift temp=1 --limit waste=2", "cannot hold all through a drift"),
        ("maximize --drift temp=1 --checkpoint search.npz", "many searches"),
        ("verify", "nothing to verify"),
        ("verify --limit yield=80", "cannot hold at every point"),
        ("verify --rises temp --falls temp", "both"),
        ("window", "needs a spec"),
        ("window --limit yield>=80%", "without its unit"),
        ("window --limit 'yield>=80 and waste<=2'", "a flag of its own"),
        ("window --limit yield>=80 --constraint temp*flow=90", "cannot hold at every point"),
        ("window --limit yield>=80 --around temp", "NAME=VALUE"),
    ],
)
def test_bad_input_is_refused_before_the_fit(palm, monkeypatch, line, cause):
    monkeypatch.setattr(tables, "fit_outcome", pytest.fail)
    command, *flags = shlex.split(line)
    assert cause in palm.refusal(
        command, "runs.csv", *flags, "--inputs", "temp,flow" + ",waste" * ("categorical" in line)
    )
