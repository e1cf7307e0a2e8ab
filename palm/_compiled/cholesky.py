"""Cholesky's factorisation in place and without the GIL, which SciPy's wrappers would hold."""

import ctypes
from collections.abc import Callable
from ctypes import byref, c_double, c_int, c_void_p

import numpy as np
from numba.extending import get_cython_function_address

from palm._base.arrays import Floats


def _routine(library: str, name: str, arguments: int) -> Callable[..., None]:
    address = get_cython_function_address(f"scipy.linalg.cython_{library}", name)
    return ctypes.CFUNCTYPE(None, *[c_void_p] * arguments)(address)


_dpotrf = _routine("lapack", "dpotrf", 5)
_dtrsm, _dsyrk = _routine("blas", "dtrsm", 11), _routine("blas", "dsyrk", 10)


def signed_cholesky(matrix: Floats, positive: int) -> bool:
    """Overwrite the upper triangle with `R`, where `matrix = R' S R`. False if there is none.

    `S` is diagonal: so many ones, and then minus ones. LAPACK may let NaN through.
    """
    size = len(matrix)
    assert matrix.flags.carray
    assert (matrix.shape, matrix.dtype) == ((size, size), np.dtype(float))
    first, second, stride = (byref(c_int(it)) for it in (positive, size - positive, size))
    one, minus_one, failed = byref(c_double(1.0)), byref(c_double(-1.0)), c_int()
    head = matrix.ctypes.data
    side, tail = head + 8 * positive, head + 8 * positive * (size + 1)
    _dpotrf(b"L", first, head, stride, byref(failed))  # Fortran sees the transpose
    if positive < size and not failed:
        _dtrsm(b"R", b"L", b"T", b"N", second, first, one, head, stride, side, stride)
        _dsyrk(b"L", b"N", second, first, one, side, stride, minus_one, tail, stride)
        _dpotrf(b"L", second, tail, stride, byref(failed))
    return not failed
