"""What a fitted model says about its table: which inputs matter, and which want a log scale."""

import numpy as np

from palm._algebra.categories import Category
from palm._algebra.expressions import inputs_of
from palm._algebra.inputs import fields_of
from palm._base.arrays import Floats
from palm._fitting.fit import DEFAULT_KERNEL
from palm._model.mean import PosteriorMean, record_of

NEGLIGIBLE = 0.01  # an input with less importance hardly matters
_BUDGET = 1e8  # differences between a point and a centre, on one axis each
_DECADES = 1.5
_CLEAR_GAIN = 3.0  # in the log posterior: twenty times as probable


def importance(model: PosteriorMean) -> dict[str, float]:
    """The share of the predictions' variance in which each input takes part, from 0 to 1.

    It is half the mean squared change when the input is taken from another row: a total Sobol
    index, over the values in the table. Inputs that interact make the shares add up to more than 1.
    """
    X, fields = model.X, fields_of(inputs_of(model))
    draws = int(np.clip(_BUDGET / (X.size * len(fields)), 64, 1024))
    random = np.random.default_rng(0)
    rows = np.resize(random.permutation(len(X)), draws)
    points, donors = X[rows], X[random.permutation(rows)]
    predicted = model.predict(points)
    shares = {}
    for name, field in fields.items():
        columns = list(field.columns) if isinstance(field, Category) else [field]
        changed = points.copy()
        changed[:, columns] = donors[:, columns]
        change = 0.5 * np.mean((model.predict(changed) - predicted) ** 2)
        shares[name] = min(1.0, float(change / predicted.var())) if np.ptp(predicted) else 0.0
    return shares


def better_as_logs(model: PosteriorMean) -> list[str]:
    """The inputs, and the target, that span decades and fit clearly better as logarithms."""
    record = record_of(model)
    if model.y is None:
        return []
    logged = list(record.encoding.logs) if record.encoding else []
    logged += [model.X.shape[1]] if record.log_outcome else []
    table = np.column_stack([model.X, model.y])
    columns = {i: name for name, i in fields_of(inputs_of(model)).items() if isinstance(i, int)}
    columns[model.X.shape[1]] = model.target_name or "y"
    wide = [i for i in columns if i not in logged and _spans_decades(table[:, i])]
    if not wide or not np.ptp(model.y) or (table[:, logged] <= 0).any():
        return []

    from palm._fitting.likelihood import Prior
    from palm._fitting.tuning import SAMPLE_ROWS, scale_of, scaled_sample, tune_quickly

    table = table[np.random.default_rng(0).permutation(len(table))[:SAMPLE_ROWS]]

    def surprise_with(chosen: list[int]) -> float:
        seen, logs = table.copy(), [*logged, *chosen]
        seen[:, logs] = np.log(seen[:, logs])
        sample = scaled_sample(seen[:, :-1], seen[:, -1])
        # The Jacobian turns a density of the scaled targets into one of the outcomes.
        jacobian = len(seen) * np.log(scale_of(seen[:, -1]))
        jacobian += seen[:, -1].sum() if seen.shape[1] - 1 in logs else 0.0
        return float(tune_quickly(sample, Prior(DEFAULT_KERNEL, sample.points)).surprise + jacobian)

    # A power law shows only with both sides as logarithms, so start from all and take away.
    best = surprise_with(wide)
    for column in list(wide):
        rest = [other for other in wide if other != column]
        if (without := surprise_with(rest)) < best + _CLEAR_GAIN:
            wide, best = rest, without
    return [columns[i] for i in wide] if wide and best + _CLEAR_GAIN <= surprise_with([]) else []


def _spans_decades(values: Floats) -> bool:
    """Whether the values are positive, far apart, and crowded at the low end."""
    levels = np.unique(values)
    if len(levels) < 3 or not 0 < levels[0] <= levels[-1] / 10**_DECADES:
        return False
    return bool(np.median(levels) < levels[-1] / 4)
