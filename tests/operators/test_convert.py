import numpy as np
import pytest
import scipy.sparse
from oracles import entries

import terasolve as ts


@pytest.mark.parametrize("layout", ["auto", "dense", "sparse"])
def test_values_and_grid_survive(rng, layout):
    matrix = scipy.sparse.random_array((50, 11), density=0.1, rng=rng, dtype="float32")
    grid = ts.Grid.from_edges([0, -1, -3], [0, 1, 2], [0, 1, 2, 4], active=np.arange(12) > 0)
    ts.convert(ts.open_matrix(matrix, grid=grid), "A.zarr", layout=layout)
    A = ts.open_matrix("A.zarr")
    np.testing.assert_array_equal(entries(A), matrix.toarray())
    assert (A.grid, A.dtype) == (grid, np.float32)


def test_sparse_rows_stay_sparse_on_disk(rng, tmp_path):
    matrix = scipy.sparse.random_array((2000, 10**6), density=1e-5, rng=rng)
    ts.convert(matrix, "A.zarr")
    assert sum(f.stat().st_size for f in tmp_path.rglob("*") if f.is_file()) < 12 * matrix.nnz + 1e4


def test_wide_sparse_rows_are_made_dense_in_small_blocks(rng):
    matrix = scipy.sparse.random_array((300, 5000), density=1e-3, rng=rng)
    A = ts.convert(matrix, "A.zarr", layout="dense", memory="20MB")
    assert max(block.nbytes for block in A._blocks) <= 1e6
    np.testing.assert_array_equal(entries(A), matrix.toarray())


def test_an_approximate_operator_converts_to_its_own_entries(small):
    S = ts.svd(small.A, rank=5)
    np.testing.assert_allclose(
        entries(ts.convert(S, "A.zarr")), (S.U * S.s) @ S.Vt, atol=1e-6 * S.s[0]
    )


def test_sparse_blocks_fit_the_room_planned_for_them(rng):
    # Otherwise the last one is loaded again in every pass.
    matrix = scipy.sparse.random_array((50, 11), density=0.5, rng=rng)
    for A in (ts.open_matrix(matrix), ts.convert(matrix, "A.zarr", layout="sparse")):
        assert [block.nbytes for block in A._blocks] == [b.load().nbytes for b in A._blocks]
