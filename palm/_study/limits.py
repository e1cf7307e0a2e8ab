"""A parsed `--limit` as a statement about uncertain outcomes."""

import math
from collections.abc import Iterable, Mapping, Sequence
from functools import partial

from palm._algebra.expressions import Expression
from palm._base.errors import InputError, warn
from palm._model.certainty import Certainty
from palm._model.confidence import Limit
from palm._study.rules import Form, Relation, add, degree_in, total_of
from palm._tables.text import quote

_MOST_FACTORS = 4  # outcomes in a limit with products: each doubles its constraints

Rules = Mapping[str, Sequence[Relation]]


def limited_outcomes(limits: Rules) -> list[str]:
    return _names(rule for relations in limits.values() for rule in relations)


def _names(relations: Iterable[Relation]) -> list[str]:
    return list(dict.fromkeys(name for rule in relations for name in rule.names))


def limit_of(relations: Sequence[Relation], known: Mapping[str, Certainty]) -> Limit | None:
    """`None` if one of its outcomes has no standard deviation."""
    names = _names(relations)
    if not known.keys() >= set(names):
        return None

    def excess(form: Form, outcomes: Sequence[Expression]) -> Expression:
        total: Expression = total_of(form, dict(zip(names, outcomes, strict=True)))
        return total

    forms = [
        add({None: -sign * end}, dict(rule.coefficients), sign)
        for rule in relations
        for sign, end in ((-1.0, rule.low), (1.0, rule.high))
        if math.isfinite(end)
    ]
    return Limit([partial(excess, form) for form in forms], [known[name] for name in names])


def check_confidence(limits: Rules, rules: Rules, outcomes: Sequence[str]) -> None:
    """Refuse the limits that cannot be given a confidence, before anything is fitted."""
    if not limits:
        raise InputError("--confidence is about each --limit, and there is none. Add one.")
    for text, relations in limits.items():
        if any(rule.is_equality for rule in relations):
            raise InputError(
                f"An uncertain outcome never equals a value exactly, so {quote(text)} can have no "
                "--confidence. Give it room, as in LOW <= ... <= HIGH."
            )
        names = _names(relations)
        for name in names:
            if any(degree_in(rule.coefficients, name) > 1 for rule in relations):
                raise InputError(
                    f"--confidence needs {quote(text)} to be linear in {quote(name)}. Write "
                    "a/b <= 2 as a <= 2*b, and abs(a - 7) <= 1 as 6 <= a <= 8; or add the formula "
                    "to the table as a column, and limit that."
                )
        is_sum = all(term in names for rule in relations for term in rule.coefficients)
        if not is_sum and len(names) > _MOST_FACTORS:
            raise InputError(
                f"With --confidence, a limit with products may name {_MOST_FACTORS} outcomes. Add "
                f"the formula of {quote(text)} to the table as a column, and limit that."
            )
    for text, relations in rules.items():
        if set(_names(relations)) & set(outcomes):
            warn(
                f"--confidence is about each --limit. The --constraint {quote(text)} holds only "
                "for the prediction."
            )
