"""What every picture shares: its colours, its grid of panels, its labels and its file."""

from __future__ import annotations

import math
import os
import textwrap
import warnings
from pathlib import Path
from typing import TYPE_CHECKING, Any, TypeAlias

from palm._base.errors import InputError, how_to_install
from palm._base.files import as_path, replacing
from palm._tables.text import tidy

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure
    from matplotlib.gridspec import SubplotSpec

ImagePath: TypeAlias = str | os.PathLike[str] | None

MODEL, BEST, BOUND, RUNS = "#0072b2", "#d55e00", "#555555", "#000000"
STAR: dict[str, Any] = {"marker": "*", "ms": 14, "color": BEST, "mec": "white", "ls": ""}
BAND: dict[str, Any] = {"color": MODEL, "alpha": 0.2, "lw": 0}


def can_draw() -> bool:
    """Whether matplotlib is there."""
    try:
        import matplotlib.backend_bases  # noqa: F401
    except ImportError:
        return False
    return True


def check_image_path(path: ImagePath) -> None:
    """Refuse a picture that cannot be drawn, before any time is spent."""
    if not can_draw():
        raise InputError(f"Plots need matplotlib. {how_to_install('plot')}")
    from matplotlib.backend_bases import FigureCanvasBase

    formats = FigureCanvasBase.get_supported_filetypes().keys() - {"pgf"}  # which needs TeX
    if path is not None and Path(path).suffix[1:].lower() not in formats:
        raise InputError(f"Cannot tell a picture format from {path}. End it in .png, .pdf or .svg.")


def new_figure(panels: int, width: float, height: float) -> tuple[Figure, list[SubplotSpec]]:
    """A figure that pyplot knows nothing of, and a place of so many inches for each panel."""
    from matplotlib.figure import Figure

    down = 1 if panels <= 3 else max(round(math.sqrt(0.75 * panels)), math.ceil(panels / 5))
    across = math.ceil(panels / down)
    figure = Figure(figsize=(max(7, width * across), height * down + 0.9), layout="constrained")
    grid = figure.add_gridspec(down, across)
    return figure, [grid[position] for position in range(panels)]


def finish(figure: Figure, title: str, path: ImagePath) -> Figure:
    """Add the title and one legend for the panels that have none, and save if `path` is given."""
    figure.suptitle(textwrap.fill(tidy(title), int(10 * figure.get_figwidth())), parse_math=False)
    entries = {
        name: handle
        for axes in figure.axes
        if axes.get_legend() is None
        for handle, name in zip(*axes.get_legend_handles_labels(), strict=True)
    }
    if entries:
        across = int(figure.get_figwidth() / 2.2)
        figure.legend(
            entries.values(), entries, loc="outside lower center", ncols=across, frameon=False
        )
    if path is not None:
        with warnings.catch_warnings(), replacing(as_path(path)) as file:
            warnings.filterwarnings("ignore", "Glyph .* missing")  # one for every letter
            figure.savefig(file, format=Path(path).suffix[1:].lower(), dpi=130)
    return figure


def opacity(dots: int) -> float:
    """At which so many dots show where they crowd."""
    return min(max(10 / math.pow(dots, 0.6), 0.15), 0.8)


def label(axes: Axes, across: str, up: str, *, tall: bool = False) -> None:
    axes.set_xlabel(plain(across), parse_math=False)
    axes.set_ylabel(plain(up) if tall else plain(up, width=24), parse_math=False)


def plain(name: str, width: int = 36) -> str:
    return textwrap.fill(tidy(name), width=width, max_lines=2, placeholder="...")
