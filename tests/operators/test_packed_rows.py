"""Rounded blocks load small, and multiply as the entries that were stored."""

import pickle
import tracemalloc
from dataclasses import replace

import numpy as np
import pytest
import scipy.sparse
from oracles import distance, random

import terasolve as ts
from terasolve.cluster.dask_runner import choose_runner
from terasolve.cluster.runner import LocalRunner
from terasolve.compression.residue import Residue
from terasolve.operators.dense import DenseRows
from terasolve.operators.operator import Operator, Origin
from terasolve.operators.packed import PackedRows
from terasolve.operators.stored import StoredBlock, encode_sparse
from terasolve.store.blocks import write_bundle
from terasolve.store.location import Location


def clustered(rng, rows, width, clusters, dtype, largest):
    """A stored block with an empty row, one in both end columns, and its matrix."""
    places = [np.zeros(0, int), np.array([0, width - 1])]
    for _ in range(rows - 2):
        starts, lengths = rng.integers(width, size=clusters), rng.integers(1, 17, clusters)
        runs = np.concatenate(list(map(np.arange, starts, starts + lengths)))
        places.append(np.unique(runs[runs < width]))
    counts, indices = np.array(list(map(len, places))), np.concatenate(places)
    shape = (indices.size, 2) if np.dtype(dtype).kind == "c" else (indices.size,)
    whole = np.clip(2 * rng.standard_cauchy(shape), -3000, 3000).astype(int)
    whole[(whole.reshape(indices.size, -1) == 0).all(axis=1)] = 1
    edges = [n for n in (127, 128, -128, -129, 32767, 32768, -32768, -32769) if abs(n) <= largest]
    whole.flat[2 : 4 + len(edges)] = [largest, -largest, *edges]
    steps = rng.uniform(0.5, 2, rows)
    root = Location.of(f"M{rng.integers(1 << 60)}")
    encoded = encode_sparse(counts, indices.astype("uint32"), whole, steps)
    (record,) = write_bundle(root, "blocks", [encoded])
    values = (whole @ [1, 1j] if whole.ndim == 2 else whole) * np.repeat(steps, counts)
    entries = values.astype(dtype), indices, np.append(0, counts.cumsum())
    block = StoredBlock(root / record["path"], record, width, np.dtype(dtype))
    return block, scipy.sparse.csr_array(entries, (rows, width))


@pytest.mark.parametrize("dtype", ["float32", "float64", "complex128"])
@pytest.mark.parametrize(
    ("rows", "width", "clusters", "largest"),
    [(60, 8, 5, 100), (60, 43, 9, 2**40), (41, 50_000, 1000, 32769), (5, 600_003, 2, 3000)],
)
def test_products_are_those_of_the_entries(rng, dtype, rows, width, clusters, largest):
    block, matrix = clustered(rng, rows, width, clusters, dtype, largest)
    assert (block.as_entries()[0].load().to_scipy() != matrix).nnz == 0
    loaded, double = block.load(), np.result_type(dtype, float)
    joined = pickle.loads(pickle.dumps(PackedRows.joined([loaded[3:rows], loaded[0:3]])))
    for B, C in (loaded, matrix), (joined, matrix[np.roll(np.arange(rows), -3)]):
        # Row by row, so that a huge entry hides no other row's fault.
        sizes = np.abs(C).sum(axis=1).astype(float)[:, None] + 1
        for vectors in 5, 2, 1:
            x, y = random(rng, (width, vectors), double), random(rng, (rows, vectors), double)
            y, total = y / sizes, np.zeros_like(x)
            B.add_adjoint(y, total)
            assert distance(B.forward(x) / sizes, C @ x / sizes) < 1e-14
            assert distance(total, C.conj().T @ y) < 1e-14
        r, z = y.copy(), total.copy()
        B.both_ways(x, 1 / sizes, r, z)
        assert distance(r, y + C @ x / sizes) < 1e-14
        assert distance(z, total + C.conj().T @ (r / sizes)) < 1e-14


@pytest.mark.parametrize(("dtype", "most"), [("float32", 3), ("float64", 3), ("complex64", 4)])
@pytest.mark.parametrize("width", [10_000, 5_000_000])
def test_the_loaded_size_is_small_and_foreseen(rng, dtype, most, width):
    block, matrix = clustered(rng, 40, width, 130, dtype, 3000)
    block.load()
    tracemalloc.start()
    loaded = block.load()
    held = tracemalloc.get_traced_memory()[0]
    tracemalloc.stop()
    assert loaded.nbytes <= held <= most * matrix.nnz
    assert loaded.nbytes <= block.nbytes < 2 * loaded.nbytes


@pytest.mark.parametrize("dtype", ["float32", "float64"])
@pytest.mark.parametrize("rows", [1, 4, 11])
def test_dense_rows_go_both_ways_at_once(rng, dtype, rows):
    a, x, scale = random(rng, (rows, 37), dtype), random(rng, (37, 1)), random(rng, (rows, 1))
    y, total = np.ones((rows, 1)), np.ones((37, 1))
    DenseRows(a).both_ways(x, scale, y, total)
    assert distance(y, 1 + scale * (a @ x)) < 1e-14
    assert distance(total, 1 + a.T @ (scale * y)) < 1e-14


def test_the_stand_in_for_the_error_is_the_same_in_pieces(rng):
    block, _ = clustered(rng, 11, 500, 9, "float32", 100)
    whole = Residue(replace(block, record={**block.record, "squared_error": 1e-3}))
    pieces = whole.split(whole.nbytes // 3)
    assert max(piece.nbytes for piece in pieces) <= whole.nbytes // 3
    joined = scipy.sparse.vstack([piece.load().to_scipy() for piece in pieces])
    assert joined.count_nonzero() > 100
    assert (joined != whole.load().to_scipy()).nnz == 0


def test_a_matrix_larger_than_memory_is_streamed(rng, client):
    block, matrix = clustered(rng, 20, 4000, 170, "float32", 100)
    M = Operator([block] * 100, ts.Grid((4000,)), block.dtype, Origin("copies", immutable=True))
    x, b = random(rng, (4000, 1)), random(rng, 2000)
    kept = M._passes(choose_runner(client))
    assert kept.runner is kept.runner.here
    assert 100 * block.load().nbytes > 3e6
    for runner in LocalRunner("6MB"), choose_runner(client, "6MB"):
        # Compiling and importing are not to be measured.
        M._some([0, 1])._passes(runner, resident=0).fused(x)
        passes = M._passes(runner, resident=0.3)
        assert passes.runner is runner
        everywhere = client.run if runner.workers > 1 else lambda function: {"here": function()}
        everywhere(tracemalloc.start)
        found = passes.fused(x)[1]
        traced = everywhere(tracemalloc.get_traced_memory)
        everywhere(tracemalloc.stop)
        assert max(peak for _, peak in traced.values()) < 3e6
        assert distance(found, 100 * (matrix.T @ (matrix @ x))) < 1e-14
    solved = [ts.solve(M, b, damping=1e12, rtol=0.01, memory=size).x for size in ("8MB", "1GB")]
    assert distance(*solved) < 1e-10
