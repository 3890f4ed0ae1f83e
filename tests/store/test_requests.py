"""What an object store is asked when there is little to do."""

import io

import fsspec
import numpy as np
import pytest
from oracles import entries, random

import terasolve as ts
from terasolve.report import page


@pytest.fixture
def bucket(far_s3, s3, rng):
    """With 60 small files of rows, and their data."""
    url, options, proxy = far_s3
    filesystem, arrays = fsspec.filesystem("s3", **s3[1]), {"b": random(rng, 120)}
    arrays |= {f"days/{day:02}": random(rng, (2, 10)) for day in range(60)}
    contents = {f"{url}/{name}.npy": io.BytesIO() for name in arrays}
    for content, values in zip(contents.values(), arrays.values(), strict=True):
        np.save(content, values)
    filesystem.pipe({name: content.getvalue() for name, content in contents.items()})
    return url, options, proxy, filesystem


def chunks_read(proxy):
    return [r.key for r in proxy.requests if r.kind == "GET" and "/c." in r.key]


def test_a_rerun_reads_no_chunk_but_notices_a_lost_or_replaced_one(bucket):
    url, options, proxy, filesystem = bucket
    A = ts.open_matrix(f"{url}/days", storage_options=options)
    M = ts.compress(A, f"{url}/M.zarr")
    expected, records = entries(M), M._store.manifest["blocks"]
    proxy.requests.clear()
    ts.open_matrix(f"{url}/M.zarr", storage_options=options)
    assert len(proxy.requests) <= 3
    first, last = (f"{url}/M.zarr/{records[i]['path']}/c.0" for i in (0, -1))
    filesystem.rm_file(first)
    filesystem.pipe_file(last, filesystem.cat_file(last)[::-1])
    for rows in (12, 0):
        proxy.requests.clear()
        M = ts.compress(A, f"{url}/M.zarr")
        assert M._store.manifest["rows_read"] == rows
    assert len(proxy.requests) <= 12
    assert not chunks_read(proxy)
    np.testing.assert_array_equal(entries(M), expected)
    assert len(chunks_read(proxy)) < 30


@pytest.mark.parametrize("tables", [{"compress": {"tol": 0.01}, "svd": {"rank": 3}}, {}])
def test_an_unchanged_job_takes_20_requests(bucket, tables, monkeypatch):
    url, options, proxy, filesystem = bucket
    job = {"format_version": 1, "output": f"{url}/out", "storage_options": options} | tables
    job |= {"matrix": {"source": f"{url}/days/*.npy"}, "data": {"b": f"{url}/b.npy"}}
    job |= {"solve": {"damping": 1}, "report": {"checkerboard": False}}
    first = ts.run(job)
    monkeypatch.setattr(page, "figures", lambda *_, **__: {})  # Later pictures only cost time.
    for _ in range(2):
        proxy.requests.clear()
        again = ts.run(job)
        assert len(proxy.requests) <= 20
        assert not chunks_read(proxy)
    assert all(stage["skipped"] for stage in again.record["stages"].values())
    np.testing.assert_array_equal(again.x, first.x)
    for name in first.record["files"]:
        assert filesystem.cat(f"{again.folder}/{name}") == filesystem.cat(f"{first.folder}/{name}")
    if not tables:
        filesystem.pipe_file(f"{again.folder}/report.html", b"defaced")
        assert not ts.run(job).record["stages"]["solve"]["skipped"]
        return
    for chunks in ("M.zarr/blocks/*/c.0", "S.zarr/*/V/c.*"):
        filesystem.invalidate_cache()
        filesystem.rm_file(filesystem.glob(f"{url}/out/{chunks}")[0])
    stages = ts.run(job).record["stages"]
    assert (stages["compress"]["rows_read"], stages["svd"]["skipped"]) == (6, False)
    for store in "MS":
        assert ts.verify(f"{url}/out/{store}.zarr", storage_options=options) == []
