"""Draw a result: the objective around the optimum, and the bound closing on it."""

from __future__ import annotations

import math
import os
from typing import TYPE_CHECKING

import numpy as np

from palm._base.errors import InputError
from palm._display.canvas import BEST, BOUND, ImagePath, check_image_path, finish, label, new_figure
from palm._display.figures import roughly, round_outward
from palm._display.front_plot import plot_front
from palm._display.labels import shorten
from palm._display.slices import Slices
from palm._display.window_plot import plot_window
from palm._model.mean import PosteriorMean
from palm._problem.front import Front
from palm._problem.guarantees import Window
from palm._problem.result import Result, trace_of

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


def plot(result: Result | Front | Window, path: str | os.PathLike[str] | None = None) -> Figure:
    """Draw a result, and save the picture if `path` is given.

    The figure shows the objective through the best point along each free input (the 24 that
    change it most), with the model's uncertainty, its runs, and shading where a rule is broken.
    Along an input of a mixture the others give way, in proportion. Then come a contour map if two
    inputs are free, and the bound closing on the best value. A front is drawn with the measured
    runs and the band that its gap leaves, and a window with the good region around it, for pairs
    of inputs. It needs matplotlib, and leaves pyplot alone.
    """
    if not isinstance(result, Result | Front | Window):
        raise InputError(
            "plot draws what palm.minimize, maximize, pareto or window returns, or one result of "
            "the list that suggest returns."
        )
    check_image_path(path)
    if isinstance(result, Front):
        return plot_front(result, path)
    if isinstance(result, Window):
        return plot_window(result, path)
    return plot_result(result, path)


def plot_result(result: Result, path: ImagePath, name: str | None = None) -> Figure:
    """`name` is the objective's."""
    slices = None if result.x is None else Slices(result, result.x, name)
    panels = slices.panels() if slices else []
    figure, places = new_figure(len(panels) + 1, 4.0, slices.height if slices else 3.0)
    for draw, place in zip(panels, places, strict=False):
        draw(figure, place)
    scale = slices.first.get(trace_of(result).objective) if slices else None
    _draw_history(result, figure.add_subplot(places[-1]), scale)
    title = _title(result, name)
    if slices and (deviation := slices.deviation()) is not None:
        title += f". The model's standard deviation there is {roughly(deviation)}"
    return finish(figure, title, path)


def _draw_history(result: Result, axes: Axes, scale: Axes | None) -> None:
    final = [result.seconds, result.nodes, result.fun, result.bound]
    history = np.vstack([np.reshape(trace_of(result).history, (-1, 4)), final])
    _, nodes, best, bound = np.where(np.isfinite(history), history, np.nan).T
    for values, colour, style, name in (
        (best, BEST, "-", "best value"),
        (bound, BOUND, "--", "proved bound"),
    ):
        axes.step(nodes, values, style, where="post", color=colour, label=name)
        axes.plot(result.nodes, values[-1], "o", ms=4, color=colour)
    axes.set_xlim(0, 1.05 * max(result.nodes, 1))
    axes.locator_params(axis="x", integer=True, nbins=5)
    axes.ticklabel_format(axis="y", useOffset=False)
    # The first bounds can be so far off that they would flatten the rest.
    gaps = np.abs(bound - result.fun)
    if scale is not None:
        reach = max(3 * float(np.ptp(scale.get_ylim())), 1.5 * result.gap)
        if math.isfinite(reach) and (gaps > reach).any():
            side = 1 if trace_of(result).maximize else -1
            axes.set_ylim(*sorted([result.fun - side * reach / 5, result.fun + side * reach]))
    axes.legend(frameon=False)
    label(axes, "boxes searched", "objective" if result.worst is None else "worst case")


def _title(result: Result, name: str | None) -> str:
    status = result.status.replace("_", " ")
    if result.x is None:
        return f"No feasible point ({status})"
    extreme = "maximum" if trace_of(result).maximize else "minimum"
    if not isinstance(trace_of(result).objective, PosteriorMean):
        extreme += f" of {shorten(name or 'the objective', 80)}"
    if result.worst is not None:
        extreme = f"{'highest' if trace_of(result).maximize else 'lowest'} worst case in the drift"
    kind = "worst case " * (result.worst is not None)
    found = f"Proved {extreme}" if result.success else f"Best {kind}found ({status})"
    value = f"{result.fun:.6g}"
    if result.worst is not None:  # a guarantee, which rounding must not improve
        value = round_outward(result.fun, 6, up=not trace_of(result).maximize)
    return f"{found}: {value}, with a gap of {result.gap:.3g}"
