"""Draw a fit: each run as the others predict it, and how much each input matters."""

from __future__ import annotations

from collections.abc import Mapping
from typing import TYPE_CHECKING

from palm._base.arrays import Floats
from palm._display.canvas import BOUND, MODEL, RUNS, ImagePath, finish, label, new_figure, opacity
from palm._display.labels import distinct
from palm._model.mean import PosteriorMean, record_of

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_MOST_BARS = 24


def plot_fit(
    model: PosteriorMean,
    left_out: Floats,
    importance: Mapping[str, float],
    title: str,
    path: ImagePath = None,
) -> Figure:
    """`left_out` predicts `model.y`, and `importance` holds shares of the predictions' variance."""
    figure, (left, right) = new_figure(2, 5.0, 4.0)
    _draw_predictions(figure.add_subplot(left), model, left_out)
    _draw_importance(figure.add_subplot(right), importance)
    return finish(figure, title, path)


def _draw_predictions(axes: Axes, model: PosteriorMean, left_out: Floats) -> None:
    assert model.y is not None
    if record_of(model).log_outcome is not None:
        axes.set(xscale="log", yscale="log")
    axes.plot(model.y, left_out, "o", ms=4, mew=0, color=RUNS, alpha=opacity(len(left_out)))
    ends = [min(model.y.min(), left_out.min()), max(model.y.max(), left_out.max())]
    axes.plot(ends, ends, color=BOUND, ls="--", lw=1, zorder=1)
    label(axes, f"measured {model.target_name}", "predicted by the others")


def _draw_importance(axes: Axes, importance: Mapping[str, float]) -> None:
    names = sorted(importance, key=lambda name: -importance[name])[:_MOST_BARS]
    bars = axes.barh(range(len(names)), [100 * importance[name] for name in names], color=MODEL)
    axes.bar_label(bars, fmt="%.0f%%", padding=2, fontsize=8)
    axes.set_yticks(range(len(names)), distinct(names, most=24), parse_math=False)
    axes.set(xlim=(0, 110), ylim=(max(len(names), 4) - 0.4, -0.6))
    axes.set_xlabel(
        "total Sobol index: % of the predictions' variance\nin which the input takes part"
    )
