"""An RBF sum as a quadratic form that is exact at a chosen centre."""

from functools import cached_property

import numpy as np
from scipy.linalg import lapack

from palm._base.arrays import ULP, Floats
from palm._bounds.spectral.gram import GramMatrix, Skew
from palm._bounds.spectral.null_forms import NullForms
from palm._bounds.spectral.quadratic_form import QuadraticForm, paired
from palm._compiled.cholesky import signed_cholesky

_RIDGE = 1e-4  # keeps the combinations that stand for eigenvectors from cancelling wildly
_NEW_FORMS = 2  # in each round


class CentredForm:
    """`f(y) = sum_i w_i exp(-|y - v_i|^2)`. For every `y`,

        f(y) <= top + (value - top + gradient @ y - skew(y)) exp(-|y|^2) + error.

    In the notation of `GramMatrix`, identically

        f(y) exp(|y|^2) = value + gradient @ y - skew(y) + sum_i w_i a_i^2 + 2 y.h.

    The last two terms are a quadratic form, so they are at most `top (exp(|y|^2) - 1)`.
    """

    def __init__(self, weights: Floats, centres: Floats, skew: Skew | None = None) -> None:
        count, dimension = centres.shape
        self.unit = float(np.abs(weights).max()) + 1e-300
        scaled = skew and skew._replace(direction=skew.direction / self.unit)
        self._functions = functions = GramMatrix(weights / self.unit, centres, scaled)
        self.value = float(weights @ functions.decays**2)
        self.gradient: Floats = 2.0 * self.unit * functions.pulls.sum(axis=0)
        self.error = functions.precision * float(np.abs(weights).sum())
        self.error += functions.precision * float(np.abs(skew.direction).sum()) if skew else 0.0

        partners = np.append(np.arange(count), paired(count, dimension))
        multiples = np.append(weights / self.unit, np.ones(2 * dimension))
        self.squares = QuadraticForm(functions.gram, functions.padding, multiples, partners)
        self._nulls: NullForms | None = None

    def top(self) -> float:
        return self.unit * self.squares.top() * (1.0 + 4.0 * ULP)

    def curvature(self, level: float) -> Floats | None:
        """About the largest `M` for which the bound holds with this `top`, less `y'My exp(-|y|^2)`.

        The inverse of `M` is the resolvent's block on the `y`. It is proved by adding `M y / 2` to
        the `h`, and is None if that fails.
        """
        squares, (count, dimension) = self.squares, self._functions.centres.shape
        y, h = slice(count, count + dimension), slice(count + dimension, count + 2 * dimension)
        level, gram = level / self.unit * (1.0 - 4.0 * ULP), squares.gram + np.diag(squares.padding)
        shifted = gram.take(squares.partners, axis=1) * -squares.weights
        shifted.flat[:: len(gram) + 1] += 0.9999 * level
        factors = lapack.dgetrf(shifted.T, overwrite_a=True)[:2]  # `dgesv` would hold the GIL
        resolvent = lapack.dgetrs(*factors, gram[:, y], trans=1)[0][y]
        matrix = lapack.dgesv(resolvent + resolvent.T, np.eye(dimension))[2]
        half, sizes = 0.5 * (matrix + matrix.T), np.sqrt(gram.diagonal())
        sizes[h] += np.abs(half) @ sizes[y]
        for view in (gram, gram.T):
            view[h] += half @ view[y]
        padding = 4.0 * len(gram) * (dimension + 4) * ULP * sizes**2
        is_proved = QuadraticForm(gram, padding, squares.weights, squares.partners).is_below(level)
        return 2.0 * self.unit * half if is_proved else None

    @property
    def eigenvalues(self) -> Floats:
        """Estimates of the leading ones."""
        return self.unit * self.squares.eigenpairs.values

    def moments(self) -> tuple[Floats, Floats]:
        """The mean of `y` and of its square under each leading eigenvector, roughly."""
        centres, decays = self._functions.centres, self._functions.decays
        probes, images = self._probes()
        # Differentiating multiplies each term by its centre.
        terms = (probes[:, :, None] * centres[:, None]).reshape(len(centres), -1)
        squares = np.einsum("ij,ij->j", terms, self._among_a @ terms) + (decays @ terms) ** 2
        return (probes * images).T @ centres, squares.reshape(-1, centres.shape[1])

    def add_null_forms(self) -> None:
        """Add null forms that lower the leading eigenvalues, and keep the centre exact.

        `sum_j (y_j u) H_j - u (y.H)` is zero for any functions. With an eigenvector for `u` and its
        gradient for `H`, it is negative there, unless that is a lone peak of the sum.
        """
        functions, centres = self._functions, self._functions.centres
        for probe, image in zip(*(it.T[:_NEW_FORMS] for it in self._probes()), strict=True):
            functions.extend(probe, probe[:, None] * (centres - (probe * image) @ centres))
        pattern = np.append(np.ones(centres.shape[1]), -1.0)
        self._nulls = self._nulls or NullForms(self.squares, pattern)
        self.squares = self._nulls.joined(functions.gram, functions.padding)

    @property
    def _among_a(self) -> Floats:
        count = len(self._functions.centres)
        return self._functions.gram[:count, :count]

    @cached_property
    def _ridged_factor(self) -> Floats:
        ridged = self._among_a.copy()
        ridged.flat[:: len(ridged) + 1] += _RIDGE
        signed_cholesky(ridged, len(ridged))
        return ridged.T

    def _probes(self) -> tuple[Floats, Floats]:
        """By columns, unit combinations of the `a` near the eigenvectors, and their images."""
        wanted = self.squares.eigenpairs.images[:, : len(self._among_a)].T
        probes = lapack.dpotrs(self._ridged_factor, wanted, lower=True)[0]
        images = wanted - _RIDGE * probes
        scales = 1.0 / np.sqrt(np.abs(np.einsum("ik,ik->k", probes, images)) + 1e-100)
        return probes * scales, images * scales
