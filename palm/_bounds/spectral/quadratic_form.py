"""A quadratic form in some functions, and its greatest value on the unit ball of their space."""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.linalg import lapack

from palm._base.arrays import ULP, Floats, Ints
from palm._compiled.cholesky import signed_cholesky
from palm._compiled.jit import compiled, subroutine
from palm._compiled.lanes import WIDTH
from palm._objective.terms import dot

EIGENPAIRS = 4
_STEPS = 20  # of Lanczos's method
_LEAST_SLACK, _MOST_SLACK = 2e-4, 4e-3  # what is first added to an estimate, as shares of it
_TRIES = 5


def paired(first: int, count: int) -> Ints:
    """The partners of two runs of functions that are paired in order."""
    return first + np.roll(np.arange(2 * count), count)


class Eigenpairs(NamedTuple):
    """Estimates of the leading eigenvalues and eigenvectors. They prove nothing."""

    values: Floats  # the highest first
    vectors: Floats  # in each row, the coefficients of a combination of the functions
    images: Floats  # its inner product with each function
    slack: float  # how much too low the first value may be


@dataclass(frozen=True, eq=False)
class QuadraticForm:
    """The form `sum_a weights[a] <g_a, u> <g_partners[a], u>`, for `|u| <= 1`.

    A function is its own partner, or one of a pair with the same weight. `gram + diag(padding)` is
    no less than their Gram matrix. More only widens the ellipsoid in which the inner products lie,
    so a singular matrix is harmless.
    """

    gram: Floats
    padding: Floats
    weights: Floats
    partners: Ints
    guess: Floats | None = None  # a combination near the leading eigenvectors

    @cached_property
    def eigenpairs(self) -> Eigenpairs:
        """By Lanczos's method, which needs no factor of the Gram matrix."""
        steps = min(_STEPS, len(self.gram))
        basis, images = np.zeros((2, steps + 1, len(self.gram)))
        basis[0] = self.guess
        if self.guess is None:  # an irregular one, lest a symmetry hide an eigenvector
            is_square = (self.weights > 0) & (self.partners == np.arange(len(self.gram)))
            basis[0] = np.where(is_square, self.weights, 1e-6) * (1.5 + np.cos(self.partners**2))
        form = np.zeros((steps + 1, steps + 1))
        _lanczos(self.gram, self.padding, self.weights, self.partners, basis, images, form)
        values, vectors, _ = lapack.dsyev(form[:-1, :-1], lower=True)
        scale, residual = max(values[-1], -1e-3 * values[0], 1e-300), vectors[-1, -1] * form[-1, -2]
        slack = min(max(abs(residual), _LEAST_SLACK * scale), _MOST_SLACK * scale)
        order = np.maximum(steps - 1 - np.arange(EIGENPAIRS), 0)
        leading = vectors.T[order]
        return Eigenpairs(
            values[order].clip(0.0), leading @ basis[:-1], leading @ images[:-1], slack
        )

    def top(self) -> float:
        """A proved bound on the form, close above its estimate; infinity if none is found."""
        estimate, slack = self.eigenpairs.values[0], self.eigenpairs.slack
        for attempt in range(_TRIES):
            if self.is_below(level := float(estimate + slack * 8.0**attempt)):
                return level
        return math.inf

    def is_below(self, level: float) -> bool:
        """Whether `form <= level` is proved.

        Write the form as squares less other squares. Add `level` to the diagonal of those others,
        and take it from the rest. The claim holds if the first block of that matrix is positive
        definite and its Schur complement negative definite. The margin covers the rounding of the
        squares, and the backward error of the two factorisations.
        """
        gram, count = self._signed_gram()
        size, trace = len(gram), float(np.trace(gram))
        precision = 2.0 * (size + 8) * ULP
        margin = 4.0 * precision * (trace + size * level)
        if not (level >= 0.0 and margin < math.inf) or count == size:
            return level >= 0.0 and count == size
        gram.flat[:: size + 1] += np.where(np.arange(size) < count, level, -level) + margin
        if not signed_cholesky(gram, count):
            return False
        factor = np.triu(gram).ravel()
        # This also rejects NaN, which LAPACK may let through.
        return bool(precision * (factor @ factor) + 32.0 * ULP * trace <= margin)

    def _signed_gram(self) -> tuple[Floats, int]:
        """The Gram matrix of the squares, and how many come first because they are subtracted.

        A pair gives `2 f g = ((f + g)^2 - (f - g)^2) / 2`, once `f` and `g` are alike in size.
        """
        partners, index = self.partners, np.arange(len(self.gram))
        signs = np.sign(np.where(partners == index, self.weights, index - partners))
        order = np.argsort(signs, kind="stable")
        squared = np.maximum(self.gram.diagonal() + self.padding, 1e-300)
        scales = np.sqrt(np.abs(self.weights) * np.sqrt(squared[partners] / squared))
        scales[partners != index] *= math.sqrt(0.5)
        # A negative weight is that of the pair with its first function negated.
        scales[(index < partners) & (self.weights < 0)] *= -1.0

        gram = self.gram.take(order, axis=0).take(order, axis=1)
        gram.flat[:: len(gram) + 1] += self.padding[order]
        gram *= scales[order]
        gram *= scales[order, None]
        first = np.flatnonzero((index < partners)[order])
        second = np.argsort(order)[partners[order[first]]]
        for view in (gram, gram.T):
            view[first], view[second] = view[first] - view[second], view[first] + view[second]
        return gram, int((signs < 0).sum())


@subroutine
def _product(table: Floats, row: int, other: Floats, other_row: int) -> float:
    size = table.shape[1]
    product = dot(table, row, other, other_row, size - size % WIDTH)
    for column in range(size - size % WIDTH, size):
        product += table[row, column] * other[other_row, column]
    return product


@compiled
def _lanczos(
    gram: Floats,
    padding: Floats,
    weights: Floats,
    partners: Ints,
    basis: Floats,
    images: Floats,
    form: Floats,
) -> None:
    """An orthonormal Krylov basis from `basis[0]`, and the form's lower triangle in it."""
    size = len(gram)
    for step in range(len(basis)):
        for sweep in range(2):
            for earlier in range(step):
                overlap = _product(images, earlier, basis, step)
                for entry in range(size):
                    basis[step, entry] -= overlap * basis[earlier, entry]
                if not sweep:
                    form[step - 1, earlier] = overlap
        for entry in range(size):
            images[step, entry] = _product(gram, entry, basis, step)
            images[step, entry] += padding[entry] * basis[step, entry]
        length = math.sqrt(_product(images, step, basis, step))
        if not 0.0 < length < math.inf:
            return
        if step:
            form[step, step - 1] = length
        for entry in range(size):
            basis[step, entry] /= length
            images[step, entry] /= length
        for entry in range(size if step + 1 < len(basis) else 0):
            basis[step + 1, entry] = weights[entry] * images[step, partners[entry]]
