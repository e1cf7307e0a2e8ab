"""Coordinates in which a kernel is radial: one-hot columns for labels, circles for periods."""

import dataclasses
import math

import numpy as np

from palm._base.arrays import Floats
from palm._importers.prior import Covariance
from palm._importers.view import View, looked_up
from palm._model.curves import Sinusoid


def in_coordinates(
    view: View, prior: Covariance, centres: Floats, slope: Floats | float = 0.0
) -> tuple[Covariance, Floats, Floats]:
    """The prior, centres and trend with no label or period. The view's columns change to match."""
    slopes = np.broadcast_to(slope, prior.dimension)
    return _in_one_hot_columns(view, *_on_circles(view, prior, centres, slopes))


def _on_circles(
    view: View, prior: Covariance, centres: Floats, slopes: Floats
) -> tuple[Covariance, Floats, Floats]:
    """Each circle's cosine and sine are two more columns. One that nothing else uses is dropped."""
    if not prior.circles:
        return prior, centres, slopes
    view.remember(centres)
    width, linear = prior.dimension, np.broadcast_to(prior.linear, prior.dimension)
    lengths = np.reshape([item.lengthscales[:width] for item in prior.components], (-1, width))
    is_used = np.isfinite(lengths).any(axis=0)
    kept = np.flatnonzero(is_used | (linear != 0) | (slopes != 0)).tolist()
    columns, blocks, sources = [view.columns[at] for at in kept], [centres[:, kept]], list(kept)
    for number, (position, period) in enumerate(prior.circles):
        for phase in (0.0, -0.5 * math.pi):
            curve = Sinusoid(2.0 * math.pi / period, 0.0, phase)
            columns.append(view.columns[position].wound(curve))
            blocks.append(curve.value(centres[:, [position]]))
            sources.append(width + number)
    view.columns = columns
    components = tuple(
        dataclasses.replace(item, lengthscales=item.lengthscales[sources])
        for item in prior.components
    )
    linear, slopes = (np.pad(it[kept], (0, len(columns) - len(kept))) for it in (linear, slopes))
    nominal = frozenset(kept.index(position) for position in prior.nominal if position in kept)
    wound = Covariance(len(columns), components, prior.constant, linear, prior.white, nominal)
    return wound, np.hstack(blocks), slopes


def _in_one_hot_columns(
    view: View, prior: Covariance, centres: Floats, slopes: Floats
) -> tuple[Covariance, Floats, Floats]:
    """A kernel that only asks whether two labels are equal is an RBF on their one-hot columns."""
    if not prior.nominal:
        return prior, centres, slopes
    columns, blocks, stretches, trends, sources = [], [], [], [], []
    for position, (column, seen) in enumerate(zip(view.columns, centres.T, strict=True)):
        own, block, stretch, trend = [column], seen[:, None], 1.0, slopes[[position]]
        if position in prior.nominal:
            category, values = view.levels(column, seen)
            levels = np.unique(values)
            if len(levels) <= 2:  # the column itself tells them apart
                stretch = float(np.ptp(levels)) or 1.0
            else:  # two different rows of one-hot columns lie sqrt(2) apart
                own, stretch = looked_up(category, values[:, None] == levels), np.sqrt(2.0)
                block = np.eye(len(levels))[np.abs(block - levels).argmin(axis=1)]
                trend = trend * levels
        columns += own
        stretches += [stretch] * len(own)
        sources += [position] * len(own)
        blocks.append(block)
        trends.append(trend)
    view.columns = columns
    components = tuple(
        dataclasses.replace(item, lengthscales=item.lengthscales[sources] * stretches)
        for item in prior.components
    )
    linear = np.broadcast_to(prior.linear, prior.dimension)[sources]
    widened = Covariance(len(columns), components, prior.constant, linear, prior.white)
    return widened, np.hstack(blocks), np.concatenate(trends)
