"""Whatever a table's shape and columns, a command gives an answer or a clear refusal."""

import json

import numpy as np
import pytest
from click.testing import CliRunner
from hypothesis import given, settings
from hypothesis import strategies as st

from palm._cli import main

KINDS = {
    "free": lambda random, rows, last: random.random(rows),
    "levels": lambda random, rows, last: random.choice([1.0, 9.0], rows),
    "counter": lambda random, rows, last: np.arange(1.0, rows + 1),
    "shuffled": lambda random, rows, last: random.permutation(rows) * 1.0,
    "constant": lambda random, rows, last: np.full(rows, random.choice([0.0, 7.0])),
    "rest": lambda random, rows, last: 1 - last,
    "falling": lambda random, rows, last: random.normal(-last, 0.01),
    "follower": lambda random, rows, last: np.sin(last),
    "decades": lambda random, rows, last: 10 ** random.uniform(-6, 6, rows),
    "extreme": lambda random, rows, last: last * random.choice([1e-300, 1e-90, 1e90, 1e200]),
    "slipped": lambda random, rows, last: (50 + last) * np.r_[10, np.ones(rows - 1)],
    "lone": lambda random, rows, last: 1.0 * (np.arange(rows) == 0),
    "gaps": lambda random, rows, last: np.where(random.random(rows) < 0.2, np.nan, last),
    "labels": lambda random, rows, last: random.integers(0, 3, rows) * 1.0,
}
COMMANDS = [
    "maximize",
    "minimize --objective c0 --limit out>=0.5",
    "maximize --target c0 --limit out<=0.5",
    "suggest --maximize --batch 2",
    "pareto --maximize out,c1",
]


def table(kinds, rows, seed):
    random, last, columns = np.random.default_rng(seed), np.linspace(0, 1, rows), []
    for kind in kinds:
        with np.errstate(all="ignore"):
            last = KINDS[kind](random, rows, last)
        columns.append([f"kind{v:g}" if kind == "labels" else f"{v:.10g}" for v in last])
    names = [f"c{position}" for position in range(len(kinds) - 1)]
    return "\n".join(map(",".join, [[*names, "out"], *zip(*columns, strict=True)]))


@settings(max_examples=settings().max_examples // 4)
@given(
    st.lists(st.sampled_from(list(KINDS)), min_size=2, max_size=6),
    st.sampled_from([1, 2, 3, 8, 9, 25, 25, 1300]),
    st.integers(0, 99),
    st.sampled_from(COMMANDS),
)
def test_an_answer_or_a_clear_refusal(kinds, rows, seed, command):
    flags = ["-", "--json", "--node-limit", "4", "--threads", "1"]
    flags += ["--time-limit", "0.5"] * (rows > 1000)
    text = table(kinds, rows, seed)
    run = CliRunner().invoke(main, [*command.split(), *flags], text, catch_exceptions=False)
    assert "encountered in" not in run.stderr  # one of NumPy's own warnings
    if run.exit_code == 2:
        assert run.stderr.splitlines()[-1].startswith("Error: ")
    else:
        assert "status" in json.loads(run.stdout, parse_constant=pytest.fail)


@pytest.mark.parametrize(
    ("kinds", "rows", "complaint"),
    [
        (["shuffled"] * 300, 40, "than 200 inputs"),
        (["free", "rest", "free"], 10_001, "10,001 distinct"),
    ],
)
def test_too_much_is_refused_before_any_fit(palm, kinds, rows, complaint):
    assert complaint in palm("maximize", "-", input=table(kinds, rows, 0), status=2).stderr


def test_the_time_limit_counts_the_fit(palm):
    found = palm.json("maximize", "runs.csv", "--time-limit", 0, status=1)
    assert found["status"] == "time_limit"
    assert any("Time ran out in the fit" in warning for warning in found["warnings"])
