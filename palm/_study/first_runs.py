"""The first runs of a campaign, from what a user says of the allowed settings."""

from __future__ import annotations

import itertools
from collections.abc import Sequence
from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np

import palm
from palm._algebra.categories import MAX_LABELS, Category, Label, as_label
from palm._algebra.inputs import Inputs, settings_at
from palm._api.solve import read_request
from palm._base.arrays import Floats
from palm._base.errors import InputError, warn
from palm._model.record import MAX_INPUTS
from palm._study.ranges import parse_bounds, split_list, split_names
from palm._study.space import AllowedSettings
from palm._study.values import Restrictions
from palm._tables.bookkeeping import judge_numbers
from palm._tables.numbers import is_blank, is_number
from palm._tables.rows import distinct_rows
from palm._tables.text import find, listing, quote, tidy

if TYPE_CHECKING:  # it loads the compiler
    from palm._problem.problem import Problem


def first_runs(
    given: Restrictions, logs: Sequence[str], count: int, seed: int
) -> list[dict[str, Label]]:
    """The settings of each run. `--bounds` and `--choices` name the inputs, in that order."""
    from palm._api.design import design  # loads the compiler

    inputs = _inputs(given)
    box = np.tile([[-np.inf], [np.inf]], inputs.dimension)
    space = AllowedSettings(
        inputs, box, box[:0], [], replace(given, no_mixture=True), links=(), logs={}
    )
    arguments = space.arguments({})
    bounds = arguments.pop("bounds")
    for category in inputs.categories:
        bounds[category.columns[0]] = palm.Choice(category.codes)
    request = read_request("design", arguments | {"progress": False, "backend": "native"})
    problem = request.problem(palm.linear(np.zeros(inputs.dimension)), bounds, maximize=False)
    coded = tuple(category.columns[0] for category in inputs.categories)
    domain = replace(problem.domain, log_shifts=_log_shifts(space, logs), coded=coded)
    points = design(replace(problem, domain=domain), count, seed, request)
    if len(points) == count:
        _repeat_in_counters(problem, points, space.names)
    else:
        warn(
            f"The rules allow only {len(points):,} different setting{'s' * (len(points) > 1)} "
            f"that palm could find, so some of the {count:,} runs are repeats."
        )
    runs = [settings_at(inputs, point) for point in np.resize(points, (count, inputs.dimension))]
    for name in (space.names[column] for column in coded):
        if len({run[name] for run in runs}) > 0.8 * count:
            warn(
                f"The labels of {quote(name)} hardly repeat in {count} runs, so a fit would leave "
                "that column out. Plan more runs, or give its --choices then too."
            )
    return runs


def _repeat_in_counters(problem: Problem, points: Floats, names: Sequence[str]) -> None:
    """A table's 1 to 12, each once, is taken to number its rows. So one value is run twice."""
    rows = np.arange(len(points))
    for column, name in enumerate(names):
        values, others = points[:, column], list(np.delete(points, column, axis=1).T)
        suspicion = judge_numbers(name, values, others, 0.0 * values, rows, first=column == 0)
        if column in problem.domain.coded or not (suspicion and suspicion.sure):
            continue
        for row, neighbour in itertools.pairwise(values.argsort()[1:]):  # the ends stay
            changed = points.copy()
            changed[row, column] = values[neighbour]
            if problem.judge(changed[[row]])[0][0] and len(distinct_rows(changed)) == len(rows):
                points[:] = changed
                break


def _inputs(given: Restrictions) -> Inputs:
    names, categories = [], []
    for text in given.bounds:
        name = _name(text.rpartition("=")[0], text, "--bounds", "NAME=LOW:HIGH")
        if None in parse_bounds(text, [name]):
            raise InputError(f"A design needs both ends of {quote(name)}. Write NAME=LOW:HIGH.")
        names += [name] * (name not in names)
    for text in given.choices:
        typed, _, listed = text.partition("=")
        name = _name(typed if listed else "", text, "--choices", "NAME=A,B,C")
        labels = list(dict.fromkeys(map(tidy, split_list(listed))))
        if all(map(is_number, labels)):
            names += [name] * (name not in names)
            continue
        if name in names:
            raise InputError(f"{quote(name)} has labels, and other values too. Name it once.")
        if blanks := list(filter(is_blank, labels)):
            raise InputError(
                f"A table reads {listing(blanks)} as an empty cell. Rename that label."
            )
        if len(labels) > MAX_LABELS:
            raise InputError(f"{quote(name)} has more than {MAX_LABELS} labels. Group them.")
        if numbers := list(filter(is_number, labels)):
            warn(
                f"In --choices, {listing(numbers)} is taken as a label of {quote(name)}. If a "
                'label holds a comma, put it in double quotes, as in "1,4-dioxane".'
            )
        codes = tuple(map(float, range(len(labels))))
        categories.append(Category(name, tuple(map(as_label, labels)), (len(names),), codes))
        names.append(name)
    if not 0 < len(names) <= MAX_INPUTS:
        raise InputError(
            f"A design needs 1 to {MAX_INPUTS} inputs. Name them as in --bounds heat=40:90 "
            "--choices solvent=water,ethanol."
        )
    return Inputs(len(names), tuple(names), tuple(categories))


def _name(typed: str, text: str, flag: str, example: str) -> str:
    if not (name := tidy(typed)) or is_number(name):
        raise InputError(f"Cannot read {flag} {quote(text)}. Write {example}, with a word as NAME.")
    return name


def _log_shifts(space: AllowedSettings, logs: Sequence[str]) -> dict[int, float]:
    ranges = space.ranges()
    names = [
        find(typed, list(ranges), "numeric input") for typed in split_names(logs, list(ranges))
    ]
    for name in names:
        if not ranges[name][0] > 0:
            raise InputError(
                f"{quote(name)} goes down to {ranges[name][0]:g}, where it has no logarithm. Raise "
                "its lower bound, or take it out of --log."
            )
    return {space.names.index(name): 0.0 for name in names}
