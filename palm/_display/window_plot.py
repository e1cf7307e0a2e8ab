"""Draw a window: each range with what stops it, and the good region for pairs of inputs."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from palm._algebra.categories import Category, as_label
from palm._algebra.expressions import Expression
from palm._algebra.inputs import fields_of
from palm._base.arrays import Floats
from palm._display.canvas import RUNS, ImagePath, finish, label, new_figure
from palm._display.figures import roughly, round_inward
from palm._display.labels import shorten
from palm._display.landscape import limited
from palm._display.surroundings import Surroundings
from palm._problem.guarantees import Window, window_trace

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_MOST_MAPPED, _MOST_BARS, _MOST_RUNS, _MOST_LABELS = 4, 24, 1000, 8
_CLAIMS = "#d55e00", "#0072b2", "#cc79a7", "#e69f00", "#56b4e9", "#7f3b08"
_GOOD, _GOOD_AT_CENTRE, _WINDOW, _ABSENT = "#a6dba0", "#e6f4e1", "#1b7837", "#e4e4e4"


def plot_window(window: Window, path: ImagePath, names: Sequence[str] = ()) -> Figure:
    """`names` are those of the claims, or of the first few."""
    if window.lower is None or window.upper is None:
        title = f"No window was found ({window.status.replace('_', ' ')})"
        return finish(new_figure(1, 7.0, 0.5)[0], title, path)
    picture = _WindowFigure(
        window, Surroundings(window_trace(window), window.lower, window.upper), names
    )
    title = f"{'Proved window' if window.success else 'Proved so far'}: "
    title += f"{roughly(100 * window.share)}% of the bounds' volume"
    if len(picture.around.land.equations):
        title += ". Read the ranges together with the sum or equality that ties them"
    return finish(picture.draw(), title, path)


def _name(excess: Expression, position: int) -> str:
    if (own := limited(excess)) is None or not (name := getattr(own.curve, "target_name", None)):
        return f"claim {position}"
    return (
        f"{name} {'≤' if own.is_upper else '≥'} {own.limit:g}" + ", with a margin" * own.has_margin
    )


class _WindowFigure:
    """A chart of all the ranges, above a map for each pair of those that are cut the most."""

    def __init__(self, window: Window, around: Surroundings, names: Sequence[str]) -> None:
        self.around, self._ranges = around, window.ranges or {}
        excesses = around.trace.excesses
        self._names = [*names, *[*map(_name, excesses, range(len(excesses)))][len(names) :]]
        order = list(dict.fromkeys(self._names))
        self._colours = [_CLAIMS[order.index(name) % len(_CLAIMS)] for name in self._names]

    def draw(self) -> Figure:
        around = self.around
        pairs = around.pairs(_MOST_MAPPED)
        lone = [] if pairs else list(around.land.free)[:3]
        count = len(pairs or lone)
        across = min(max(count, 1), 3)
        heights = [0.5 + 0.48 * min(len(self._ranges), _MOST_BARS)]
        heights += [3.6 if count > 1 else 5.0] * -(-count // across)
        figure = new_figure(1, max(4.2 * across, 9.0), sum(heights) + 0.4)[0]
        parts: Any = figure.subfigures(2, height_ratios=[heights[0], sum(heights[1:]) or 0.01])
        self._draw_ranges(parts[0].add_subplot())
        places = [(len(heights) - 1, across, place + 1) for place in range(count)]
        for pair, place in zip(pairs, places, strict=False):
            self._draw_map(parts[1].add_subplot(*place), pair)
        for column, place in zip(lone, places, strict=False):
            self._draw_slack(parts[1].add_subplot(*place), column)
        return figure

    def _draw_ranges(self, axes: Axes) -> None:
        fields = list(fields_of(self.around.trace.inputs).items())
        stopped = {stop.column for stop in self.around.trace.stops}
        shown = sorted(fields, key=lambda item: item[1] not in stopped)[:_MOST_BARS]
        shown = [item for item in fields if item in shown]
        for row, (name, field) in enumerate(shown):
            if isinstance(field, Category):
                self._draw_labels(axes, row, field, self._ranges[name])
            else:
                self._draw_range(axes, row, field)
        axes.set_yticks(
            range(len(shown)), [shorten(name, 30) for name, _ in shown], parse_math=False
        )
        axes.set(xlim=(-0.09, 1.09), ylim=(len(shown) - 0.5, -0.7), xticks=[])
        axes.tick_params(length=0)
        axes.spines[:].set_visible(False)

    def _draw_range(self, axes: Axes, row: int, column: int) -> None:
        around, land = self.around, self.around.land
        ends = np.array([land.low, around.lower, around.upper, land.high])
        scaled = land.domain.to_scale(ends)[:, column]
        _, start, stop, _ = (scaled - scaled[0]) / (np.ptp(scaled) or 1.0)
        axes.barh(row, float(np.ptp(scaled) > 0), 0.3, color=_ABSENT)
        axes.barh(row, stop - start, 0.3, start, color=_GOOD, ec=_WINDOW, lw=1.2)
        small: dict[str, Any] = {"va": "center", "fontsize": 8, "color": "#666666"}
        if np.ptp(scaled):
            axes.text(-0.012, row, f"{ends[0, column]:.5g}", ha="right", **small)
            axes.text(1.012, row, f"{ends[3, column]:.5g}", ha="left", **small)
        inward = round_inward(ends[1, column], ends[2, column])
        text = " to ".join(dict.fromkeys(f"{end:.15g}" for end in inward))
        middle = float(np.clip(0.5 * (start + stop), 0.04, 0.96))
        axes.text(middle, row - 0.22, text, ha="center", va="bottom", fontsize=9, weight="bold")
        for own in (own for own in around.trace.stops if own.column == column):
            place, side = (stop, 1) if own.is_upper else (start, -1)
            colour, name = self._colours[own.claim], shorten(self._names[own.claim], 40)
            axes.plot([place] * 2, [row - 0.17, row + 0.17], color=colour, lw=3.5)
            is_outside = (1 - place if own.is_upper else place) > 0.008 * len(name)
            axes.text(
                place + side * 0.008 * is_outside,
                row + (0.0 if is_outside else 0.32),
                name,
                ha="left" if own.is_upper == is_outside else "right",
                parse_math=False,
                va="center",
                fontsize=8,
                color=colour,
            )

    def _draw_labels(self, axes: Axes, row: int, category: Category, safe: Sequence[Any]) -> None:
        labels = list(category.labels)
        if len(labels) > _MOST_LABELS:
            labels = sorted(labels, key=lambda item: item not in safe)[:_MOST_LABELS]
        stops = [own for own in self.around.trace.stops if own.column in category.columns]
        causes = {category.label_at(own.point): own.claim for own in stops}
        for place, item in enumerate(labels):
            left, width, is_safe = place / len(labels), 1 / len(labels), item in safe
            text, edge = shorten(as_label(item), 100 // len(labels)), _WINDOW if is_safe else "none"
            if not is_safe and item in causes:
                edge = self._colours[causes[item]]
            face = _GOOD if is_safe else _ABSENT
            axes.barh(row, width - 0.008, 0.5, left + 0.004, color=face, ec=edge, lw=1.2)
            style: dict[str, Any] = {"ha": "center", "va": "center", "fontsize": 9}
            weight = "bold" if is_safe else "normal"
            axes.text(left + width / 2, row, text, weight=weight, parse_math=False, **style)
        if more := len(category.labels) - len(labels):
            axes.text(1.012, row, f"+{more}", va="center", fontsize=8)

    def _draw_map(self, axes: Axes, pair: tuple[int, int]) -> None:
        around, land = self.around, self.around.land
        mesh = np.meshgrid(*(around.steps(column, 2) for column in pair))
        cases = around.excesses(dict(zip(pair, mesh, strict=True)))
        cases = cases.reshape(*cases.shape[:2], *mesh[0].shape)
        worst = np.fmax.reduce(cases, axis=0)
        axes.set(xscale=land.scale(pair[0]), yscale=land.scale(pair[1]), facecolor=_ABSENT)
        _fill(axes, mesh, np.where(np.isnan(worst[:1]), np.nan, -1.0), "white")
        if np.isnan(worst[0]).any():
            axes.fill([], [], color=_ABSENT, label="no such setting")
        if len(fields_of(around.trace.inputs)) > 2 + len(land.equations) // 2:  # each comes twice
            _fill(axes, mesh, cases[0], _GOOD_AT_CENTRE, "good, others mid-window")
            _fill(axes, mesh, worst, _GOOD, "good, others anywhere in it")
        else:
            _fill(axes, mesh, worst, _GOOD, "good")
        for excess, colour, name in zip(worst, self._colours, self._names, strict=True):
            if (excess > 0).any() and (excess < 0).any():
                axes.contour(*mesh, excess, [0.0], colors=colour, linewidths=1.6)
                axes.plot([], [], color=colour, lw=1.6, label=_legend(name))
        axes.autoscale(False)
        corners = around.outline(pair)
        edges = np.linspace(corners, np.roll(corners, -1, axis=0), 20, axis=1).reshape(-1, 2)
        axes.fill(*edges.T, color=_GOOD, zorder=2.5)  # a slanted edge cuts across the grid's cells
        axes.plot(*edges.T, color=_WINDOW, lw=2.2, clip_on=False, zorder=3, label="the window")
        self._draw_runs(axes, pair)
        for axis, column in zip((axes.xaxis, axes.yaxis), pair, strict=True):
            if land.scale(column) == "log" and land.high[column] < 10 * land.low[column]:
                axis.set_major_formatter("{x:g}")  # and not 2 x 10^1
                axis.set_minor_formatter("{x:g}")
            elif land.scale(column) != "log" and land.domain.discrete[column]:
                axes.locator_params("x" if axis is axes.xaxis else "y", integer=True)
        label(axes, land.free[pair[0]], land.free[pair[1]])

    def _draw_runs(self, axes: Axes, pair: tuple[int, int]) -> None:
        land, columns = self.around.land, list(pair)
        runs, met = self.around.verdicts()
        places = runs[:_MOST_RUNS, columns]
        inside = ((land.low[columns] <= places) & (places <= land.high[columns])).all(axis=1)
        kinds = [("runs", "o", inside)]
        if met is not None:
            met = met[:_MOST_RUNS]
            kinds = [("run in spec", "o", inside & met), ("run out of spec", "x", inside & ~met)]
        opacities = (
            0.15 + 0.85 * land.closeness(runs, pair)[:_MOST_RUNS] ** 2 if len(runs) else runs
        )
        for name, marker, shown in kinds:
            if shown.any():
                style: dict[str, Any] = {"marker": marker, "color": RUNS, "lw": 1, "zorder": 4}
                own = {"alpha": opacities[shown], "clip_on": False, **style}
                axes.scatter(places[shown, 0], places[shown, 1], 18, **own)
                axes.scatter([], [], 18, label=f"{name} (faint if far)", **style)

    def _draw_slack(self, axes: Axes, column: int) -> None:
        """For an input that has no partner in a map."""
        around, steps = self.around, self.around.steps(column, 1)
        slacks = -np.fmax.reduce(around.excesses({column: steps}), axis=0)
        axes.axvspan(around.lower[column], around.upper[column], color=_GOOD, label="the window")
        axes.axhline(0.0, color=RUNS, lw=0.8)
        for slack, colour, name in zip(slacks, self._colours, self._names, strict=True):
            axes.plot(steps, slack, color=colour, label=_legend(name))
        if len(ticks := np.unique(around.land.runs[:, column])):
            rug = axes.get_xaxis_transform()
            axes.plot(
                ticks, np.full(len(ticks), 0.02), "|", color=RUNS, transform=rug, label="runs"
            )
        axes.set(xscale=around.land.scale(column), xlim=(steps[0], steps[-1]))
        label(axes, around.land.free[column], "slack")


def _fill(
    axes: Axes, mesh: Sequence[Floats], excesses: Floats, colour: str, name: str = ""
) -> None:
    """Colour the part of a map in which no excess is above zero."""
    sizes = np.fmax.reduce(np.abs(excesses), axis=(1, 2), keepdims=True)
    highest = (excesses / np.where(sizes > 0, sizes, 1.0)).max(axis=0)
    if (highest <= 0).any():
        axes.contourf(*mesh, highest, [-2.0, 0.0], colors=[colour])
        axes.fill([], [], color=colour, label=name or None)


def _legend(name: str) -> str:
    """A user's text, which a legend would otherwise read as mathematics, or hide for a `_`."""
    return " " + shorten(name, 40).replace("$", r"\$")
