"""Draw a result: the objective around the optimum, and the bound closing on it."""

from __future__ import annotations

import itertools
import math
import os
import textwrap
import warnings
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from palm._algebra.categories import Category, as_label, fields_of, names_of
from palm._algebra.expressions import placed_parts
from palm._base.arrays import Floats
from palm._base.errors import InputError
from palm._model.mean import PosteriorMean, record_of
from palm._problem.result import Result, trace_of
from palm._tables.text import tidy

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

MAX_SLICES = 24

_CURVE, _BEST, _BOUND = "#0072b2", "#d55e00", "#555555"
_STAR: dict[str, Any] = {"marker": "*", "ms": 14, "color": _BEST, "mec": "white", "ls": ""}
_SLICE_POINTS, _MAP_POINTS = 301, 101


def plot(result: Result, path: str | os.PathLike[str] | None = None) -> Figure:
    """Draw a result, and save the picture if `path` is given.

    The figure shows the objective through the best point along each free input (the 24 that
    change it most), a contour map with the data if two inputs are free, and the bound closing on
    the best value. Curves span the whole box, so they may pass the bound where a constraint or
    a discrete input forbids the point. An input that a model sees through its logarithm gets a
    log axis. It needs matplotlib, and leaves pyplot alone.
    """
    if not isinstance(result, Result):
        raise InputError("plot draws what palm.minimize or palm.maximize returns. Pass that.")
    check_image_path(path)
    from matplotlib.figure import Figure

    panels = [] if result.x is None else _Landscape(result, result.x).panels()
    panels.append(partial(_draw_history, result))
    across = len(panels) if len(panels) <= 3 else min(5, math.ceil(math.sqrt(len(panels))))
    down = math.ceil(len(panels) / across)
    figure = Figure(figsize=(max(6, 4 * across), 3 * down + 0.5), layout="constrained")
    for position, draw in enumerate(panels, start=1):
        draw(figure.add_subplot(down, across, position))
    figure.suptitle(_title(result))
    if path is not None:
        try:
            with warnings.catch_warnings():
                warnings.filterwarnings("ignore", "Glyph .* missing")  # one for every letter
                figure.savefig(path, dpi=130)
        except OSError as error:
            raise InputError(f"Cannot write {path}: {error.strerror}. Choose another.") from None
    return figure


def check_image_path(path: str | os.PathLike[str] | None) -> None:
    """Refuse a picture that cannot be drawn, before any time is spent."""
    try:
        from matplotlib.backend_bases import FigureCanvasBase
    except ImportError:
        raise InputError("Plots need matplotlib: pip install 'palm-mean[plot]'.") from None
    formats = FigureCanvasBase.get_supported_filetypes().keys() - {"pgf"}  # which needs TeX
    if path is not None and Path(path).suffix[1:].lower() not in formats:
        raise InputError(f"Cannot tell a picture format from {path}. End it in .png, .pdf or .svg.")


class _Landscape:
    """The objective around the best point."""

    def __init__(self, result: Result, x: Floats) -> None:
        self.result, self.x = result, x
        self.objective = trace_of(result).objective
        self.low, self.high = trace_of(result).bounds
        self.inputs = trace_of(result).inputs
        self.names, self.columns = names_of(self.inputs), self.inputs.columns_of(self.objective)
        self.label = getattr(self.objective, "target_name", None) or "objective"
        self.data = np.empty((0, len(x)))
        self.logs: dict[int, float] = {}
        for model, columns in placed_parts(self.objective, self.columns):
            if not isinstance(model, PosteriorMean):
                continue
            if model.dimension == len(x) and not len(self.data):
                self.data = model.X[:, np.argsort(columns)]
            if encoding := record_of(model).encoding:
                self.logs |= {columns[i]: shift for i, shift in encoding.logs.items()}

    def panels(self) -> list[Callable[[Axes], None]]:
        fields = fields_of(self.inputs)
        categories = {name: item for name, item in fields.items() if isinstance(item, Category)}
        free = [i for i in fields.values() if isinstance(i, int) and self.low[i] < self.high[i]]
        curves = {i: self._values({i: self._steps(i, _SLICE_POINTS)}) for i in free}
        shown = sorted(sorted(free, key=lambda i: -_variation(curves[i]))[:MAX_SLICES])
        panels: list[Callable[[Axes], None]] = [partial(self._slice, i, curves[i]) for i in shown]
        panels += [partial(self._labels, *item) for item in categories.items()]
        if len(free) == 2:
            panels.append(partial(self._map, free[0], free[1]))
        return panels

    def _steps(self, position: int, count: int) -> Floats:
        """Even steps and the best point, which they could miss on a narrow peak."""
        low, high = self.low[position], self.high[position]
        steps = np.linspace(low, high, count)
        if (shift := self.logs.get(position)) is not None:
            steps = np.clip(np.geomspace(low + shift, high + shift, count) - shift, low, high)
        return np.union1d(steps, self.x[[position]])

    def _scale(self, position: int) -> str:
        return "log" if position in self.logs and self.low[position] > 0 else "linear"

    def _values(self, moves: dict[int, Floats]) -> Floats:
        """The objective with some inputs moved, and the others at the best point."""
        shape = next(iter(moves.values())).shape
        points = np.tile(self.x, (math.prod(shape), 1))
        for position, values in moves.items():
            points[:, position] = values.ravel()
        return self.objective.predict(points[:, self.columns]).reshape(shape)

    def _slice(self, position: int, curve: Floats, axes: Axes) -> None:
        axes.set_xscale(self._scale(position))
        axes.plot(self._steps(position, _SLICE_POINTS), curve, color=_CURVE)
        tried = np.unique(self.data[:, position])
        tried = tried[(self.low[position] <= tried) & (tried <= self.high[position])]
        rug = axes.get_xaxis_transform()
        axes.plot(tried, np.full(len(tried), 0.02), "|", color=_BOUND, alpha=0.4, transform=rug)
        self._mark_best(axes, self.x[position], self.names[position])

    def _labels(self, name: str, category: Category, axes: Axes) -> None:
        columns, table = list(category.columns), category.table
        allowed = ((self.low[columns] <= table) & (table <= self.high[columns])).all(axis=1)
        values = self._values(dict(zip(columns, table[allowed].T, strict=True)))
        axes.plot(values, "o", color=_CURVE)
        shown = list(itertools.compress(category.labels, allowed))
        labels = [_plain(as_label(label)) for label in shown]
        crowded = sum(map(len, labels)) > 30
        axes.set_xticks(range(len(labels)), labels, rotation=90 * crowded, parse_math=False)
        axes.set_xlim(-0.5, len(labels) - 0.5)
        self._mark_best(axes, shown.index(category.label_at(self.x)), name)

    def _mark_best(self, axes: Axes, place: float, name: str) -> None:
        if self.result.success:  # a distant bound would flatten the curves
            axes.axhline(self.result.bound, color=_BOUND, ls="--", lw=1)
        axes.plot(place, self.result.fun, **_STAR)
        # One scale for all, so that an input that hardly matters looks flat.
        axes.sharey(axes.figure.axes[0])
        axes.autoscale(axis="y")
        _label(axes, name, self.label)

    def _map(self, across: int, up: int, axes: Axes) -> None:
        mesh = np.meshgrid(self._steps(across, _MAP_POINTS), self._steps(up, _MAP_POINTS))
        axes.set(xscale=self._scale(across), yscale=self._scale(up))
        filled = axes.contourf(*mesh, self._values({across: mesh[0], up: mesh[1]}), levels=20)
        axes.figure.colorbar(filled, ax=axes).set_label(_plain(self.label), parse_math=False)
        axes.autoscale(False)  # data outside the box must not widen the map
        axes.plot(*self.data[:, [across, up]].T, "o", ms=3, color="black", mec="white", mew=0.5)
        axes.plot(self.x[across], self.x[up], clip_on=False, zorder=3, **_STAR)
        _label(axes, self.names[across], self.names[up])


def _variation(curve: Floats) -> float:
    defined = curve[np.isfinite(curve)]
    return float(np.ptp(defined)) if len(defined) else 0.0


def _draw_history(result: Result, axes: Axes) -> None:
    final = [result.seconds, result.nodes, result.fun, result.bound]
    history = np.vstack([np.reshape(trace_of(result).history, (-1, 4)), final])
    _, nodes, best, bound = np.where(np.isfinite(history), history, np.nan).T
    for values, colour, style, label in (
        (best, _BEST, "-", "best value"),
        (bound, _BOUND, "--", "proved bound"),
    ):
        axes.step(nodes, values, style, where="post", color=colour, label=label)
        axes.plot(result.nodes, values[-1], "o", ms=4, color=colour)
    axes.set_xlim(0, 1.05 * max(result.nodes, 1))
    axes.locator_params(axis="x", integer=True, nbins=5)
    # The first bounds can be so far off that they would flatten the rest.
    gaps = np.abs(bound - result.fun)
    if math.isfinite(result.fun) and len(axes.figure.axes) > 1:
        reach = max(3 * float(np.ptp(axes.figure.axes[0].get_ylim())), 1.5 * result.gap)
        if math.isfinite(reach) and (gaps > reach).any():
            side = 1 if trace_of(result).maximize else -1
            axes.set_ylim(*sorted([result.fun - side * reach / 5, result.fun + side * reach]))
    axes.legend(frameon=False)
    _label(axes, "boxes searched", "objective")


def _title(result: Result) -> str:
    status = result.status.replace("_", " ")
    if result.x is None:
        return f"No feasible point ({status})"
    extreme = "maximum" if trace_of(result).maximize else "minimum"
    found = f"Proved {extreme}" if result.success else f"Best found ({status})"
    return f"{found}: {result.fun:.6g}, with a gap of {result.gap:.3g}"


def _label(axes: Axes, across: str, up: str) -> None:
    axes.set_xlabel(_plain(across), parse_math=False)
    axes.set_ylabel(_plain(up), parse_math=False)


def _plain(name: str) -> str:
    return textwrap.fill(tidy(name), width=32, max_lines=2, placeholder="...")
