"""Solves by a dense square matrix, and the preconditioners of a smoothing."""

import numpy as np
import pytest
import scipy.sparse
import scipy.sparse.linalg
from oracles import counted, distance, random, tikhonov, with_spectrum

import terasolve as ts
from terasolve.solvers.hessian import preconditioning, sparse


@pytest.mark.parametrize("kind", ["sparse", "float32", "complex128", "computed", "streamed"])
@pytest.mark.parametrize("shape", [(4000, 60), (50, 1200)], ids=["tall", "wide"])
def test_few_rows_or_columns_take_at_most_five_passes(rng, kind, shape):
    entries = random(rng, shape, kind if kind in ("float32", "complex128") else "float64")
    entries = entries * (rng.random(shape) < 0.1)
    A = scipy.sparse.csr_array(entries) if kind == "sparse" else entries
    A = counted(entries)[0] if kind in ("computed", "streamed") else A
    b, tall = random(rng, shape[0]), shape[0] > shape[1]
    terms = {"sigma": rng.uniform(0.5, 2, shape[0]), "prior": 3.0, "damping": 0 if tall else 0.1}
    terms |= {"smoothing": 2.0, "roughness": ts.roughness(shape[1:])} if tall else {}
    r = ts.solve(A, b, memory="5MB" if kind == "streamed" else None, **terms)
    assert (r.method, r.converged) == ("direct", True)
    # Wide rows that do not fit go through the matrix in batches.
    assert r.passes <= (15 if kind == "streamed" and not tall else 5)
    assert distance(r.x, tikhonov(entries, b, **terms)) < 1e-9


@pytest.mark.parametrize("kind", ["dense", "sparse", "complex", "mostly a trend"])
def test_nuisance_columns_take_no_pass_for_each_batch_of_columns(rng, kind):
    entries = random(rng, (6000, 120), "complex128" if kind == "complex" else "float64")
    entries = entries * (rng.random(entries.shape) < 0.02) if kind == "sparse" else entries
    entries = entries + 1e6 * (kind == "mostly a trend")
    nuisance = np.column_stack([np.eye(40)[np.arange(6000) % 40], rng.random(6000)])
    b, sigma = random(rng, 6000), rng.uniform(0.5, 2, 6000)
    A = scipy.sparse.csr_array(entries) if kind == "sparse" else counted(entries)[0]
    r = ts.solve(A, b, sigma=sigma, damping=0, nuisance=nuisance, memory="12MB")
    whole = np.column_stack([entries - entries.mean(), nuisance]) / sigma[:, None]
    assert (r.method, r.converged) == ("direct", True)
    assert distance(r.x, np.linalg.lstsq(whole, b / sigma)[0][:120]) < 1e-6
    assert r.passes <= 8 or kind == "mostly a trend"


@pytest.mark.parametrize("by_rounds", [False, True], ids=["by QR", "by further Gram matrices"])
@pytest.mark.parametrize("rank", [40, 30])
def test_an_ill_conditioned_matrix_keeps_its_accuracy(rng, monkeypatch, by_rounds, rank):
    """The normal equations have a condition number of 1e18, so by themselves they give nothing."""
    if by_rounds:
        monkeypatch.setattr(preconditioning, "_by_rows_seconds", lambda *_: np.inf)
    A = with_spectrum(rng, 500, 40, np.geomspace(1, 1e-9, rank))
    b = A @ random(rng, 40)
    r = ts.solve(A, b, damping=0, rtol=1e-5)
    assert (r.method, r.converged) == ("direct", True)
    assert distance(r.x, np.linalg.lstsq(A, b, rcond=1e-12)[0]) < 1e-5
    assert r.passes <= (12 if by_rounds else 5)


@pytest.mark.parametrize("rule", ["discrepancy", "gcv", "upre"])
@pytest.mark.parametrize(
    ("shape", "weight", "more"),
    [
        ((60, 200), "damping", {}),
        ((400, 50), "damping", {"smoothing": 3.0}),
        ((400, 50), "smoothing", {}),
    ],
)
def test_a_rule_takes_no_further_passes(rng, rule, shape, weight, more):
    A = with_spectrum(rng, *shape, np.geomspace(1, 1e-4, min(shape)))
    b = A @ np.sin(np.arange(shape[1]) / 6) + 0.01 * random(rng, shape[0])
    r = ts.solve(A, b, sigma=0.01, **{weight: rule}, **more)
    L, K = ts.roughness(shape[1:]).toarray(), A / 0.01

    def score(value):
        weights = {"damping": 0, "smoothing": 0, **more, weight: value}
        penalty = weights["damping"] * np.eye(shape[1]) + weights["smoothing"] * L.T @ L
        hat = K @ np.linalg.solve(K.T @ K + penalty, K.T)
        misfit, freedom = np.sum((hat @ b - b) ** 2) / 0.01**2, hat.trace()
        scores = {"discrepancy": abs(misfit / len(b) - 1), "upre": misfit + 2 * freedom}
        return scores.get(rule, misfit / (len(b) - freedom) ** 2)

    assert (r.method, r.passes <= 5) == ("direct", True)
    chosen = getattr(r, weight)
    assert score(chosen) < min(score(chosen * 1.1), score(chosen / 1.1))


def test_columns_of_data_share_the_gram_matrix(rng):
    A, B = random(rng, (3000, 30)), random(rng, (3000, 5))
    r = ts.solve(A, B, damping=0)
    assert r.passes <= 5
    assert distance(r.x, np.linalg.lstsq(A, B)[0]) < 1e-9


def test_workers_form_the_gram_matrix(rng, client):
    entries, b = random(rng, (9000, 30)), random(rng, 9000)
    A, rows = counted(entries, block_rows=100)
    r = ts.solve(A, b, damping=0, memory="5MB")
    assert rows.passes <= r.passes <= 5
    assert distance(r.x, np.linalg.lstsq(entries, b)[0]) < 1e-9


def test_a_short_side_that_does_not_fit_is_refused_or_iterated(rng):
    A, b = scipy.sparse.eye_array(3000, format="csr"), random(rng, 3000)
    with pytest.raises(ts.TerasolveError, match=r"direct solve takes.*method='iterative'"):
        ts.solve(A, b, damping=1, method="direct", memory="100MB")
    assert ts.solve(A, b, damping=1, memory="100MB").method == "iterative"


@pytest.mark.parametrize("way", ["factors", "multigrid", "cosines"])
@pytest.mark.parametrize("kind", ["gradient", "laplacian"])
def test_a_smoothing_is_preconditioned(rng, monkeypatch, way, kind):
    """Beside a few station terms, and with layers that differ in thickness and in weight."""
    monkeypatch.setattr(sparse, "_MOST_OPERATIONS", np.inf if way == "factors" else 0)
    monkeypatch.setattr(sparse, "_FEW_COLUMNS", 0 if way == "cosines" else np.inf)
    monkeypatch.setattr(preconditioning, "exact_seconds", lambda *_: np.inf)
    grid = ts.Grid.from_edges(-np.cumsum([0, 1, 1, 1.5, 2]), np.arange(21.0), np.arange(31.0))
    cells = scipy.sparse.random_array((300, grid.columns), density=0.02, rng=rng, format="csr")
    stations = scipy.sparse.csr_array(np.eye(5)[np.arange(300) % 5])
    A, b = ts.hstack([ts.open_matrix(cells, grid=grid), stations]), random(rng, 300)
    weights = np.r_[np.repeat([1, 0.8, 0.5, 0.3], 600), np.full(5, 30.0)]
    terms = {"damping": 0.01, "weights": weights, "smoothing": 1e3, "roughness": kind}
    r = ts.solve(A, b, method="iterative", **terms)
    K, L = scipy.sparse.hstack([cells, stations]), ts.roughness(A.grid, kind)
    H = (K.T @ K + 1e3 * L.T @ L).toarray() + np.diag(0.01 * weights**2)
    assert distance(weights * r.x, weights * np.linalg.solve(H, K.T @ b)) < 1e-6
    # Plain conjugate gradients are not done after several times as many passes.
    steps = r.passes * (2 if way == "multigrid" else 5)
    scaled = scipy.sparse.linalg.aslinearoperator(scipy.sparse.vstack([K, 1e3**0.5 * L]) / weights)
    identity = scipy.sparse.linalg.aslinearoperator(scipy.sparse.eye_array(len(weights)))
    hessian, right = scaled.T @ scaled + 0.01 * identity, K.T @ b / weights
    assert scipy.sparse.linalg.cg(hessian, right, rtol=1e-6, maxiter=steps)[1] == steps


def test_cross_validation_does_not_go_down_to_where_outliers_are_fitted():
    places = np.linspace(0, 1, 100)
    for seed in range(8):
        rng = np.random.default_rng(seed)
        A = 1e-4 / ((places - rng.random((60, 1))) ** 2 + 0.003) ** 1.5
        b = A @ np.sin(7 * places) + 0.1 * random(rng, 60) + 3 * np.isin(np.arange(60), [4, 9])
        direct, swept = (ts.solve(A, b, method=method) for method in ("direct", "iterative"))
        assert direct.damping > 0.3 * swept.damping


def test_a_costly_inverse_of_a_smoothing_waits_until_the_steps_have_cost_as_much(rng, monkeypatch):
    monkeypatch.setattr(sparse, "_cost_of_factoring", lambda _: pytest.fail("It was inverted."))
    grid = ts.Grid((30, 40, 50), active=rng.random((30, 40, 50)) < 0.9)
    A, L = random(rng, (20, grid.columns)), ts.roughness(grid, "laplacian")
    b, terms = random(rng, 20), {"damping": 1e3, "smoothing": 1e3, "roughness": L}
    r = ts.solve(A, b, rtol=1e-4, **terms)
    gradient = A.T @ (A @ r.x - b) + 1e3 * (r.x + L.T @ (L @ r.x))
    assert np.linalg.norm(gradient) < 1e-4 * 1e3 * np.linalg.norm(r.x)
