"""Choosing a backend."""

import subprocess
import sys

import pytest

import palm
from palm.backends import describe_backends
from palm.backends._registry import resolve_backend

BUILT_IN = ["native", "scip", "highs", "cvxpy", "gurobi"]


@pytest.fixture(autouse=True)
def no_preference(monkeypatch):
    monkeypatch.delenv("PALM_BACKEND", raising=False)


@pytest.fixture
def plugins(tmp_path, monkeypatch):
    """An installed distribution with one good backend and three bad ones."""
    (tmp_path / "my_backend.py").write_text(
        "from palm.backends.highs import HighsSolver\nclass Mine(HighsSolver):\n    name = 'mine'\n"
    )
    folder = tmp_path / "my_backend-1.2.dist-info"
    folder.mkdir()
    (folder / "METADATA").write_text("Name: my-backend\nVersion: 1.2\nLicense: MIT\n")
    (folder / "entry_points.txt").write_text(
        "[palm.backends]\nmine = my_backend:Mine\nscip = my_backend:Mine\n"
        "missing = my_backend:Nothing\nwrong = builtins:dict\n"
    )
    monkeypatch.syspath_prepend(tmp_path)
    yield
    sys.modules.pop("my_backend", None)


def test_every_backend_is_available_and_described():
    assert palm.available_backends() == BUILT_IN
    for backend in describe_backends():
        assert backend.version[0].isdigit()
        assert backend.install.startswith("pip install ")


@pytest.mark.parametrize("name", BUILT_IN)
def test_a_name_gives_a_fresh_instance_and_an_instance_gives_itself(name):
    solver = resolve_backend(name)
    assert solver.name == name
    assert resolve_backend(name.upper()) is not solver
    assert resolve_backend(solver) is solver


def test_the_environment_chooses_only_when_the_caller_does_not(monkeypatch):
    assert resolve_backend(None).name == resolve_backend("auto").name == "native"
    monkeypatch.setenv("PALM_BACKEND", "highs")
    assert resolve_backend(None).name == "highs"
    assert resolve_backend("auto").name == "native"
    assert resolve_backend("scip").name == "scip"


def test_an_unknown_name_lists_the_choices(monkeypatch):
    with pytest.raises(palm.InputError, match=r"'cplex'.*native, scip"):
        resolve_backend("cplex")
    with pytest.raises(palm.InputError, match="NodeSolver instance"):
        resolve_backend(palm.NodeSolver)
    monkeypatch.setenv("PALM_BACKEND", "cplex")
    with pytest.raises(palm.InputError, match="PALM_BACKEND is 'cplex'"):
        resolve_backend(None)


def test_a_missing_solver_is_an_error_with_the_cure(monkeypatch, wavy):
    monkeypatch.setitem(sys.modules, "gurobipy", None)
    assert "gurobi" not in palm.available_backends()
    with pytest.raises(palm.BackendError, match="pip install gurobipy"):
        palm.minimize(wavy(5), backend="gurobi")


@pytest.mark.usefixtures("plugins")
def test_an_entry_point_adds_a_backend_but_replaces_none(wavy):
    assert palm.minimize(wavy(5), backend="mine").backend == "mine"
    assert resolve_backend("scip").name == "scip"
    (mine,) = [backend for backend in describe_backends() if backend.name == "mine"]
    assert (mine.version, mine.licence, mine.install) == ("1.2", "MIT", "pip install my-backend")


@pytest.mark.usefixtures("plugins")
@pytest.mark.parametrize(
    ("name", "message"), [("missing", "failed to load"), ("wrong", "NodeSolver")]
)
def test_a_broken_entry_point_is_an_error(name, message):
    with pytest.raises(palm.BackendError, match=message):
        resolve_backend(name)


def test_listing_backends_imports_no_solver_and_no_compiler():
    script = (
        "import sys, palm.backends, palm.testing; palm.backends.describe_backends();"
        "print({'numba', 'scipy', 'pyscipopt', 'highspy', 'cvxpy', 'gurobipy'} & set(sys.modules))"
    )
    assert subprocess.check_output([sys.executable, "-c", script], text=True) == "set()\n"


@pytest.mark.parametrize(
    "field",
    [{"segments": 0}, {"segments": 65}, {"threshold": -1}, {"max_terms": -1}, {"relaxation": "x"}],
)
def test_bad_options_are_refused_by_name(field):
    with pytest.raises(palm.InputError, match=next(iter(field))):
        palm.Options.paper(**field)
