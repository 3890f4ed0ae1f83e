"""Spills on a cluster whose workers have another temporary folder."""

import contextlib
import gc
import os
import tempfile
import tracemalloc
from pathlib import Path

import h5py
import numpy as np
import pytest
import scipy.io
import scipy.sparse
from dask.system import CPU_COUNT
from distributed import Client
from oracles import distance, entries, random
from processes import wait_until

import terasolve as ts
from terasolve.drivers.appraisal import coverage
from terasolve.operators import block

#: Each block is then a task of its own.
MEMORY = 3_000_000

#: Run on each worker: it notes the rows that it loads, and dies on them while ``trigger`` exists.
WATCH = """
import contextlib, os, signal, sys
from terasolve.formats import spill
from terasolve.operators.passes import Placed

def load(item, load=Placed.load):
    with contextlib.suppress(FileNotFoundError):
        if item.start:
            os.unlink(trigger)
            os.kill(os.getpid(), signal.SIGKILL)
    with open(log, "a") as file:
        print(os.getpid(), item.block.shape[0], file=file)
    return load(item)

def refuse(*_):
    raise AssertionError("A worker used a spill.")

spill.unwatched = Placed.load, spill._Scratch.read
Placed.load, spill._Scratch.read = load, refuse
"""
UNWATCH = """
from terasolve.formats import spill
from terasolve.operators.passes import Placed

if hasattr(spill, "unwatched"):
    Placed.load, spill._Scratch.read = vars(spill).pop("unwatched")
"""


@pytest.fixture(autouse=True)
def scratch(tmp_path, monkeypatch):
    """The caller's own temporary folder. Small matrices get many blocks, and spill to disk."""
    (folder := tmp_path / "scratch").mkdir()
    monkeypatch.setattr(tempfile, "tempdir", str(folder))
    monkeypatch.setattr(block, "_SMALLER_TARGETS", {100_000_000: 60_000})
    monkeypatch.setattr("terasolve.formats.spill._LEAST_BYTES", 1 << 16)
    return folder


@contextlib.contextmanager
def watched(cluster):
    """Gives a function that says how many rows each worker has loaded since it was last asked."""
    log = Path("loaded.log").resolve()

    def loaded():
        rows = {}
        for process, count in map(str.split, log.read_text().splitlines()):
            rows[process] = rows.get(process, 0) + int(count)
        log.unlink()
        return list(rows.values())

    with Client(cluster) as client:
        client.wait_for_workers(2)
        client.run(exec, WATCH, {"log": str(log), "trigger": os.path.abspath("kill")})
        try:
            yield loaded
        finally:
            client.wait_for_workers(2)
            client.run(exec, UNWATCH, {})


def market(matrix):
    scipy.io.mmwrite("G.mtx", scipy.sparse.coo_array(matrix))
    return ts.open_matrix("G.mtx")


def market_array(matrix):
    scipy.io.mmwrite("dense.mtx", matrix)
    return ts.open_matrix("dense.mtx")


def triplets(matrix):
    columns, rows = np.nonzero(matrix.T)
    np.savetxt("G.txt", np.column_stack([rows, columns, matrix[rows, columns]]), "%d %d %.17g")
    return ts.open_matrix("G.txt", base=0, shape=matrix.shape)


def csc(matrix):
    sparse = scipy.sparse.csc_array(matrix)
    with h5py.File("G.h5", "w") as root:
        group = root.create_group("X")
        group.attrs.update({"encoding-type": "csc_matrix", "shape": matrix.shape})
        group.update(data=sparse.data, indices=sparse.indices, indptr=sparse.indptr)
    return ts.open_matrix("G.h5")


def matlab(matrix):
    with h5py.File("G.mat", "w", userblock_size=512) as root:
        root.create_dataset("G", data=matrix.T).attrs["MATLAB_class"] = np.bytes_("double")
    with open("G.mat", "r+b") as file:
        file.write(b"MATLAB 7.3 MAT-file".ljust(124) + b"\x00\x02IM")
    return ts.open_matrix("G.mat")


def sparse_matlab(matrix):
    sparse = scipy.sparse.csc_array(matrix)
    with h5py.File("sparse.mat", "w", userblock_size=512) as root:
        group = root.create_group("G")
        group.attrs.update(MATLAB_class=np.bytes_("double"), MATLAB_sparse=len(matrix))
        group.update(data=sparse.data, ir=sparse.indices, jc=sparse.indptr)
    with open("sparse.mat", "r+b") as file:
        file.write(b"MATLAB 7.3 MAT-file".ljust(124) + b"\x00\x02IM")
    return ts.open_matrix("sparse.mat")


def by_columns(matrix):
    np.save("F.npy", np.asfortranarray(matrix))
    return ts.open_matrix("F.npy")


def below(matrix):
    np.save("C.npy", matrix[400:])
    return ts.vstack([market(matrix[:200]), by_columns(matrix[200:400]), "C.npy"])


def beside(matrix):
    return ts.hstack([csc(matrix[:, :60]), by_columns(matrix[:, 60:])])


SOURCES = [market, market_array, triplets, csc, matlab, sparse_matlab, by_columns, below, beside]


@pytest.fixture
def matrix(rng):
    return random(rng, (600, 100)) * (rng.random((600, 100)) < 0.4)


def open_files(folder):
    links = []
    for link in Path("/proc/self/fd").iterdir():
        with contextlib.suppress(OSError):
            links.append(link.readlink())
    return [link for link in links if link.parent == folder]


@pytest.mark.parametrize("source", SOURCES)
def test_the_workers_write_what_the_caller_would(source, matrix, cluster):
    A = source(matrix)
    # As much for each thread, so that the rows are cut at the same places.
    alone = ts.compress(A, "alone.zarr", tol=0.1, memory=MEMORY * CPU_COUNT)
    with watched(cluster) as loaded:
        exact = ts.convert(A, "A.zarr", memory=MEMORY)
        converted = loaded()
        M = ts.compress(A, "M.zarr", tol=0.1, memory=MEMORY)
        for rows in (converted, loaded()):
            assert (len(rows), sum(rows)) == (2, 600)
    np.testing.assert_array_equal(entries(exact), matrix)
    np.testing.assert_array_equal(entries(M), entries(alone))
    assert (M.error, M.nnz) == (alone.error, alone.nnz)


def test_a_basis_is_learned_from_a_spill_and_expanded_on_the_workers(small, cluster):
    A, options = by_columns(small.dense), {"wavelet": "tree", "grid": small.grid}
    alone = ts.compress(A, "alone.zarr", **options)
    with watched(cluster) as loaded:
        assert ts.compress(A, "M.zarr", dry_run=True, **options).stored_bytes > 0
        M = ts.compress(A, "M.zarr", **options)
        loaded()
        expanded = ts.convert(M, "A.zarr")
        assert sum(loaded()) == len(small.dense)
    np.testing.assert_array_equal(entries(M), entries(alone))
    assert distance(entries(expanded), entries(M)) < 1e-6


def test_repeated_passes_stay_in_the_caller(matrix, cluster):
    A = market(matrix)
    with watched(cluster):
        np.testing.assert_allclose(A @ np.ones(100), matrix.sum(axis=1), atol=1e-12)
        np.testing.assert_allclose(coverage(A), np.linalg.norm(matrix, axis=0))
    assert not Path("loaded.log").exists()


def test_the_caller_holds_a_few_blocks_and_survives_a_worker(rng, cluster, monkeypatch):
    monkeypatch.setattr(block, "_SMALLER_TARGETS", {100_000_000: 1 << 20})
    A, x = by_columns(matrix := random(rng, (1000, 4000))), random(rng, 4000)
    with watched(cluster):
        Path("kill").touch()
        tracemalloc.start()
        stored = ts.convert(A, "A.zarr", memory="60MB")
        peak = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
    assert not Path("kill").exists()
    assert peak < matrix.nbytes / 3
    np.testing.assert_allclose(stored @ x, matrix @ x, atol=1e-10)


@pytest.mark.skipif(not Path("/proc/self/fd").is_dir(), reason="It lists open files as Linux does.")
def test_failures_keep_their_cause_and_leave_no_scratch(matrix, cluster, scratch, caplog):
    matrix[450, 3] = np.nan
    A, unturned = csc(matrix), by_columns(matrix)
    with Client(cluster):
        with pytest.raises(ts.TerasolveError, match="Row 450 of the matrix"):
            ts.convert(A, "A.zarr", memory=MEMORY)
        assert len(open_files(scratch)) == 1
        del A
        # The other tasks let go of their rows once the client's loop has cancelled them.
        wait_until(lambda: (gc.collect(), not open_files(scratch))[1], 10)
        scratch.rmdir()
        with pytest.raises(ts.InfrastructureError, match="Cannot spill to"):
            ts.convert(unturned, "A.zarr", memory=MEMORY)
    assert "serialize" not in caplog.text
