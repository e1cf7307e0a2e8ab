"""Each solver's time on each problem, on one logarithmic axis."""

from pathlib import Path
from typing import Any

from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from benchmarks.comparison import capped, charged, comparisons
from benchmarks.run import Run

SUITES = ("headline", "constrained", "algebra", "acquisition", "studies", "folder")
STYLES: dict[str, dict[str, Any]] = {
    "palm": {"label": "palm", "color": "#009e73", "marker": "o"},
    "scip": {"label": "SCIP", "color": "#0072b2", "marker": "s"},
    "maingo": {"label": "MAiNGO", "color": "#d55e00", "marker": "^"},
}
OFFSETS = {"palm": 0.0, "scip": -0.15, "maingo": 0.15}  # so that two capped rivals both show


def draw(run: Run, path: Path) -> bool:
    """Save the plot, if the run compares palm with a rival."""
    rows = [row for suite in SUITES for row in comparisons(run, suite) if row.faster_rival]
    if not rows:
        return False
    figure = Figure(figsize=(8.5, 1.4 + 0.3 * len(rows)), layout="constrained")
    axes = figure.subplots()
    for height, row in enumerate(rows):
        for solver, style in STYLES.items():
            record = row.records.get(solver)
            if record is not None and not record.failed:
                fill = "none" if capped(record) else "full"
                axes.plot(charged(record), height + OFFSETS[solver], fillstyle=fill, **style)
    axes.set_yticks(range(len(rows)), [row.problem for row in rows], parse_math=False)
    axes.set(xscale="log", ylim=(len(rows) - 0.5, -0.5))
    axes.set_xlabel("Seconds to close the gap on one thread (hollow: stopped at the cap)")
    axes.grid(color="0.9")
    axes.spines[["top", "right"]].set_visible(False)
    handles = [Line2D([], [], linestyle="", **style) for style in STYLES.values()]
    figure.legend(handles=handles, loc="outside upper center", ncols=len(handles), frameon=False)
    figure.savefig(path, dpi=130)
    return True
