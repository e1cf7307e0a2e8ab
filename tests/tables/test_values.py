"""Limits of detection, pending runs and the spelling of labels."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from palm import InputError
from palm._tables.numbers import read as read_cell
from palm._tables.numbers import read_plain
from tests.tables.reading import as_csv, read

RUNS = "heat,gain\n40,{}\n50,20\n60,45\n70,70\n"


@pytest.mark.parametrize(
    ("cell", "value"),
    [
        *(("<5", 2.5), ("< 0.1", 0.05), ("≤5%", 2.5), ("<=5", 2.5), ("\uff1c5", 2.5), (">99", 99)),
        *(("≥90%", 90), ("trace", 0), ("n.r.", 0), ("<LOD", 0), ("not detected", 0)),
        *(("~30", 30), ("ca. 30", 30), ("30 ± 2", 30)),
    ],
)
def test_an_outcome_that_is_no_plain_number_is_read_with_a_warning(cell, value):
    data, warned = read(RUNS.format(cell))
    assert data.outcomes["gain"].tolist() == [value, 20, 45, 70]
    assert repr(cell) in warned


def test_a_limit_is_not_halved_where_values_can_be_negative():
    assert read(RUNS.format("<5") + "80,-3\n")[0].outcomes["gain"][0] == 5
    assert read(RUNS.format("<-5"))[0].outcomes["gain"][0] == -5


def test_limits_follow_the_columns_decimal_mark_and_unit():
    data, _ = read("a;y\n1;<0,5%\n2;1,5%\n4;>90\n")
    assert data.outcomes["y"].tolist() == [0.25, 1.5, 90]
    assert (data.units, data.decimal) == ({"y": "%"}, ",")


@pytest.mark.parametrize("cell", ["n.d.", "ND", "n/d"])
def test_not_determined_leaves_the_row_out_and_says_how_to_mean_zero(cell):
    data, warned = read(RUNS.format(cell))
    assert (data.rows.tolist(), data.pending.tolist()) == ([3, 4, 5], [[40]])
    assert "write 0" in warned


def test_a_limit_among_settings_is_refused_with_advice_that_works():
    text = "heat,waste,gain\n40,<1,3\n50,2,20\n60,4,45\n"
    with pytest.raises(InputError, match=r"Row 2, column 'waste'.*--ignore.*--limit"):
        read(text)
    assert read(text, outcomes=["waste"])[0].outcomes["waste"].tolist() == [0.5, 2, 4]


@pytest.mark.parametrize("gap", ["", "NA", "pending"])
def test_rows_with_settings_and_no_outcome_are_pending(gap):
    text = f"base,heat,gain\nK,1,5\nCs,2,6\nK,4,7\nCs,9,{gap}\nCs,7,1\nK,,{gap}\nNa,3,{gap}\n"
    data, warned = read(text)
    assert data.names == ("base = Cs", "base = K", "heat")
    assert (data.pending.tolist(), data.rows.tolist()) == ([[1, 0, 9]], [2, 3, 4, 6])
    assert "no complete row has 'Na'" in warned


def test_a_pending_run_of_labels_is_neither_units_nor_a_remark():
    assert len(read("base,gain\nK,\nK,1\nK,2\nCs,2\nCs,3\nCs,\n")[0].pending) == 2


def test_the_table_remembers_how_it_was_written():
    table = read(";a;;y\n;1;;2\n;3;;5\n".encode("utf-8-sig"))[0].table
    assert table.header == (None, "a", None, "y")
    assert (table.separator, table.encoding) == (";", "utf-8-sig")


def test_the_apostrophe_that_guards_against_formulas_is_dropped():
    data, warned = read("'=group,y\n-OMe,1\n'-OMe,2\n't,3\n't,4\n")
    assert (data.names, warned) == (("=group = 't", "=group = -OMe"), "")


def labels_read(first, second):
    data, warned = read(
        as_csv(kind=[first, first, second] * 2, y=[3, 1, 4, 1, 5, 9]), inputs=["kind"]
    )
    return len(data.names), warned


@pytest.mark.parametrize(
    "pair",
    [
        *(("THF", "thf"), ("MeOH", "MeOh"), ("Pyridine", "pyridine"), ("K2CO3", "k2co3")),
        *(("Pd(OAc)2", "Pd(OAC)2"), ("L1", "l1"), ("yes", "Yes"), ("n-Hexane", "n-hexane")),
        ("ethyl acetate", "ethylacetate"),
    ],
)
def test_slips_are_merged(pair):
    count, warned = labels_read(*pair)
    assert (count, "count as one" in warned) == (1, True)


@pytest.mark.parametrize(
    "pair",
    [
        *(("c1ccccc1", "C1CCCCC1"), ("Clc1ccncc1", "ClC1CCNCC1"), ("Co", "CO"), ("a", "A")),
        *(("CoCl2", "COCl2"), ("CoO", "COO"), ("[Mg]c1ccco1", "[Mg]C1CCCO1")),
    ],
)
def test_case_that_carries_a_meaning_is_kept(pair):
    count, warned = labels_read(*pair)
    assert (count, "kept apart" in warned) == (2, True)


@given(st.lists(st.from_regex(r"-?[0-2]{1,4}([.,][05]{2,4})?(e-?1)?", fullmatch=True), max_size=3))
def test_a_column_read_at_once_agrees_with_its_cells(cells):
    if (plain := read_plain(cells)) is not None:
        readings = [read_cell(cell) for cell in cells]
        assert plain[0] == [reading.point for reading in readings]
        assert plain[1] == any(np.isnan(reading.comma) for reading in readings)
