"""The plain bound, which serves every kernel as it is."""

import numpy as np

from palm._base.arrays import ULP
from palm._base.deadline import check_deadline
from palm._bounds.spectral.quadratic_form import QuadraticForm
from palm._model.components import Component, kernel_matrix
from palm._objective.kernel_sum import KernelSum


def plain_floor(kernel_sum: KernelSum, deadline: float) -> float:
    """`sum_i w_i k(x, X_i) >= -top` for every `x`.

    Every kernel here is infinitely divisible, so `sqrt(k)` is a kernel too, and the sum is a
    quadratic form in its functions `sqrt(k(x, X_i))`.
    """
    kernel, centres, size = kernel_sum.kernel, kernel_sum.centres, kernel_sum.magnitude
    component = Component(kernel.name, kernel_sum.lengthscales, shape=kernel.shape or None)
    gram, (count, dimension) = np.sqrt(kernel_matrix([component], centres, centres)), centres.shape
    check_deadline(deadline)
    # The root of a kernel is a profile too, and is computed as accurately.
    padding = np.full(count, count * (dimension + 64) * ULP)
    squares = QuadraticForm(gram, padding, -kernel_sum.weights / size, np.arange(count))
    return -(size * squares.top() * (1.0 + 4.0 * ULP) + 2.0 * kernel_sum.rounding)
