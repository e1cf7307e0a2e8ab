"""What each bound is worth: some problems are solved without it.

Boxes are counted and seconds are of the processor, on one thread. To try only some bounds, name
them after `python -m benchmarks.ablation`.
"""

import sys
import time
from collections import Counter
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

import palm
from benchmarks.models import build
from palm._bounds.catalogue import RELAXATORS
from palm._bounds.sums.loops import METHODS
from palm.backends.native import NativeSolver

BOUNDS = (*METHODS, *(kind.name for kind in RELAXATORS), "plain")
PATIENCE, LEAST_SECONDS = 4.0, 0.5  # a solve without a bound gets so many times as long, or this


class Case(NamedTuple):
    name: str
    objective: palm.Expression
    settings: dict[str, Any]


class Trial(NamedTuple):
    result: palm.Result
    seconds: float
    accounts: dict[str, Any]

    def __str__(self) -> str:
        cost = f"{self.result.nodes:,} / {self.seconds:.2g} s"
        return cost if self.result.success else f"{cost}, gap {self.result.gap:.2g}"


def fit(inputs: int, points: int, lengthscale: float, **settings: Any) -> palm.PosteriorMean:
    """To a wave over the unit box."""
    rng = np.random.default_rng(0)
    X = rng.random((points, inputs))
    y = np.sin(3 * X @ rng.normal(size=inputs)) + np.cos(7 * X[:, 0]) * X[:, 1]
    return palm.PosteriorMean.from_data(
        X, y, lengthscales=lengthscale, **{"noise": 1e-2} | settings
    )


def hollows(inputs: int, count: int, **settings: Any) -> palm.PosteriorMean:
    """To runs that gather around a few hollows, the first of them the deepest."""
    rng = np.random.default_rng(0)
    centres = rng.uniform(0.3, 0.7, (count, inputs))
    X = np.resize(centres, (120, inputs))
    X = np.clip(X + rng.normal(size=X.shape) * rng.uniform(0.01, 0.2, (120, 1)), 0, 1)
    depths = np.exp(-3 * np.linalg.norm(X[:, None] - centres, axis=2)) * 0.98 ** np.arange(count)
    settings = {"lengthscales": 0.35, "noise": 0.05} | settings
    return palm.PosteriorMean.from_data(X, -5 * depths.max(axis=1), **settings)


def cases() -> Iterator[Case]:
    fine, rough, wide = {"abs_gap": 1e-3}, {"abs_gap": 1e-2}, hollows(16, 1)
    coarse = {"abs_gap": 0.1, "node_limit": 2000}
    for name in "eggholder_n500", "schwefel_d6_n400_matern52", "noisefree_hartmann6_matern52":
        yield Case(f"`{name}`", build(name), fine)
    yield Case("A smooth mean", fit(5, 150, 0.8, noise=1e-6), fine)
    exact = fit(3, 100, 1.0, kernel="rational_quadratic", shape=2.0, noise=1e-10)
    yield Case("Rational quadratic without noise", exact, fine)
    yield Case("One hollow in 16 inputs", wide, rough)
    yield Case("One hollow plus a cost", wide + 0.1 * palm.inputs(16)[0] ** 2, rough)
    yield Case("One hollow's exponential", palm.exp(0.2 * wide), rough)
    yield Case("One hollow's confidence bound", palm.lcb(wide, 1.0), coarse)
    matern = palm.lcb(hollows(16, 1, kernel="matern52", lengthscales=0.7))
    yield Case("A Matérn hollow's confidence bound", matern, {"rel_gap": 0.1, "node_limit": 20_000})
    yield Case("Three hollows in 16 inputs", hollows(16, 3), rough)
    yield Case(
        "Matérn 1/2, in four boxes", fit(6, 200, 0.3, kernel="matern12"), rough | {"node_limit": 4}
    )
    yield Case("A confidence bound", palm.lcb(fit(6, 60, 0.4)), rough)
    yield Case("A confidence bound without noise", palm.lcb(fit(2, 40, 0.5, noise=1e-11)), {})
    yield Case(
        "A confidence bound of 900 points", palm.lcb(fit(4, 900, 0.5, kernel="matern52")), rough
    )
    mean = fit(4, 100, 0.4)
    yield Case("A limit on a model", mean, fine | {"constraints": fit(4, 60, 0.6) >= 0.2})
    yield Case("A limit on the objective", mean, fine | {"constraints": mean >= 0})
    few = rough | {"constraints": palm.at_most(3, range(40))}
    yield Case("Three inputs of 40", fit(40, 40, 1.2), few)
    data = fit(5, 100, 0.4)
    logged = palm.fit(0.01 + data.X, data.y, log=[0, 1], kernel="rbf")
    yield Case("A confidence bound on log scales", palm.lcb(logged), rough | {"bounds": None})


def solve(case: Case, without: str = "", seconds: float = 60.0, runs: int = 3) -> Trial:
    """The quickest of a few runs, as the first may compile."""
    solver, trials = NativeSolver(), list[Trial]()
    NativeSolver._off = frozenset([without])  # a search may make another for its root
    settings = {"bounds": [(0, 1)] * case.objective.dimension} | case.settings
    for _ in range(runs):
        started = time.process_time()
        result = palm.minimize(
            case.objective,
            backend=solver,
            threads=1,
            time_limit=seconds,
            progress=False,
            **settings,
        )
        trials.append(Trial(result, time.process_time() - started, dict(solver._ledger)))
    return min(trials, key=lambda trial: (not trial.result.success, trial.seconds))


def row(name: str, full: list[tuple[Case, Trial]]) -> str:
    """A bound's accounts over all the problems, and the problem that misses it most."""
    losses, total = [], Counter[str]()
    for case, trial in full:
        # The tree is credited with its whole-box bound, and an open search's root has no account.
        is_used = any(key.split()[0] == name.split()[0] for key in trial.accounts)
        if is_used or not trial.result.success:
            total.update(trial.accounts.get(name))
            seconds = max(PATIENCE * trial.seconds, LEAST_SECONDS)
            other = solve(case, name, seconds, runs=2 if seconds == LEAST_SECONDS else 1)
            gaps = 1.0 if other.result.success else other.result.gap / trial.result.gap
            loss = gaps * other.result.nodes / trial.result.nodes
            losses.append((loss, case.name, str(trial), str(other)))
    counts = (f"{total[key]:,}" for key in ("calls", "boxes", "closed"))
    cells = name, *counts, f"{total['work']:.1e}", *max(losses, default=(0, "", "", ""))[1:]
    return f"| {' | '.join(cells)} |"


def measure(_catalogue: object, names: Sequence[str] = BOUNDS) -> str:
    full = [(case, solve(case)) for case in cases()]
    header = (
        "| Bound | Calls | Boxes | Closed | Work | Missed most by | With it | Without |\n"
        "| --- | ---: | ---: | ---: | ---: | --- | ---: | ---: |"
    )
    return "\n".join([header, *(row(name, full) for name in names)])


if __name__ == "__main__":
    print(measure(None, sys.argv[1:] or BOUNDS))
