"""Work that is shared between threads."""

import threading
from contextlib import closing

import numpy as np
import pytest

from palm._compiled.cholesky import signed_cholesky
from palm._compiled.workers import Workers


@pytest.fixture
def workers():
    with closing(Workers(2)) as workers:
        yield workers


def on_both_threads(workers, function):
    meeting = threading.Barrier(2, timeout=60)
    return workers.map(lambda item: (meeting.wait(), function(item))[1], [0, 1])


def test_a_task_may_share_out_work_of_its_own(workers):
    found = on_both_threads(workers, lambda row: workers.map(lambda it: it + row, range(50)))
    assert found == [list(range(50)), list(range(1, 51))]


def test_every_thread_has_the_callers_error_state(workers):
    with np.errstate(over="raise"):
        assert on_both_threads(workers, lambda _: np.geterr()["over"]) == ["raise", "raise"]


@pytest.mark.parametrize("is_caller", [True, False])
def test_an_error_on_either_thread_reaches_the_caller(workers, is_caller):
    caller = threading.current_thread()
    with pytest.raises(ZeroDivisionError):
        on_both_threads(workers, lambda _: 1 / ((threading.current_thread() is caller) - is_caller))


def test_ctrl_c_stops_a_long_task_at_its_next_step(workers):
    caller = threading.current_thread()

    def endless(_):
        if threading.current_thread() is caller:
            raise KeyboardInterrupt
        while True:
            workers.map(abs, [0])

    with pytest.raises(KeyboardInterrupt):
        on_both_threads(workers, endless)


@pytest.mark.parametrize("positive", [0, 1, 4, 7])
def test_a_signed_factor_is_found_only_for_the_right_signs(positive):
    factor = np.triu(np.random.default_rng(0).uniform(0.5, 1.0, (7, 7)))
    matrix = factor.T * np.where(np.arange(7) < positive, 1.0, -1.0) @ factor
    for claimed in range(8):
        assert signed_cholesky(found := matrix.copy(), claimed) == (claimed == positive)
        assert claimed != positive or np.allclose(np.triu(found), factor)
