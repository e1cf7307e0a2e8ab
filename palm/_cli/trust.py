"""Warn when a proved optimum should not be believed: the proof is only about the model."""

import re
import shlex
from collections.abc import Sequence

import numpy as np

from palm._algebra.categories import fields_of
from palm._algebra.expressions import inputs_of
from palm._base.arrays import Floats
from palm._cli.figures import roughly
from palm._cli.study import Study
from palm._tables.text import listing, note, quote, tidy, without_unit

_UNSURE = 1.5  # times the standard deviation at a run that is left out
_SLACK = 1e-3  # of a range
_OVERSHOOT = 1.1  # a measured share may pass its whole by so much
_CROWDED = 0.9  # outcomes that reach this share of 100, and stop there, suggest a percentage
_PERCENT = re.compile(r"[%\uff05]|percent|(?<![a-z])pct(?![a-z])", re.I)
_SHARE = re.compile(
    r"(?<![a-z])(yield|yld|conv(ersion)?|selectivity|purity|ee|recovery|efficiency|accuracy"
    r"|fraction|ausbeute|rendement|rendimi?ento)(?![a-z])|[产產收転转]化?率",
    re.I,
)


def warn_of_extrapolation(study: Study, points: Sequence[Floats]) -> None:
    """If a point is beyond the runs' range, or the model is far less sure there than at a run."""
    if not points:
        return
    X, subject = np.array(points), "This point" if len(points) == 1 else "One point or more"
    low, high = study.runs.X.min(axis=0), study.runs.X.max(axis=0)
    beyond = (np.maximum(low - X, X - high) > _SLACK * (high - low) + 1e-12 * np.abs(X)).any(axis=0)
    fields = fields_of(inputs_of(study.model))
    names = [name for name, at in fields.items() if isinstance(at, int) and beyond[at]]
    if names and study.runs.outcomes:
        note(f"{subject} is an extrapolation: it is beyond every run in {listing(names)}.")
    for name, certainty in study.certainties.items():
        x = X[certainty.deviation.predict(X).argmax()]
        if (doubt := _doubt(study, name, x)) > _UNSURE:
            note(
                f"{subject} is an extrapolation: the standard deviation of {quote(name)} is "
                f"{roughly(study.deviations(x)[name])} there, and the model is {doubt:.1f} times "
                "as unsure as at a run that is left out. --near-data keeps the search where it is "
                "surer."
            )


def _doubt(study: Study, name: str, x: Floats) -> float:
    """The standard deviation at `x`, over that at a run that is left out. Zero if unknown."""
    certainty = study.certainties.get(name)
    if certainty is None or not certainty.usual:
        return 0.0
    return float(certainty.deviation.predict(x)[0]) / certainty.usual


def warn_of_impossible(study: Study, points: Sequence[Floats]) -> None:
    """If a prediction is over 100%, or below zero for an outcome that never is."""
    for name, measured in study.runs.outcomes.items() if points else ():
        values, slack = study.models[name].predict(np.array(points)), _SLACK * np.ptp(measured)
        unit = "" if study.data is None else study.data.units.get(name, "")
        whole, is_certain = _whole(tidy(f"{name} ({unit})" if unit else name), measured)
        cure = "take the point as promising, but not the number"
        if values.max() > max(whole, measured.max()) + slack:
            worst, kind = values.argmax(), "a percentage" if whole == 100 else "a fraction"
            why = f"for {kind}" if is_certain else f"if it is {kind}"
            cause = f"is over {whole:g}, which is impossible {why}"
        elif values.min() < -slack and measured.min() >= 0:
            worst, cause = values.argmin(), "is below zero, which no run is, and may be impossible"
            if study.data is not None and measured.min() > 0:
                cure = f"--log {shlex.quote(name)} keeps it above zero"
        else:
            continue
        if _doubt(study, name, points[int(worst)]) > 1 + _SLACK:
            cure += ". --near-data keeps the search where it is surer"
        note(
            f"The prediction of {values[worst]:.4g} for {quote(name)} {cause}. The model knows of "
            f"no such limit: {cure}."
        )


def _whole(name: str, measured: Floats) -> tuple[float, bool]:
    """What the outcome is a share of, or infinity; and whether its name says so outright."""
    highest = float(measured.max())
    if highest > 100 * _OVERSHOOT:
        return np.inf, False
    if _PERCENT.search(name):
        return 100.0, True
    if without_unit(name) != name or measured.min() < 0:
        return np.inf, False
    if _SHARE.search(name):
        return (1.0 if highest <= 1 else 100.0), False
    return (100.0 if 100 * _CROWDED <= highest <= 100 else np.inf), False
