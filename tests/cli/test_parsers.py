"""The text of constraints, bounds and choices."""

from math import inf

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import palm
from palm import InputError
from palm._study.constraints import parse_constraint
from palm._study.ranges import parse_bounds, parse_choices, split_names
from palm._study.rules import expression_of

P3HT, QTOT, ODD = "P3HT content (%)", "Qtot(uL/min)", "2-MeTHF, dry"
NAMES = ["a", "ab", "a b", "T", "t", "e", P3HT, QTOT, ODD, "t:r (n=3)"]


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("a + 2*ab <= 5", [({"a": 1, "ab": 2}, -inf, 5)]),
        ("a b≥-1e-3", [({"a b": 1}, -1e-3, inf)]),
        ("2e + 2e1 = T - t", [({"e": 2, "T": -1, "t": 1}, -20, -20)]),
        (f"{P3HT} + {QTOT}/4 == 100", [({P3HT: 1, QTOT: 0.25}, 100, 100)]),
        ("p3ht  CONTENT - qtot <= 0", [({P3HT: 1, QTOT: -1}, -inf, 0)]),
        (f"3 {ODD} <= 2-a", [({ODD: 3, "a": 1}, -inf, 2)]),
        ("t:r (n=3)=2", [({"t:r (n=3)": 1}, 2, 2)]),
        (f'"{P3HT}" >= `a` * 2', [({P3HT: 1, "a": -2}, 0, inf)]),
        ("-(a - 2(T + 1)) / 2 <= 0", [({"a": -0.5, "T": 1}, -inf, -1)]),
        ("1 <= a <= 2", [({"a": -1}, -inf, -1), ({"a": 1}, -inf, 2)]),
    ],
)
def test_constraints(text, expected):
    assert parse_constraint(text, NAMES) == expected


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("a*T", lambda a, t: a * t),
        ("2a/T/4", lambda a, t: a / t / 2),
        ("-a^2 + 2^-T", lambda a, t: -(a**2) + 2**-t),
        ("a**T^2", lambda a, t: a ** (t**2)),
        ("3 sqrt(a + 1) * LOG(T)", lambda a, t: 3 * np.sqrt(a + 1) * np.log(t)),
        ("abs(a - T) + exp(a) - log10(T)", lambda a, t: abs(a - t) + np.exp(a) - np.log10(t)),
        ("max(a, T, 2^2) * min (a, 1)", lambda a, t: max(a, t, 4) * min(a, 1)),
    ],
)
def test_rules_that_are_not_linear(text, expected):
    ((coefficients, low, high),) = relations = parse_constraint(f"{text} <= 5", NAMES)
    assert (low, high, sorted(relations[0].names)) == (-inf, 5, ["T", "a"])
    columns = dict(zip(["a", "T"], palm.inputs(2), strict=True))
    total = sum(factor * expression_of(term, columns) for term, factor in coefficients.items())
    assert total.predict([0.7, 1.9]) == pytest.approx(expected(0.7, 1.9))


@given(
    st.dictionaries(st.sampled_from(NAMES), st.floats(-1e9, 1e9).filter(bool), min_size=1),
    st.floats(-1e9, 1e9),
    st.sampled_from(["{:+} * {}", "{:+}*{}", "{:+} '{}'"]),
)
def test_a_written_constraint_reads_back(coefficients, limit, style):
    text = " ".join(style.format(value, name) for name, value in coefficients.items())
    assert parse_constraint(f"{text} <= {limit}", NAMES) == [(coefficients, -inf, limit)]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("a T <= 1", "sign is missing before 'T'"),
        ("log(a, T) <= 1", "one argument"),
        ("max(a) <= 1", "two or more"),
        ("a <= log(0)", "undefined"),
        ("a <= 9^9^9", "too large"),
        ("a" + "^a" * 50 + " <= 1", "deep"),
        ("a" + "*a" * 500 + " <= 1", "Simplify"),
        ("a / 0 <= 1", "divides by zero"),
        ("a < 1", "strict"),
        ("a + T", "Expected .* found the end"),
        ("a <=", "Expected a number or a column"),
        ("(a <= 1", "closing bracket"),
        ("a <= 0,5", "',' has no meaning"),
        ("a <= 1 000", "found '000'"),
        ("a - a <= 1", "no column"),
        ("abc <= 1", "no column 'abc'. Did you mean 'a b'|no column 'abc'. Did you mean 'ab'"),
        ("a <= 1e999", "too large"),
        ("(" * 500 + "a", "deep"),
        ("a+" * 9000, "10,000 characters"),
        ("print('ran') <= 1", "no column"),
    ],
    ids=lambda value: value[:20],
)
def test_bad_constraints(text, message):
    with pytest.raises(InputError, match=message):
        parse_constraint(text, NAMES)


def test_bounds():
    assert parse_bounds("a=-1:2e3", NAMES) == ("a", -1, 2000)
    assert parse_bounds("qtot = 5", NAMES) == (QTOT, 5, 5)
    assert parse_bounds("t:r (n=3)=:4", NAMES) == ("t:r (n=3)", None, 4)


@pytest.mark.parametrize(
    "text", ["a", "a=", "a=:", "a=1:2:3", "a=0,5:1", "a=0:inf", "a=nan", "z=1"]
)
def test_bad_bounds(text):
    with pytest.raises(InputError):
        parse_bounds(text, NAMES)


def test_choices_and_lists():
    assert parse_choices("a=1,2", NAMES) == ("a", "1,2")
    assert parse_choices("t:r (n=3)", NAMES) == ("t:r (n=3)", None)
    assert parse_choices("t:r (n=3)=C=O", NAMES) == ("t:r (n=3)", "C=O")
    assert split_names(["a, T", ODD], NAMES) == ["a", "T", ODD]
