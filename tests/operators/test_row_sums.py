"""Exact row sums: kept by every store, added to released ones, and used to split a prior."""

import shutil
from pathlib import Path

import numpy as np
import pytest
import scipy.sparse
from operator_kinds import GRID, ROWS, computed, double_entries, scattered_stations, smooth_rows
from oracles import distance, entries

import terasolve as ts
from terasolve.cluster.runner import LocalRunner
from terasolve.lowrank import randomized
from terasolve.operators.adding_sums import lacks_row_sums, with_row_sums
from terasolve.operators.inheritance import Inheritance
from terasolve.operators.knowledge import split_prior
from terasolve.store.blocks import EncodedBlock
from terasolve.store.claim import claiming
from terasolve.store.location import Location
from terasolve.store.manifest import chunks_of

FIXTURES = Path(__file__).parents[1] / "fixtures"
TERMS = np.repeat(np.eye(4), ROWS // 4, axis=0)
WRITERS = {
    "compress": lambda A, store: ts.compress(A, store, tol=0.05, wavelet="haar"),
    "svd": lambda A, store: ts.svd(A, store, rank=10),
    "cross": lambda A, store: ts.svd(A, store, tol=0.03, method="cross"),
    "kronecker": lambda A, store: ts.kronecker(A, store, block=(4, 4), rank=6),
}


def assert_exact_image(X, full, prior=2670.0):
    prior = np.broadcast_to(prior, X.shape[1])[:, None]
    image, rest = split_prior(X, prior, np.ones(prior.shape))
    assert not rest.any()
    assert distance(image, full @ prior) < 1e-12


@pytest.fixture
def without_sums(monkeypatch):
    """Writes a store as a released version did."""

    def write(name, A, store):
        with monkeypatch.context() as earlier:
            earlier.setattr(EncodedBlock, "with_arrays", lambda block, **_: block)
            earlier.setattr(Inheritance, "with_all_sums", lambda self, *_: self)
            X = WRITERS[name](A, store)
        assert lacks_row_sums(X)
        return X

    return write


@pytest.mark.parametrize("name", WRITERS)
def test_each_part_of_a_stack_has_a_constant_of_its_own_at_no_further_pass(name):
    a, served = smooth_rows().astype("float32"), []
    WRITERS[name](ts.hstack([computed(a, served), TERMS.astype("float32")]), "X.zarr")
    # Randomized factors keep so small a matrix loaded between their passes.
    assert len(served) == ROWS * (2 if name == "kronecker" else 1)
    for prior in (np.repeat([2670.0, 0.0], [192, 4]), np.repeat([-4.6, 0.1], [192, 4])):
        assert_exact_image(ts.open_matrix("X.zarr"), np.hstack([a, TERMS]), prior)


def test_factors_of_a_wide_matrix_that_is_taken_by_columns(monkeypatch):
    a, used, own = smooth_rows(30, (200, 300)).astype("float32"), [], randomized.ByColumns
    monkeypatch.setattr(randomized, "ByColumns", lambda *given: used.append(1) or own(*given))
    assert_exact_image(ts.svd(computed(a), "S.zarr", rank=8, memory="40MB"), a)
    assert used


def test_the_remainder_is_the_least_in_the_weighted_norm(kinds):
    kind, rng = kinds["compressed"], np.random.default_rng(0)
    prior, weights = 2670 + rng.standard_normal((192, 1)), rng.uniform(1, 100, (192, 1))
    given = prior.copy()
    image, rest = split_prior(kind.operator, prior, weights)
    constant = np.linalg.lstsq(weights, weights * prior)[0]
    np.testing.assert_allclose(rest, prior - constant, atol=1e-9)
    assert distance(image + kind.own @ rest, kind.full @ prior) < 1e-4 * kind.operator.error
    np.testing.assert_array_equal(prior, given)


def test_stacks_use_the_sums_that_their_parts_have_in_common(kinds, without_sums):
    a, M, served = kinds["compressed"].full, kinds["compressed"].operator, []
    old, prior = without_sums("compress", a, "old.zarr"), np.repeat([5.0, 7.0], 192)[:, None]
    image, rest = split_prior(ts.hstack([old, M]), prior, prior**0)
    np.testing.assert_array_equal(rest[:, 0], np.repeat([5.0, 0.0], 192))
    assert distance(image[:, 0], 7 * a.sum(axis=1)) < 1e-12
    assert not split_prior(ts.vstack([old, M]), prior[:192], prior[:192])[0].any()
    whole = ts.compress(np.hstack([a, a]), "whole.zarr", tol=0.05)
    image, rest = split_prior(ts.vstack([ts.hstack([M, M]), whole]), prior, prior**0)
    np.testing.assert_allclose(rest, prior - 6)
    assert distance(image[:, 0], np.tile(12 * a.sum(axis=1), 2)) < 1e-12
    beside = ts.hstack([M, computed(TERMS, served)])
    assert_exact_image(beside, np.hstack([a, TERMS]), np.repeat([3.0, 0.0], [192, 4]))
    assert not served


def test_blocks_that_are_stored_exactly_give_their_own_sums():
    noise = scipy.sparse.random_array((40, 192), density=0.02, rng=0).toarray()
    both = ts.vstack([ts.compress(noise, "exact.zarr", tol=1e-17), ts.svd(smooth_rows(), rank=5)])
    assert_exact_image(both, np.vstack([noise, smooth_rows()]))


@pytest.mark.parametrize("field", ["gravity", "magnetic"])
def test_the_sums_of_an_fft_operator_with_stations_on_faces(field):
    stations, grid = scattered_stations()
    stations[:3, 2] = 0.0, -50.0, -75.0
    options = (
        {"intensity": 5e4, "inclination": 60, "declination": 10} if field == "magnetic" else {}
    )
    F, A = (
        getattr(ts.problems, field)(stations, grid, fft=fft, dtype="float64", **options)
        for fft in (True, False)
    )
    assert_exact_image(F, entries(A))


def test_growth_keeps_the_sums_of_the_rows_that_are_not_read_again():
    a, served = smooth_rows(), []
    for height in (30, ROWS):
        M = WRITERS["compress"](computed(a[:height], served, version="1", block_rows=10), "M.zarr")
    assert sorted(served) == list(range(ROWS))
    assert_exact_image(M, a)


@pytest.mark.parametrize("name", WRITERS)
def test_sums_are_added_in_one_pass_and_stay(without_sums, name):
    a, served = smooth_rows(), []
    A = computed(a, served, version="1", grid=GRID)
    old = without_sums(name, A, "X.zarr")
    served.clear()
    new = with_row_sums(old, A, LocalRunner())
    assert sorted(served) == list(range(ROWS))
    assert type(new) is type(old)
    assert new._fingerprint() != old._fingerprint()
    assert with_row_sums(new, A, LocalRunner()) is new
    assert ts.verify("X.zarr") == []
    assert new._store.nbytes == sum(
        f.stat().st_size for f in Path("X.zarr").rglob("*") if f.is_file()
    )
    np.testing.assert_array_equal(double_entries(old), double_entries(new))
    for X in (new, ts.open_matrix("X.zarr"), WRITERS[name](A, "X.zarr")):
        assert_exact_image(X, a)
    assert name == "kronecker" or len(served) == ROWS


def test_a_released_store_is_reused_then_given_sums_and_then_grows():
    matrix, served = np.cos(np.arange(100 * 40).reshape(100, 40) ** 0.5), []
    shutil.copytree(FIXTURES / "format-1" / "nightly-compress.zarr", "M.zarr")

    def night(height):
        A = computed(matrix[:height], served, version="1", block_rows=2)
        return ts.compress(A, "M.zarr"), A

    M, A = night(10)
    assert sorted(served) == list(range(4, 10))
    assert lacks_row_sums(M)
    served.clear()
    assert_exact_image(with_row_sums(M, A, LocalRunner()), matrix[:10])
    assert sorted(served) == list(range(4))
    served.clear()
    assert_exact_image(night(100)[0], matrix)
    assert sorted(served) == list(range(10, 100))
    assert ts.verify("M.zarr") == []


def test_added_sums_do_not_outlive_their_rows(without_sums):
    a = smooth_rows()
    old = without_sums("compress", ts.vstack([a[:24], a[24:]]), "M.zarr")
    with_row_sums(old, ts.open_matrix(a), LocalRunner())
    changed = np.vstack([a[24:], 2 * a[:24]])
    M = WRITERS["compress"](ts.vstack([changed[:24], changed[24:]]), "M.zarr")
    assert M._store.manifest["rows_read"] == 24
    assert_exact_image(M, changed)


def test_factors_and_stacks_take_their_sums_from_a_source_that_has_them(without_sums):
    a = smooth_rows()
    A, old = ts.open_matrix(a), without_sums("compress", a, "M.zarr")
    S, partly = ts.svd(old, rank=20), ts.convert(ts.hstack([old, TERMS]), "C.zarr")
    assert with_row_sums(S, old, LocalRunner()) is S
    stack = with_row_sums(ts.hstack([old, TERMS]), ts.hstack([A, TERMS]), LocalRunner())
    assert_exact_image(stack, np.hstack([a, TERMS]))
    assert_exact_image(with_row_sums(S, ts.open_matrix("M.zarr"), LocalRunner()), a)
    with_row_sums(partly, stack, LocalRunner())
    assert_exact_image(ts.open_matrix("C.zarr"), np.hstack([a, TERMS]))


def test_another_matrix_is_refused_as_the_source(without_sums):
    old = without_sums("compress", smooth_rows(), "M.zarr")
    for other, message in [(smooth_rows(seed=1), "not made from it"), (np.eye(3), "has shape")]:
        with pytest.raises(ts.TerasolveError, match=message):
            with_row_sums(old, ts.open_matrix(other), LocalRunner())
    assert lacks_row_sums(ts.open_matrix("M.zarr"))


def test_a_store_that_is_busy_or_replaced_is_left_alone(without_sums):
    a = smooth_rows()
    A, old = ts.open_matrix(a), without_sums("kronecker", a, "K.zarr")
    with claiming(Location.of("K.zarr")), pytest.warns(ts.TerasolveWarning, match="Another run"):
        assert_exact_image(with_row_sums(old, A, LocalRunner()), a)
    assert lacks_row_sums(ts.open_matrix("K.zarr"))
    WRITERS["kronecker"](2 * a, "K.zarr")
    with pytest.warns(ts.TerasolveWarning, match="has been replaced"):
        assert_exact_image(with_row_sums(old, A, LocalRunner()), a)
    assert_exact_image(ts.open_matrix("K.zarr"), 2 * a)


def test_sums_that_are_added_on_s3_are_vouched_for_like_the_rest(without_sums, s3):
    a, store = smooth_rows(), f"{s3[0]}/M.zarr"
    with_row_sums(without_sums("compress", a, store), ts.open_matrix(a), LocalRunner())
    first, again = ts.open_matrix(store)._store.manifest, WRITERS["compress"](a, store)
    assert set(first["stamps"]) == chunks_of(first)
    assert again._store.manifest["generation"] == first["generation"]
    assert_exact_image(again, a)


def test_workers_take_the_sums(client):
    a = smooth_rows()
    np.save("a.npy", a)
    for name, write in WRITERS.items():
        assert_exact_image(write(ts.open_matrix("a.npy")[::-1], name), a[::-1])


def test_an_exact_stack_makes_no_pass_for_sums_that_spare_no_error():
    served = []
    A = ts.hstack([computed(smooth_rows(), served), ts.svd(TERMS, rank=4)])
    prior = np.full((A.shape[1], 1), 2670.0)
    image, rest = split_prior(A, prior, prior**0)
    assert not served
    assert not image.any()
    np.testing.assert_array_equal(rest, prior)
