"""Whole solves: agreement, skipped work, failures, limits and memory."""

import gc
import math
import os
import pickle
import signal
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import pytest

import palm
from palm._problem.building import build_problem
from palm.backends import Outcome, RelaxationSolver
from palm.backends._registry import resolve_backend
from palm.backends._threads import run_aside
from palm.backends.highs import HighsSolver
from palm.testing import check_backend

UNSCREENED = palm.Options(screening=False)
PAPER_GAPS = {"abs_gap": 0.1, "rel_gap": 0.01}
SQUARE = [(0, 1)] * 2


def assert_agrees_with_native(result, model, bounds=None):
    exact = palm.minimize(model, bounds, backend="native", abs_gap=1e-6)
    assert result.success
    assert result.solver_calls > 0
    assert result.solver_failures == 0
    assert result.bound <= exact.fun
    assert exact.bound <= result.fun <= exact.fun + 0.1


@pytest.mark.parametrize("options", [UNSCREENED, palm.Options.paper()], ids=["default", "paper"])
@pytest.mark.parametrize("kernel", ["rbf", "matern12", "matern32", "matern52"])
def test_solver_alone_agrees_with_native(name, kernel, options, wavy):
    model = wavy(6, kernel=kernel)
    result = palm.minimize(model, backend=name, options=options, threads=1, **PAPER_GAPS)
    assert_agrees_with_native(result, model)


@pytest.mark.parametrize(
    "instance", ["eggholder_n100", pytest.param("benzylation_rbf", marks=pytest.mark.slow)]
)
def test_solver_alone_solves_a_reference_model(name, instance, shared):
    data = np.load(shared / "instances" / f"{instance}.npz")
    settings = {key: data[key] for key in ("lengthscales", "variance")}
    model = palm.PosteriorMean(data["X"], data["alpha"], kernel=str(data["kernel"]), **settings)
    bounds = np.column_stack([data["lower"], data["upper"]])
    result = palm.minimize(model, bounds, backend=name, options=UNSCREENED, threads=1, **PAPER_GAPS)
    assert_agrees_with_native(result, model, bounds)


@pytest.mark.parametrize("name", ["scip", "gurobi"])
def test_the_papers_method_solves_the_papers_example(name, shared):
    X, y = (np.load(shared / "data" / "reference_example" / f"{key}.npy") for key in "XY")
    model = palm.PosteriorMean.from_data(X, y, lengthscales=0.1, noise=1e-4)
    options = palm.Options.paper()
    result = palm.minimize(
        model, [(0, 1)] * 3, backend=name, options=options, threads=1, **PAPER_GAPS
    )
    assert result.success
    assert result.fun == pytest.approx(-1.660719, abs=1e-6)
    assert result.bound <= -1.660719


def test_the_default_gap_closes(backend, wavy):
    model = wavy(12)
    assert_agrees_with_native(palm.minimize(model, backend=backend, options=UNSCREENED), model)


def test_the_solver_closes_boxes_that_the_screen_cannot(wavy):
    model = wavy(40, dimension=4)
    native, first, second = (
        palm.minimize(model, backend=name, **PAPER_GAPS) for name in ("native", "scip", "scip")
    )
    assert first.nodes < native.nodes
    assert 1 < first.solver_calls <= 11 + first.nodes / 2000
    assert (first.nodes, first.solver_calls, first.bound) == (
        second.nodes,
        second.solver_calls,
        second.bound,
    )


def test_the_result_claims_no_more_than_the_solver_proved(backend, wavy):
    """The first box closes within the gap, and its bound must not be forgotten."""
    model = wavy(12)
    proved = palm.lower_bound(model, SQUARE, backend=backend, options=UNSCREENED)
    gap = 1.1 * (palm.minimize(model).fun - proved)
    result = palm.minimize(model, backend=backend, options=UNSCREENED, abs_gap=gap)
    assert (result.status, result.nodes) == ("optimal", 1)
    assert result.bound <= proved


def test_more_segments_give_a_higher_bound(wavy):
    model, box = wavy(8), [(0.3, 0.9)] * 2
    coarse, fine = (
        palm.lower_bound(model, box, backend="scip", options=palm.Options.paper(segments=count))
        for count in (2, 8)
    )
    assert coarse < fine <= palm.minimize(model, box).fun


def test_an_empty_box_is_proved_so_by_the_solver(name, wavy):
    """Each constraint can be met alone, so no closed-form floor sees it."""
    model = wavy(6)
    line = palm.linear([1.0, 1.0])
    problem = build_problem(model, SQUARE, [line <= 0.9, line >= 1.1])
    solver = resolve_backend(name)
    solver.open(problem, UNSCREENED, 1)
    answer = solver.bound(palm.NodeBatch(problem.lower[None], problem.upper[None]))
    solver.close()
    assert (answer.bounds[0], solver.calls, solver.failures) == (math.inf, 2, 0)


def crash(program):
    raise Exception("out of order")


@pytest.mark.parametrize(
    "answer",
    [crash, *(lambda program, bound=bound: Outcome(bound) for bound in (math.nan, math.inf, 1e6))],
    ids=["raises", "nan", "infeasible", "too high"],
)
def test_a_failing_solver_closes_no_box_and_is_reported_once(answer, wavy):
    class Failing(RelaxationSolver):
        def solve(self, program, limits):
            return answer(program)

    model = wavy(8)
    with pytest.warns(palm.PalmWarning, match="failed on 3 boxes") as caught:
        result = palm.minimize(model, backend=Failing(), options=UNSCREENED, abs_gap=0.01)
    assert len(caught) == 1
    assert result.solver_failures == result.solver_calls >= 3
    assert result.success
    assert result.bound <= palm.minimize(model).fun


def forgetful(number, frame):
    del number, frame
    raise TimeoutError("the caller's")


def one_shot(*arguments):
    signal.signal(arguments[0], signal.SIG_IGN)
    raise RuntimeError("the caller's")


@pytest.mark.parametrize("handler", [forgetful, one_shot])
def test_an_error_from_a_signal_handler_is_no_failure_of_the_solver(handler, wavy):
    class Signalled(RelaxationSolver):
        def solve(self, program, limits):
            signal.raise_signal(signal.SIGTERM)

    earlier = signal.signal(signal.SIGTERM, handler)
    try:
        with pytest.raises((TimeoutError, RuntimeError), match="the caller's"):
            palm.minimize(wavy(8), backend=Signalled(), options=UNSCREENED)
    finally:
        signal.signal(signal.SIGTERM, earlier)


@pytest.mark.filterwarnings("ignore:The custom backend failed")
def test_a_solver_that_always_says_infeasible_empties_no_box(wavy):
    class Denying(RelaxationSolver):
        def solve(self, program, limits):
            return Outcome(math.inf)

    model, line = wavy(6), palm.linear([1.0, math.pi])
    constraints = [line <= 1.0, line >= 1.0]  # too thin for the probe to land on
    result = palm.minimize(
        model, constraints=constraints, backend=Denying(), options=UNSCREENED, abs_gap=0.01
    )
    assert result.success
    assert result.bound <= palm.minimize(model, constraints=constraints).fun


@pytest.fixture
def hopeless(wavy):
    """A solve whose first box would keep a mixed-integer solver busy for hours."""
    model = wavy(60, dimension=6, lengthscale=0.4)
    palm.minimize(model, node_limit=1)  # compiles
    return {"model": model, "options": palm.Options.paper(segments=12), "threads": 1}


@pytest.mark.filterwarnings("ignore:This Gurobi licence")
def test_the_time_limit_reaches_the_solver(name, hopeless):
    result = palm.minimize(**hopeless, backend=name, time_limit=0.7)
    assert (result.status, result.solver_failures) == ("time_limit", 0)
    assert -math.inf < result.bound <= result.fun


@pytest.mark.filterwarnings("ignore:This Gurobi licence")
def test_ctrl_c_stops_a_running_solver_in_silence(name, hopeless, monkeypatch, capfd):
    timers = []

    def run_and_interrupt(work, stop):
        if not timers:
            timers.append(threading.Timer(0.2, os.kill, (os.getpid(), signal.SIGINT)))
            timers[0].start()
        return run_aside(work, stop)

    monkeypatch.setattr(f"palm.backends.{name}.run_aside", run_and_interrupt)
    result = palm.minimize(**hopeless, backend=name, time_limit=60)
    timers[0].join()
    assert (result.status, result.solver_failures) == ("interrupted", 0)
    assert result.bound <= result.fun
    assert capfd.readouterr() == ("", "")
    assert not [thread for thread in threading.enumerate() if "palm-solver" in thread.name]


def test_no_solver_runs_after_the_deadline(wavy):
    problem, solver = build_problem(wavy(6)), HighsSolver()
    solver.open(problem, UNSCREENED, 1)
    answer = solver.bound(
        palm.NodeBatch(problem.lower[None], problem.upper[None], deadline=time.monotonic())
    )
    assert (answer.bounds[0], solver.calls) == (-math.inf, 0)


def test_solves_on_several_threads_match(name, wavy):
    def solve(_):
        return palm.minimize(
            wavy(6), backend=name, options=UNSCREENED, abs_gap=0.01, threads=1
        ).bound

    with ThreadPoolExecutor(2) as pool:
        assert set(pool.map(solve, range(2))) == {solve(None)}


def test_a_used_backend_can_be_sent_to_another_process(name, wavy):
    solver = resolve_backend(name)
    first = palm.minimize(wavy(5), backend=solver, threads=1)
    assert (
        palm.minimize(wavy(5), backend=pickle.loads(pickle.dumps(solver)), threads=1).bound
        == first.bound
    )


@pytest.mark.skipif(not Path("/proc/self/statm").exists(), reason="needs Linux to read memory use")
def test_memory_is_flat_over_many_boxes(name, wavy):
    problem, solver = build_problem(wavy(4)), resolve_backend(name)
    solver.open(problem, UNSCREENED, 1)

    def megabytes_after(count):
        solver.bound(palm.NodeBatch(np.full((count, 2), 0.3), np.full((count, 2), 0.5)))
        gc.collect()
        return (
            int(Path("/proc/self/statm").read_text().split()[1]) * os.sysconf("SC_PAGESIZE") / 1e6
        )

    before = megabytes_after(20)
    assert megabytes_after(100) - before < 8
    assert (solver.calls, solver.failures) == (120, 0)
    solver.close()


@pytest.mark.parametrize(
    "intrude",
    [
        lambda model, solver: palm.maximize(model, backend=solver),
        lambda model, solver: palm.lower_bound(model, [(0, 1)] * 2, backend=solver),
        lambda model, solver: check_backend(solver),
    ],
    ids=["maximize", "lower_bound", "check_backend"],
)
def test_an_instance_refuses_a_second_solve_until_the_first_has_ended(intrude, wavy):
    class Own(palm.NodeSolver):
        __hash__ = None

        def bound(self, batch):
            problem = self.problem
            with ThreadPoolExecutor(1) as pool:
                errors.append(pool.submit(intrude, wavy(5, seed=1), self).exception())
            assert self.problem is problem
            raise ZeroDivisionError

    solver, errors = Own(), []
    for host in (intrude, lambda model, solver: palm.minimize(model, backend=solver)):
        with pytest.raises(ZeroDivisionError):
            host(wavy(5), solver)
    assert [type(error) for error in errors] == [palm.BackendError] * 2
    assert "in use by another solve" in str(errors[0])
