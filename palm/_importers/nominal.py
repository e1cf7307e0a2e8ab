"""A kernel that only asks whether two labels are equal is an RBF on their one-hot columns."""

import dataclasses

import numpy as np

from palm._base.arrays import Floats
from palm._importers.prior import Covariance
from palm._importers.view import View, looked_up


def in_one_hot_columns(
    view: View, prior: Covariance, centres: Floats, slope: Floats | float = 0.0
) -> tuple[Covariance, Floats, Floats]:
    """The prior, centres and trend with no nominal input. The view's columns change to match."""
    slopes = np.broadcast_to(slope, prior.dimension)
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
