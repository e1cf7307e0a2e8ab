"""Turn what a user says of the allowed settings into the arguments of a solve."""

import itertools
import math
import shlex
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

import palm
from palm._algebra.categories import Category, Label, as_label
from palm._algebra.expressions import Expression
from palm._algebra.inputs import Inputs, fields_of, names_of
from palm._base.arrays import Bools, Floats
from palm._base.errors import InputError, warn
from palm._study.constraints import parse_constraint
from palm._study.limits import check_confidence
from palm._study.ranges import parse_at_most, parse_bounds, parse_choices, parse_number, split_names
from palm._study.rules import Relation, expression_of
from palm._study.spelling import spell_rule
from palm._study.steps import can_add_up, multiples
from palm._tables.links import Link
from palm._tables.mixtures import Mixture, find_mixtures
from palm._tables.text import find, listing, quote, tidy


@dataclass(frozen=True)
class Restrictions:
    """Which settings are allowed, as typed. Each field is one flag of the command line."""

    bounds: tuple[str, ...]
    integers: tuple[str, ...]
    steps: tuple[str, ...]
    choices: tuple[str, ...]
    constraints: tuple[str, ...]
    at_most: tuple[str, ...]
    limits: tuple[str, ...]
    confidence: float | None
    near_data: bool
    no_mixture: bool
    unlink: tuple[str, ...]


class AllowedSettings:
    """The allowed settings. It needs no fitted model, so a mistyped flag fails before the fit.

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
        links: Sequence[Link],
        logs: Mapping[int, float],
    ) -> None:
        self.names, self._fields, self.logs = names_of(inputs), fields_of(inputs), logs
        self.fields = list(self._fields)  # the names, with each category once
        self._numeric = {name: i for name, i in self._fields.items() if isinstance(i, int)}
        self._low, self._high = np.array(box)
        self._integer = np.full(inputs.dimension, integers)
        self._choices: dict[str, Sequence[Label]] = {
            name: field.labels
            for name, field in self._fields.items()
            if isinstance(field, Category)
        }
        self.limits = {text: parse_constraint(text, outcomes) for text in given.limits}
        self.confidence = given.confidence
        self._rules: dict[str, list[Relation]] = {}  # by the text of each --constraint
        self._implied: list[Relation] = []  # by the runs
        for typed in split_names(given.integers, list(self._numeric)):
            self._integer[self._numeric[find(typed, list(self._numeric), "numeric input")]] = True
        bounded = self._set_bounds(given.bounds)
        for text in given.choices:
            self._set_choices(text, X, bounded)
        self.steps: dict[str, float] = {}
        for text in given.steps:
            self._set_step(text)
        for text in given.constraints:
            self._add_constraint(text, outcomes)
        if self.confidence is not None:
            check_confidence(self.limits, self._rules, outcomes)
        self._at_most = {text: self._read_at_most(text) for text in given.at_most}
        self.notes: list[str] = []  # on the rules that the runs imply
        self.links = links
        self.followers: dict[str, str] = {}  # each input that a label fixes, and that category
        freed = [
            find(typed, self.fields, "input") for typed in split_names(given.unlink, self.fields)
        ]
        for link in links:
            self._hold_link(link, [name for name in link.followers if name not in freed])
        self.mixtures: dict[str, Mixture] = {}  # by their text
        if not given.no_mixture:
            self._hold_mixtures(X)

    def _set_bounds(self, texts: Sequence[str]) -> set[str]:
        bounded = set()
        for text in texts:
            name, low, high = parse_bounds(text, list(self._numeric))
            position = self._numeric[name]
            if name in bounded:
                raise InputError(f"--bounds names {quote(name)} twice. Give it one range.")
            bounded.add(name)
            self._low[position] = low = self._low[position] if low is None else low
            self._high[position] = high = self._high[position] if high is None else high
            if low > high:
                raise InputError(
                    f"{quote(name)} would run from {low:g} down to {high:g}. Write NAME=LOW:HIGH."
                )
        return bounded

    def _set_choices(self, text: str, X: Floats, bounded: set[str]) -> None:
        name, listed = parse_choices(text, list(self._fields))
        if isinstance(position := self._fields[name], Category):
            labels = {as_label(label): label for label in position.labels}
            typed = list(labels) if listed is None else split_names([listed], list(labels))
            allowed = {labels[find(label, list(labels), f"{name} called")] for label in typed}
            self._choices[name] = [label for label in self._choices[name] if label in allowed]
            if not self._choices[name]:
                raise InputError(f"No label of {quote(name)} is in every --choices. Give it one.")
            return
        if listed is None:
            values = np.unique(X[:, position]).tolist()
        else:
            values = sorted({parse_number(item, text) for item in listed.split(",")})
        if name in bounded:
            values = [
                value for value in values if self._low[position] <= value <= self._high[position]
            ]
        if self._integer[position]:
            values = [value for value in values if value.is_integer()]
        if not values:
            raise InputError(f"--bounds or --integer rules out every choice of {quote(name)}.")
        self._choices[name] = values
        self._low[position], self._high[position] = values[0], values[-1]

    def _set_step(self, text: str) -> None:
        name, typed = parse_choices(text, self.fields) if "=" in text else (text, None)
        if typed is None:
            raise InputError(f"Cannot read --step {quote(text)}. Write NAME=SIZE, as in heat=0.5.")
        if isinstance(position := self._fields[name], Category):
            raise InputError(f"{quote(name)} holds labels, which have no steps. Use --choices.")
        if name in self.steps:
            raise InputError(f"--step names {quote(name)} twice. Give it one size.")
        self.steps[name] = step = parse_number(typed, text)
        values = multiples(name, step, self._low[position], self._high[position])
        if name in self._choices:
            values = values[np.isin(values, self._choices[name])]
        if not len(values := values[(values % 1 == 0) | ~self._integer[position]]):
            raise InputError(
                f"No value that --choices or --integer allows {quote(name)} is a multiple of its "
                f"--step, {step:g}. Leave one of them out."
            )
        self._choices[name] = values.tolist()
        self._low[position], self._high[position] = values[0], values[-1]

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

    def _hold_link(self, link: Link, followers: list[str]) -> None:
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

    def _rules_out(self, name: str, values: Floats) -> Bools:
        """Which values of a numeric input its bounds, choices or integrality forbid."""
        position = self._numeric[name]
        nearest = values.round() if self._integer[position] else values
        if name in self.steps:  # a run that was made between two steps is as good as on one
            low, high = self._low[position], self._high[position]
            return np.asarray(np.abs(values.clip(low, high) - values) > 0.5 * self.steps[name])
        if name in self._choices:
            levels = np.array(self._choices[name], np.float64)
            nearest = levels[np.searchsorted((levels[1:] + levels[:-1]) / 2, values)]
        misses = np.abs(nearest.clip(self._low[position], self._high[position]) - values)
        return np.asarray(misses > 1e-9 * np.abs(values))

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
            self._check_steps(rule, " + ".join(parts) + f" = {total:.15g}")
            self.mixtures[f"{' + '.join(parts)} = {total:.15g}"] = mixture
            self.notes.append(
                f"The columns {listing(parts)} sum to {total:.15g} in the runs, so the answer is "
                "held to that mixture. --no-mixture frees them."
            )

    def arguments(self, models: Mapping[str, Expression]) -> dict[str, Any]:
        """`bounds`, `integrality` and every constraint but the limits, given each outcome."""
        ranges = {name: (self._low[i], self._high[i]) for name, i in self._numeric.items()}
        choices = {
            name: palm.Choice(np.array(values) if name in self._numeric else values)
            for name, values in self._choices.items()
        }
        relations = [*itertools.chain(*self._rules.values()), *self._implied]
        counts = [palm.at_most(*rule) for rule in self._at_most.values()]
        return {
            "bounds": [(ranges | choices)[name] for name in self._fields],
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

    def integers(self) -> list[str]:
        """The numeric inputs that take whole numbers."""
        return [name for name, position in self._numeric.items() if self._integer[position]]

    def field(self, name: str) -> int | Category:
        """The position of a numeric input, or a category."""
        return self._fields[name]

    def by_position(self, entries: Mapping[str, Any]) -> dict[int, Any]:
        """A dict by input, as the library takes it even of a model whose inputs have no names."""
        return {self.fields.index(name): entry for name, entry in entries.items()}

    def ranges(self) -> dict[str, tuple[float, float]]:
        """The least and the greatest allowed value of each numeric input."""
        low = np.where(self._integer, np.ceil(self._low), self._low)
        high = np.where(self._integer, np.floor(self._high), self._high)
        return {name: (float(low[i]), float(high[i])) for name, i in self._numeric.items()}

    def broken(self, X: Floats, outcomes: Mapping[str, Floats]) -> dict[str, Bools]:
        """Each rule that the user gave, in words, and which of some measured runs break it."""
        table, broken = {**dict(zip(self.names, X.T, strict=True)), **outcomes}, {}
        for text, relations in (self.limits | self._rules).items():
            broken[tidy(text)] = ~np.all([rule.holds_in(table) for rule in relations], axis=0)
        for text, (count, places) in self._at_most.items():
            broken[f"--at-most {tidy(text)}"] = np.count_nonzero(X[:, places], axis=1) > count
        for name, field in self._fields.items():
            if isinstance(field, Category):
                nearest = X[:, field.columns] @ field.table.T - 0.5 * (field.table**2).sum(axis=1)
                fits = np.array([label in self._choices[name] for label in field.labels])
                broken[f"the choices of {name}"] = ~fits[nearest.argmax(axis=1)]
            else:
                broken[f"the allowed values of {name}"] = self._rules_out(name, X[:, field])
        return {rule: rows for rule, rows in broken.items() if rows.any()}

    def is_chosen(self, name: str) -> bool:
        """Whether the input takes only values from a list."""
        return name in self._choices

    def choices_within(self, name: str, low: Any = None, high: Any = None) -> list[Label]:
        """The values of such an input: all, or those between two numbers."""
        return [value for value in self._choices[name] if low is None or low <= value <= high]

    def on_bounds(self, x: Floats) -> dict[str, str]:
        """The free inputs that sit on their "lower" or "upper" bound."""
        sides = {}
        for name, ends in self.ranges().items():
            if name in self.followers:
                continue
            low, high, value = values = np.array([*ends, x[self._numeric[name]]])
            if (shift := self.logs.get(self._numeric[name])) is not None:
                low, high, value = np.log(values + shift)
            for side, end in (("lower", low), ("upper", high)):
                if low < high and abs(value - end) <= 1e-7 * (high - low):
                    sides[name] = side
        return sides
