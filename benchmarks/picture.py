"""Each solver's time against the number of inputs, with a panel for each test function."""

from pathlib import Path
from typing import Any

from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from benchmarks.models.recipe import Recipe
from benchmarks.run import Record, Run

STYLES: dict[str, dict[str, Any]] = {
    "palm": {"label": "palm", "color": "#009e73", "marker": "o", "linewidth": 2.5, "zorder": 3},
    "scip": {"label": "SCIP", "color": "#0072b2", "marker": "s", "markersize": 8},
    "maingo": {"label": "MAiNGO", "color": "#d55e00", "marker": "^"},
    "lbfgsb": {"label": "20 local searches, no proof", "color": "0.5", "linestyle": "--"},
}
TITLES = {"ackley": "One basin (Ackley)", "schwefel": "Many basins (Schwefel)"}


def draw(run: Run, path: Path) -> bool:
    """Save the picture, if the run has the suite `inputs`."""
    panels: dict[str, list[tuple[int, Record]]] = {}
    for record in run.records.values():
        if record.suite == "inputs" and not record.failed:
            recipe = Recipe.named(record.problem)
            panels.setdefault(recipe.function, []).append((recipe.dimension, record))
    if not panels:
        return False
    figure = Figure(figsize=(8.5, 3.8), layout="constrained")
    grid = figure.subplots(1, len(panels), sharey=True, squeeze=False)[0]
    for axes, function in zip(grid, sorted(panels), strict=True):
        _draw_panel(axes, sorted(panels[function], key=lambda point: point[0]))
        axes.set_title(TITLES[function], fontsize="medium")
    grid[0].set_ylabel("Seconds to a gap of 0.01, on one thread")
    handles = [Line2D([], [], **style) for style in STYLES.values()]
    hollow = {"color": "0.2", "marker": "o", "markerfacecolor": "white", "linestyle": ""}
    handles.append(Line2D([], [], label="stopped unproved", **hollow))
    figure.legend(handles=handles, loc="outside upper center", ncols=len(handles), frameon=False)
    figure.savefig(path, dpi=130)
    return True


def _draw_panel(axes: Any, points: list[tuple[int, Record]]) -> None:
    for solver, style in STYLES.items():
        own = [(inputs, record) for inputs, record in points if record.solver == solver]
        axes.plot([inputs for inputs, _ in own], [record.charged for _, record in own], **style)
        for inputs, record in own:
            if record.capped:
                axes.plot(inputs, record.charged, markerfacecolor="white", **style)
    axes.set(xscale="log", yscale="log", xlabel="Inputs")
    ticks = sorted({inputs for inputs, _ in points})
    axes.set_xticks(ticks, map(str, ticks))
    axes.minorticks_off()
    axes.yaxis.set_major_formatter("{x:g}")
    axes.grid(color="0.9")
    axes.spines[["top", "right"]].set_visible(False)
