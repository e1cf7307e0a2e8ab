"""Both routes through numba give what plain Python gives."""

import gc
import signal
from types import SimpleNamespace

import numba
import numpy as np
import pytest

from palm._compiled import clock, routes
from palm._compiled.clock import compile_seconds, on_compiling
from palm._compiled.jit import inlined, subroutine
from palm._compiled.lanes import WIDTH, load, store, total, zeros
from palm._compiled.routes import dispatcher_of


def took_short_route(dispatcher):
    (code,) = dispatcher.overloads.values()
    return code.library.name.startswith("palm:")


@inlined
def halves(number):
    return number // 2, 0.5 * number


@subroutine
def visit(start, stop, step, counts):
    for index in range(start, stop, step):
        counts[index] += halves(index)[0] ** 2


def mixed(cube, view, counts, flags, start, stop, step):
    visit(start, stop, step, counts)
    for index in range(len(cube) - 1, -3, -1):
        pick = 0
        pick = index % 2
        cube[index, -1, index - 1] += cube[-1, 0, 2] ** 2 + halves(index)[1] + view[pick, -2]
        counts[pick] = cube[index][1, 0] * 7.0
        flags[index] = cube[0, 0, 0] > index
        view[index, 1] = index
    return cube.shape[2] ** 2 + cube[0, 0, 0] ** 3


def test_entries_ranges_and_operators_agree_with_python():
    fast = dispatcher_of(mixed)
    for bounds in [(0, 9, 1), (2, 9, 4), (8, -5, -3), (5, 5, 1), (6, 2, 1), (2, 6, -1), (-4, 3, 7)]:
        answers = []
        for function in (mixed, fast):
            rng = np.random.default_rng(0)
            arrays = rng.random((3, 2, 5)), rng.random((4, 6)).T, np.arange(9), np.ones(3, bool)
            answers.append([function(*arrays, *bounds), *arrays])
        for expected, found in zip(*answers, strict=True):
            np.testing.assert_allclose(found, expected, rtol=1e-15)
    assert took_short_route(fast)


@inlined
def bent(a, b):
    return max(np.exp(-abs(a)) * 2.0, min(b, 0.5)) / np.sqrt(1.0 + np.log1p(b)) - a


@subroutine
def bend_rows(table):
    sums = zeros()
    for column in range(0, table.shape[1], WIDTH):
        store(table, 2, column, bent(load(table, 0, column), load(table, 1, column)))
        sums += load(table, 2, column)
    return total(sums)


def test_debugging_information_comes_from_numbas_own_pipeline(monkeypatch):
    monkeypatch.setattr(numba.config, "DEBUGINFO_DEFAULT", 1)
    function = dispatcher_of(bend_rows)
    table, before = np.random.default_rng(0).random((3, 2 * WIDTH)), compile_seconds()
    expected = np.vectorize(bent)(table[0], table[1])
    assert function(table) == pytest.approx(expected.sum(), rel=1e-13)
    np.testing.assert_allclose(table[2], expected, atol=1e-14)
    assert not took_short_route(function)
    assert compile_seconds() > before


@pytest.mark.parametrize(
    "name",
    [
        "numba.core.compiler.Flags",
        "palm._compiled.pipeline._callers_first",
        "palm._compiled.lowering._typed",
        "llvmlite.binding.create_pass_builder",
    ],
)
def test_a_failure_at_any_stage_falls_back(name, monkeypatch):
    """The name is missing while the short route runs, as if numba itself had a new one for it."""
    short_route = routes._by_short_route

    def without_name(*arguments):
        with monkeypatch.context() as patch:
            patch.delattr(name)
            return short_route(*arguments)

    monkeypatch.setattr(routes, "_by_short_route", without_name)
    function = dispatcher_of(lambda number: halves(number)[1] + 1.0)
    assert function(5) == 3.5
    assert not took_short_route(function)


def test_an_exception_from_the_callers_signal_handler_is_no_reason_to_fall_back(monkeypatch):
    def handler(*_):
        raise TimeoutError

    monkeypatch.setattr(routes, "_by_short_route", lambda *_: signal.raise_signal(signal.SIGTERM))
    previous = signal.signal(signal.SIGTERM, handler)
    try:
        with pytest.raises(TimeoutError):
            dispatcher_of(lambda: 1)()
    finally:
        signal.signal(signal.SIGTERM, previous)


def test_compiling_is_announced_and_timed_once():
    function, heard = dispatcher_of(lambda number: halves(number)[1]), []
    before = compile_seconds()
    with on_compiling(lambda: heard.append(compile_seconds())):
        assert function(3.0) == 1.5
        after = compile_seconds()
        function(4.0)
    assert len(heard) == 1
    assert before <= heard[0] < after == compile_seconds()
    assert gc.isenabled()


def test_loading_is_neither_work_nor_compiling(monkeypatch):
    moments = iter([1.0, 4.0])
    monkeypatch.setattr(clock, "time", SimpleNamespace(monotonic=lambda: next(moments, 10.0)))
    monkeypatch.setattr(clock, "_loads", [])
    monkeypatch.setattr(clock, "_spells", [[5.0, 7.0]])
    with clock.loading():
        pass
    assert (clock.working_seconds(0.0), compile_seconds(0.0)) == (5.0, 2.0)
