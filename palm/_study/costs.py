"""Foresee the steps that cannot be cut short, so that a command can keep its time limit."""

import time

import numpy as np

from palm._display.slices import MAX_SLICES
from palm._model.certainty import MOST_POINTS
from palm._model.components import kernel_matrix
from palm._model.mean import PosteriorMean, record_of

_PILOT_ROWS = 600
_FIGURE_SECONDS, _AXES_SECONDS = 0.7, 0.12


def factoring_seconds(model: PosteriorMean) -> float:
    """About what a standard deviation costs, scaled up from a few rows. Zero if it is little."""
    from scipy.linalg import cholesky

    record, growth = record_of(model), len(model.alpha) / _PILOT_ROWS
    if record.uncertainty is None or growth <= 1 or len(model.alpha) > MOST_POINTS:
        return 0.0
    centres, began = record.centres[:_PILOT_ROWS], time.monotonic()
    matrix = kernel_matrix(model.components, centres, centres)
    built = time.monotonic()
    cholesky(matrix + matrix.max() * np.eye(_PILOT_ROWS), check_finite=False)
    # The left-out variances cost as much again, but a large factor runs twice as fast for its size.
    return (built - began) * growth**2 + 0.5 * (time.monotonic() - built) * growth**3


def plotting_seconds(inputs: int, outcomes: int, fits: int) -> float:
    """About what the picture of a result costs, with those of some fits."""
    return _FIGURE_SECONDS * (1 + fits) + _AXES_SECONDS * (min(inputs, MAX_SLICES) * outcomes + 1)
