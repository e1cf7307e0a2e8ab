"""Whatever the text or file, each parser gives a result or a PalmError, in bounded time and memory.

The caps are far above what any input needs. They catch hangs and blow-ups, not slowness.
"""

import contextlib
import io
import math
import time
import tracemalloc
import zipfile

import numpy as np
import openpyxl
import pytest
from hypothesis import example, given, settings
from hypothesis import strategies as st

from palm import PalmError
from palm._study.constraints import parse_constraint
from palm._study.ranges import parse_bounds, parse_choices
from palm._tables.dataset import select
from palm._tables.files import read_grid
from palm._tables.layout import lay_out

pytestmark = pytest.mark.filterwarnings("ignore::palm.PalmWarning", "error::RuntimeWarning")

NAMES = ["a", "a b", "Q(uL/min)", "2-x", "%", "=", "1", "(", "_", "温度"]
CELLS = ["", "1", "2.5", "3,5", "1.234", "1,234", "-0", "1e308", "1e999", "nan", "a", "A", "x = 1"]
CELLS += ["5 %", "(1)", "Total", "#N/A", '"', '"1\n2"', "\0", "\x1b[1m", "é", "\u0663", "run", "# "]
PIECES = [*NAMES, *"+-*/()<>=:,.'\" ", "<=", ">=", "0", "2.5", "1e308", "1e-320", "inf", "≤", "\0"]

texts = st.lists(st.sampled_from(PIECES) | st.text(max_size=2), max_size=14).map("".join)
sums = st.recursive(
    st.sampled_from([*NAMES, "0", "3", "1e308"]),
    lambda parts: st.builds("({} {} {})".format, parts, st.sampled_from("+-*/"), parts),
    max_leaves=6,
)
cells = st.sampled_from(CELLS) | st.integers(-9, 9).map(str) | st.floats().map(str)
grids = st.lists(st.lists(cells, max_size=5), max_size=8)
edits = st.lists(
    st.tuples(st.integers(0, 2000), st.integers(0, 4), st.binary(max_size=3)), max_size=4
)


@contextlib.contextmanager
def capped(seconds=10, megabytes=100):
    began = time.process_time()
    tracemalloc.start()
    try:
        with contextlib.suppress(PalmError):
            yield
        assert tracemalloc.get_traced_memory()[1] < megabytes * 1e6
    finally:
        tracemalloc.stop()
    assert time.process_time() - began < seconds


def check_table(data):
    with capped():
        dataset = select(lay_out(read_grid(io.BytesIO(data))))
        y = dataset.outcomes[dataset.target]
        assert dataset.X.shape == (len(y), len(set(dataset.names)))
        assert np.isfinite(dataset.X).all()
        assert np.isfinite(y).all()


def damage(data, changes):
    for place, cut, inserted in changes:
        place %= len(data) + 1
        data = data[:place] + inserted + data[place + cut :]
    return data


@given(grids, st.sampled_from(",;\t| "), st.sampled_from(["utf-8", "utf-16", "gb18030"]))
def test_tables_of_awkward_cells(grid, separator, encoding):
    check_table("\n".join(map(separator.join, grid)).encode(encoding))


@given(edits, st.sampled_from(["utf-8", "utf-16"]))
def test_damaged_tables(changes, encoding):
    text = "kind,a,b,y\n" + "".join(f"{'pq'[i % 2]},{i},{i / 7:.3f},{i * i}\n" for i in range(8))
    check_table(damage(text.encode(encoding), changes))


@given(st.binary(max_size=200))
@example(b"1" * 200_000)
@example(b"1,2\n" + b"1 " * 50_000)
@example(b'"' * 100_001)
@example(b"," * 100_000)
@example(b"\xff" * 100_000)
@example(b"a," * 999 + b"\n" + b"1," * 999)
def test_any_bytes(data):
    check_table(data)


@pytest.fixture(scope="module")
def workbook_parts():
    book = openpyxl.Workbook()
    for row in (["a", "y"], [1, 2], [3, 4.5], [5, 6]):
        book.active.append(row)
    book.save(file := io.BytesIO())
    with zipfile.ZipFile(file) as archive:
        return {name: archive.read(name) for name in archive.namelist()}


@settings(max_examples=settings().max_examples // 4)
@given(edits, st.sampled_from(["xl/worksheets/sheet1.xml", "xl/workbook.xml", "the archive"]))
def test_damaged_workbooks(workbook_parts, changes, part):
    with zipfile.ZipFile(file := io.BytesIO(), "w") as archive:
        for name, data in workbook_parts.items():
            archive.writestr(zipfile.ZipInfo(name), damage(data, changes) if name == part else data)
    check_table(damage(file.getvalue(), changes) if part == "the archive" else file.getvalue())


@given(texts | st.builds("{} <= {}".format, sums, sums))
@example("-" * 9_000 + "a = 1")
@example("(" * 9_000)
@example("_" * 9_000)
@example("a<=" * 3_000)
def test_constraints(text):
    with capped():
        for relation in parse_constraint(text, NAMES):
            coefficients, low, high = relation
            assert set(relation.names) <= set(NAMES)
            assert all(map(math.isfinite, coefficients.values()))
            assert low <= high


@given(texts | st.builds("{}={}:{}".format, st.sampled_from(NAMES), cells, cells))
@example("=" * 100_000)
def test_bounds_and_choices(text):
    with capped():
        name, *ends = parse_bounds(text, NAMES)
        assert name in NAMES
        assert all(end is None or math.isfinite(end) for end in ends)
    with capped():
        assert parse_choices(text, NAMES)[0] in NAMES
