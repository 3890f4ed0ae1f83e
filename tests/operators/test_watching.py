"""Sources that change, or are not whole."""

import functools
import hashlib
import os
import pickle
import threading
import uuid
from http.server import SimpleHTTPRequestHandler, ThreadingHTTPServer
from pathlib import Path

import h5py
import numpy as np
import pytest
import scipy.io
import scipy.sparse
import zarr
from oracles import counted, entries, random

import terasolve as ts

pytestmark = pytest.mark.filterwarnings("ignore:Consolidated metadata")


def csr_group(path, matrix):
    group, sparse = zarr.open_group(path, mode="w"), scipy.sparse.csr_array(matrix)
    group.attrs.update({"encoding-type": "csr_matrix", "shape": matrix.shape})
    for part in ("data", "indices", "indptr"):
        group.create_array(part, data=getattr(sparse, part), chunks=(8,))


def hdf5(path, matrix):
    with h5py.File(path, "w") as file:
        file["G"] = matrix


WRITERS = {
    "G.npy": np.save,
    "F.npy": lambda path, matrix: np.save(path, np.asfortranarray(matrix)),
    "G.npz": lambda path, matrix: scipy.sparse.save_npz(path, scipy.sparse.csr_array(matrix)),
    "G.mtx": scipy.io.mmwrite,
    "G.h5": hdf5,
    "G.zarr": lambda path, matrix: zarr.create_array(path, data=matrix, overwrite=True),
    "csr.zarr": csr_group,
}


@pytest.mark.parametrize("name", WRITERS)
def test_a_rewritten_file_gives_its_new_values_or_an_error(rng, name):
    old, new = np.triu(random(rng, (5, 5))), np.tril(random(rng, (5, 5)))
    WRITERS[name](name, old)
    A = ts.open_matrix(name)
    np.testing.assert_array_equal(entries(ts.convert(A, "A.zarr")), old)
    WRITERS[name](name, new)
    np.testing.assert_array_equal(entries(ts.convert(A, "A.zarr")), new)
    WRITERS[name](name, old)
    np.testing.assert_array_equal(entries(A), old)
    WRITERS[name](name, random(rng, (7, 6)))
    with pytest.raises(ts.TerasolveError, match="has changed since it was opened"):
        A @ np.ones(5)


def test_a_pickled_operator_refuses_a_changed_file():
    np.save("G.npy", np.eye(3))
    A = pickle.loads(pickle.dumps(ts.open_matrix("G.npy")))
    np.testing.assert_array_equal(entries(A), np.eye(3))
    np.save("G.npy", np.ones((4, 4)))
    with pytest.raises(ts.TerasolveError, match="Open it again"):
        A @ np.ones(3)


@pytest.mark.parametrize(
    "use",
    [
        lambda A: ts.convert(A, "out.zarr"),
        lambda A: ts.svd(A, rank=2),
        lambda A: ts.solve(A, np.ones(6), damping=1),
    ],
)
def test_a_file_that_changes_during_a_call(use):
    def rewrite(start, stop):
        np.save(new := f"{uuid.uuid4()}.npy", 2 * np.eye(3))
        os.replace(new, "G.npy")  # Whole, since another thread may be reading it.
        return np.eye(3)[start:stop]

    np.save("G.npy", np.eye(3))
    os.utime("G.npy", (0, 0))
    with pytest.raises(ts.InfrastructureError, match="changed while it was being read"):
        use(ts.vstack([ts.from_rows(rewrite, shape=(3, 3)), "G.npy"]))


@pytest.mark.parametrize(
    ("columns", "options"),
    [(4, {}), (4, {"zarr_format": 2}), (1 << 16, {}), (4, {"shards": (2, 4)})],
)
def test_a_chunk_that_vanishes(columns, options):
    array = zarr.create_array("G.zarr", data=np.ones((6, columns)), chunks=(2, columns), **options)
    A = ts.open_matrix("G.zarr")
    Path("G.zarr", array.metadata.encode_chunk_key((1, 0))).unlink()
    # The second is a worker in the middle of a pass.
    for use in (lambda: ts.convert(A, "A.zarr"), lambda: [block.load() for block in A._blocks]):
        with pytest.raises(ts.InfrastructureError, match=r"1.0 of .* has vanished"):
            use()


def test_chunks_that_vanish_from_sparse_rows_or_from_memory():
    csr_group("G.zarr", np.ones((5, 5)))
    held = {}
    array = zarr.create_array(zarr.storage.MemoryStore(held), data=np.ones((4, 4)), chunks=(2, 4))
    operators = ts.open_matrix("G.zarr"), ts.open_matrix(array)
    Path("G.zarr/data/c/1").unlink()
    del held["c/1/0"]
    for A in operators:
        with pytest.raises(ts.InfrastructureError, match="has vanished"):
            A._blocks[0].load()


@pytest.mark.parametrize("index", ["start", "end"])
def test_half_written_shards(index):
    shards = {"shape": (4, 4), "index_location": index}
    array = zarr.create_array("G.zarr", shape=(6, 4), chunks=(2, 4), shards=shards, dtype="f8")
    array[2:] = 1
    with pytest.warns(ts.TerasolveWarning, match="1 of the 3 chunks"):
        ts.open_matrix("G.zarr")
    array[:] = 1
    A, shard = ts.open_matrix("G.zarr"), Path("G.zarr/c/0/0")
    whole = shard.read_bytes()
    for length in (len(whole) - 26, 0):
        shard.write_bytes(whole[:length])
        with pytest.raises(ts.InfrastructureError, match=r"shard c/0/0 .* is truncated"):
            ts.open_matrix("G.zarr")
        with pytest.raises(ts.InfrastructureError):
            A._blocks[0].cut(2, 4).load()


def test_unwritten_chunks_of_hdf5_and_of_vectors():
    with h5py.File("G.h5", "w") as file:
        file.create_dataset("G", (6, 4), "f8", chunks=(2, 4))[:4] = 1
    zarr.create_array("b.zarr", shape=(6,), chunks=(2,), dtype="f8")[:4] = 1
    for read, path in [(ts.open_matrix, "G.h5"), (ts.read_vector, "b.zarr")]:
        with pytest.warns(ts.TerasolveWarning, match="1 of the 3 chunks"):
            read(path)


@pytest.mark.parametrize("zarr_format", [2, 3])
def test_rows_appended_after_consolidation(rng, zarr_format):
    G, group = random(rng, (6, 3)), zarr.open_group("data.zarr", zarr_format=zarr_format)
    group.create_array("G", data=G[:4], chunks=(2, 3))
    group.create_array("b", data=G[:4, 0])
    stale = zarr.consolidate_metadata("data.zarr")["G"]
    before = ts.open_matrix("data.zarr")
    group["G"].append(G[4:]), group["b"].append(G[4:, 0])
    for source in ("data.zarr", stale):
        np.testing.assert_array_equal(entries(ts.open_matrix(source)), G)
    np.testing.assert_array_equal(ts.read_vector("data.zarr"), G[:, 0])
    np.testing.assert_array_equal(entries(before), G[:4])


@pytest.fixture(params=["bare", "index", "etags"])
def web(request, tmp_path):
    class Handler(SimpleHTTPRequestHandler):
        def list_directory(self, path):
            return (
                super().list_directory(path) if request.param == "index" else self.send_error(404)
            )

        def end_headers(self):
            file = Path(self.translate_path(self.path))
            if request.param == "etags" and file.is_file():
                self.send_header("ETag", hashlib.sha256(file.read_bytes()).hexdigest())
            super().end_headers()

        def log_message(self, *_):
            pass

    class Server(ThreadingHTTPServer):
        request_queue_size = 64

    with Server(("127.0.0.1", 0), functools.partial(Handler, directory=tmp_path)) as server:
        threading.Thread(target=server.serve_forever, args=(0.01,), daemon=True).start()
        yield f"http://127.0.0.1:{server.server_port}", request.param == "etags"
        server.shutdown()


def test_zarr_on_the_web(web, rng):
    url, etags = web
    array = zarr.open_group("data.zarr").create_array("G", shape=(4, 3), chunks=(2, 3), dtype="f8")
    for _ in range(2):
        array[:] = matrix = random(rng, (4, 3))
        A = ts.open_matrix(f"{url}/data.zarr", key="G")
        np.testing.assert_array_equal(entries(ts.convert(A, "A.zarr")), matrix)
    assert ts.convert(A, "A.zarr")._store.manifest["rows_read"] == (0 if etags else 4)
    np.testing.assert_array_equal(entries(ts.open_matrix(f"{url}/A.zarr")), matrix)
    Path("data.zarr/G/c/1/0").unlink()
    with pytest.raises(ts.InfrastructureError, match="has vanished"):
        A @ np.ones(3)
    with pytest.warns(ts.TerasolveWarning, match="1 of the 2 chunks"):
        ts.open_matrix(f"{url}/data.zarr/G")


@pytest.mark.parametrize("dtype", ["float64", "complex128"])
def test_parts_of_one_version_are_told_apart_and_reused(rng, dtype):
    matrices = [random(rng, (12, 5)), random(rng, (12, 5)), random(rng, (12, 5), dtype)]
    for first, rows_read in [(8, 32), (8, 0), (12, 4)]:
        wanted = [matrices[0][:first], *matrices[1:]]
        parts = [counted(matrix, version="1", block_rows=4)[0] for matrix in wanted]
        stored = ts.convert(ts.vstack([ts.vstack(parts[:2]), parts[2]]), "A.zarr")
        np.testing.assert_array_equal(entries(stored), np.vstack(wanted))
        assert stored._store.manifest["rows_read"] == rows_read
