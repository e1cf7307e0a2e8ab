"""Models with many inputs close in a few boxes, whatever else the problem has."""

import math

import numpy as np
import pytest
from scipy.optimize import LinearConstraint, minimize

import palm
from palm._base.deadline import DeadlineError
from palm._bounds.spectral import centred_bound, tree, tuning, whole

INPUTS, GAP = 16, 0.01
BOX = [(-3.0, 3.0)] * INPUTS
FEW = {"abs_gap": GAP, "node_limit": 200}  # the closed forms alone would need billions


def well(kernel="rbf", seed=0):
    """Runs that gather around one hollow, as a campaign's do."""
    rng = np.random.default_rng(seed)
    X = 0.4 + rng.normal(size=(90, INPUTS)) * rng.uniform(0.05, 1.2, (90, 1))
    y = -5.0 * np.exp(-0.5 * np.linalg.norm(X - 0.4, axis=1))
    return palm.PosteriorMean.from_data(X, y, kernel=kernel, lengthscales=2.0, noise=0.05)


MODEL = well()


def descended(objective, bounds=BOX, constraints=()):
    """SciPy's minimum, from the hollow."""
    start = np.clip(0.4, *np.transpose(bounds))
    found = minimize(
        lambda x: objective.predict(x[None])[0], start, bounds=bounds, constraints=constraints
    )
    assert found.success
    return found.fun


def check(result, least):
    assert result.status == "optimal"
    assert result.bound <= least + 1e-7
    assert result.fun <= least + GAP


@pytest.mark.parametrize("kernel", ["rbf", "matern52"])
def test_one_hollow_is_proved(kernel):
    model = well(kernel)
    check(palm.minimize(model, BOX, **FEW), descended(model))


def test_a_model_too_large_for_a_matrix_is_bounded_by_its_norm(monkeypatch):
    monkeypatch.setattr(whole, "MOST_TERMS", 0)
    monkeypatch.setattr(whole, "spectral_bound", None)
    squared = ((MODEL.X[:, None] - MODEL.X) ** 2).sum(axis=2)
    norm = math.sqrt(MODEL.alpha @ np.exp(-squared / 8.0) @ MODEL.alpha)
    result = palm.minimize(MODEL, BOX, **FEW)
    assert result.status == "node_limit"
    assert MODEL.offset - norm - 1e-6 <= result.bound <= descended(MODEL)


@pytest.mark.parametrize("name", ["scip", "highs"])
def test_a_solver_is_not_called_where_a_centred_bound_will_do(name):
    result = palm.minimize(MODEL, BOX, backend=name, **FEW)
    check(result, descended(MODEL))
    assert result.solver_calls == 0


def test_a_lower_bound_needs_no_search():
    least = descended(MODEL)
    assert least - GAP <= palm.lower_bound(MODEL, BOX) <= least


@pytest.mark.parametrize("ends", [(-np.inf, 4.0), (8.0, 8.0)])
def test_an_optimum_on_a_row(ends):
    row = LinearConstraint(np.ones((1, INPUTS)), *ends)
    check(palm.minimize(MODEL, BOX, constraints=row, **FEW), descended(MODEL, BOX, row))


def test_an_optimum_on_faces_with_an_input_fixed():
    bounds = [(0.9, 0.9), (0.8, 3.0), (-3.0, 0.0), *BOX[3:]]
    check(palm.minimize(MODEL, bounds, **FEW), descended(MODEL, bounds))


def test_whole_numbers():
    result = palm.minimize(MODEL, BOX, integrality=np.arange(INPUTS) < 2, **FEW)
    pairs = [(a, b) for a in (0, 1) for b in (0, 1)]
    check(result, min(descended(MODEL, [(a, a), (b, b), *BOX[2:]]) for a, b in pairs))


def test_a_trend_and_a_second_kernel():
    components = [*MODEL.components, palm.Component("rbf", 3.0, 0.1)]
    model = palm.PosteriorMean.from_components(MODEL.X, MODEL.alpha, components, slope=0.01)
    check(palm.minimize(model, BOX, **FEW), descended(model))


def test_a_model_inside_a_function():
    objective = palm.exp(0.2 * MODEL)
    check(palm.minimize(objective, BOX, **FEW), descended(objective))


def test_a_limit_that_no_point_meets_is_proved_so():
    limit = MODEL - descended(MODEL) <= -0.1
    result = palm.minimize(palm.linear(np.ones(INPUTS)), BOX, constraints=limit, node_limit=20_000)
    assert result.status == "infeasible"


def test_an_unfinished_bound_only_improves(endless):
    bounds = []
    result = palm.minimize(endless, node_limit=4, callback=lambda now: bounds.append(now.bound))
    assert [*bounds, result.bound] == sorted([*bounds, result.bound])
    assert result.bound >= palm.lower_bound(endless, [(0, 1)] * 24) - 0.05 * abs(result.bound)


def test_a_search_saved_without_spectral_bounds_is_finished_by_one(tmp_path, monkeypatch):
    with monkeypatch.context() as patch:
        patch.setattr(whole, "MOST_TERMS", 0)
        first = palm.minimize(MODEL, BOX, checkpoint=tmp_path / "search.npz", **FEW)
    assert first.status == "node_limit"
    second = palm.minimize(
        MODEL, BOX, checkpoint=tmp_path / "search.npz", abs_gap=GAP, node_limit=first.nodes + 2000
    )
    check(second, descended(MODEL))


@pytest.mark.parametrize(
    ("stop", "status"), [(KeyboardInterrupt, "interrupted"), (DeadlineError, "node_limit")]
)
def test_a_centred_bound_that_is_cut_short_leaves_a_true_bound(stop, status, monkeypatch):
    def cut_short(*_):
        raise stop

    monkeypatch.setattr(tuning.CentredBound, "prove", cut_short)
    result = palm.minimize(MODEL, BOX, abs_gap=GAP, node_limit=8)
    assert result.status == status
    assert result.bound <= descended(MODEL) <= result.fun + 1e-7


def test_a_timeout_of_the_callers_passes_through_a_centred_bound(monkeypatch):
    def expire(*_):
        raise TimeoutError("the caller's")

    monkeypatch.setattr(tuning.CentredBound, "prove", expire)
    with pytest.raises(TimeoutError, match="the caller's"):
        palm.minimize(MODEL, BOX, **FEW)


@pytest.mark.parametrize(("kernel", "nodes"), [("rbf", 7), ("matern52", 3)])
def test_spectral_bounds_do_not_depend_on_the_threads(kernel, nodes, monkeypatch):
    for module in (centred_bound, tree):
        monkeypatch.setattr(module, "_SHARED_TERMS", 0)
    rng = np.random.default_rng(0)
    data, answers = (rng.random((50, INPUTS)), rng.normal(size=50)), set()
    for threads in (1, 3):
        model = palm.PosteriorMean(*data, kernel=kernel, lengthscales=0.6)
        found = palm.minimize(
            model, [(0, 1)] * INPUTS, abs_gap=GAP, node_limit=nodes, threads=threads
        )
        answers.add((found.bound, found.nodes, *found.x))
    assert len(answers) == 1


def test_a_quick_solve_pays_for_no_spectral_bound(bumpy, monkeypatch):
    monkeypatch.setattr(whole, "spectral_bound", None)
    assert palm.minimize(bumpy).success
