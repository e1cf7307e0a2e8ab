"""Thompson sampling: the time to prove a draw's optimum, and how often multistart misses it."""

import statistics
import time
from collections import defaultdict
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
import torch
from botorch.acquisition.thompson_sampling import PathwiseThompsonSampling
from botorch.optim import optimize_acqf
from botorch.utils.sampling import manual_seed

import palm
from benchmarks.catalogue import Catalogue
from benchmarks.heuristics import BOTORCH_SETTINGS
from benchmarks.models.botorch import fit_process
from benchmarks.models.names import LOOPS
from benchmarks.report import Table

KERNELS = {"rbf": "RBF", "matern52": "Matérn 5/2"}
SIZES = (2, 3), (4, 6)
DRAWS = 3  # from each model
PROMPT, LIMIT = 1.0, 2.0  # seconds
GAP = 0.01  # in standard deviations of the outcomes


class Trial(NamedTuple):
    seconds: float
    rival_seconds: float
    is_proved: bool
    lead: float  # of palm's point over multistart's


def trial(process: Any, dimension: int, seed: int) -> Trial:
    """Both are given the same draw. palm's time includes converting and checking it."""
    box = torch.tensor([[0.0], [1.0]], dtype=torch.float64).expand(2, dimension)
    with manual_seed(seed):
        draw = PathwiseThompsonSampling(process)
        draw(box[:1])  # it draws when it is first asked
        started = time.process_time()
        limits: Any = {"abs_gap": GAP, "time_limit": LIMIT, "threads": 1, "progress": False}
        ours = palm.maximize(draw, box.T.tolist(), **limits)
        between = time.process_time()
        _, theirs = optimize_acqf(draw, box, **BOTORCH_SETTINGS)
    rival_seconds = time.process_time() - between
    return Trial(between - started, rival_seconds, ours.success, ours.fun - theirs.item())


def trials(catalogue: Catalogue, kernel: str) -> Iterator[tuple[int, Trial]]:
    problems = (it for it in catalogue.problems(LOOPS) if it.model.dimension <= SIZES[-1][1])
    for number, problem in enumerate(problems):
        model = problem.model
        process = fit_process(np.array(model.X), -model.y, kernel).eval()
        if not number:  # loads the compiled code
            trial(process, model.dimension, 0)
        for seed in range(1 if catalogue.quick else DRAWS * catalogue.seeds):
            yield model.dimension, trial(process, model.dimension, 1000 * number + seed)


def row(group: list[Trial]) -> list[str]:
    seconds, rival_seconds, _, _ = zip(*group, strict=True)
    return [
        f"{sum(it.is_proved and it.seconds <= PROMPT for it in group)} of {len(group)}",
        *(f"{statistics.median(times):.2f} s" for times in (seconds, rival_seconds)),
        f"{sum(it.lead > GAP for it in group)}, {sum(it.lead < -GAP for it in group)}",
    ]


def measure(catalogue: Catalogue) -> str:
    torch.set_num_threads(1)
    groups = defaultdict(list)
    for kernel, name in KERNELS.items():
        for dimension, found in trials(catalogue, kernel):
            low, high = next(size for size in SIZES if dimension <= size[1])
            groups[f"{name}, {low} to {high} inputs"].append(found)
    everything = [found for group in groups.values() for found in group]
    misses = [it.lead for it in everything if it.lead > GAP]
    header = ["Draws", f"Proved in {PROMPT:g} s", "palm", "Multistart", "Multistart, palm missed"]
    rows = [[label, *row(group)] for label, group in sorted(groups.items())]
    return (
        f"{Table(header, rows)}\n\npalm proves {row(everything)[0]} draws within {PROMPT:g} s. "
        f"Multistart misses the optimum of {len(misses)}, by up to {max(misses, default=0):.2g} "
        "standard deviations of the outcomes."
    )
