import contextlib
import gzip
import tempfile
import tracemalloc
import warnings
from pathlib import Path

import h5py
import numpy as np
import pytest
import scipy.io
import scipy.sparse
import xarray
import zarr
from hypothesis import given, settings
from hypothesis import strategies as st
from oracles import entries, random

import terasolve as ts

BANNER = "%%MatrixMarket matrix coordinate real general\n"


def petsc(path, matrix):
    rows = scipy.sparse.csr_array(matrix)
    head = np.concatenate([[1211216, *rows.shape, rows.nnz], np.diff(rows.indptr), rows.indices])
    path.write_bytes(head.astype(">i4").tobytes() + rows.data.astype(">f8").tobytes())
    return {"dtype": float}


def triplets(path, matrix):
    lines = [f"{i + 1} {j + 1} {matrix[i, j]:.17e}" for j, i in np.argwhere(matrix.T)]
    path.write_text("\n".join(["row column value", *lines, "1 1 0.0"]))
    return {"base": 1, "shape": matrix.shape}


def market(layout, pack=bytes):
    def write(path, matrix):
        with path.open("wb") as file:
            scipy.io.mmwrite(file, layout(matrix))
        path.write_bytes(pack(path.read_bytes()))
        return {}

    return write


def raw(order):
    def write(path, matrix):
        path.write_bytes(matrix.astype(">f8").tobytes(order))
        return {"shape": matrix.shape, "dtype": ">f8", "order": order}

    return write


def hdf5(layout):
    def write(path, matrix):
        with h5py.File(path, "w") as root:
            if layout == "dense":
                root["deep/G"] = matrix
                return {}
            group, sparse = root.create_group("X"), scipy.sparse.coo_array(matrix).asformat(layout)
            group.attrs.update({"encoding-type": f"{layout}_matrix", "shape": matrix.shape})
            group.update(data=sparse.data, indices=sparse.indices, indptr=sparse.indptr)
        return {}

    return write


def matlab(path, matrix):
    scipy.io.savemat(path, {"G": matrix, "title": "a survey"}, appendmat=False)
    return {}


OURS = {
    "petsc": petsc,
    "triplets": triplets,
    "coordinate": market(scipy.sparse.coo_array),
    "array": market(np.asarray),
    "gzip": market(scipy.sparse.coo_array, gzip.compress),
    "raw": raw("C"),
    "raw by columns": raw("F"),
}
WRITERS = OURS | {"hdf5": hdf5("dense"), "csr": hdf5("csr"), "csc": hdf5("csc"), "matlab": matlab}


@pytest.mark.parametrize("write", WRITERS.values(), ids=WRITERS)
@given(
    rows=st.integers(1, 9),
    columns=st.integers(1, 9),
    symmetry=st.sampled_from([0, 1, -1]),
    seed=st.integers(0, 9),
)
def test_round_trip(write, rows, columns, symmetry, seed):
    rng = np.random.default_rng(seed)
    matrix = random(rng, (rows, rows if symmetry else columns))
    matrix *= (rng.random(matrix.shape) < 0.6) * 10.0 ** rng.integers(-200, 200, matrix.shape)
    matrix = matrix + symmetry * matrix.T if symmetry else matrix
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "no-extension")
        options = write(path, matrix)
        np.testing.assert_array_equal(entries(ts.open_matrix(path, **options)), matrix)


def mutated(content, data):
    content = bytearray(content)
    for _ in range(data.draw(st.integers(1, 3))):
        start = data.draw(st.integers(0, len(content)))
        piece = st.sampled_from(
            [
                b"",
                b"\n",
                b" ",
                b"-",
                b",",
                b";",
                b'"',
                b"*",
                b"9" * 19,
                b"e999",
                b"nan",
                b"\xff\xff",
                b"\0",
            ]
        )
        content[start : start + data.draw(st.sampled_from([0, 1, 4, 999]))] = data.draw(
            piece | st.binary(max_size=3)
        )
    return bytes(content)


@pytest.mark.parametrize("write", OURS.values(), ids=OURS)
@settings(max_examples=150)
@given(data=st.data())
def test_mutated_matrix_opens_or_is_refused(write, data):
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "matrix")
        options = write(path, np.array([[1.5, 0, 2], [0, -3, 4.25]]))
        path.write_bytes(mutated(path.read_bytes(), data))
        with contextlib.suppress(ts.TerasolveError):
            A = ts.open_matrix(path, **options)
            assert max(A.shape) > 10**6 or np.isfinite(entries(A, [0])).all()


@pytest.mark.parametrize(
    ("content", "read"),
    [
        (b"title\nx,delay\n1,1.5\n2,-2.5\n3,4\n", lambda path: ts.read_vector(path, column=1)),
        (b"2\n1.5\n2.5\n", ts.read_vector),
        (b"2 1 3\n0 0 9\n2*5\n4\n1 2*3\n", lambda path: ts.read_grid(path).centers[0]),
        (b"2\n0 1 0 1 0 1 1 1 1\n1 2 0 1 0 1 2 1 1\n", lambda path: ts.read_grid(path).centers[0]),
    ],
    ids=["table", "column", "UBC mesh", "Tomofast-x grid"],
)
@settings(max_examples=200)
@given(data=st.data())
def test_mutated_text_reads_or_is_refused(content, read, data):
    with tempfile.TemporaryDirectory() as folder, warnings.catch_warnings():
        warnings.simplefilter("ignore")
        path = Path(folder, "text")
        path.write_bytes(content)
        assert read(path).size
        path.write_bytes(mutated(content, data))
        with contextlib.suppress(ts.TerasolveError):
            assert read(path).dtype == float


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "cp1252"])
@pytest.mark.parametrize(
    "text",
    [
        BANNER.upper() + "% é\r\n\r\n2 2 2\r\n1 2 1.5D-03\r\n% again\r\n2 1 0.15-102",
        BANNER.replace("\n", "\r") + "2\t2\t2\r1\t2\t0,0015\r2\t1\t1,5e-103\r",
        "Données\nrow;col;value\n0;1;0,0015\n\n1;0;1,5E-103\n",
        "2\n0,1,.0015\n1,0,1.5e-103\n",
        "2 2 2\n1.0 2.0 1.5e-3\n2.0 1.0 1.5e-103\n",
    ],
)
def test_text_as_people_save_it(text, encoding):
    Path("matrix").write_bytes(text.encode(encoding))
    np.testing.assert_array_equal(entries(ts.open_matrix("matrix")), [[0, 1.5e-3], [1.5e-103, 0]])


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (BANNER + "2 2 3\n1 1 1\n", "1 of the 3 entries"),
        (BANNER + "2 2 1\n1 1 1\n2 2 1\n", "line 4: there are more"),
        (BANNER + "2 2 2\n1 1 1\n\n3 1 1\n", r"line 5: \(3, 1\) is outside"),
        (BANNER + "2 2 1\n0 1 1\n", "counted from 1"),
        (BANNER + "2 2 1\n1 1\n", "line 3: expected 3"),
        (BANNER + "2 2 1\n1.5 1 1\n", "whole numbers"),
        (BANNER + "1000000000000 5 1\n1 1 1\n", "limits are"),
        (BANNER + "5 5 1000000000000000\n1 1 1\n", "far more than the file"),
        (
            BANNER.replace("general", "symmetric") + "2 2 2\n1 2 1\n2 1 1\n",
            "more than one triangle",
        ),
        ("1 1 1.5\n2 2 1.5\n", "base=0 or base=1"),
        ("0,1,1.5\n1,,1.5\n", "line 2: '' is not"),
        ("0 1 1,234\n1 0 2,500\n", "thousands"),
        ("3 3 7\n0 1 1.5\n", "truncated"),
    ],
)
def test_refusals(text, message):
    Path("matrix").write_text(text)
    with pytest.raises(ts.TerasolveError, match=message):
        ts.open_matrix("matrix")


def test_indices_beyond_2_to_the_31_survive():
    Path("wide.mtx").write_text(BANNER + "2 5000000000 3\n2 4999999999 3\n1 2147483649 1\n2 7 2\n")
    rows = ts.convert(ts.open_matrix("wide.mtx"), "A.zarr")._blocks[0].load()
    assert (rows.indices.tolist(), rows.data.tolist()) == ([2**31, 6, 4999999998], [1, 2, 3])


def test_shuffled_file_ten_times_the_memory_budget(rng):
    budget, lines = 8_000_000, 20_000
    places, values = rng.integers(1, 100_001, (2, lines)), rng.integers(1, 9, lines) / 4
    piece = "".join(f"{i} {j} {value:.26e}\n" for i, j, value in zip(*places, values, strict=True))
    repeats = 10 * budget // len(piece) + 1
    Path("big.mtx").write_text(f"{BANNER}100000 100000 {repeats * lines}\n" + piece * repeats)
    tracemalloc.start()
    A = ts.convert(ts.open_matrix("big.mtx"), "A.zarr", memory=budget)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < budget
    expected, x = (
        scipy.sparse.coo_array((repeats * values, places - 1), A.shape),
        random(rng, 100_000),
    )
    np.testing.assert_allclose(A @ x, expected @ x, atol=1e-9)


def test_column_major_file_is_turned_through_a_spill(rng, client):
    matrix = random(rng, (700, 900))
    np.save("G.npy", np.asfortranarray(matrix))
    np.testing.assert_array_equal(entries(ts.convert(ts.open_matrix("G.npy"), "A.zarr")), matrix)


def test_sparse_group_in_zarr(rng, client):
    matrix = scipy.sparse.random_array((30, 20), density=0.2, rng=rng, format="csr")
    group = zarr.create_group("a.zarr").create_group(
        "X", attributes={"encoding-type": "csr_matrix", "shape": [30, 20]}
    )
    for name in ("data", "indices", "indptr"):
        group.create_array(name, data=getattr(matrix, name))
    for path in ("a.zarr", "a.zarr/X"):
        np.testing.assert_array_equal(entries(ts.open_matrix(path)), matrix.toarray())


@pytest.mark.parametrize("chunked", [False, True])
def test_xarray_gives_its_grid(rng, chunked):
    array = xarray.DataArray(random(rng, (5, 2, 3)), dims=("datum", "y", "x"))
    A = ts.open_matrix(array.chunk({"datum": 2}) if chunked else array)
    assert A.grid.shape == (2, 3)
    np.testing.assert_array_equal(entries(A), array.values.reshape(5, 6))


def test_triplets_headed_column_first_are_not_transposed(tmp_path):
    (tmp_path / "G.csv").write_text("column,row,value\n0,1,2.5\n")
    with pytest.raises(ts.TerasolveError, match="line 1: the order must be row, column, value"):
        ts.open_matrix(tmp_path / "G.csv")
