"""A first run that needs no files: one local search beside the proved optimum."""

from functools import cache

import click
import numpy as np

import palm
from palm._base.arrays import Floats
from palm._cli.output.report import describe_quality
from palm._cli.parameters import PictureFile
from palm._cli.shell import leave, say
from palm._compiled.clock import on_compiling
from palm._display.figures import columns, duration, round_outward
from palm._display.plot import plot
from palm._display.progress import COMPILING
from palm._problem.result import Result

_BOX = [(0.0, 10.0), (0.0, 10.0)]
_ROWS = 120


@click.command()
@click.option("--plot", "image", type=PictureFile(), metavar="OUT.png", help="Draw the result.")
def demo(image: str | None) -> None:
    """Compare a local search with the proved optimum."""
    result = _compare()
    if image is not None:
        plot(result, image)
    leave(success=result.success)


def _compare() -> Result:
    """Fit noisy samples of a surface with many valleys, and minimise the model both ways."""
    from scipy.optimize import minimize

    random = np.random.default_rng(0)
    X = random.uniform(0.0, 10.0, size=(_ROWS, 2))
    y = _valleys(X) + random.normal(scale=0.02, size=_ROWS)
    say(f"Fitting a Gaussian process to {_ROWS} noisy samples of a surface with many valleys.")
    model = palm.fit(X, y, kernel="rbf", feature_names=["x1", "x2"], target_name="height")
    if model.quality is not None:
        say(f"Fit: {describe_quality(model.quality)}.")

    say("Minimising it.")
    local = minimize(
        lambda x: (model.predict(x)[0], model.gradient(x)[0]),
        np.mean(_BOX, axis=1),
        jac=True,
        bounds=_BOX,
    )
    with on_compiling(cache(lambda: say(COMPILING))):  # said once
        result = palm.minimize(model, _BOX, progress=False)
    assert result.x is not None  # a box is never empty
    proof = f"nothing is below {round_outward(result.bound, 6, up=False)}"
    rows = [
        ("", "x1", "x2", "height", "guarantee"),
        ("L-BFGS-B from the centre", *_cells(local.x, local.fun), "none"),
        ("palm.minimize", *_cells(result.x, result.fun), proof),
    ]
    say(f"\n{columns(rows)}")
    compiling = f" and {result.compile_seconds:.1f} s of compiling" * bool(result.compile_seconds)
    say(
        f"\nStatus: {result.status}, after {result.nodes:,} boxes in {duration(result.seconds)}"
        f"{compiling}. "
        f"The local search stopped {local.fun - result.fun:.2f} higher.\n"
        "Now try a table of your own: palm maximize runs.csv --target yield"
    )
    return result


def _valleys(X: Floats) -> Floats:
    x1, x2 = X.T
    return np.asarray(np.sin(1.3 * x1) * np.cos(1.1 * x2) + 0.02 * ((x1 - 8) ** 2 + (x2 - 1) ** 2))


def _cells(x: Floats, value: float) -> list[str]:
    return [f"{x[0]:.4f}", f"{x[1]:.4f}", f"{value:.6g}"]
