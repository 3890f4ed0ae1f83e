"""One small operator of every kind, each with the dense matrix that it stands for."""

from dataclasses import dataclass

import numpy as np
import scipy.sparse
from oracles import entries
from scipy.sparse.linalg import aslinearoperator

import terasolve as ts

GRID, ROWS = (4, 6, 8), 48


@dataclass(frozen=True)
class Kind:
    operator: ts.Operator
    #: The true matrix, and the operator's own entries.
    full: np.ndarray
    own: np.ndarray
    exact: bool


def smooth_rows(rows=ROWS, shape=GRID, seed=0, width=0.05):
    """Positive kernels that fall off around random points, as those of diffusion do."""
    cells = np.indices(shape).reshape(len(shape), -1).T / shape
    at = np.random.default_rng(seed).random((rows, 1, len(shape)))
    return 0.01 / (np.sum((cells - at) ** 2, axis=2) + width) ** 1.5


def computed(matrix, served=None, **options):
    """Rows from a function, which adds the number of each row that it makes to ``served``."""

    def make_rows(start, stop):
        if served is not None:
            served.extend(range(start, stop))
        return matrix[start:stop]

    return ts.from_rows(make_rows, shape=matrix.shape, dtype=matrix.dtype, **options)


def scattered_stations(count=ROWS, shape=GRID):
    """Stations over a grid that has a hill on it, and that grid."""
    rng = np.random.default_rng(0)
    edges = [50.0 * np.arange(size + 1) for size in shape]
    active = np.ones(shape, bool)
    active[0, : shape[1] // 2] = active[0, :, : shape[2] // 3] = False
    north, east = (rng.uniform(0, own[-1], count) for own in edges[1:])
    stations = np.column_stack([east, north, rng.uniform(10, 60, count)])
    return stations, ts.Grid.from_edges(-edges[0], *edges[1:], active=active)


def every_kind(folder):
    """By name. The stores are opened again, so that they have only what they kept."""
    a = smooth_rows()
    A, single = computed(a, grid=GRID, block_rows=10), a.astype("float32")
    waves = a * np.exp(1j * np.linspace(0, 3, a.shape[1]))
    thin = np.where(a > np.quantile(a, 0.8), a, 0)
    stations, grid = scattered_stations()
    np.save(folder / "a.npy", a)

    def reopened(write, source, name, **options):
        write(source, folder / name, **options)
        return ts.open_matrix(folder / name)

    exact = {
        "array": (ts.open_matrix(a), a),
        "sparse": (ts.open_matrix(scipy.sparse.csr_array(thin)), thin),
        "file": (ts.open_matrix(folder / "a.npy"), a),
        "computed": (A, a),
        "foreign": (ts.open_matrix(aslinearoperator(a)), a),
        "converted": (reopened(ts.convert, A, "rows"), a),
    }
    approximate = {
        "compressed": (reopened(ts.compress, A, "M", tol=0.03, wavelet="cdf97"), a),
        "complex": (reopened(ts.compress, waves, "W", tol=0.03, wavelet="haar"), waves),
        "factors": (reopened(ts.svd, single, "S", rank=20), single),
        "held": (ts.svd(A, tol=0.01, method="cross"), a),
        "kronecker": (reopened(ts.kronecker, A, "K", block=(6, 8), rank=30), a),
        "fft": (
            ts.problems.gravity(stations, grid, fft=True, dtype="float64"),
            entries(ts.problems.gravity(stations, grid, fft=False, dtype="float64")),
        ),
    }
    return {
        name: Kind(X, full.astype(np.result_type(full, float)), double_entries(X), name in exact)
        for name, (X, full) in (exact | approximate).items()
    }


def double_entries(operator):
    """An operator's entries, from products in double precision."""
    return (operator.H @ np.eye(operator.shape[0])).conj().T


NAMES = [
    *("array", "sparse", "file", "computed", "foreign", "converted"),
    *("compressed", "complex", "factors", "held", "kronecker", "fft"),
]
