"""What an operator knows of itself travels through every wrapper, and into every store."""

import numpy as np
import pytest
import scipy.sparse
from operator_kinds import NAMES, ROWS, computed, double_entries, scattered_stations, smooth_rows
from oracles import distance, tikhonov
from scipy.sparse.linalg import aslinearoperator

import terasolve as ts
from terasolve.operators.knowledge import RowCost, knowledge_of, split_prior
from terasolve.operators.scaled import Diagonal, scaled

RNG = np.random.default_rng(0)
TERMS, SHUFFLED = np.repeat(np.eye(4), ROWS // 4, axis=0), RNG.integers(ROWS, size=40)
FACTORS = RNG.uniform(1, 2, (ROWS, 1))
WEIGHTING = aslinearoperator(scipy.sparse.diags_array(FACTORS[:, 0]))


def below(a):
    return np.abs(a).mean() * np.cos(np.arange(6 * a.shape[1])).reshape(6, -1)


def reopened(write, **options):
    def wrap(X, a):
        write(X, "X.zarr", **options)
        return ts.open_matrix("X.zarr")

    return wrap


def halving(X, a):
    return scaled(X, FACTORS, Diagonal(np.full((X.shape[1], 1), 0.5)), X.shape[1])


def same(a):
    return a


#: For each name: the wrapper of an operator whose true matrix is given, and that of a matrix.
WRAPPERS = {
    "alone": (lambda X, a: X, same),
    "vstack": (
        lambda X, a: ts.vstack([below(a), X]),
        lambda a: np.vstack([np.zeros((6, a.shape[1])), a]),
    ),
    "hstack": (lambda X, a: ts.hstack([TERMS, X]), lambda a: np.hstack([0 * TERMS, a])),
    "regridded": (lambda X, a: ts.open_matrix(X, grid=[(100,), X.shape[1] - 100]), same),
    "subset": (lambda X, a: X[3::2], lambda a: a[3::2]),
    "shuffled": (lambda X, a: X[SHUFFLED], lambda a: a[SHUFFLED]),
    "scaled": (halving, lambda a: FACTORS * a / 2),
    "multiple": (lambda X, a: ts.open_matrix(-2 * X), lambda a: -2 * a),
    "weighted": (lambda X, a: ts.open_matrix(WEIGHTING @ X + X), lambda a: (FACTORS + 1) * a),
    "transposed twice": (lambda X, a: ts.open_matrix(X.T.H.T.H), same),
    "convert": (reopened(ts.convert), same),
    "compress": (reopened(ts.compress, tol=1e-6, wavelet="none"), same),
    "svd": (reopened(ts.svd, rank=ROWS), same),
    "cross": (reopened(ts.svd, tol=1e-5, method="cross"), same),
    "kronecker": (reopened(ts.kronecker, block=(4, 2), rank=8), same),
}
#: These read the true entries of an operator that multiplies by FFT.
BY_ENTRIES = ("convert", "compress", "cross", "kronecker")


def stand_ins(operator):
    """Each part of the error as a matrix of its whole size."""
    deviation = knowledge_of(operator).deviation
    parts = [own for own in (deviation, deviation and deviation.source) if own]
    return [double_entries(own.operator) / (own.share or 1) ** 0.5 for own in parts]


@pytest.mark.parametrize("name", NAMES)
@pytest.mark.parametrize("wrapper", WRAPPERS)
def test_every_wrapper_around_every_kind_has_its_products_error_and_sums(kinds, wrapper, name):
    kind, (wrap, dense) = kinds[name], WRAPPERS[wrapper]
    X, full, own = wrap(kind.operator, kind.full), dense(kind.full), dense(kind.own)
    for matrix in (full, own):
        if wrapper == "vstack":
            matrix[:6] = below(kind.full)
        if wrapper == "hstack":
            matrix[:, :4] = TERMS
    own = full if name == "fft" and wrapper in BY_ENTRIES else own
    found, size = double_entries(X), np.linalg.norm(full)
    x = np.cos(np.arange(X.shape[1]))
    assert distance(found, own) < 3e-5
    assert distance(X @ x, found @ x) < 1e-5

    claimed, error = np.linalg.norm(stand_ins(X)), np.linalg.norm(found - full)
    if error > 2e-6 * size and (name != "fft" or own is not full):
        assert error / 2 < claimed < 2 * error
    else:
        assert claimed < 1e-4 * size
    if wrapper in ("vstack", "hstack") and not kind.exact:
        exact_part = np.s_[:6] if wrapper == "vstack" else np.s_[:, :4]
        assert not any(E[exact_part].any() for E in stand_ins(X))

    prior = np.full((X.shape[1], 1), 2670.0)
    image, rest = split_prior(X, prior, np.linspace(1, 3, len(prior))[:, None])
    assert distance(image + full @ rest, full @ prior) < 1e-11
    if knowledge_of(X).deviation and wrapper not in ("scaled", "transposed twice"):
        assert not rest.any()


def test_an_error_stays_in_its_own_rows_and_columns_of_a_store(kinds):
    M, a = kinds["compressed"].operator, kinds["compressed"].full
    mixed = ts.vstack([ts.hstack([M, TERMS]), np.hstack([a, TERMS])])
    ts.convert(mixed, "X.zarr")
    (E,) = stand_ins(ts.open_matrix("X.zarr"))
    assert E[:ROWS, :-4].any()
    assert not E[ROWS:].any()
    assert not E[:, -4:].any()
    assert knowledge_of(mixed[ROWS:]).deviation is None
    assert knowledge_of(ts.open_matrix("X.zarr")[ROWS:]).deviation is None


@pytest.mark.parametrize("first", ["compress", "svd"])
@pytest.mark.parametrize("second", ["convert", "compress", "svd", "kronecker", "stack", "subset"])
def test_the_model_error_counts_what_the_source_had_lost(first, second):
    a, rng = smooth_rows(96, (16, 24), width=0.01), np.random.default_rng(1)
    b = a @ np.sin(np.arange(384) / 40) + rng.standard_normal(96)
    X = ts.compress(a, "M", grid=(16, 24), tol=0.03) if first == "compress" else ts.svd(a, rank=60)
    rows = rng.permutation(96)[:80] if second == "subset" else np.arange(96)
    {
        "convert": lambda: ts.convert(X, "X"),
        "compress": lambda: ts.compress(X, "X", tol=1e-3),
        "svd": lambda: ts.svd(X, "X", rank=90),
        "kronecker": lambda: ts.kronecker(X, "X", block=(4, 4), rank=16),
        "stack": lambda: ts.svd(ts.vstack([X[:50], X[50:]]), "X", rank=96),
        "subset": lambda: ts.convert(X[rows], "X"),
    }[second]()
    r = ts.solve("X", b[rows], damping=300)
    off = distance(r.x, tikhonov(a[rows], b[rows], 300))
    assert off > 1e-3
    assert off / 3 < r.model_error < 3 * off


@pytest.mark.filterwarnings("ignore:The model may be")
@pytest.mark.parametrize("prior", [0.0, 2670.0])
@pytest.mark.parametrize("form", ["multiple", "columns scaled", "normal equations", "power"])
def test_scipy_s_arithmetic_keeps_the_model_error(form, prior):
    a, rng = smooth_rows(96, (8, 12), width=0.01), np.random.default_rng(1)
    M, D = ts.compress(a, "M", grid=(8, 12), tol=0.01), np.diag(rng.uniform(1, 2, 96))
    X, full = {
        "multiple": (0.5 * M, 0.5 * a),
        "columns scaled": (M @ aslinearoperator(D), a @ D),
        "normal equations": (0.01 * M.T @ M, 0.01 * a.T @ a),
        "power": (0.01 * M**2, 0.01 * a @ a),
    }[form]
    b = full @ (prior + np.sin(np.arange(96) / 10)) + rng.standard_normal(96)
    r = ts.solve(X, b, damping=300, prior=prior)
    right = tikhonov(full, b, 300, prior=prior)
    off = np.linalg.norm(r.x - right) / np.linalg.norm(r.x - prior)
    assert off / 4 < r.model_error < 4 * off
    assert off < 0.05 or (prior and form != "multiple")


def test_factors_that_lost_their_source_s_error_are_made_again(kinds, monkeypatch):
    stack = ts.vstack([kinds["compressed"].operator])
    with monkeypatch.context() as earlier:
        earlier.setattr(type(stack), "_knowledge", ts.Operator._knowledge)
        assert knowledge_of(ts.svd(stack, "S.zarr", rank=ROWS)).deviation is None
    assert knowledge_of(ts.svd(stack, "S.zarr", rank=ROWS)).deviation is not None


def test_an_fft_operator_keeps_its_places_and_threads(kinds):
    F, (stations, _) = kinds["fft"].operator, scattered_stations()
    few = np.ones((3, F.shape[1]))
    for X, places in [
        (ts.vstack([F, F]), np.vstack([stations, stations])),
        (ts.hstack([TERMS, F]), stations),
        (F[SHUFFLED], stations[SHUFFLED]),
        (ts.hstack([F, TERMS])[::3], stations[::3]),
        (ts.vstack([few, F])[3:], stations),
        (halving(F, None), stations),
    ]:
        np.testing.assert_array_equal(knowledge_of(X).row_places, places)
        assert knowledge_of(X).own_threads
    places = knowledge_of(ts.vstack([few, F])).row_places
    np.testing.assert_array_equal(places[3:], stations)
    assert (places[:3] > 2 * stations.max(axis=0)).all()
    assert knowledge_of(ts.vstack([F[:2], few])).row_places is None
    assert not knowledge_of(ts.hstack([F, kinds["foreign"].operator])).own_threads


def test_a_stack_costs_what_its_dearest_part_does(kinds):
    costs = {name: knowledge_of(kind.operator).row_cost for name, kind in kinds.items()}
    assert {name for name in costs if costs[name] == RowCost.COMPUTED} == {"computed", "foreign"}
    assert {name for name in costs if costs[name] == RowCost.STORED} == {
        *("file", "converted", "compressed", "complex", "factors")
    }
    stack = ts.vstack([kinds[name].operator for name in ("array", "compressed", "computed")])
    assert knowledge_of(stack).row_cost == RowCost.COMPUTED
    assert knowledge_of(stack[: 2 * ROWS]).row_cost == RowCost.STORED
    assert knowledge_of(stack).stands_for == "compressed matrix and matrix"


def test_parts_and_join_give_the_stack_again():
    a = smooth_rows()
    beside, above = ts.hstack([computed(a), TERMS]), ts.vstack([computed(a), 2 * a])
    for X, dense in [
        (beside, np.hstack([a, TERMS])),
        (beside[SHUFFLED], np.hstack([a, TERMS])[SHUFFLED]),
        (above[40:60], np.vstack([a, 2 * a])[40:60]),
    ]:
        known = knowledge_of(X)
        assert len(known.parts) == 2
        np.testing.assert_allclose(double_entries(known.join(known.parts)), dense)
    assert (knowledge_of(computed(a)).parts, knowledge_of(computed(a)).join) == ((), None)
