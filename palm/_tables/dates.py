"""Recognise a column of dates, in any language. They are never read, only left out."""

import re
import unicodedata

_DAY, _MONTH = r"(?:0?[1-9]|[12]\d|3[01])", r"(?:0?[1-9]|1[0-2])"
_YEAR, _NAME = r"(?:19|20)\d\d", r"[^\W\d_]{3,12}\.?"
_MARK = r"(?:[-/.] ?| ?[年月년월] ?)"
_TIME = r"(?:[T ,_]+\d\d?[:.h]\d\d.*)?"
_DATE = re.compile(
    rf"(?:{_NAME},? )?(?:"  # a weekday
    rf"{_YEAR}{_MARK}(?:{_MONTH}|{_NAME}){_MARK}{_DAY} ?[.日일]?"
    rf"|{_YEAR}(?:0[1-9]|1[0-2])(?:0[1-9]|[12]\d|3[01])(?:[T_]?[0-2]\d(?:[0-5]\d){{1,2}})?"
    rf"|{_DAY}{_MARK}{_DAY}{_MARK}{_YEAR}"
    rf"|{_DAY}(?:st|nd|rd|th|er|\.)?[-/ ]?(?:de )?{_NAME}[-/, ]*(?:de )?{_YEAR}(?: \w\.)?"
    rf"|{_DAY}-{_NAME}-\d\d"
    rf"|{_NAME} {_DAY}(?:st|nd|rd|th)?,? {_YEAR}"
    rf"|{_MONTH}[月월] ?{_DAY}[日일]"
    rf"){_TIME}"
)
_SAMPLE = 500
_SHORT_DATE = re.compile(rf"({_DAY})([-/.])({_DAY})\2(\d\d){_TIME}")


def are_dates(texts: set[str]) -> bool:
    """Whether nearly all of these distinct cells are dates, with or without a time."""
    sample = sorted(texts)[:: 1 + len(texts) // _SAMPLE]
    texts = {unicodedata.normalize("NFKC", text) for text in sample if len(text) < 60}
    dates = sum(bool(_DATE.fullmatch(text)) for text in texts)
    short = [found for text in texts if (found := _SHORT_DATE.fullmatch(text))]
    # 10/20/70 may be a blend. Dates have a month, and years that lie close together.
    years = [int(found[4]) for found in short]
    if short and max(years) - min(years) <= 3:
        dates += sum(min(int(found[1]), int(found[3])) <= 12 for found in short)
    return dates > 0 and dates >= 0.9 * len(texts)
