"""Parse constraints and objectives on named columns. The text is never evaluated as code.

    constraint := sum (("<=" | ">=" | "=") sum)+
    sum        := product (("+" | "-") product)*
    product    := factor (("*" | "/")? factor)*
    factor     := ("+" | "-")* atom (("^" | "**") factor)?
    atom       := number | name | "(" sum ")" | function "(" sum ("," sum)* ")"

Real names hold spaces, digits and signs, as in `Qtot(uL/min)`, so the text cannot be split at
operators first. At each point the longest known name wins, and quotes settle any doubt.
"""

import re
import unicodedata
from collections.abc import Iterator, Sequence
from typing import NamedTuple, NoReturn

from palm._base.errors import InputError
from palm._study.rules import FUNCTIONS, Form, Relation, add, checked, multiply, operate, relation
from palm._tables.text import find, fold, quote, tidy, without_unit

MAX_LENGTH = 10_000
MAX_DEPTH = 20
MAX_OPERATIONS = 200  # that are not linear

_SIGNS = str.maketrans({"≤": "<=", "≥": ">=", "\u2212": "-", "\u00d7": "*"})
_NUMBER = re.compile(r"([0-9]+\.?[0-9]*|\.[0-9]+)([eE][+-]?[0-9]+)?")
_OPERATOR = re.compile(r"<=|>=|==|\*\*|[-+*/^(),=<>]")
_FUNCTION = re.compile(rf"({'|'.join(FUNCTIONS)})\s*\(", re.IGNORECASE | re.ASCII)
_SYNONYMS = {"==": "=", "**": "^"}
_QUOTED = re.compile(r"""(["'`])(.*?)\1""")
_STRAY = re.compile(r"[%;&]|and\b", re.IGNORECASE)
_UNKNOWN = re.compile(r"[^-+*^<>=]*")


class _Token(NamedTuple):
    kind: str  # "name", "number", "function", "end", or the operator itself
    text: str


def parse_constraint(text: str, names: Sequence[str]) -> list[Relation]:
    """One relation for each comparison in `text`, so two for `1 <= a + b <= 2`."""
    if len(text) > MAX_LENGTH:
        raise InputError(f"A constraint may have {MAX_LENGTH:,} characters. Shorten this one.")
    try:
        return _Parser(list(_tokens(text, names)), "a + 2*b <= 5").relations()
    except InputError as error:
        raise InputError(f"Cannot read the constraint {quote(text)}. {error}") from None


def parse_objective(text: str, names: Sequence[str]) -> Form:
    """A sum, such as `yield * flow - 2 * cost`."""
    if len(text) > MAX_LENGTH:
        raise InputError(f"An objective may have {MAX_LENGTH:,} characters. Shorten this one.")
    try:
        return _Parser(list(_tokens(text, names)), "a * b - 2*c").objective()
    except InputError as error:
        raise InputError(f"Cannot read the objective {quote(text)}. {error}") from None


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
        elif (function := _FUNCTION.match(rest)) and length < len(function[1]):
            token, length = _Token("function", function[1].lower()), function.end()
        elif length > 1 or (length and not _OPERATOR.match(rest)):
            token = _Token("name", find(rest[:length], names, "column"))
        elif operator := _OPERATOR.match(rest):
            kind = _SYNONYMS.get(operator[0], operator[0])
            token, length = _Token(kind, operator[0]), operator.end()
        elif stray := _STRAY.match(rest):
            raise _meaningless(stray[0])
        else:
            length = next(_UNKNOWN.finditer(rest)).end()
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
    def __init__(self, tokens: list[_Token], example: str) -> None:
        self._tokens, self._example = tokens[::-1], example
        self._operations = 0

    def objective(self) -> Form:
        form = self._sum(depth=0)
        if self._take("<=", ">=", "=", "<", ">"):
            raise InputError("It holds a comparison. Give that to --limit or --constraint.")
        if self._tokens[-1].kind != "end":
            self._expected("+, -, * or /")
        return checked(form)

    def relations(self) -> list[Relation]:
        relations = []
        left = self._sum(depth=0)
        while comparison := self._take("<=", ">=", "="):
            right = self._sum(depth=0)
            relations.append(relation(add(left, right, -1.0), comparison.kind))
            left = right
        if self._take("<", ">"):
            raise InputError("A strict inequality may have no best point. Write <= or >= instead.")
        if not relations or self._tokens[-1].kind != "end":
            self._expected("+, -, <=, >= or =")
        return relations

    def _sum(self, depth: int) -> Form:
        form = self._product(depth)
        while sign := self._take("+", "-"):
            form = add(form, self._product(depth), 1.0 if sign.kind == "+" else -1.0)
        return form

    def _product(self, depth: int) -> Form:
        form = self._factor(depth)
        while self._tokens[-1].kind in ("*", "/", "name", "function", "("):
            operator, following = self._take("*", "/"), self._tokens[-1].text
            other = self._factor(depth)
            if operator is None and form.keys() != {None} and other.keys() != {None}:
                raise InputError(f"A sign is missing before {quote(following)}. Write * or +.")
            divides = operator is not None and operator.kind == "/"
            self._count(other.keys() != {None} and (divides or form.keys() != {None}))
            form = multiply(form, other, divides=divides)
        return form

    def _factor(self, depth: int) -> Form:
        if depth > MAX_DEPTH:
            raise InputError(f"Its brackets are more than {MAX_DEPTH} deep. Multiply them out.")
        sign = 1.0
        while token := self._take("+", "-"):
            sign *= 1.0 if token.kind == "+" else -1.0
        form = self._atom(depth)
        if self._take("^"):
            self._count(True)
            form = operate("^", [form, self._factor(depth + 1)])
        return add({}, form, sign)

    def _atom(self, depth: int) -> Form:
        if token := self._take("number"):
            return {None: float(token.text)}
        if token := self._take("name"):
            return {token.text: 1.0}
        if not (opening := self._take("(", "function")):
            self._expected("a number or a column")
        arguments = [self._sum(depth + 1)]
        while opening.kind == "function" and self._take(","):
            arguments.append(self._sum(depth + 1))
        if not self._take(")"):
            self._expected("a closing bracket")
        self._count(opening.kind == "function")
        return operate(opening.text, arguments) if opening.kind == "function" else arguments[0]

    def _count(self, is_nonlinear: bool) -> None:
        self._operations += is_nonlinear
        if self._operations > MAX_OPERATIONS:
            raise InputError(f"It has over {MAX_OPERATIONS} products and functions. Simplify it.")

    def _take(self, *kinds: str) -> _Token | None:
        return self._tokens.pop() if self._tokens[-1].kind in kinds else None

    def _expected(self, what: str) -> NoReturn:
        token = self._tokens[-1]
        if token.kind == ",":
            raise _meaningless(",")
        found = token.text if token.kind == "end" else quote(token.text)
        raise InputError(f"Expected {what}, but found {found}. Write it like {self._example}.")


def _meaningless(sign: str) -> InputError:
    cure = "Give each rule a flag of its own"
    if sign == "%":
        cure = "Write a number as the table has it, without its unit"
    elif sign == ",":
        cure = "Write decimals with a point, and give each rule a flag of its own"
    return InputError(f"{sign!r} has no meaning here. {cure}.")
