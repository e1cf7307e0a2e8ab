"""Tidy, match and show the names and labels that people type."""

import difflib
import re
import unicodedata
from collections.abc import Callable, Sequence

from palm._base.errors import InputError

_COLOUR_CODE = re.compile(r"\x1b\[[0-9;]*[A-Za-z]")
_UNIT = re.compile(r"[(\[][^()\[\]]*[)\]]")
_SHARE = re.compile(
    r"(?<![a-z])(yield|yld|conv(ersion)?|selectivity|purity|ee|recovery|efficiency|accuracy"
    r"|fraction|ausbeute|rendement|rendimi?ento)(?![a-z])|[产產收転转]化?率",
    re.I,
)


def tidy(text: str) -> str:
    """One line of visible characters, with single spaces and composed accents."""
    if not text.isprintable():
        text = "".join(c for c in _COLOUR_CODE.sub("", text) if c.isprintable() or c.isspace())
    return unicodedata.normalize("NFC", " ".join(text.split()))


def fold(text: str) -> str:
    """What is left of a name without its letter case, spacing and character widths."""
    return re.sub(r"[\s_]", "", unicodedata.normalize("NFKC", tidy(text)).casefold())


def without_unit(name: str) -> str:
    """`Yield` for `Yield (%)`."""
    return tidy(_UNIT.sub("", unicodedata.normalize("NFKC", name)))


def names_a_share(name: str) -> bool:
    """Whether a column is called a yield, a purity or the like."""
    return bool(_SHARE.search(name))


_LIKENESSES: tuple[Callable[[str], str], ...] = (tidy, fold, lambda name: fold(without_unit(name)))


def matches(typed: str, names: Sequence[str]) -> list[str]:
    """The names that `typed` may mean: itself, else in any case and spacing, else with a unit."""
    for likeness, wanted in zip(_LIKENESSES, (tidy(typed), fold(typed), fold(typed)), strict=True):
        if wanted and (found := [name for name in names if likeness(name) == wanted]):
            return found
    return []


def find(typed: str, names: Sequence[str], kind: str) -> str:
    """The one name that `typed` means. `kind` says what is named, such as "column"."""
    found = matches(typed, names)
    if len(found) == 1:
        return found[0]
    if found:
        raise InputError(f"{quote(typed)} could be {listing(found)}. Type the name exactly.")
    folded = {fold(name): name for name in names}
    close = difflib.get_close_matches(fold(typed)[:100], folded, n=1)
    hint = f"Did you mean {quote(folded[close[0]])}? " if close else ""
    raise InputError(f"There is no {kind} {quote(typed)}. {hint}Choose from {listing(names)}.")


def quote(text: str) -> str:
    """`text` for a message: in quotes, and cut short if it is long."""
    return repr(text if len(text) <= 60 else text[:57] + "...")


def listing(items: Sequence[str] | Sequence[int], most: int = 20) -> str:
    """Names or row numbers for a message."""
    shown = ", ".join(quote(item) if isinstance(item, str) else str(item) for item in items[:most])
    return f"{shown} and {len(items) - most:,} more" if len(items) > most else shown


def row_list(numbers: Sequence[int]) -> str:
    """`row 3` or `rows 3, 4`, for a message."""
    return f"row{'s' * (len(numbers) > 1)} {listing(numbers)}"
