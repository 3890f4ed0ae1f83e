import json
from pathlib import Path

import numpy as np
import pytest
import zarr
from numcodecs import blosc
from oracles import counted, entries, random

import terasolve as ts

WRITERS = {
    "convert": lambda A, store: ts.convert(A, store),
    "compress": lambda A, store: ts.compress(A, store, weights=np.full(A.shape[1], 3.0)),
    "svd": lambda A, store: ts.svd(A, store, rank=3),
}
each_writer = pytest.mark.parametrize("write", WRITERS.values(), ids=WRITERS)


def content(folder):
    return {file: file.read_bytes() for file in Path(folder).rglob("*") if file.is_file()}


def arrays_of(root, record):
    bundle, arrays = root[record["path"]], {}
    assert record["ranges"] in [own["ranges"] for own in bundle.attrs["terasolve_bundle"]["blocks"]]
    for name, entry in record["arrays"].items():
        frame = bundle[slice(*record["ranges"][name])]
        arrays[name] = np.frombuffer(blosc.decompress(frame), entry["dtype"]).reshape(
            entry["shape"]
        )
    return arrays


def failing(matrix):
    def make_rows(start, stop):
        if start >= 8:
            raise KeyboardInterrupt
        return matrix[start:stop]

    return ts.from_rows(make_rows, shape=matrix.shape, block_rows=4)


def test_zarr_python_decodes_a_store_as_documented(rng):
    matrix = random(rng, (9, 50))
    M = ts.compress(matrix, "M.zarr", wavelet="none", tol=0.1)
    root = zarr.open_group("M.zarr", mode="r")
    manifest = root.attrs["terasolve"]
    assert (root.metadata.zarr_format, manifest["format_version"], manifest["error"]) == (
        3,
        3,
        M.error,
    )
    block = arrays_of(root, manifest["blocks"][0])
    count, folded = block["counts"][0], block["values"][:].astype(int)
    whole = np.where(folded % 2, -(folded + 1) // 2, folded // 2)
    row = np.zeros(50)
    row[np.cumsum(block["gaps"][:count])] = whole[:count] * block["steps"][0]
    np.testing.assert_allclose(row, entries(M)[0])


@pytest.mark.parametrize("dtype", ["float32", "complex128"])
def test_zarr_python_reads_factors_and_dense_rows(rng, dtype):
    matrix = random(rng, (9, 50), dtype)
    S, A = ts.svd(matrix, "S.zarr", rank=3), ts.convert(matrix, "A.zarr")
    V = zarr.open_group("S.zarr")[S._store.manifest["factors"]["V"]["path"]]
    np.testing.assert_array_equal(V[:].conj().T, np.asarray(S.Vt))
    block = arrays_of(zarr.open_group("A.zarr"), A._store.manifest["blocks"][0])
    np.testing.assert_array_equal(block["values"][:], matrix)


@each_writer
@pytest.mark.parametrize("harm", ["delete", "truncate", "alter"])
def test_every_damaged_chunk_is_named(rng, write, harm):
    write(counted(random(rng, (8, 30)), block_rows=4)[0], "X.zarr")
    chunks = [file for file in Path("X.zarr").rglob("c.*") if "tail" not in file.parent.name]
    assert len(chunks) >= 2
    for chunk in chunks:
        whole = chunk.read_bytes()
        chunk.unlink()
        if harm != "delete":
            chunk.write_bytes(whole[:-1] + (bytes([whole[-1] ^ 1]) if harm == "alter" else b""))
        with pytest.raises(ts.TerasolveError, match=str(chunk)):
            ts.open_matrix("X.zarr") @ np.ones(30)
        chunk.write_bytes(whole)


@each_writer
def test_half_written_store_says_so_and_can_be_redone(rng, write):
    matrix = random(rng, (20, 30))
    with pytest.raises(KeyboardInterrupt):
        write(failing(matrix), "X.zarr")
    with pytest.raises(ts.TerasolveError, match="incomplete"):
        ts.open_matrix("X.zarr")
    assert write(matrix, "X.zarr").shape == (20, 30)


@each_writer
def test_old_store_outlives_a_failed_replacement(rng, write):
    matrix = random(rng, (20, 30))
    before = entries(write(matrix, "X.zarr"))
    Path("X.zarr/notes.txt").write_text("mine")
    with pytest.raises(KeyboardInterrupt):
        write(failing(2 * matrix), "X.zarr")
    np.testing.assert_array_equal(entries(ts.open_matrix("X.zarr")), before)
    np.testing.assert_allclose(entries(write(2 * matrix, "X.zarr")), 2 * before, atol=1e-12)
    assert len(list(Path("X.zarr").glob("g-*"))) == 1
    assert Path("X.zarr/notes.txt").read_text() == "mine"


@each_writer
def test_other_things_are_never_overwritten(rng, write):
    matrix = random(rng, (8, 30))
    Path("folder").mkdir()
    Path("folder/thesis.tex").write_text("years of work")
    Path("file").write_text("more")
    zarr.create_array("theirs.zarr", data=matrix)
    next(other for other in WRITERS.values() if other is not write)(matrix, "other.zarr")
    same = write(matrix, "same.zarr")
    before = content(".")
    for target in ("folder", "file", "file/below", "theirs.zarr", "other.zarr"):
        with pytest.raises(ts.TerasolveError, match=target):
            write(matrix, target)
    for target in ("same.zarr", "same.zarr/inside"):
        with pytest.raises(ts.TerasolveError, match="overlaps the input"):
            write(same, target)
    assert content(".") == before


@pytest.mark.parametrize(("key", "message"), [("format_version", "Upgrade"), ("error", "checksum")])
def test_changed_manifest_is_refused(key, message):
    ts.compress(np.eye(3), "M.zarr")
    file = Path("M.zarr/zarr.json")
    node = json.loads(file.read_text())
    node["attributes"]["terasolve"][key] = 99
    file.write_text(json.dumps(node))
    with pytest.raises(ts.TerasolveError, match=message):
        ts.open_matrix("M.zarr")
