"""Short, wide matrices whose sketch does not fit, and which are taken by panels of columns."""

from pathlib import Path

import numpy as np
import pytest
import scipy.sparse
from oracles import counted, distance, entries, random, with_spectrum

import terasolve as ts
from terasolve.lowrank.by_columns import ByColumns
from terasolve.lowrank.recut import Recut
from terasolve.operators.scaled import Diagonal, scaled
from terasolve.store import checkpoint

TIGHT = {"memory": "12MB"}


def assert_same(S, expected, within=1e-9):
    np.testing.assert_allclose(S.s, expected.s, rtol=within)
    assert distance(np.asarray(S.U), np.asarray(expected.U)) < 100 * within
    assert distance(np.asarray(S.Vt), np.asarray(expected.Vt)) < 100 * within
    assert S.error == pytest.approx(expected.error, rel=100 * within)


def test_passes_are_few_and_honestly_counted(rng, monkeypatch):
    matrix = with_spectrum(rng, 100, 12_000, 0.9 ** np.arange(100))
    (A, rows), read, original = counted(matrix), [], Recut._read

    def recorded(*arguments):
        columns, tile = original(*arguments)
        read.append(tile.values.size)
        return columns, tile

    monkeypatch.setattr(Recut, "_read", recorded)
    S = ts.svd(A, "S.zarr", rank=30, power_iterations=2, **TIGHT)
    assert (rows.passes, sum(read) / matrix.size, S.passes) == (1, 4, 5)
    assert not list(Path("S.zarr").rglob("scratch"))
    assert ts.svd(A, "T.zarr", rank=30, power_iterations=2, dry_run=True, **TIGHT).passes == 5
    assert_same(S, ts.svd(matrix, rank=30, power_iterations=2))


@pytest.mark.parametrize(
    ("dtype", "least", "unit"),
    [("float64", 1e-12, 1), ("complex128", 1e-12, 1), ("float32", 1e-5, 1e-24)],
)
def test_singular_values_down_to_rounding_level(rng, dtype, least, unit):
    s = least ** (np.arange(100) / 29)
    matrix = with_spectrum(rng, 100, 8000, s * unit, dtype)
    S = ts.svd(matrix, "S.zarr", rank=30, **TIGHT)
    np.testing.assert_allclose(S.s / unit, s[:30], rtol=1e-2 if dtype == "float32" else 1e-3)
    U, Vt = np.asarray(S.U), np.asarray(S.Vt)
    for gram in (U.conj().T @ U, Vt @ Vt.conj().T):
        assert np.abs(gram - np.eye(30)).max() < 1000 * np.finfo(dtype).eps
    assert distance((U * (S.s / unit)) @ Vt, matrix / unit) < 2 * least
    assert S.passes <= 6


@pytest.mark.parametrize("true_rank", [0, 3])
def test_rank_beyond_the_true_one(rng, true_rank):
    matrix = random(rng, (60, true_rank)) @ random(rng, (true_rank, 8000))
    S, exact = ts.svd(matrix, "S.zarr", rank=8, **TIGHT), np.linalg.svd(matrix, compute_uv=False)
    np.testing.assert_allclose(S.s, exact[:8], atol=1e-13 * exact[0])
    assert np.abs(np.asarray(S.Vt @ S.Vt.T) - np.eye(8)).max() < 1e-12
    assert S.error < 1e-13


@pytest.mark.parametrize(("tol", "columns"), [(1e-2, 2400), (1e-9, 8000)])
def test_tol(rng, tol, columns):
    """The narrower matrix starts in memory, and outgrows it."""
    s = 0.85 ** np.arange(150)
    matrix = with_spectrum(rng, 150, columns, s)
    S = ts.svd(matrix, "S.zarr", tol=tol, memory="16MB")
    assert_same(S, ts.svd(matrix, tol=tol), 1e-6)
    assert distance((np.asarray(S.U) * S.s) @ np.asarray(S.Vt), matrix) <= tol
    assert S.passes <= 11


def test_bases_and_stacks_on_a_cluster(rng, client):
    survey = ts.problems.gravity_survey(60, shape=(8, 24, 32))
    M = ts.compress(survey.A, "M.zarr", tol=0.05, weights=survey.weights)
    size = np.abs(M @ np.eye(M.shape[1], 1)).max()
    sparse = size * scipy.sparse.random_array((20, M.shape[1]), density=0.01, rng=rng)
    terms = size * random(rng, (80, 7), "complex128")
    stack = ts.hstack([ts.vstack([M, sparse]), terms])
    weighted = scaled(M, rng.uniform(1, 2, (60, 1)), Diagonal(np.ones((6144, 1))), 6144)
    for number, A in enumerate([M, stack, weighted]):
        options = {"rank": 20, "power_iterations": 2, "memory": "10MB"}
        S = ts.svd(A, f"{number}.zarr", **options)
        assert S.passes == ts.svd(A, "T.zarr", dry_run=True, **options).passes == 7
        assert_same(S, ts.svd(entries(A), rank=20, power_iterations=2), 1e-4)


def test_sparse_rows_crowded_into_a_few_columns(rng):
    """The first panel is too large to hold, and most others are empty."""
    matrix = scipy.sparse.hstack(
        [with_spectrum(rng, 200, 400, 0.8 ** np.arange(200)), scipy.sparse.csr_array((200, 9000))]
    )
    S = ts.svd(matrix, "S.zarr", rank=10, power_iterations=1, **TIGHT)
    assert S.passes == 5
    assert_same(S, ts.svd(matrix, rank=10, power_iterations=1))


def test_start_and_resuming(rng, monkeypatch):
    matrix = with_spectrum(rng, 100, 8000, 0.95 ** np.arange(100))
    options, normal = {"rank": 10, "power_iterations": 4}, ByColumns.normal

    def interrupted(self, *arguments):
        if self.count == 5:
            raise KeyboardInterrupt
        return normal(self, *arguments)

    monkeypatch.setattr(checkpoint, "_WORK_OVER_SAVING", 0)
    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):  # noqa: PT012
        patch.setattr(ByColumns, "normal", interrupted)
        ts.svd(matrix, "S.zarr", **options, **TIGHT)
    S = ts.svd(matrix, "S.zarr", **options, **TIGHT)
    assert S.passes == 3
    assert_same(S, ts.svd(matrix, **options))
    again = {"rank": 12, "start": S}
    assert_same(ts.svd(matrix, "T.zarr", **again, **TIGHT), ts.svd(matrix, **again))
