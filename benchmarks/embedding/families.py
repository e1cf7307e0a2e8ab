"""Two families of planning models, built from seeds."""

import numpy as np

import palm
from benchmarks.embedding.spec import HostSpec


def plant(periods: int, inputs: int, seed: int = 0) -> HostSpec:
    """One unit, whose output depends on its load and some settings, must meet a demand.

    In each period it is off, or on at 30% of its load or more. Load, starts and stock cost money,
    and a setting moves by at most a fifth of its range from one period to the next.
    """
    rng = np.random.default_rng(seed)
    model = _response(
        rng, inputs, lambda X, waves: 4.0 * X[:, 0] * (1.0 + 0.3 * waves) + 0.4 * waves
    )
    most = float(model.y.max())
    spec = HostSpec()
    was_on, stock = spec.column(0, 0), spec.column(0, 0)
    settings = [spec.column(0.5, 0.5) for _ in range(inputs - 1)]
    for period in range(periods):
        price = 1.0 + 0.4 * np.sin(period * np.pi / 6) + 0.2 * rng.uniform(-1, 1)
        demand = most * rng.uniform(0.2, 0.65)
        on, start = spec.column(0, 1, integer=True), spec.column(0, 1, cost=0.15)
        load, made, kept = spec.column(0, 1, price), spec.column(), spec.column(0, most, 0.03)
        moved = [spec.column(0, 1) for _ in settings]
        output = spec.link(model, [load, *moved])
        spec.row({load: 1, on: -0.3}, low=0)
        spec.row({load: 1, on: -1}, high=0)
        spec.row({start: 1, on: -1, was_on: 1}, low=0)
        spec.row({made: 1, on: -1.5 * most}, high=0)
        spec.row({made: 1, output: -1, on: 0.5 * most}, high=0.5 * most)
        spec.row({stock: 1, made: 1, kept: -1}, demand, demand)
        for before, after in zip(settings, moved, strict=True):
            spec.row({after: 1, before: -1}, -0.2, 0.2)
        was_on, stock, settings = on, kept, moved
    return spec


def series(lines: int, stages: int, seed: int = 0) -> HostSpec:
    """Lines of units in series earn by the quality that leaves their last stage.

    Each unit's quality depends on the quality that enters it, and on its heat. A stage's units draw
    on one supply of heat. A line earns a bonus if its product is within a narrow specification.
    """
    rng = np.random.default_rng(seed)

    def quality(X: np.ndarray, waves: np.ndarray) -> np.ndarray:
        return 0.5 + 0.35 * np.tanh(1.5 * X[:, 0] + X[:, 1] - 1.25 + 0.6 * waves)

    models = [_response(rng, 2, quality) for _ in range(stages)]
    spec = HostSpec(maximize=True)
    heats = [[spec.column(0, 1, -0.1) for _ in range(lines)] for _ in range(stages)]
    for stage in heats:
        spec.row(dict.fromkeys(stage, 1.0), high=0.35 * lines)
    for line in range(lines):
        feed = rng.uniform(0.1, 0.5)
        flow = spec.column(feed - 0.05, feed + 0.05)
        for model, stage in zip(models, heats, strict=True):
            inlet, flow = flow, spec.column(0, 1, cost=model is models[-1])
            spec.links.append((model, [inlet, stage[line]], flow))
        target, is_met = rng.uniform(0.4, 0.8), spec.column(0, 1, cost=0.2, integer=True)
        spec.row({flow: 1, is_met: 0.03 - target}, low=0)
        spec.row({flow: 1, is_met: 0.97 - target}, high=1)
    return spec


def _response(rng: np.random.Generator, inputs: int, trend) -> palm.PosteriorMean:
    """An RBF model of a trend with random waves in it, from 100 points for each setting."""
    X = rng.random((100 * max(inputs - 1, 1), inputs))
    lengthscale = 0.1 + 0.06 * inputs
    frequencies, phases = rng.normal(size=(inputs, 200)) / lengthscale, rng.uniform(0, 7, 200)
    y = trend(X, 0.1 * np.cos(X @ frequencies + phases).sum(axis=1))
    return palm.PosteriorMean.from_data(
        X, y, lengthscales=lengthscale, variance=y.var(), noise=1e-3 * y.var(), offset=y.mean()
    )
