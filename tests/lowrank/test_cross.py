import numpy as np
import pytest
import scipy.linalg
import scipy.sparse
from distributed import Client
from oracles import counted, dense, distance, entries, with_spectrum

import terasolve as ts
from terasolve.lowrank import cross
from terasolve.operators import block


@pytest.fixture(scope="module")
def born():
    grid = ts.Grid.from_edges(np.linspace(-300, -500, 9), [-10, 10], np.linspace(0, 1000, 41))
    line = np.linspace(-300, 1300, 200), 0.0, 0.0
    matrix = dense(ts.problems.born([[500, 0, 0]], line, [4, 7, 10, 13], grid, velocity=2000))
    return matrix, *np.linalg.svd(matrix, full_matrices=False)[:2]


@pytest.mark.parametrize("pivoting", ["panel", "total", "cross", "qr", "svd"])
def test_born_matrix_in_one_pass(born, pivoting):
    matrix, U, s = born
    A, rows = counted(matrix, block_rows=37)
    S = ts.svd(A, tol=1e-6, method="cross", pivoting=pivoting)
    assert (S.passes, rows.passes) == (1, 1)
    assert abs(S.rank - np.count_nonzero(s > 1e-6 * s[0])) <= 1
    assert np.abs(S.s - s[: S.rank]).max() < 1e-6 * s[0]
    assert S.error == pytest.approx(distance(entries(S), matrix), rel=1e-3)
    leading = np.count_nonzero(s > 1e-3 * s[0])
    assert scipy.linalg.subspace_angles(S.U[:, :leading], U[:, :leading]).max() < 1e-3
    for factor in (S.U, S.Vt.conj().T):
        np.testing.assert_allclose(factor.conj().T @ factor, np.eye(S.rank), atol=1e-12)


def test_on_a_cluster_into_a_store(rng, client):
    np.save("A.npy", matrix := with_spectrum(rng, 3000, 400, 0.8 ** np.arange(100), "float32"))
    ts.svd(ts.open_matrix("A.npy"), "S.zarr", tol=1e-4, method="cross")
    S = ts.open_matrix("S.zarr")
    assert (S.rank, S.dtype) == (42, "float32")
    assert np.linalg.norm(entries(S) - matrix, 2) < 1e-4
    assert ts.solve(S, matrix @ np.ones(400), damping=1e-3).model_error < 0.01


@pytest.mark.parametrize("pivoting", ["panel", "total", "cross"])
@pytest.mark.parametrize("diagonal", [[0, 0, 0, 0], [0, 0, 3, 0], [4, 3, 2, 1]], ids=str)
def test_zero_blocks_and_entries_that_a_cross_would_miss(pivoting, diagonal):
    matrix = scipy.sparse.diags_array(np.array(diagonal, float)).tocsr()
    A = ts.from_rows(lambda start, stop: matrix[start:stop], shape=(4, 4), block_rows=2)
    S = ts.svd(A, tol=1e-10, method="cross", pivoting=pivoting)
    np.testing.assert_allclose(entries(S), matrix.toarray(), atol=1e-14)


def test_refusals(born):
    with pytest.raises(ts.TerasolveError, match="needs a tol"):
        ts.svd(born[0], rank=3, method="cross")
    with pytest.raises(ts.TerasolveError, match=r"takes .* raise tol"):
        ts.svd(born[0], tol=1e-9, method="cross", memory="3MB")


def test_born_entries_are_two_greens_functions():
    grid = ts.Grid.from_edges([-99, -101], [29, 31], [-1, 1])
    A = ts.problems.born([[0, 30, 0]], [[0, 30, -60], [30, 70, -100]], [5, 9], grid, velocity=1500)
    omega, far = 2 * np.pi * np.array([[5], [9]]), np.array([40, 50])
    exact = 8 * omega**2 * np.exp(1j * omega * (100 + far) / 1500) / (16 * np.pi**2 * 100 * far)
    np.testing.assert_allclose(A @ np.ones(1), exact.ravel(), rtol=1e-12)


@pytest.mark.parametrize("kind", ["computed", "spilled", "compressed"])
def test_the_workers_find_the_factors_that_the_caller_would(rng, cluster, kind, monkeypatch):
    monkeypatch.setattr(block, "_SMALLER_TARGETS", {100_000_000: 16 * 60 * 8})
    matrix = with_spectrum(rng, 330, 60, 0.8 ** np.arange(60))
    np.save("A.npy", np.asfortranarray(matrix))
    A = counted(matrix)[0] if kind == "computed" else ts.open_matrix("A.npy")
    if kind == "compressed":
        A = ts.compress(A, "M.zarr", tol=1e-6, wavelet="haar")
    alone = ts.svd(A, tol=1e-2, method="cross")
    # The caller can then factor no block, while the workers have their own copy of the module.
    monkeypatch.setattr(cross, "_norm_from_below", None)
    with Client(cluster):
        S = ts.svd(A, tol=1e-2, method="cross")
    assert 1e-3 < np.linalg.norm(entries(S) - matrix, 2) < 1e-2
    np.testing.assert_allclose(entries(S), entries(alone), atol=1e-12)
    assert S.error == pytest.approx(alone.error, rel=1e-10)
