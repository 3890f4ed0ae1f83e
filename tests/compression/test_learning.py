import shutil
from pathlib import Path

import numpy as np
import pytest
import scipy.sparse
from distributed import Client
from oracles import CountedRows, counted, distance, entries, random, row_errors

import terasolve as ts


def bases(M):
    return [block["wavelet"] for block in M._store.manifest["blocks"]]


def assert_holds(M, matrix, weights=1.0, tol=0.01):
    errors = row_errors(M, matrix, weights)
    assert M.error == pytest.approx(np.sqrt(np.mean(errors**2)), rel=2e-3)
    assert M.error <= tol
    assert errors.max() <= 2 * tol


@pytest.fixture(scope="module")
def hills():
    """Gravity over a sloping ground: the grid, its rows, and their weights."""
    rng = np.random.default_rng(0)
    whole = ts.Grid.from_edges(*map(np.linspace, (50, 0, 0), (-250, 600, 600), (13, 21, 22)))
    up, north, east = np.ix_(*whole.centers)
    depths = 50 * np.sin(east / 90) * np.cos(north / 120) - up
    grid = ts.Grid.from_edges(*whole.edges, active=depths > 0)
    x, y = rng.uniform(0, 600, (2, 1200))
    A = ts.problems.gravity((x, y, 50 * np.sin(x / 90) * np.cos(y / 120) + 25), grid)
    rows = np.vstack([block.load().values for block in A._blocks])
    return grid, rows, (grid.to_columns(depths) + 15) ** -0.8


@pytest.mark.parametrize("columns", ["masked grid", "mesh", "nothing known", "beside offsets"])
def test_a_tree_on_any_columns(hills, rng, columns):
    grid, matrix, weights = hills
    if columns in ("mesh", "nothing known"):
        order = rng.permutation(grid.columns)
        centres = np.column_stack([grid.to_columns(axis) for axis in np.ix_(*grid.centers)][::-1])
        grid = ts.Mesh(centres[order]) if columns == "mesh" else None
        matrix, weights = matrix[:, order], weights[order]
    A, rows = counted(matrix, grid)
    if columns == "beside offsets":
        offsets = 1e-5 * np.eye(3, dtype="float32")[np.arange(len(matrix)) % 3]
        A = ts.hstack([A, offsets])
        matrix, weights = np.hstack([matrix, offsets]), np.r_[weights, 1, 1, 1]
    M = ts.compress(A, "M.zarr", weights=weights)
    assert rows.passes == 1 or columns == "beside offsets"
    assert set(bases(M)) == {"tree"}
    assert_holds(ts.open_matrix("M.zarr"), matrix, weights)
    files = [file for file in Path("M.zarr").rglob("*") if file.is_file()]
    assert M.ratio == matrix.nbytes / sum(file.stat().st_size for file in files)
    assert M._store.manifest["format_version"] == 3
    plain = ts.compress(A, "plain.zarr", weights=weights, wavelet="cdf97")
    assert M.nnz < plain.nnz / 2.5
    assert M.ratio > 1.5 * plain.ratio


@pytest.mark.parametrize("wavelet", ["tree", "depth"])
@pytest.mark.parametrize("dtype", ["float32", "complex128"])
def test_products_solves_and_factors(hills, rng, wavelet, dtype):
    grid, matrix, weights = hills
    matrix = (matrix[:100] * random(rng, (100, 1), dtype)).astype(dtype)
    M = ts.compress(matrix, "M.zarr", grid=grid, weights=weights, wavelet=wavelet, tol=0.003)
    own = entries(M)
    for count in (1, 70):
        x, y = (random(rng, (length, count), "complex128") for length in own.shape[::-1])
        assert np.vdot(y, M @ x) == pytest.approx(np.vdot(M.H @ y, x), rel=1e-11)
    K, b = matrix / weights, matrix @ (weights**-1)
    damping = 1e-3 * np.linalg.norm(K, 2) ** 2
    exact = K.conj().T @ np.linalg.solve(K @ K.conj().T + damping * np.eye(100), b) / weights
    assert distance(ts.solve(M, b, damping=damping, weights=weights, refine=matrix).x, exact) < 1e-5
    S = ts.svd(M, "S.zarr", rank=5, power_iterations=4)
    np.testing.assert_allclose(S.s, np.linalg.svd(own, compute_uv=False)[:5], rtol=1e-3)


def test_few_rows_do_not_pay_for_a_tree(hills):
    grid, matrix, weights = hills
    M = ts.compress(matrix[:40], "M.zarr", grid=grid, weights=weights)
    tree = ts.compress(matrix[:40], "tree.zarr", grid=grid, weights=weights, wavelet="tree")
    assert tree.nnz < M.nnz
    assert tree.ratio < M.ratio


@pytest.mark.parametrize("wavelet", ["auto", "tree", "depth"])
def test_added_rows_keep_the_basis_and_their_bound(hills, rng, wavelet):
    grid, matrix, weights = hills
    spikes = random(rng, (100, grid.columns), "float32") * (rng.random((100, grid.columns)) < 0.01)
    grown = np.vstack([matrix[:900], spikes, random(rng, (100, grid.columns), "float32")])
    options = {"weights": weights, "wavelet": wavelet}
    first = ts.compress(
        counted(grown[:800], grid, version="a", block_rows=100)[0], "M.zarr", **options
    )
    x = rng.standard_normal(grid.columns)
    before = first @ x
    A, rows = counted(grown, grid, version="a", block_rows=100)
    M = ts.compress(A, "M.zarr", **options)
    assert rows.passes == 300 / 1100
    np.testing.assert_allclose((M @ x)[:800], before, rtol=1e-10)
    assert_holds(M, grown, weights)
    assert bases(M)[8:10] == (["tree", "none"] if wavelet == "auto" else [wavelet] * 2)


def test_other_rows_get_another_basis(hills):
    grid, matrix, _ = hills
    ts.compress(matrix[:600, ::-1], "M", grid=grid, wavelet="tree")
    replaced, fresh = (ts.compress(matrix[:600], path, grid=grid, wavelet="tree") for path in "MN")
    assert replaced.nnz == fresh.nnz


def test_an_interrupted_run_keeps_its_basis(hills):
    grid, matrix, weights = hills
    asked, fail = [], [True]

    def make_rows(start, stop):
        if fail[0] and Path("M.zarr/blocks").exists() and start == 1190:
            raise RuntimeError("out of time")
        asked.append((start, stop))
        return matrix[start:stop]

    # With little memory, few rows are held from the sample.
    options = {"weights": weights, "wavelet": "tree", "memory": "40MB"}
    A = ts.from_rows(
        make_rows, shape=matrix.shape, dtype="float32", grid=grid, version="a", block_rows=10
    )
    with pytest.raises(Exception, match="out of time"):
        ts.compress(A, "M.zarr", **options)
    assert all(start % 10 == 0 and stop == start + 10 for start, stop in asked)
    asked[:], fail[0] = [], False
    M = ts.compress(A, "M.zarr", **options)
    assert len(asked) < 40
    assert M.nnz == ts.compress(A, "whole.zarr", **options).nnz
    assert not Path("M.zarr/unfinished").exists()
    assert_holds(M, matrix, weights)


def test_a_damaged_basis_is_found_and_rebuilt(hills):
    grid, matrix, _ = hills
    M = ts.compress(matrix[:200], "M.zarr", grid=grid, wavelet="tree")
    shutil.rmtree(next(Path("M.zarr").glob("g-*/tree_reflectors")))
    assert "tree_reflectors" in ts.verify("M.zarr")[0]
    with pytest.raises(ts.InfrastructureError, match="missing"):
        ts.open_matrix("M.zarr")
    assert ts.compress(matrix[:200], "M.zarr", grid=grid, wavelet="tree").nnz == M.nnz


def test_a_tree_from_a_cluster_and_its_forecast(hills, cluster):
    grid, _, weights = hills
    places = np.random.default_rng(0).uniform((0, 0, 60), (600, 600, 80), (1200, 3))
    rows = CountedRows(ts.problems.gravity(places, grid)._blocks[0].source.make_rows, 1200)
    A = ts.from_rows(rows, shape=(1200, grid.columns), dtype="float32", grid=grid)
    with Client(cluster, set_as_default=False) as client:
        there = ts.compress(A, "there.zarr", weights=weights, client=client)
    assert rows.passes == 1
    here = ts.compress(A, "here.zarr", weights=weights)
    np.testing.assert_array_equal(there @ weights, here @ weights)
    forecast = ts.compress(A, "dry.zarr", weights=weights, dry_run=True)
    assert forecast.stored_bytes == pytest.approx(here._store.nbytes, rel=0.2)
    assert not Path("dry.zarr").exists()


def test_a_tree_too_large_for_memory(hills):
    grid, matrix, weights = hills
    with pytest.raises(ts.TerasolveError, match=r"tree's matrices.*Raise memory"):
        ts.compress(matrix, "M.zarr", grid=grid, wavelet="tree", memory="6MB")
    M = ts.compress(matrix, "M.zarr", grid=grid, weights=weights, memory="6MB")
    assert "tree" not in bases(M)


@pytest.mark.parametrize("depth_last", [False, True])
def test_thin_kernels_take_profiles(rng, depth_last):
    ends = rng.uniform((-40, -30), (40, 30), (2, 40, 2)) + np.array([[[-35, 0]], [[35, 0]]])
    A = ts.problems.finite_frequency(*ends, rng.uniform(100, 300, 40), layers=16, cells=32)
    matrix, grid = scipy.sparse.vstack([b.load().to_scipy() for b in A._blocks]).toarray(), A.grid
    # One row lies far deeper than the others.
    matrix[0] = np.roll(matrix[0], 6 * 6 * 32 * 32)
    if depth_last:
        matrix = matrix.reshape(40, 16, -1).swapaxes(1, 2).reshape(40, -1)
        grid = ts.Grid((6, 32, 32, 16), untransformed=[0])
    sparse = scipy.sparse.csr_array(matrix)
    M = ts.compress(sparse, "M.zarr", grid=grid)
    assert set(bases(M)) == {"depth"}
    assert M._store.arrays["depth_axis"] == (3 if depth_last else 0)
    assert_holds(M, matrix)
    assert M.nnz < ts.compress(sparse, "plain.zarr", grid=grid, wavelet="cdf97").nnz / 2
    assert_holds(
        ts.compress(sparse, "M.zarr", grid=grid, wavelet="depth", tol=2e-4), matrix, tol=2e-4
    )


@pytest.mark.parametrize(("dtype", "span"), [("float32", 1), ("float32", 1e30), ("float64", 1e60)])
def test_a_tree_of_rows_and_weights_near_underflow(hills, rng, dtype, span):
    grid, matrix, _ = hills
    weights = span ** -rng.random(grid.columns)
    matrix = (matrix[:40] * weights / np.abs(matrix).max()).astype(dtype)
    if span == 1:
        matrix[7] *= 1e-39
    M = ts.compress(matrix, "M.zarr", grid=grid, weights=weights, wavelet="tree")
    found, exact = (M.H @ np.eye(40)).T / weights, matrix / weights
    errors = np.linalg.norm(found - exact, axis=1) / np.linalg.norm(exact, axis=1)
    assert errors.max() <= 0.02
    assert M.error == pytest.approx(np.sqrt(np.mean(errors**2)), rel=0.01)
