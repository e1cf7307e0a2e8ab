"""Short loops of each kind, with palm's `optimize_acqf` beside BoTorch's."""

from functools import partial

import botorch.optim
import numpy as np
import pytest
import torch
from botorch import acquisition as acq
from botorch.acquisition import multi_objective as mo
from botorch.acquisition import risk_measures
from botorch.models import MultiTaskGP, SingleTaskGP, SingleTaskMultiFidelityGP
from botorch.models.map_saas import EnsembleMapSaasSingleTaskGP
from botorch.models.transforms.input import InputPerturbation
from botorch.sampling import SobolQMCNormalSampler

import palm
from palm._solving.patience import Patience
from palm.integrations import botorch as integration
from palm.integrations.botorch import optimize_acqf

pytestmark = [
    pytest.mark.filterwarnings("ignore::botorch.exceptions.BotorchWarning"),
    pytest.mark.filterwarnings("ignore::botorch.exceptions.warnings.NumericsWarning"),
]

START = torch.tensor(np.random.default_rng(0).random((7, 2)))
BOUNDS = START.new_tensor([[0, 0], [1, 1]])
SEARCH = {"num_restarts": 2, "raw_samples": 32, "options": {"maxiter": 8}}


def gp(X, outputs=1, **options):
    a, b = X.T
    Y = torch.stack([torch.sin(5 * a) + b, torch.cos(3 * a) - b**2], dim=1)
    model = SingleTaskGP(X, Y[:, :outputs], **options)
    model.covar_module.lengthscale, model.likelihood.noise = 0.3, 0.02
    return model.eval()


def noisy(X, **options):
    return acq.qLogNoisyExpectedImprovement(gp(X), X, **options)


def robust(X):
    model = gp(X, input_transform=InputPerturbation(START[:3] / 10))
    return acq.qSimpleRegret(model, objective=risk_measures.Expectation(3))


KINDS = {
    "sampled": lambda X: acq.qLogExpectedImprovement(gp(X), 1.5),
    "confidence": lambda X: acq.qUpperConfidenceBound(gp(X), 4.0),
    "noisy": noisy,
    "hypervolume": lambda X: mo.qNoisyExpectedHypervolumeImprovement(gp(X, 2), [-1, -2], X),
    "fixed": lambda X: acq.FixedFeatureAcquisitionFunction(noisy(X), 2, [1], [0.5]),
    "perturbed": robust,
}


@pytest.mark.parametrize("kind", KINDS)
def test_no_point_of_botorchs_beats_the_bound_in_a_loop(kind):
    X, bounds = START, BOUNDS[:, : 1 if kind == "fixed" else 2]
    for step in range(2):
        torch.manual_seed(step)
        function = KINDS[kind](X)
        candidate, value = found = optimize_acqf(function, bounds, 1, **SEARCH)
        other, other_value = botorch.optim.optimize_acqf(function, bounds, 1, **SEARCH)
        assert (candidate.shape, value.shape) == (other.shape, other_value.shape)
        assert found.result.success
        assert found.result.bound >= palm.from_model(function).predict(other)[0]
        assert value.item() == pytest.approx(function(candidate).item())
        assert value >= other_value - 0.1 * (1 if kind in ("sampled", "noisy") else abs(value) + 1)
        X = torch.cat([X, torch.nn.functional.pad(candidate, (0, 2 - len(bounds.T)), value=0.5)])


@pytest.mark.parametrize("kind", ["sampled", "confidence", "noisy", "hypervolume"])
def test_a_sequential_batch_is_a_series_of_pending_points(kind):
    torch.manual_seed(0)
    function = KINDS[kind](START)
    candidates, values = found = optimize_acqf(function, BOUNDS, 2, sequential=True)
    assert (candidates.shape, values.shape) == ((2, 2), (2,))
    assert [result.success for result in found.results] == [True, True]
    assert function.X_pending is None
    function.set_X_pending(candidates[:1])
    assert found.results[1].fun == pytest.approx(palm.from_model(function).predict(candidates)[1])
    assert torch.dist(*candidates) > 0.02


def test_a_batch_keeps_the_pending_points_that_a_baseline_has_taken_in():
    (first,) = optimize_acqf(noisy(START, prune_baseline=False), BOUNDS)[0]
    function = noisy(START, prune_baseline=False, X_pending=first[None])
    candidates, _ = optimize_acqf(function, BOUNDS, 2, sequential=True)
    assert torch.pdist(torch.cat([first[None], candidates])).min() > 0.02
    assert torch.equal(function.X_baseline[-1], first)


LEVELS = torch.cat([START, torch.arange(7.0)[:, None] % 2], dim=1)
OUTCOMES = gp(START).train_targets[:, None]
LEVELLED = {
    "task": lambda: MultiTaskGP(LEVELS, OUTCOMES, -1, output_tasks=[0]),
    "fidelity": lambda: SingleTaskMultiFidelityGP(LEVELS, OUTCOMES, data_fidelities=[2]),
}


@pytest.mark.parametrize("kind", [acq.LogExpectedImprovement, acq.qLogExpectedImprovement])
@pytest.mark.parametrize("name", LEVELLED)
def test_a_task_or_a_fidelity_is_fixed_in_either_of_botorchs_ways(name, kind):
    torch.manual_seed(0)
    function, wide = kind(LEVELLED[name]().eval(), 1.0), torch.cat([BOUNDS, BOUNDS[:, :1]], dim=1)
    candidate, value = found = optimize_acqf(function, wide, fixed_features={-1: 1.0})
    again = optimize_acqf(acq.FixedFeatureAcquisitionFunction(function, 3, [2], [1.0]), BOUNDS)
    assert found.result.success and again.result.success  # noqa: PT018
    assert candidate[0, 2] == 1
    assert found.result.fun == pytest.approx(again.result.fun, abs=0.01)
    assert found.result.fun == pytest.approx(value.item(), abs=0.03)


@pytest.mark.parametrize("name", LEVELLED)
def test_equal_bounds_choose_the_task_or_fidelity_of_a_model(name):
    model = LEVELLED[name]().eval()
    result = palm.maximize(model, [(0, 1), (0, 1), (1, 1)])
    assert result.success
    assert result.fun == pytest.approx(
        model.posterior(START.new_tensor(result.x)[None]).mean.item()
    )


@pytest.mark.parametrize(
    "kind", [acq.LogExpectedImprovement, acq.UpperConfidenceBound, acq.qLogExpectedImprovement]
)
def test_an_ensemble_averages_its_members(kind):
    torch.manual_seed(0)
    model = EnsembleMapSaasSingleTaskGP(START, OUTCOMES, num_taus=2)
    model.covar_module.base_kernel.lengthscale = START.new_tensor([[[0.3, 0.6]], [[0.7, 0.4]]])
    function = kind(model.eval(), 1.0)
    _, value = found = optimize_acqf(function, BOUNDS)
    assert found.result.success
    assert found.result.fun == pytest.approx(value.item(), abs=0.03)
    assert found.result.bound >= function(START[:, None]).max()


def test_each_point_may_have_its_own_function():
    low, high = (acq.qUpperConfidenceBound(gp(START), beta) for beta in (0.1, 100.0))
    found = optimize_acqf(None, BOUNDS, 2, sequential=True, acq_function_sequence=[low, high])
    assert torch.equal(found[0][:1], optimize_acqf(low, BOUNDS)[0])
    assert found[1][1] > 2 * found[1][0]


FEW = {"num_fantasies": 2, "inner_sampler": SobolQMCNormalSampler(torch.Size([4]), seed=0)}
DISC = {
    "nonlinear_inequality_constraints": [(lambda x: 3 - x.square().sum(), True)],
    "batch_initial_conditions": START[:1, None] / 2,
    "num_restarts": 1,
    "options": {"batch_limit": 1},
}


@pytest.mark.filterwarnings("ignore:Optimization failed")
@pytest.mark.parametrize(
    ("make", "options", "cause"),
    [
        (lambda: acq.qKnowledgeGradient(gp(START), **FEW), {"q": 1}, "qKnowledgeGradient"),
        (lambda: noisy(START), {"q": 2}, "sequential=True"),
        (lambda: noisy(START), {"q": 1} | DISC, "Python function"),
        (  # only its second point is refused
            lambda: acq.qProbabilityOfImprovement(gp(START), 1.0),
            {"q": 2, "sequential": True},
            "pending points",
        ),
    ],
    ids=range(4),
)
def test_what_palm_cannot_pose_falls_back_with_one_warning(make, options, cause):
    with pytest.raises(palm.InputError, match=cause):
        optimize_acqf(make(), BOUNDS, **SEARCH | options)
    torch.manual_seed(0)
    with pytest.warns(palm.PalmWarning, match=f"took over.*{cause}") as caught:
        found = optimize_acqf(make(), BOUNDS, **SEARCH | options, fallback=True)
    assert [item.category for item in caught].count(palm.PalmWarning) == 1
    assert found.result is None
    assert found[0].shape == (options["q"], 2)


def test_it_may_stand_in_botorchs_own_place(monkeypatch):
    """As under Ax and BayBE. A fallback still reaches BoTorch's."""
    for module in (botorch.optim, botorch.optim.optimize):
        monkeypatch.setattr(module, "optimize_acqf", partial(optimize_acqf, fallback=True))
    function = KINDS["sampled"](START)
    with pytest.warns(palm.PalmWarning, match="took over"):
        assert botorch.optim.optimize_acqf(function, BOUNDS, 2, **SEARCH)[0].shape == (2, 2)
    levels = [{1: 0.0}, {1: 1.0}]
    point, _ = botorch.optim.optimize_acqf_mixed(function, BOUNDS, 1, 2, levels)
    assert point[0, 1] == 1


def test_a_fallback_never_drops_a_rule():
    with pytest.raises(palm.InputError, match="has no integrality="):
        optimize_acqf(noisy(START), BOUNDS, 2, integrality=[1, 0], fallback=True)
    beyond = [(torch.tensor([0]), START.new_ones(1), 2.0)]
    with pytest.raises(palm.InputError, match="no candidate"):
        optimize_acqf(noisy(START), BOUNDS, inequality_constraints=beyond, fallback=True)
    with pytest.raises(palm.InputError, match="abs_gap"):
        optimize_acqf(noisy(START), BOUNDS, abs_gap=-1, fallback=True)


def test_a_long_proof_is_given_up_unless_there_is_a_timeout(monkeypatch):
    monkeypatch.setattr(integration, "IN_A_LOOP", Patience(0.0, 0.0))
    with pytest.warns(palm.PalmWarning, match="given up"):
        early = optimize_acqf(noisy(START, prune_baseline=False), BOUNDS).result
    whole = optimize_acqf(noisy(START, prune_baseline=False), BOUNDS, timeout_sec=100).result
    assert (early.status, whole.status) == ("node_limit", "optimal")
    assert early.bound >= whole.fun >= early.fun - whole.gap
    assert early.fun >= whole.fun - 0.01
