import io
from pathlib import Path

import fsspec
import numpy as np
import pytest
import scipy.io
import scipy.sparse
import zarr
from oracles import distance, entries, random

import terasolve as ts


@pytest.mark.parametrize("zarr_format", [2, 3])
@pytest.mark.parametrize("chunks", [(7, 30), (23, 4), (1, 1), (100, 100)])
def test_zarr_of_any_chunking(rng, zarr_format, chunks):
    matrix = random(rng, (23, 30), "float32")
    zarr.create_array("G.zarr", data=matrix, chunks=chunks, zarr_format=zarr_format)
    np.testing.assert_array_equal(entries(ts.open_matrix(Path("G.zarr"))), matrix)


def test_sharded_zarr(rng):
    matrix = random(rng, (23, 30))
    zarr.create_array("G.zarr", data=matrix, chunks=(4, 10), shards=(8, 30))
    np.testing.assert_array_equal(entries(ts.open_matrix("G.zarr")), matrix)


@pytest.mark.parametrize("order", ["C", "F"])
@pytest.mark.parametrize("dtype", ["<f4", ">f8", "<c16", "<i2"])
def test_npy(rng, order, dtype):
    matrix = np.asarray(10 * random(rng, (600, 900)), dtype, order)
    np.save("G.npy", matrix)
    np.testing.assert_array_equal(entries(ts.open_matrix("G.npy")), matrix)


@pytest.mark.parametrize("layout", ["csr", "csc", "coo"])
def test_npz(rng, layout):
    matrix = scipy.sparse.random_array((20, 30), density=0.2, rng=rng, format=layout)
    scipy.sparse.save_npz("G.npz", matrix)
    np.testing.assert_array_equal(entries(ts.open_matrix("G.npz")), matrix.toarray())


def test_workers_read_from_s3(s3, client, rng):
    url, options = s3
    matrix, x = random(rng, (600, 900)), random(rng, 900)
    for version in (2, 3):
        path = f"{url}/G{version}.zarr"
        zarr.create_array(
            path, data=matrix, chunks=(200, 500), zarr_format=version, storage_options=options
        )
    content = io.BytesIO()
    np.save(content, matrix)
    fsspec.filesystem("s3", **options).pipe(f"{url}/G.npy", content.getvalue())
    for name in ("G2.zarr", "G3.zarr", "G.npy"):
        A = ts.open_matrix(f"{url}/{name}", storage_options=options)
        assert distance(A @ x, matrix @ x) < 1e-13
    with pytest.raises(ts.TerasolveError, match="no matrix at"):
        ts.open_matrix(f"{url}/absent.zarr", storage_options=options)


def test_what_cannot_be_opened(rng):
    np.save("cut.npy", np.ones((5, 5)))
    Path("cut.npy").write_bytes(Path("cut.npy").read_bytes()[:-8])
    np.savez("plain.npz", a=np.ones((2, 2)), b=np.ones((3, 3)))
    group = zarr.create_group("group.zarr")
    group.create_array("G", data=np.ones((2, 2))), group.create_array("H", data=np.ones((2, 3)))
    Path("picture.png").write_bytes(b"\x89PNG\r\n\x1a\n\0\0")
    Path("sensitivity.mtx").write_bytes(np.arange(9.0).tobytes())
    expected = {
        "absent.zarr": "no matrix at",
        "cut.npy": "truncated",
        "plain.npz": r"key=.*a \(2, 2\), b \(3, 3\)",
        "group.zarr": r"key=.*G \(2, 2\), H \(2, 3\)",
        "picture.png": "not a matrix",
        "sensitivity.mtx": "UBC",
    }
    for name, message in expected.items():
        with pytest.raises(ts.TerasolveError, match=message):
            ts.open_matrix(name)


ENCODINGS = {
    "default": {},
    "raw": {"compressors": None},
    "blosc": {"compressors": zarr.codecs.BloscCodec()},
    "gzip": {"compressors": zarr.codecs.GzipCodec(level=1), "chunks": (300, 500)},
    "checksummed": {"compressors": [zarr.codecs.ZstdCodec(), zarr.codecs.Crc32cCodec()]},
    "big-endian": {"serializer": zarr.codecs.BytesCodec(endian="big")},
    "transposed": {"filters": zarr.codecs.TransposeCodec(order=(1, 0))},
    "v2": {"zarr_format": 2},
    "v2 Fortran": {"zarr_format": 2, "order": "F"},
}


@pytest.mark.parametrize("options", ENCODINGS.values(), ids=ENCODINGS)
def test_large_zarr_chunks(rng, options):
    matrix = 1 + rng.integers(9, size=(700, 600)).astype(float)
    array = zarr.create_array(
        "G.zarr", shape=matrix.shape, dtype=float, **{"chunks": (300, 600), **options}
    )
    array[:] = matrix
    np.testing.assert_array_equal(entries(ts.open_matrix("G.zarr")), matrix)
    np.testing.assert_array_equal(entries(ts.convert(array, "A.zarr", memory="16MB")), matrix)
    chunk = Path("G.zarr", array.metadata.encode_chunk_key((1, 0)))
    chunk.write_bytes(chunk.read_bytes()[:-50])
    with pytest.raises(ts.TerasolveError, match="chunk is damaged"):
        ts.open_matrix("G.zarr") @ np.ones(600)


@pytest.mark.parametrize("zarr_format", [2, 3])
def test_absent_chunks_are_counted(zarr_format):
    array = zarr.create_array(
        "G.zarr", data=np.ones((6, 6)), chunks=(2, 3), zarr_format=zarr_format
    )
    Path("G.zarr", array.metadata.encode_chunk_key((1, 1))).unlink()
    with pytest.warns(ts.TerasolveWarning, match="1 of the 6 chunks"):
        assert "1 of 6" in repr(ts.open_matrix("G.zarr"))


def test_row_blocks_of_mixed_formats_in_natural_order(rng, client):
    parts = {number: random(rng, (3, 4)) for number in (1, 2, 10, 11)}
    Path("days").mkdir()
    np.save("days/day1.npy", parts[1])
    scipy.io.mmwrite("days/Day2.mtx", parts[2])
    scipy.sparse.save_npz("days/day10.npz", scipy.sparse.csr_array(parts[10]))
    zarr.create_array("days/day11.zarr", data=parts[11])
    Path("days/.DS_Store").write_bytes(b"\0")
    for source in ("days", "days/*ay*"):
        np.testing.assert_allclose(entries(ts.open_matrix(source)), np.vstack(list(parts.values())))
    listed = ts.open_matrix(["days/day10.npz", Path("days/day1.npy")])
    np.testing.assert_array_equal(entries(listed), np.vstack([parts[10], parts[1]]))
    np.save("days/day12.npy", np.ones((2, 5)))
    with pytest.raises(ts.TerasolveError, match=r"day12.npy has 5 columns"):
        ts.open_matrix("days")
