"""Which inputs matter to a model: their total Sobol indices."""

from collections.abc import Iterable
from typing import Any

import numpy as np

from palm._algebra.categories import Category
from palm._algebra.expressions import Expression, inputs_of, placed_parts, values_at
from palm._algebra.inputs import fields_of
from palm._base.arrays import Floats
from palm._base.errors import InputError
from palm._importers import from_model
from palm._model.components import kernel_of, row_blocks
from palm._model.kernels import profile
from palm._model.mean import PosteriorMean, record_of
from palm._problem.bounds import read_domain
from palm._problem.domain import Domain
from palm._problem.training import placed_models
from palm._tables.links import LabelLink, find_links
from palm._tables.mixtures import find_mixtures

NEGLIGIBLE = 0.01  # an input with less importance hardly matters
QUICK_BUDGET, FULL_BUDGET = 1e6, 3e7  # kernel entries
_FEWEST_DRAWS, _ENOUGH_DRAWS, _MOST_DRAWS = 32, 1024, 16_384


def importance(model: Any, bounds: Any = None) -> dict[str, float]:
    """Each input's total Sobol index, from 0 to 1, by its name in `Result.settings`.

    That is the share of the prediction's variance that would be left if every other input were
    known. The inputs vary evenly within `bounds`, which are as for `minimize`, and on a log scale
    if the model has one. The indices add up to 1, and to more where inputs interact. They are
    estimated from a fixed sample.

    A part of a mixture varies as it does in the runs. A column that a label fixes in the runs
    moves with that label, and has the label's index.
    """
    expression = from_model(model)
    return with_followers(expression, total_indices(expression, bounds))


def with_followers(expression: Expression, shares: dict[str, float]) -> dict[str, float]:
    """`total_indices` for every input, in order. One that a label fixes has that label's."""
    leaders = {name: link.name for link in links_of(expression) for name in link.followers}
    return {name: shares[leaders.get(name, name)] for name in fields_of(inputs_of(expression))}


def total_indices(
    expression: Expression, bounds: Any = None, budget: float = FULL_BUDGET
) -> dict[str, float]:
    """Of the inputs that no label fixes.

    Each is half the mean squared change when the input alone is drawn again, over the variance
    (Jansen's estimator).
    """
    inputs, links = inputs_of(expression), links_of(expression)
    models = list(placed_models(placed_parts(expression, range(inputs.dimension))))
    groups = {
        name: list(field.columns) if isinstance(field, Category) else [field]
        for name, field in fields_of(inputs).items()
    }
    for link in links:
        groups[link.name] += [column for name in link.followers for column in groups.pop(name)]
    entries = len(groups) * max(sum(len(placed.model.alpha) for placed in models), 1)
    fewest = _FEWEST_DRAWS if budget < FULL_BUDGET else _ENOUGH_DRAWS
    draws, random = int(np.clip(budget / entries, fewest, _MOST_DRAWS)), np.random.default_rng(0)
    points = _sample(expression, read_domain(bounds, None, inputs, models), links, draws, random)
    values = _values(expression, points, points[random.permutation(draws)], groups.values())
    if not np.isfinite(values).all():
        raise InputError("The expression is undefined or infinite within the bounds. Narrow them.")
    values = values / (np.abs(values).max() or 1.0)
    if not np.ptp(values[0]) > 1e-14:
        return dict.fromkeys(groups, 0.0)
    shares = 0.5 * np.mean((values[1:] - values[0]) ** 2, axis=1) / values[0].var()
    shares /= min(shares.sum(), 1.0) or 1.0  # a sum below 1 is an error of sampling
    return dict(zip(groups, shares.clip(max=1.0).tolist(), strict=True))


def weak_inputs(model: PosteriorMean) -> list[str]:
    """Those that hardly matter. No part of a mixture is one, since it cannot change alone."""
    if model.quality is None or model.quality.poor:  # then nothing is known of any input
        return []
    shares = total_indices(model, budget=QUICK_BUDGET)
    weak = [name for name, share in shares.items() if share < NEGLIGIBLE]
    parts = _mixed_inputs(model) if weak else {}
    return [name for name in weak if name not in parts]


def links_of(model: Expression) -> list[LabelLink]:
    """The columns that a label fixes in a model's runs."""
    if not isinstance(model, PosteriorMean):
        return []
    return find_links(model.X, inputs_of(model), model.quality.rows if model.quality else None)


def _mixed_inputs(model: PosteriorMean) -> dict[str, int]:
    """The parts of mixtures, with their positions."""
    fixed = {name for link in links_of(model) for name in link.followers}
    fields = fields_of(inputs_of(model)).items()
    numeric = {i: name for name, i in fields if isinstance(i, int) and name not in fixed}
    return {numeric[i]: i for mixture in find_mixtures(model.X, numeric) for i in mixture.columns}


def _sample(
    model: Expression,
    domain: Domain,
    links: list[LabelLink],
    draws: int,
    random: np.random.Generator,
) -> Floats:
    """A Latin hypercube. A part of a mixture takes its values in the runs, near their total."""
    steps = np.tile((np.arange(draws)[:, None] + 0.5) / draws, model.dimension)
    points = domain.spread(shares := random.permuted(steps, axis=0))
    if isinstance(model, PosteriorMean):
        for column in _mixed_inputs(model).values():
            seen = model.X[:, column]
            seen = seen[(domain.lower[column] <= seen) & (seen <= domain.upper[column])]
            if len(np.unique(seen)) > 1 and not domain.discrete[column]:
                points[:, column] = np.quantile(seen, shares[:, column])
    for link in links:
        columns = [column for own in link.followers.values() for column in own]
        points[:, columns] = (points[:, link.category.columns] @ link.values)[:, columns]
    return points


def _values(
    model: Expression, points: Floats, donors: Floats, groups: Iterable[list[int]]
) -> Floats:
    """Up to a scale and a shift: at the points, and then with each group from the donors."""
    if isinstance(model, PosteriorMean) and model.quality is not None:
        return _fitted_values(model, points, donors, [[], *groups])
    axes = np.arange(model.dimension)
    mixed = (np.where(np.isin(axes, columns), donors, points) for columns in [[], *groups])
    return np.array([values_at(model, own) for own in mixed])


def _fitted_values(
    model: PosteriorMean, points: Floats, donors: Floats, groups: list[list[int]]
) -> Floats:
    """Only one group's part of each distance changes, so the cost is linear in the inputs."""
    from scipy.spatial.distance import cdist

    record, (component,) = record_of(model), model.components
    points, donors = (
        (record.coordinates(own) - record.origin) / component.lengthscales
        for own in (points, donors)
    )
    centres = record.centres / component.lengthscales

    def squares(left: Floats, columns: list[int] | slice) -> Floats:
        return np.asarray(cdist(left[:, columns], centres[:, columns], "sqeuclidean"))

    sums = np.empty((len(groups), len(points)))
    for rows in row_blocks(len(points), len(centres)):
        whole = squares(points[rows], slice(None))
        for place, columns in enumerate(groups):
            moved = whole + squares(donors[rows], columns) - squares(points[rows], columns)
            sums[place, rows] = profile(kernel_of(component), moved.clip(0.0))[0] @ model.alpha
    values = component.variance * sums
    return np.exp(values - values.max()) if record.log_outcome else values
