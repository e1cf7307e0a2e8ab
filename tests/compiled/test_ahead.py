"""`palm compile`, and what a solve says of compiling."""

import importlib
import re
import subprocess
import sys
from pathlib import Path

import numba
import numpy as np
import pytest

import palm
from palm._compiled.routes import dispatcher_of
from palm._display.progress import COMPILING


def compiled_functions():
    root = Path(palm.__file__).parent
    for path in root.rglob("*.py"):
        if "\n@compiled" in path.read_text():
            module = importlib.import_module(".".join(path.relative_to(root.parent).parts)[:-3])
            yield from filter(numba.extending.is_jitted, vars(module).values())


def test_the_rehearsals_call_every_compiled_function_in_one_way():
    """If this fails, add to `_rehearsals`, or give the function arrays of one type.

    A function that is listed alone fell back to numba's own pipeline. The `palm` logger says why.
    """
    code = (
        f"import runpy; functions = runpy.run_path({__file__!r})['compiled_functions']\n"
        "from palm._cli import main; main(['compile'], standalone_mode=False)\n"
        "print({f.__name__: len(f.signatures) for f in functions() if len(f.signatures) != 1})\n"
        "print([f for f in functions() for code in f.overloads.values()"
        " if not code.library.name.startswith('palm:')])"
    )
    done = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True)
    assert re.fullmatch(r".*ompiled.* The cache is under .*\n{}\n\[]\n", done.stdout), done


@pytest.mark.parametrize("progress", [True, False])
def test_a_solve_reports_its_compiling_apart(progress, capsys):
    X = np.random.default_rng(0).random((20, 2))
    model = palm.PosteriorMean(X, np.sin(9 * X[:, 0]), lengthscales=0.2)
    fresh = dispatcher_of(lambda number: number < 0)
    first = palm.minimize(model, progress=progress, callback=lambda result: fresh(result.gap))
    assert first.compile_seconds > 0
    assert capsys.readouterr().err.count(COMPILING) == progress

    second = palm.minimize(model, progress=progress, callback=lambda result: fresh(result.gap))
    assert second.compile_seconds == 0
    assert COMPILING not in capsys.readouterr().err
