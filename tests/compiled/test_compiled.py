"""The vector type, the code that it generates, and the compiler's cache."""

import ast
import os
import re
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

import palm
from palm._base.arrays import ULP
from palm._compiled.jit import sources_of
from palm._compiled.lanes import WIDTH, load, store, total
from palm._compiled.routes import dispatcher_of

PACKAGE = Path(palm.__file__).parent


@dispatcher_of
def elementary(table):
    for column in range(0, table.shape[1], WIDTH):
        store(table, 0, column, np.exp(load(table, 0, column)))
        store(table, 1, column, np.log1p(load(table, 1, column)))
    return total(load(table, 2, 0))


def test_exp_and_log1p_keep_their_stated_accuracy():
    rng, count = np.random.default_rng(0), 20_000 * WIDTH
    table = np.array(
        [
            -200 * rng.random(count) ** 4,
            np.exp(rng.uniform(-9, 9, count) ** 3 / 2),
            np.arange(count),
        ]
    )
    table[:2, :2] = [[0, -1e-300], [0, np.sqrt(2) - 1]]
    exact = np.array(
        [np.exp(table[0], dtype=np.longdouble), np.log1p(table[1], dtype=np.longdouble)]
    )
    assert elementary(table) == sum(range(WIDTH))
    assert (abs(table[:2] - exact) <= np.array([[5], [6]]) * ULP * exact).all()


def test_exp_underflows_to_zero():
    table = np.zeros((3, WIDTH))
    table[0] = -np.geomspace(201, 1e300, WIDTH)
    elementary(table)
    assert not table[0].any()


def test_the_generated_code_is_vectorised():
    elementary(np.zeros((3, WIDTH)))
    assembly = elementary.inspect_asm(elementary.signatures[0])
    assert len(re.findall(r"(fmadd\d*|mul)pd|fmla.*\.2d", assembly)) >= 24  # two polynomials
    assert not re.search(r"(call|bl).*\b(exp|log1p)\b", assembly)


def run_python(code, **environment):
    command = [sys.executable, "-c", code]
    done = subprocess.run(command, env=os.environ | environment, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    return done.stdout.split()


def test_importing_palm_loads_nothing_heavy():
    loaded = {
        name.partition(".")[0] for name in run_python("import palm, sys; print(*sys.modules)")
    }
    heavy = {
        "numba",
        "scipy",
        "sklearn",
        "pyscipopt",
        "highspy",
        "gurobipy",
        "cvxpy",
        "torch",
        "rich",
    }
    assert not loaded & heavy


PUSH = """
import numpy as np
from palm._search.frontier import _push
_push(np.zeros((1, 2)), 0, np.zeros(1), np.zeros(1, dtype=np.int64))
print(len(_push.stats.cache_hits))
"""

# As if a new numba had renamed what the short pipeline imports, and what the cache is stamped in.
RENAMED = """
import numba.core.caching, numba.core.codegen
del numba.core.codegen.JITCodeLibrary
numba.core.caching.IndexDataCacheFile._source_stamp = property(lambda _: 0, lambda *_: None)
"""


def test_later_runs_use_the_cache_until_an_imported_file_changes(tmp_path):
    shutil.copytree(PACKAGE, tmp_path / "palm", ignore=shutil.ignore_patterns("__pycache__"))
    code = f"import sys; sys.path.insert(0, {str(tmp_path)!r})" + RENAMED + PUSH
    hits = []
    for edited in ("_cli/commands/demo.py", "_bounds/sums/cubic.py", "_compiled/lowering.py"):
        with (tmp_path / "palm" / edited).open("a") as file:
            file.write("# edited\n")
        hits += run_python(code, NUMBA_CACHE_DIR=str(tmp_path / "cache"))
    assert hits == ["0", "1", "0"]
    assert len(list(tmp_path.rglob("*.nbc"))) == 1  # the outdated code is gone


SOLVE = """
import numpy as np, palm
X = np.random.default_rng(0).random((30, 2))
model = palm.PosteriorMean.from_data(X, np.sin(9 * X).sum(axis=1), lengthscales=0.2, noise=1e-4)
for objective in (model, palm.lcb(model)):
    result = palm.minimize(objective, abs_gap=1e-6, rel_gap=0)
    print(result.status.value, result.bound)
"""


@pytest.mark.slow
def test_whole_solves_under_a_profiler(tmp_path):
    found = run_python(SOLVE, NUMBA_ENABLE_PROFILING="1", NUMBA_CACHE_DIR=str(tmp_path))
    assert found[::2] == ["optimal"] * 2
    np.testing.assert_allclose(*np.double([found[1::2], run_python(SOLVE)[1::2]]), atol=2e-6)


def test_the_stamp_follows_every_import_of_compiled_code():
    """It reads `from palm... import` alone, so nothing else may be used."""
    users = [path for path in PACKAGE.rglob("*.py") if "\n@compiled" in path.read_text()]
    assert PACKAGE / "_model/kernels.py" in sources_of(PACKAGE / "_bounds/sums/loops.py")
    for path in {source for user in users for source in sources_of(user)}:
        for node in ast.parse(path.read_text()).body:
            if isinstance(node, ast.Import):
                assert not any(name.name.startswith("palm") for name in node.names), path
            elif isinstance(node, ast.ImportFrom):
                folder = PACKAGE.parent.joinpath(*node.module.split("."))
                assert not node.level, path
                modules = {folder / f"{name.name}.py" for name in node.names}
                assert set(filter(Path.exists, modules)) <= set(sources_of(path)), path


def test_with_nowhere_to_write_a_cache():
    """Permissions do not bind root, so make every attempt to create a folder fail instead."""
    read_only = "import os, numba\ndef refuse(*a, **k): raise PermissionError\nos.makedirs = refuse"
    assert run_python(read_only + PUSH) == ["0"]


def test_a_disabled_compiler_is_one_clear_error():
    command = [sys.executable, "-m", "palm", "demo"]
    environment = os.environ | {"NUMBA_DISABLE_JIT": "1"}
    outcome = subprocess.run(command, env=environment, capture_output=True, text=True)
    assert outcome.returncode == 2
    assert outcome.stderr.startswith("Error: NUMBA_DISABLE_JIT is set")
