"""Each kind of result gets a certificate that passes, and that claims what the result says."""

import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
from scipy.optimize import LinearConstraint
from sklearn.gaussian_process import GaussianProcessRegressor
from sklearn.gaussian_process.kernels import ExpSineSquared

import palm
from palm import checker
from palm._certifying import draft, tree
from tests.certifying.making import SQUARE, code, opened, proved, small_model

pytestmark = pytest.mark.filterwarnings("error::palm.PalmWarning", "error::RuntimeWarning")
GRID = np.stack(np.meshgrid(*[np.linspace(0, 1, 41)] * 2), axis=-1).reshape(-1, 2)


@pytest.fixture
def path(tmp_path):
    return tmp_path / "proof.npz"


@pytest.fixture(scope="module")
def fitted():
    """With a category, a log input and a log outcome."""
    random = np.random.default_rng(0)
    runs = pd.DataFrame(
        {"flow": np.geomspace(0.1, 10, 18), "solvent": random.choice(["a", "b", "c"], 18)}
    )
    rate = np.exp(np.sin(np.log(runs.flow)) + 0.5 * (runs.solvent == "b"))
    rate *= np.exp(0.05 * random.normal(size=18))
    return palm.fit(runs, rate.rename("rate"), log=["flow"], log_target=True)


def certified(solve, expression, bounds, path, gap=0.01, **arguments):
    result = solve(expression, bounds, abs_gap=gap, threads=1, certificate=path, **arguments)
    header, sign = proved(path), 1 if solve is palm.minimize else -1
    assert header["kind"] == ("minimum" if sign > 0 else "maximum")
    assert 0 <= sign * (result.bound - header["bound"]) <= gap
    assert abs(header["value"] - header["bound"]) <= gap
    assert abs(header["value"] - result.fun) <= (0.1 if "drift" in arguments else 1e-4) * gap
    return header


@pytest.mark.parametrize("kernel", checker.SMOOTHNESS)
def test_every_kernel(kernel, path):
    model = small_model(kernel)
    assert certified(palm.minimize, model, SQUARE, path)["bound"] <= model.predict(GRID).min()


def test_a_maximum_in_large_units_far_from_zero(path):
    unit = small_model()
    model = palm.PosteriorMean(
        1e6 + unit.X, 1e5 * unit.alpha, lengthscales=0.35, offset=3e7, feature_names=["a", "b"]
    )
    header = certified(palm.maximize, model, [(1e6, 1e6 + 1)] * 2, path, gap=10)
    assert header["bound"] >= model.predict(1e6 + GRID).max()


def test_weights_that_cancel_take_taylors_rule(path):
    model = small_model(points=40, noise=1e-10, length=0.8)
    assert np.abs(model.alpha).sum() > 1e5
    certified(palm.minimize, model, SQUARE, path)
    assert (opened(path)[1]["bound.terms"][:, 2] == checker.TAYLOR).all()


def test_a_wide_model_closes_at_the_root(path):
    X = 0.5 + 0.15 * np.random.default_rng(0).normal(size=(30, 20))
    y = 3 * np.exp(-((X - 0.5) ** 2).sum(axis=1))
    model = palm.PosteriorMean.from_data(X, y, lengthscales=0.7, noise=0.01)
    certified(palm.maximize, model, [(0, 1)] * 20, path)
    assert opened(path)[1]["bound.terms"].tolist() == [[0, 1, checker.ENVELOPE]]


def test_sums_of_kernels_with_a_trend(path):
    unit = small_model()
    parts = [palm.Component("rbf", [0.4, np.inf]), palm.Component("matern32", 0.5, 0.3)]
    model = palm.PosteriorMean.from_components(
        unit.X, unit.alpha / 9, parts, offset=2, slope=[1, -1]
    )
    certified(palm.minimize, model, SQUARE, path)


def test_the_algebra(path):
    f, g, (a, b) = small_model(), small_model(seed=1), palm.inputs(2)
    mixed = f * a + palm.log(b + 1) + abs(g) + palm.hinge(a - 0.3) + (b - 0.5) ** 3 + 1 / (a + 1)
    certified(palm.minimize, palm.maximum(mixed, f.at([b, 0.5 * a]), -0.5), SQUARE, path, gap=0.3)


def test_rules_limits_and_equalities(path):
    f, g = (small_model(inputs=3, seed=seed) for seed in (0, 1))
    a, b, c = palm.inputs(3)
    rules = [a + b + c == 1, g >= 0.2, LinearConstraint([1, -1, 0], -0.4, 0.3)]
    header = certified(palm.minimize, f, [(0, 1)] * 3, path, constraints=rules)
    assert sorted(rule["sense"] for rule in header["rules"]) == ["<=", "==", ">=", ">="]
    assert header["tolerance"] < 1e-7


@pytest.mark.parametrize("least", [0.0, 0.5, 1.0])
def test_a_linear_cost_under_a_models_limit(least, path):
    a, b = palm.inputs(2)
    certified(palm.minimize, a - b, SQUARE, path, constraints=[small_model() >= least])


def test_a_flat_model_needs_no_split(path):
    with pytest.warns(palm.PalmWarning, match="fell short"):  # of a gap of zero
        palm.minimize(palm.PosteriorMean([0], [0], lengthscales=1), [(0, 1)], certificate=path)
    assert -1e-200 < proved(path)["bound"] <= 0


def test_integers_and_choices(path):
    model = small_model().at([palm.inputs(2)[0] / 7, palm.inputs(2)[1]])
    bounds = [(0, 7), palm.Choice([0.1, (0.3, 0.5), 0.95])]
    header = certified(palm.minimize, model, bounds, path, integrality=[1, 0])
    assert header["inputs"][1]["ranges"] == [[0.1, 0.1], [0.3, 0.5], [0.95, 0.95]]


def test_a_fine_grid_goes_in_an_array(path, capsys):
    grid = np.arange(1001) / 1000
    header = certified(palm.minimize, small_model(), [(0, 1), palm.Choice(grid)], path)
    assert header["point"][1] in opened(path)[1][header["inputs"][1]["ranges"]]
    assert "among 1,001 values from 0.0 to 1.0" in capsys.readouterr().out


def test_categories_and_log_scales(fitted, path, capsys):
    bounds = {"solvent": palm.Choice(["a", "b"])}
    header = certified(palm.maximize, fitted, bounds, path)
    assert header["inputs"][1]["labels"] == ["a", "b"]
    assert f"Every allowed point has 'rate' <= {header['bound']}." in capsys.readouterr().out


@pytest.mark.parametrize("kernel", ["rbf", "matern12"])
def test_confidence_from_both_sides(kernel, path):
    f, g = small_model(), small_model(kernel, seed=1, length=0.6)
    certified(palm.minimize, f, SQUARE, path, gap=0.2, constraints=[palm.lcb(g, 1) >= -0.5])
    certified(palm.minimize, palm.lcb(g), SQUARE, path, gap=0.2)


def test_an_empty_problem(path):
    model = small_model()
    palm.minimize(model, SQUARE, constraints=[model >= 1, model <= 0.8], certificate=path)
    assert proved(path)["kind"] == "infeasible"


def test_drift(path):
    f, g = small_model(), small_model(seed=1)
    header = certified(
        palm.minimize, f, SQUARE, path, gap=0.05, drift=[0.05, "10%"], constraints=[g >= -0.5]
    )
    assert header["drift"] == [[0.05, 0], [0, 0.1]]
    assert header["bound"] > palm.minimize(f, SQUARE, constraints=[g >= -0.5]).fun


def test_a_relative_drift_on_both_sides_of_zero(path):
    header = certified(palm.minimize, sum(palm.inputs(2)), [(-1, 1)] * 2, path, drift=["10%", "5%"])
    assert header["bound"] == pytest.approx(-1.85, abs=0.011)


def test_a_claim_with_no_slack(path):
    assert palm.verify([small_model() ** 2 >= 0], SQUARE, certificate=path)
    assert proved(path)["claims"][0]["limit"] == 0


def test_the_drift_of_a_mixture(path):
    f, (a, b) = small_model(), palm.inputs(2)
    certified(palm.maximize, f, SQUARE, path, drift=[0.1, 0.05], constraints=[a + b == 1])


def test_verify(path):
    model, (a, _) = small_model(), palm.inputs(2)
    least = palm.minimize(model, SQUARE).fun
    assert palm.verify([model >= least - 0.01, a <= 1], SQUARE, certificate=path)
    assert [claim["limit"] for claim in proved(path)["claims"]] == [least - 0.01, 1]
    assert not palm.verify([a <= 1, model >= least + 0.01], SQUARE, certificate=path)
    assert (proved(path)["kind"], opened(path)[0]["claims"][0]["limit"]) == ("fails", least + 0.01)


def test_a_derivative(path):
    slope = palm.derivative(small_model(), 0)
    assert palm.verify([slope <= 0], [(0.5, 0.7), (0.3, 0.6)], certificate=path)
    proved(path)


def test_only_the_outcome_itself_has_its_name(fitted, path, capsys):
    moved = fitted.at({"flow": 2 * palm.inputs(["flow"])[0]})
    palm.verify([palm.derivative(fitted, "flow") <= 99], {"flow": (1, 1.1)}, certificate=path)
    assert not any("name" in node for node in proved(path)["nodes"])
    palm.verify([moved - fitted <= 99], {"flow": (1, 1.1)}, certificate=path)
    proved(path)
    assert "('rate at other inputs' - 'rate') <= 99.0" in capsys.readouterr().out


def test_a_window(fitted, path):
    found = palm.window([palm.lcb(fitted) >= 1.5], certificate=path)
    flow, solvent = (header := proved(path))["inputs"]
    assert [tuple(flow["ranges"][0]), tuple(solvent["labels"])] == list(found.ranges.values())
    assert header["claims"][0]["limit"] == 1.5
    assert palm.window([fitted >= 50], certificate=path).status == "infeasible"
    assert proved(path)["kind"] == "infeasible"


def test_out_of_time_it_claims_the_weaker_bound(path, monkeypatch):
    looks = iter(range(1000))
    monkeypatch.setattr(tree.Allowance, "is_late", property(lambda _: next(looks) > 2))
    model = small_model("matern52")
    with pytest.warns(palm.PalmWarning, match="Time ran out .* claims only the bound"):
        result = palm.minimize(model, SQUARE, certificate=path)
    assert result.success
    assert proved(path)["bound"] < result.bound - 0.01
    with pytest.warns(palm.PalmWarning, match="claims only a limit of"):
        assert palm.verify([model >= result.bound - 0.01], SQUARE, certificate=path)
    assert proved(path)["claims"][0]["limit"] < result.bound - 0.01


def test_ctrl_c_in_the_proof_keeps_the_result(path, monkeypatch):
    def interrupt(*_):
        raise KeyboardInterrupt

    monkeypatch.setattr(tree.TreeSearch, "_split", interrupt)
    with pytest.warns(palm.PalmWarning, match="interrupted .* claims only the bound"):
        assert palm.minimize(small_model(), SQUARE, certificate=path).success
    proved(path)


def test_a_gap_of_zero_ends(path):
    with pytest.warns(palm.PalmWarning, match="fell short"):
        result = palm.minimize(small_model(inputs=1), [(0, 1)], abs_gap=0, certificate=path)
    assert result.fun - proved(path)["bound"] < 1e-8


def test_a_failed_write_keeps_the_old_file(path, monkeypatch):
    def full(file, **_):
        file.write(b"half")
        raise OSError(28, "No space left on device")

    palm.minimize(small_model(), SQUARE, abs_gap=1, certificate=path)
    monkeypatch.setattr(draft.np, "savez_compressed", full)
    with pytest.warns(palm.PalmWarning, match="No space"):
        assert palm.maximize(small_model(), SQUARE, abs_gap=1, certificate=path).success
    assert list(path.parent.iterdir()) == [path]
    assert proved(path)["kind"] == "minimum"


def refusals():
    model, (a, b) = small_model(), palm.inputs(2)
    yield "ExpectedImprovement", palm.expected_improvement(model, 0), {}
    yield "exclude", model, {"exclude": [[0.5, 0.5]]}
    yield "at_most", model, {"constraints": [palm.at_most(1, [0, 1])]}
    yield "undefined", palm.log(model), {}
    yield "noise is exactly zero", palm.lcb(small_model("matern32", noise=0)), {}
    yield "unequal", model, {"drift": [0.1, 0.1], "constraints": [a + 3 * b == 1]}
    yield "a draw from a posterior", palm.sample(model, seed=0), {}
    periodic = GaussianProcessRegressor(ExpSineSquared(), alpha=0.1, optimizer=None)
    yield "periodic", palm.from_model(periodic.fit([[0], [0.3]], [1, 2])).at([a + b]), {}
    yield "same file", model, {"certificate": "both.npz", "checkpoint": "both.npz"}
    yield "folder", model, {"certificate": "no/such/folder/proof.npz"}


def test_refusals_come_before_the_solve(path):
    for words, expression, arguments in refusals():
        with pytest.raises(palm.InputError, match=words):
            palm.minimize(
                expression, SQUARE, callback=pytest.fail, **{"certificate": path} | arguments
            )
    with pytest.raises(palm.InputError, match="takes no certificate"):
        palm.suggest(small_model(), SQUARE, maximize=True, certificate=path)
    assert code(path) == 2


def test_without_flint_it_gives_the_install_command(path, monkeypatch):
    monkeypatch.setitem(sys.modules, "flint", None)
    with pytest.raises(palm.InputError, match="pip install"):
        palm.minimize(small_model(), SQUARE, certificate=path)


@pytest.mark.slow
def test_a_plain_solve_loads_none_of_it():
    script = (
        "import sys, palm; palm.minimize(palm.PosteriorMean([0], [1], lengthscales=1), [(0, 1)]);"
        "assert not {'flint', 'palm.checker', 'palm._certifying'} & set(sys.modules)"
    )
    subprocess.run([sys.executable, "-c", script], check=True)
