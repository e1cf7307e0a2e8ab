"""A centre and a level with which the checker's eigenvalue rule holds for an RBF sum."""

from __future__ import annotations

import math

import numpy as np
from scipy.linalg import eigh
from scipy.optimize import minimize

from palm._base.arrays import Floats
from palm._certifying.kernels import Kernels, Patches

MOST_FUNCTIONS = 700  # points, plus twice the inputs: the checker holds matrices of this size
_STARTS = 4


def _peak(kernels: Kernels, sign: int, y: Floats) -> tuple[float, Floats]:
    """`-sign` times the sum, and its gradient."""
    terms = -sign * kernels.model.weights * kernels.correlations(y[None])[0]
    return float(terms.sum()), (kernels.points - y[:, None]) @ terms


def floors(kernels: Kernels, sign: int, patches: Patches) -> Floats:
    """As `checker.Model.floor`."""
    z, top = kernels.model.envelopes[sign]
    value, gradient = _peak(kernels, sign, centre := kernels.scaled(z))
    rise = (patches.centre - centre) @ gradient + patches.half @ np.abs(gradient)
    return -np.maximum(value + rise, top)


def propose(kernels: Kernels, sign: int, box: Floats, hints: Floats) -> tuple[Floats, float] | None:
    """The highest peak that is found in a box of the operands, and a level above the eigenvalue."""
    model, (lower, upper) = kernels.model, kernels.scaled(box)
    if not (unit := float(np.abs(model.weights).max())):
        return None

    def cost(y: Floats) -> tuple[float, Floats]:
        value, gradient = _peak(kernels, sign, y)
        return -value / unit, -gradient / unit

    starts = np.vstack([kernels.scaled(hints), kernels.points.T]).clip(lower, upper)
    order = np.argsort([cost(start)[0] for start in starts])[:_STARTS]
    options = {"ftol": 0.0, "gtol": 1e-12, "maxiter": 500}
    limits = np.column_stack([lower, upper])
    found = (minimize(cost, it, jac=True, bounds=limits, options=options) for it in starts[order])
    best = min(found, key=lambda it: it.fun)
    try:
        top = _top(-sign * model.weights / unit, (kernels.points.T - best.x) / math.sqrt(2.0))
    except np.linalg.LinAlgError:
        return None
    return kernels.unscaled(best.x), unit * max(top * (1.0 + 1e-4) + 1e-9, -float(best.fun))


def _top(w: Floats, v: Floats) -> float:
    """The largest eigenvalue of `R'WR`, in the terms of `checker.Model._envelope`."""
    (count, width), squares = v.shape, np.vecdot(v, v)
    b, inner = np.exp(-0.5 * squares), v @ v.T
    among_a = np.exp(inner - 0.5 * (squares + squares[:, None])) - np.outer(b, b)
    p, inner = (w * b * b)[:, None] * v, np.minimum(inner, 600.0)  # past that, `b` kills it
    with_h = (np.divide(np.expm1(inner), inner, np.ones_like(inner), where=inner != 0) - 1.0) @ p
    mixed, a_u, a_h = v.T @ p, b[:, None] * v, b[:, None] * with_h
    among_h = (p.T @ (12 * with_h + 32 * np.expm1(inner / 2) @ p) + 5 * mixed.T @ mixed) / 108
    gram = np.block(
        [[among_a, a_u, a_h], [a_u.T, np.eye(width), mixed / 2], [a_h.T, mixed.T / 2, among_h]]
    )
    size = len(gram)
    rows = np.linalg.cholesky(gram + size * 2.0**-46 * gram.max() * np.eye(size))
    of_a, of_u, of_h = np.split(rows, [count, count + width])
    form = rows.T @ np.vstack([w[:, None] * of_a, of_h, of_u])
    top = eigh(form, eigvals_only=True, subset_by_index=[size - 1] * 2, check_finite=False)[0]
    return float(top + size * 2.0**-44 * np.abs(form).max())
