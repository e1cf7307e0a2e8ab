"""The values that each input may take by itself: its range, steps, choices or labels."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

import palm
from palm._algebra.categories import Category, Label, as_label
from palm._algebra.inputs import Inputs, fields_of, names_of
from palm._base.arrays import Bools, Floats
from palm._base.errors import InputError
from palm._study.ranges import parse_bounds, parse_choices, parse_number, split_names
from palm._study.steps import multiples
from palm._tables.text import find, quote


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


class AllowedValues:
    """What `--bounds`, `--integer`, `--choices` and `--step` leave of each input.

    Attributes:
        names: Of the model's columns, where a category has one for each label.
        fields: The names, with each category once.
        followers: Each input that a label fixes, and that label's category.
    """

    def __init__(
        self,
        inputs: Inputs,
        box: Floats,
        X: Floats,
        given: Restrictions,
        *,
        integers: Any,
        logs: Mapping[int, float],
    ) -> None:
        self.names, self._fields, self.logs = names_of(inputs), fields_of(inputs), logs
        self.fields = list(self._fields)
        self._numeric = {name: i for name, i in self._fields.items() if isinstance(i, int)}
        self._low, self._high = np.array(box)
        self._integer = np.full(inputs.dimension, integers)
        self._choices: dict[str, Sequence[Label]] = {
            name: field.labels
            for name, field in self._fields.items()
            if isinstance(field, Category)
        }
        self.followers: dict[str, str] = {}
        for typed in split_names(given.integers, list(self._numeric)):
            self._integer[self._numeric[find(typed, list(self._numeric), "numeric input")]] = True
        bounded = self._set_bounds(given.bounds)
        for text in given.choices:
            self._set_choices(text, X, bounded)
        self.steps: dict[str, float] = {}
        for text in given.steps:
            self._set_step(text)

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

    def _bounds(self) -> list[Any]:
        """As a solve takes them."""
        ranges = {name: (self._low[i], self._high[i]) for name, i in self._numeric.items()}
        choices = {
            name: palm.Choice(np.array(values) if name in self._numeric else values)
            for name, values in self._choices.items()
        }
        return [(ranges | choices)[name] for name in self._fields]

    def _outside(self, X: Floats) -> dict[str, Bools]:
        """Each input's restriction, in words, and which of some measured runs break it."""
        broken = {}
        for name, field in self._fields.items():
            if isinstance(field, Category):
                nearest = X[:, field.columns] @ field.table.T - 0.5 * (field.table**2).sum(axis=1)
                fits = np.array([label in self._choices[name] for label in field.labels])
                broken[f"the choices of {name}"] = ~fits[nearest.argmax(axis=1)]
            else:
                broken[f"the allowed values of {name}"] = self._rules_out(name, X[:, field])
        return broken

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
