"""The short cuts through numba give what plain Python gives."""

import gc

import numba
import numpy as np
import pytest
from numba.core.errors import TypingError

from palm._compiled.clock import compile_seconds, on_compiling
from palm._compiled.jit import inlined, subroutine
from palm._compiled.pipeline import OPTIONS, Pipeline

uncached = numba.jit(pipeline_class=Pipeline, **OPTIONS)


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
    fast = uncached(mixed)
    for bounds in [(0, 9, 1), (2, 9, 4), (8, -5, -3), (5, 5, 1), (6, 2, 1), (2, 6, -1), (-4, 3, 7)]:
        answers = []
        for function in (mixed, fast):
            rng = np.random.default_rng(0)
            arrays = rng.random((3, 2, 5)), rng.random((4, 6)).T, np.arange(9), np.ones(3, bool)
            answers.append([function(*arrays, *bounds), *arrays])
        for expected, found in zip(*answers, strict=True):
            np.testing.assert_allclose(found, expected, rtol=1e-15)


def test_a_subroutine_takes_its_arguments_by_position():
    with pytest.raises(TypingError):
        uncached(lambda: halves(number=3))()


def test_compiling_is_announced_and_timed_once():
    function, heard = uncached(lambda number: halves(number)[1]), []
    before = compile_seconds()
    with on_compiling(lambda: heard.append(compile_seconds())):
        assert function(3.0) == 1.5
        after = compile_seconds()
        function(4.0)
    assert len(heard) == 1
    assert before <= heard[0] < after == compile_seconds()
    assert gc.isenabled()
