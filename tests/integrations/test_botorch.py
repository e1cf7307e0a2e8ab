"""`optimize_acqf` can stand in for BoTorch's."""

import inspect

import botorch.optim
import numpy as np
import pytest
import torch
from botorch.acquisition import LogExpectedImprovement, UpperConfidenceBound, qKnowledgeGradient
from botorch.models import SingleTaskGP

import palm
from palm.integrations import botorch as integration
from palm.integrations.botorch import optimize_acqf

pytestmark = pytest.mark.filterwarnings("ignore::botorch.exceptions.BotorchWarning")

X = torch.tensor(np.random.default_rng(0).uniform(size=(14, 3)))
Y = (torch.sin(6 * X[:, 0]) + X[:, 1] - (X[:, 2] - 0.4) ** 2)[:, None]
BOUNDS = torch.tensor([[0.0] * 3, [1.0] * 3], dtype=torch.float64)
MODEL = SingleTaskGP(X, Y)
HOPE = UpperConfidenceBound(MODEL, beta=2.0)
SEARCH = {"q": 1, "num_restarts": 2, "raw_samples": 32}


def row(indices, coefficients, rhs):
    return [(torch.tensor(indices), X.new_tensor(coefficients), rhs)]


def test_the_parameters_are_botorchs_in_order():
    ours, theirs = (
        [(each.name, each.kind) for each in inspect.signature(function).parameters.values()][:-1]
        for function in (optimize_acqf, botorch.optim.optimize_acqf)
    )
    assert ours == [*theirs, ("fallback", inspect.Parameter.KEYWORD_ONLY)]


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"return_best_only": False},
        {"inequality_constraints": row([0, 1], [-1, -2], -1.2)},
        {"equality_constraints": row([0, 2], [1, 1], 0.9), "fixed_features": {-2: 0.25}},
    ],
    ids=["plain", "all restarts", "inequality", "equality and fixed"],
)
def test_it_returns_what_botorch_does_and_is_no_worse(options):
    torch.manual_seed(0)
    quick = {"options": {"n_burnin": 20, "n_thinning": 2}}
    theirs = botorch.optim.optimize_acqf(HOPE, BOUNDS, **SEARCH, **options, **quick)
    candidates, value = found = optimize_acqf(HOPE, BOUNDS, **SEARCH, **options, **quick)
    assert [(each.shape, each.dtype) for each in found] == [(t.shape, t.dtype) for t in theirs]
    assert found.result.success
    assert found.result.bound >= theirs[1].max() - 1e-6
    torch.testing.assert_close(
        candidates.reshape(-1, 3)[0],
        theirs[0].reshape(-1, 3)[theirs[1].argmax()],
        atol=0.01,
        rtol=0,
    )
    assert HOPE(candidates).detach().numpy() == pytest.approx(value.reshape(-1).numpy())


def test_post_processing_and_palms_own_keywords():
    improvement = LogExpectedImprovement(MODEL, Y.max())
    candidates, value = optimize_acqf(improvement, BOUNDS, post_processing_func=torch.round)
    assert set(candidates[0].tolist()) <= {0, 1}
    assert value == improvement(candidates).detach()
    a, b, _ = palm.inputs(3)
    rules = {"constraints": [a * b >= 0.5], "integrality": [0, 0, 1]}
    candidates, value = optimize_acqf(HOPE, BOUNDS.float(), return_acq_values=False, **rules)
    assert (candidates.dtype, value, candidates[0, 2] % 1) == (torch.float32, None, 0)
    assert candidates[0, 0] * candidates[0, 1] >= 0.5 - 1e-6


@pytest.mark.parametrize("dtype", [torch.float64, torch.float32])
@pytest.mark.parametrize(("limit", "highest"), [(0.75, 0.6), (0.6, 0.6)])
def test_a_rounded_point_is_feasible_and_the_best_of_its_grid(limit, highest, dtype):
    hope = UpperConfidenceBound(SingleTaskGP(X.to(dtype), Y.to(dtype)), beta=0.1)
    candidates, value = found = optimize_acqf(
        hope,
        BOUNDS.to(dtype),
        inequality_constraints=row([1], [-1], -limit),
        post_processing_func=lambda points: (points / 0.2).round() * 0.2,
    )
    grid = torch.cartesian_prod(*[torch.linspace(0, 1, 6, dtype=dtype)] * 3)
    assert float(candidates[0, 1]) == pytest.approx(highest)
    assert value >= hope(grid[grid[:, 1] < 0.7, None]).max() - 1e-3
    assert found.result.x.tolist() == candidates[0].tolist()
    assert found.result.fun == pytest.approx(float(value), abs=1e-3)
    assert (found.result.status, found.result.gap > 0.01) == ("precision_limit", True)


def switch(points):
    return torch.cat([points[..., :1].round(), points[..., 1:]], dim=-1)


def one_hot(points):
    labels = torch.nn.functional.one_hot(points[..., :2].argmax(dim=-1), 2)
    return torch.cat([labels.to(points), points[..., 2:]], dim=-1)


@pytest.mark.parametrize(
    ("function", "settings"),
    [(switch, [{0: 0}, {0: 1}]), (one_hot, [{0: 0, 1: 1}, {0: 1, 1: 0}])],
)
def test_the_other_inputs_are_searched_again_after_rounding(function, settings):
    best = max(optimize_acqf(HOPE, BOUNDS, fixed_features=each)[1] for each in settings)
    candidates, value = optimize_acqf(HOPE, BOUNDS, post_processing_func=function)
    assert torch.equal(function(candidates), candidates)
    assert value >= best - 1e-3


def test_any_post_processing_is_no_worse_than_botorchs_from_the_same_seed():
    values = []
    for optimizer in (optimize_acqf, botorch.optim.optimize_acqf):
        torch.manual_seed(3)
        values.append(optimizer(HOPE, BOUNDS, **SEARCH, post_processing_func=lambda x: x / 2)[1])
    assert values[0] >= values[1] - 1e-9


def test_post_processing_that_changes_nothing_keeps_the_proof():
    assert optimize_acqf(HOPE, BOUNDS, post_processing_func=torch.clone).result.success


@pytest.mark.parametrize(
    ("given", "raw_samples", "rows"), [(7, None, 7), (7, 8, 7), (2, None, 2), (2, 8, 4)]
)
def test_there_is_a_row_for_each_restart(given, raw_samples, rows):
    starts = {"batch_initial_conditions": X[:given, None], "return_best_only": False}
    candidates, values = optimize_acqf(HOPE, BOUNDS, 1, 4, raw_samples, **starts)
    assert (candidates.shape, values.shape) == ((rows, 1, 3), (rows,))


def test_keywords_for_starting_points_are_ignored_but_a_slip_is_not():
    assert optimize_acqf(HOPE, BOUNDS, generator=print, fixed_X_fantasies=None).result.success
    assert optimize_acqf(HOPE, BOUNDS, ic_generator=print, own_setting=3).result.success
    with pytest.raises(TypeError, match="abs_gapp"):
        optimize_acqf(HOPE, BOUNDS, abs_gapp=0.1)


def test_without_time_there_is_still_a_feasible_point_and_the_gap_shows(monkeypatch):
    found = optimize_acqf(HOPE, BOUNDS, timeout_sec=0, equality_constraints=row([0, 1], [1, 3], 1))
    assert float(found[0][0, 0] + 3 * found[0][0, 1]) == pytest.approx(1)
    assert (found.result.status, found.result.gap > 0) == ("time_limit", True)
    monkeypatch.setattr(integration, "_DEFAULT_SECONDS", 0.0)
    with pytest.warns(palm.PalmWarning, match="not proved.*timeout_sec"):
        optimize_acqf(HOPE, BOUNDS)


def test_ctrl_c_stops_the_callers_loop(monkeypatch):
    def interrupted(*problem, **arguments):
        return palm.maximize(*problem, **arguments, abs_gap=0, callback=lambda now: True)

    monkeypatch.setattr(integration, "maximize", interrupted)
    with pytest.raises(KeyboardInterrupt):
        optimize_acqf(HOPE, BOUNDS, timeout_sec=5)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"q": 3}, r"palm\.suggest.*batch=3"),
        ({"acq_function": qKnowledgeGradient(MODEL)}, "nearest is qLogNoisy"),
        ({"acq_function": MODEL}, "not an acquisition function"),
        ({"nonlinear_inequality_constraints": [(torch.sum, True)]}, r"palm\.inputs"),
        ({"bounds": BOUNDS.T}, "2 x d"),
        ({"bounds": BOUNDS[:, :2]}, "2 x 3"),
        ({"fixed_features": {3: 0.5}}, "there are 3"),
        ({"inequality_constraints": row([0, 1], [1], 0)}, "one coefficient for each"),
        ({"inequality_constraints": row([0, 1], [1, 1], 5)}, "no candidate"),
        ({"timeout_sec": -1}, "timeout_sec"),
        ({"post_processing_func": lambda x: x + 2, "raw_samples": None}, "no candidate: post"),
    ],
    ids=range(11),
)
def test_refusals(change, message):
    with pytest.raises(palm.InputError, match=message):
        optimize_acqf(**{"acq_function": HOPE, "bounds": BOUNDS} | SEARCH | change)
