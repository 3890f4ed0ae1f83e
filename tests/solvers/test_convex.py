"""Bounds and ℓ₁ terms, against CVXPY and SciPy."""

import cvxpy as cp
import numpy as np
import pytest
import pywt
import scipy.optimize
from oracles import distance, random

import terasolve as ts

GRID = (4, 8)
R = ts.roughness(GRID)


@pytest.fixture
def problem(rng):
    A, true = random(rng, (20, 32)) * 0.85 ** np.arange(20)[:, None], np.zeros(GRID)
    true[1:3, 2:6] = 1
    sigma, weights = rng.uniform(0.02, 0.04, 20), rng.uniform(0.5, 2, 32)
    b = A @ true.ravel() + sigma * random(rng, 20)
    return A, b, {"sigma": sigma, "weights": weights, "prior": 0.05}


def undamped(terms):
    return {name: value for name, value in terms.items() if name != "weights"}


def least(objective, x, constraints=()):
    """CVXPY's minimum, and the objective as a function."""
    best = cp.Problem(cp.Minimize(objective), list(constraints)).solve(solver=cp.CLARABEL)

    def at(model):
        x.value = model
        return objective.value

    return best, at


@pytest.mark.parametrize(("damping", "smoothing"), [(3, 0), (1e-3, 0), (1, 20), (0, 20)])
@pytest.mark.parametrize(
    "bounds",
    [(0, 0.8), (0.1, None), (None, np.linspace(0.2, 1, 32))],
    ids=["both", "lower", "each"],
)
def test_bounds_give_the_constrained_minimum(problem, damping, smoothing, bounds):
    A, b, terms = problem
    r = ts.solve(A, b, damping=damping, smoothing=smoothing, bounds=bounds, grid=GRID, **terms)
    rows = [
        A / terms["sigma"][:, None],
        damping**0.5 * np.diag(terms["weights"]),
        smoothing**0.5 * R.toarray(),
    ]
    data = np.concatenate([b / terms["sigma"], *(0.05 * part.sum(axis=1) for part in rows[1:])])
    limits = [
        side if side is not None else far
        for side, far in zip(bounds, (-np.inf, np.inf), strict=True)
    ]
    exact = scipy.optimize.lsq_linear(np.vstack(rows), data, limits, method="bvls", tol=1e-14).x
    assert r.converged
    assert distance(r.x, exact) < 2e-6
    assert ((limits[0] <= r.x) & (r.x <= limits[1])).all()


def test_bounds_keep_the_discrepancy_and_cost_few_more_passes(small):
    terms = {"sigma": small.sigma, "weights": small.weights}
    r = ts.solve(small.A, small.b, bounds=(-150, 200), **terms)
    assert r.chi2 == pytest.approx(1, abs=0.01)
    assert (r.x.min(), r.x.max()) == pytest.approx((-150, 200))
    free, held = (
        ts.solve(small.A, small.b, damping=r.damping, **given, **terms)
        for given in ({"method": "iterative"}, {"bounds": (-150, 200)})
    )
    assert held.passes < 3 * free.passes
    with pytest.warns(ts.TerasolveWarning, match="cannot be reached.*bounds"):
        ts.solve(small.A, small.b, bounds=(0, 1), rtol=0.01, **terms)


@pytest.mark.parametrize("method", ["fista", "ista", "admm", "sr3", "irls"])
@pytest.mark.parametrize("extra", [{}, {"smoothing": 5}, {"bounds": (0, 0.9)}], ids=str)
def test_l1_in_the_model(problem, method, extra):
    (A, b, terms), x = problem, cp.Variable(32)
    options = {"norm": 1, "damping": 30, "method": method, "grid": GRID, "max_iterations": 20_000}
    r = ts.solve(A, b, rtol=1e-4, **options, **terms, **extra)
    objective = cp.sum_squares((A @ x - b) / terms["sigma"]) + extra.get(
        "smoothing", 0
    ) * cp.sum_squares(R @ x)
    objective += 30 * cp.norm1(cp.multiply(terms["weights"], x - 0.05))
    best, at = least(objective, x, [x >= 0, x <= 0.9] if "bounds" in extra else [])
    assert r.converged
    assert at(r.x) == pytest.approx(best, rel=1e-4)


@pytest.mark.parametrize("method", ["admm", "sr3"])
@pytest.mark.parametrize("form", [{"smoothing": 20, "damping": 1}, {"radius": 8.0}], ids=str)
def test_total_variation(problem, method, form):
    (A, b, terms), x = problem, cp.Variable(32)
    terms = terms if "damping" in form else undamped(terms)
    r = ts.solve(
        A,
        b,
        smoothing_norm=1,
        method=method,
        grid=GRID,
        rtol=1e-5,
        max_iterations=20_000,
        **terms,
        **form,
    )
    objective = cp.sum_squares((A @ x - b) / terms["sigma"])
    if "radius" in form:
        # The misfit falls steeply with the radius, so the model is judged at its own.
        assert np.abs(R @ r.x).sum() == pytest.approx(8, rel=1e-4)
        best, at = least(objective, x, [cp.norm1(R @ x) <= np.abs(R @ r.x).sum()])
    else:
        objective += 20 * cp.norm1(R @ x) + cp.sum_squares(cp.multiply(terms["weights"], x - 0.05))
        best, at = least(objective, x)
    assert r.converged
    assert at(r.x) == pytest.approx(best, rel=1e-4)


def test_total_variation_within_bounds(problem):
    (A, b, terms), x = (*problem[:2], undamped(problem[2])), cp.Variable(32)
    r = ts.solve(A, b, smoothing_norm=1, smoothing=20, bounds=(0.02, 0.9), grid=GRID, **terms)
    objective = cp.sum_squares((A @ x - b) / terms["sigma"]) + 20 * cp.norm1(R @ x)
    best, at = least(objective, x, [x >= 0.02, x <= 0.9])
    assert at(r.x) == pytest.approx(best, rel=1e-4)


def test_sr3_with_a_coupling_minimises_the_relaxed_objective(problem):
    (A, b, terms), x = (*problem[:2], undamped(problem[2])), cp.Variable(32)
    r = ts.solve(
        A, b, smoothing_norm=1, smoothing=20, method="sr3", coupling=50, grid=GRID, **terms
    )
    best, at = least(
        cp.sum_squares((A @ x - b) / terms["sigma"]) + 50 * cp.sum(cp.huber(R @ x, 0.2)), x
    )
    assert at(r.x) == pytest.approx(best, rel=1e-6)


def test_l1_in_wavelet_coefficients(problem):
    (A, b, terms), x = problem, cp.Variable(32)
    W = np.vstack(pywt.wavedec(np.eye(32), "haar", "periodization", 5, axis=0))
    r = ts.solve(A, b, norm=1, damping=30, wavelet="haar", sigma=terms["sigma"])
    best, at = least(cp.sum_squares((A @ x - b) / terms["sigma"]) + 30 * cp.norm1(W @ x), x)
    assert at(r.x) == pytest.approx(best, rel=1e-6)


@pytest.mark.parametrize("method", ["fista", "admm"])
def test_complex_radius(rng, method):
    A, b, x = (
        random(rng, (12, 20), "complex128"),
        random(rng, 12, "complex128"),
        cp.Variable(20, complex=True),
    )
    r = ts.solve(A, b, norm=1, radius=1.0, method=method)
    best, at = least(cp.sum_squares(A @ x - b), x, [cp.norm1(x) <= 1])
    assert (at(r.x), np.abs(r.x).sum()) == pytest.approx((best, 1), rel=1e-5)


@pytest.mark.parametrize(
    "options", [{"norm": 1, "method": "fista"}, {"smoothing_norm": 1}], ids=str
)
def test_the_pareto_curve_gives_the_weight(problem, options):
    A, b, terms = problem
    r = ts.solve(A, b, grid=GRID, rtol=1e-3, **undamped(terms), **options)
    assert r.chi2 == pytest.approx(1, abs=0.03)
    falling = np.diff(r.curve.norm) <= 0.01 * r.curve.norm.max()
    assert falling.all()
    assert ts.plot.lcurve(r).axes[0].get_title() == "Pareto curve"


@pytest.mark.parametrize(
    "options",
    [{"bounds": (-150, 200), "damping": 0.2}, {"norm": 1, "damping": 3, "smoothing": 0.2}],
    ids=str,
)
def test_compressed_operators_refine(small, options):
    terms = {"sigma": small.sigma, "weights": small.weights, "rtol": 1e-4, **options}
    M = ts.compress(small.A, "M.zarr", tol=0.003, weights=small.weights)
    exact = ts.solve(small.A, small.b, **{**terms, "rtol": 1e-7})
    refined = ts.solve(M, small.b, refine=small.A, **terms)
    assert distance(refined.x, exact.x) < (1e-3 if "norm" in options else terms["rtol"])
    assert (refined.chi2_from, refined.passes <= 8) == ("matrix", True)


@pytest.mark.parametrize(
    "options",
    [
        {"norm": 1, "damping": 1e9},
        {"norm": 1, "damping": 1e9, "method": "admm"},
        {"norm": 0.5, "damping": 1e9},
        {"bounds": (None, 0), "damping": 1},
    ],
    ids=str,
)
def test_a_penalty_that_allows_nothing(options):
    r = ts.solve(np.eye(3), [1.0, 2.0, 3.0], **options)
    assert r.converged
    np.testing.assert_allclose(r.x, 0, atol=1e-9)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"bounds": (1, 0)}, "lower bound, 1, is above the upper, 0"),
        ({"bounds": 3}, r"\(lower, upper\)"),
        ({"bounds": (np.nan, 1)}, "lower bound must be finite"),
        ({"bounds": ([0, 0], 1)}, "2 values, but the matrix has 3"),
        ({"norm": 3, "damping": 1}, "from 0 to 2"),
        ({"wavelet": "haar"}, "needs a norm under 2"),
        ({"radius": 1}, "needs norm=1"),
        ({"norm": 1, "radius": 1, "damping": 1}, "either a radius or a damping"),
        ({"smoothing_norm": 1, "method": "fista"}, "does not take .* These do: admm"),
        ({"norm": 1, "sigma": 1, "inner": "rsvd"}, "needs a rank"),
    ],
)
def test_refusals(options, message):
    with pytest.raises(ts.TerasolveError, match=message):
        ts.solve(np.eye(3), np.ones(3), **options)


@pytest.mark.parametrize("noise", [0.01, 0.05])
@pytest.mark.parametrize("name", ["spikes", "steps"])
def test_the_corner_of_the_pareto_curve_is_near_the_true_norm(name, noise):
    p = ts.problems.classic(name, 101, noise=noise)
    term = {"norm": 1, "damping": "lcurve"} if name == "spikes" else {"smoothing_norm": 1}
    r = ts.solve(p.A, p.b, rtol=1e-3, **term)
    size = (lambda x: np.abs(x).sum()) if name == "spikes" else lambda x: np.abs(np.diff(x)).sum()
    assert size(r.x) == pytest.approx(size(p.x), rel=0.1)


def test_luikens_three_examples():
    passes = np.zeros(2)
    for name in ("spikes", "sensing", "steps"):
        p = ts.problems.classic(name, 101, noise=0)
        term = {
            "smoothing_norm" if name == "steps" else "norm": 1,
            "method": "sr3",
            "coupling": 0.1,
        }
        radius = np.abs(np.diff(p.x) if name == "steps" else p.x).sum()
        runs = [
            ts.solve(p.A, p.b, radius=radius, inner=inner, **term) for inner in ("inexact", "exact")
        ]
        assert max(distance(r.x, p.x) for r in runs) < 1e-4
        passes += [r.passes for r in runs]
    assert passes[0] <= passes[1] / 2


@pytest.mark.parametrize("smoothing", [3e6, 3e4, 300])
def test_heavy_total_variation_along_one_long_axis(smoothing):
    """Its proximal step converges slowly, which the step sizes must allow for."""
    p, x = ts.problems.classic("shaw", 200), cp.Variable(200)
    r = ts.solve(p.A, p.b, sigma=p.sigma, smoothing_norm=1, smoothing=smoothing, rtol=1e-3)
    fit = cp.sum_squares((p.A @ np.eye(200) @ x - p.b) / p.sigma)
    best, at = least(fit + smoothing * cp.norm1(cp.diff(x)), x)
    assert (r.converged, r.passes < 100) == (True, True)
    assert at(r.x) == pytest.approx(best, rel=1e-3)


@pytest.mark.parametrize("name", ["spikes", "sensing", "steps"])
def test_exact_data_within_the_true_radius_are_certified(name):
    p = ts.problems.classic(name, 101, noise=0)
    term = {"smoothing_norm" if name == "steps" else "norm": 1}
    radius = np.abs(np.diff(p.x) if name == "steps" else p.x).sum()
    r = ts.solve(p.A, p.b, radius=radius, method="admm", max_iterations=10_000, **term)
    assert r.converged
    assert distance(r.x, p.x) < 1e-8
    early = []
    ts.solve(p.A, p.b, radius=radius, method="admm", rtol=0.01, callback=early.append, **term)
    assert distance(early[:40][-1], p.x) < 1e-4


@pytest.mark.parametrize("misfit", ["l2", "l1"])
def test_a_close_fit_of_a_large_constant_is_not_taken_for_the_minimum(rng, misfit):
    A, anomaly = rng.standard_normal((40, 15)) * np.geomspace(1, 0.01, 15), rng.standard_normal(15)
    x = 1 + 1e-6 * anomaly
    r = ts.solve(A, A @ x, norm=1, radius=1.5 * np.abs(x).sum(), misfit=misfit)
    assert r.converged
    assert distance(1e6 * (r.x - 1), anomaly) < 0.05
