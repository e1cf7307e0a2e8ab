"""Tell a typing slip in a label from another label."""

import re
from collections import Counter

from palm._algebra.categories import MAX_LABELS
from palm._base.errors import warn
from palm._tables.text import fold, listing, quote

# The letters of SMILES and of the commonest formulas, and those whose case carries a meaning.
_ATOMS, _CASED_ATOMS = frozenset("bcnopsfilrh"), frozenset("bcnops")


def merge_slips(column: str, labels: list[str | None]) -> list[str | None]:
    """The labels, with each slip of case, spacing or a full stop put into the usual spelling."""
    alike: dict[str, list[str]] = {}
    usual: dict[str, str] = {}
    for label, _ in Counter(filter(None, labels)).most_common():
        kept = alike.setdefault(fold(label).rstrip("."), [])
        usual[label] = next((other for other in kept[:MAX_LABELS] if _is_slip(label, other)), label)
        if usual[label] == label:
            kept.append(label)
    if merged := [each for pair in usual.items() if pair[0] != pair[1] for each in pair[::-1]]:
        warn(
            f"In column {quote(column)}, labels that differ only in case, spacing or a full stop "
            f"count as one: {listing(list(dict.fromkeys(merged)))}. --categorical keeps them apart."
        )
    if apart := [label for kept in alike.values() if len(kept) > 1 for label in kept]:
        warn(
            f"In column {quote(column)}, {listing(apart)} are kept apart, since letter case "
            "matters in symbols and formulas. If they mean the same, spell them alike."
        )
    return [label and usual[label] for label in labels]


def spelled_as(text: str, labels: list[str]) -> str | None:
    """The label that a text is, or the only one of which it is such a slip."""
    if text in labels:
        return text
    folded = fold(text).rstrip(".")
    alike = [own for own in labels if fold(own).rstrip(".") == folded and _is_slip(text, own)]
    return alike[0] if len(alike) == 1 else None


def _is_slip(first: str, second: str) -> bool:
    """Not so Co and CO, a and A, or benzene's c1ccccc1 and cyclohexane's C1CCCCC1."""
    first, second = (re.sub(r"[\s_]", "", label).rstrip(".") for label in (first, second))
    changed = {a.lower() for a, b in zip(first, second, strict=False) if a == b.swapcase() != b}
    if not changed:
        return True
    letters = re.findall(r"[^\W\d]", re.sub(r"\[.*?\]", "", first).lower())
    if first.isalpha():
        return len(first) > 3 or (len(first) == 3 and not changed <= _CASED_ATOMS)
    return not (changed <= _CASED_ATOMS and set(letters) <= _ATOMS) and changed != {"m"}
