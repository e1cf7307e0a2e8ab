"""A Cholesky factor that grows by rows, and shares those it had with the factor it grew from."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from palm._base.arrays import Floats

_SMALL = 1 << 15  # entries that cost less to copy than to keep apart


@dataclass(frozen=True, eq=False)
class Factor:
    """The lower triangular `L = [[head, 0], [side, corner]]`, or without a head the corner."""

    corner: Floats
    side: Floats
    head: Factor | None = None

    @classmethod
    def of(cls, lower: Floats) -> Factor:
        return cls(lower, np.empty((len(lower), 0)))

    def __len__(self) -> int:
        return sum(self.side.shape)

    def grown(self, side: Floats, corner: Floats) -> Factor:
        """With more rows. Blocks of like size are joined, so that there are only O(log N)."""
        if self.corner.size + self.side.size > max(2 * (corner.size + side.size), _SMALL):
            return Factor(corner, side, self)
        above, own = self.side.shape[1], len(self.corner)
        joined = np.zeros((own + len(corner),) * 2, order="F")
        joined[:own, :own], joined[own:] = self.corner, np.hstack([side[:, above:], corner])
        if self.head is None:
            return Factor.of(joined)
        return self.head.grown(np.vstack([self.side, side[:, :above]]), joined)

    def solve(self, columns: Floats, transpose: str = "N") -> Floats:
        """`L^-1 columns`, or with "T" `L'^-1 columns`. By blocks it is still plain substitution."""
        from scipy.linalg.lapack import dtrtrs  # SciPy's checks cost more than a small solve

        def by_corner(own: Floats) -> Floats:
            if not own.size:
                return own.copy()
            if self.corner.flags.f_contiguous:
                return np.asarray(dtrtrs(self.corner, own, lower=1, trans=transpose == "T")[0])
            return np.asarray(dtrtrs(self.corner.T, own, lower=0, trans=transpose == "N")[0])

        if self.head is None:
            return by_corner(columns)
        first, last = columns[: len(self.head)], columns[len(self.head) :]
        if transpose == "N":
            first = self.head.solve(first)
            last = by_corner(last - self.side @ first)
        else:
            last = by_corner(last)
            first = self.head.solve(first - self.side.T @ last, transpose)
        return np.concatenate([first, last])

    @cached_property
    def diagonal(self) -> Floats:
        return np.append([] if self.head is None else self.head.diagonal, self.corner.diagonal())

    @cached_property
    def largest_variance(self) -> float:
        """The greatest entry of `L L'`."""
        squares = sum(np.einsum("ij,ij->i", part, part) for part in (self.side, self.corner))
        return max(float(np.max(squares)), 0.0 if self.head is None else self.head.largest_variance)

    @cached_property
    def inverse_trace(self) -> float:
        """That of `(L L')^-1`: the sum of squares in `L^-1`, whose first rows are the head's."""
        from scipy.linalg.lapack import dtrtri

        if self.head is None:
            return float(np.linalg.norm(dtrtri(self.corner, lower=1)[0])) ** 2
        units = np.eye(len(self), len(self.corner), -len(self.head))
        return self.head.inverse_trace + float(np.linalg.norm(self.solve(units, "T"))) ** 2
