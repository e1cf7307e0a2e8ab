"""Turn a text file's bytes into characters."""

import codecs
import re
from collections.abc import Callable

from palm._base.errors import InputError, warn
from palm._tables.text import quote

# UTF-32 comes first, because its little-endian mark starts with UTF-16's.
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_CODE_PAGES = ["cp1251", "cp1253", "cp932", "gbk", "cp949", "cp950", "cp1250", "cp1252"]
_GBK_ROWS = {0xA1, 0xA2, 0xA3, 0xA6, 0xA8, *range(0xB0, 0xD8)}  # signs, Greek, accents, level 1
_SAMPLE = 65_536


def decode(data: bytes, encoding: str | None) -> tuple[str, str]:
    """The text of a file, and its encoding. A code page is guessed, and the guess reported."""
    encoding = encoding or _marked_encoding(data)
    if encoding is None:
        text, encoding = _decode_unmarked(data.removeprefix(codecs.BOM_UTF8))
        return text, "utf-8-sig" if data.startswith(codecs.BOM_UTF8) else encoding
    try:
        return data.decode(encoding).removeprefix("\ufeff"), encoding
    except LookupError:
        raise InputError(
            f"{quote(encoding)} is not a text encoding. Give one such as utf-8, cp1252 or gbk."
        ) from None
    except ValueError as error:
        raise InputError(
            f"The file is not valid {encoding} ({error}). Name its encoding with --encoding, "
            "or save it again as UTF-8."
        ) from None


def _marked_encoding(data: bytes) -> str | None:
    for mark, encoding in _MARKS.items():
        if data.startswith(mark):
            return encoding
    # UTF-16 without a mark shows in the digits and separators, where every other byte is zero.
    sample = data[:_SAMPLE]
    even, odd = sample[::2].count(0), sample[1::2].count(0)
    if max(even, odd) > len(sample) / 4 > 4 * min(even, odd):
        return "utf-16-be" if even > odd else "utf-16-le"
    return None


def _decode_unmarked(data: bytes) -> tuple[str, str]:
    sample = data[:_SAMPLE]
    if len(re.findall(rb"[\x01-\x08\x0e-\x19]", sample)) > len(sample) / 50:
        raise InputError("The file is not text. Give a CSV file, a workbook or a saved model.")
    try:
        return data.decode("utf-8"), "utf-8"
    except UnicodeDecodeError:
        pass
    text = data.decode("utf-8", "surrogateescape")
    stray_byte = re.compile("[\udc80-\udcff]")
    strays = sum(1 for _ in stray_byte.finditer(text, 0, _SAMPLE))
    if len(re.findall("[\x80-\ud7ff]", text[:_SAMPLE])) > strays > 0:
        encoding, guess = "utf-8", "UTF-8 with a few letters in cp1252"
        letters = bytes(range(128, 256)).decode("cp1252", "replace")
        text = text.translate(dict(enumerate(letters, start=0xDC80)))
    else:
        encoding = guess = _guess_code_page(data)
        text = data.decode(guess, "replace")
    warn(f"The file is not UTF-8, and was read as {guess}. If names look wrong, give --encoding.")
    return text, encoding


def _guess_code_page(data: bytes) -> str:
    # A table has too few words for statistics to tell Western code pages apart. Their accents
    # and signs stand alone among ASCII letters, whereas other scripts come in runs.
    words = [word for word in re.split(rb"[\x00-\x3f]+", data[:_SAMPLE]) if not word.isascii()]
    if not any(re.search(rb"[\x80-\xff]{3}", word) for word in words):
        return "cp1252"
    sample = b" ".join(words[:-1] if len(data) > _SAMPLE and len(words) > 1 else words)
    shares = {encoding: _everyday_share(sample, encoding) for encoding in _EVERYDAY}
    if max(shares.values()) >= 0.9:
        return max(shares, key=shares.__getitem__)
    from charset_normalizer import from_bytes

    plausible = [page for page in _CODE_PAGES if shares.get(page, 1.0) >= 0.5]
    best = from_bytes(sample, cp_isolation=plausible).best()
    return "cp1252" if best is None else best.encoding


def _everyday_share(sample: bytes, encoding: str) -> float:
    """How much of the text would be in everyday characters.

    East Asian code pages decode each other's bytes without an error, but to rare characters.
    """
    try:
        letters = [letter for letter in sample.decode(encoding) if not letter.isascii()]
    except UnicodeDecodeError:
        return 0.0
    codes = (int.from_bytes(letter.encode(encoding)) for letter in letters)
    return sum(map(_EVERYDAY[encoding], codes)) / max(len(letters), 1)


def _is_everyday_korean(code: int) -> bool:
    if code & 0xFF < 0xA1 or not 0xB0A1 <= code <= 0xC8FE:
        return code & 0xFF >= 0xA1 and code >> 8 in (0xA1, 0xA2, 0xA3, 0xA5, 0xA7)  # signs, units
    # Chinese falls on these syllables too, but as often on a tense start or a rare ending.
    syllable = ord(code.to_bytes(2).decode("cp949")) - 0xAC00
    return syllable // 588 not in (1, 4, 8, 10, 13) and syllable % 28 in (0, 1, 4, 8, 16, 17, 21)


# Each standard sets its signs and its commonest characters apart. On a tie the earlier one wins.
_EVERYDAY: dict[str, Callable[[int], bool]] = {
    "cp949": _is_everyday_korean,
    "gbk": lambda code: code & 0xFF >= 0xA1 and code >> 8 in _GBK_ROWS,
    "cp932": lambda code: 0x8140 <= code <= 0x9872,
    "cp950": lambda code: 0xA140 <= code <= 0xC67E,
}
