"""Parse linear constraints on named columns. The text is never evaluated as code.

    constraint := sum (("<=" | ">=" | "=") sum)+
    sum        := product (("+" | "-") product)*
    product    := factor (("*" | "/")? factor)*
    factor     := ("+" | "-")* (number | name | "(" sum ")")

Real names hold spaces, digits and signs, as in `Qtot(uL/min)`, so the text cannot be split at
operators first. At each point the longest known name wins, and quotes settle any doubt.
"""

import math
import re
import unicodedata
from collections.abc import Iterator, Sequence
from typing import NamedTuple, NoReturn, TypeAlias

from palm._base.errors import InputError
from palm._tables.text import find, fold, quote, tidy, without_unit

MAX_LENGTH = 10_000
MAX_DEPTH = 20

_SIGNS = str.maketrans({"≤": "<=", "≥": ">=", "\u2212": "-", "\u00d7": "*"})
_NUMBER = re.compile(r"([0-9]+\.?[0-9]*|\.[0-9]+)([eE][+-]?[0-9]+)?")
_OPERATOR = re.compile(r"<=|>=|==|[-+*/()=<>]")
_QUOTED = re.compile(r"""(["'`])(.*?)\1""")
_UNKNOWN = re.compile(r"[^-+*<>=]*")

_Form: TypeAlias = dict[str | None, float]
"""A linear form: the coefficient of each name, and the constant under `None`."""


class Relation(NamedTuple):
    """`low <= sum(coefficient * column) <= high`."""

    coefficients: dict[str, float]
    low: float
    high: float


class _Token(NamedTuple):
    kind: str  # "name", "number", "end", or the operator itself
    text: str


def parse_constraint(text: str, names: Sequence[str]) -> list[Relation]:
    """One relation for each comparison in `text`, so two for `1 <= a + b <= 2`."""
    if len(text) > MAX_LENGTH:
        raise InputError(f"A constraint may have {MAX_LENGTH:,} characters. Shorten this one.")
    try:
        return _Parser(list(_tokens(text, names))).relations()
    except InputError as error:
        raise InputError(f"Cannot read the constraint {quote(text)}. {error}") from None


def _tokens(text: str, names: Sequence[str]) -> Iterator[_Token]:
    spellings = {fold(spelling) for name in names for spelling in (name, without_unit(name))}
    rest = tidy(text)
    while rest := rest.lstrip():
        rest = rest[0].translate(_SIGNS) + rest[1:]
        length = _name_length(rest, spellings)
        number = _NUMBER.match(rest)
        if quoted := _QUOTED.match(rest):
            token, length = _Token("name", find(quoted[2], names, "column")), quoted.end()
        elif number and number.end() >= length:
            token, length = _Token("number", number[0]), number.end()
        elif length > 1 or (length and not _OPERATOR.match(rest)):
            token = _Token("name", find(rest[:length], names, "column"))
        elif operator := _OPERATOR.match(rest):
            token, length = _Token(operator[0].replace("==", "="), operator[0]), operator.end()
        else:
            length = next(_UNKNOWN.finditer(rest)).end()
            if rest[0] in ",^%":
                raise InputError(f"{rest[0]!r} has no meaning here. Write sums such as a + 0.5*b.")
            token = _Token("name", find(rest[:length].strip(), names, "column"))
        yield token
        rest = rest[length:]
    yield _Token("end", "the end")


def _name_length(text: str, spellings: set[str]) -> int:
    """The length of the longest name that `text` starts with and that ends a word, or 0."""
    longest, folded = 0, ""
    for end, letter in enumerate(text, start=1):
        folded += fold(letter)
        if not any(spelling.startswith(folded) for spelling in spellings):
            break
        splits_word = _is_letter(letter) and _is_letter(text[end : end + 1])
        if folded and folded in spellings and letter != " " and not splits_word:
            longest = end
    return longest


def _is_letter(letter: str) -> bool:
    return letter == "_" or (letter != "" and unicodedata.category(letter)[0] in "LNM")


class _Parser:
    def __init__(self, tokens: list[_Token]) -> None:
        self._tokens = tokens[::-1]

    def relations(self) -> list[Relation]:
        relations = []
        left = self._sum(depth=0)
        while comparison := self._take("<=", ">=", "="):
            right = self._sum(depth=0)
            relations.append(_relation(_add(left, right, -1.0), comparison.kind))
            left = right
        if self._take("<", ">"):
            raise InputError("A strict inequality may have no best point. Write <= or >= instead.")
        if not relations or self._tokens[-1].kind != "end":
            self._expected("+, -, <=, >= or =")
        return relations

    def _sum(self, depth: int) -> _Form:
        form = self._product(depth)
        while sign := self._take("+", "-"):
            form = _add(form, self._product(depth), 1.0 if sign.kind == "+" else -1.0)
        return form

    def _product(self, depth: int) -> _Form:
        form = self._factor(depth)
        while self._tokens[-1].kind in ("*", "/", "name", "("):
            operator = self._take("*", "/")
            other = self._factor(depth)
            divides = operator is not None and operator.kind == "/"
            if not divides and form.keys() == {None}:
                form, other = other, form
            if other.keys() != {None}:
                raise InputError(
                    "It multiplies or divides by a column, but must be linear. "
                    "Write a/b <= 2 as a <= 2*b."
                )
            if divides and other[None] == 0:
                raise InputError("It divides by zero.")
            factor = other[None]
            form = {
                key: value / factor if divides else value * factor for key, value in form.items()
            }
        return form

    def _factor(self, depth: int) -> _Form:
        sign = 1.0
        while token := self._take("+", "-"):
            sign *= 1.0 if token.kind == "+" else -1.0
        if token := self._take("number"):
            return {None: sign * float(token.text)}
        if token := self._take("name"):
            return {token.text: sign}
        if not self._take("("):
            self._expected("a number or a column")
        if depth == MAX_DEPTH:
            raise InputError(f"Its brackets are more than {MAX_DEPTH} deep. Multiply them out.")
        form = self._sum(depth + 1)
        if not self._take(")"):
            self._expected("a closing bracket")
        return _add({}, form, sign)

    def _take(self, *kinds: str) -> _Token | None:
        return self._tokens.pop() if self._tokens[-1].kind in kinds else None

    def _expected(self, what: str) -> NoReturn:
        token = self._tokens[-1]
        found = token.text if token.kind == "end" else quote(token.text)
        raise InputError(f"Expected {what}, but found {found}. Write it like a + 2*b <= 5.")


def _add(left: _Form, right: _Form, factor: float) -> _Form:
    return left | {key: left.get(key, 0.0) + factor * value for key, value in right.items()}


def _relation(difference: _Form, comparison: str) -> Relation:
    if not all(map(math.isfinite, difference.values())):
        raise InputError("A number in it is too large. Use smaller units.")
    coefficients = {name: value for name, value in difference.items() if name and value}
    if not coefficients:
        raise InputError("It depends on no column. Put quotes around a name that is a number.")
    limit = 0.0 - difference.get(None, 0.0)
    low = -math.inf if comparison == "<=" else limit
    high = math.inf if comparison == ">=" else limit
    return Relation(coefficients, low, high)
