"""What is particular to each host, and bad input."""

import math

import gurobipy
import highspy
import numpy as np
import pyomo.environ as pyomo
import pyscipopt
import pytest

import palm
from benchmarks.embedding.spec import HostSpec

LINE = np.linspace(0, 1, 2001)


def gurobi_model():
    return gurobipy.Model(env=gurobipy.Env(params={"OutputFlag": 0, "Threads": 1}))


def fail(_):
    raise ZeroDivisionError


def solve_twice(model, expression, x, y):
    """Once to an error, and then to the end."""
    embedding = palm.Embedding(model)
    embedding.link(expression, [x], y)
    with pytest.raises(ZeroDivisionError):
        embedding.solve(callback=lambda now: now.solver_calls > 1 and fail(now))
    return embedding.solve(rel_gap=1e-3)


def check_maximum(result, values):
    assert result.success
    assert result.fun <= values.max() + 5e-3
    assert result.bound >= values.max() - 1e-6


def test_scip_with_nonlinear_and_indicator_rows_is_left_as_it_was(hills, capfd):
    model = pyscipopt.Model()
    x, y, on = model.addVar(ub=1), model.addVar(lb=None, ub=9), model.addVar(vtype="B")
    model.addCons(pyscipopt.exp(x) + y * y <= 3)
    model.addConsIndicator(x <= 0.1, on)
    model.setObjective(y + 0.5 * on, "maximize")
    model.setParams({"limits/gap": 0.9, "limits/solutions": 1})
    model.setObjlimit(5.0)
    before = model.getParams(), model.getNVars(), model.getNConss(), model.getStage()
    values = hills.predict(LINE)
    allowed = np.exp(LINE) + values**2 <= 3
    check_maximum(solve_twice(model, hills, x, y), (values + 0.5 * (LINE <= 0.1))[allowed])
    assert (model.getParams(), model.getNVars(), model.getNConss(), model.getStage()) == before
    assert capfd.readouterr() == ("", "")
    model.optimize()
    assert "SCIP Status" in capfd.readouterr().out


def test_scip_that_was_solved_already(hills):
    model = pyscipopt.Model()
    model.hideOutput()
    x, y = model.addVar(ub=1), model.addVar(lb=None, ub=9)
    model.addCons(x + y <= 2)
    model.setObjective(y + 1, "maximize")
    model.optimize()
    values = hills.predict(LINE)
    check_maximum(solve_twice(model, hills, x, y), 1 + values[LINE + values <= 2])
    assert model.getObjVal() == 3


@pytest.mark.parametrize("host", [("scip", None), ("pyomo", "scip")])
def test_scip_copies_keep_their_columns_when_an_integer_becomes_a_binary(hills, host):
    spec = HostSpec(maximize=True)
    spec.link(hills, [spec.column(0, 1)])
    most = {spec.column(0, upper, 10**at, True): upper for at, upper in enumerate([7, 1, 3, 2])}
    embedding, model, variables = spec.embed(*host)
    most[5] = 1
    model.chgVarUb(variables[5], 1) if host[0] == "scip" else variables[5].setub(1)
    result = embedding.solve(rel_gap=1e-6)
    assert {at: result.value(variables[at]) for at in most} == most
    assert result.bound == pytest.approx(1317)


def test_scip_cannot_copy_a_python_handler(hills):
    class Rule(pyscipopt.Conshdlr):
        def conslock(self, *_):
            pass

    model = pyscipopt.Model()
    model.includeConshdlr(Rule(), "own", "a rule in Python", needscons=False)
    embedding = palm.Embedding(model)
    embedding.link(hills, [model.addVar(ub=1)], model.addVar())
    with pytest.raises(palm.InputError, match="written in Python"):
        embedding.solve()


def test_gurobi_with_a_quadratic_objective_and_an_indicator_is_left_as_it_was(hills, capfd):
    model = gurobi_model()
    x, y, on = model.addMVar(1, ub=1), model.addVar(lb=-math.inf), model.addVar(vtype="B")
    model.addGenConstrIndicator(on, True, x.item() <= 0.1)
    model.setObjective(y - 2 * x.item() ** 2 + 0.2 * on + 1, gurobipy.GRB.MAXIMIZE)
    model.Params.MIPGap, model.Params.Cutoff, model.Params.OutputFlag = 0.9, 50.0, 1
    model.update()
    before, _ = model.Fingerprint, capfd.readouterr()
    result = solve_twice(model, hills, x[0], y)
    check_maximum(result, hills.predict(LINE) - 2 * LINE**2 + 0.2 * (LINE <= 0.1) + 1)
    assert capfd.readouterr() == ("", "")
    assert (model.Fingerprint, model.Params.MIPGap, model.Params.Cutoff) == (before, 0.9, 50.0)


@pytest.mark.parametrize("square", [lambda x: x**2, gurobipy.nlfunc.square])
def test_gurobi_with_a_nonlinear_objective_beside_a_quadratic_row(hills, square):
    model = gurobi_model()
    x, y = model.addVar(ub=1), model.addVar(lb=-9)
    model.addConstr(x * y <= 1)
    model.setObjective(y - 2 * square(x), gurobipy.GRB.MAXIMIZE)
    values = hills.predict(LINE)
    check_maximum(solve_twice(model, hills, x, y), (values - 2 * LINE**2)[LINE * values <= 1])


def test_gurobis_bundled_licence_is_named(hills):
    model = gurobi_model()
    x, embedding = model.addVars(2500, ub=1), palm.Embedding(model)
    embedding.link(hills, [x[0]], x[1])
    with pytest.raises(palm.BackendError, match="licence is too small"):
        embedding.solve()


def test_highs_with_a_semicontinuous_input_is_left_as_it_was(hills, capfd):
    model = highspy.Highs()
    x = model.addVariable(0.3, 0.55, type=highspy.HighsVarType.kSemiContinuous)
    y = model.addVariable(-math.inf)
    model.setObjective(y + 1 - x, highspy.ObjSense.kMaximize)
    model.setOptionValue("mip_rel_gap", 0.9)
    capfd.readouterr()
    allowed = (LINE == 0) | ((LINE >= 0.3) & (LINE <= 0.55))
    check_maximum(solve_twice(model, hills, x, y), (hills.predict(LINE) + 1 - LINE)[allowed])
    assert capfd.readouterr() == ("", "")
    assert (model.getNumCol(), model.getNumRow(), model.getOptions().mip_rel_gap) == (2, 0, 0.9)


def test_pyomo_gets_its_values_and_nothing_else():
    rng = np.random.default_rng(0)
    X, names = rng.random((30, 3)), ["heat", "flow", "age"]
    f = palm.PosteriorMean.from_data(
        X, X.sum(axis=1), lengthscales=1, noise=1e-4, feature_names=names
    )
    model = pyomo.ConcreteModel()
    model.unit = pyomo.Block()
    model.unit.heat, model.flow = pyomo.Var(bounds=(0, 1)), pyomo.Var()
    model.y, model.unused = pyomo.Var(), pyomo.Var(bounds=(2, 3))
    model.age = pyomo.Param(initialize=0.4, mutable=True)
    model.goal = pyomo.Objective(expr=model.y, sense=pyomo.maximize)
    model.flow.fix(0.2)
    embedding, before = palm.Embedding(model), [*model.component_objects()]
    embedding.link(f, {"age": model.age, "heat": model.unit.heat, "flow": model.flow}, model.y)
    for age in (0.4, 0.9):
        model.age = age
        result = embedding.solve()
        assert model.y.value == result.value(model.y) == pytest.approx(f.predict([1, 0.2, age])[0])
    assert model.unit.heat.value == 1
    assert (result.value(model.flow), result.value(model.unused)) == (0.2, 2)
    assert model.unused.value is None
    assert [id(part) for part in model.component_objects()] == [id(part) for part in before]


def test_pyomo_rows_that_a_solver_cannot_take(hills):
    model = pyomo.ConcreteModel()
    model.x, model.y = pyomo.Var(bounds=(0, 1)), pyomo.Var()
    model.goal = pyomo.Objective(expr=model.y, sense=pyomo.maximize)
    model.row = pyomo.Constraint(expr=model.x * model.y <= 0.8)

    def solve(solver):
        embedding = palm.Embedding(model, solver=solver)
        embedding.link(hills, model.x, model.y)
        return embedding.solve()

    values = hills.predict(LINE)
    check_maximum(solve("scip"), values[LINE * values <= 0.8])
    with pytest.raises(palm.InputError, match="only linear"):
        solve("highs")
    model.x.domain = pyomo.RangeSet(0, 1, 0.25)
    with pytest.raises(palm.InputError, match="domain"):
        solve("scip")
    model.row.set_value(pyomo.sin(model.x) <= 0.5)
    with pytest.raises(palm.InputError, match="linear, quadratic and SOS"):
        solve("scip")


@pytest.mark.parametrize("solver", ["scip", "gurobi"])
def test_pyomo_with_squares_and_an_ordered_set(hills, solver):
    model = pyomo.ConcreteModel()
    model.x, model.y = pyomo.Var([0, 1], bounds=(0, 1)), pyomo.Var()
    model.either = pyomo.SOSConstraint(var=model.x, sos=1)
    model.goal = pyomo.Objective(expr=model.y - model.x[0] ** 2 + model.x[1], sense=pyomo.maximize)
    embedding = palm.Embedding(model, solver)
    embedding.link(hills, {0: model.x[0]}, model.y)
    check_maximum(embedding.solve(rel_gap=1e-3), hills.predict(LINE) - LINE**2 + (LINE == 0))


def test_inputs_that_carry_their_names_are_matched_by_them():
    X = np.random.default_rng(0).random((9, 2))
    f = palm.PosteriorMean(X, X[:, 0], lengthscales=1, feature_names=["heat", "flow"])
    model = pyomo.ConcreteModel()
    model.x, model.y = pyomo.Var(["flow", "heat"], bounds=(0, 1)), pyomo.Var(range(4))
    model.x["heat"].fix(0.8), model.x["flow"].fix(0.1)
    model.z = pyomo.Var([0], [0, 1], bounds=lambda _, __, at: [(0.8, 0.8), (0.1, 0.1)][at])
    series = pytest.importorskip("pandas").Series({"flow": 0.1, "heat": 0.8})
    embedding = palm.Embedding(model)
    for at, inputs in enumerate([model.x, series, {1: 0.1, 0: 0.8}, model.z[0, :]]):
        embedding.link(f, inputs, model.y[at])
    embedding.solve()
    assert [*model.y.get_values().values()] == pytest.approx([f.predict([0.8, 0.1])[0]] * 4)


def test_a_category_is_given_by_its_label():
    heat = np.tile(np.linspace(0, 1, 8), 2)
    rows = {"heat": heat, "solvent": ["water"] * 8 + ["oil"] * 8}
    model = palm.fit(pytest.importorskip("pandas").DataFrame(rows), heat + np.repeat([0, 1], 8))
    host = highspy.Highs()
    host.silent()
    x, y = host.addVariable(0, 1), host.addVariable(-math.inf, obj=1)
    embedding = palm.Embedding(host)
    with pytest.raises(palm.InputError, match="is a category"):
        embedding.link(model, [x, x], y)
    embedding.link(model, {"solvent": "oil", "heat": x}, y)
    result = embedding.solve()
    assert result.fun == pytest.approx(model.predict([[result.value(x), "oil"]])[0])


def test_an_unbounded_host(kind, hills):
    spec = HostSpec()
    spec.link(hills, [spec.column(0, 1)])
    spec.column(cost=-1.0), spec.column(0, 3, integer=True)
    with pytest.raises(palm.InputError, match="unbounded"):
        spec.embed(kind)[0].solve()
    spec.row({1: 1}, low=10)
    assert spec.embed(kind)[0].solve().status == "infeasible"


def test_bad_links(kind, hills):
    spec = HostSpec()
    spec.column(0, 1), spec.column(0, math.inf), spec.column(-2, 1)
    model, (x, y, wide) = spec.build(kind)
    embedding = palm.Embedding(model)
    for inputs, output, message in [
        ([y], x, "finite"),
        ([x, x], y, "2 entries, but the model takes 1"),
        ({"heat": x}, y, "takes"),
        ([math.nan], y, "Input 'x1'"),
        ([None], y, "not a variable"),
        ([x], 3, "output must be a variable"),
    ]:
        with pytest.raises(palm.InputError, match=message):
            embedding.link(hills, inputs, output)
    with pytest.raises(palm.InputError, match="Nothing is linked"):
        embedding.solve()
    with pytest.warns(palm.PalmWarning, match="far beyond the training data"):
        embedding.link(hills, [wide], y)
    with pytest.raises(palm.InputError, match="rel_gap"):
        embedding.solve(rel_gap=-1)


def test_a_pole_within_the_bounds(hills):
    spec = HostSpec()
    spec.link(1 / hills, [spec.column(0, 1)], cost=1.0)
    with pytest.raises(palm.InputError, match="divisor"):
        spec.embed("highs")[0].solve()


@pytest.mark.parametrize(
    ("host", "solver", "message"),
    [
        (dict, None, "cannot extend a dict"),
        (highspy.Highs, "scip", "solved by highs"),
        (pyomo.ConcreteModel, "cplex", "Choose from"),
        (pyomo.AbstractModel, None, "abstract"),
    ],
)
def test_bad_hosts(host, solver, message):
    with pytest.raises(palm.InputError, match=message):
        palm.Embedding(host(), solver)
