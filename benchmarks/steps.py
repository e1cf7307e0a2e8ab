"""One step of a BoTorch loop with each `optimize_acqf`, at its default settings."""

import time
import warnings
from collections.abc import Iterator
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import torch
from botorch.acquisition import LogExpectedImprovement, qLogNoisyExpectedImprovement
from botorch.acquisition.multi_objective.logei import qLogNoisyExpectedHypervolumeImprovement
from botorch.models import ModelListGP
from botorch.utils.sampling import manual_seed

import palm
from benchmarks.catalogue import Catalogue
from benchmarks.heuristics import BOTORCH_SETTINGS
from benchmarks.memory import peak_megabytes
from benchmarks.models.botorch import fit_process
from benchmarks.models.functions import evaluate
from benchmarks.models.names import LOOPS
from benchmarks.models.recipe import standardise
from benchmarks.regret import OPTIMISERS
from benchmarks.report import Table
from palm._base.arrays import Floats

KINDS = "Log EI", "`qLogNEI`", "`qLogNEHVI`"
SIZES = (2, 3), (4, 4), (5, 6), (8, 12), (20, 20)
NOISE = 0.2  # in every other state, of the outcomes' standard deviation
PROMPT = 2.0  # seconds
TIE = 0.01  # in the logarithm


class State(NamedTuple):
    """The first runs of a loop, and a second objective: the function with its box turned over."""

    name: str
    X: Floats
    outcomes: list[Floats]

    def fitted(self) -> list[Any]:
        return [fit_process(self.X, y, "rbf") for y in self.outcomes]


class Step(NamedTuple):
    seconds: float
    rival_seconds: float
    is_proved: bool
    is_worse: bool  # than BoTorch's point by more than the gap, in the function that is proved
    lead: float  # over BoTorch's point, in that function
    own_lead: float  # and in the object's own estimate of it


def states(catalogue: Catalogue) -> Iterator[State]:
    longest = {name.rpartition("_n")[0]: name for name in LOOPS}
    for problem in catalogue.problems(longest.values()):
        runs, function = problem.model.X, problem.name.partition("/")[2].partition("_")[0]
        shares = (0.4, 0.6, 0.8, 1.0) if runs.shape[1] <= 4 else (0.5, 1.0)
        shares = (0.5, 0.75, 1.0) if runs.shape[1] in (5, 6, 20) else shares
        for turn, share in enumerate(shares):
            X = np.array(runs[: round(share * len(runs))])
            errors = turn % 2 * NOISE * np.random.default_rng(turn).normal(size=(2, len(X)))
            outcomes = [-standardise(evaluate(function, x)) for x in (X, 1 - X[:, ::-1])]
            yield State(f"{function}_d{X.shape[1]}_n{len(X)}", X, list(outcomes + errors))


def acquisition(kind: str, state: State, models: list[Any]) -> Any:
    with manual_seed(0):
        if kind == KINDS[0]:
            return LogExpectedImprovement(models[0], state.outcomes[0].max())
        if kind == KINDS[1]:
            return qLogNoisyExpectedImprovement(models[0], torch.tensor(state.X))
        reference = np.quantile(state.outcomes, 0.1, axis=1).tolist()
        return qLogNoisyExpectedHypervolumeImprovement(
            ModelListGP(*models), reference, torch.tensor(state.X), prune_baseline=True
        )


def timed(optimiser: str, function: Any, state: State) -> tuple[float, Any]:
    torch.set_num_threads(1)
    box = torch.tensor([[0.0], [1.0]], dtype=torch.float64).expand(2, state.X.shape[1])
    settings = BOTORCH_SETTINGS | ({"threads": 1, "progress": False} if optimiser == "palm" else {})
    with manual_seed(0), warnings.catch_warnings(action="ignore"):
        started = time.process_time()
        found = OPTIMISERS[optimiser](function, box, **settings)
        return time.process_time() - started, found


def step(function: Any, state: State) -> Step:
    seconds, ours = timed("palm", function, state)
    rival_seconds, theirs = timed("BoTorch", function, state)
    lead = ours.result.fun - palm.from_model(function).predict(theirs[0])[0]
    is_worse = lead < -ours.result.gap - 1e-9
    own_lead = float(ours[1] - theirs[1])
    return Step(seconds, rival_seconds, ours.result.success, is_worse, lead, own_lead)


def row(steps: list[Step]) -> list[str]:
    columns = np.array(steps).T
    prompt = sum(it.is_proved and it.seconds <= PROMPT for it in steps)
    return [
        *(f"{np.median(times):.2f} s" for times in columns[:2]),
        f"{prompt} of {len(steps)}",
        *(f"{np.sum(leads > TIE)}, {np.sum(leads < -TIE)}" for leads in columns[-2:]),
    ]


def lone_step(optimiser: str, kind: str, state: State) -> None:
    warnings.simplefilter("ignore")
    timed(optimiser, acquisition(kind, state, state.fitted()), state)


def measure(catalogue: Catalogue) -> str:
    torch.set_num_threads(1)
    steps: dict[str, list[tuple[int, Step]]] = {kind: [] for kind in KINDS}
    everything = sorted(states(catalogue), key=lambda state: state.X.shape[::-1])
    for state in everything:
        models = state.fitted()
        for kind, done in steps.items():
            if not done or done[-1][0] < 5 <= state.X.shape[1]:  # loads the code that it needs
                step(acquisition(kind, state, models), state)
            done.append((state.X.shape[1], step(acquisition(kind, state, models), state)))
    groups = {
        (kind, f"{low}" + f" to {high}" * (low < high)): [it for d, it in done if low <= d <= high]
        for kind, done in steps.items()
        for low, high in SIZES
    }
    header = ["Acquisition", "Inputs", "palm", "BoTorch", f"Proved in {PROMPT:g} s"]
    header += ["palm is better, worse", "By the object's own values"]
    ratios = [np.divide(*np.median(np.array(group)[:, :2], axis=0)) for group in groups.values()]
    worse = [it.is_worse for group in groups.values() for it in group]
    peaks = [
        [
            kind,
            *(
                f"{peak_megabytes(partial(lone_step, it, kind, everything[-1])):.0f} MB"
                for it in OPTIMISERS
            ),
        ]
        for kind in KINDS[::2]
    ]
    parts = (
        Table(header, [[*key, *row(group)] for key, group in groups.items()]),
        f"palm's median time is {min(ratios):.2f} to {max(ratios):.2f} times BoTorch's. Its value "
        f"is worse by more than its gap in {sum(worse)} of {len(worse)} steps.",
        Table(["Peak of a process, at 20 inputs", *OPTIMISERS], peaks),
    )
    return "\n\n".join(map(str, parts))
