"""Ways in which each solver gives a wrong bound or misbehaves, unless it is handled."""

import math
import time
from contextlib import closing
from dataclasses import replace

import gurobipy
import highspy
import numpy as np
import pytest

import palm
from palm._problem.building import build_problem
from palm._relaxation.formulation import formulate
from palm._relaxation.program import ProgramBuilder
from palm.backends import Limits
from palm.backends._registry import resolve_backend
from palm.backends.cvxpy import CvxpySolver
from palm.backends.gurobi import GurobiSolver

UNSCREENED = palm.Options(screening=False)
SQUARE = [(0, 1)] * 2


@pytest.fixture
def opened(wavy):
    """Gives an open solver, the program of a model's whole box, and a cost that it attains."""
    solvers = []

    def open_solver(backend, model=None):
        solver, problem = resolve_backend(backend), build_problem(model or wavy(14))
        solver.open(problem, palm.Options(screening=False, segments=6), 1)
        solvers.append(solver)
        relaxation = solver._relaxer.relax(problem.lower, problem.upper)
        program = formulate(relaxation, solver.encoding)
        return solver, program, (relaxation.probe(-math.inf)[0] - program.offset) / program.scale

    yield open_solver
    for solver in solvers:
        solver.close()


@pytest.mark.parametrize("limits", [Limits(gap=1e3), Limits(decide=True), Limits(nodes=1)])
@pytest.mark.parametrize("name", ["scip", "gurobi"])
def test_an_early_stop_gives_the_dual_bound_and_not_the_objective_value(name, limits, opened, wavy):
    for seed in range(3):
        solver, program, attained = opened(name, wavy(20, dimension=3, seed=seed))
        assert -math.inf < solver.solve(program, limits).bound <= attained + program.margin


def test_a_target_is_reached_but_never_mistaken_for_infeasibility(name, opened):
    solver, program, attained = opened(name)
    least = solver.solve(program, Limits(gap=1e-5)).bound
    for target in (least - 0.1, least + 0.1):
        bound = solver.solve(program, Limits(target=target, decide=True)).bound
        assert bound <= attained + program.margin
        assert (bound >= target) == (target < least)


def test_a_solver_with_no_time_left_proves_nothing_false(name, opened):
    solver, program, attained = opened(name)
    bound = solver.solve(program, Limits(deadline=time.monotonic())).bound
    assert bound == -math.inf or -1e3 < bound <= attained
    assert solver.solve(program, Limits(gap=0.01)).bound > -1e3  # and its clock starts afresh


@pytest.mark.parametrize("width", [1.0, 1e-3, 1e-6])
@pytest.mark.parametrize(("scale", "offset"), [(1e-7, 0.0), (1.0, 1e4)])
def test_units_and_narrow_boxes_change_nothing(name, width, scale, offset, wavy, capfd):
    """Unscaled, these give invalid bounds, loose ones, errors about breakpoints, or noise."""
    model = wavy(4, kernel="matern32")
    box = [(x - 0.4 * width, x + 0.6 * width) for x in model.X[2]]
    options = palm.Options.paper(threshold=0)
    plain = palm.lower_bound(model, box, backend=name, options=options)
    scaled = palm.lower_bound(scale * model + offset, box, backend=name, options=options)
    least = palm.minimize(model, box, abs_gap=1e-10).fun
    assert least - 2 * width < (scaled - offset) / scale <= least
    assert (scaled - offset) / scale == pytest.approx(plain, abs=2e-3 * width)
    assert capfd.readouterr() == ("", "")


def test_a_program_without_rows_or_costs_keeps_its_offset(name):
    constant = palm.PosteriorMean([[0.0]], [0.0], lengthscales=1.0, offset=7.0)
    bound = palm.lower_bound(constant, [(0, 1)], backend=name, options=UNSCREENED)
    assert 7 - 1e-12 < bound <= 7


def test_columns_may_be_negative(name):
    bound = palm.lower_bound(
        palm.linear([1.0, -2.0]), [(-3, -1), (0, 1)], backend=name, options=UNSCREENED
    )
    assert -5.001 < bound <= -5


def test_a_negligible_coefficient_loosens_its_row():
    builder = ProgramBuilder()
    columns = builder.add_columns(2)
    builder.add_row(columns, [1e20, 1e11], lower=1e20)
    program = builder.finish(columns, np.array([1.0, -1e-10]), 0.0)
    assert program.matrix.toarray().tolist() == [[1.0, 0.0]]
    assert 1 - 2e-9 < program.row_lower[0] <= 1 - 1e-9
    assert (program.cost[1], program.offset) == (0.0, -1e-10)


@pytest.mark.parametrize(("entry", "cost"), [(math.nan, 1.0), (1.0, math.nan)])
def test_nan_never_reaches_a_solver(entry, cost):
    builder = ProgramBuilder()
    columns = builder.add_columns(1)
    builder.add_row(columns, [entry], upper=1.0)
    with pytest.raises(FloatingPointError):
        builder.finish(columns, np.array([cost]), 0.0)


def test_any_multipliers_give_a_valid_bound(opened):
    _, program, attained = opened("highs")
    rng = np.random.default_rng(0)
    for size in (0.0, 1e-3, 0.1, 1.0, 1e9, math.inf, math.nan):
        assert program.dual_bound(size * rng.normal(size=len(program.row_lower))) <= attained


def test_highs_is_right_when_most_costs_are_below_its_tolerance():
    """It then stops at a corner that is not the best, so its objective value is no bound."""
    rng, builder = np.random.default_rng(0), ProgramBuilder()
    columns = builder.add_columns(40)
    for pair in columns.reshape(-1, 2):
        builder.add_row(pair, [1.0, 1.0], upper=1.0)
    costs = np.append(1.0, -rng.uniform(3e-8, 1.5e-7, 39))
    program = builder.finish(columns, costs, 0.0)
    least = program.cost.reshape(-1, 2).min(axis=1).sum()
    assert 3 * least < resolve_backend("highs").solve(program, Limits()).bound <= least


def test_highs_errors_are_raised(opened):
    solver, program, _ = opened("highs")
    with pytest.raises(RuntimeError, match="refused"):
        solver.solve(replace(program, matrix=1e16 * program.matrix), Limits())


def test_highs_leaves_the_users_thread_count_alone(wavy):
    def users_own_solve():
        highs = highspy.Highs()
        highs.silent()
        highs.setOptionValue("threads", 3)
        highs.addVariable(0, 1, 1)
        return highs.run()

    highspy.Highs.resetGlobalScheduler(True)
    for _ in range(2):
        assert palm.minimize(wavy(6), backend="highs", options=UNSCREENED).solver_failures == 0
        assert users_own_solve() == highspy.HighsStatus.kOk
    highspy.Highs.resetGlobalScheduler(True)


def test_highs_cuts_reach_the_cone_programs_bound(wavy):
    model, box = wavy(10), [(0.4, 0.8)] * 2
    cuts, cone = (
        palm.lower_bound(model, box, backend=name, options=UNSCREENED)
        for name in ("highs", "cvxpy")
    )
    assert cuts == pytest.approx(cone, abs=1e-4)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    ("solver", "settings"), [("clarabel", {"max_iter": 2}), ("SCS", {"max_iters": 25})]
)
def test_cvxpy_is_right_and_quiet_when_its_solver_is_rough(solver, settings, opened):
    accurate, program, _ = opened("cvxpy")
    rough, _, _ = opened(CvxpySolver(solver, **settings))
    assert (
        -math.inf < rough.solve(program, Limits()).bound < accurate.solve(program, Limits()).bound
    )


@pytest.mark.parametrize("solver", ["OSQP", "HIGHS", "SCIP", "no such solver"])
def test_cvxpy_refuses_a_solver_without_cones_or_duals(solver, capfd):
    with pytest.raises(palm.BackendError, match="CLARABEL"):
        CvxpySolver(solver)
    assert capfd.readouterr() == ("", "")


@pytest.mark.parametrize("solver", ["CLARABEL", "SCS", "GUROBI"])
def test_cvxpy_refuses_a_setting_that_its_solver_lacks(solver):
    with pytest.raises(palm.BackendError, match="no_such_setting"):
        CvxpySolver(solver, no_such_setting=1)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("limit", [{}, {"BarIterLimit": 0}, {"BarIterLimit": 4}, {"WorkLimit": 0}])
def test_cvxpy_on_gurobi_stops_at_a_limit_quietly_and_without_failing(limit, wavy, capfd):
    model, solver = wavy(6), CvxpySolver("GUROBI", **limit)
    result = palm.minimize(model, backend=solver, options=UNSCREENED, abs_gap=0.05)
    assert result.success
    assert result.solver_calls > result.solver_failures == 0
    assert result.bound <= palm.minimize(model).fun
    assert capfd.readouterr() == ("", "")


@pytest.fixture
def small_licence(monkeypatch):
    """The limit of the licence that pip installs, even where there is a full one."""

    class Limited(gurobipy.Model):
        def optimize(self):
            self.update()
            if self.NumVars > 200:
                raise gurobipy.GurobiError(10010, "Model too large for size-limited license")
            super().optimize()

    monkeypatch.setattr(gurobipy, "Model", Limited)


@pytest.mark.usefixtures("small_licence")
def test_gurobi_keeps_fewer_terms_under_a_small_licence_and_says_so_once(wavy):
    model, options = wavy(60, dimension=1, lengthscale=0.03), palm.Options.paper(sos2=True)
    with pytest.warns(palm.PalmWarning, match="fewer important terms") as caught:
        result = palm.minimize(
            model, backend="gurobi", options=options, node_limit=3, abs_gap=1, threads=1
        )
    assert (len(caught), result.solver_failures) == (1, 0)
    assert result.bound <= palm.minimize(model).fun


@pytest.mark.usefixtures("small_licence")
@pytest.mark.filterwarnings("ignore:This Gurobi licence")
def test_gurobi_says_when_no_model_fits_its_licence(wavy):
    with pytest.raises(palm.BackendError, match="full licence"):
        palm.lower_bound(
            wavy(3, 120, lengthscale=5), [(0, 1)] * 120, backend="gurobi", options=UNSCREENED
        )


def test_gurobi_uses_a_given_environment_quietly_and_leaves_it_open(wavy, capfd):
    model = wavy(6)
    with closing(gurobipy.Env(params={"OutputFlag": 0, "MIPGap": 0.5})) as env:
        env.setParam("OutputFlag", 1)
        capfd.readouterr()
        bound = palm.lower_bound(model, SQUARE, backend=GurobiSolver(env), options=UNSCREENED)
        assert capfd.readouterr() == ("", "")
        assert bound == palm.lower_bound(model, SQUARE, backend="gurobi", options=UNSCREENED)
        gurobipy.Model(env=env).dispose()


def test_gurobi_without_a_licence_is_an_error(monkeypatch, wavy):
    def refuse(params):
        raise gurobipy.GurobiError(10009, "No license found")

    monkeypatch.setattr(gurobipy, "Env", refuse)
    with pytest.raises(palm.BackendError, match="Check its licence"):
        palm.minimize(wavy(4), backend="gurobi")


@pytest.mark.parametrize("through", ["env", "file"])
def test_no_gurobi_setting_of_the_users_reaches_a_proof(
    through, wavy, tmp_path, monkeypatch, capfd
):
    def bound(backend):
        return palm.lower_bound(wavy(8), SQUARE, backend=backend, options=UNSCREENED)

    class Watched(gurobipy.Model):
        def optimize(self):
            seen.append({name: getattr(self.Params, name) for name in settings})
            super().optimize()

    settings = {"ObjScale": 1e6, "OptimalityTarget": 1, "BestBdStop": -1e9, "SoftMemLimit": 8}
    expected, seen = bound("gurobi"), []
    monkeypatch.setattr(gurobipy, "Model", Watched)
    monkeypatch.chdir(tmp_path)
    if through == "file":
        (tmp_path / "gurobi.env").write_text("".join(f"{k} {v}\n" for k, v in settings.items()))
        assert bound("gurobi") == expected
    else:
        with closing(gurobipy.Env(params={"OutputFlag": 0} | settings)) as env:
            assert bound(GurobiSolver(env)) == expected
    assert seen == [
        {"ObjScale": 0, "OptimalityTarget": -1, "BestBdStop": math.inf, "SoftMemLimit": 8}
    ]
    assert capfd.readouterr() == ("", "")


def test_gurobi_refuses_an_environment_that_cannot_work(wavy):
    env = gurobipy.Env(params={"OutputFlag": 0})
    solver = GurobiSolver(env)
    env.dispose()
    with pytest.raises(palm.BackendError, match="not disposed"):
        palm.minimize(wavy(4), backend=solver)
    for useless in (env, gurobipy.Env(empty=True), "gurobi.env"):
        with pytest.raises(palm.BackendError, match="started"):
            GurobiSolver(useless)
