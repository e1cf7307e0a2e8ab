"""The panels that show a model and an objective around the best point."""

from __future__ import annotations

import itertools
from collections.abc import Callable, Sequence
from functools import partial
from typing import TYPE_CHECKING, Any, TypeAlias

import numpy as np

from palm._algebra.categories import Category, as_label
from palm._algebra.expressions import Expression
from palm._base.arrays import Floats
from palm._display.canvas import BAND, BEST, BOUND, MODEL, RUNS, STAR, label, plain
from palm._display.labels import distinct
from palm._display.landscape import DrawnModel, Landscape, variation
from palm._model.mean import PosteriorMean
from palm._problem.result import Result, trace_of

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure
    from matplotlib.gridspec import SubplotSpec

Panel: TypeAlias = Callable[["Figure", "SubplotSpec"], None]

MAX_SLICES = 24

_SLICE_POINTS, _MAP_POINTS = 301, 101
_MOST_RUNS, _MOST_MARKS, _MOST_TICKS = 1000, 30, 6
_FORBIDDEN: dict[str, Any] = {"color": "#808080", "alpha": 0.25, "lw": 0, "label": "not allowed"}
_LIMIT: dict[str, Any] = {"color": "#cc79a7", "ls": "-.", "lw": 1.5, "label": "limit"}
_DRIFT: dict[str, Any] = {"color": BEST, "alpha": 0.2, "lw": 0, "label": "drift"}
_MOST_CURVES = 8
_LONGEST_LABEL = 20
_HALF_LABEL = 0.35  # of the width that a label's prediction spans


class Slices:
    """A panel shows each outcome with its limits, and the objective if that is something else."""

    def __init__(self, result: Result, x: Floats, name: str | None = None) -> None:
        self._title = name or "objective"
        self._result, self._objective = result, trace_of(result).objective
        self._land = Landscape(trace_of(result), x)
        land = self._land
        curves = [land.model or self._objective, self._objective, *land.outcomes, *land.limits]
        self._curves = list(dict.fromkeys(curves))[:_MOST_CURVES]
        self.first: dict[Expression, Axes] = {}  # the axes whose scale each curve shares

    def panels(self) -> list[Panel]:
        land = self._land
        paths = {i: land.moved({i: land.steps(i, _SLICE_POINTS)}) for i in land.free}
        changes = {i: variation(land.values(self._objective, paths[i])) for i in paths}
        shown = sorted(sorted(paths, key=lambda i: -changes[i])[:MAX_SLICES])
        panels: list[Panel] = [partial(self._slice, i, paths[i]) for i in shown]
        panels += [partial(self._labels, *item) for item in land.categories.items()]
        if plane := land.plane():
            panels.append(partial(self._map, plane))
        return panels

    @property
    def height(self) -> float:
        """Of a panel, in inches."""
        labels = (as_label(item) for own in self._land.categories.values() for item in own.labels)
        return (
            1.0 + sum(self._heights) + 0.05 * min(_LONGEST_LABEL, max(map(len, labels), default=0))
        )

    @property
    def _heights(self) -> list[float]:
        """Of each curve's axes, in inches."""
        others = (1.5 if curve in self._land.outcomes else 1.0 for curve in self._curves[1:])
        return [
            2.0 if self._curves[0] in self._land.outcomes or not self._curves[1:] else 1.0,
            *others,
        ]

    def deviation(self) -> float | None:
        """The model's standard deviation at the best point, if it has one."""
        land = self._land
        if land.model is None or (certainty := land.outcomes[land.model].certainty) is None:
            return None
        return float(land.values(certainty.spread, land.x[None])[0])

    def _slice(self, position: int, points: Floats, figure: Figure, place: SubplotSpec) -> None:
        land, steps = self._land, points[:, position]
        name = land.free[position] + ", in the mixture" * bool(land.equations[:, position].any())
        marks = np.unique(land.domain.nearest(points)[:, position])
        forbidden = land.forbidden(points)
        for curve, axes in self._stack(figure, place, name).items():
            axes.set_xscale(land.scale(position))
            axes.plot(steps, land.values(curve, points), **self._style(curve))
            if land.domain.discrete[position] and len(marks) <= _MOST_MARKS:
                heights = land.values(curve, land.moved({position: marks}))
                colour = self._style(curve)["color"]
                axes.plot(marks, heights, "|", ms=10, color=colour, label="allowed values")
                if np.diff(marks).min(initial=np.inf) >= np.ptp(marks) / _MOST_TICKS:
                    axes.set_xticks(marks, [f"{mark:g}" for mark in marks])
            if (drift := land.trace.drift) and drift[0][position] < drift[1][position]:
                axes.axvspan(drift[0][position], drift[1][position], **_DRIFT)
            if forbidden.any():
                height = axes.get_xaxis_transform()
                axes.fill_between(steps, 0, 1, forbidden.tolist(), transform=height, **_FORBIDDEN)
            if outcome := self._outcome(curve):
                if band := land.band(outcome, points):
                    axes.fill_between(steps, band[0], band[1], label="± 2 sd", **BAND)
                places = outcome.runs[:, position]
                inside = (steps[0] <= places) & (places <= steps[-1])
                self._draw_runs(axes, outcome, np.where(inside, places, np.nan), [position])
            self._mark_best(axes, curve, land.x[position])

    def _labels(self, name: str, category: Category, figure: Figure, place: SubplotSpec) -> None:
        """A prediction is a level line within its band, as in a slice, and only runs are dots."""
        land, columns = self._land, list(category.columns)
        points = land.moved(dict(zip(columns, category.table.T, strict=True)))
        allowed = (land.domain.nearest(points)[:, columns] == category.table).all(axis=1)
        points, labels = points[allowed], list(itertools.compress(category.labels, allowed))
        places = np.arange(len(labels))
        for curve, axes in self._stack(figure, place, name).items():
            ends = (places[:, None] + [-_HALF_LABEL, _HALF_LABEL, np.nan]).ravel()
            axes.plot(ends, np.repeat(land.values(curve, points), 3), **self._style(curve))
            for at in places[land.forbidden(points)]:
                axes.axvspan(at - 0.5, at + 0.5, **_FORBIDDEN)
            if outcome := self._outcome(curve):
                if band := land.band(outcome, points):
                    axes.fill_between(ends, *np.repeat(band, 3, axis=1), label="± 2 sd", **BAND)
                where = dict(zip(labels, places.tolist(), strict=True))
                own = np.array([where.get(category.label_at(run), np.nan) for run in outcome.runs])
                jitter = np.random.default_rng(0).uniform(-0.2, 0.2, len(own))
                self._draw_runs(axes, outcome, own + jitter, columns)
            self._mark_best(axes, curve, labels.index(category.label_at(land.x)))
        texts = distinct([as_label(item) for item in labels], most=_LONGEST_LABEL)
        turned: dict[str, Any] = {"rotation": 90, "fontsize": min(8, 190 / len(texts))}
        is_crowded = len(texts) * (max(map(len, texts)) + 1) > 36
        axes.set_xticks(places, texts, parse_math=False, **(turned if is_crowded else {}))
        axes.set_xlim(-0.5, len(labels) - 0.5)

    def _map(self, plane: Sequence[int], figure: Figure, place: SubplotSpec) -> None:
        land, (across, up), axes = self._land, plane, figure.add_subplot(place)
        mesh = np.meshgrid(land.steps(across, _MAP_POINTS), land.steps(up, _MAP_POINTS))
        points = land.moved({across: mesh[0], up: mesh[1]})
        axes.set(xscale=land.scale(across), yscale=land.scale(up))
        values = land.values(self._objective, points).reshape(mesh[0].shape)
        bar = figure.colorbar(axes.contourf(*mesh, values, levels=20), ax=axes)
        bar.set_label(plain(self._name(self._objective)), parse_math=False)
        if (forbidden := land.forbidden(points) & land.inside(points)).any():
            mask = forbidden.reshape(values.shape) * 1.0
            axes.contourf(*mesh, mask, levels=[0.5, 1.5], colors=["#cccccc"], alpha=0.7)
        axes.autoscale(False)  # data outside the box must not widen the map
        axes.plot(*land.runs[:, [across, up]].T, "o", ms=3, color=RUNS, mec="white", mew=0.5)
        if drift := land.trace.drift:
            (left, right), (bottom, top) = np.transpose(drift)[[across, up]]
            axes.plot(
                [left, right, right, left, left], [bottom, bottom, top, top, bottom], color=BEST
            )
        axes.plot(land.x[across], land.x[up], clip_on=False, zorder=3, **STAR)
        label(axes, land.free[across], land.free[up])

    def _stack(self, figure: Figure, place: SubplotSpec, name: str) -> dict[Expression, Axes]:
        """Axes for each curve. All share one scale, so an input that hardly matters looks flat."""
        places = [place]
        if len(self._curves) > 1:
            grid = place.subgridspec(len(self._curves), 1, height_ratios=self._heights)
            places = [grid[row] for row in range(len(self._curves))]
        stack: dict[Expression, Axes] = {}
        for curve, own in zip(self._curves, places, strict=True):
            above = next(iter(stack.values()), None)
            axes = figure.add_subplot(own, sharex=above, sharey=self.first.get(curve))
            is_last = curve is self._curves[-1]
            label(axes, name * is_last, self._name(curve))
            axes.tick_params(labelbottom=is_last)
            stack[curve] = axes
            self.first.setdefault(curve, axes)
        return stack

    def _outcome(self, curve: Expression) -> DrawnModel | None:
        return self._land.outcomes[curve] if isinstance(curve, PosteriorMean) else None

    def _name(self, curve: Expression) -> str:
        if isinstance(curve, PosteriorMean) and curve.target_name:
            return curve.target_name
        if curve is self._objective:
            return self._title
        if curve is self._land.model:
            return "model"
        return "limited model" if self._outcome(curve) else "limited formula"

    def _style(self, curve: Expression) -> dict[str, Any]:
        if curve is not self._objective or self._outcome(curve):
            return {"color": MODEL, "label": "prediction"}
        return {"color": BEST, "label": "objective"}

    def _draw_runs(
        self, axes: Axes, outcome: DrawnModel, places: Floats, columns: Sequence[int]
    ) -> None:
        """A run is the fainter the further it lies from the slice."""
        from matplotlib.colors import to_rgba_array

        if not len(places):
            return
        if (outcomes := outcome.model.y) is None:
            rug, ticks = axes.get_xaxis_transform(), np.unique(places)
            axes.plot(ticks, np.full(len(ticks), 0.02), "|", color=RUNS, alpha=0.3, transform=rug)
            return
        closeness = self._land.closeness(outcome.runs, columns)
        order = np.argsort(-closeness, kind="stable")
        shown = order[np.isfinite(places[order])][:_MOST_RUNS]
        if len(shown):
            faintest = float(np.clip(10 / len(shown), 0.06, 0.2))
            colours = to_rgba_array(RUNS, faintest + (0.8 - faintest) * closeness[shown])
            name = "runs (faint if far)"
            axes.scatter(places[shown], outcomes[shown], 14, colours, linewidths=0, label=name)

    def _mark_best(self, axes: Axes, curve: Expression, place: float) -> None:
        result, is_objective = self._result, curve is self._objective
        if is_objective and result.worst is not None:  # its bound is on worst cases, not this curve
            axes.axhline(result.fun, color=BEST, ls=":", lw=1.5, label="guaranteed in the drift")
        elif is_objective and result.success:  # a distant bound flattens the rest
            axes.axhline(result.bound, color=BOUND, ls="--", lw=1, label="proved bound")
        for limit in self._land.limits.get(curve, ()):
            axes.axhline(limit, **_LIMIT)
        height = self._land.values(curve, self._land.x[None])
        axes.plot(place, height, zorder=3, label="best point", **STAR)
        axes.autoscale(axis="y")
