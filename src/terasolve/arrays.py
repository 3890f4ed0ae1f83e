"""Array types, precisions, and the decorator that compiles a loop over arrays."""

from collections.abc import Callable
from typing import Any, TypeAlias, TypeVar, cast

import numba
import numpy as np
from numpy.typing import DTypeLike, NDArray

Array: TypeAlias = NDArray[Any]
DType: TypeAlias = np.dtype[Any]
#: A SciPy sparse array. SciPy ships no annotations for them.
Sparse: TypeAlias = Any

Function = TypeVar("Function", bound=Callable[..., Any])


def kernel(function: Function) -> Function:
    """Compile a hot loop: cached on disk, and free of the GIL.

    Sums may be reordered so that they vectorise, but NaN and infinity keep their meaning.
    """
    compiler = numba.njit(
        nogil=True, cache=True, fastmath={"reassoc", "contract", "nsz"}, error_model="numpy"
    )
    return cast(Function, compiler(function))


def real_dtype(dtype: DTypeLike) -> DType:
    """The real type of the same precision."""
    return np.empty(0, dtype).real.dtype


def double_dtype(dtype: DTypeLike) -> DType:
    """float64 for a real type, complex128 for a complex one."""
    return np.result_type(np.dtype(dtype), np.float64)


def epsilon(dtype: DTypeLike) -> float:
    """Machine precision."""
    return float(np.finfo(real_dtype(dtype)).eps)


def spans(total: int, step: int) -> list[slice]:
    """Cut ``range(total)`` into slices of ``step``; the last may be short."""
    return [slice(start, min(start + step, total)) for start in range(0, total, step)]


def adjoint_of(matrix: Array) -> Array:
    """The conjugate transpose, with no copy for a real matrix."""
    return matrix.conj().T if np.iscomplexobj(matrix) else matrix.T


def norm(values: Array) -> float:
    """The Euclidean (or Frobenius) norm."""
    return float(np.linalg.norm(values))
