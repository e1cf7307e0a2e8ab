"""Fit users' names and labels into little room."""

from collections.abc import Sequence

from palm._tables.text import tidy


def shorten(text: str, most: int = 24) -> str:
    """One line of at most so many characters. Labels often differ at the end, so both ends stay."""
    text, tail = tidy(text), (most - 3) // 2
    return text if len(text) <= most else f"{text[: most - 3 - tail]}...{text[-tail:]}"


def distinct(labels: Sequence[str], most: int) -> list[str]:
    """The labels shortened, and numbered if that has made any two the same."""
    short = [shorten(label, most) for label in labels]
    if len(set(short)) == len(short):
        return short
    return [f"{number}. {label}" for number, label in enumerate(short, start=1)]
