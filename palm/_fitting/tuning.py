"""Find the most probable hyperparameters."""

import itertools
import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
from scipy.optimize import minimize

from palm._base.arrays import Floats, Ints
from palm._fitting.clock import Clock
from palm._fitting.likelihood import Prior, Sample, negative_log_posterior
from palm._model.components import Component

SAMPLE_ROWS = 150  # on which the starts are explored
BLOCK_ROWS = 400  # above this, the likelihood is that of independent blocks of neighbours
_MAX_BLOCKS = 8
_RANDOM_STARTS = 4
_USUAL_STEPS = 25


class Tuned(NamedTuple):
    """The logarithms of the hyperparameters, and minus their log posterior."""

    logs: Floats
    loss: float


class _OutOfTimeError(Exception):
    """Ends a descent from within its loss."""


def scaled_sample(points: Floats, targets: Floats, known_noise: Floats | float = 0.0) -> Sample:
    """The columns that vary, in the unit box, and the targets in standard units."""
    spans, scale = np.ptp(points, axis=0), scale_of(targets)
    unit_points = (points - points.min(axis=0))[:, spans > 0] / spans[spans > 0]
    centred = targets - targets[0]  # so that constant targets become exactly zero
    noise = np.broadcast_to(known_noise / scale**2, len(targets))
    return Sample(unit_points, (centred - centred.mean()) / scale, noise)


def unscaled(found: Component, points: Floats, scale: float) -> Component:
    """A kernel that was tuned on a `scaled_sample` of these points, in their own units."""
    spans = np.ptp(points, axis=0)
    lengthscales = np.full(len(spans), np.inf)
    lengthscales[spans > 0] = found.lengthscales * spans[spans > 0]
    return Component(found.kernel, lengthscales, found.variance * scale**2, found.shape)


def scale_of(targets: Floats) -> float:
    """The unit of a sample's targets."""
    return float(targets.std()) if np.ptp(targets) > 0 else 1.0


def tune(
    sample: Sample,
    prior: Prior,
    random: np.random.Generator,
    clock: Clock,
    tick: Callable[[float], None],
) -> Tuned:
    """Explore several starts on a few rows, and refine the best. `tick` takes the share done.

    When the `clock` is up, the answer is the best so far.
    """
    smooth, rough = _fixed_starts(prior)
    others = random.uniform(rough - 0.5, smooth + 1.0, size=(_RANDOM_STARTS, len(smooth)))
    starts = [smooth, rough, *np.clip(others, *prior.limits.T)]
    rows = len(sample.points)
    few = [sample.take(random.permutation(rows)[:SAMPLE_ROWS])]
    exploring = 1.0 if rows <= SAMPLE_ROWS else max(0.1, (SAMPLE_ROWS / rows) ** 0.5)
    found, early = [], clock if rows <= SAMPLE_ROWS else clock.share(0.5)
    for done, start in enumerate(starts):
        tick(exploring * done / len(starts))
        found.append(_descend(start, prior, few, early))
    if rows <= SAMPLE_ROWS:
        return min(found, key=lambda tuned: tuned.loss)

    parts = blocks_of(sample.points, np.arange(rows))
    blocks = [sample.take(parts[i]) for i in random.permutation(len(parts))[:_MAX_BLOCKS]]
    # A sample can miss fine detail altogether, so the starts themselves compete too.
    candidates = [smooth, rough, *(tuned.logs for tuned in found)]
    best = Tuned(min(found, key=lambda tuned: tuned.loss).logs, math.inf)
    if early.ran_out:
        candidates = [best.logs]
    for logs in itertools.takewhile(lambda _: not clock.is_up(), candidates):
        best = min(
            best, Tuned(logs, negative_log_posterior(logs, prior, blocks)[0]), key=lambda t: t.loss
        )
    best = _descend(
        best.logs, prior, blocks, clock, lambda share: tick(exploring + (1 - exploring) * share)
    )
    clock.ran_out |= early.ran_out
    return best


def tune_quickly(sample: Sample, prior: Prior, clock: Clock) -> Tuned:
    """The better of two descents, from starts that know nothing of the targets."""
    found = (_descend(start, prior, [sample], clock) for start in _fixed_starts(prior))
    return min(found, key=lambda tuned: tuned.loss)


def _fixed_starts(prior: Prior) -> tuple[Floats, Floats]:
    """A smooth function with some noise, and a rough one with little."""
    smooth, rough, end = prior.centre.copy(), prior.centre.copy(), 1 + prior.inputs
    rough[1:end] -= 2.2
    smooth[end], rough[end] = np.log([0.1, 0.005])
    return np.clip(smooth, *prior.limits.T), np.clip(rough, *prior.limits.T)


def _descend(
    start: Floats,
    prior: Prior,
    blocks: Sequence[Sample],
    clock: Clock,
    tick: Callable[[float], None] = lambda share: None,
) -> Tuned:
    rows, steps = sum(len(block.points) for block in blocks), 0
    best = Tuned(start, math.inf)

    def loss(logs: Floats) -> tuple[float, Floats]:
        nonlocal steps, best
        if clock.is_up():
            raise _OutOfTimeError
        steps += 1
        tick(1 - np.exp(-2 * steps / _USUAL_STEPS))
        # Per row, because L-BFGS-B's first step is as long as the gradient, and one that grows
        # with the rows often lands where every lengthscale has collapsed.
        value, gradient = negative_log_posterior(logs, prior, blocks)
        if value < best.loss:
            best = Tuned(logs.copy(), value)
        return value / rows, gradient / rows

    options = {"ftol": 1e-6, "gtol": 1e-4, "maxfun": 150}
    try:
        found = minimize(loss, start, jac=True, bounds=prior.limits, options=options)
    except _OutOfTimeError:
        return best
    return Tuned(found.x, found.fun * rows)


def blocks_of(points: Floats, rows: Ints) -> list[Ints]:
    """Halve `rows` across their widest input until every block is small."""
    if len(rows) <= BLOCK_ROWS:
        return [rows]
    widest = points[rows].std(axis=0).argmax()
    halves = np.array_split(rows[np.argsort(points[rows, widest], kind="stable")], 2)
    return [block for half in halves for block in blocks_of(points, half)]
