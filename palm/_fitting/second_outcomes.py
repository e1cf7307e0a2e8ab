"""Find the inputs that look measured, and a target that looks set."""

from collections.abc import Collection

import numpy as np

from palm._base.arrays import Floats
from palm._fitting.clock import Clock
from palm._fitting.fit import DEFAULT_KERNEL
from palm._tables.dataset import Dataset
from palm._tables.links import find_links
from palm._tables.mixtures import find_mixtures
from palm._tables.rows import distinct_rows, runs_of
from palm._tables.text import names_a_share, quote

_ROWS = 60  # that each test looks at
_LEAST_ROWS, _MOST_ROWS = 6, 10_000
_MOST_TESTS = 8
_R2_BESIDE_OUTCOMES, _R2_ELSEWHERE = 0.7, 0.95
_R2_OF_A_SETTING, _R2_OF_NOISE = 0.5, 0.2
_R2_GAIN = 0.15  # that a setting brings to an outcome


def second_outcomes(
    data: Dataset, aimed: Collection[str] = (), clock: Clock | None = None
) -> dict[str, str]:
    """The suspect inputs, each with the evidence as a clause: it "is well predicted by ...".

    An optimiser would turn them like knobs. Less evidence will do for those that it is `aimed` at.
    """
    order = [name for name in data.table.columns if name in data.inputs or name in data.outcomes]
    fixed = {name for link in find_links(data.X, data.encoded) for name in link.followers}
    numeric = {n: data.names.index(n) for n in data.inputs if n in data.names and n not in fixed}
    parts = {i for each in find_mixtures(data.X, numeric.values()) for i in each.columns}
    rows, clock = distinct_rows(data.X)[:_MOST_ROWS], clock or Clock()
    X, target = data.X[rows], data.outcomes[data.target][rows]
    # Settings are chosen from a few levels, or else freely. Only the second kind can be mistaken.
    doubted = [
        name
        for name in order
        if name in numeric and numeric[name] not in parts and _has_many_values(X[:, numeric[name]])
    ]
    first_outcome = min(map(order.index, data.outcomes))
    varying = np.flatnonzero(np.ptp(X, axis=0))
    found: dict[str, str] = {}
    for tested, name in enumerate(reversed(doubted)):
        place, column = order.index(name), numeric[name]
        before = varying[varying < column].tolist()
        beside = set(order[place + 1 : place + 2]) <= {*data.outcomes, *found}
        factors = {other: X[:, i] for other, i in numeric.items() if i < column}
        if 0 < first_outcome < place:
            found[name] = f"stands after the outcome {quote(order[first_outcome])}"
        elif beside and (_names_an_outcome(name) or (name in aimed and names_a_share(name))):
            found[name] = "has the name of one, and stands beside the outcomes"
        elif not before or len(X) < _LEAST_ROWS or tested >= _MOST_TESTS:
            continue
        elif beside and (formula := _formula(X[:, column], target, factors)) is not None:
            found[name] = f"is proportional to {quote(data.target)}{formula}"
        elif (r2 := _r2(X[:, before], X[:, column], clock)) >= (
            _R2_BESIDE_OUTCOMES if beside else _R2_ELSEWHERE
        ):
            found[name] = f"is well predicted by the columns before it (R2 {r2:.2f})"
    return dict(reversed(found.items()))


def why_a_setting(data: Dataset, clock: Clock) -> str | None:
    """The evidence, as a clause, if the target looks chosen and not measured.

    Settings stand together, before the outcomes or after them, and do not follow from each other.
    """
    order = [name for name in data.table.columns if name in data.inputs or name in data.outcomes]
    place, target = order.index(data.target), data.outcomes[data.target]
    others = [name for name in data.outcomes if name != data.target]
    last = max(map(order.index, others), default=len(order))
    between = [name for name in order[place + 1 : last] if name in data.inputs]
    before = [i for name in order[:place] if name in data.inputs for i in data.columns_of(name)]
    if not (others or (before and between)) or len(target) < _LEAST_ROWS:
        return None
    if _names_an_outcome(data.target):
        return None

    X, target = data.X[:_MOST_ROWS], target[:_MOST_ROWS]
    columns = [X[:, data.columns_of(name)[0]] for name in between]
    has_levels = any(np.ptp(own) > 0 and not _has_many_values(own) for own in columns)
    if others and between and (has_levels or not before):
        return f"stands among the settings, before {quote(between[0])}"
    if not _is_free(X[:, before] if between else X, target, clock):
        return None
    if others and not between and len(np.unique(target)) <= len(target) / 4:
        return "takes only a few levels, and does not follow from the other settings"
    is_likely = others and place < last and (between or _r2(X, target, clock) < _R2_OF_NOISE)
    # In a table that is all noise nothing follows from anything, so some other outcome must.
    for name in others[:_MOST_TESTS] or between[-1:]:
        rest = [i for i, own in enumerate(data.names) if own != name]
        if name not in data.outcomes and name not in data.names:
            continue
        outcome = data.outcomes[name][: len(X)] if others else X[:, data.names.index(name)]
        with_it = _r2(np.column_stack([X[:, rest], target]), outcome, clock)
        if with_it > _R2_OF_A_SETTING and (
            is_likely or with_it > _r2(X[:, rest], outcome, clock) + _R2_GAIN
        ):
            evidence = f"does not follow from the settings before it, and {quote(name)} follows"
            return None if clock.ran_out else f"{evidence} from them all"
    return None


def _names_an_outcome(name: str) -> bool:
    """A yield or a purity is measured, but a fraction may be set."""
    return names_a_share(name) and "fraction" not in name.lower()


def _is_free(points: Floats, values: Floats, clock: Clock) -> bool:
    """Whether the points fail to predict the values."""
    first, runs = runs_of(points)
    if len(first) >= _LEAST_ROWS:
        return _r2(points, values, clock) < _R2_OF_A_SETTING and not clock.ran_out
    errors = values - (np.bincount(runs, values) / np.bincount(runs))[runs]
    return bool(errors.var() > (1 - _R2_OF_A_SETTING) * values.var())


def _has_many_values(values: Floats) -> bool:
    return len(np.unique(values)) >= max(4, min(0.5 * len(values), 25))


def _formula(values: Floats, target: Floats, factors: dict[str, Floats]) -> str | None:
    """How the column follows from the target, as a turnover number or a productivity does."""
    factors = {name: factor for name, factor in factors.items() if (factor > 0).all()}
    usable = (values > 0) & (target > 0)
    if usable.sum() < _LEAST_ROWS:
        return None
    misfit = np.log(values[usable]) - np.log(target[usable])
    enough = 0.03 * min(_spread(np.log(values[usable])), _spread(np.log(target[usable])))
    formula = ""
    for _ in range(3):
        if _spread(misfit) < enough or not factors:
            break
        options = [
            (misfit - power * np.log(factor[usable]), f" {sign} {quote(name)}")
            for name, factor in factors.items()
            for power, sign in ((1, "*"), (-1, "/"))
        ]
        misfit, step = min(options, key=lambda option: _spread(option[0]))
        formula += step
    return formula if _spread(misfit) < enough else None


def _spread(values: Floats) -> float:
    """The mean deviation, without the tenth of the rows that rounding harms most."""
    deviations = np.sort(np.abs(values - np.median(values)))
    return float(deviations[: len(values) - len(values) // 10].mean())


def _r2(points: Floats, values: Floats, clock: Clock) -> float:
    """How well the points predict the values, in rows that are left out."""
    from palm._fitting.likelihood import Prior
    from palm._fitting.tuning import scaled_sample
    from palm._fitting.validation import nested_errors

    random = np.random.default_rng(0)
    # A row's twin would predict it for no better reason than that they share a batch.
    rows = random.permutation(distinct_rows(points))[:_ROWS]
    if len(rows) < _LEAST_ROWS or not 1e-100 < np.ptp(values[rows]) < 1e100 or clock.is_up():
        return 0.0
    sample = scaled_sample(points[rows], values[rows])
    found = nested_errors(sample, Prior(DEFAULT_KERNEL, sample.points), 3, random, clock)
    return 0.0 if found is None else 1 - float(np.mean(found[0] ** 2))
