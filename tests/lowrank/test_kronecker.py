import numpy as np
import pytest
from oracles import counted, distance, entries, random

import terasolve as ts


def terms(rng, rank, dtype="float64"):
    return sum(np.kron(random(rng, (6, 8), dtype), random(rng, (7, 9), dtype)) for _ in range(rank))


@pytest.mark.parametrize("dtype", ["float64", "complex128", "float32"])
@pytest.mark.parametrize("rank", [1, 5, 40])
def test_kronecker_rank_r_is_recovered_to_rounding(rng, rank, dtype):
    matrix, eps = terms(rng, rank, dtype), np.finfo(dtype).eps
    A, rows = counted(matrix, block_rows=5)
    K = ts.kronecker(A, "K.zarr", block=(7, 9), tol=1000 * eps)
    assert (K.rank, K.dtype, rows.passes) == (rank, dtype, K.passes)
    assert K.passes == (2 if rank <= 32 else 4)
    x = random(rng, (72, 2), "complex128")
    assert max(distance(entries(K), matrix), distance(K @ x, matrix @ x), K.error) < 50 * eps
    assert distance(sum(map(np.kron, K.B[0], K.D[0])), matrix) < 50 * eps


def test_parts_have_terms_of_their_own(rng, client):
    matrix = np.hstack([terms(rng, 2) for _ in range(3)])
    ts.kronecker(counted(matrix, block_rows=10)[0], "K.zarr", block=(7, 9), rank=2, parts=3)
    K = ts.open_matrix("K.zarr")
    assert (K.passes, ts.verify("K.zarr")) == (2, [])
    assert distance(entries(K), matrix) < 1e-14
    assert ts.kronecker(matrix, "K.zarr", block=(7, 9), rank=2).error > 0.5


def test_measured_errors_on_gridded_gravity():
    p = ts.problems.gridded_survey(scale=1)
    K = ts.kronecker(p.A, "K.zarr", block=(25, 25), parts=2, tol=0.01)
    assert K.error == pytest.approx(distance(entries(K), entries(p.A)), rel=0.02)
    options = {"sigma": p.sigma, "weights": p.weights, "damping": 1e-4}
    exact, rough = (ts.solve(A, p.b, **options) for A in (p.A, K))
    assert 1 / 2 < rough.model_error / distance(rough.x, exact.x) < 2
    assert distance(ts.solve(K, p.b, refine=p.A, **options).x, exact.x) < 1e-5


def test_refusals():
    with pytest.raises(ts.TerasolveError, match="do not tile a 6 x 8"):
        ts.kronecker(np.ones((6, 8)), "K.zarr", block=(4, 4), rank=1)
    with pytest.raises(ts.TerasolveError, match=r"more terms than .*: 4"):
        ts.kronecker(np.ones((6, 8)), "K.zarr", block=(3, 4), rank=5)
