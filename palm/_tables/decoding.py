"""Turn a text file's bytes into characters."""

import codecs
import re

from palm._base.errors import InputError
from palm._tables.text import note, quote

# UTF-32 comes first, because its little-endian mark starts with UTF-16's.
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_CODE_PAGES = ["cp1251", "cp1253", "cp932", "gbk", "cp949", "cp950", "cp1250", "cp1252"]
_SAMPLE = 65_536


def decode(data: bytes, encoding: str | None) -> str:
    """The text of a file. A code page has to be guessed, and the guess is reported."""
    encoding = encoding or _marked_encoding(data)
    if encoding is None:
        return _decode_unmarked(data.removeprefix(codecs.BOM_UTF8))
    try:
        return data.decode(encoding).removeprefix("\ufeff")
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


def _decode_unmarked(data: bytes) -> str:
    sample = data[:_SAMPLE]
    if len(re.findall(rb"[\x01-\x08\x0e-\x19]", sample)) > len(sample) / 50:
        raise InputError("The file is not text. Give a CSV, TSV or xlsx table, or a saved model.")
    try:
        return data.decode("utf-8")
    except UnicodeDecodeError:
        pass
    text = data.decode("utf-8", "surrogateescape")
    stray_byte = re.compile("[\udc80-\udcff]")
    strays = sum(1 for _ in stray_byte.finditer(text, 0, _SAMPLE))
    if len(re.findall("[\x80-\ud7ff]", text[:_SAMPLE])) > strays > 0:
        guess = "UTF-8 with a few letters in cp1252"
        letters = bytes(range(128, 256)).decode("cp1252", "replace")
        text = text.translate(dict(enumerate(letters, start=0xDC80)))
    else:
        guess = _guess_code_page(data)
        text = data.decode(guess, "replace")
    note(f"The file is not UTF-8, and was read as {guess}. If names look wrong, give --encoding.")
    return text


def _guess_code_page(data: bytes) -> str:
    # A table has too few words for statistics to tell Western code pages apart. Their accents
    # and signs stand alone among ASCII letters, whereas other scripts come in runs.
    words = [word for word in re.split(rb"[\x00-\x3f]+", data[:_SAMPLE]) if not word.isascii()]
    if not any(re.search(rb"[\x80-\xff]{3}", word) for word in words):
        return "cp1252"
    from charset_normalizer import from_bytes

    best = from_bytes(b" ".join(words), cp_isolation=_CODE_PAGES).best()
    return "cp1252" if best is None else best.encoding
