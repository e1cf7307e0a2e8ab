"""The search on a real cluster of processes."""

import json
import os
import signal
import subprocess
import sys
import threading
import time
import warnings
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest
from click.testing import CliRunner
from scipy.optimize import LinearConstraint

import palm
from palm._cli import main
from palm._search.frontier import Frontier
from palm._search.incumbent import Incumbent
from palm.backends.native import NativeSolver

distributed = pytest.importorskip("distributed")

from benchmarks.cluster import local_client  # noqa: E402 (needs Dask)
from palm._cluster import coordinator, link  # noqa: E402
from palm._cluster.link import Connection  # noqa: E402

ROOT = Path(__file__).resolve().parents[2]


def rough(inputs, lengthscale, points=60, seed=0):
    random = np.random.default_rng(seed)
    X, alpha = random.random((points, inputs)), random.normal(size=points)
    return palm.PosteriorMean(X, alpha, lengthscales=lengthscale)


def hollows(inputs, lengthscale):
    """Nowhere below its offset, so that no eigenvalue can spare it its boxes."""
    return palm.PosteriorMean(rough(inputs, 1.0).X, np.ones(60), lengthscales=lengthscale)


MODEL = rough(6, 0.25)  # a few thousand nodes
LARGER = hollows(14, 1.0)  # over ten thousand
ENDLESS = hollows(30, 1.0)


@pytest.fixture(scope="module")
def cluster():
    palm.minimize(MODEL)  # compiles once, for the workers too
    with local_client(2, silence_logs=50) as client:
        client.run(lambda: palm.minimize(MODEL, node_limit=10, threads=1).nodes)
        yield client


@pytest.fixture
def client(cluster):
    """Two workers, on which every solve must leave nothing behind."""
    cluster.wait_for_workers(2, timeout=60)
    yield cluster
    assert not leftovers(cluster)


def leftovers(client):
    scheduler = client.cluster.scheduler
    return [name for name in [*scheduler.worker_plugins, *scheduler.plugins] if "palm" in name]


def wait_until(condition):
    deadline = time.monotonic() + 120
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.05)


def assert_same_proof(result, alone):
    assert (result.status, alone.status) == ("optimal", "optimal")
    assert max(result.bound, alone.bound) <= min(result.fun, alone.fun)


def spy(folder, on_bound=None):
    """The native backend, which logs what each process does with it to a file in `folder`."""

    class Spy(NativeSolver):
        def log(self, *words):
            with open(folder / f"{os.getpid()}.log", "a") as file:
                print(*words, file=file)

        def open(self, *arguments):
            super().open(*arguments)
            self.log("open", self.threads)

        def bound(self, batch):
            self.log("bound", batch.cutoff)
            self.calls, self.failures = self.calls + 2, self.failures + 1
            if on_bound:
                on_bound(self, batch)
            return super().bound(batch)

        def close(self):
            self.log("close", 0)
            super().close()

    return Spy()


def logs(folder):
    """For each process, its `(event, number)` pairs."""
    return {
        int(path.stem): [(line.split()[0], float(line.split()[1])) for line in lines]
        for path in folder.glob("*.log")
        if (lines := path.read_text().splitlines())
    }


def all_closed(folder):
    return all(events[-1][0] == "close" for events in logs(folder).values())


def test_both_workers_search_and_each_opens_once(client, tmp_path):
    seen, backend = [], spy(tmp_path, lambda *_: time.sleep(0.02))  # too slow for one worker
    result = palm.minimize(LARGER, executor=client, backend=backend, callback=seen.append)
    assert_same_proof(result, palm.minimize(LARGER))
    assert result.fun == LARGER.predict(result.x)[0]
    assert [now.bound for now in seen] == sorted(now.bound for now in seen)

    wait_until(lambda: all_closed(tmp_path))
    events = logs(tmp_path)
    assert set(events) == set(client.run(os.getpid).values())
    for first, *bounds, _ in events.values():
        assert first == ("open", 1)
        assert {event for event, _ in bounds} == {"bound"}
    assert 0 < result.solver_failures <= sum(len(lines) - 2 for lines in events.values())
    assert result.solver_calls == 2 * result.solver_failures


def test_a_better_point_reaches_later_tasks(client, monkeypatch):
    sent, submit = [], Connection.submit
    monkeypatch.setattr(Incumbent, "start", lambda *_: None)  # only workers find points
    monkeypatch.setattr(
        Connection, "submit", lambda self, t: sent.append(t.best[0]) or submit(self, t)
    )
    result = palm.minimize(LARGER, executor=client, node_limit=5000)
    assert sent == sorted(sent, reverse=True)
    assert result.fun - 1e-9 <= sent[-1] < sent[0]


@pytest.mark.parametrize("name", ["native", "scip", "highs", "cvxpy", "gurobi"])
def test_every_backend(client, name):
    if name not in palm.available_backends():
        pytest.skip(f"{name} is not installed")
    model, options = rough(2, 0.2, points=10), palm.Options(screening=False)
    result = palm.minimize(model, abs_gap=0.01, backend=name, options=options, executor=client)
    assert_same_proof(result, palm.minimize(model))
    assert (result.backend, result.solver_failures) == (name, 0)
    assert (result.solver_calls > 0) == (name != "native")


def test_constraints_and_discrete_inputs(client):
    model, waste = rough(5, 0.3), rough(5, 0.5, seed=1)
    problem = {
        "bounds": [(0, 1), (0, 1), (0, 1), (0, 1), palm.Choice([0.1, 0.4, 0.9])],
        "integrality": [0, 0, 0, 1, 0],
        "constraints": [waste <= -1, LinearConstraint(np.ones(5), 0, 2)],
    }
    result, alone = (
        palm.maximize(model, **problem, executor=client),
        palm.maximize(model, **problem),
    )
    assert result.success
    assert min(result.bound, alone.bound) >= max(result.fun, alone.fun) - 1e-6
    assert waste.predict(result.x)[0] <= -1 + 1e-6
    assert result.x.sum() <= 2 + 1e-6
    assert result.x[3] in (0, 1)
    assert result.x[4] in (0.1, 0.4, 0.9)
    assert palm.minimize(model, constraints=[waste <= -50], executor=client).status == "infeasible"


def test_a_confidence_bound_needs_no_new_compiling(client):
    def signatures():
        from palm._bounds.sums import loops
        from palm._objective import terms
        from palm._search import frontier

        functions = loops.screen, loops.enclose, terms.evaluate, frontier._push, frontier._pop
        return {str(signature) for function in functions for signature in function.signatures}

    X = np.random.default_rng(0).random((30, 3))
    model = palm.PosteriorMean.from_data(X, np.sin(9 * X).sum(1), lengthscales=0.3, noise=1e-3)
    score = palm.lcb(model)
    assert_same_proof(palm.minimize(score, executor=client), palm.minimize(score))
    assert set().union(*client.run(signatures).values()) <= signatures()


@pytest.mark.parametrize("limit", [0, 1, 7, 3001])
def test_the_node_limit_is_exact(client, limit):
    result = palm.minimize(ENDLESS, executor=client, node_limit=limit)
    assert (result.status, result.nodes) == ("node_limit", limit)


def test_the_time_limit_and_the_display(client, capsys):
    result = palm.minimize(ENDLESS, executor=client, time_limit=0.5, progress=True)
    assert result.status == "time_limit"
    assert f"{result.nodes:,} boxes" in capsys.readouterr().err


def test_a_gap_below_rounding_ends(client):
    assert palm.minimize(rough(2, 0.2), abs_gap=0, executor=client).status == "precision_limit"


@pytest.mark.parametrize("megabytes", [1e-4, 0.005, 0.02])
def test_the_frontier_stays_within_its_memory(client, monkeypatch, megabytes):
    alone, sizes, add = palm.minimize(MODEL), [], Frontier.add
    monkeypatch.setattr(Frontier, "add", lambda f, boxes: add(f, boxes) or sizes.append(f.size))
    result = palm.minimize(MODEL, executor=client, options=palm.Options(memory_limit=megabytes))
    assert_same_proof(result, alone)
    assert max(sizes) <= Frontier(6, megabytes).capacity


def test_a_checkpoint_moves_between_a_cluster_and_one_machine(client, tmp_path):
    def ctrl_c(now):
        if now.nodes > 2000 and now.bound > first.bound:
            raise KeyboardInterrupt

    # Too many points for a spectral bound, so that it is the boxes that raise the bound.
    path, model = tmp_path / "search.npz", rough(7, 0.3, points=2600)
    first = palm.minimize(model, checkpoint=path, node_limit=500)
    second = palm.minimize(model, checkpoint=path, executor=client, callback=ctrl_c)
    assert second.status == "interrupted"
    third = palm.minimize(model, checkpoint=path, node_limit=0)
    assert first.bound < second.bound <= third.bound
    assert third.nodes == second.nodes

    # The boxes that were out on the workers are in the file.
    state, points = np.load(path), np.random.default_rng(0).random((300, model.dimension))
    lower, upper, bounds, floor = (state[name] for name in ("lower", "upper", "bounds", "floor"))
    for point, value in zip(points, model.predict(points), strict=True):
        assert bounds[((lower <= point) & (point <= upper)).all(1)].min(initial=floor) <= value


def test_two_solves_share_a_client(client):
    with ThreadPoolExecutor(2) as pool:
        results = list(pool.map(lambda m: palm.minimize(m, executor=client), [MODEL, -MODEL]))
    assert_same_proof(results[0], palm.minimize(MODEL))
    assert_same_proof(results[1], palm.minimize(-MODEL))


# Failures


@pytest.mark.skipif(sys.platform == "win32", reason="Windows has no SIGKILL")
def test_a_worker_is_killed_while_it_holds_the_optimum(client, tmp_path):
    alone, marker = palm.minimize(LARGER), tmp_path / "killed"
    optimum = alone.x

    def die_once(_solver, batch):
        """A few splits down. How many boxes come together depends on the clock."""
        holds = ((batch.lower <= optimum) & (optimum <= batch.upper)).all(axis=1)
        is_deep = (batch.upper - batch.lower < 0.6).sum(axis=1) >= 3
        if (holds & is_deep).any() and not marker.exists():
            marker.write_text(str(os.getpid()))
            os.kill(os.getpid(), signal.SIGKILL)

    seen = []
    backend = spy(tmp_path, die_once)
    result = palm.minimize(LARGER, executor=client, backend=backend, callback=seen.append)
    assert int(marker.read_text()) not in client.run(os.getpid).values()
    assert_same_proof(result, alone)
    assert all(now.bound <= alone.fun for now in seen)


def test_tasks_that_dask_drops_are_dealt_again(client):
    def cancel_once(now):
        if now.nodes > 1000 and not dropped:
            keys = list(client.cluster.scheduler.tasks)
            dropped.extend(distributed.Future(key, client) for key in keys)
            client.cancel(dropped)

    dropped = []
    result = palm.minimize(LARGER, executor=client, callback=cancel_once)
    assert dropped
    assert_same_proof(result, palm.minimize(LARGER))


def test_a_cluster_that_drops_every_task(client, tmp_path):
    def give_up(*_):  # as Dask does once a task has killed several workers
        raise distributed.KilledWorker("task", SimpleNamespace(address="nowhere"), 3)

    with pytest.warns(palm.PalmWarning, match="drop every task"):
        result = palm.minimize(MODEL, executor=client, backend=spy(tmp_path, give_up))
    assert (result.status, result.nodes) == ("interrupted", 0)


def test_a_backends_error_is_raised_here(client, tmp_path):
    def refuse(*_):
        raise palm.BackendError("no licence")

    with pytest.raises(palm.BackendError, match="no licence"):
        palm.minimize(MODEL, executor=client, backend=spy(tmp_path, refuse))
    assert all_closed(tmp_path)


def test_a_lost_connection_keeps_the_answer_and_frees_the_workers(client, tmp_path):
    other = distributed.Client(client.scheduler.address, set_as_default=False)
    with pytest.warns(palm.PalmWarning, match="cluster failed"):
        result = palm.minimize(
            ENDLESS,
            executor=other,
            backend=spy(tmp_path),
            callback=lambda now: now.nodes and other.close(),
        )
    assert result.status == "interrupted"
    assert result.nodes > 0
    wait_until(lambda: not leftovers(client) and all_closed(tmp_path))
    with pytest.raises(palm.InputError, match="closed"):
        palm.minimize(MODEL, executor=other)


def test_workers_that_come_late_with_several_threads(monkeypatch):
    monkeypatch.setattr(coordinator, "_LONELY_SECONDS", 0.0)
    with local_client(0, threads=3) as client:
        with warnings.catch_warnings(action="ignore"):  # the time may be up before it looks
            assert palm.minimize(MODEL, executor=client, time_limit=0.3).status == "time_limit"
        with pytest.warns(palm.PalmWarning, match="no workers"):
            result = palm.minimize(
                LARGER, executor=client, callback=lambda _: client.cluster.scale(1) and None
            )
    assert_same_proof(result, palm.minimize(LARGER))


def test_a_backend_that_cannot_travel(client):
    backend = NativeSolver()
    backend.lock = threading.Lock()
    with pytest.raises(palm.InputError, match="cannot be sent"):
        palm.minimize(MODEL, executor=client, backend=backend)


@pytest.mark.parametrize("executor", [4, "127.0.0.1:8786", ThreadPoolExecutor(), False])
def test_only_a_client_is_an_executor(executor):
    with pytest.raises(palm.InputError, match=r"dask\.distributed\.Client"):
        palm.minimize(MODEL, executor=executor)


@pytest.mark.skipif(sys.platform == "win32", reason="Windows has neither signal")
def test_the_command_is_killed_and_continues(client, tmp_path):
    model, path = tmp_path / "model.npz", tmp_path / "search.npz"
    ENDLESS.save(model)
    command = [sys.executable, "-m", "palm", "minimize", model, "--json", "--checkpoint", path]
    command += ["--scheduler", client.scheduler.address, "--time-limit", "120"]

    def saved_nodes():
        if not path.exists():
            return 0
        with np.load(path) as file:
            return json.loads(str(file["header"]))["nodes"]

    def stop_after_a_save(signal_number):
        before = saved_nodes()
        with subprocess.Popen(command, stdout=subprocess.PIPE) as process:
            try:
                wait_until(lambda: saved_nodes() > before)
            finally:
                process.send_signal(signal_number)
            return process.communicate()[0]

    stop_after_a_save(signal.SIGKILL)
    wait_until(lambda: not leftovers(client))
    answer = json.loads(stop_after_a_save(signal.SIGTERM))
    assert (answer["status"], answer["nodes"]) == ("interrupted", saved_nodes())


@pytest.fixture
def freezable():
    """A scheduler with no workers, in a process of its own, and a client of it."""
    script = (
        "import sys; from benchmarks.cluster import local_client\n"
        "with local_client(0) as client:\n"
        "    print(client.scheduler.address, flush=True); sys.stdin.read()"
    )
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
    with subprocess.Popen([sys.executable, "-c", script], cwd=ROOT, **pipes) as process:
        with distributed.Client(process.stdout.readline().strip(), set_as_default=False) as client:
            try:
                yield process, client
            finally:
                process.send_signal(signal.SIGCONT)
        process.kill()


@pytest.mark.skipif(sys.platform == "win32", reason="Windows has no SIGSTOP")
def test_a_frozen_scheduler_holds_up_no_solve(freezable, monkeypatch):
    process, client = freezable
    monkeypatch.setattr(link, "_GRACE_SECONDS", 0.1)
    monkeypatch.setattr(link, "_ANSWER_SECONDS", 0.1)
    monkeypatch.setattr(coordinator, "_COUNT_SECONDS", 0.0)
    with pytest.warns(palm.PalmWarning, match="scheduler was silent"):
        midway = palm.minimize(
            MODEL, executor=client, callback=lambda _: process.send_signal(signal.SIGSTOP)
        )
    from_the_start = palm.minimize(MODEL, executor=client, time_limit=0.3)
    assert (midway.status, from_the_start.status) == ("interrupted", "time_limit")
    assert max(midway.bound, from_the_start.bound) <= palm.minimize(MODEL).fun


def test_a_scheduler_of_another_version_is_one_error(client, tmp_path, monkeypatch):
    def older_identity(comm=None):
        return {}

    monkeypatch.setitem(client.cluster.scheduler.handlers, "identity", older_identity)
    MODEL.save(tmp_path / "model.npz")
    arguments = ["minimize", str(tmp_path / "model.npz"), "--scheduler", client.scheduler.address]
    outcome = CliRunner().invoke(main, arguments)
    assert outcome.exit_code == 2
    assert "same version of distributed" in outcome.stderr


def test_many_inputs_close_in_few_boxes_on_a_cluster_too(client):
    model, few = rough(14, 0.3, points=30), {"abs_gap": 0.01, "node_limit": 500}
    assert_same_proof(palm.minimize(model, executor=client, **few), palm.minimize(model, **few))
