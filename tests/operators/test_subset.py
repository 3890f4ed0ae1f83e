"""``A[rows]`` against NumPy's indexing of the dense matrix."""

import pickle

import numpy as np
import pandas as pd
import pytest
import scipy.sparse
from operator_kinds import GRID, NAMES, ROWS, computed, double_entries, smooth_rows
from oracles import distance, tikhonov

import terasolve as ts
from terasolve.operators.stored import StoredBlock

RNG = np.random.default_rng(0)
SHUFFLED = RNG.integers(-ROWS, ROWS, 70)
INDICES = [
    np.s_[5:31],
    np.s_[::-3],
    np.s_[-7:1000],
    [7],
    [3, 3, 4, 40, 40],
    [-1, 0, -1],
    SHUFFLED,
    RNG.random(ROWS) < 0.4,
    np.arange(2, 9, dtype=np.uint8),
]


@pytest.mark.parametrize("name", NAMES)
def test_selections_have_the_rows_that_numpy_selects(kinds, name):
    kind = kinds[name]
    x = np.cos(np.arange(kind.own.shape[1])) * (1 + 2j)
    for index in INDICES:
        X, dense = kind.operator[index], kind.own[index]
        assert (X.shape, X.dtype, X.grid) == (dense.shape, kind.operator.dtype, kind.operator.grid)
        assert distance(X @ x, dense @ x) < 1e-6
        # A stack takes the selection's blocks, where the selection alone may take a shortcut.
        for way in (X, ts.vstack([X])):
            assert distance(double_entries(way), dense) < 1e-6
    twice = kind.operator[SHUFFLED][::-2][[5, 1, 1]]
    assert distance(twice @ x, kind.own[SHUFFLED][::-2][[5, 1, 1]] @ x) < 1e-6


def test_selections_of_mixed_stacks(kinds):
    names = ["sparse", "compressed", "complex", "factors", "foreign", "kronecker", "computed"]
    terms = RNG.standard_normal((ROWS * len(names), 3))
    stack = ts.hstack([ts.vstack([kinds[name].operator for name in names]), terms])
    dense = np.hstack([np.vstack([kinds[name].own for name in names]), terms])
    for rows in (np.s_[30:200:3], RNG.integers(len(dense), size=90)):
        assert distance(double_entries(stack[rows]), dense[rows]) < 1e-6
        assert distance(double_entries(ts.convert(stack[rows], "X.zarr")), dense[rows]) < 1e-6
    plain = ts.vstack([kinds["sparse"].operator, kinds["array"].operator])[SHUFFLED]
    dense = np.vstack([kinds["sparse"].own, kinds["array"].own])[SHUFFLED]
    np.testing.assert_array_equal(double_entries(ts.convert(plain, "X.zarr")), dense)


@pytest.mark.parametrize(
    ("index", "message"),
    [
        (np.s_[5:5], "none of the 48 rows"),
        ([], "none of the 48 rows"),
        (np.zeros(ROWS, bool), "none of the 48 rows"),
        ([0, 48], "Row 48 is out of range"),
        ([-49], "Row -49 is out of range"),
        (np.array([2**63 + 1], np.uint64), "out of range"),
        (np.ones(47, bool), "47 values, but the operator has 48 rows"),
        ([1.0, 2.0], "float64"),
        (np.s_[1.5:4], "whole numbers"),
        (np.s_[::0], "step other than 0"),
        (np.s_[:4, :], "not a tuple"),
        (3, r"A\[\[3\]\]"),
        ([[1, 2]], r"shape \(1, 2\)"),
        ([[1, 2], [3]], "not flat"),
        ("abc", "This is str"),
        (None, "NoneType"),
        (np.ma.masked_less([1, 2], 2), "masked"),
    ],
)
def test_bad_selections_are_explained(index, message):
    with pytest.raises(ts.TerasolveError, match=message):
        ts.open_matrix(smooth_rows())[index]


def test_an_operator_is_no_sequence():
    A = ts.open_matrix(np.eye(3))
    assert not np.iterable(A)
    assert np.asarray([A, A]).shape == (2,)
    np.testing.assert_array_equal(np.arange(3.0) @ A, np.arange(3.0))
    assert A[pd.Series([True, False, True])].shape == (2, 3)
    with pytest.raises(ts.TerasolveError, match="list of one or more"):
        ts.vstack(A)


def test_a_selection_is_not_changed_with_its_index():
    rows = np.array([0, 2])
    X = ts.open_matrix(np.diag([1.0, 2.0, 3.0]))[rows]
    rows[:] = 1
    np.testing.assert_array_equal(pickle.loads(pickle.dumps(X)) @ np.ones(3), [1, 3])


@pytest.mark.parametrize("rows", [np.s_[1::7], np.array([40, 2, 3, 17])])
def test_only_the_selected_rows_are_computed(rows):
    a, served = smooth_rows(), []
    A = computed(a, served, block_rows=16)
    for X in (A[rows], ts.hstack([A, np.ones((ROWS, 1))])[rows], ts.vstack([A[rows]])):
        assert not served
        X @ np.ones(X.shape[1])
        assert sorted(served) == sorted(np.arange(ROWS)[rows])
        served.clear()


def test_only_the_blocks_that_hold_them_are_read_and_only_once(kinds, monkeypatch):
    M, read, own = (
        ts.open_matrix(kinds["compressed"].operator._store.root.url),
        [],
        StoredBlock.read,
    )
    monkeypatch.setattr(StoredBlock, "read", lambda block: read.append(block) or own(block))
    M[[45, 3, 41, 4]] @ np.ones(M.shape[1])
    assert sorted(map(M._blocks.index, read)) == [0, 4]


def test_far_rows_of_a_file_are_read_apart_and_near_ones_together(monkeypatch):
    a = RNG.standard_normal((40, 20_000))
    np.save("a.npy", a)
    A = ts.open_matrix("a.npy")
    source, asked = A._blocks[0].source, []
    own = source.read
    monkeypatch.setattr(source, "read", lambda *span: asked.append(span) or own(*span))
    rows = [0, 2, 39]
    np.testing.assert_allclose(A[rows] @ np.ones(20_000), a[rows].sum(axis=1))
    assert sorted(asked) == [(0, 3), (39, 40)]


def test_rows_that_are_left_out_may_be_bad():
    a = smooth_rows()
    a[5] = np.nan
    good = np.isfinite(a).all(axis=1)
    for A in (ts.open_matrix(a), ts.open_matrix(scipy.sparse.csr_array(a))):
        np.testing.assert_allclose(A[good] @ np.ones(192), a[good].sum(axis=1))
        with pytest.raises(ts.TerasolveError, match="NaN"):
            A[[9, 5]] @ np.ones(192)


@pytest.mark.parametrize("rows", [np.s_[::2], SHUFFLED])
def test_stores_of_a_selection_are_reused_for_the_same_rows_only(rows):
    a, served = smooth_rows(), []
    A = computed(a, served, version="1", grid=GRID, block_rows=10)
    for write, options in [(ts.compress, {"tol": 1e-3}), (ts.svd, {"tol": 1e-3})]:
        write(A[rows], write.__name__, **options)
        served.clear()
        assert distance(double_entries(write(A[rows], write.__name__, **options)), a[rows]) < 2e-3
        assert not served
        other = (np.arange(ROWS)[rows] + 1) % ROWS
        assert distance(double_entries(write(A[other], write.__name__, **options)), a[other]) < 2e-3


@pytest.mark.parametrize("rows", [np.arange(10), np.arange(10)[::-1]])
def test_rows_of_parts_that_share_a_version_are_told_apart(rows):
    a = smooth_rows()
    stack = ts.vstack([computed(a, version="1"), computed(2 * a, version="1")])
    ts.convert(stack[rows], "X.zarr")
    second = ts.convert(stack[ROWS + rows], "X.zarr")
    np.testing.assert_array_equal(double_entries(second), 2 * a[rows])


def test_a_solve_on_shuffled_rows_weights_each_by_its_own_sigma():
    a, sigma, b = smooth_rows(), RNG.uniform(0.1, 2, 70), RNG.standard_normal(70)
    r = ts.solve(computed(a, block_rows=10)[SHUFFLED], b, sigma=sigma, damping=1, rtol=1e-9)
    assert distance(r.x, tikhonov(a[SHUFFLED], b, 1, sigma)) < 1e-8


def test_selections_on_a_cluster(kinds, client):
    for name in ("file", "compressed", "factors"):
        X, dense = kinds[name].operator[SHUFFLED], kinds[name].own[SHUFFLED]
        assert distance(double_entries(X), dense) < 1e-6
        assert distance(double_entries(ts.convert(X, f"{name}.zarr", client=client)), dense) < 1e-6
