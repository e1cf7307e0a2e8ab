"""Whole solves, on models that every host can state."""

import copy
import math
import os
import pickle
import signal
import threading

import numpy as np
import pytest

import palm
from benchmarks.embedding.families import plant, series
from benchmarks.embedding.rivals import grid
from benchmarks.embedding.spec import HostSpec

LINE = np.linspace(0, 1, 2001)


def solved(spec, kind="highs", solver=None, **arguments):
    """The result and its values, once the plan is checked against the spec."""
    embedding, _, variables = spec.embed(kind, solver)
    result = embedding.solve(**arguments)
    if result.gap == math.inf:
        return result, None
    values = np.array([result.value(variable) for variable in variables])
    assert spec.violation(values) <= 1e-6 * max(1, np.abs(values).max())
    assert spec.link_error(values) <= 1e-9 * np.abs(values).max()
    assert spec.objective(values) == pytest.approx(result.fun, rel=1e-9, abs=1e-15)
    return result, values


def shared_budget(model, units=2, **sense):
    """The sum of some outputs, whose inputs add up to 0.4 each."""
    spec = HostSpec(**sense)
    inputs = [spec.column(0, 1) for _ in range(units)]
    spec.row(dict.fromkeys(inputs, 1), 0.4 * units, 0.4 * units)
    for column in inputs:
        spec.link(model, [column], cost=1.0)
    return spec


def sums(model):
    """All values of `shared_budget` with two units."""
    return model.predict(0.8 * LINE) + model.predict(0.8 - 0.8 * LINE)


@pytest.mark.parametrize("maximize", [False, True])
def test_the_optimum_is_proved_in_the_hosts_own_sense(kind, hills, maximize, capfd):
    spec = shared_budget(hills, maximize=maximize, offset=3.0)
    result, _ = solved(spec, kind, rel_gap=0, abs_gap=1e-3)
    sign = -1 if maximize else 1
    least = (sign * (3 + sums(hills))).min()
    assert result.success
    assert result.gap == abs(result.fun - result.bound) <= 1e-3
    assert sign * result.bound <= least
    assert sign * result.fun <= least + 1e-3
    assert capfd.readouterr() == ("", "") or kind == "gurobi"


def test_the_hosts_agree_on_a_plant_that_fits_gurobis_bundled_licence():
    results = [solved(plant(4, 2), kind)[0] for kind in ("highs", "gurobi")]
    assert all(result.success for result in results)
    assert max(result.bound for result in results) <= min(result.fun for result in results)


@pytest.mark.parametrize("solver", ["scip", "gurobi"])
def test_pyomo_takes_each_solver(hills, solver):
    result, _ = solved(shared_budget(hills, offset=3.0), "pyomo", solver)
    assert (result.success, result.backend) == (True, solver)
    assert result.bound <= 3 + sums(hills).min() <= result.fun + 1e-5


def test_an_output_may_feed_another_link_in_any_order():
    spec = series(1, 2)
    spec.links.reverse()
    assert solved(spec)[0].success


def test_a_grid_as_users_make_it_is_exact_only_at_its_knots():
    spec = plant(1, 2)
    values = grid(spec, 1e-6, 60).values
    assert spec.violation(values) < 1e-6 < spec.link_error(values) < 1


def test_many_links_are_improved_a_window_at_a_time(hills):
    result, _ = solved(shared_budget(hills, units=14, maximize=True), rel_gap=0.02)
    assert result.success


@pytest.mark.parametrize(("width", "height", "price"), [(1e5, 1e6, 1e-6), (1e-4, 1e-3, 1e-5)])
def test_units_do_not_matter(kind, hills, width, height, price):
    model = palm.PosteriorMean(
        width * hills.X, height * hills.alpha, lengthscales=0.15 * width, offset=5 * height
    )
    spec = HostSpec()
    x = spec.column(0, width, price * height / width)
    spec.row({spec.link(model, [x]): 1}, low=6.3 * height)
    result, _ = solved(spec, kind)
    least = price * height * LINE[hills.predict(LINE) >= 1.3].min()
    assert result.success
    assert result.bound <= least <= 1.01 * result.fun


def test_a_tiny_output_may_be_the_objective(kind, hills):
    result, _ = solved(shared_budget(1e-8 * hills), kind)
    assert result.success
    assert result.bound <= 1e-8 * sums(hills).min()


def test_a_huge_output_may_be_fixed(kind, hills):
    spec = HostSpec()
    spec.row({spec.link(1e8 * hills, [spec.column(0, 1, cost=1.0)]): 1e-8}, 1.3, 1.3)
    result, _ = solved(spec, kind)
    assert result.fun == pytest.approx(LINE[hills.predict(LINE) >= 1.3].min(), abs=1e-3)


def test_an_output_may_feed_back_where_iteration_diverges(hills):
    spec = HostSpec(maximize=True)
    spec.links.append((hills, [spec.column(0, 1, cost=1.0)], 0))
    assert solved(spec)[0].fun == pytest.approx(3 * math.pi / 11, abs=1e-3)


def test_integers_and_constants_as_inputs(kind):
    rng = np.random.default_rng(0)
    X = rng.random((40, 3)) * [9, 1, 1]
    model = palm.PosteriorMean.from_data(
        X, rng.normal(size=40), lengthscales=[2, 0.5, 0.5], noise=0.1
    )
    spec = HostSpec()
    count, fixed = spec.column(0.5, 8, integer=True), spec.column(0.25, 0.25)
    spec.link(model, [count, 0.7, fixed], cost=1.0)
    spec.link(model, [3.0, 0.1, 0.2], cost=1.0)
    values = model.predict([[n, 0.7, 0.25] for n in range(1, 9)]) + model.predict([3, 0.1, 0.2])
    result, plan = solved(spec, kind, rel_gap=1e-4)
    assert result.success
    assert plan[count] == 1 + values.argmin()
    assert result.bound <= values.min() + 1e-9


@pytest.mark.parametrize(
    "build", [lambda f: palm.lcb(f, 2), lambda f: palm.sqrt(f) + 0.1, lambda f: abs(f - 0.3)]
)
def test_a_link_takes_any_expression(hills, build):
    expression, spec = build(hills), HostSpec()
    x = spec.column(0.25, 1, cost=1.0)
    spec.row({spec.link(expression, [x]): 1}, low=1.2)
    result, _ = solved(spec)
    allowed = LINE[(LINE >= 0.25) & (expression.predict(LINE) >= 1.2)]
    assert result.success
    assert result.bound <= allowed.min() <= 1.011 * result.fun


def test_a_plan_that_only_the_hull_allows_is_infeasible(kind, hills):
    spec = HostSpec()
    x = spec.column(0, 1, cost=1.0)
    spec.row({x: 1}, 0.35, 0.5)
    spec.row({spec.link(hills, [x]): 1}, low=0.5)
    embedding, _, variables = spec.embed(kind)
    result = embedding.solve()
    assert (result.status, result.success) == ("infeasible", False)
    assert result.fun == result.bound == math.inf
    with pytest.raises(palm.InputError, match="no plan"):
        result.value(variables[x])


def test_an_expression_that_is_defined_nowhere_is_infeasible(hills):
    assert solved(shared_budget(palm.sqrt(hills - 5)))[0].status == "infeasible"


def test_a_plan_on_the_edge_of_where_a_link_is_defined():
    (a, b), spec = palm.inputs(2), HostSpec()
    inputs = [spec.column(0, 1), spec.column(0, 1)]
    spec.link(palm.sqrt(a - 0.37) - a + b * b + 1, inputs, cost=1.0)
    result, _ = solved(spec, callback=lambda plan: plan.solver_calls > 100)
    assert result.success
    assert result.bound <= 0.63 + 1e-9


@pytest.mark.parametrize("build", [palm.log, lambda f: 1 / f])
def test_a_link_with_a_pole_is_refused_as_a_link(hills, build):
    with pytest.raises(palm.InputError, match="A linked expression grows without limit"):
        solved(shared_budget(build(hills)))


def test_a_plan_can_be_copied_and_pickled(kind, hills):
    embedding, _, (x, *_) = shared_budget(hills, units=1).embed(kind)
    result = embedding.solve()
    assert copy.copy(result).value(x) == copy.deepcopy(result).value(x) == pytest.approx(0.4)
    back = pickle.loads(pickle.dumps(result))
    assert (back.fun, back.bound, back.status) == (result.fun, result.bound, result.status)
    with pytest.raises(palm.InputError, match="Take their values first"):
        back.value(x)


def test_a_gap_of_zero_ends_at_the_hosts_tolerance(hills):
    result, _ = solved(shared_budget(hills, maximize=True), rel_gap=0)
    assert result.status in ("precision_limit", "optimal")
    assert sums(hills).max() <= result.bound + 1e-7 <= result.fun + 1e-4


def test_every_result_along_the_way_is_true(hills):
    seen = []
    result, _ = solved(shared_budget(hills), callback=seen.append)
    bounds, values = [step.bound for step in seen], [step.fun for step in seen]
    assert bounds == sorted(bounds)
    assert values == sorted(values, reverse=True)
    assert bounds[-1] <= result.bound <= sums(hills).min()


def test_a_callback_stops_it_at_the_first_plan():
    result, values = solved(plant(12, 2), callback=lambda now: now.fun < math.inf)
    assert result.status == "interrupted"
    assert values is not None


def test_no_time_gives_no_plan(kind, hills):
    result, _ = solved(shared_budget(hills), kind, time_limit=0)
    assert (result.status, result.fun, result.bound) == ("time_limit", math.inf, -math.inf)


def market_split(model):
    """A host that its solver cannot finish."""
    spec, weights = HostSpec(), np.random.default_rng(0).integers(0, 100, (6, 50))
    spec.link(model, [spec.column(0, 1)])
    items = [spec.column(0, 1, integer=True) for _ in range(50)]
    for row in weights:
        spec.row(dict(zip(items, row, strict=True)), row.sum() // 2, row.sum() // 2)
    return spec


@pytest.mark.parametrize("kind", ["scip", "highs", "gurobi"])
def test_ctrl_c_and_the_time_limit_reach_the_hosts_solver(kind, hills):
    timer = threading.Timer(0.15, os.kill, [os.getpid(), signal.SIGINT])

    def arm(now):
        if now.solver_calls and timer.ident is None:
            timer.start()

    assert solved(market_split(hills), kind, callback=arm)[0].status == "interrupted"
    result, _ = solved(market_split(hills), kind, time_limit=0.15)
    assert result.status == "time_limit"
    assert result.bound <= 0


def test_progress_ends_with_the_status(hills, capsys):
    solved(shared_budget(hills), progress=True)
    last = capsys.readouterr().err.splitlines()[-1]
    assert last.startswith("best ")
    assert last.endswith("optimal")


def test_links_to_equal_expressions_share_their_proofs(hills):
    def boxes(expressions):
        spec = HostSpec()
        for expression in expressions:
            spec.link(expression, [spec.column(0, 1)], cost=1.0)
        return solved(spec)[0].nodes

    assert boxes([2 * hills + 1 for _ in range(5)]) == boxes([2 * hills + 1])
