"""What `palm suggest --goals` asks for: several outcomes, each with a direction."""

import math
from collections.abc import Sequence
from pathlib import Path

from palm._api.front_score import FrontScore
from palm._base.errors import InputError
from palm._cli.flags import SpaceFlags, TableFlags
from palm._cli.reading import sources, tables
from palm._cli.reading.opening import CHECKS_SHARE, fit_study
from palm._cli.reading.search import SearchPlan
from palm._study.study import Study
from palm._tables.layout import Table
from palm._tables.text import quote

_DIRECTIONS = {
    side + ending: side == "max" for side in ("max", "min") for ending in ("", "imize", "imise")
}


def open_goals(
    path: Path,
    goals: Sequence[str],
    reference: Sequence[str],
    table: TableFlags,
    allowed: SpaceFlags,
    search: SearchPlan,
) -> tuple[Study, dict[str, bool], FrontScore]:
    """The fitted table, whether more of each goal is better, and the score."""
    if sources.kind_of(path) != "table":
        raise InputError(f"--goals needs a table, but {path} is a fitted model of one outcome.")
    cells = tables.read_table(path, table)
    directions = _by_column(cells, goals, "--goals", "yield=max impurity=min")
    if not 2 <= len(directions) <= 3:
        raise InputError(
            "--goals takes two or three outcomes. For one use --target, and for more add --limit."
        )
    for name, word in directions.items():
        if word.lower() not in _DIRECTIONS:
            raise InputError(f"The goal of {quote(name)} is {quote(word)}. Make it max or min.")
        if name in tables.find_columns(cells, table.inputs):
            raise InputError(f"{quote(name)} is a goal, and so measured. Take it out of --inputs.")
    aims = {name: _DIRECTIONS[word.lower()] for name, word in directions.items()}
    levels = _levels(_by_column(cells, reference, "--reference", "yield=50"), list(aims))
    data = tables.choose_objectives(
        cells, list(aims), table, allowed, search.before_search(CHECKS_SHARE)
    )
    study = fit_study(data, table, allowed, search)
    models = [study.models[name] for name in aims]
    return (
        study,
        aims,
        FrontScore(models, maximize=list(aims.values()), reference=levels, logarithm=False),
    )


def _by_column(cells: Table, items: Sequence[str], flag: str, example: str) -> dict[str, str]:
    given: dict[str, str] = {}
    for item in items:
        text, _, value = item.rpartition("=")
        if len(names := tables.find_columns(cells, (text,)) if text.strip() else []) != 1:
            raise InputError(f"Cannot read {quote(item)}. Write it as in {flag} {example}.")
        if names[0] in given:
            raise InputError(f"{quote(names[0])} is named twice in {flag}. Give it once.")
        given[names[0]] = value.strip()
    return given


def _levels(given: dict[str, str], goals: list[str]) -> list[float | None]:
    levels: dict[str, float | None] = dict.fromkeys(goals)
    for name, text in given.items():
        if name not in goals:
            raise InputError(f"{quote(name)} is in --reference, but not in --goals. Leave it out.")
        try:
            level = float(text)
        except ValueError:
            level = math.nan
        if not math.isfinite(level):
            raise InputError(f"The reference of {quote(name)} is {quote(text)}. Give a number.")
        levels[name] = level
    return list(levels.values())
