"""Write a parsed rule as text again. It shows how the rule was read, and parses to the same."""

import math
import re
from collections.abc import Mapping, Sequence
from typing import Any

from palm._study.rules import FUNCTIONS, Operation, Relation

# A name that needs no quotes: words, and then perhaps a unit in brackets.
_PLAIN = re.compile(r"[^\W\d][\w ]*( ?\([^()]*\)| ?\[[^\[\]]*\])*")


def spell_rule(relations: Sequence[Relation]) -> str:
    """Such as `Yield (%) >= 80`. A chain becomes its comparisons, joined by `and`."""
    return " and ".join(map(_comparison, relations))


def spell_form(form: Mapping[Any, float]) -> str:
    """Such as `Yield (%) / Time (min) - 2 * Cost`."""
    text = "".join(
        f" {'-' if factor < 0 else '+'} {_multiple(term, abs(factor))}"
        for term, factor in form.items()
    )
    return "-" + text[3:] if text.startswith(" -") else text[3:]


def _comparison(relation: Relation) -> str:
    coefficients, low, high = relation
    if all(factor < 0 for factor in coefficients.values()):
        coefficients, low, high = {term: -own for term, own in coefficients.items()}, -high, -low
    sign = "=" if low == high else "<=" if low == -math.inf else ">="
    return f"{spell_form(coefficients)} {sign} {_number(high if sign == '<=' else low)}"


def _multiple(term: str | Operation | None, factor: float) -> str:
    if term is None:
        return _number(factor)
    return _term(term) if factor == 1 else f"{_number(factor)} * {_term(term)}"


def _term(term: str | Operation) -> str:
    if not isinstance(term, Operation):
        mark = "" if _PLAIN.fullmatch(term) else next((m for m in "\"'`" if m not in term), "")
        return f"{mark}{term}{mark}"
    operands = [dict(items) for items in term.operands]
    if term.name in FUNCTIONS:
        return f"{term.name}({', '.join(map(spell_form, operands))})"
    return f" {term.name} ".join(map(_operand, operands))


def _operand(form: Mapping[Any, float]) -> str:
    """In brackets, unless it is one name, function or number without a sign."""
    (term, factor), *others = form.items()
    is_operator = isinstance(term, Operation) and term.name not in FUNCTIONS
    is_atom = not others and not is_operator and (factor >= 0 if term is None else factor == 1)
    return spell_form(form) if is_atom else f"({spell_form(form)})"


def _number(value: float) -> str:
    return f"{value + 0.0:.15g}"
