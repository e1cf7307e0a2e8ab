"""An equal mixture of Gaussian processes, such as the samples of a fully Bayesian model."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, cast

import numpy as np

from palm._algebra.expressions import Expression, Sum
from palm._algebra.maxima import Hinge
from palm._base.arrays import Floats
from palm._base.errors import InputError
from palm._base.files import PathLike
from palm._model.file_format import write_members
from palm._model.mean import PosteriorMean, record_of


class Ensemble(Sum):
    """The mean of its `members`' means. It is a sum that also has a deviation, and can be saved."""

    @property
    def members(self) -> tuple[PosteriorMean, ...]:
        return cast(tuple[PosteriorMean, ...], self._operands)

    def gradient(self, X: Any) -> Floats:
        """The exact gradient at each row of `X`."""
        return np.asarray(np.mean([member.gradient(X) for member in self.members], axis=0))

    def save(self, path: PathLike) -> None:
        """Write the model to an `.npz` file for `palm.load`. A failed write keeps the old file."""
        write_members(path, [record_of(member) for member in self.members])

    def __repr__(self) -> str:
        return f"<Ensemble: {len(self.members)} models, {self.dimension} inputs>"


def ensemble_of(members: Sequence[PosteriorMean]) -> Ensemble:
    """The mixture of some distinct models of the same inputs."""
    if len({(member.dimension, member.feature_names) for member in members}) != 1:
        raise InputError("An ensemble needs at least one member, and the same inputs for all.")
    mean = Sum.of((1.0 / len(members), member) for member in members)
    return Ensemble(mean.constant, mean.terms, mean.inputs)


def mixture_deviation(ensemble: Ensemble, deviations: Sequence[Expression]) -> Expression:
    """The root of the members' mean variance plus the variance of their means.

    The means are measured from a typical value, so that their squares keep their digits.
    """
    first, share = ensemble.members[0], 1.0 / len(deviations)
    typical = float(np.median(first.predict(first.X[:256])))
    moments = [*deviations, *(member - typical for member in ensemble.members)]
    variance = Sum.of([*((share, item**2) for item in moments), (-1.0, (ensemble - typical) ** 2)])
    return Hinge(variance) ** 0.5
