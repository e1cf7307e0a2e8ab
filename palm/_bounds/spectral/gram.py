"""The inner products of the functions from which an RBF sum's quadratic forms are built.

They lie in the space of the kernel `exp(y.y') - 1`, where `exp(v.y) - 1` evaluates at `v`, and
multiplying by `y_j` is the adjoint of differentiating. With `b_i = exp(-|v_i|^2 / 2)` and
`E(s) = (exp(s) - 1 - s) / s`, they are

    a_i = b_i (exp(v_i.y) - 1),    y_j,    h_j = sum_i w_i b_i^2 v_ij E(v_i.y),

any combination of the `a_i`, and any such combination times `y_j`. A `Skew` adds to the `h_j`.
"""

import math
from typing import NamedTuple

import numpy as np

from palm._base.arrays import ULP, Floats
from palm._compiled.jit import compiled
from palm._compiled.lanes import WIDTH, load, store, zeros

_FAR = 600.0  # the squared distance past which `exp` of an inner product could overflow
# `1 / (n + 1)^2 <= a / (n + 1) + b / 2^n + c [n = 1]`, within 4% up to n = 7.
_MAJORANT = 1.0 / 9.0, 8.0 / 27.0, 5.0 / 108.0
_SERIES = tuple(1.0 / math.factorial(power + 1) for power in range(14, -1, -1))


class Skew(NamedTuple):
    """The cubic `(direction @ y) (shares @ y^2)`, with shares in `[0, 1]`.

    It is `2 y.z`, for `z_j = shares_j y_j (direction @ y) / 2`.
    """

    direction: Floats
    shares: Floats


class GramMatrix:
    """The `a`, then the `y` and the `h`, then whatever `extend` adds.

    Attributes:
        gram, padding: `gram + diag(padding)` is no less than the exact Gram matrix.
        precision: An entry is off by at most this, times the sizes of its two functions.
    """

    def __init__(self, weights: Floats, centres: Floats, skew: Skew | None = None) -> None:
        count, dimension = centres.shape
        self._skew = skew
        self.centres, squared = centres, np.einsum("ij,ij->i", centres, centres)
        self.decays = decays = np.exp(-0.5 * squared)
        self.pulls = pulls = (weights * decays**2)[:, None] * centres
        self.precision = (4 * count + 8 * dimension + 512) * ULP
        self.gram = gram = np.empty((count + 2 * dimension,) * 2)
        a, y, h = slice(count), slice(count, -dimension), slice(-dimension, None)

        table = np.empty((3, count**2 + WIDTH))
        table[0, count**2 :] = 0.0
        halves, ratios, self._slopes = table[:, : count**2].reshape(3, count, count)
        products = np.matmul(centres, np.ascontiguousarray(centres.T), out=halves)
        if len(far := np.flatnonzero(squared > _FAR)):
            exponents = products[far] - 0.5 * (squared[far, None] + squared)
            kernels = np.exp(np.minimum(exponents, 0.0))  # only rounding puts one above zero
            np.clip(products, -_FAR, _FAR, out=products)
        _exponentials(table, math.frexp(min(squared.max(), _FAR) + 0.5)[1] + 1, decays, gram)
        if len(far):
            gram[far, a], gram[a, far] = kernels, kernels.T

        with_h, mixed = ratios @ pulls - pulls.sum(axis=0), centres.T @ pulls
        gram[a, y], gram[a, h] = decays[:, None] * centres, decays[:, None] * with_h
        gram[y, y], gram[y, h] = np.eye(dimension), 0.5 * mixed
        gram[count:, a], gram[h, y] = gram[a, count:].T, gram[y, h].T
        # The `h` have a special function between them, and a larger matrix serves as well.
        gram[h, h] = pulls.T @ (_MAJORANT[0] * with_h + _MAJORANT[1] * (halves @ pulls))
        gram[h, h] += _MAJORANT[2] * mixed.T @ mixed

        self._sizes = 1.0 + squared
        self.padding, self._blocks = np.empty(0), 0
        self._pad(self._sizes)
        sizes_h = (self._sizes * np.abs(weights) * decays) @ np.abs(centres)
        if skew is not None:
            self._add_to_h(skew)
            sizes_h += np.abs(skew.direction).sum()
        self._pad(np.append(np.ones(dimension), sizes_h))
        self._raised: list[tuple[slice, Floats, Floats]] = []

    def _add_to_h(self, skew: Skew) -> None:
        """A quadratic meets `exp(v.y)` in its value at `v`, and `E(v.y)` in a third of that."""
        (count, dimension), (direction, shares) = self.centres.shape, skew
        values = 0.5 * shares * self.centres * (self.centres @ direction)[:, None]
        with_h, scaled = self.pulls.T @ values / 3.0, 0.5 * shares * direction
        among_z = np.diag(0.25 * shares**2 * (direction @ direction)) + np.outer(scaled, scaled)
        self.gram[:count, -dimension:] += self.decays[:, None] * values
        self.gram[-dimension:, :count] = self.gram[:count, -dimension:].T
        self.gram[-dimension:, -dimension:] += with_h + with_h.T + among_z

    def extend(self, probe: Floats, partners: Floats) -> None:
        """Add the `H_j`, `u`, the `y_j u` and `y.H`, for `u = probe @ a` and `H = a @ partners`."""
        centres, decays, (count, dimension) = self.centres, self.decays, self.centres.shape
        before, width, among_a = len(self.gram), dimension + 1, self.gram[:count, :count]
        gram = np.empty((before + 2 * width,) * 2)
        gram[:before, :before] = self.gram
        plain, raised = slice(before, before + width), slice(before + width, None)
        combinations = np.column_stack([partners, probe])

        def raising(images: Floats) -> Floats:
            """From what a kernel makes of the combinations, what it makes of the raised ones."""
            along = np.einsum("kj,kj->k", images[:, :-1], centres)
            return np.column_stack([images[:, -1:] * centres, along])

        gram[:before, plain] = self.gram[:, :count] @ combinations
        images = gram[:count, plain]
        gram[:count, raised] = raising(images)
        gram[count : count + dimension, raised] = 0.0
        scaled = decays[:, None] * combinations
        with_h = self.pulls.T @ raising(self._slopes @ scaled - 0.5 * scaled.sum(axis=0))
        if self._skew is not None:
            (direction, shares), linear = self._skew, gram[count : count + dimension, plain]
            of_u = (direction @ linear[:, -1]) * np.eye(dimension) + np.outer(
                linear[:, -1], direction
            )
            of_sum = (linear[:, :-1] + linear[:, :-1].T) @ direction
            with_h += 0.5 * shares[:, None] * np.column_stack([of_u, of_sum])
        gram[count + dimension : count + 2 * dimension, raised] = with_h

        # Two raised functions meet through `exp(v.v')` itself, with their axes exchanged.
        kernels = among_a + np.outer(decays, decays)
        crossed = kernels @ (probe[:, None] * centres)
        kernels *= centres @ np.ascontiguousarray(partners.T)
        summed = images[:, :-1] + kernels @ centres
        self._raised.append((plain, probe, partners))
        for rows, old_probe, old_partners in self._raised:
            gram[rows, raised] = np.column_stack([old_partners, old_probe]).T @ gram[:count, raised]
            block = gram[rows.stop : rows.stop + width, raised]
            block[:-1, :-1] = crossed.T @ (old_probe[:, None] * centres)
            block[:-1, :-1] += (old_probe @ images[:, -1]) * np.eye(dimension)
            block[-1, :-1] = np.einsum("kl,kl->k", old_partners, crossed) @ centres
            block[-1, :-1] += images[:, -1] @ old_partners
            block[:-1, -1] = old_probe @ summed
            block[-1, -1] = np.einsum("kl,kl->k", old_partners, summed).sum()
        gram[plain, plain] = combinations.T @ images
        gram[raised, plain], gram[before:, :before] = (
            gram[plain, raised].T,
            gram[:before, before:].T,
        )
        self.gram = gram

        sizes = self._sizes @ np.abs(combinations)
        self._pad(np.concatenate([sizes, np.full(dimension, sizes[-1]), [sizes[:-1].sum()]]))

    def _pad(self, sizes: Floats) -> None:
        """By Cauchy-Schwarz within a block, and between blocks as `sum 1 / (k (k + 1)) <= 1`.

        That needs a symmetric error, as pairs are mixed before one triangle is factored.
        """
        if start := len(self.padding):  # the `a` are in no pair
            block = self.gram[start : start + len(sizes), start : start + len(sizes)]
            block[:] = 0.5 * (block + block.T)
        self._blocks += 1
        factor = self._blocks * (self._blocks + 1) * len(sizes) * self.precision
        self.padding = np.append(self.padding, factor * sizes**2 + 1e-100)


@compiled
def _exponentials(table: Floats, doublings: int, decays: Floats, gram: Floats) -> None:
    """From the `T` in `table[0]`: `expm1(T / 2)`, `r(T) = expm1(T) / T` and `r'(T)`, by rows.

    `gram` gets `expm1(T)`, times `decays` on each side. `r(2s) = r(s) (1 + exp(s)) / 2` starts from
    a series at `|s| <= 1/2`, and never cancels.
    """
    count = len(decays)
    for first in range(0, count**2, WIDTH):
        small = load(table, 0, first) * 0.5**doublings
        ratio, slope, half = zeros(), zeros(), zeros()
        for coefficient in _SERIES:
            slope = slope * small + ratio
            ratio = ratio * small + coefficient
        for _ in range(doublings):
            half = small * ratio
            mean = 1.0 + 0.5 * half
            slope = 0.5 * (slope * mean + ratio * (mean - 0.5))
            ratio *= mean
            small += small
        store(table, 0, first, half)
        store(table, 1, first, ratio)
        store(table, 2, first, slope)
    for row in range(count):
        halves, entries = table[0, row * count :], gram[row]
        for column in range(count):
            entries[column] = halves[column] * (halves[column] + 2.0) * decays[row] * decays[column]
