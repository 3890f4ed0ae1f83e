"""Heavy penalties, very precise rows and large common parts, against QR and CVXPY."""

import numpy as np
import pytest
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
