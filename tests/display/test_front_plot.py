"""The picture of a Pareto front."""

import numpy as np
import pytest
from matplotlib.path import Path

import palm

X = np.linspace(0, 1, 9)
RISING = palm.PosteriorMean.from_data(X, X**2, lengthscales=0.5, noise=1e-6)
WAVY = palm.PosteriorMean.from_data(X, X + 0.2 * np.sin(12 * X), lengthscales=0.15, noise=1e-6)


def test_the_band_holds_every_prediction_that_the_front_does_not_beat():
    front = palm.pareto([RISING, WAVY], maximize=[True, False], tolerance=0.2)
    (axes,) = palm.plot(front).axes
    drawn = {line.get_label(): line.get_xydata() for line in axes.lines}
    assert drawn["runs"] == pytest.approx(np.column_stack([RISING.y, WAVY.y]))
    assert drawn["predicted front"] == pytest.approx(front.values)

    grid = np.linspace(1e-4, 1 - 1e-4, 777)
    values = np.column_stack([RISING.predict(grid), WAVY.predict(grid)])
    beaten = ((front.values - values[:, None]) * [1, -1] >= 0).all(axis=2).any(axis=1)
    band = Path(axes.patches[0].get_xy())
    assert 0 < beaten.sum() < len(grid)
    assert np.array_equal(band.contains_points(values), ~beaten)
    assert not band.contains_points(front.values + 1.01 * front.gap * [1, -1]).any()


def test_three_objectives_get_a_panel_for_each_pair():
    objectives = [RISING, WAVY + 1, palm.linear([1])]
    figure = palm.plot(palm.pareto(objectives, maximize=[True, False, False], tolerance=0.2))
    has_runs = ["runs" in axes.get_legend_handles_labels()[1] for axes in figure.axes]
    assert has_runs == [False, True, False]  # a prediction is never passed off as a measurement
