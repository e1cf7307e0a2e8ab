"""What `--objective` asks for: a formula of the outcomes and the settings."""

from collections.abc import Sequence
from typing import NamedTuple

from palm._algebra.categories import Category
from palm._algebra.inputs import Inputs, fields_of
from palm._base.errors import InputError
from palm._study.constraints import parse_objective
from palm._study.rules import Form, names_in
from palm._tables.text import quote, tidy


class Formula(NamedTuple):
    """A parsed objective. Its name is the text as typed, or the column's if it is just one."""

    name: str
    form: Form

    @property
    def names(self) -> list[str]:
        """The columns that it mentions."""
        return names_in(self.form)


def read_formula(
    text: str | None, inputs: Inputs, outcomes: Sequence[str], ignored: dict[str, str]
) -> Formula | None:
    """`None` if the objective is just the target, which is the first of `outcomes`.

    `ignored` holds the columns that were left out, and why.
    """
    if text is None:
        return None
    fields = fields_of(inputs)
    form = parse_objective(text, [*fields, *outcomes, *ignored])
    for name in (names := names_in(form)):
        if name in ignored:
            raise InputError(
                f"{quote(name)} is in --objective, but was left out: it {ignored[name]}. "
                "Make it a setting with --inputs, or an outcome with --target or --limit."
            )
        if isinstance(fields.get(name), Category):
            raise InputError(
                f"{quote(name)} holds labels, and --objective needs numbers. "
                "Add a column with the number for each label, such as its price."
            )
    if form == {outcomes[0]: 1.0}:
        return None
    return Formula(names[0] if form == {names[0]: 1.0} else tidy(text), form)
