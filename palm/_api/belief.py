"""A model during a round of experiments: its mean stays, and its uncertainty shrinks."""

from functools import cached_property

import numpy as np

from palm._base.arrays import Floats
from palm._base.errors import InputError
from palm._model.acquisition import StandardDeviation
from palm._model.believer import after_observing
from palm._model.mean import PosteriorMean, record_of, unfolding_of
from palm._model.posterior import Posterior


class Belief:
    """The process within a model, once some runs are taken as observed at their predicted means."""

    def __init__(self, model: PosteriorMean) -> None:
        self.model, self.process = model, unfolding_of(model)

    @cached_property
    def _posterior(self) -> Posterior:
        return self.process.deviation.posterior

    @property
    def deviation(self) -> StandardDeviation:
        """Over the process's own coordinates."""
        return StandardDeviation(self._posterior.model, self._posterior, 0.0)

    @property
    def is_exact(self) -> bool:
        """Whether observing a run is sure to raise the deviation nowhere."""
        known = self._posterior.record.uncertainty
        return known is not None and known.mixing is None

    def observe(self, runs: Floats) -> None:
        coordinates = record_of(self.model).coordinates(runs)
        if np.isnan(coordinates).any():
            raise InputError("A pending run is not above zero on a log-scaled input. Correct it.")
        if len(runs):
            self._posterior = after_observing(self._posterior, coordinates)
