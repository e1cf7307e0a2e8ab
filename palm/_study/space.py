"""Turn what a user says of the allowed settings into the arguments of a solve."""

import itertools
import math
import shlex
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

import palm
from palm._algebra.categories import Category
from palm._algebra.expressions import Expression
from palm._algebra.inputs import Inputs
from palm._base.arrays import Bools, Floats
from palm._base.errors import InputError, warn
from palm._study.constraints import parse_constraint
from palm._study.limits import check_confidence
from palm._study.ranges import parse_at_most, split_names
from palm._study.rules import Relation, expression_of
from palm._study.spelling import spell_rule
from palm._study.steps import can_add_up
from palm._study.values import AllowedValues, Restrictions
from palm._tables.links import LabelLink
from palm._tables.mixtures import Mixture, find_mixtures
from palm._tables.text import find, listing, quote, tidy


class AllowedSettings(AllowedValues):
    """Each input's values, and the rules between them. A mistyped flag fails before any fit.

    Args:
        inputs: The model's inputs.
        box: Their default bounds, as a row of lows and a row of highs.
        X: The training inputs.
        outcomes: The names of what the models predict.
        integers: Which inputs the model itself takes as whole numbers.
        links: The columns that a label fixes in the runs.
        logs: The inputs that it sees through `log(x + shift)`, by position, with their shifts.
    """

    def __init__(
        self,
        inputs: Inputs,
        box: Floats,
        X: Floats,
        outcomes: list[str],
        given: Restrictions,
        *,
        integers: Any = False,
        links: Sequence[LabelLink],
        logs: Mapping[int, float],
    ) -> None:
        super().__init__(inputs, box, X, given, integers=integers, logs=logs)
        self.limits = {text: parse_constraint(text, outcomes) for text in given.limits}
        self.confidence = given.confidence
        self._rules: dict[str, list[Relation]] = {}  # by the text of each --constraint
        self._implied: list[Relation] = []  # by the runs
        for text in given.constraints:
            self._add_constraint(text, outcomes)
        if self.confidence is not None:
            check_confidence(self.limits, self._rules, outcomes)
        self._at_most = {text: self._read_at_most(text) for text in given.at_most}
        self.notes: list[str] = []  # on the rules that the runs imply
        self.links = links
        freed = [
            find(typed, self.fields, "input") for typed in split_names(given.unlink, self.fields)
        ]
        for link in links:
            self._hold_link(link, [name for name in link.followers if name not in freed])
        self.mixtures: dict[str, Mixture] = {}  # by their text
        if not given.no_mixture:
            self._hold_mixtures(X)

    def _add_constraint(self, text: str, outcomes: list[str]) -> None:
        self._rules[text] = relations = parse_constraint(text, [*self._fields, *outcomes])
        for relation in relations:
            self._check_steps(relation, text)
        named = sorted({name for relation in relations for name in relation.names})
        if labelled := [name for name in named if isinstance(self._fields.get(name), Category)]:
            raise InputError(f"{quote(labelled[0])} holds labels. Restrict it with --choices.")
        if outcomes and len(named) == 1 and named[0] in self._numeric:
            warn(
                f"{quote(named[0])} is taken as an input that can be set freely. If it is a "
                "measured outcome, use --limit in place of --constraint."
            )

    def _check_steps(self, rule: Relation, text: str) -> None:
        """A search would take long to find that steps cannot add up to a total."""
        if rule.is_equality and rule.coefficients.keys() <= self.steps.keys():
            sizes = [(factor, self.steps[name]) for name, factor in rule.coefficients.items()]
            if not can_add_up(sizes, rule.low):
                raise InputError(
                    f"No multiples of the steps of {listing(rule.names)} make {tidy(text)}. Take "
                    "a finer --step for one of them, or leave one without."
                )

    def _read_at_most(self, text: str) -> tuple[int, list[int]]:
        count, names = parse_at_most(text, list(self._numeric))
        places = [self._numeric[name] for name in names]
        if used := [self.names[i] for i in places if self._low[i] > 0 or self._high[i] < 0]:
            warn(
                f"The range of {listing(used)} leaves out zero, so --at-most always counts that as "
                "used. To allow zero, give --bounds NAME=0:HIGH."
            )
        return count, places

    def _hold_link(self, link: LabelLink, followers: list[str]) -> None:
        """Each follower equals the sum, over the labels, of its value times the label's input."""
        labels = [self.names[column] for column in link.category.columns]
        for name in followers:
            if name in self.steps:
                raise InputError(
                    f"{quote(link.name)} fixes {quote(name)}, so it has no steps of its own. Take "
                    f"it out of --step, or free it with --unlink {shlex.quote(name)}."
                )
            self.followers[name] = link.name
            for column in link.followers[name]:
                pairs = zip(labels, link.values[:, column].tolist(), strict=True)
                terms = {self.names[column]: 1.0} | {label: -v for label, v in pairs if v}
                self._implied.append(Relation(terms, 0.0, 0.0))
            if (position := self._numeric.get(name)) is None:
                continue
            values = np.unique(link.values[:, position])  # as choices, so that none is rounded
            values = values[~self._rules_out(name, values)]
            if not len(values):
                raise InputError(
                    f"{quote(link.name)} fixes {quote(name)}, and no label gives it an allowed "
                    f"value. Allow one that does, or free it with --unlink {shlex.quote(name)}."
                )
            self._choices[name] = values.tolist()
            self._low[position], self._high[position] = values[0], values[-1]
        if followers:
            self.notes.append(
                f"The label in {quote(link.name)} fixes {listing(followers)} in the runs, so it "
                "does in the answer too. --unlink frees a column that can be set by itself."
            )

    def _hold_mixtures(self, X: Floats) -> None:
        """The model knows nothing off a mixture's plane, and no such recipe can be made."""
        own = [rule for rules in self._rules.values() for rule in rules]
        free = [i for name, i in self._numeric.items() if name not in self.followers]
        for mixture in find_mixtures(X, free):
            columns, total = mixture
            parts = [self.names[column] for column in columns]
            if any(rule.limits_sum_of(parts) for rule in own):
                continue
            self._implied.append(rule := Relation(dict.fromkeys(parts, 1.0), total, total))
            text = f"{' + '.join(parts)} = {total:.15g}"
            self._check_steps(rule, text)
            self.mixtures[text] = mixture
            self.notes.append(
                f"The columns {listing(parts)} sum to {total:.15g} in the runs, so the answer is "
                "held to that mixture. --no-mixture frees them."
            )

    def arguments(self, models: Mapping[str, Expression]) -> dict[str, Any]:
        """`bounds`, `integrality` and every constraint but the limits, given each outcome."""
        relations = [*itertools.chain(*self._rules.values()), *self._implied]
        counts = [palm.at_most(*rule) for rule in self._at_most.values()]
        return {
            "bounds": self._bounds(),
            "integrality": self._integer,
            "constraints": [*self.constraints(relations, models), *counts],
        }

    def constraints(
        self, relations: Sequence[Relation], models: Mapping[str, Expression]
    ) -> list[Any]:
        """Some relations as the constraints of a solve, given an expression for each outcome."""
        return [rule for each in relations for rule in self._constraints(each, models)]

    def _constraints(self, relation: Relation, models: Mapping[str, Expression]) -> list[Any]:
        coefficients, low, high = relation
        row = [coefficients.get(name, 0.0) for name in self.names]
        others = [term for term in coefficients if term not in self.names]
        inputs = palm.inputs(len(self.names)) if others else ()
        columns = {**models, **dict(zip(self.names, inputs, strict=False))}
        terms = [coefficients[term] * expression_of(term, columns) for term in others]
        if not terms:
            from scipy.optimize import LinearConstraint

            return [LinearConstraint([row], low, high)]
        if any(row):
            terms.append(palm.linear(row))
        total = sum(terms[1:], terms[0])
        constraints = [total >= low] if low > -math.inf else []
        return [*constraints, total <= high] if high < math.inf else constraints

    def refuse_equalities(self, where: str, *, of_rules: bool = True) -> None:
        """Only a linear equality on the inputs can hold over a region."""
        for text, relations in (self.limits | (self._rules if of_rules else {})).items():
            if any(r.is_equality and not set(r.coefficients) <= set(self.names) for r in relations):
                raise InputError(
                    f"The equality {quote(text)} cannot hold {where}. Give it room, as in "
                    "LOW <= ... <= HIGH."
                )

    def equalities(self) -> list[str]:
        """In words, those that tie numeric inputs together."""
        own = [text for text, rules in self._rules.items() if any(r.is_equality for r in rules)]
        return [*self.mixtures, *map(tidy, own)]

    def spelled_rules(self) -> list[str]:
        """Every rule but the limits, as it was understood: the user's, then those of the runs."""
        counts = [
            f"at most {count} of {', '.join(self.names[i] for i in places)} may differ from zero"
            for count, places in self._at_most.values()
        ]
        links = [f"{name} is set by {leader}" for name, leader in self.followers.items()]
        return [*map(spell_rule, self._rules.values()), *counts, *self.mixtures, *links]

    def broken(self, X: Floats, outcomes: Mapping[str, Floats]) -> dict[str, Bools]:
        """Each rule that the user gave, in words, and which of some measured runs break it."""
        table, broken = {**dict(zip(self.names, X.T, strict=True)), **outcomes}, {}
        for text, relations in (self.limits | self._rules).items():
            broken[tidy(text)] = ~np.all([rule.holds_in(table) for rule in relations], axis=0)
        for text, (count, places) in self._at_most.items():
            broken[f"--at-most {tidy(text)}"] = np.count_nonzero(X[:, places], axis=1) > count
        broken |= self._outside(X)
        return {rule: rows for rule, rows in broken.items() if rows.any()}
