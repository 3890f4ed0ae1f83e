import numpy as np
import pytest
import scipy.sparse
from oracles import counted, distance, entries, random, tikhonov
from scipy.sparse.linalg import aslinearoperator

import terasolve as ts


@pytest.mark.parametrize("dtype", ["float32", "complex128"])
@pytest.mark.parametrize(("ours", "numpys"), [(ts.vstack, np.vstack), (ts.hstack, np.hstack)])
def test_every_kind_of_part(rng, dtype, ours, numpys):
    arrays = [random(rng, (11, 11), kind) for kind in (dtype, *["float64"] * 4)]
    parts = [
        counted(arrays[0], block_rows=4)[0],
        ts.compress(counted(arrays[1], block_rows=3)[0], "M.zarr", wavelet="cdf97", keep=1),
        ts.svd(arrays[2], "S.zarr", rank=11),
        scipy.sparse.csr_array(arrays[3]),
        aslinearoperator(arrays[4]),
    ]
    stack, matrix = ours([ours(parts[:2]), *parts[2:]]), numpys(arrays)
    assert distance(stack @ np.eye(stack.shape[1]), matrix) < 1e-12
    assert distance(entries(stack), matrix) < 1e-12
    assert distance(entries(ts.convert(stack, "A.zarr")), matrix) < 1e-12


def test_station_terms_beside_a_grid(rng, client):
    matrix, terms, b = random(rng, (400, 600)), np.tile(np.eye(4), (100, 1)), random(rng, 400)
    A, rows = counted(matrix, grid=(20, 30), block_rows=100)
    r = ts.solve(
        ts.hstack([A, scipy.sparse.csr_array(terms)]), b, damping=50, smoothing=5, memory="2MB"
    )
    L = scipy.sparse.hstack([ts.roughness((20, 30)), np.zeros((1150, 4))])
    assert (
        distance(r.x, tikhonov(np.hstack([matrix, terms]), b, 50, smoothing=5, roughness=L)) < 1e-6
    )
    assert rows.passes <= r.passes


def test_parts_that_do_not_fit():
    with pytest.raises(ts.TerasolveError, match="columns, but have 2, 3"):
        ts.vstack([np.eye(2), np.eye(3)])
    with pytest.raises(ts.TerasolveError, match="different grids"):
        ts.vstack([ts.open_matrix(np.eye(6), grid=grid) for grid in [(2, 3), (3, 2)]])
