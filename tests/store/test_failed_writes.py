"""A store that fails at each of its writes and deletions in turn."""

import itertools
import threading
import uuid

import dask
import fsspec
import numpy as np
import pytest
from fsspec.implementations.memory import MemoryFileSystem
from oracles import entries, random

import terasolve as ts
from terasolve.report import page
from terasolve.store import checkpoint


class Faults:
    """After ``left`` changes, one is "cut" once it has taken effect, or all are "refused"."""

    def __init__(self, how):
        self.how, self.left, self.lock = how, np.inf, threading.Lock()

    def spoiling(self, change):
        def spoiled(*arguments, **options):
            with self.lock:
                self.left -= 1
                left = self.left
            if left < 0 and self.how == "refused":
                raise ConnectionResetError
            change(*arguments, **options)
            if left == -1:
                raise ConnectionResetError

        return spoiled


@pytest.fixture
def faults(request, monkeypatch):
    faults = Faults(request.param)
    for name in ("pipe_file", "rm_file"):
        monkeypatch.setattr(
            MemoryFileSystem, name, faults.spoiling(getattr(MemoryFileSystem, name))
        )
    monkeypatch.setattr(checkpoint, "_WORK_OVER_SAVING", 0)
    # Drawing would take most of the time.
    monkeypatch.setattr(page, "figures", lambda *_, **__: {"model": b"a picture"})
    with dask.config.set({"terasolve.storage.retry-for": "0s"}):
        yield faults


def job(folder):
    tables = {
        "compress": {"tol": 0.01},
        "svd": {"rank": 2},
        "solve": {"damping": 1e3, "rtol": 1e-12},
    }
    inputs = {
        "matrix": {"source": "days"},
        "data": {"b": "b.npy"},
        "report": {"checkerboard": False},
    }
    ts.run({"format_version": 1, "output": folder, "keep_runs": 1} | inputs | tables)
    latest = fsspec.filesystem("memory").cat(f"{folder}/latest").decode().strip()
    return ts.read_vector(f"{folder}/{latest}/model.npy")


WRITERS = {
    "compress": lambda f: entries(ts.compress("days", f"{f}/M.zarr", weights=np.full(8, 3.0))),
    "convert": lambda f: entries(ts.convert("days", f"{f}/A.zarr")),
    "svd": lambda f: entries(ts.svd("days", f"{f}/S.zarr", rank=2, power_iterations=1)),
    "job": job,
}


@pytest.mark.parametrize("write", WRITERS.values(), ids=WRITERS)
@pytest.mark.parametrize(("night", "faults"), [(1, "refused"), (2, "cut")], indirect=["faults"])
def test_a_run_resumes_after_any_failed_write(rng, tmp_path, faults, write, night):
    memory, folder = fsspec.filesystem("memory"), f"memory://{uuid.uuid4().hex}"
    (tmp_path / "days").mkdir()
    np.save("b.npy", random(rng, 44))
    # The first two share a bundle, so the second night copies one of them.
    for name, rows in zip("abc", (1, 1, 42), strict=True):
        np.save(f"days/{name}.npy", random(rng, (rows, 2)) @ np.cos(np.arange(16).reshape(2, 8)))
    if night == 2:
        write(folder)
        np.save("days/b.npy", 2 * np.load("days/b.npy"))
    start = {name: memory.cat(name) for name in memory.find(folder)}
    expected, files = write(folder), len(memory.find(folder))
    for number in itertools.count():
        memory.rm(folder, recursive=True)
        memory.pipe(start)
        faults.left = number
        try:
            write(folder)
        except ts.InfrastructureError:
            assert faults.left < 0
        if faults.left >= 0:
            break
        faults.left = np.inf
        np.testing.assert_allclose(write(folder), expected, rtol=1e-9, atol=1e-12)
        stores = memory.glob(f"{folder}/*.zarr")
        assert stores
        assert [ts.verify(f"memory://{store}") for store in stores] == [[]] * len(stores)
        assert len(memory.find(folder)) == files
    assert number >= 7
