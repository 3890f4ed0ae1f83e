"""Array types, precisions, and the decorator that compiles a loop over arrays."""

import functools
import logging
import math
import os
import sys
import threading
from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeAlias, TypeVar, cast

import numba
import numpy as np

# SciPy has a BLAS of its own, whose threads can be limited only if it is loaded before the work.
import scipy.linalg  # noqa: F401
from numba.core import event
from numba.misc.appdirs import user_cache_dir
from numpy.typing import DTypeLike, NDArray

from terasolve.caches import private_cache, writable

Array: TypeAlias = NDArray[Any]
DType: TypeAlias = np.dtype[Any]
#: A SciPy sparse array. SciPy ships no annotations for them.
Sparse: TypeAlias = Any

_CACHE_LINE = 64
_NUMBA_SETTINGS = threading.Lock()

Function = TypeVar("Function", bound=Callable[..., Any])


def kernel(function: Function) -> Function:
    """Compile a hot loop: cached on disk, and free of the GIL.

    Sums may be reordered so that they vectorise, but NaN and infinity keep their meaning.
    """
    compiled = functools.partial(
        numba.njit,
        function,
        nogil=True,
        fastmath={"reassoc", "contract", "nsz"},
        error_model="numpy",
        no_cfunc_wrapper=True,
    )
    beside = Path(function.__code__.co_filename).absolute().with_name("__pycache__")
    with _NUMBA_SETTINGS:
        chosen = numba.config.CACHE_DIR
        # The places that Numba tries, in its order. It fails if none will do.
        usual = [chosen and os.path.abspath(chosen), beside, user_cache_dir("numba", False)]
        if any(map(writable, usual)):
            return cast(Function, compiled(cache=True))
        # Numba reads this setting only here, and other packages' loops keep their own.
        numba.config.CACHE_DIR = folder = private_cache("numba")
        try:
            return cast(Function, compiled(cache=folder is not None))
        finally:
            numba.config.CACHE_DIR = chosen


class _CompileNotice(event.Listener):  # type: ignore[misc]
    """Explains the wait, once. Numba calls it under its own lock, and not for a cached kernel."""

    told = False

    def on_start(self, compiling: Any) -> None:
        module = str(compiling.data["dispatcher"].py_func.__module__)
        if self.told or not module.startswith("terasolve.") or _in_dask_task():
            return
        self.told = True
        logger = logging.getLogger("terasolve")
        # Where nobody has set up logging, Python shows only warnings.
        level = logging.INFO if logger.isEnabledFor(logging.INFO) else logging.WARNING
        logger.log(level, "Compiling terasolve's loops for this machine. Later runs reuse them.")

    def on_end(self, compiling: Any) -> None:
        pass


def _in_dask_task() -> bool:
    try:
        sys.modules["distributed"].get_worker()
    except (KeyError, ValueError):
        return False
    return True


event.register("numba:compile", _CompileNotice())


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


def triangle(matrix: Array) -> Array:
    """The R of a QR factorization."""
    return np.asarray(np.linalg.qr(matrix, mode="r"))


def norm(values: Array) -> float:
    """The Euclidean (or Frobenius) norm."""
    return float(np.linalg.norm(values))


def aligned_empty(shape: tuple[int, ...], dtype: DTypeLike) -> Array:
    """Like ``numpy.empty``, starting on a cache line: a vector load across two costs double."""
    return _aligned(np.empty, shape, np.dtype(dtype))


def aligned_zeros(shape: tuple[int, ...], dtype: DTypeLike) -> Array:
    """Like ``numpy.zeros``, starting on a cache line."""
    return _aligned(np.zeros, shape, np.dtype(dtype))


def _aligned(make: Callable[..., Array], shape: tuple[int, ...], dtype: DType) -> Array:
    size = math.prod(shape) * dtype.itemsize
    if shape[-1] == 1 and len(shape) == 2:
        return make(shape, dtype)
    raw = make(size + _CACHE_LINE, np.uint8)
    skip = -raw.ctypes.data % _CACHE_LINE
    return raw[skip : skip + size].view(dtype).reshape(shape)


class Scratch:
    """Space that one thread uses again and again.

    Dask's workers hand every large freed array back to the system, so a new one for each row
    would spend more time in page faults than in arithmetic.
    """

    def __init__(self) -> None:
        self._spaces: dict[object, Array] = {}

    def __call__(self, name: object, shape: tuple[int, ...], dtype: DTypeLike) -> Array:
        """An array with arbitrary content, valid until the same name is asked for again."""
        size = math.prod(shape) * np.dtype(dtype).itemsize
        if name not in self._spaces or self._spaces[name].size < size:
            self._spaces[name] = aligned_empty((size + size // 4 + _CACHE_LINE,), np.uint8)
        return self._spaces[name][:size].view(dtype).reshape(shape)
