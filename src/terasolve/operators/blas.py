"""BLAS's accumulating product. NumPy has none, and SciPy's wrapper holds the GIL."""

import ctypes
import functools
from typing import Any

import numpy as np
from numba.extending import get_cython_function_address

from terasolve.arrays import Array

#: SciPy's BLAS takes 32-bit sizes.
LONGEST = 2**31 - 1


@functools.cache
def _gemm(code: str) -> Any:
    name = {"f": "sgemm", "d": "dgemm", "F": "cgemm", "D": "zgemm"}[code]
    address = get_cython_function_address("scipy.linalg.cython_blas", name)
    return ctypes.CFUNCTYPE(None, *[ctypes.c_void_p] * 13)(address)


def add_adjoint_product(a: Array, y: Array, z: Array) -> None:
    """z += aᴴ y, for C-ordered arrays of one type: a (m, n), y (m, l) and z (n, l)."""
    (m, n), width = a.shape, y.shape[1]
    if not (
        a.dtype == y.dtype == z.dtype
        and (y.shape, z.shape) == ((m, width), (n, width))
        and all(array.flags.c_contiguous for array in (a, y, z))
        and z.flags.writeable
    ):
        raise ValueError("The arrays do not suit BLAS.")
    one = np.ones(1, a.dtype)
    rows, columns, vectors = (ctypes.byref(ctypes.c_int(size)) for size in (m, n, width))
    # BLAS sees each array transposed: zᵀ += yᵀ conj(a).
    _gemm(a.dtype.char)(
        *(b"N", b"C", vectors, columns, rows, one.ctypes.data),
        *(y.ctypes.data, vectors, a.ctypes.data, columns, one.ctypes.data, z.ctypes.data, vectors),
    )
