"""Heavy penalties, very precise rows and large common parts, against QR and CVXPY."""

import numpy as np
import pytest
import scipy.optimize
import scipy.sparse
from oracles import counted, distance, tikhonov
from stiff_mixes import draw

import terasolve as ts

RTOL = 1e-4
quiet = pytest.mark.filterwarnings("ignore::terasolve.TerasolveWarning")


def iterating(mix):
    """The name of the method that a matrix too large for a direct solve would get."""
    if not mix.squares:
        return "admm"
    return "bounded" if "bounds" in mix.options else "iterative"


def plainly(mix, name):
    return ts.solve(mix.A, mix.b, rtol=RTOL, **mix.options)


def by_iteration(mix, name):
    return ts.solve(mix.A, mix.b, rtol=RTOL, method=iterating(mix), **mix.options)


def by_newton_steps(mix, name):
    return ts.solve(mix.A, mix.b, rtol=RTOL, method="interior-point", **mix.options)


def refined(mix, name):
    M = ts.compress(mix.A, name, grid=mix.grid, tol=0.003)
    return ts.solve(M, mix.b, rtol=RTOL, refine=mix.A, **mix.options)


def by_the_one_call(mix, name):
    A = counted(mix.A, mix.grid)[0]
    return ts.solve(A, mix.b, rtol=RTOL, store=name, memory="2MB", **mix.options)


def mixes(count, *, unconstrained_squares):
    """The first so many mixes that are, or are not, plain sums of squares."""
    found, seed = [], 0
    while len(found) < count:
        mix, seed = draw(seed), seed + 1
        if (mix.squares and "bounds" not in mix.options) == unconstrained_squares:
            found.append(mix)
    return found


@quiet
@pytest.mark.parametrize(
    ("solved", "unconstrained_squares", "count"),
    [
        (plainly, True, 100),
        (by_iteration, True, 100),
        (refined, True, 60),
        (by_the_one_call, True, 40),
        (plainly, False, 20),
        (by_newton_steps, False, 40),
        (by_iteration, False, 8),
        (refined, False, 8),
        (by_the_one_call, False, 8),
    ],
)
def test_none_is_converged_and_wrong_and_nearly_all_converge(solved, unconstrained_squares, count):
    converged = 0
    for number, mix in enumerate(mixes(count, unconstrained_squares=unconstrained_squares)):
        r = solved(mix, f"store-{number}")
        converged += r.converged
        assert not r.converged or mix.error(r.x) < 2 * RTOL, mix.label
    assert converged >= 0.95 * count


@quiet
@pytest.mark.parametrize("seed", [244, 428, 621, 1130])
def test_an_operator_that_has_lost_the_signal_beside_a_common_part_is_refined(seed):
    mix = draw(seed)
    r = refined(mix, "M.zarr")
    assert r.converged
    assert mix.error(r.x) < RTOL


@quiet
@pytest.mark.parametrize(
    "method", ["fista", "ista", "admm", "irls", "lsrn", "pseudoinverse", "standard-form"]
)
def test_no_method_takes_fitting_the_precise_rows_for_convergence(method):
    for mix in mixes(12, unconstrained_squares=True):
        try:
            r = ts.solve(mix.A, mix.b, rtol=RTOL, method=method, max_iterations=60, **mix.options)
        except ts.TerasolveError:
            continue  # The method does not take this objective.
        assert not r.converged or mix.error(r.x) < 2 * RTOL, mix.label


@pytest.fixture
def precise(rng):
    """Smooth rows, of which three are a million times as precise as the others."""
    places = np.linspace(0, 1, 400)
    A = 1e-4 / ((places - rng.random((150, 1))) ** 2 + 0.001) ** 1.5
    sigma = np.r_[np.full(3, 1e-7), np.full(147, 0.1)]
    return A, A @ np.sin(9 * places) + sigma * rng.standard_normal(150), sigma


@pytest.mark.parametrize("method", [None, "iterative"])
@pytest.mark.parametrize("weight", ["damping", "smoothing"])
def test_the_discrepancy_rule_finds_the_noise_beside_precise_rows(precise, method, weight):
    A, b, sigma = precise
    r = ts.solve(A, b, sigma=sigma, method=method, **{weight: "discrepancy"})
    assert r.converged
    assert np.mean(((A @ r.x - b) / sigma) ** 2) == pytest.approx(1, abs=0.02)


@pytest.mark.parametrize("method", [None, "iterative"])
def test_cross_validation_is_not_led_astray_by_precise_rows(precise, method):
    A, b, sigma = precise
    U, s, _ = np.linalg.svd(A / sigma[:, None], full_matrices=False)

    def score(damping):
        left = damping / (s**2 + damping)
        return np.sum((left * (U.T @ (b / sigma))) ** 2) / left.sum() ** 2

    r = ts.solve(A, b, sigma=sigma, damping="gcv", method=method)
    assert score(r.damping) < 1.05 * min(map(score, np.geomspace(1e-4, 1e4, 200)))


def test_precise_rows_that_contradict_each_other_do_not_excuse_the_rest(precise):
    """They add 1e12 to the objective whatever the model is, so a share of that says nothing."""
    A, b, sigma = precise
    twin, terms = np.r_[0, 0:150], {"smoothing": 20, "smoothing_norm": 1, "rtol": 1e-4}
    agreed = ts.solve(A[twin], b[twin], sigma=sigma[twin], **terms)
    r = ts.solve(A[twin], b[twin] + np.r_[0.1, -0.1, np.zeros(149)], sigma=sigma[twin], **terms)
    assert r.converged

    def rest(x):
        return np.sum(((A @ x - b) / sigma)[3:] ** 2) + 20 * np.abs(np.diff(x)).sum()

    assert rest(r.x) == pytest.approx(rest(agreed.x), rel=1e-3)


def test_heavy_rows_are_preconditioned_where_no_direct_solve_fits(rng):
    A = scipy.sparse.random_array((3000, 4000), density=0.005, rng=rng, format="csr")
    sigma, b = np.ones(3000), rng.standard_normal(3000)
    even = ts.solve(A, b, damping=1, memory="150MB")
    sigma[::150] = 1e-6
    r = ts.solve(A, b, damping=1, sigma=sigma, memory="150MB")
    exact = A.T @ np.linalg.solve((A @ A.T).toarray() + np.diag(sigma**2), b)
    assert (r.converged, r.method) == (True, "iterative")
    assert distance(r.x, exact) < 1e-6
    assert r.passes < 1.5 * even.passes


@pytest.mark.parametrize("smoothing", [1e-2, 1e-6])
def test_a_light_smoothing_still_decides_what_the_data_cannot_see(rng, smoothing):
    A = scipy.sparse.random_array((200, 800), density=0.02, rng=rng, format="csr") * 100
    b, L = A @ np.sin(np.arange(800) / 40) + rng.standard_normal(200), ts.roughness((20, 40))
    terms = {"damping": 0, "smoothing": smoothing, "roughness": L}
    r = ts.solve(A, b, rtol=1e-3, memory="20MB", **terms)
    assert (r.converged, r.method) == (True, "iterative")
    assert distance(r.x, tikhonov(A, b, **terms)) < 1e-3


@pytest.mark.parametrize("more", [{"method": "iterative"}, {"bounds": (-50, None)}], ids=str)
def test_one_small_singular_value_does_not_hide(rng, more):
    A = rng.standard_normal((300, 40))
    A[:, 1] = A[:, 0] + 1e-6 * rng.standard_normal(300)
    x = np.r_[5.0, 0.0, np.ones(38)]
    r = ts.solve(A, A @ x, damping=0, rtol=1e-3, **more)
    assert r.converged
    assert distance(r.x, x) < 1e-3


def test_factors_that_miss_precise_rows_do_not_converge(rng):
    A = 1e-4 / ((np.linspace(0, 1, 100) - rng.random((60, 1))) ** 2 + 0.003) ** 1.5
    sigma = np.r_[np.full(3, 1e-4), np.full(57, 0.1)]
    b = A @ np.sin(np.linspace(0, 7, 100)) + sigma * rng.standard_normal(60)
    S = ts.svd(A, rank=40)
    with pytest.warns(ts.TerasolveWarning, match="on the factors, but .* on the matrix"):
        r = ts.solve(A, b, sigma=sigma, damping=3, factors=S, method="exact-rhs")
    assert not r.converged
    assert distance(r.x, tikhonov(A, b, 3, sigma)) > 1


def fading_rows(rng, m=150, shape=(16, 20)):
    """Rows that fall off around random places, a smooth model, and the places."""
    y, x = (np.indices(shape).reshape(2, -1).T / shape).T
    at = rng.random((m, 2))
    A = 1e-3 / ((y - at[:, :1]) ** 2 + (x - at[:, 1:]) ** 2 + 0.01) ** 1.5
    return A, np.exp(-((x - 0.3) ** 2 + (y - 0.4) ** 2) / 0.02), at


def precise_data(rng, A, true, factor=1e-6):
    sigma = np.r_[np.full(3, 0.2 * factor), np.full(len(A) - 3, 0.2)]
    return A @ true + sigma * rng.standard_normal(len(A)), sigma


@pytest.mark.parametrize("method", [None, "iterative"])
@pytest.mark.parametrize("smoothing", ["discrepancy", 1e6])
@pytest.mark.parametrize("by", ["an offset", "demeaned rows"])
def test_a_constant_that_nothing_sees_stays_at_the_prior(rng, by, smoothing, method):
    A, true, _ = fading_rows(rng)
    A /= A.sum(axis=1, keepdims=True)
    demeaned, L = A - A.mean(axis=0), ts.roughness((16, 20))
    given, more = (A, {"nuisance": np.ones(150)}) if by == "an offset" else (demeaned, {})
    b = demeaned @ true + 0.01 * rng.standard_normal(150)
    r = ts.solve(
        given, b, sigma=0.01, damping=0, smoothing=smoothing, roughness=L, method=method, **more
    )
    stacked = np.vstack([demeaned / 0.01, r.smoothing**0.5 * L.toarray()])
    least = np.linalg.lstsq(stacked, np.r_[b / 0.01, np.zeros(L.shape[0])], rcond=1e-10)[0]
    assert r.converged
    assert distance(r.x, least) < 1e-5


def test_the_search_for_a_smoothing_gets_past_undamped_station_terms():
    rng = np.random.default_rng(2)
    A, true, _ = fading_rows(rng, 200, (30, 40))
    A /= A.sum(axis=1, keepdims=True)
    both = ts.hstack([ts.open_matrix(A, grid=(30, 40)), np.eye(5)[np.arange(200) % 5]])
    b = A @ true + 5 + 0.01 * rng.standard_normal(200)
    r = ts.solve(both, b, sigma=0.01, smoothing="discrepancy", method="iterative", rtol=1e-3)
    assert r.chi2 == pytest.approx(1, abs=0.02)


def test_the_discrepancy_rule_within_bounds_beside_precise_rows(rng):
    A, true, _ = fading_rows(rng)
    b, sigma = precise_data(rng, A, true)
    r = ts.solve(A, b, sigma=sigma, bounds=(0, None))
    stacked = np.vstack([A / sigma[:, None], r.damping**0.5 * np.eye(320)])
    right = scipy.optimize.nnls(stacked, np.r_[b / sigma, np.zeros(320)], maxiter=100_000)[0]
    assert distance(r.x, right) < 1e-5
    assert r.chi2 == pytest.approx(1, abs=0.02)
    rough = ts.solve(A, b, sigma=sigma, bounds=(0, None), damping=r.damping, rtol=1e-3)
    assert rough.chi2 == pytest.approx(r.chi2, abs=0.01)


def test_several_columns_of_data_beside_precise_rows(rng):
    A, true, _ = fading_rows(rng)
    b, sigma = precise_data(rng, A, true)
    terms = {"sigma": sigma, "damping": 10, "rtol": 1e-3, "method": "iterative"}
    one, two = ts.solve(A, b, **terms), ts.solve(A, np.column_stack([b, -2 * b]), **terms)
    assert distance(two.x, np.outer(one.x, [1, -2])) < 2e-3
    assert two.passes < 2 * one.passes


def test_gcv_where_a_trend_fits_the_precise_rows_by_itself(rng):
    A, true, at = fading_rows(rng)
    b, sigma = precise_data(rng, A, true)
    trend = np.column_stack([np.ones(150), at])
    beyond = np.linalg.qr(trend / sigma[:, None], mode="complete")[0][:, 3:]
    U, s, _ = np.linalg.svd(beyond.T @ (A / sigma[:, None]), full_matrices=False)
    dampings = np.geomspace(1e-3, 1e5, 400)[:, None]
    left = dampings / (s**2 + dampings)
    scores = np.sum((left * (U.T @ beyond.T @ (b / sigma))) ** 2, axis=1) / left.sum(axis=1) ** 2
    r = ts.solve(A, b, sigma=sigma, nuisance=trend, damping="gcv", rtol=1e-3)
    assert r.damping == pytest.approx(dampings[scores.argmin(), 0], rel=0.3)


@pytest.mark.parametrize("seed", range(3))
def test_precise_rows_that_contradict_each_other_excuse_nothing(seed):
    """Giving both rows their mean changes the objective only by a constant."""
    rng = np.random.default_rng(seed)
    (A, true, _), L = fading_rows(rng, 100, (10, 12)), ts.roughness((10, 12))
    A[1], sigma = A[0], np.r_[1e-5, 1e-5, np.full(98, 0.1)]
    agreeing = A @ true + np.r_[0, 0, 0.1 * rng.standard_normal(98)]
    terms = {"sigma": sigma, "damping": 0.01, "smoothing": 1, "smoothing_norm": 1, "roughness": L}

    def value(x):
        return np.sum(((A @ x - agreeing) / sigma) ** 2) + 0.01 * x @ x + np.abs(L @ x).sum()

    r = ts.solve(A, agreeing + np.r_[0.05, -0.05, np.zeros(98)], rtol=1e-3, **terms)
    assert r.converged
    assert value(r.x) < 1.003 * value(ts.solve(A, agreeing, rtol=1e-8, **terms).x)


def test_a_penalty_on_most_cells_does_not_fix_the_others(rng):
    A, true, _ = fading_rows(rng)
    held = scipy.sparse.eye_array(320, format="csr")[:240]
    penalties = [ts.Penalty(held, weight=1e4, target=held @ true)]
    with pytest.warns(ts.TerasolveWarning, match="Nothing fixes the model.*240 of the 320"):
        r = ts.solve(A, A @ true + 0.2 * rng.standard_normal(150), sigma=0.2, penalties=penalties)
    assert np.abs(r.x).max() > 1000


@pytest.mark.parametrize("method", [None, "iterative"])
def test_a_smoothing_of_any_weight_leaves_the_constant_to_the_data(rng, method):
    A, true, _ = fading_rows(rng)
    A, sums = 1e-12 * A, 1e-12 * A.sum(axis=1)
    b = A @ (3 + true)
    r = ts.solve(A, b, damping=0, smoothing=1, grid=(16, 20), method=method)
    assert distance(r.x, np.full(320, sums @ b / (sums @ sums))) < 1e-5
