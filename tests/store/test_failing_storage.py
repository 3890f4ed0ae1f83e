"""Storage that fails, in passing or for good, and storage that allows only GetObject."""

import gzip
import io
import itertools
import pickle
import threading
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from pathlib import Path

import dask
import h5py
import numpy as np
import proxy as proxies
import pytest
import s3fs
import scipy.io
import scipy.sparse
import zarr
from oracles import entries

import terasolve as ts
from terasolve.cli import main
from terasolve.errors import StorageError
from terasolve.store import retries
from terasolve.store.location import Location

#: Its files are longer than the first piece of them that is fetched.
G = np.random.default_rng(0).standard_normal((12, 900))
SOURCES = ["G.npy", "G.npz", "G.h5", "G.mat", "G.mtx.gz", "G.zarr", "S.zarr", "days/*/G.npy"]


@pytest.fixture(autouse=True)
def _impatient(monkeypatch):
    monkeypatch.setattr(retries, "_FIRST_PAUSE", 0.001)
    monkeypatch.setattr(retries, "_given_up", set())
    with dask.config.set({"terasolve.storage.retry-for": "20s"}):
        yield


@pytest.fixture(scope="module")
def files(tmp_path_factory):
    top = tmp_path_factory.mktemp("bucket")
    np.save(top / "G.npy", G), np.save(top / "b.npy", G[:, 0])
    scipy.sparse.save_npz(top / "G.npz", scipy.sparse.csr_array(G))
    scipy.io.savemat(top / "G.mat", {"G": G})
    with h5py.File(top / "G.h5", "w") as file:
        file["G"] = G
    with gzip.open(top / "G.mtx.gz", "wb") as file:
        scipy.io.mmwrite(file, G, precision=17)
    zarr.open_group(top / "G.zarr").create_array("G", data=G, chunks=(6, 900))
    zarr.create_array(top / "S.zarr", data=G, chunks=(3, 900), shards=(12, 900))
    for day in (0, 1):
        (top / f"days/{day}").mkdir(parents=True)
        np.save(top / f"days/{day}/G.npy", G[6 * day : 6 * day + 6])
    ts.convert(G, top / "ours.zarr")
    return {str(f.relative_to(top)): f.read_bytes() for f in top.rglob("*") if f.is_file()}


@pytest.fixture(scope="module")
def filled(s3_server, files):
    s3fs.S3FileSystem(**s3_server).mkdir("failing")
    Location.of("s3://failing", s3_server).write_all(files)
    with proxies.proxy(s3_server["endpoint_url"]) as between:
        yield "s3://failing", {**s3_server, "endpoint_url": between.url}, between


@pytest.fixture
def bucket(filled):
    proxy = filled[2]
    proxy.fault, proxy.get_only, proxy.requests = lambda request: None, False, []
    return filled


def read(url, options, **hints):
    return entries(ts.open_matrix(url, storage_options=options, **hints))


@pytest.mark.parametrize("name", [*SOURCES, "ours.zarr"])
def test_passing_faults_change_nothing(bucket, name):
    url, options, proxy = bucket
    faults = itertools.cycle(["error", None, "cut", None, None, "slow down", None, "reset", None])
    proxy.fault = lambda request: next(faults)
    np.testing.assert_array_equal(read(f"{url}/{name}", options), G)


@pytest.mark.parametrize("name", SOURCES)
def test_whichever_request_keeps_failing_it_is_blamed_on_storage(bucket, name):
    """Not on the file, and nothing is left out or read as zeros."""
    url, options, proxy = bucket

    def load():
        A = ts.open_matrix(f"{url}/{name}", storage_options=options)
        return [block.load() for block in A._blocks]

    load()
    for failing in range(len(proxy.requests)):
        count = itertools.count()
        proxy.fault = lambda request, n=failing, count=count: "error" if next(count) == n else None
        with (
            dask.config.set({"terasolve.storage.retry-for": 0}),
            pytest.raises(StorageError, match="Run again later"),
        ):
            load()


def test_silence_ends_every_kind_of_request(bucket):
    url, options, proxy = bucket
    proxy.fault, top = lambda request: "stall", Location.of(url, options)
    calls = [(top / "G.npy").read, top.children, lambda: (top / "new").write(b"1")]
    with dask.config.set({"terasolve.storage.retry-for": 0, "terasolve.storage.timeout": 0.1}):
        for call in calls:
            with pytest.raises(StorageError, match="kept failing"):
                call()
    assert len(proxy.requests) == 3


def test_writes_and_deletes_are_repeated_one_by_one(bucket):
    url, options, proxy = bucket
    folder, seen = Location.of(f"{url}/written", options), set()
    proxy.fault = lambda r: None if r in seen else seen.add(r) or "cut"
    folder.write_all({"a": b"1", "b/c": b"2"})
    assert [r.kind for r in proxy.requests] == ["PUT"] * 4
    assert (folder / "b/c").read() == b"2"
    folder.remove()
    assert folder.children() == []


def test_no_retries_multiply_and_the_users_own_win(bucket):
    url, options, proxy = bucket
    proxy.fault = lambda request: "slow down"
    with dask.config.set({"terasolve.storage.retry-for": 0}), pytest.raises(StorageError):
        Location.of(f"{url}/G.npy", options).read()
    assert len(proxy.requests) == 1
    own = {**options, "config_kwargs": {"retries": {"total_max_attempts": 2}}}
    with pytest.raises(StorageError):
        Location.of(f"{url}/G.npy", own).read()
    assert len(proxy.requests) == 3
    with (
        dask.config.set({"terasolve.storage.timeout": "soon"}),
        pytest.raises(ts.TerasolveError, match="timeout is a time such as"),
    ):
        Location.of(url, options).children()


def test_workers_are_as_patient_as_the_caller(bucket, client):
    url, options, proxy = bucket
    A = ts.open_matrix(f"{url}/G.zarr", storage_options=options)
    proxy.fault = lambda request: "error" if "/c/" in request.key else None
    with dask.config.set({"terasolve.storage.retry-for": 0}):
        assert pickle.loads(pickle.dumps(Location.of(url))).patience.retry_for == 0
        with pytest.raises(StorageError, match="Run again later"):
            A @ G[0]
    assert sum("/c/" in request.key for request in proxy.requests) <= 2


def job_text(url, options, source):
    storage = "\n".join(f'{name} = "{value}"' for name, value in options.items())
    return (
        f'format_version = 1\noutput = "{Path.cwd()}/out"\n[matrix]\nsource = "{url}/{source}"\n'
        f'[data]\nb = "{url}/b.npy"\n[solve]\ndamping = 1\n[storage_options]\n{storage}\n'
    )


def test_a_job_ends_with_the_code_for_trying_again(bucket, capsys):
    url, options, proxy = bucket
    Path("job.toml").write_text(job_text(url, options, "G.h5"))
    proxy.fault = lambda request: "slow down"
    with dask.config.set({"terasolve.storage.retry-for": 0.2}), pytest.raises(SystemExit) as ended:
        main(["run", "job.toml"])
    said = capsys.readouterr().err
    assert ended.value.code == 4
    assert "SlowDown" in said
    assert "Traceback" not in said


def test_a_web_server_that_fails_has_not_lost_the_file():
    content, statuses = io.BytesIO(), iter([503] * 3)
    np.save(content, G)

    class Handler(BaseHTTPRequestHandler):
        def do_GET(self):
            self.send_response_only(next(statuses, 200))
            self.send_header("Content-Length", len(content.getvalue()))
            self.end_headers()
            self.wfile.write(content.getvalue() if self.command == "GET" else b"")

        do_HEAD = do_GET

    with ThreadingHTTPServer(("127.0.0.1", 0), Handler) as server:
        threading.Thread(target=server.serve_forever, args=(0.02,), daemon=True).start()
        url = f"http://127.0.0.1:{server.server_port}/G.npy"
        np.testing.assert_array_equal(read(url, None), G)
        statuses = itertools.repeat(503)
        with dask.config.set({"terasolve.storage.retry-for": 0}), pytest.raises(StorageError):
            ts.open_matrix(url)
        server.shutdown()


def test_only_get_object(bucket):
    url, options, proxy = bucket
    Location.of(f"{url}/job.toml", options).write(job_text(url, options, "G.zarr/G").encode())
    proxy.get_only = True
    for name in ["G.npy", "G.npz", "G.h5", "G.mtx.gz", "G.zarr/G", "S.zarr", "ours.zarr"]:
        np.testing.assert_array_equal(read(f"{url}/{name}", options), G)
    np.testing.assert_array_equal(read(f"{url}/G.zarr", options, key="G"), G)
    np.testing.assert_array_equal(read([f"{url}/days/{d}/G.npy" for d in (0, 1)], options), G)
    assert ts.verify(f"{url}/ours.zarr", storage_options=options) == []
    expected = G.T @ np.linalg.solve(G @ G.T + np.eye(12), G[:, 0])
    x = ts.run(f"{url}/job.toml", storage_options=options).x
    assert np.linalg.norm(x - expected) < 1e-3 * np.linalg.norm(expected)
    for name in ("days/*/G.npy", "days/0", "absent.npy", "G.zarr"):
        with pytest.raises(ts.TerasolveError, match="do not allow listing") as caught:
            ts.open_matrix(f"{url}/{name}", storage_options=options)
        assert type(caught.value) is ts.TerasolveError
    with pytest.raises(ts.TerasolveError, match=r"no file.*forbidden"):
        ts.read_vector(f"{url}/absent.npy", storage_options=options)


@pytest.mark.parametrize("get_only", [True, False])
def test_a_forbidden_chunk_is_not_zeros(bucket, get_only):
    url, options, proxy = bucket
    proxy.get_only = get_only
    proxy.fault = lambda r: "forbid" if r.key.endswith("c/1/0") and r.kind != "LIST" else None
    with pytest.raises(ts.TerasolveError, match=r"c/1/0.*(forbidden|AccessDenied)"):
        read(f"{url}/G.zarr/G", options)


def test_wrong_credentials_are_named_at_once(bucket, monkeypatch):
    url, options, proxy = bucket
    monkeypatch.setitem(proxies._REFUSALS, "unknown", (403, "InvalidAccessKeyId"))
    proxy.fault = lambda request: "unknown"
    for call in (lambda: read(f"{url}/G.zarr", options), Location.of(f"{url}/x", options).is_file):
        with pytest.raises(ts.TerasolveError, match=r"InvalidAccessKeyId.*credentials") as caught:
            call()
        assert type(caught.value) is ts.TerasolveError
