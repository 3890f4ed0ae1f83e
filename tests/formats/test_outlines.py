"""How many requests it takes to open, watch and read files on S3."""

import io
from collections import Counter

import h5py
import numpy as np
import pytest
import scipy.io
import scipy.sparse
import zarr
from oracles import entries

import terasolve as ts
from terasolve.formats.outlines import recording_shapes
from terasolve.store.location import Location

G = np.random.default_rng(0).standard_normal((12, 1300))
PARTS = np.split(G, [1, 3, 6, 8, 10])


def written(write, values):
    content = io.BytesIO()
    write(content, values)
    return content.getvalue()


def _hdf5(content, values):
    with h5py.File(content, "w") as file:
        file["G"] = values


WRITERS = {
    "npy": np.save,
    "npz": lambda content, values: scipy.sparse.save_npz(content, scipy.sparse.csr_array(values)),
    "mtx": scipy.io.mmwrite,
    "h5": _hdf5,
}


@pytest.fixture
def top(far_s3):
    return Location.of(far_s3[0], far_s3[1])


@pytest.fixture
def asked(far_s3):
    """The requests since the last call, by kind."""

    def since():
        kinds = Counter(request.kind for request in far_s3[2].requests)
        far_s3[2].requests.clear()
        return kinds

    return since


def put(top, parts, ending="npy", name="in/{}.{}"):
    top.write_all(
        {name.format(i, ending): written(WRITERS[ending], p) for i, p in enumerate(parts)}
    )


@pytest.mark.parametrize("ending", WRITERS)
def test_a_request_a_file_and_none_once_shapes_are_recorded(top, asked, ending):
    parts = [part[:, :100] for part in PARTS]
    urls = [f"{top.url}/in/{i}.{ending}" for i in range(6)]

    def opened():
        asked()
        with recording_shapes(top / "shapes.json"):
            return ts.open_matrix(urls, storage_options=top.options), asked()

    put(top, parts, ending)
    first, requests = opened()
    assert requests == {"LIST": 1, "GET": 1 + 6, "PUT": 1}
    again, requests = opened()
    assert requests == {"LIST": 1, "GET": 1}
    assert again._fingerprint() == first._fingerprint()
    np.testing.assert_array_equal(entries(again), G[:, :100])
    # As an .npy file, this is as long as the one that it replaces.
    parts[0] = G[:2, :100].astype("float32")
    put(top, parts[:1], ending)
    changed, requests = opened()
    assert requests == {"LIST": 1, "GET": 1 + 1, "PUT": 1}
    np.testing.assert_allclose(entries(changed), np.vstack(parts), rtol=1e-7)
    (top / "shapes.json").write((top / "shapes.json").read().replace(b"[2, 100]", b"[1, 100]"))
    assert opened()[0].shape == changed.shape


@pytest.mark.parametrize("name", ["in/{}.{}", "in/{}/G.{}"])
def test_watching_costs_a_listing(top, asked, name):
    put(top, PARTS, name=name)
    A = ts.open_matrix(f"{top.url}/{name.format('*', 'npy')}", storage_options=top.options)
    assert asked()["GET"] == len(PARTS)
    unchanged = A._origin.pinned()
    unchanged()
    assert asked() == {"LIST": 2}
    assert A._fingerprint()
    assert asked() == {"LIST": 1}
    put(top, [-PARTS[0]], name=name)
    with pytest.raises(ts.InfrastructureError, match="changed while it was being read"):
        unchanged()
    np.testing.assert_array_equal(entries(A), np.vstack([-PARTS[0], *PARTS[1:]]))


def test_a_stated_shape_and_type_need_no_request_each(top, asked):
    def opened(**hints):
        return ts.open_matrix(f"{top.url}/in", storage_options=top.options, **hints)

    parts = np.split(G, 6)
    put(top, [parts[0], np.asfortranarray(parts[1]), parts[2].astype(">f8"), *parts[3:]])
    asked()
    A = opened(shape=(2, 1300), dtype="float64")
    assert asked().total() == 4
    np.testing.assert_array_equal(entries(A), G)
    mixed = [parts[0], G[:4].astype("float32"), *parts[2:]]
    put(top, mixed)
    np.testing.assert_array_equal(entries(opened(dtype="float64")), np.vstack(mixed))
    with pytest.raises(ts.TerasolveError, match=r"1.npy holds 4 x 1,300 float32.*Leave them"):
        entries(opened(shape=(2, 1300), dtype="float64"))


def test_raw_files_need_no_request_each(top, asked):
    top.write_all({f"in/{i}.bin": part.tobytes() for i, part in enumerate(np.split(G, 6))})
    asked()
    A = ts.open_matrix(f"{top.url}/in", shape=(2, 1300), dtype="f8", storage_options=top.options)
    assert asked().total() == 4
    np.testing.assert_array_equal(entries(A), G)


@pytest.mark.parametrize("width", [100, 70_000])
def test_a_chunk_is_one_request(top, asked, width):
    values = np.arange(8.0 * width).reshape(8, width)
    url, reach = f"{top.url}/G.zarr", {"storage_options": dict(top.options)}
    zarr.create_array(url, data=values, chunks=(2, width), **reach)
    asked()
    A = ts.open_matrix(url, **reach)
    assert asked().total() == 3
    np.testing.assert_array_equal(np.vstack([block.load().values for block in A._blocks]), values)
    assert asked() == {"GET": 4}


def test_globs_match_as_on_a_disk(top):
    names = ["a/1.npy", "a/b/2.npy", "a/b/c/3.npy", "ab/4.npy", "a.npy", "a/z.zarr/zarr.json"]
    disk = Location.of(".")
    for place in (top, disk):
        place.write_all(dict.fromkeys(names, b"1"))
    for pattern in ["a*", "a*/*.npy", "*/b/?.npy", "a/**/*.npy", "**/*.zarr", "a/[12].*", "x/*"]:
        found, expected = (
            sorted(match.url.removeprefix(place.url) for match in (place / pattern).matches())
            for place in (top, disk)
        )
        assert found == expected
        assert found or pattern == "x/*"


def test_a_model_is_written_to_s3_as_zarr(top):
    url, reach = f"{top.url}/x.zarr", {"storage_options": dict(top.options)}
    for x in (np.arange(6.0), -np.arange(6.0)):
        ts.write_model(url, x, ts.Grid((2, 3)), overwrite=True, **reach)
        np.testing.assert_array_equal(ts.read_model(url, ts.Grid((2, 3)), **reach), x)
