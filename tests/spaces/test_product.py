"""A space travels with its operator."""

import numpy as np
import pytest
import scipy.linalg
import zarr
from oracles import distance, random, row_errors, tikhonov

import terasolve as ts

EDGES = np.arange(3.0), np.arange(4.0)
PLACED = ts.Grid((2, 3), edges=EDGES)
LINE = ts.Mesh.from_prisms(np.arange(6)[:, None] + [0, 1])
WRITERS = {
    "convert": ts.convert,
    "compress": lambda A, path: ts.compress(A, path, tol=1e-6, wavelet="cdf53"),
    "svd": lambda A, path: ts.svd(A, path, rank=4),
    "kronecker": lambda A, path: ts.kronecker(A, path, block=(1, 1), rank=1),
}


def on(*grids):
    """A row with so many parts."""
    parts = [
        ts.open_matrix(np.ones((1, getattr(grid, "columns", None) or np.prod(grid))), grid=grid)
        for grid in grids
    ]
    return ts.hstack(parts) if parts[1:] else parts[0]


@pytest.mark.parametrize("writer", WRITERS)
def test_a_store_keeps_its_space_and_has_the_least_version_that_holds_it(writer, rng):
    masked = ts.Grid((2, 3), active=np.arange(6) > 0, order="F")
    lonely = ts.Mesh([[0, 0]], neighbours=[])
    for version, grid in [(1, masked), (2, LINE), (2, on(masked, 2, LINE, lonely).grid)]:
        a = random(rng, (4, grid.columns))
        WRITERS[writer](ts.open_matrix(a, grid=grid), "A.zarr")
        stored = ts.open_matrix("A.zarr")
        assert stored.grid.parts == grid.parts
        assert distance(stored @ np.eye(grid.columns), a) < 1e-5
        assert distance(stored.T @ np.eye(4), a.T) < 1e-5
        least = 3 if writer in ("convert", "compress") else version
        assert zarr.open_group("A.zarr").attrs["terasolve"]["format_version"] == least


def test_the_first_part_and_those_in_space_are_smoothed(rng):
    blocks, b = [random(rng, (5, n)) for n in (3, 2, 6)], random(rng, 5)
    joined = ts.hstack([*blocks[:2], ts.open_matrix(blocks[2], grid=LINE)])
    assert (joined.grid.shape, joined.grid.columns) == ((11,), 11)
    steps = [np.diff(np.eye(n), axis=0) for n in (3, 6, 11)]
    D = scipy.linalg.block_diag(steps[0], np.zeros((1, 2)), steps[1])
    options = {"damping": 0.1, "smoothing": 2, "rtol": 1e-10}
    stored = ts.convert(ts.vstack([joined]), "J.zarr")
    for A, grid, roughness in [
        (stored, None, D),
        (np.hstack(blocks), [ts.Grid((3,)), 2, LINE], D),
        (joined, 11, steps[2]),
    ]:
        expected = tikhonov(np.hstack(blocks), b, 0.1, smoothing=2, roughness=roughness)
        assert distance(ts.solve(A, b, grid=grid, **options).x, expected) < 1e-7
    assert [part.tolist() for part in stored.grid.split(np.arange(11))][:2] == [[0, 1, 2], [3, 4]]


@pytest.mark.parametrize(
    ("one", "other", "parts"),
    [
        ([(2, 3)], [PLACED], [PLACED]),
        ([6], [LINE], [LINE]),
        ([ts.Mesh(LINE.centers)], [LINE], [LINE]),
        ([PLACED], [ts.Grid((2, 3), edges=[e + 1e-9 for e in EDGES])], None),
        ([(2, 3), 2], [8], [ts.Grid((2, 3)), ts.Grid((2,))]),
        ([PLACED, 6], [6, LINE], [PLACED, LINE]),
        ([PLACED, 1, 1], [6, 2], None),
        ([2, 4], [PLACED], [PLACED]),
    ],
)
def test_what_one_operator_leaves_unsaid_another_supplies(one, other, parts):
    assert ts.vstack([on(*one), on(*other)]).grid.parts == tuple(parts or on(*one).grid.parts)
    if parts:
        assert ts.vstack([on(*other), on(*one)]).grid.parts == tuple(parts)


@pytest.mark.parametrize(
    ("one", "other", "message"),
    [
        ([PLACED], [ts.Grid((2, 3), edges=(EDGES[0], 2 * EDGES[1]))], "edge 1 along axis_1"),
        ([PLACED], [ts.Grid((2, 3), order="F")], "orders"),
        ([ts.Grid((2,), active=[0, 1])], [ts.Grid((2,), active=[1, 0])], "2 cells are active"),
        ([PLACED], [LINE], "one is a mesh"),
        ([LINE], [ts.Mesh(LINE.centers[::-1])], "cell 0"),
        ([LINE], [ts.Mesh(LINE.centers, neighbours=[[0, 5]])], "neighbours differ"),
        ([PLACED, 2], [2, PLACED], "columns 0 and 2"),
    ],
)
def test_a_contradiction_is_named(one, other, message):
    with pytest.raises(ts.TerasolveError, match=message):
        ts.vstack([on(*one), on(*other)])


def test_each_part_is_compressed_on_its_own_grid(small):
    offsets = np.repeat(np.eye(3, dtype="float32"), 50, axis=0) * small.dense.max() / 10
    joined = ts.hstack([small.A, offsets])
    M = ts.compress(joined, "M.zarr", tol=0.01)
    errors = row_errors(M, np.hstack([small.dense, offsets]))
    assert np.sqrt(np.mean(errors**2)) == pytest.approx(M.error, rel=0.01)
    assert M.error <= 0.01
    assert M.nnz < ts.compress(joined, "flat.zarr", tol=0.01, grid=joined.shape[1]).nnz


def test_terms_beside_a_model_are_neither_interpolated_nor_chequered(rng):
    A = ts.open_matrix(random(rng, (40, 23)), grid=[(4, 5), 3])
    x = np.r_[np.add.outer(np.arange(4), 2 * np.arange(5)).ravel(), 5, -7, 1]
    assert distance(ts.solve(A, A @ x, method="interpolated", rank=7, damping=1e-9).x, x) < 1e-6
    board, terms = A.grid.split(ts.appraisal.checkerboard(A, damping=1, size=1).true)
    np.testing.assert_array_equal(board, (-1) ** np.indices((4, 5)).sum(axis=0).ravel())
    assert not terms.any()
    drawn = ts.plot.slices(x, A.grid).axes[0].collections[0].get_array()
    np.testing.assert_array_equal(drawn.ravel(), x[:20])
    for name in ("x.csv", "x.nc"):
        ts.write_model(name, x, A.grid)
        np.testing.assert_array_equal(ts.read_model(name, A.grid), x)
