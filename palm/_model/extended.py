"""Cholesky's factor in extended precision, for when rounding decides an answer.

On x86 a `longdouble` has eleven bits more than a double. Where it has none, all this stays valid.
"""

from typing import Any

import numpy as np

Long = np.longdouble
LONG_ULP = 2.0 ** -min(np.finfo(Long).nmant + 1, 64)


def long_cholesky(matrix: Any) -> Any:
    """The lower factor, which holds NaN if the matrix is not positive definite."""
    factor = np.zeros_like(matrix)
    with np.errstate(invalid="ignore", divide="ignore"):
        for j in range(len(matrix)):
            column = matrix[j:, j] - np.dot(factor[j:, :j], factor[j, :j])
            factor[j:, j] = column / np.sqrt(column[0])
    return factor


def long_solve(factor: Any, vectors: Any) -> Any:
    """`factor^-1 v` for each row `v`, by forward substitution."""
    solved = np.zeros_like(vectors)
    for j, row in enumerate(factor):
        solved[:, j] = (vectors[:, j] - np.dot(solved[:, :j], row[:j])) / row[j]
    return solved
