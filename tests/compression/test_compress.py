import tempfile
from pathlib import Path

import numpy as np
import pytest
import scipy.sparse
from distributed import Client
from hypothesis import given
from hypothesis import strategies as st
from oracles import counted, distance, entries, random, row_errors

import terasolve as ts


def rms(values):
    return np.sqrt(np.mean(values**2))


def size_on_disk(folder):
    return sum(file.stat().st_size for file in Path(folder).rglob("*") if file.is_file())


def test_workload_G(G):
    errors = row_errors(G.M, G.dense, G.weights)
    assert rms(errors) <= 0.01
    assert errors.max() <= 0.02
    assert G.M.error == pytest.approx(rms(errors), rel=1e-3)
    assert G.M.ratio == G.dense.nbytes / size_on_disk(G.M._store.root.url)
    assert G.M.ratio >= 150


@given(
    wavelet=st.sampled_from(
        ["auto", "none", "cdf97", "cdf53", "haar", "db4", "bior3.1", "tree", "depth"]
    ),
    shape=st.lists(st.sampled_from([1, 2, 5, 16, 23]), min_size=1, max_size=3),
    tol=st.sampled_from([0.5, 0.05, 1e-3, 1e-5, 1e-8]),
    dtype=st.sampled_from(["float32", "float64", "complex64", "complex128"]),
    rows=st.sampled_from([1, 3, 60]),
    masked=st.booleans(),
    sparse=st.booleans(),
)
@pytest.mark.parametrize("seed", range(3))
def test_tol_holds_in_the_original_space(seed, wavelet, shape, tol, dtype, rows, masked, sparse):
    rng = np.random.default_rng(seed)
    active = rng.random(shape) < 0.7
    active.flat[0] = True
    wavelet = (
        "tree" if wavelet == "depth" and np.count_nonzero(np.array(shape) > 1) < 2 else wavelet
    )
    grid = ts.Grid(shape, active=active if masked else None)
    matrix = random(rng, (rows, grid.columns), dtype).cumsum(axis=1)
    matrix *= 10.0 ** rng.integers(-15, 15, (rows, 1))
    matrix *= rng.random(matrix.shape) < (0.3 if sparse else 1)
    weights = 10 ** rng.uniform(-6, -4, grid.columns)
    source = scipy.sparse.csr_array(matrix) if sparse else matrix
    with tempfile.TemporaryDirectory() as folder:
        M = ts.compress(source, f"{folder}/M", tol=tol, wavelet=wavelet, weights=weights, grid=grid)
        wide = (M.H @ np.eye(rows)).conj().T
    exact = matrix / weights
    errors = np.linalg.norm(wide / weights - exact, axis=1)
    errors /= np.maximum(np.linalg.norm(exact, axis=1), 1e-300)
    assert rms(errors) <= tol
    assert errors.max() <= 2 * tol
    assert M.error == pytest.approx(rms(errors), rel=0.02, abs=tol / 50)


@pytest.mark.parametrize("dtype", ["float32", "complex128"])
@pytest.mark.parametrize("sparse", [False, True])
@pytest.mark.parametrize("untransformed", [(), (1,), (0, 3)])
@pytest.mark.parametrize("wavelet", ["cdf97", "depth"])
def test_thin_rows_on_a_large_grid(rng, dtype, sparse, untransformed, wavelet):
    grid = ts.Grid((9, 3, 50, 61), untransformed=untransformed)
    depth, _, y, x = np.indices(grid.shape).reshape(4, -1)
    offsets = (y - rng.uniform(0.2, 2, (6, 1)) * x) / 4
    matrix = (np.maximum(1 - offsets**2, 0) ** 2 * np.maximum(6 - depth, 0)).astype(dtype)
    matrix *= random(rng, (6, 1), dtype)
    matrix[2] = 0
    weights = 1 + depth / 3
    source = scipy.sparse.csr_array(matrix) if sparse else matrix
    M = ts.compress(source, "M.zarr", wavelet=wavelet, grid=grid, weights=weights)
    assert M.error == pytest.approx(rms(row_errors(M, matrix, weights)), rel=1e-3)
    assert 0.008 < M.error <= 0.01


def test_short_source_blocks_are_stored_together(small):
    wide = scipy.sparse.hstack(
        [
            scipy.sparse.csr_array(small.dense),
            scipy.sparse.csr_array((150, 10**6), dtype="float32"),
        ],
        "csr",
    )
    A, rows = counted(wide)
    M = ts.compress(A, "M.zarr")
    assert (len(A._blocks), len(M._blocks), rows.passes) == (38, 2, 1)
    picked = np.eye(150, dtype="float32")[::21]
    found = (M.H @ picked.T).T
    for row, exact in zip(found, picked @ wide, strict=True):
        assert distance(row, exact) < 2 * 0.01


def test_one_pass(small):
    A, rows = counted(small.dense, small.grid, block_rows=32)
    ts.compress(A, "M.zarr")
    assert rows.passes == 1


def test_keep_retains_the_largest(rng):
    matrix = random(rng, (10, 90))
    M = ts.compress(matrix, "M.zarr", keep=1 / 3, wavelet=None)
    largest = np.abs(matrix) >= np.sort(np.abs(matrix))[:, [-30]]
    np.testing.assert_array_equal(entries(M) != 0, largest)
    assert M.nnz == 300
    assert M.error == pytest.approx(rms(row_errors(M, matrix)), rel=1e-6)
    assert ts.compress(np.ones((2, 90)), "M.zarr", keep=1 / 3, wavelet=None).nnz == 60


def test_auto_lets_blocks_differ(rng):
    t = np.linspace(0, 1, 4096)
    smooth = np.exp(-(((t - rng.random((20, 1))) / 0.2) ** 2))
    spikes = random(rng, (20, 4096)) * (rng.random((20, 4096)) < 0.01)
    matrix = np.vstack([smooth, spikes])
    M = ts.compress(counted(matrix, block_rows=20)[0], "M.zarr")
    assert [block["wavelet"] for block in M._store.manifest["blocks"]] == ["cdf97", "none"]
    assert rms(row_errors(M, matrix)) <= 0.01


@pytest.mark.parametrize("tol", [1e-2, 1e-6, 1e-9])
def test_auto_never_stores_more_than_the_source(rng, tol):
    noise = random(rng, (100, 2000), "float32")
    assert ts.compress(noise, "M.zarr", tol=tol).ratio > 1
    thin = scipy.sparse.random_array((3000, 2000), density=0.005, rng=rng, dtype="float32")
    assert ts.compress(thin, "M.zarr", tol=tol).ratio > 1


@pytest.mark.parametrize("wavelet", ["auto", "cdf97", "tree"])
def test_zero_rows_and_empty_columns(rng, wavelet):
    matrix = random(rng, (12, 40))
    matrix[:5], matrix[:, 10:20] = 0, 0
    M = ts.compress(counted(matrix, block_rows=4)[0], "M.zarr", wavelet=wavelet)
    assert not entries(M)[:5].any()
    assert distance(entries(M), matrix) < 0.02
    nothing = ts.compress(scipy.sparse.csr_array((3, 40)), "M.zarr", wavelet=wavelet)
    assert (nothing.nnz, nothing.error) == (0, 0)
    assert not (nothing @ np.ones(40)).any()


def test_reopens_as_what_it_is(small):
    weights = small.weights.reshape(small.grid.shape)
    M = ts.compress(small.A, "M.zarr", weights=weights)
    again = ts.open_matrix("M.zarr")
    assert (again.error, again.ratio, again.nnz, again.grid) == (
        M.error,
        M.ratio,
        M.nnz,
        small.grid,
    )
    np.testing.assert_array_equal(again.weights, small.weights)
    np.testing.assert_array_equal(again @ small.x, M @ small.x)


def test_same_store_from_a_cluster(cluster):
    A = ts.problems.gravity_survey(700, shape=(8, 12, 20)).A
    with Client(cluster, set_as_default=False) as client:
        there = ts.compress(A, "there.zarr", client=client)
    np.testing.assert_array_equal(entries(there), entries(ts.compress(A, "here.zarr")))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"tol": 0.1, "keep": 0.1}, "not both"),
        ({"tol": 0}, "tol must be"),
        ({"tol": 1}, "below 1"),
        ({"keep": 30}, "at most 1"),
        ({"wavelet": "cdf9/7"}, "Did you mean 'cdf97'"),
        ({"wavelet": "depth"}, "needs one grid with two axes"),
        ({"weights": np.ones(5)}, "5 values.*6 columns"),
        ({"weights": np.arange(6)}, r"weights\[0\] is 0"),
        ({"memory": "lots"}, "not a size"),
    ],
)
def test_bad_options_write_nothing(options, message):
    with pytest.raises(ts.TerasolveError, match=message):
        ts.compress(np.ones((2, 6)), "M.zarr", **options)
    assert not Path("M.zarr").exists()
