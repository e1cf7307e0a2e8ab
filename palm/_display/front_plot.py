"""Draw a Pareto front, with the measured runs and the band that its gap leaves."""

from __future__ import annotations

import itertools
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from palm._algebra.expressions import Expression, placed_parts, values_at
from palm._base.arrays import Floats
from palm._display.canvas import BEST, MODEL, RUNS, ImagePath, finish, label, new_figure, opacity
from palm._display.figures import counted, list_gaps
from palm._model.certainty import certainty_of
from palm._model.mean import PosteriorMean
from palm._problem.front import Front, FrontTrace, front_trace

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_LANDMARKS = 10


def landmarks(front: Front) -> list[int]:
    """A few rows that span the front: each objective's best, then the furthest from those."""
    if len(front.x) <= _LANDMARKS:
        return list(range(len(front.x)))
    costs = front.values * _signs(front)
    costs /= np.maximum(np.ptp(costs, axis=0), 1e-300)
    rows = set(costs.argmin(axis=0).tolist())
    for _ in range(_LANDMARKS - len(rows)):
        distances = np.linalg.norm(costs[:, None] - costs[sorted(rows)], axis=2)
        rows.add(int(distances.min(axis=1).argmax()))
    return sorted(rows)


def plot_front(front: Front, path: ImagePath, names: Sequence[str] | None = None) -> Figure:
    """A panel for each pair of objectives. What is proved of three holds for any two of them."""
    trace = front_trace(front)
    names = names or [
        (item.target_name if isinstance(item, PosteriorMean) else None) or f"objective {number}"
        for number, item in enumerate(trace.objectives, start=1)
    ]
    titles = [
        f"{name}, to {'maximise' if up else 'minimise'}"
        for name, up in zip(names, trace.maximize, strict=True)
    ]
    runs, rows = _measured(trace), landmarks(front)
    bands = np.stack([_band(item, trace, front.x[rows]) for item in trace.objectives], axis=-1)
    pairs = [list(pair) for pair in itertools.combinations(range(len(names)), 2)]
    figure, places = new_figure(len(pairs), 4.8, 4.4)
    for pair, place in zip(pairs, places, strict=True):
        axes, values, signs = figure.add_subplot(place), front.values[:, pair], _signs(front)[pair]
        if np.isfinite(runs[:, pair]).all() and len(runs):
            alpha = 0.6 * opacity(len(runs))
            axes.plot(*runs[:, pair].T, "o", ms=4, mew=0, color=RUNS, alpha=alpha, label="runs")
        axes.plot(*values.T, "s", ms=1.8, mew=0, color=MODEL, label="predicted front")
        _draw_landmarks(axes, rows, values[rows], bands[..., pair], signs)
        if len(values) and np.isfinite(front.gap).all():
            _draw_gap(axes, values, front.gap[pair], signs)
        label(axes, titles[pair[0]], titles[pair[1]], tall=True)
    return finish(figure, _title(front), path)


def _signs(front: Front) -> Floats:
    """Which turn each objective into a cost."""
    return np.where(front_trace(front).maximize, -1.0, 1.0)


def _measured(trace: FrontTrace) -> Floats:
    """Each objective at the runs of the first model, or NaN if it was not measured at those."""
    models = [item for item in trace.objectives if isinstance(item, PosteriorMean)]
    if not models:
        return np.empty((0, len(trace.objectives)))
    X = np.full((len(models[0].X), trace.inputs.dimension), np.nan)
    X[:, trace.inputs.columns_of(models[0])] = models[0].X
    runs = np.full((len(X), len(trace.objectives)), np.nan)
    for index, item in enumerate(trace.objectives):
        columns = trace.inputs.columns_of(item)
        if isinstance(item, PosteriorMean):
            if item.y is not None and np.array_equal(item.X, X[:, columns]):
                runs[:, index] = item.y
        elif not any(isinstance(part, PosteriorMean) for part, _ in placed_parts(item, columns)):
            runs[:, index] = values_at(item, X[:, columns])
    return runs


def _band(objective: Expression, trace: FrontTrace, points: Floats) -> Floats:
    """Two standard deviations below and above a model, as two rows. NaN for anything else."""
    if len(points) and isinstance(objective, PosteriorMean) and (own := certainty_of(objective)):
        return np.array(own.band(points[:, trace.inputs.columns_of(objective)]))
    return np.full((2, len(points)), np.nan)


def _draw_landmarks(
    axes: Axes, rows: list[int], values: Floats, bands: Floats, signs: Floats
) -> None:
    """Each is numbered on its better side, where there is room."""
    from matplotlib.patheffects import withStroke

    if np.isfinite(bands).any():
        axes.hlines(values[:, 1], *bands[..., 0], color=MODEL, lw=1, alpha=0.5, label="± 2 sd")
        axes.vlines(values[:, 0], *bands[..., 1], color=MODEL, lw=1, alpha=0.5)
    axes.plot(*values.T, "s", ms=5, color=MODEL, mec="white", mew=0.5)
    style: dict[str, Any] = {"ha": "center", "va": "center", "color": MODEL, "fontsize": 8}
    style["path_effects"] = [withStroke(linewidth=3, foreground="white")]
    for row, value in zip(rows, values, strict=True):
        axes.annotate(str(row + 1), value, tuple(-10 * signs), textcoords="offset points", **style)


def _draw_gap(axes: Axes, values: Floats, gap: Floats, signs: Floats) -> None:
    """Shade what no point of the front beats, and the proof does not rule out."""
    limits = np.array([axes.get_xlim(), axes.get_ylim()]).T * signs
    best, worst = limits.min(axis=0), limits.max(axis=0)
    costs = values * signs
    # A wide gap must not flatten the front.
    best = np.minimum(best, costs.min(axis=0) - np.minimum(1.2 * gap, worst - best))
    outline = np.vstack([_staircase(costs, worst), _staircase(costs - gap, worst)[::-1]])
    name = "gap: no prediction lies beyond"
    axes.fill(*(outline * signs).T, color=BEST, alpha=0.6, lw=0, zorder=1, label=name)
    across, up = np.sort(np.array([best, worst]) * signs, axis=0).T
    axes.set(xlim=across, ylim=up)


def _staircase(costs: Floats, worst: Floats) -> Floats:
    """The corners of the edge of all that these costs dominate, up to `worst`."""
    first, second = costs[costs[:, 0].argsort()].T
    across = np.append(np.repeat(first, 2), worst[0])
    return np.column_stack([across, np.r_[worst[1], np.repeat(np.minimum.accumulate(second), 2)]])


def _title(front: Front) -> str:
    status = front.status.replace("_", " ")
    if not len(front.x):
        return f"No feasible point ({status})"
    found = "Proved front" if front.success else f"Front so far ({status})"
    return f"{found}: {counted(len(front.x), 'point')}, with gaps of {list_gaps(front.gap)}"
