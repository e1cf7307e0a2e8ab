"""Whole campaigns: the regret of BoTorch's loop with each `optimize_acqf`, and of two samplers."""

import warnings
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import numpy as np
import optuna
import torch
from botorch import test_functions
from botorch.acquisition import LogExpectedImprovement, qLogNoisyExpectedImprovement
from botorch.acquisition.multi_objective.logei import qLogNoisyExpectedHypervolumeImprovement
from botorch.models import ModelListGP
from botorch.optim import optimize_acqf
from botorch.sampling import SobolQMCNormalSampler
from botorch.utils.multi_objective.hypervolume import Hypervolume, infer_reference_point
from botorch.utils.multi_objective.pareto import is_non_dominated
from botorch.utils.sampling import manual_seed
from scipy import stats

from benchmarks.catalogue import Catalogue
from benchmarks.heuristics import BOTORCH_SETTINGS
from benchmarks.models.botorch import fit_process
from benchmarks.models.recipe import standardise
from benchmarks.report import Table
from palm._base.arrays import Floats
from palm.integrations import botorch as integration
from palm.integrations.optuna import PalmSampler

OPTIMISERS = {"palm": integration.optimize_acqf, "BoTorch": optimize_acqf}
NOISE = 0.1  # of each outcome's standard deviation over the box
STEPS = 10
SAMPLES = 128  # of a Monte Carlo acquisition, as in BoTorch's tutorials
LEAST_SHARE = 1e-3  # of the first regret. Further digits would swamp the mean of the logarithms

# None of these had a say in the prior. Each is to be maximised.
ALONE = [
    test_functions.Levy(dim=1, negate=True),
    test_functions.SixHumpCamel(negate=True),
    test_functions.HolderTable(negate=True),
    test_functions.Ackley(dim=3, negate=True),
    test_functions.Rosenbrock(dim=3, negate=True),
    test_functions.DixonPrice(dim=5, negate=True),
]
PAIRS = [
    test_functions.ZDT2(dim=2, negate=True),
    test_functions.DTLZ2(dim=3, negate=True),
    test_functions.ZDT1(dim=3, negate=True),
    test_functions.ZDT3(dim=2, negate=True),
]


class Campaign:
    """The runs so far, in the unit box. The seed fixes the first of them, and every run's noise."""

    def __init__(self, function: Any, seed: int, noise: float) -> None:
        self._function, self.seed, self.is_noisy = function, seed, noise > 0
        self._random = np.random.default_rng(seed)
        self._noise = noise * self._truth(self._random.random((1000, function.dim))).std(axis=0)
        self.X, self.Y = np.empty((0, function.dim)), np.empty((0, len(self._noise)))
        for x in stats.qmc.LatinHypercube(function.dim, seed=seed).random(2 * function.dim + 2):
            self.run(x)

    def run(self, x: Floats) -> list[float]:
        y = self._truth(x[None])[0] + self._random.normal(0.0, self._noise)
        self.X, self.Y = np.vstack([self.X, x]), np.vstack([self.Y, y])
        return list(y.tolist())

    @property
    def regret(self) -> float:
        """What the runs' true outcomes lack of the best value, or of the greatest hypervolume."""
        outcomes = torch.tensor(self._truth(self.X))
        if outcomes.shape[1] == 1:
            return float(self._function.optimal_value - outcomes.max())
        volume = Hypervolume(self._function.ref_point).compute(outcomes[is_non_dominated(outcomes)])
        return float(self._function.max_hv - volume)

    def _truth(self, X: Floats) -> Floats:
        low, high = self._function.bounds
        points = (low + (high - low) * torch.tensor(X)).clamp(low, high)
        return np.reshape(self._function(points).numpy(), (len(X), -1))


def acquisition(campaign: Campaign) -> Any:
    """What BoTorch recommends, on its default models. Like the samplers, it infers a reference."""
    outcomes = np.array([standardise(y) for y in campaign.Y.T])
    models = [fit_process(campaign.X, y, "rbf") for y in outcomes]
    runs, sampler = torch.tensor(campaign.X), SobolQMCNormalSampler(torch.Size([SAMPLES]))
    if len(models) > 1:
        seen = torch.tensor(outcomes.T)
        reference = infer_reference_point(seen[is_non_dominated(seen)])
        return qLogNoisyExpectedHypervolumeImprovement(
            ModelListGP(*models), reference, runs, sampler, prune_baseline=True
        )
    if campaign.is_noisy:
        return qLogNoisyExpectedImprovement(models[0], runs, sampler)
    return LogExpectedImprovement(models[0], outcomes.max())


def with_botorch(optimiser: Callable[..., Any], campaign: Campaign, steps: int) -> None:
    box = torch.tensor([[0.0], [1.0]], dtype=torch.float64).expand(2, campaign.X.shape[1])
    for step in range(steps):
        with manual_seed(1000 * campaign.seed + step), warnings.catch_warnings(action="ignore"):
            point, _ = optimiser(acquisition(campaign), box, **BOTORCH_SETTINGS)
        campaign.run(point.numpy()[0])


def with_optuna(sampler: Callable[..., Any], campaign: Campaign, steps: int) -> None:
    unit = optuna.distributions.FloatDistribution(0.0, 1.0)
    space = {f"x{axis}": unit for axis in range(campaign.X.shape[1])}
    study = optuna.create_study(
        directions=["maximize"] * campaign.Y.shape[1],
        sampler=sampler(seed=campaign.seed, n_startup_trials=len(campaign.X)),
    )
    for x, y in zip(campaign.X.tolist(), campaign.Y.tolist(), strict=True):
        params = dict(zip(space, x, strict=True))
        study.add_trial(optuna.trial.create_trial(params=params, distributions=space, values=y))
    for _ in range(steps):
        trial = study.ask(space)
        study.tell(trial, campaign.run(np.array([trial.params[name] for name in space])))


LOOPS = {  # each of palm's is followed by its rival
    "BoTorch with palm": partial(with_botorch, partial(OPTIMISERS["palm"], threads=1)),
    "BoTorch": partial(with_botorch, OPTIMISERS["BoTorch"]),
    "`PalmSampler`": partial(with_optuna, PalmSampler),
    "`GPSampler`": partial(with_optuna, optuna.samplers.GPSampler),
}


def shares_left(function: Any, seed: int, noise: float, steps: int) -> Iterator[float]:
    """Of the regret of the first runs, after each loop."""
    for loop in LOOPS.values():
        campaign = Campaign(function, seed, noise)
        first = campaign.regret
        loop(campaign, steps)
        yield max(campaign.regret / first, LEAST_SHARE)


def interval(ratios: Floats) -> str:
    """The geometric mean, and Student's 95% interval for it."""
    logs = np.log(ratios)
    reach = stats.t.ppf(0.975, len(logs) - 1) * stats.sem(logs)
    return "{:.2g} ({:.2g} to {:.2g})".format(*np.exp(logs.mean() + np.array([0, -reach, reach])))


def measure(catalogue: Catalogue) -> str:
    torch.set_num_threads(1)
    optuna.logging.set_verbosity(optuna.logging.ERROR)
    steps, shares = 1 if catalogue.quick else STEPS, {}
    for label, functions in (("One objective", ALONE), ("Two objectives", PAIRS)):
        for noise in (0.0, NOISE):
            cases = enumerate(functions * catalogue.seeds, start=len(shares) * 1000)
            found = [list(shares_left(function, seed, noise, steps)) for seed, function in cases]
            shares[label + ", noisy" * (noise > 0)] = np.array(found)
    shares["All"] = whole = np.vstack(list(shares.values()))
    rows = [[label, str(len(own)), *map(interval, own.T)] for label, own in shares.items()]
    swapped, plain, sampler, rival = whole.T
    return (
        f"{Table(['Regret left', 'Campaigns', *LOOPS], rows)}\n\n"
        f"Campaign by campaign, palm in BoTorch's loop leaves {interval(swapped / plain)} times "
        f"the regret of BoTorch alone. `PalmSampler` leaves {interval(sampler / rival)} times that "
        f"of `GPSampler`, and {interval(sampler / plain)} times that of BoTorch."
    )
