"""An RBF posterior's variance, below a quadratic on each sphere about a centre."""

import numpy as np
from scipy.linalg import lapack

from palm._base.arrays import Floats
from palm._bounds.spectral.gram import GramMatrix
from palm._bounds.spectral.spheres import CentredQuadratic

_FURTHEST = 400.0  # the squared distance past which a training point is not used
_JITTER = 1e-7  # keeps the weights, and so their rounding, small


class CentredVariance:
    """`1 - k' A^-1 k`, for the correlations `k_i = exp(-(fixed_i + |t - v_i|^2) / 2)`.

    It is at most `1 - 2 l.k + l' A l` for any `l`, such as `exp(-|t|^2 / 2) (l_0 + L t)`. Times
    `exp(|t|^2)`, the last two terms are a quadratic less `2 t.r(t)`, where the `r_j` have no terms
    below degree two. With `R` their Gram matrix, and any `level > 0`,

        -2 t.r  <=  t' R t / level  +  level (exp(|t|^2) - 1 - |t|^2).

    No solve has to be accurate. `drift` is the most by which an exact `k_i` can differ.
    """

    def __init__(self, matrix: Floats, centres: Floats, fixed: Floats, drift: float) -> None:
        squared = np.vecdot(centres, centres)
        near = np.flatnonzero(fixed + squared <= max(_FURTHEST, (fixed + squared).min()))
        centres, (count, dimension) = centres[near], (len(near), centres.shape[1])
        self._matrix, self._drift = matrix[np.ix_(near, near)], drift
        decays, dampings = np.exp(-0.5 * squared[near]), np.exp(-0.5 * fixed[near])
        self._values = decays * dampings
        self._first = first = _solved(self._matrix, self._values)

        functions = GramMatrix(first * dampings / np.maximum(decays, 1e-100), centres)
        scales = np.append(dampings, np.ones(2 * dimension))
        gram, y = functions.gram * scales * scales[:, None], slice(count, count + dimension)
        self._slopes, self._curvature = gram[:count, y], gram[y, y.stop :]
        kept = np.r_[:count, y.stop : len(gram)]
        self._higher = gram[np.ix_(kept, kept)] - gram[kept, y] @ gram[y, kept]
        self._precision, self._sizes = functions.precision, 1.0 + squared[near] + fixed[near]
        self._sizes_h = (self._sizes * np.abs(first)) @ np.abs(centres)

    def above(self, level: float) -> tuple[CentredQuadratic, float]:
        """`q` and `e` for `1 + e + exp(-|t|^2) (q(t) + level (exp(|t|^2) - 1 - |t|^2))`."""
        matrix, first, slopes, count = self._matrix, self._first, self._slopes, len(self._first)
        among_a, with_h = self._higher[:count, :count], self._higher[:count, count:]
        second = _solved(matrix + among_a / level, slopes - with_h / level)
        combined = np.vstack([second, np.eye(second.shape[1])])
        residual = matrix @ first - self._values
        square = second.T @ (matrix @ second - 2.0 * slopes) - 2.0 * self._curvature
        square += combined.T @ self._higher @ combined / level
        quadratic = CentredQuadratic(
            float(first @ (residual - self._values)),
            2.0 * (residual @ second - first @ slopes),
            0.5 * (square + square.T),
        )
        sizes = np.append(self._sizes @ np.abs(second) + self._sizes_h, self._sizes @ np.abs(first))
        size = 1.0 + float(np.linalg.norm(sizes))
        factor = 8.0 * self._precision * (matrix.diagonal().max() + 1.0 / level)
        return quadratic, factor * size**2 + 4.0 * self._drift * size


def _solved(matrix: Floats, right: Floats) -> Floats:
    _, solution, failed = lapack.dposv(matrix + _JITTER * np.eye(len(matrix)), right)
    return np.zeros_like(right) if failed else np.asarray(solution)
