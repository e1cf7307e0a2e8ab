"""`--report` writes one page that stands alone, and `--json` states the question."""

import base64
import hashlib
import os
import shlex
import sys
from collections import defaultdict
from html.parser import HTMLParser
from pathlib import Path
from xml.etree import ElementTree

import numpy as np
import pytest
from hypothesis import assume, given
from hypothesis import strategies as st

from palm._base.errors import InputError
from palm._cli.output.page import _printable
from palm._cli.reading import tables
from palm._study.constraints import parse_constraint, parse_objective
from palm._study.rules import values_in
from palm._study.spelling import spell_form, spell_rule


class Page(HTMLParser):
    """A page's tags, the addresses in them, and the text of each section."""

    def __init__(self, path="out.html"):
        super().__init__()
        self.tags, self.addresses, self.text, self._section = set(), [], defaultdict(str), "head"
        self.feed(Path(path).read_text("utf-8"))

    def handle_starttag(self, tag, attributes):
        self.tags.add(tag)
        self.addresses += [value for name, value in attributes if name in ("src", "href")]
        self._section = dict(attributes).get("id", self._section)

    def handle_data(self, data):
        self.text[self._section] += data


@pytest.fixture
def no_matplotlib(monkeypatch):
    monkeypatch.setitem(sys.modules, "matplotlib.backend_bases", None)


def sha256(path):
    return hashlib.sha256(Path(path).read_bytes()).hexdigest()


@pytest.mark.usefixtures("no_matplotlib")
@pytest.mark.parametrize(
    ("command", "status"),
    [
        ("maximize runs.csv --limit waste<=1", 0),
        ("minimize bowl.npz --constraint temp+flow<=0", 1),
        ("maximize bowl.npz --drift temp=2", 0),
        ("verify bowl.npz --limit y>=85", 1),
        ("window bowl.npz --limit y>=85", 0),
        ("window bowl.npz --limit y>=99", 1),
        ("pareto runs.csv --maximize yield --minimize waste", 0),
        ("suggest bowl.npz --batch 2", 0),
    ],
)
def test_the_page_says_what_the_terminal_does(palm, command, status):
    run = palm(*command.split(), "--report", "out.html", status=status)
    page = Page()
    answer, _, proof = run.stdout.partition("The proof, which is about the model:")
    answer = answer.partition("How far to trust")[0]
    for printed, section in ((answer, "answer"), (proof, "proved")):
        assert set(printed.split()) <= set(page.text[section].split())
    warnings = [line.removeprefix("Warning: ") for line in run.stderr.splitlines()]
    assert "no pictures, which need matplotlib" in warnings[-1]
    assert [text for text in warnings if text not in page.text["warnings"]] == []
    assert not page.addresses
    assert sha256(command.split()[1]) in page.text["record"]
    assert shlex.join(["palm", *command.split(), "--report", "out.html"]) in page.text["record"]
    assert ("Coverage" in page.text["believed"]) == ("runs.csv" in command)


def test_names_stay_text_and_nothing_is_loaded(palm):
    names = ["<script>alert(1)</script>", r"温度 {{7*7}} & $\frac$", "</title><a href=x>"]
    _, *rows = Path("runs.csv").read_text("utf-8").splitlines()
    table = "\n".join([",".join([*names[:2], "Waste", names[2]]), *rows]).encode()
    palm("maximize", "-", "--ignore", "waste", "--report", "out.html", "--json", input=table)
    page = Page()
    assert not page.tags & {"script", "a", "link"}
    assert all(name in page.text["answer"] for name in names)
    assert hashlib.sha256(table).hexdigest() in page.text["record"]
    assert "url(" not in page.text["head"]
    result, fit = page.addresses
    for address in (result, fit):
        kind, content = address.split(",")
        assert kind == "data:image/svg+xml;base64"
        assert names[1] in "".join(ElementTree.fromstring(base64.b64decode(content)).itertext())


@pytest.mark.parametrize(
    ("flags", "cause"),
    [
        ("--report nowhere/out.html", "not a folder"),
        ("--report runs.csv", "End its name in .html"),
        (f"--report {'x' * 300}.html", "cannot be written"),
        ("--report folder.html", "is a directory"),
        ("--report link.html", "The input and --report are both"),
        ("--report dangling.html", "not a folder"),
        ("--report out.html -o ./out.html", "-o and --report are both"),
    ],
)
def test_a_bad_path_is_refused_before_the_fit(palm, monkeypatch, flags, cause):
    monkeypatch.setattr(tables, "fit_outcome", pytest.fail)
    os.mkdir("folder.html")
    os.symlink("runs.csv", "link.html")
    os.symlink("nowhere/out.html", "dangling.html")
    assert cause in palm.refusal("suggest", "runs.csv", *flags.split())


@pytest.mark.usefixtures("no_matplotlib")
def test_a_full_disk_loses_neither_the_answer_nor_an_earlier_page(palm, monkeypatch):
    def fail(_):
        raise OSError(28, "No space left on device")

    Path("out.html").write_text("earlier")
    before = set(os.listdir())
    monkeypatch.setattr(os, "fsync", fail)
    run = palm("maximize", "bowl.npz", "--report", "out.html", status=2)
    assert "Highest predicted" in run.stdout
    assert Path("out.html").read_text() == "earlier"
    assert set(os.listdir()) == before


def test_a_wide_table_is_printed_in_parts():
    rows = [["", "empty", *"abcdefghijkl"], ["1", "", *"ABCDEFGHIJKL"]]
    parts = [("".join(header), "".join(row)) for header, (row,) in _printable(rows)]
    assert parts == [("abcdef", "1ABCDEF"), ("ghijkl", "1GHIJKL")]


def test_the_question_is_as_understood(palm):
    flags = "--bounds temp=50.5: --integer temp --choices flow=1,2 --drift temp=5% --confidence 90%"
    rules = ["--limit", "70 <= y <= 95", "--constraint", "2(temp - 10) <= 170 - flow"]
    answer = palm.json("minimize", "bowl.npz", *flags.split(), *rules, "--objective", "temp/flow")
    given = {key: value for key, value in answer["question"].items() if value}
    assert given == {
        "aim": "Which settings have the lowest worst case of Temp (°C) / Flow (mL/min)?",
        "bounds": {"Temp (°C)": [51, 100], "Flow (mL/min)": [1, 2]},
        "choices": {"Flow (mL/min)": [1, 2]},
        "integers": ["Temp (°C)"],
        "rules": ["2 * Temp (°C) + Flow (mL/min) <= 190"],
        "limits": ["y >= 70 and y <= 95"],
        "confidence": 0.9,
        "drift": {"Temp (°C)": "5%"},
    }


NAMES = ["a", "Q (uL/min)", "2-x", "1"]
FORMULAS = st.recursive(
    st.sampled_from([*map(repr, NAMES), "2", "0.5"]),
    lambda inner: st.builds(
        str.format,
        st.sampled_from(
            [f"({{}}) {sign} ({{}})" for sign in "+-*/"]
            + ["-({})", "({})^2", "abs({})^-0.5", "max({}, {})", "exp(0.1 * ({}))"]
        ),
        inner,
        inner,
    ),
    max_leaves=6,
)


@given(FORMULAS, st.sampled_from(["<=", ">=", "="]))
def test_a_spelled_formula_means_the_same(text, sign):
    table = dict(zip(NAMES, np.random.default_rng(0).uniform(1, 2, (4, 20)), strict=True))
    try:
        form = parse_objective(text, NAMES)
        values = values_in(form, table)
    except InputError:
        assume(False)
    again = parse_objective(spell_form(form), NAMES)
    np.testing.assert_allclose(values_in(again, table), values, rtol=1e-9, atol=1e-9)
    (rule,) = parse_constraint(f"{text} {sign} 1.25", NAMES)
    (spelled,) = parse_constraint(spell_rule([rule]), NAMES)
    assert spelled.holds_in(table).tolist() == rule.holds_in(table).tolist()
