"""What the models in a problem know of its inputs: ranges, scales and training points."""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from dataclasses import dataclass

import numpy as np

from palm._algebra.expressions import Placed, Substituted, inputs_of, placed_parts
from palm._base.arrays import Floats, Ints
from palm._model.mean import PosteriorMean, record_of


@dataclass(frozen=True, eq=False)
class PlacedModel:
    """A model whose inputs `own` are `scales * x[columns] + offsets`, for the problem's `x`."""

    model: PosteriorMean
    own: Ints
    columns: Ints
    scales: Floats
    offsets: Floats

    def at_columns(self, points: Floats) -> Floats:
        """The values of `x[columns]` at which the model sees some points."""
        return (points.take(self.own, axis=1) - self.offsets) / self.scales

    @property
    def ranges(self) -> Floats:
        """A row of lows and one of highs, between which the model stays within its data."""
        return np.sort(self.at_columns(record_of(self.model).domain), axis=0)

    @property
    def integers(self) -> Ints:
        """The columns that must be whole numbers, as the model's input then is."""
        places = record_of(self.model).integers[self.own].nonzero()[0].tolist()
        whole = [at for at in places if abs(self.scales[at]) == 1 and self.offsets[at] % 1 == 0]
        return self.columns.take(whole)

    @property
    def log_shifts(self) -> Iterator[tuple[int, float]]:
        """Each column that the model sees as `log(x + shift)`, with that shift."""
        encoding = record_of(self.model).encoding
        for position, shift in encoding.logs.items() if encoding else ():
            for at in np.flatnonzero((self.own == position) & (self.scales > 0)):
                yield int(self.columns[at]), float((shift + self.offsets[at]) / self.scales[at])


def placed_models(placed: Iterable[Placed]) -> Iterator[PlacedModel]:
    """The models among some expressions, and those within a substitution."""
    for part, at in placed:
        columns, count = np.array(at), len(at)
        if isinstance(part, PosteriorMean):
            yield PlacedModel(part, np.arange(count), columns, np.ones(count), np.zeros(count))
        elif isinstance(part, Substituted):
            sources, scales, offsets = _ties(part)
            for inner in placed_models(placed_parts(part.inner, range(part.inner.dimension))):
                is_tied = sources[inner.columns] >= 0
                old, outer = inner.columns[is_tied], inner.scales[is_tied]
                moved = outer * scales[old], outer * offsets[old] + inner.offsets[is_tied]
                yield PlacedModel(inner.model, inner.own[is_tied], columns[sources[old]], *moved)


def _ties(part: Substituted) -> tuple[Ints, Floats, Floats]:
    """The new input that each old one follows, or -1, with its scale and its offset.

    One that was given a number and still is an input, to no effect, keeps its range.
    """
    substitution, old, new = part.substitution, inputs_of(part.inner), inputs_of(part)
    sources, is_used = substitution.sources.copy(), np.asarray(substitution.matrix.any(axis=0))
    is_number = ~substitution.matrix.any(axis=1)
    for column in np.flatnonzero(is_number):
        if old.names and new.names and old.names[column] in new.names:
            sources[column] = new.names.index(old.names[column])
        elif not (old.names or new.names) and old.dimension == new.dimension:
            sources[column] = column
    sources[is_number & is_used[sources]] = -1
    return sources, substitution.scales + is_number, substitution.offsets * ~is_number
