"""Parse `--drift`, `--around`, `--rises` and `--falls`. A mistake fails before the fit."""

import re
import shlex
from collections.abc import Iterator, Sequence

from palm._algebra.categories import Category, Label, as_label
from palm._base.errors import InputError
from palm._cli.flags import RegionFlags
from palm._study.ranges import parse_choices, parse_number, split_names
from palm._study.region import Region
from palm._study.space import AllowedSettings
from palm._study.steps import can_add_up
from palm._tables.text import find, quote


def read_region(flags: RegionFlags, space: AllowedSettings, command: str | None) -> Region:
    """`command` is `verify` or `window`, if it is either."""
    if flags.drift:
        space.refuse_equalities("all through a drift")
    if command in ("verify", "window"):
        space.refuse_equalities("at every point", of_rules=command == "window")
    drift = {
        name: _size(space, name, typed, text)
        for name, typed, text in _entries(flags.drift, space, "--drift", "NAME=2 or NAME=5%")
    }
    around = {
        name: _value(space, name, typed, text)
        for name, typed, text in _entries(flags.around, space, "--around", "NAME=VALUE")
    }
    slopes = [
        (find(typed, space.fields, "input"), rises)
        for rises, texts in ((True, flags.rises), (False, flags.falls))
        for typed in split_names(texts, space.fields)
    ]
    for name, rises in slopes:
        _refuse_unless_movable(space, name, "--rises" if rises else "--falls")
        if name in space.steps:
            raise InputError(
                f"A slope of {quote(name)} at each --step says nothing of the way between them. "
                "Leave out its step, so that the claim covers the whole range."
            )
        if (name, not rises) in slopes:
            raise InputError(f"{quote(name)} is in both --rises and --falls. Give it to one.")
    return Region(drift, around, list(dict.fromkeys(slopes)))


def _entries(
    texts: Sequence[str], space: AllowedSettings, flag: str, example: str
) -> Iterator[tuple[str, str, str]]:
    """Each input's name, what follows its `=`, and the whole text."""
    seen = set()
    for text in texts:
        name, typed = parse_choices(text, space.fields) if "=" in text else (text, None)
        if typed is None:
            raise InputError(f"Cannot read {flag} {quote(text)}. Write {example}.")
        if "=" in typed and not isinstance(space.field(name), Category):
            raise InputError(f"Cannot read {flag} {quote(text)}. Put a space between the inputs.")
        if name in seen:
            raise InputError(f"{flag} names {quote(name)} twice. Give it one value.")
        seen.add(name)
        yield name, typed.strip(), text


def _size(space: AllowedSettings, name: str, typed: str, text: str) -> Label:
    _refuse_unless_movable(space, name, "--drift")
    size = parse_number(re.sub(r"^(±|\+/?-)|%$", "", typed), text)
    if size < 0:
        unsigned = shlex.quote(f"{text.rpartition('=')[0]}={typed[1:]}")
        raise InputError(f"A drift goes both ways, so it has no sign. Write {unsigned}.")
    return f"{size:.15g}%" if typed.endswith("%") else size


def _value(space: AllowedSettings, name: str, typed: str, text: str) -> Label:
    if not isinstance(category := space.field(name), Category):
        value, step = parse_number(typed, text), space.steps.get(name)
        if step and not can_add_up([(1.0, step)], value):
            raise InputError(
                f"--around has {quote(name)} at {value:g}, between two of its steps. Give a "
                f"multiple of {step:g}."
            )
        return value
    labels = {as_label(label): label for label in category.labels}
    return labels[find(typed, list(labels), f"{name} called")]


def _refuse_unless_movable(space: AllowedSettings, name: str, flag: str) -> None:
    if isinstance(space.field(name), Category):
        raise InputError(f"{quote(name)} holds labels, which have no order. Take it out of {flag}.")
    if leader := space.followers.get(name):
        raise InputError(
            f"{quote(leader)} fixes {quote(name)}, so it cannot move by itself. Take it out of "
            f"{flag}, or free it with --unlink."
        )
