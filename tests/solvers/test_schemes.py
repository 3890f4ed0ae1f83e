"""The schemes, identities and bounds of Voronin, Mikesell and Nolet (2015), §5.2 and §5.3."""

from types import SimpleNamespace

import numpy as np
import pytest
from numpy.linalg import norm
from oracles import distance, entries, random, tikhonov, with_spectrum

import terasolve as ts

pytestmark = pytest.mark.filterwarnings("ignore:The model may be")
K = 12


@pytest.fixture(params=["float64", "complex128"])
def case(request, rng):
    s = np.geomspace(1, 1e-3, 30)
    A, b = with_spectrum(rng, 30, 45, s, request.param), random(rng, 30, request.param)
    S = ts.svd(A, rank=K, oversampling=30)

    def model(method, damping, **options):
        return ts.solve(A, b, method=method, factors=S, damping=damping, rtol=1e-11, **options).x

    return SimpleNamespace(A=A, b=b, S=S, s=s, Ak=entries(S), V=S.Vt.conj().T, model=model)


@pytest.mark.parametrize("damping", [1e-4, 1e-2, 1.0])
def test_identities_and_bounds(case, damping):
    full, next_value = tikhonov(case.A, case.b, damping), case.s[K]
    both, exact_rhs = case.model("factors", damping), case.model("exact-rhs", damping)
    assert distance(case.model("projected", damping), both) < 1e-9
    assert distance(case.model("subspace", damping), both) < 1e-9  # 5.24
    assert distance(exact_rhs - both, (case.A - case.Ak).conj().T @ case.b / damping) < 1e-8  # 5.25
    assert distance(both, case.V @ (case.V.conj().T @ full)) < 1e-9  # 5.27
    small = next_value <= damping**0.5
    factor = next_value / (damping + next_value**2) if small else 0.5 / damping**0.5
    assert norm(full - both) <= factor * norm(case.b)  # 5.26
    assert norm(full - exact_rhs) <= next_value**3 / (damping**2 + damping * next_value**2) * norm(
        case.b
    )  # 5.30
    assert distance(exact_rhs, full) <= next_value**2 / damping  # 5.31


def test_bound_5_26_needs_its_condition():
    A, b = np.diag([1, 0.5, 0.1]), np.array([0, 0, 1.0])
    missed = norm(tikhonov(A, b, 0.01) - ts.solve(A, b, factors=ts.svd(A, rank=1), damping=0.01).x)
    assert missed == pytest.approx(5)
    assert missed > 0.5 / (0.01 + 0.5**2)


def test_each_scheme_under_the_whole_objective(case, rng):
    sigma, weights, prior = rng.uniform(1, 3, 30), rng.uniform(1, 3, 45), random(rng, 45)
    L = ts.roughness([45]).toarray()
    options = {"sigma": sigma, "weights": weights, "prior": prior, "smoothing": 0.02}
    K_full, K_low = (A / sigma[:, None] for A in (case.A, case.Ak))
    d, R = (case.b - case.A @ prior) / sigma, 1e-3 * np.diag(weights**2) + 0.02 * L.T @ L
    U = np.linalg.qr(case.S.U / sigma[:, None])[0]
    V, identity = case.V / weights[:, None] ** 2, np.eye(45)

    def minimum(K, right=None, basis=identity):
        H = basis.conj().T @ (K.conj().T @ K + R) @ basis
        pull = (K if right is None else right).conj().T @ d
        return prior + basis @ np.linalg.solve(H, basis.conj().T @ pull)

    expected = {
        "factors": minimum(K_low),
        "exact-rhs": minimum(K_low, right=K_full),
        "projected": minimum(U @ U.conj().T @ K_full),
        "subspace": minimum(K_low, basis=V),
        "gsvd": minimum(K_full, basis=V),
    }
    for method, x in expected.items():
        r = ts.solve(
            case.A, case.b, method=method, factors=case.S, damping=1e-3, rtol=1e-10, **options
        )
        assert distance(r.x, x) < 1e-8, method
        assert r.chi2 == pytest.approx(np.mean(np.abs((case.A @ x - case.b) / sigma) ** 2))
        assert r.chi2_from == "matrix"
        assert r.model_error > 0


def test_chi2_from_factors_alone_is_labelled(case):
    r = ts.solve(case.S, case.b, damping=0.1)
    assert r.chi2_from == "low-rank factors"
    assert "from the low-rank factors" in repr(r)


def test_block_projected(case):
    parts = [ts.svd(case.A[rows], rank=rank) for rows, rank in [(slice(10), 4), (slice(10, 30), 9)]]
    projected = np.vstack([S.s[:, None] * S.Vt for S in parts])
    data = np.concatenate([parts[0].U.conj().T @ case.b[:10], parts[1].U.conj().T @ case.b[10:]])
    r = ts.solve(case.A, case.b, method="block-projected", factors=parts, damping=0.01)
    assert distance(r.x, tikhonov(projected, data, 0.01)) < 1e-6
    whole = ts.solve(case.A, case.b, method="block-projected", rank=30, damping=0.01)
    assert distance(whole.x, tikhonov(case.A, case.b, 0.01)) < 1e-6


def test_mixed_operator(case):
    S, M = ts.svd(case.A[:10], rank=6), ts.compress(case.A[10:20], "M.zarr", tol=0.02)
    r = ts.solve(ts.vstack([S, M, case.A[20:]]), case.b, damping=0.01)
    assert (
        distance(r.x, tikhonov(np.vstack([entries(S), entries(M), case.A[20:]]), case.b, 0.01))
        < 1e-6
    )


def test_truncated_svd(case):
    U, s, Vt = np.linalg.svd(case.A)
    x = Vt[:7].conj().T @ (U[:, :7].conj().T @ case.b / s[:7])
    assert distance(ts.solve(case.S, case.b, truncation=7).x, x) < 1e-10
    with pytest.raises(ts.TerasolveError, match="more than the 12 terms"):
        ts.solve(case.S, case.b, truncation=13)


def test_truncation_by_discrepancy_keeps_the_fewest_terms_that_fit():
    p = ts.problems.classic("shaw", seed=1)
    r = ts.solve(p.A, p.b, sigma=p.sigma, method="truncated", rank=20)
    fewer = ts.solve(p.A, p.b, sigma=p.sigma, truncation=r.truncation - 1, rank=20)
    assert r.chi2 <= 1 < fewer.chi2


def test_scan(case):
    table = ts.scan(case.A, case.b, factors=case.S, damping=[1e-3, 0.1], smoothing=[0, 0.5, 9])
    r = ts.solve(case.A, case.b, factors=case.S, method="subspace", damping=0.1, smoothing=0.5)
    assert distance(table.model(0.1, 0.5), r.x) < 1e-9
    found = table.chi2[1, 1], table.norm[1, 1], table.roughness[1, 1]
    assert found == pytest.approx((r.chi2, norm(r.x), norm(np.diff(r.x))))


@pytest.mark.parametrize("damping", [None, 3e10])
def test_outliers_are_found_and_reported(damping):
    p = ts.problems.crosswell(25, cells=12, noise=0.05)
    b, planted = p.b.copy(), [5, 77, 300, 301]
    b[planted] += p.sigma * np.array([10, -30, 500, 12])
    r = ts.solve(p.A, b, sigma=p.sigma, damping=damping, outliers=3)
    misses = np.abs(p.A @ r.x - b) / p.sigma
    assert set(planted) <= set(r.outliers) == set(np.flatnonzero(misses > 3))
    assert r.outliers.size < 12
    kept = np.delete(np.arange(625), r.outliers)
    assert distance(r.x, tikhonov(entries(p.A)[kept], b[kept], r.damping, p.sigma)) < 1e-5
    assert r.chi2 == pytest.approx(np.mean(misses[kept] ** 2))


def test_outliers_that_never_settle_are_warned_of():
    p = ts.problems.gravity_survey(400, shape=(8, 16, 24))
    terms = {"sigma": p.sigma, "weights": p.weights, "outliers": 5, "rtol": 1e-3}
    b = p.b + 30 * p.sigma * (np.arange(400) == 7)
    with pytest.warns(ts.TerasolveWarning, match="had not settled"):
        assert ts.solve(p.A, b, **terms).outliers.size > 1
    assert ts.solve(p.A, b, damping="gcv", **terms).outliers.tolist() == [7]
