"""Every backend passes the suite that ships, and the suite catches one that should not."""

import re
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest

import palm
from palm.backends.native import NativeSolver
from palm.testing import check_backend


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("backend", ["native", "scip", "gurobi", "highs", "cvxpy"])
def test_backend_conforms_in_silence(backend, capfd):
    check_backend(backend)
    assert capfd.readouterr() == ("", "")


def test_backend_conforms_behind_the_screen(backend):
    check_backend(backend, options=palm.Options())


@pytest.mark.slow
@pytest.mark.parametrize(
    "options", [palm.Options.paper(), palm.Options(screening=False, sos2=True)]
)
def test_backend_conforms_under_other_options(name, options):
    check_backend(name, options=options)


def test_the_backend_in_the_docs_is_short_and_conforms():
    page = (Path(__file__).parents[2] / "docs" / "backends.md").read_text(encoding="utf-8")
    blocks = re.findall(r"```python\n(.*?)```", page, flags=re.DOTALL)
    (source,) = [block for block in blocks if "class InteriorPoint" in block]
    assert len(source.splitlines()) < 40
    namespace = {}
    exec(source, namespace)
    check_backend(namespace["InteriorPoint"]())


def overshoot(batch, answer):
    return replace(answer, bounds=answer.bounds + 1e-9)


def give_up(batch, answer):
    return replace(answer, bounds=np.full(len(batch), -np.inf))


def over_shrink(batch, answer):
    return replace(answer, upper=answer.lower)


def close_when_late(batch, answer):
    return replace(answer, bounds=answer.bounds + (100 if batch.deadline < np.inf else 0))


def scribble(batch, answer):
    batch.lower[:] = batch.upper
    return answer


def drop_a_box(batch, answer):
    return replace(answer, bounds=answer.bounds[1:])


@pytest.mark.parametrize(
    ("spoil", "fault"),
    [
        (overshoot, "is above the feasible value"),
        (give_up, "on a tiny box is far below"),
        (over_shrink, "leaves out a feasible point"),
        (close_when_late, "after the deadline"),
        (scribble, "changed the arrays"),
        (drop_a_box, "one row for each box"),
    ],
)
def test_the_suite_names_the_fault(spoil, fault):
    class Faulty(NativeSolver):
        def bound(self, batch):
            return spoil(batch, super().bound(batch))

    with pytest.raises(palm.BackendError, match=fault):
        check_backend(Faulty())
