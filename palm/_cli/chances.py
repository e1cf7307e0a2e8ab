"""Tell a person the chance that each `--limit` holds at an answer."""

from collections.abc import Iterable, Mapping, Sequence
from typing import Any, TypeAlias

import palm
from palm._algebra.categories import Category
from palm._base.arrays import Floats
from palm._base.errors import warn
from palm._cli.limits import limited_outcomes
from palm._cli.report import Facts
from palm._cli.search import SearchPlan
from palm._cli.study import Study
from palm._cli.trust import warn_of_overconfidence
from palm._display.figures import percent
from palm._tables.text import quote, tidy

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
    study: Study, run: SearchPlan, ranges: Mapping[str, Sequence[Any]] | None = None
) -> Chances:
    """Each limit's least chance in the bounds or some ranges, as far as a brief search finds."""
    allowed = study.allowed(limits=[])
    if ranges is not None:
        allowed["bounds"] = [_bounds(study, *item) for item in ranges.items()]
    if study.region.drift:
        allowed["integrality"] = None
    seconds = None if run.flags.time_limit is None else _SECONDS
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


def facts(
    chances: Chances, where: str = "", least: Chances | None = None, there: str = ""
) -> Facts:
    """A line for each limit whose chance is known. `least` holds lower ones, found `there`."""
    lines = []
    for text, chance in chances.items():
        if chance is not None:
            line = f"{tidy(text)}: {_in_words(chance)}{where}"
            lowest = least[text] if least else None
            if lowest is not None and _in_words(lowest) != _in_words(chance):
                line += f", and down to {_in_words(lowest)} {there}"
            lines.append(("Chance", line))
    return lines + [("", "that is for the true mean: a new run also has its noise")] * bool(lines)


def _in_words(chance: float) -> str:
    return "over 99.9%" if chance > 0.999 else percent(chance)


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
