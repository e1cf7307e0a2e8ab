"""Warn when a proved optimum should not be believed: the proof is only about the model."""

import re
import shlex
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from palm._algebra.expressions import inputs_of
from palm._algebra.inputs import fields_of
from palm._base.arrays import Bools, Floats
from palm._base.errors import warn
from palm._display.figures import roughly
from palm._model.quality import INTERVAL, Quality
from palm._study.study import Study
from palm._tables.text import listing, names_a_share, quote, tidy, without_unit

UNSURE = 1.5  # times the standard deviation at a run that is left out
_SLACK = 1e-3  # of a range
_OVERSHOOT = 1.1  # a measured share may pass its whole by so much
_CROWDED = 0.9  # outcomes that reach this share of 100, and stop there, suggest a percentage
_PERCENT = re.compile(r"[%\uff05]|percent|(?<![a-z])pct(?![a-z])", re.I)


def warn_of_overconfidence(name: str, quality: Quality | None) -> None:
    """If the fit's intervals miss too many of the runs that are left out."""
    if quality is not None and quality.overconfident:
        warn(
            f"The model of {quote(name)} is too sure of itself: its {INTERVAL:.0%} intervals hold "
            f"only {quality.coverage:.0%} of left-out runs. Chances and --confidence widen them, "
            "but are rough. Look for mistyped runs, add runs, or try --log or another --kernel."
        )


def beyond(study: Study, X: Floats) -> dict[str, Bools]:
    """Which points are outside the runs' range, for each input in which any is."""
    low, high = study.runs.X.min(axis=0), study.runs.X.max(axis=0)
    slack = np.tile(_SLACK * (high - low), (2, 1))
    for position, shift in study.space.logs.items():
        slack[0, position] = min(slack[0, position], _SLACK * (low[position] + shift))
    marks = np.maximum(low - slack[0] - X, X - high - slack[1]) > 1e-12 * np.abs(X)
    fields = fields_of(inputs_of(study.model)).items()
    return {name: marks[:, at] for name, at in fields if isinstance(at, int) and marks[:, at].any()}


def warn_of_extrapolation(study: Study, points: Sequence[Floats]) -> None:
    """If a point is beyond the runs' range, or the model is far less sure there than at a run."""
    if not points:
        return
    X = np.array(points)
    if (marks := beyond(study, X)) and study.runs.outcomes:
        subject = extrapolations(np.any(list(marks.values()), axis=0))
        warn(f"{subject}, beyond every run in {listing(list(marks))}.")
    doubts = {name: _doubts(study, name, X) for name in study.models}
    name = max(doubts, key=lambda name: doubts[name].max())
    if (doubt := doubts[name].max()) > UNSURE:
        unsure = np.max(list(doubts.values()), axis=0) > UNSURE
        deviation = roughly(study.deviations(X[doubts[name].argmax()])[name])
        warn(
            f"{extrapolations(unsure)}: the standard deviation of {quote(name)} is {deviation} "
            f"{'there' if len(X) == 1 else 'at the worst'}, and the model is {doubt:.1f} times as "
            "unsure as at a run that is left out. --near-data keeps the search where it is surer."
        )


def warn_of_reach(study: Study, ranges: Mapping[str, Sequence[Any]], subject: str) -> None:
    """If some ranges pass those of the runs."""
    names, numeric = [], [name for name in study.space.ranges() if name in ranges]
    for name in numeric if study.runs.outcomes else ():
        runs, (low, high) = study.runs.X[:, study.space.names.index(name)], ranges[name]
        names += [name] * bool(max(runs.min() - low, high - runs.max()) > _SLACK * np.ptp(runs))
    if names:
        warn(f"{subject} beyond every run in {listing(names)}, where the model extrapolates.")


def extrapolations(marked: Bools, noun: str = "point") -> str:
    """How many are marked, as the start of a sentence."""
    count = int(marked.sum())
    subject = f"This {noun}" if len(marked) == 1 else f"{count:,} of the {len(marked):,} {noun}s"
    return f"{subject} {'is an extrapolation' if count == 1 else 'are extrapolations'}"


def _doubts(study: Study, name: str, X: Floats) -> Floats:
    """The standard deviations at `X`, over that at a run that is left out. Zero if unknown."""
    certainty = study.certainties.get(name)
    if certainty is None or not certainty.usual:
        return np.zeros(len(X))
    return certainty.deviation.predict(X) / certainty.usual


def warn_of_impossible(study: Study, points: Sequence[Floats]) -> None:
    """If a prediction is over 100%, or below zero for an outcome that never is."""
    for name, measured in study.runs.outcomes.items() if points else ():
        values, slack = study.models[name].predict(np.array(points)), _SLACK * np.ptp(measured)
        unit = "" if study.data is None else study.data.units.get(name, "")
        whole, is_certain = _whole(tidy(f"{name} ({unit})" if unit else name), measured)
        ceiling, floor = max(whole, measured.max()), 0.0 if measured.min() >= 0 else -np.inf
        for is_high, marked in ((True, values > ceiling + slack), (False, values < floor - slack)):
            if not marked.any():
                continue
            cure = "take the point as promising, but not the number"
            if is_high:
                worst, kind = values.argmax(), "a percentage" if whole == 100 else "a fraction"
                why = f"for {kind}" if is_certain else f"if it is {kind}"
                cause = f"is over {whole:g}, which is impossible {why}"
            else:
                worst = values.argmin()
                cause = "is below zero, which no run is, and may be impossible"
                if study.data is not None and measured.min() > 0:
                    cure = f"--log {shlex.quote(name)} keeps it above zero"
            if _doubts(study, name, np.array(points)[[worst]])[0] > 1 + _SLACK:
                cure += ". --near-data keeps the search where it is surer"
            claim = f"The prediction of {values[worst]:.4g} for {quote(name)} {cause}."
            if len(points) > 1:
                claim = (
                    f"At {marked.sum():,} of the {len(points):,} points ({marked.mean():.0%}), the "
                    f"prediction for {quote(name)} {cause}. It reaches {values[worst]:.4g}."
                )
            warn(f"{claim} The model knows of no such limit: {cure}.")


def _whole(name: str, measured: Floats) -> tuple[float, bool]:
    """What the outcome is a share of, or infinity; and whether its name says so outright."""
    highest = float(measured.max())
    if highest > 100 * _OVERSHOOT:
        return np.inf, False
    if _PERCENT.search(name):
        return 100.0, True
    if without_unit(name) != name or measured.min() < 0:
        return np.inf, False
    if names_a_share(name):
        return (1.0 if highest <= 1 else 100.0), False
    return (100.0 if 100 * _CROWDED <= highest <= 100 else np.inf), False
