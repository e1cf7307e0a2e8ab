"""Parse the text of `--bounds`, `--choices`, `--at-most` and the flags that list columns."""

import math
import re
from collections.abc import Iterable, Sequence

from palm._base.errors import InputError
from palm._tables.text import find, matches, quote, tidy

_ITEM = re.compile(r'(?:\A|,)(?:\s*"([^"]*)"\s*(?=,|\Z)|([^,]*))')
_MOST_PARTS = 4  # of a name with commas, in a list


def split_list(text: str) -> list[str]:
    """The items between commas. One in double quotes may hold commas itself."""
    return [(quoted or bare).strip() for quoted, bare in _ITEM.findall(text)]


def split_names(texts: Iterable[str], names: Sequence[str]) -> list[str]:
    """Split lists at their commas, except within a known name such as 1,4-dioxane."""
    found: list[str] = []
    for text in texts:
        parts = [text.strip()] if matches(text, names) else split_list(text)
        while parts:
            joined = [",".join(parts[:count]) for count in range(1, _MOST_PARTS + 1)]
            count = next((n for n, own in enumerate(joined, 1) if matches(own, names)), 1)
            found.append(joined[count - 1])
            del parts[:count]
    return found


def parse_bounds(text: str, names: Sequence[str]) -> tuple[str, float | None, float | None]:
    """`NAME=LOW:HIGH`, where an end left out is `None`, or `NAME=VALUE` to fix an input."""
    typed, equals, span = text.rpartition("=")
    ends = [end.strip() for end in span.split(":")]
    if not equals or len(ends) > 2 or not any(ends):
        raise InputError(
            f"Cannot read the bounds {quote(text)}. Write NAME=LOW:HIGH, or NAME=VALUE to fix "
            "an input, in quotes if the name has spaces."
        )
    name = find(typed, names, "numeric input")
    low, high = (parse_number(end, text) if end else None for end in (ends[0], ends[-1]))
    return name, low, high


def parse_choices(text: str, names: Sequence[str]) -> tuple[str, str | None]:
    """`NAME=A,B,C` as the name and its list, or a bare `NAME` with `None`."""
    if "=" not in text or matches(text, names):
        return find(text, names, "input"), None
    # Names and labels may hold "=" themselves.
    splits = [(text[:at], text[at + 1 :]) for at, letter in enumerate(text[:500]) if letter == "="]
    typed, listed = next(
        (split for split in splits if matches(split[0], names)), text.split("=", 1)
    )
    return find(typed, names, "input"), listed


def parse_at_most(text: str, names: Sequence[str]) -> tuple[int, list[str]]:
    """`N:A,B,C` as the count and the names."""
    count, colon, listed = (part.strip() for part in text.partition(":"))
    if not (colon and listed and count.isdecimal() and len(count) < 10):
        raise InputError(
            f"Cannot read --at-most {quote(text)}. Write a count and then the inputs: 2:A,B,C."
        )
    found = [find(typed, names, "numeric input") for typed in split_names([listed], names)]
    if len(set(found)) < len(found):
        raise InputError(f"--at-most {quote(text)} names an input twice. List each once.")
    return int(count), found


def parse_number(text: str, context: str) -> float:
    """One finite number, written with a decimal point."""
    try:
        number = float(tidy(text).replace("\u2212", "-"))
    except ValueError:
        number = math.nan
    if not math.isfinite(number):
        cure = "Write it like -2.5" + ", with a point whatever the table has" * ("," in text)
        raise InputError(f"In {quote(context)}, {quote(text)} is not a finite number. {cure}.")
    return number
