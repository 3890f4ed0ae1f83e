"""Every kind of operator has an exact adjoint, and stands for the matrix it was made from."""

import tempfile

import dask.array
import numpy as np
import pytest
import scipy.sparse
import zarr
from hypothesis import example, given
from hypothesis import strategies as st
from oracles import distance, random
from scipy.sparse.linalg import LinearOperator, aslinearoperator

import terasolve as ts


def in_blocks(matrix, grid):
    rows = lambda start, stop: matrix[start:stop]  # noqa: E731
    return ts.from_rows(rows, shape=matrix.shape, dtype=matrix.dtype, grid=grid, block_rows=4)


def from_zarr(matrix, grid, folder):
    array = zarr.create_array(f"{folder}/z", data=matrix, chunks=(3, 50))
    return ts.open_matrix(array, grid=grid)


def compressed(wavelet):
    def make(matrix, grid, folder):
        weights = np.linspace(1, 3, matrix.shape[1])
        return ts.compress(
            in_blocks(matrix, grid), f"{folder}/M", keep=1, wavelet=wavelet, weights=weights
        )

    return make


MAKERS = {
    "array": lambda a, grid, _: ts.open_matrix(a, grid=grid),
    "sparse": lambda a, grid, _: ts.open_matrix(scipy.sparse.coo_matrix(a), grid=grid),
    "dask": lambda a, grid, _: ts.open_matrix(dask.array.from_array(a, (3, 50)), grid=grid),
    "foreign": lambda a, grid, _: ts.open_matrix(aslinearoperator(a), grid=grid),
    "computed": lambda a, grid, _: in_blocks(a, grid),
    "zarr": from_zarr,
    "dense store": lambda a, grid, folder: ts.convert(in_blocks(a, grid), f"{folder}/A"),
    "sparse store": lambda a, grid, f: ts.convert(in_blocks(a, grid), f"{f}/A", layout="sparse"),
    "factors": lambda a, grid, _: ts.svd(in_blocks(a, grid), rank=min(a.shape)),
    "stored factors": lambda a, grid, f: ts.svd(in_blocks(a, grid), f"{f}/S", rank=min(a.shape)),
    **{name: compressed(name) for name in ("none", "cdf97", "db2")},
}


@pytest.mark.parametrize("kind", MAKERS)
@given(
    rows=st.sampled_from([1, 2, 5, 13, 41]),
    shape=st.lists(st.sampled_from([1, 2, 3, 7, 8, 11]), min_size=1, max_size=3),
    dtype=st.sampled_from(["float32", "float64", "complex64", "complex128"]),
    vectors=st.sampled_from([(), (1,), (3,), (9,)]),
    vector_dtype=st.sampled_from(["float32", "float64", "complex128"]),
)
@example(rows=1, shape=[1], dtype="float64", vectors=(), vector_dtype="float64")
@example(rows=5, shape=[263, 2], dtype="complex128", vectors=(3,), vector_dtype="float64")
def test_dot(kind, rows, shape, dtype, vectors, vector_dtype):
    rng = np.random.default_rng(0)
    matrix = random(rng, (rows, int(np.prod(shape))), dtype)
    x, y = (random(rng, (size, *vectors), vector_dtype) for size in matrix.shape[::-1])
    with tempfile.TemporaryDirectory() as folder:
        operator = MAKERS[kind](matrix, shape, folder)
        forward, backward = operator @ x, operator.H @ y
    assert isinstance(operator, LinearOperator)
    assert forward.dtype == backward.dtype == np.result_type(dtype, vector_dtype)
    size = np.linalg.norm(matrix) * np.linalg.norm(x) * np.linalg.norm(y)
    assert abs(np.vdot(y, forward) - np.vdot(backward, x)) < 20 * np.finfo(forward.dtype).eps * size
    tolerance = 1e-4 if np.finfo(dtype).bits == 32 else 1e-10
    assert distance(forward, matrix @ x) < tolerance
    assert distance(backward, matrix.conj().T @ y) < tolerance


def test_single_precision_rows_meet_double_vectors_in_double(rng):
    matrix, x = random(rng, (9, 5000), "float32"), random(rng, 5000)
    assert distance(ts.open_matrix(matrix) @ x, matrix.astype(float) @ x) < 1e-14
