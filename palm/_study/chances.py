"""The least chance that each limit holds over an answer, and when to doubt it."""

from collections.abc import Iterable, Mapping, Sequence
from typing import Any, TypeAlias

import palm
from palm._algebra.categories import Category
from palm._base.arrays import Floats
from palm._base.errors import warn
from palm._display.figures import percent
from palm._study.limits import limited_outcomes
from palm._study.study import Study
from palm._study.trust import warn_of_overconfidence
from palm._tables.text import quote

Chances: TypeAlias = Mapping[str, float | None]

_COIN_TOSS = 0.7
_NODES, _SECONDS = 16, 0.05  # of a search that needs only a point. The second under a time limit


def least_among(study: Study, points: Iterable[Floats | None]) -> Chances:
    """Each limit's least chance at some points."""
    table = [study.chances(x) for x in points]
    known = {text: [row[text] for row in table] for text in study.space.limits}
    return {
        text: min((chance for chance in own if chance is not None), default=None)
        for text, own in known.items()
    }


def least_within(
    study: Study, ranges: Mapping[str, Sequence[Any]] | None = None, *, is_timed: bool
) -> Chances:
    """Each limit's least chance in the bounds or some ranges, as far as a brief search finds."""
    allowed = study.allowed(limits=[])
    if ranges is not None:
        allowed["bounds"] = [_bounds(study, *item) for item in ranges.items()]
    if study.region.drift:
        allowed["integrality"] = None
    seconds = _SECONDS if is_timed else None
    allowed |= {"node_limit": _NODES, "time_limit": seconds, "backend": "native", "threads": 1}
    rules = (rule for own in study.limits.values() for rule in own if study.certainties)
    found = (palm.maximize(rule.excess, **allowed, progress=False).x for rule in rules)
    return least_among(study, found)


def _bounds(study: Study, name: str, ends: Sequence[Any]) -> Any:
    if isinstance(study.space.field(name), Category):
        return palm.Choice(list(dict.fromkeys(ends)))
    if study.space.is_chosen(name) and not study.region.drift:  # a choice drifts smoothly
        return palm.Choice(study.space.choices_within(name, *ends))
    return tuple(ends)


def warn_of_doubt(study: Study, chances: Chances, where: str = "") -> None:
    """If a limit is about as likely to fail as to hold, or the chances themselves are doubtful."""
    for name in limited_outcomes(study.space.limits):
        warn_of_overconfidence(name, study.models[name].quality)
    for text, chance in chances.items() if study.space.confidence is None else ():
        is_equality = any(rule.is_equality for rule in study.space.limits[text])
        if chance is not None and chance < _COIN_TOSS and not is_equality:
            warn(
                f"The limit {quote(text)} is little better than a coin toss{where}: the prediction "
                f"meets it, but the chance that the true mean does is {percent(chance)}. "
                "--confidence 0.95 keeps a margin."
            )
