from pathlib import Path

import numpy as np
import pytest
import scipy.sparse
from distributed import Client
from oracles import counted, distance, entries, random, with_spectrum

import terasolve as ts
from terasolve.lowrank import plan


def departure(S):
    """How far U and V are from orthonormal."""
    U, Vt = np.asarray(S.U), np.asarray(S.Vt)
    return max(np.abs(G - np.eye(S.rank)).max() for G in (U.conj().T @ U, Vt @ Vt.conj().T))


@pytest.mark.parametrize("which", ["A", "M"])
def test_rank_128_of_a_gravity_survey(medium, which):
    G = medium
    A, rows = counted(G.dense)
    S = ts.svd(A if which == "A" else G.M, "S.zarr", rank=128, memory="3GB")
    assert np.abs(S.s / G.s[:128] - 1).max() < 0.05
    left, Vt = np.asarray(S.U) * S.s.astype("float32"), np.asarray(S.Vt)
    parts = np.array_split(np.arange(len(left)), 16)
    missed = np.sqrt(sum(np.sum((G.dense[p] - left[p] @ Vt) ** 2, dtype=float) for p in parts))
    assert missed < 1.01 * np.linalg.norm(G.s[128:])
    assert S.error == pytest.approx(missed / np.linalg.norm(G.s), rel=0.02)
    assert S.passes <= 4
    assert rows.passes <= 4
    assert departure(S) < 1e-5


@pytest.mark.parametrize("dtype", ["float64", "complex128"])
@pytest.mark.parametrize(
    ("shape", "count", "rank"),
    [((300, 500), 60, 60), ((500, 200), 200, 200), ((400, 600), 150, 100)],
)
def test_spectrum_falling_to_1e_12(rng, dtype, shape, count, rank):
    s = 1e-12 ** (np.arange(count) / (rank - 1))
    matrix = with_spectrum(rng, *shape, s, dtype)
    S = ts.svd(matrix, rank=rank)
    # Forming the matrix already moves σ = 1e-12 by about 1e-16.
    np.testing.assert_allclose(S.s, s[:rank], rtol=1e-3)
    assert departure(S) < 1e-12
    assert distance(entries(S), matrix) < 2e-12
    assert S.passes <= 4


def test_single_precision_spectrum_falling_to_1e_5(rng):
    s = np.logspace(0, -10, 100)
    S = ts.svd(with_spectrum(rng, 300, 400, s, "float32"), rank=50)
    np.testing.assert_allclose(S.s, s[:50], rtol=1e-2)
    assert departure(S) < 1e-4


def test_flat_spectrum_gets_more_passes(rng):
    matrix = scipy.sparse.random_array(
        (1500, 1200), density=0.01, rng=rng, data_sampler=rng.standard_normal
    )
    S = ts.svd(matrix, rank=40)
    exact = np.linalg.svd(matrix.toarray(), compute_uv=False)
    assert np.abs(S.s / exact[:40] - 1).max() < 0.06
    assert ts.svd(matrix, rank=40, power_iterations=1).passes == 2 < S.passes


@pytest.mark.parametrize("dtype", ["float32", "float64"])
@pytest.mark.parametrize("true_rank", [0, 1, 3])
@pytest.mark.parametrize("confined", [False, True])
def test_rank_beyond_the_true_one(rng, dtype, true_rank, confined):
    matrix = (random(rng, (60, true_rank)) @ random(rng, (true_rank, 80))).astype(dtype)
    if confined:
        matrix[true_rank:], matrix[:, true_rank:] = 0, 0
    S, eps = ts.svd(matrix, rank=8), np.finfo(dtype).eps
    exact = np.linalg.svd(matrix.astype(float), compute_uv=False)
    np.testing.assert_allclose(S.s, exact[:8], atol=200 * eps * exact[0])
    assert departure(S) < 1000 * eps
    assert S.error < 200 * eps


@pytest.mark.parametrize("scale", [1e-24, 1e-12, 1e12, 1e24])
def test_units_do_not_matter(small, scale):
    S, scaled = ts.svd(small.dense, rank=20), ts.svd(small.dense * np.float32(scale), rank=20)
    np.testing.assert_allclose(scaled.s / scale, S.s, rtol=1e-4)


def test_same_result_for_any_workers_and_memory(rng, start_cluster, cluster):
    np.save("A.npy", with_spectrum(rng, 500, 6000, 0.97 ** np.arange(300)))
    A = ts.open_matrix("A.npy")
    here = ts.svd(A, rank=30, seed=3)
    others = [ts.svd(A, "tiles.zarr", rank=30, seed=3, memory="12MB")]
    with Client(cluster, set_as_default=False) as two:
        others.append(ts.svd(A, "two.zarr", rank=30, seed=3, client=two, memory="12MB"))
    with start_cluster(3, processes=False, protocol="tcp://") as threads, Client(threads):
        others.append(ts.svd(A, rank=30, seed=3))
    for other in others:
        np.testing.assert_allclose(other.s, here.s, rtol=1e-11)
        assert distance(np.asarray(other.U), here.U) < 1e-9
        assert distance(np.asarray(other.Vt), here.Vt) < 1e-9
    assert len(others[0]._right._blocks) > 1
    assert not list(Path("tiles.zarr").rglob("scratch"))
    assert distance(ts.svd(A, rank=30, seed=4).s, here.s) > 1e-9


def test_vectors_that_outweigh_the_matrix_stay_away_from_the_caller(rng, client, monkeypatch):
    spectrum = 0.3 ** np.arange(100)
    np.save("A.npy", with_spectrum(rng, 100, 20_000, spectrum))
    # As for a matrix with too many rows to be taken by columns.
    monkeypatch.setattr(plan, "unpacked", lambda block: None)
    A, sent = ts.open_matrix("A.npy"), []
    scatter = client.scatter
    client.scatter = lambda data, **kw: (sent.append(data[0].__sizeof__()), scatter(data, **kw))[1]
    S = ts.svd(A, "S.zarr", rank=20, oversampling=76, power_iterations=1, memory="60MB")
    # Only the 16 probes travel, where dealing out rows would send 16 + 2 × 96 vectors.
    assert sum(size // (8 * 20_000) for size in sent) == 16
    np.testing.assert_allclose(S.s, spectrum[:20], rtol=1e-4)
    assert departure(S) < 1e-10


@pytest.mark.parametrize("tol", [0.3, 1e-2, 1e-9])
def test_tol_finds_the_rank(rng, tol):
    s = 0.9 ** np.arange(300)
    matrix = with_spectrum(rng, 300, 500, s)
    best = np.count_nonzero(np.sqrt(np.cumsum(s[::-1] ** 2)) > tol * np.linalg.norm(s))
    S = ts.svd(matrix, tol=tol)
    assert best <= S.rank <= best + 1
    assert distance(entries(S), matrix) <= tol


def test_rank_caps_the_search(rng):
    with pytest.warns(ts.TerasolveWarning, match="still above tol"):
        assert ts.svd(random(rng, (90, 80)), "S.zarr", tol=0.01, rank=40).rank == 40


def test_reopens_as_what_it_is(small):
    S, again = ts.svd(small.A, "S.zarr", rank=10), ts.open_matrix("S.zarr")
    assert (again.error, again.rank, again.grid) == (S.error, 10, small.grid)
    assert distance(entries(again), (np.asarray(S.U) * S.s) @ np.asarray(S.Vt)) < 1e-6


def test_refusals(rng):
    with pytest.raises(ts.TerasolveError, match=r"rank=4 .* 3 x 5 .* at most 3"):
        ts.svd(np.ones((3, 5)), rank=4)
    with pytest.raises(ts.TerasolveError, match="rank must be"):
        ts.svd(np.ones((3, 5)), rank=0)
    with pytest.raises(ts.TerasolveError, match="give svd a store"):
        ts.svd(random(rng, (200, 5000)), rank=100, memory="10MB")
