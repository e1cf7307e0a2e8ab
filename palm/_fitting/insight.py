"""What a fitted model says about its table: which inputs matter, and which want a log scale."""

import numpy as np

from palm._algebra.categories import Category
from palm._algebra.expressions import inputs_of
from palm._algebra.inputs import fields_of
from palm._base.arrays import Floats
from palm._fitting.clock import Clock
from palm._fitting.fit import DEFAULT_KERNEL
from palm._model.components import kernel_of, row_blocks
from palm._model.kernels import profile
from palm._model.mean import PosteriorMean, record_of
from palm._tables.links import Link, find_links
from palm._tables.mixtures import find_mixtures

NEGLIGIBLE = 0.01  # an input with less importance hardly matters
_QUICK_BUDGET = 1e6
_FEWEST_DRAWS, _MOST_DRAWS = 32, 16_384
_DECADES = 1.5
_CLEAR_GAIN = 3.0  # in the log posterior: twenty times as probable
_MOST_SIFTED = 8  # more columns than this get their logarithms together, or not at all


def importance(model: PosteriorMean, budget: float = 3e7) -> dict[str, float]:
    """Each input's total Sobol index in a model that palm fitted, from 0 to 1.

    That is half the mean squared change when the input alone is drawn again, over the variance
    (Jansen's estimator). The indices add up to 1, and to more where inputs interact. A column that
    a label fixes moves with the label, and has no index. `budget` counts kernel entries.
    """
    record, (component,) = record_of(model), model.components
    links = links_of(model)
    groups = {
        name: list(field.columns) if isinstance(field, Category) else [field]
        for name, field in fields_of(inputs_of(model)).items()
    }
    for link in links:
        groups[link.name] += [column for name in link.followers for column in groups.pop(name)]
    draws = int(np.clip(budget / (len(model.X) * len(groups)), _FEWEST_DRAWS, _MOST_DRAWS))
    random = np.random.default_rng(0)
    points = _spread_over_inputs(model, links, draws, random) - record.origin
    points, centres = points / component.lengthscales, record.centres / component.lengthscales
    donors = points[random.permutation(draws)]

    from scipy.spatial.distance import cdist

    def squares(left: Floats, columns: list[int] | slice) -> Floats:
        return np.asarray(cdist(left[:, columns], centres[:, columns], "sqeuclidean"))

    # Only one group's part of each distance changes, so the cost is linear in the inputs.
    sums = np.empty((1 + len(groups), draws))
    for rows in row_blocks(draws, len(centres)):
        whole = squares(points[rows], slice(None))
        for place, columns in enumerate([[], *groups.values()]):
            moved = whole + squares(donors[rows], columns) - squares(points[rows], columns)
            sums[place, rows] = profile(kernel_of(component), moved.clip(0.0))[0] @ model.alpha
    values = component.variance * sums
    values = np.exp(values - values.max()) if record.log_outcome else values
    if not (variance := values[0].var()) > 0:
        return dict.fromkeys(groups, 0.0)
    shares = 0.5 * np.mean((values[1:] - values[0]) ** 2, axis=1) / variance
    shares /= min(shares.sum(), 1.0) or 1.0  # a sum below 1 is an error of sampling
    return dict(zip(groups, shares.clip(max=1.0).tolist(), strict=True))


def weak_inputs(model: PosteriorMean) -> list[str]:
    """Those that hardly matter. No part of a mixture is one, since it cannot change alone."""
    if model.quality is None or model.quality.poor:  # then nothing is known of any input
        return []
    shares = importance(model, _QUICK_BUDGET)
    weak = [name for name, share in shares.items() if share < NEGLIGIBLE]
    parts = _mixed_inputs(model) if weak else {}
    return [name for name in weak if name not in parts]


def links_of(model: PosteriorMean) -> list[Link]:
    """The columns that a label fixes in the model's runs."""
    return find_links(model.X, inputs_of(model), model.quality.rows if model.quality else None)


def _mixed_inputs(model: PosteriorMean) -> dict[str, int]:
    """The parts of mixtures, with their positions."""
    fixed = {name for link in links_of(model) for name in link.followers}
    fields = fields_of(inputs_of(model)).items()
    numeric = {i: name for name, i in fields if isinstance(i, int) and name not in fixed}
    return {numeric[i]: i for mixture in find_mixtures(model.X, numeric) for i in mixture.columns}


def _spread_over_inputs(
    model: PosteriorMean, links: list[Link], draws: int, random: np.random.Generator
) -> Floats:
    """A Latin hypercube in the kernel's coordinates: even over each range, and over the labels.

    A part of a mixture takes its values in the runs, which keeps the sum near its total.
    """
    record = record_of(model)
    seen = record.centres + record.origin
    steps = np.tile((np.arange(draws)[:, None] + 0.5) / draws, seen.shape[1])
    shares = random.permuted(steps, axis=0)
    points = seen.min(axis=0) + shares * np.ptp(seen, axis=0)
    for column in _mixed_inputs(model).values():
        points[:, column] = np.quantile(seen[:, column], shares[:, column])
    for category in record.categories:
        labels = (shares[:, category.columns[0]] * len(category.labels)).astype(np.int64)
        points[:, category.columns] = category.table[labels]
    for link in links:
        values = link.values if record.encoding is None else record.encoding(link.values)
        columns = [column for own in link.followers.values() for column in own]
        points[:, columns] = (points[:, link.category.columns] @ values)[:, columns]
    return np.asarray(points)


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

    def surprise_with(chosen: list[int]) -> float:
        seen, logs = table.copy(), [*logged, *chosen]
        seen[:, logs] = np.log(seen[:, logs])
        sample = scaled_sample(seen[:, :-1], seen[:, -1])
        # The Jacobian turns a density of the scaled targets into one of the outcomes.
        jacobian = len(seen) * np.log(scale_of(seen[:, -1]))
        jacobian += seen[:, -1].sum() if seen.shape[1] - 1 in logs else 0.0
        prior = Prior(DEFAULT_KERNEL, sample.points)
        return float(tune_quickly(sample, prior, clock).surprise + jacobian)

    # A power law shows only with both sides as logarithms, so start from all and take away.
    best = surprise_with(wide)
    for column in list(wide) if len(wide) <= _MOST_SIFTED else ():
        rest = [other for other in wide if other != column]
        if (without := surprise_with(rest)) < best + _CLEAR_GAIN:
            wide, best = rest, without
    is_better = wide and best + _CLEAR_GAIN <= surprise_with([]) and not clock.ran_out
    return [columns[i] for i in wide] if is_better else []


def spans_decades(values: Floats) -> bool:
    """Whether the values are positive, far apart, and crowded at the low end."""
    levels = np.unique(values)
    if len(levels) < 3 or not 0 < levels[0] <= levels[-1] / 10**_DECADES:
        return False
    return bool(np.median(levels) < levels[-1] / 4)
