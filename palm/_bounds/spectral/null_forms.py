"""The multiples of some null forms under which a form's top eigenvalue is about the least."""

import numpy as np
from scipy.linalg import lapack

from palm._base.arrays import Floats
from palm._bounds.spectral.quadratic_form import QuadraticForm, paired

_SHARPNESS = 50.0  # of the soft maximum of the eigenvalues, as shares of the highest
_STEPS, _PASSES, _KEPT_VECTORS = 7, 4, 8
_CLOSE_ENOUGH = 0.2  # the share of a subspace's promise that may turn out to be false


class NullForms:
    """A form, and the multiples of some null forms that are added to it.

    Each null form has two runs of functions that are paired in order, with the signs of `pattern`.
    """

    def __init__(self, squares: QuadraticForm, pattern: Floats) -> None:
        self._squares, self._first, self._pattern = squares, len(squares.gram), pattern
        self._multiples, self._vectors = np.empty(0), np.empty((0, self._first))

    def joined(self, gram: Floats, padding: Floats) -> QuadraticForm:
        """The form with the null forms whose functions are new in `gram`, and all tuned again.

        They are tuned in a subspace, which grows by the eigenvectors that it turns out to miss.
        """
        before, first, width = self._squares, self._first, len(self._pattern)
        starts = range(len(before.gram), len(gram), 2 * width)
        partners = np.concatenate([before.partners, *(paired(start, width) for start in starts)])
        multiples, signs = (
            np.append(self._multiples, [0.0] * len(starts)),
            np.tile(self._pattern, 2),
        )

        # It starts where the form is high, and where the new null forms raise it.
        new, lengths = (
            np.add.outer(starts, range(width)).ravel(),
            np.sqrt(gram.diagonal() + padding),
        )
        rising = np.zeros((len(new), len(gram)))
        rising[range(len(new)), new] = np.resize(signs, len(new)) / lengths[new]
        rising[range(len(new)), new + width] = 1.0 / lengths[new + width]
        high = np.vstack([before.eigenpairs.vectors, self._vectors])
        vectors = np.vstack([np.pad(high, [(0, 0), (0, 2 * len(new))]), rising])

        def with_multiples(chosen: Floats, start: Floats) -> QuadraticForm:
            weights = np.append(before.weights[:first], np.outer(chosen, signs))
            return QuadraticForm(gram, padding, weights, partners, start)

        best, least = (
            (with_multiples(multiples, vectors[0]), multiples),
            before.eigenpairs.values[0],
        )
        for _ in range(_PASSES):
            vectors, images = _orthonormal(vectors, vectors @ gram + vectors * padding)
            others = images[:, partners]
            form = (images[:, :first] * before.weights[:first]) @ others[:, :first].T
            own, other = (it[:, first:].reshape(len(it), -1, 2 * width) for it in (images, others))
            nulls = (own * signs).transpose(1, 0, 2) @ other.transpose(1, 2, 0)
            multiples, expected, leading = _tuned(form, nulls, multiples)
            squares = with_multiples(multiples, leading.sum(axis=0) @ vectors)
            missed = squares.eigenpairs
            self._vectors = np.vstack([leading @ vectors, missed.vectors])
            if missed.values[0] < least:
                best, least = (squares, multiples), missed.values[0]
            if missed.values[0] - expected < _CLOSE_ENOUGH * (
                before.eigenpairs.values[0] - expected
            ):
                break
            vectors = np.vstack([vectors, missed.vectors, leading @ others * squares.weights])
        self._squares, self._multiples = best
        return self._squares


def _spectrum(matrix: Floats) -> tuple[Floats, Floats]:
    """By NumPy, which releases the GIL. Both are NaN if the matrix has overflowed."""
    try:
        return np.linalg.eigh(matrix, "U")
    except np.linalg.LinAlgError:
        return np.full(len(matrix), np.nan), np.full(matrix.shape, np.nan)


def _orthonormal(vectors: Floats, images: Floats) -> tuple[Floats, Floats]:
    """A basis of the vectors' span under the inner product that their images give."""
    products = vectors @ images.T
    scales = 1.0 / np.sqrt(np.abs(products.diagonal()) + 1e-300)
    values, axes = _spectrum(products * scales * scales[:, None])
    kept = values > 1e-7
    change = (axes[:, kept] / np.sqrt(values[kept])).T * scales
    return change @ vectors, change @ images


def _tuned(form: Floats, nulls: Floats, multiples: Floats) -> tuple[Floats, float, Floats]:
    """Newton's method on the soft maximum of the eigenvalues of `form + multiples @ nulls`.

    That is convex in the multiples. Also returns the top eigenvalue, and leading eigenvectors.
    """
    flat = nulls.reshape(len(nulls), -1)

    def spectrum(trial: Floats) -> tuple[Floats, Floats]:
        return _spectrum(form + (trial @ flat).reshape(form.shape))

    values, vectors = spectrum(multiples)
    sharpness = _SHARPNESS / (abs(values[-1]) + 1e-300)
    height, step = np.logaddexp.reduce(sharpness * values), None
    for _ in range(_STEPS):
        if step is None:
            shares = np.exp(sharpness * values - height)
            turned = vectors.T @ nulls @ vectors
            gradient = turned.diagonal(axis1=1, axis2=2) @ shares
            # The divided differences of the shares, from the side where nothing overflows.
            apart = sharpness * np.abs(values - values[:, None]) + 1e-9
            ratios = np.maximum(shares, shares[:, None]) * -np.expm1(-apart) / apart
            rows = turned.reshape(flat.shape)
            hessian = (rows * ratios.ravel()) @ rows.T - 0.9 * np.outer(gradient, gradient)
            hessian.flat[:: len(hessian) + 1] *= 1.01
            hessian.flat[:: len(hessian) + 1] += 1e-4 * hessian.max() + 1e-300
            step = -lapack.dposv(sharpness * hessian, gradient)[1]
            if not -sharpness * (gradient @ step) > 0.05:
                break
        found = spectrum(multiples + step)
        if (lower := np.logaddexp.reduce(sharpness * found[0])) < height:
            multiples, (values, vectors), height, step = multiples + step, found, lower, None
        else:
            step = 0.35 * step
    return multiples, values[-1], vectors.T[-_KEPT_VECTORS:]
