"""`model_error` is within a factor of 2 of the distance from the full matrix's x − prior."""

import re
import warnings
from types import SimpleNamespace

import numpy as np
import pytest
import scipy.sparse
from oracles import counted, distance, entries, random, tikhonov, with_spectrum

import terasolve as ts

pytestmark = pytest.mark.filterwarnings("ignore:The model may be")

#: Each problem, and a low and a high rank for it.
PROBLEMS = {
    "wide gravity": (lambda: ts.problems.gravity_survey(200, shape=(8, 12, 16)), (15, 120)),
    "tall tomography": (lambda: ts.problems.crosswell(22, cells=15), (20, 150)),
    "heat": (lambda: ts.problems.classic("heat", 200), (8, 20)),
}


@pytest.fixture(scope="module", params=PROBLEMS)
def case(request, tmp_path_factory):
    make, ranks = PROBLEMS[request.param]
    p, folder = make(), tmp_path_factory.mktemp("approximations")
    matrix = entries(p.A).astype(float)
    weights = np.ones(matrix.shape[1]) if p.weights is None else p.weights
    A, units = ts.open_matrix(matrix, grid=p.A.grid), {"sigma": p.sigma, "weights": weights}
    U, s, Vt = np.linalg.svd(matrix / p.sigma / weights, full_matrices=False)
    return SimpleNamespace(
        A=A,
        b=p.b,
        x=p.x,
        units=units,
        ranks=ranks,
        damping=ts.solve(A, p.b, damping="discrepancy", **units).damping,
        exact=lambda damping: Vt.T @ (s / (s**2 + damping) * (U.T @ p.b) / p.sigma) / weights,
        M=[ts.compress(A, folder / f"{t}.zarr", tol=t, weights=weights) for t in (0.001, 0.01)],
        S=[ts.svd(A, folder / f"{rank}.zarr", rank=rank) for rank in ranks],
    )


def assert_within_2(r, exact, prior=0.0):
    assert 1 / 2 < r.model_error / distance(r.x - prior, exact - prior) < 2


def listening(operator, b, **options):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        r = ts.solve(operator, b, **options)
    return r, " ".join(str(warning.message) for warning in caught)


def test_from_heavy_damping_to_light(case):
    advice = ["compress with tol="] * 2 + ["use a rank of"] * 2
    for operator, mend in zip(case.M + case.S, advice, strict=True):
        for damping in case.damping * np.array([100, 1, 0.01]):
            r, said = listening(operator, case.b, damping=damping, rtol=1e-4, **case.units)
            assert_within_2(r, case.exact(damping))
            assert (mend in said) == (r.model_error > 0.1)


def test_beside_a_large_prior(case):
    prior = np.full(case.x.size, 10 * np.abs(case.x).max())
    for operator in (case.M[0], *case.S):
        b = case.b + case.A @ prior
        r = ts.solve(operator, b, damping=case.damping, prior=prior, **case.units)
        assert_within_2(r, prior + case.exact(case.damping), prior)


def test_factors_of_a_compressed_operator_count_both_errors(case):
    M, rank, damping = case.M[1], case.ranks[1], 10 * case.damping
    S = ts.svd(M, rank=rank)
    for operator, options in [
        (S, {}),
        (M, {"factors": S}),
        (M, {"rank": rank}),
        (M, {"rank": rank, "method": "block-projected"}),
    ]:
        r = ts.solve(operator, case.b, damping=damping, **case.units, **options)
        assert_within_2(r, case.exact(damping))


@pytest.mark.parametrize("method", ["factors", "exact-rhs", "projected", "subspace", "gsvd"])
def test_factors_beside_the_matrix(case, method):
    damping = 30 * case.damping
    for options in ({"factors": case.S[1]}, {"rank": case.ranks[1]}):
        r = ts.solve(case.A, case.b, method=method, damping=damping, **case.units, **options)
        assert_within_2(r, case.exact(damping))


@pytest.mark.filterwarnings("ignore:The rank", "ignore:The noise level")
def test_under_a_rule(case):
    for operator in (case.M[1], case.S[1]):
        r = ts.solve(operator, case.b, damping="discrepancy", **case.units)
        assert_within_2(r, case.exact(r.damping))


@pytest.mark.parametrize("kind", ["smoothing", "bounds", "huber", "total variation"])
def test_other_objectives(case, kind):
    x, weights, damping = case.exact(case.damping), case.units["weights"], case.damping
    slope = damping * np.sqrt(np.mean((x * weights) ** 2)) * weights.mean() / 3
    options = {
        "smoothing": {"damping": damping / 10, "smoothing": damping * weights.mean() ** 2},
        "bounds": {"damping": damping, "bounds": tuple(np.percentile(x, [20, 90]))},
        "huber": {"damping": damping, "misfit": "huber"},
        "total variation": {"damping": damping / 10, "smoothing": slope, "smoothing_norm": 1},
    }[kind]
    exact, *rough = (
        ts.solve(A, case.b, rtol=1e-4, **case.units, **options)
        for A in (case.A, case.M[1], case.S[1])
    )
    for r in rough:
        assert_within_2(r, exact.x)


@pytest.mark.parametrize(
    "options",
    [
        {"bounds": (-150, 200), "damping": 0.2, "rtol": 1e-4},
        {"norm": 1, "damping": 3, "smoothing": 0.2, "rtol": 1e-4},
        {"norm": 1, "bounds": (-400, 500), "prior": 1.0},
    ],
    ids=["bounds", "l1", "focusing"],
)
def test_bounded_and_compact_models(small, options):
    M = ts.compress(small.A, "M.zarr", tol=0.003, weights=small.weights)
    terms = {"sigma": small.sigma, "weights": small.weights, **options}
    rough, exact = (ts.solve(A, small.b, **terms) for A in (M, small.A))
    assert_within_2(rough, exact.x, options.get("prior", 0.0))


@pytest.mark.parametrize(
    "options",
    [
        {"method": "lsrn", "damping": 2e5},
        {"method": "interpolated", "rank": 200, "damping": 2e5},
        {"covariance": scipy.sparse.eye_array(1920, format="csr") * 5e-6},
    ],
    ids=["lsrn", "interpolated", "geostatistical"],
)
def test_sketches_of_a_compressed_operator(small, options):
    M = ts.compress(small.A, "M.zarr", tol=0.005)
    rough, exact = (ts.solve(A, small.b, sigma=small.sigma / 1e4, **options) for A in (M, small.A))
    assert_within_2(rough, exact.x)


@pytest.mark.parametrize("dtype", ["float64", "complex128"])
def test_a_stack_of_factors_compressed_rows_and_exact_ones(rng, dtype):
    A, b = with_spectrum(rng, 30, 45, np.geomspace(1, 1e-3, 30), dtype), random(rng, 30, dtype)
    parts = [ts.svd(A[:10], rank=6), ts.compress(A[10:20], "M.zarr", tol=0.02), A[20:]]
    assert_within_2(ts.solve(ts.vstack(parts), b, damping=0.01), tikhonov(A, b, 0.01))


def test_following_the_advice_works(small):
    damping = 1e-5 * np.linalg.norm(small.dense / small.sigma / small.weights, 2) ** 2
    terms = {"sigma": small.sigma, "weights": small.weights, "damping": damping}
    exact = ts.solve(small.A, small.b, **terms).x
    M = ts.compress(small.A, "M.zarr", tol=0.1, weights=small.weights)
    tol = float(re.search(r"tol=([\d.]*\d)", listening(M, small.b, **terms)[1])[1])
    said = listening(ts.svd(small.A, rank=20), small.b, **terms)[1]
    for better in (
        ts.compress(small.A, "M.zarr", tol=tol, weights=small.weights),
        ts.svd(small.A, rank=int(re.search(r"about (\d+)", said)[1])),
    ):
        assert distance(ts.solve(better, small.b, **terms).x, exact) < 0.1


def test_the_estimate_makes_no_pass_over_the_matrix(small):
    A, rows = counted(small.dense)
    r = ts.solve(A, small.b, factors=ts.svd(small.A, rank=40), damping=1e-6)
    assert r.model_error > 0
    assert rows.passes == r.passes == 1


def test_an_exact_matrix_has_none(small):
    assert ts.solve(small.A, small.b, damping=1e-3).model_error == 0


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.filterwarnings("ignore:The outliers had not settled")
def test_factors_that_miss_next_to_nothing_beside_an_outlier(seed):
    p = ts.problems.gravity_survey(120, shape=(6, 10, 12), seed=seed)
    b = p.b + 25 * p.sigma * (np.arange(120) == 7)
    terms = {"sigma": p.sigma, "weights": p.weights, "truncation": "discrepancy", "outliers": 3}
    r = ts.solve(p.A, b, rank=119, **terms)
    assert (7 in r.outliers, r.model_error < 0.1) == (True, True)
