"""Which columns of a fitted model's table want a log scale."""

import numpy as np

from palm._algebra.expressions import inputs_of
from palm._algebra.inputs import fields_of
from palm._base.arrays import Floats
from palm._fitting.clock import Clock
from palm._fitting.fit import DEFAULT_KERNEL
from palm._model.mean import PosteriorMean, record_of

_DECADES = 1.5
_CLEAR_GAIN = 3.0  # in the log posterior: twenty times as probable
_MOST_SIFTED = 8  # more columns than this get their logarithms together, or not at all


def better_as_logs(model: PosteriorMean, clock: Clock | None = None) -> list[str]:
    """The inputs, and the target, that span decades and fit clearly better as logarithms."""
    record, clock = record_of(model), clock or Clock()
    if model.y is None:
        return []
    logged = list(record.encoding.logs) if record.encoding else []
    logged += [model.X.shape[1]] if record.log_outcome else []
    table = np.column_stack([model.X, model.y])
    columns = {i: name for name, i in fields_of(inputs_of(model)).items() if isinstance(i, int)}
    columns[model.X.shape[1]] = model.target_name or "y"
    wide = [i for i in columns if i not in logged and spans_decades(table[:, i])]
    if not wide or not np.ptp(model.y) or (table[:, logged] <= 0).any():
        return []

    from palm._fitting.likelihood import Prior
    from palm._fitting.tuning import SAMPLE_ROWS, scale_of, scaled_sample, tune_quickly

    table = table[np.random.default_rng(0).permutation(len(table))[:SAMPLE_ROWS]]

    def loss_with(chosen: list[int]) -> float:
        seen, logs = table.copy(), [*logged, *chosen]
        seen[:, logs] = np.log(seen[:, logs])
        sample = scaled_sample(seen[:, :-1], seen[:, -1])
        # The Jacobian turns a density of the scaled targets into one of the outcomes.
        jacobian = len(seen) * np.log(scale_of(seen[:, -1]))
        jacobian += seen[:, -1].sum() if seen.shape[1] - 1 in logs else 0.0
        prior = Prior(DEFAULT_KERNEL, sample.points)
        return float(tune_quickly(sample, prior, clock).loss + jacobian)

    # A power law shows only with both sides as logarithms, so start from all and take away.
    best = loss_with(wide)
    for column in list(wide) if len(wide) <= _MOST_SIFTED else ():
        rest = [other for other in wide if other != column]
        if (without := loss_with(rest)) < best + _CLEAR_GAIN:
            wide, best = rest, without
    is_better = wide and best + _CLEAR_GAIN <= loss_with([]) and not clock.ran_out
    return [columns[i] for i in wide] if is_better else []


def spans_decades(values: Floats) -> bool:
    """Whether the values are positive, far apart, and crowded at the low end."""
    levels = np.unique(values)
    if len(levels) < 3 or not 0 < levels[0] <= levels[-1] / 10**_DECADES:
        return False
    return bool(np.median(levels) < levels[-1] / 4)
