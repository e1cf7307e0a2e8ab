"""The search as users see it: results, limits, interruption, memory, threads and units."""

import _thread
import math
import multiprocessing
import threading
import tracemalloc
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest

import palm
from palm._problem.building import build_problem
from palm._search.frontier import Frontier
from palm.backends.native import NativeSolver

pytestmark = pytest.mark.usefixtures("closed_forms_only")

SQUARE = [(0, 1), (0, 1)]


def test_minimum_and_maximum(bumpy, unit_grid, backend, capfd):
    values = bumpy.predict(unit_grid)
    low, high = (solve(bumpy, SQUARE, backend=backend) for solve in (palm.minimize, palm.maximize))
    assert low.bound <= low.fun <= values.min()
    assert high.bound >= high.fun >= values.max()
    for result in (low, high):
        assert (result.status, result.success, result.backend) == ("optimal", True, backend)
        assert result.fun == bumpy.predict(result.x)[0]
        assert result.gap == abs(result.fun - result.bound) <= 1e-4 * np.ptp(values)
    assert capfd.readouterr() == ("", "")


@pytest.mark.parametrize(("abs_gap", "rel_gap"), [(1e-9, 0), (0, 1e-6), (0.3, 0), (0, 5)])
def test_either_gap_stops_the_search(bumpy, unit_grid, abs_gap, rel_gap):
    result = palm.minimize(bumpy, SQUARE, abs_gap=abs_gap, rel_gap=rel_gap)
    assert result.success
    assert result.gap <= max(abs_gap, rel_gap * abs(result.fun))
    assert result.bound <= bumpy.predict(unit_grid).min()


def test_a_gap_below_rounding_ends_at_the_precision_limit(bumpy):
    result = palm.minimize(bumpy, SQUARE, abs_gap=0)
    assert (result.status, result.success) == ("precision_limit", False)
    assert 0 < result.gap < 1e-10


def test_a_backend_of_limited_precision_ends_the_search(bumpy):
    class Blunt(NativeSolver):
        def bound(self, batch):
            return palm.NodeBounds(
                super().bound(palm.NodeBatch(batch.lower, batch.upper)).bounds - 1e-4
            )

    result = palm.minimize(bumpy, SQUARE, abs_gap=1e-7, backend=Blunt())
    assert result.status == "precision_limit"
    assert 1e-4 <= result.gap < 3e-4


@pytest.mark.parametrize("limit", [0, 1, 2, 7, 100])
@pytest.mark.parametrize("megabytes", [256, 1e-4])
def test_the_node_limit_is_exact(rugged, limit, megabytes):
    result = palm.minimize(rugged, node_limit=limit, options=palm.Options(memory_limit=megabytes))
    assert (result.status, result.nodes) == ("node_limit", limit)
    assert result.bound <= palm.minimize(rugged).fun <= result.fun


@pytest.mark.parametrize("seconds", [0, 0.2])
def test_the_time_limit(endless, seconds):
    result = palm.minimize(endless, time_limit=seconds)
    assert result.status == "time_limit"
    assert "time_limit" in result.message
    assert -math.inf < result.bound < result.fun


def test_a_callback_sees_a_monotone_search_and_can_stop_it(rugged):
    seen = []
    result = palm.maximize(rugged, callback=lambda r: seen.append(r) or len(seen) == 5)
    assert (result.status, len(seen)) == ("interrupted", 5)
    assert [r.bound for r in seen] == sorted((r.bound for r in seen), reverse=True)
    assert [r.fun for r in seen] == sorted(r.fun for r in seen)
    assert result.bound >= palm.maximize(rugged).fun


@pytest.mark.parametrize("threads", [1, 2])
def test_ctrl_c_returns_a_valid_bound(endless, threads):
    timer = threading.Timer(0.05, _thread.interrupt_main)

    def arm(result):
        if result.nodes > 1000 and timer.ident is None:
            timer.start()

    result = palm.minimize(endless, callback=arm, threads=threads)
    assert result.status == "interrupted"
    assert result.bound < result.fun == endless.predict(result.x)[0]
    assert not [thread for thread in threading.enumerate() if thread.name.startswith("palm")]


def test_a_full_frontier_dives_and_proves_the_same(rugged, monkeypatch):
    sizes, add = [], Frontier.add

    def watched(frontier, boxes):
        add(frontier, boxes)
        sizes.append((frontier.size, frontier.capacity))

    roomy = palm.minimize(rugged, abs_gap=1e-8)
    monkeypatch.setattr(Frontier, "add", watched)
    cramped = palm.minimize(rugged, abs_gap=1e-8, options=palm.Options(memory_limit=0.01))
    assert cramped.success
    assert cramped.fun == pytest.approx(roomy.fun, abs=1e-8)
    assert cramped.nodes > roomy.nodes
    assert all(size <= capacity for size, capacity in sizes)


def test_the_gap_keeps_shrinking_when_the_frontier_is_full(endless):
    options = palm.Options(memory_limit=0.05)
    gaps = [palm.minimize(endless, options=options, node_limit=n).gap for n in (500, 4000, 32000)]
    assert gaps[0] > gaps[1] > gaps[2]


def summary(result):
    return result.x.tolist(), result.fun, result.bound, result.nodes


def solve_and_summarise(model):
    return summary(palm.minimize(model, threads=2))


def test_the_answer_is_the_same_on_any_number_of_threads(rugged):
    answers = [summary(palm.minimize(rugged, threads=threads)) for threads in (1, 2, 5)]
    with ThreadPoolExecutor(3) as pool:
        answers += pool.map(solve_and_summarise, [rugged] * 3)
    assert all(answer == answers[0] for answer in answers)


def test_threads_may_share_a_problem(rugged):
    """The threads of a cluster's worker do."""
    problem, batches = build_problem(rugged), np.random.default_rng(0).random((8, 20_000, 6))
    with ThreadPoolExecutor(4) as pool:
        together = list(pool.map(problem.values, batches))
    np.testing.assert_array_equal(together, [problem.values(points) for points in batches])


@pytest.mark.filterwarnings("ignore:.*fork.*:DeprecationWarning")
def test_a_forked_child_can_solve(rugged):
    expected = solve_and_summarise(rugged)
    with multiprocessing.get_context("fork").Pool(1) as pool:
        assert pool.apply_async(solve_and_summarise, [rugged]).get(120) == expected


@pytest.mark.parametrize(
    ("unit", "shift", "scale", "offset"),
    [
        (1, 1e6, 1, 0),
        (1e-6, 0, 1, 0),
        (1e6, 0, 1e-9, 0),
        (1, 0, 1e9, 0),
        (1, 0, 1, 1e6),
        (1e-100, 0, 1e100, 0),
    ],
)
def test_units_do_not_matter(bumpy, unit, shift, scale, offset):
    plain = palm.minimize(bumpy, SQUARE)
    model = palm.PosteriorMean(
        shift + unit * bumpy.X, bumpy.alpha, lengthscales=0.15 * unit, variance=scale, offset=offset
    )
    result = palm.minimize(model, [(shift, shift + unit)] * 2)
    assert result.success
    np.testing.assert_allclose((result.x - shift) / unit, plain.x, atol=1e-4)
    assert (result.fun - offset) / scale == pytest.approx(plain.fun, abs=1e-6)
    assert result.nodes == pytest.approx(plain.nodes, rel=0.2)


def test_a_large_model_holds_no_square_array():
    rng = np.random.default_rng(0)
    model = palm.PosteriorMean(
        rng.random((100_000, 2)), rng.normal(size=100_000), lengthscales=2e-3
    )
    palm.minimize(model, node_limit=1)  # compiling is not the subject
    tracemalloc.start()
    bound = palm.lower_bound(model, [(0.5, 0.501)] * 2)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert bound <= model.predict([0.5, 0.5])[0]
    assert peak < 50e6


def test_a_hundred_inputs():
    rng = np.random.default_rng(0)
    model = palm.PosteriorMean(rng.random((50, 100)), rng.normal(size=50), lengthscales=3.0)
    result = palm.minimize(model, node_limit=20)
    assert result.bound < result.fun <= model.predict(model.X).min()
    assert palm.minimize(model, [(0, 1)] * 3 + [(0.5, 0.5)] * 97).success


def test_progress_goes_to_stderr_when_asked_for(bumpy, capfd):
    palm.minimize(bumpy, progress=True)
    out, err = capfd.readouterr()
    assert out == ""
    assert "bound" in err
    assert err.rstrip().endswith("optimal")


def test_a_backend_that_breaks_the_contract(bumpy):
    class Short(palm.NodeSolver):
        def bound(self, batch):
            return palm.NodeBounds(np.zeros(len(batch) + 1))

    class Confused(palm.NodeSolver):
        def bound(self, batch):
            return palm.NodeBounds(np.full(len(batch), np.nan))

    with pytest.raises(palm.BackendError, match="one bound for each"):
        palm.minimize(bumpy, backend=Short())
    assert palm.minimize(bumpy, backend=Confused(), node_limit=9).bound < palm.minimize(bumpy).bound
    assert palm.lower_bound(bumpy, SQUARE, backend=Confused()) == -math.inf
