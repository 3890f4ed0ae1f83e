import pickle

import dask.array
import numpy as np
import pytest
import scipy.sparse
from oracles import counted, distance, entries, random
from scipy.sparse.linalg import LinearOperator, lsqr

import terasolve as ts


@pytest.mark.parametrize("bad", [np.nan, np.inf])
@pytest.mark.parametrize("kind", [np.asarray, scipy.sparse.csr_array])
@pytest.mark.parametrize(
    "use",
    [
        lambda A: ts.compress(A, "M.zarr"),
        lambda A: ts.convert(A, "A.zarr"),
        lambda A: ts.svd(A, rank=2),
        lambda A: ts.solve(A, np.ones(20), damping=1),
    ],
)
def test_nonfinite_entry_names_its_row(rng, bad, kind, use):
    matrix = random(rng, (20, 6))
    matrix[13, 2] = bad
    with pytest.raises(ts.TerasolveError, match="Row 13 "):
        use(counted(kind(matrix), block_rows=4)[0])


def test_inputs_are_not_changed():
    matrix = scipy.sparse.csr_array(([1.0, 2.0, 3.0], [2, 0, 2], [0, 3]), shape=(1, 3))
    np.testing.assert_array_equal(entries(ts.open_matrix(matrix)), [[2, 0, 4]])
    np.testing.assert_array_equal(matrix.indices, [2, 0, 2])


@pytest.mark.parametrize("dtype", ["bool", "int8", "float16", ">f8"])
def test_other_number_types(dtype):
    np.testing.assert_array_equal(
        ts.open_matrix(np.ones((1, 300), dtype)) @ np.ones(300, int), [300]
    )


@pytest.mark.parametrize(
    ("make_rows", "message"),
    [
        (lambda start, stop: np.ones((1, 3)), r"make_rows\(0, 4\) returned shape \(1, 3\)"),
        (lambda start, stop: np.ones((4, 3)) * 1j, "complex"),
    ],
)
def test_wrong_computed_rows(make_rows, message):
    with pytest.raises(ts.TerasolveError, match=message):
        ts.from_rows(make_rows, shape=(4, 3)) @ np.ones(3)


@pytest.mark.parametrize(
    ("thing", "message"),
    [
        (np.ones(3), "2 axes"),
        (np.ones((0, 3)), "rows"),
        (object(), "not a matrix"),
        (np.array([["a"]]), "numbers"),
    ],
)
def test_what_is_no_matrix(thing, message):
    with pytest.raises(ts.TerasolveError, match=message):
        ts.open_matrix(thing)


def test_foreign_operator_of_flat_vectors_can_be_compressed(rng):
    d = rng.uniform(1, 2, 12)
    diagonal = LinearOperator(
        (12, 12), matvec=lambda x: d * x, rmatvec=lambda y: d * y, dtype=float
    )
    assert distance(entries(ts.compress(diagonal, "M.zarr", tol=1e-6)), np.diag(d)) < 1e-6


def test_scipy_solver_runs_on_a_pickled_operator(small):
    M = ts.compress(small.A, "M.zarr", tol=1e-4)
    M @ small.x
    x = lsqr(pickle.loads(pickle.dumps(M)), small.b, atol=1e-10, btol=1e-10)[0]
    assert distance(small.dense @ x, small.b) < 1e-2


@pytest.mark.parametrize("persist", [False, True])
def test_dask_array_on_a_cluster(client, rng, persist):
    matrix, x = random(rng, (700, 900)), random(rng, 900)
    array = 2 * dask.array.from_array(matrix, (100, 400))
    A = ts.open_matrix(array.persist() if persist else array)
    assert distance(A @ x, 2 * matrix @ x) < 1e-13
    assert distance(ts.convert(A, "A.zarr") @ x, 2 * matrix @ x) < 1e-13


def test_memory_bounds_the_rows_read_at_once(rng):
    matrix, asked = random(rng, (400, 2000)), []

    def make_rows(start, stop):
        asked.append(matrix[start:stop].nbytes)
        return matrix[start:stop]

    A = ts.from_rows(make_rows, shape=matrix.shape)
    ts.compress(A, "M.zarr", memory="10MB")
    assert max(asked) <= 0.5e6
    with pytest.raises(ts.TerasolveError, match="Raise memory to"):
        ts.compress(A, "M.zarr", memory="50kB")


@pytest.mark.parametrize("dtype", ["i1", "u1", "i2"])
@pytest.mark.parametrize("layout", ["coo", "csr"])
def test_repeated_entries_do_not_overflow_a_small_type(layout, dtype):
    most, places = np.iinfo(dtype).max, ([0, 0, 1], [0, 0, 1])
    parts = (places,) if layout == "coo" else (places[1], [0, 2, 3])
    hits = getattr(scipy.sparse, f"{layout}_array")((np.full(3, most, dtype), *parts), shape=(2, 2))
    np.testing.assert_array_equal(ts.open_matrix(hits) @ np.ones(2), [2.0 * most, most])
    r = ts.solve(np.eye(2), [1.0, 1.0], penalties=[ts.Penalty(hits, weight=1 / most**2)])
    np.testing.assert_allclose(r.x, [1 / 5, 1 / 2])
    assert (hits.dtype, hits.data.size) == (dtype, 3)
