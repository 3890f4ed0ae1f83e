"""Features in combination, against CVXPY."""

from types import SimpleNamespace

import cvxpy as cp
import numpy as np
import pytest
import pywt
import scipy.sparse
from mixes import draw, excess
from oracles import counted, distance, entries, random, tikhonov
from scipy.sparse.linalg import aslinearoperator

import terasolve as ts
from terasolve.store import checkpoint

pytestmark = pytest.mark.filterwarnings("ignore:Power atom", "ignore:Solution may be inaccurate")


@pytest.fixture(scope="module")
def case(tmp_path_factory):
    """More rows than the sketch of `admm` holds, so that its passes matter."""
    p = ts.problems.gravity_survey(160, shape=(4, 7, 8), noise=0.03)
    matrix = p.A @ np.eye(p.A.shape[1])
    A = ts.open_matrix(matrix, grid=p.A.grid)
    M = ts.compress(A, tmp_path_factory.mktemp("mixes") / "M.zarr", tol=0.02, weights=p.weights)
    return SimpleNamespace(
        p=p, matrix=matrix, A=A, M=M, S=ts.svd(M, rank=30), L=ts.roughness(A.grid)
    )


@pytest.mark.filterwarnings("ignore:.*rows were dropped as outliers")
@pytest.mark.parametrize("seed", range(16))
def test_a_random_mix_reaches_the_minimum_of_the_full_matrix(case, seed):
    rng = np.random.default_rng(seed)
    options, columns = draw(rng, case.p, case.L), 1 + (rng.random() < 0.25)
    B = case.p.b[:, None] * np.linspace(1, 0.8, columns)
    if "outliers" in options or options["misfit"] != "l2":
        B[7] += 25 * case.p.sigma
    extras = {"preconditioner": case.S, "checkpoint": "state"}
    options |= {name: value for name, value in extras.items() if rng.random() < 0.3}
    r = ts.solve(case.M, B, refine=case.A, rtol=3e-4, **options)
    assert r.converged
    for b, own in zip(B.T, r.columns or [r], strict=True):
        assert -1e-5 < excess(case.matrix, b, case.L, options, own) < 1e-3
        if own.curve is not None and options["misfit"] == "l2":
            assert own.chi2 == pytest.approx(1, abs=0.02)


def everything(case):
    return {
        "sigma": case.p.sigma,
        "weights": case.p.weights,
        "misfit": "huber",
        "norm": 1,
        "damping": 0.3,
        "smoothing_norm": 1,
        "smoothing": 0.3,
        "bounds": (-300, 400),
        "rtol": 3e-4,
    }


@pytest.mark.parametrize("kind", ["foreign", "sparse", "factors", "stack", "cluster"])
def test_on_any_operator(case, kind, request):
    options, matrix = everything(case), case.matrix
    if kind == "cluster":
        request.getfixturevalue("client")
        # With so little memory the blocks stay on the workers.
        A, options = counted(matrix, block_rows=20)[0], options | {"memory": "4MB", "rtol": 3e-3}
    elif kind == "factors":
        A = ts.svd(matrix, rank=160)
    elif kind == "stack":
        A = ts.vstack([matrix[:50], scipy.sparse.csr_array(matrix[50:])])
    else:
        A = aslinearoperator(matrix) if kind == "foreign" else scipy.sparse.csr_array(matrix)
    r = ts.solve(A, case.p.b, grid=case.A.grid, **options)
    assert (r.converged, r.method) == (True, "admm")
    assert excess(matrix, case.p.b, case.L, options, r) < 1e-3


@pytest.mark.parametrize("method", ["factors", "projected", "block-projected"])
def test_factors_take_any_objective_and_refine(case, method):
    options = everything(case) | {"method": method, "rank": 120, "refine": case.A}
    r = ts.solve(case.M, case.p.b, **options)
    assert r.converged
    assert excess(case.matrix, case.p.b, case.L, options, r) < 1e-3


@pytest.mark.parametrize(
    "options",
    [
        {"method": "lsrn"},
        {"method": "pseudoinverse", "rank": 100},
        {"method": "standard-form", "smoothing": 1.0},
        {"method": "kkt", "constraint": np.diag(np.arange(224) % 5 > 0).astype(float)},
        {"constraint": np.diag(np.arange(224) % 5 > 0).astype(float)},
        {"covariance": np.eye(224) * 1e4, "drift": np.ones(224), "weights": None},
        {"method": "fista", "norm": 1, "rtol": 1e-5},
        {"method": "irls", "norm": 1.5},
    ],
    ids=lambda options: options.get("method", next(iter(options))),
)
def test_refine_wraps_any_solver(case, options):
    terms = {"sigma": case.p.sigma, "weights": case.p.weights, "damping": 1.0} | options
    r = ts.solve(case.M, case.p.b, refine=case.A, **terms)
    assert (r.converged, r.passes <= 15) == (True, True)
    assert distance(r.x, ts.solve(case.A, case.p.b, **terms).x) < 100 * terms.get("rtol", 1e-6)


def test_a_constraint_beside_bounds_and_a_wavelet_beside_bounds(rng):
    A, b, x = random(rng, (12, 16)), random(rng, 12), cp.Variable(16)
    pairs = scipy.sparse.block_diag([np.full((2, 2), 0.5)] * 8)
    r = ts.solve(A, b, damping=0.1, constraint=pairs, bounds=(-0.1, 0.2))
    within = [x >= -0.1, x <= 0.2]
    fit = cp.sum_squares(A @ x - b)
    cp.Problem(cp.Minimize(fit + 0.1 * cp.sum_squares(x)), [pairs @ x == x, *within]).solve(
        cp.CLARABEL
    )
    assert distance(r.x, x.value) < 1e-4
    W = np.vstack(pywt.wavedec(np.eye(16), "haar", "periodization", 4, axis=0))
    r = ts.solve(A, b, damping=1.0, norm=1, wavelet="haar", bounds=(-0.1, 0.2))
    cp.Problem(cp.Minimize(fit + cp.norm1(W @ x)), within).solve(cp.CLARABEL)
    assert distance(r.x, x.value) < 1e-4


def test_complex_data_with_a_robust_misfit_and_a_penalty(rng):
    A, b, D = (random(rng, shape, "complex128") for shape in [(20, 9), 20, (4, 9)])
    x, penalty = cp.Variable(9, complex=True), ts.Penalty(D, weight=2, norm=1, target=0.1j)
    r = ts.solve(A, b, misfit="l1", penalties=[penalty])
    objective = cp.norm1(A @ x - b) + 2 * cp.norm1(D @ x - 0.1j)
    best = cp.Problem(cp.Minimize(objective)).solve(cp.CLARABEL)
    x.value = r.x
    assert objective.value == pytest.approx(best, rel=1e-5)


def test_damping_and_smoothing_are_shorthand_for_two_penalties(case):
    p, prior = case.p, np.linspace(-20, 20, 224)
    r = ts.solve(
        case.A,
        p.b,
        sigma=p.sigma,
        penalties=[
            ts.Penalty(scipy.sparse.diags_array(p.weights), weight=0.5, target=p.weights * prior),
            ts.Penalty("gradient", weight=2, target=case.L @ prior),
            ts.Penalty("identity", weight=0),
        ],
    )
    exact = tikhonov(case.matrix, p.b, 0.5, p.sigma, p.weights, prior, 2, case.L)
    assert (r.damping, r.method, distance(r.x, exact) < 2e-6) == (0, "direct", True)


@pytest.mark.parametrize("bounds", [None, (-300, 400)], ids=str)
@pytest.mark.parametrize(("operator", "norm"), [("gradient", 2), ("gradient", 1), ("identity", 2)])
def test_a_rule_weighs_a_penalty(case, operator, norm, bounds):
    options = {"sigma": case.p.sigma, "bounds": bounds, "rtol": 3e-4}
    r = ts.solve(
        case.A,
        case.p.b,
        penalties=[ts.Penalty(operator, weight="discrepancy", norm=norm)],
        **options,
    )
    assert (r.curve.parameter, r.curve.chosen) == ("penalties[0]", r.penalties[0].weight)
    assert r.chi2 == pytest.approx(1, abs=0.01)
    again = ts.solve(case.A, case.p.b, penalties=r.penalties, **options)
    assert again.chi2 == pytest.approx(r.chi2, rel=3e-3)


@pytest.mark.parametrize("rule", ["gcv", "upre", "lcurve", "reginska", "quasi-optimality"])
def test_every_rule_weighs_total_variation(rule):
    p = ts.problems.classic("steps", 101, noise=0.02)
    terms = {"sigma": p.sigma, "smoothing_norm": 1, "rtol": 1e-3}
    best = min(
        distance(ts.solve(p.A, p.b, smoothing=w, **terms).x, p.x) for w in np.logspace(0, 4, 9)
    )
    assert distance(ts.solve(p.A, p.b, smoothing=rule, **terms).x, p.x) < 3 * best


def test_bounds_beside_a_rule_for_the_smoothing(case):
    r = ts.solve(case.A, case.p.b, sigma=case.p.sigma, bounds=(-300, 400), smoothing="discrepancy")
    assert r.chi2 == pytest.approx(1, abs=0.01)
    assert (
        excess(case.matrix, case.p.b, case.L, {"sigma": case.p.sigma, "bounds": (-300, 400)}, r)
        < 1e-6
    )
    with pytest.warns(ts.TerasolveWarning, match="cannot be reached.*bounds"):
        # No positive density gives these data, some of which are negative.
        ts.solve(
            case.A,
            case.p.b,
            sigma=case.p.sigma,
            bounds=(0, None),
            smoothing="discrepancy",
            rtol=0.01,
        )


@pytest.mark.parametrize("misfit", ["l1", "huber"])
def test_a_robust_misfit_and_its_rule_see_past_gross_errors(rng, misfit):
    p = ts.problems.crosswell(20, cells=10, noise=0.02)
    b, terms = p.b.copy(), {"sigma": p.sigma, "rtol": 1e-3}
    b[rng.choice(400, 24, replace=False)] += 40 * p.sigma * rng.choice([-1, 1], 24)
    robust, plain = (
        ts.solve(p.A, b, **terms, **way) for way in ({"misfit": misfit}, {"damping": "gcv"})
    )
    errors = [np.sqrt(np.mean((p.A @ (r.x - p.x) / p.sigma) ** 2)) for r in (robust, plain)]
    assert errors[0] < 1.5 < 2.5 < errors[1]


@pytest.mark.parametrize(
    "options",
    [{"truncation": "discrepancy", "rank": 100}, {"smoothing_norm": 1, "rtol": 1e-3}],
    ids=str,
)
def test_outliers_under_any_rule(options):
    p = ts.problems.crosswell(16, cells=10, noise=0.02)
    b = p.b.copy()
    b[7] += 25 * p.sigma
    r = ts.solve(p.A, b, sigma=p.sigma, outliers=4, **options)
    assert r.outliers.tolist() == [7]


@pytest.mark.parametrize("term", [{"smoothing_norm": 1}, {"norm": 1, "method": "admm"}], ids=str)
def test_an_l1_term_takes_hundreds_of_passes_with_its_rule(term):
    p = ts.problems.gravity_survey(300, shape=(6, 12, 16))
    A, rows = counted(entries(p.A), p.A.grid)
    r = ts.solve(A, p.b, sigma=p.sigma, bounds=(-400, 500), rtol=1e-2, **term)
    assert (r.converged, r.chi2) == (True, pytest.approx(1, abs=0.01))
    assert rows.passes <= r.passes < 1000


@pytest.mark.parametrize(
    "options",
    [
        {"smoothing_norm": 1, "rtol": 1e-3},
        {"smoothing_norm": 1, "smoothing": 1.0, "misfit": "huber", "rtol": 1e-4},
        {"bounds": (-300, 400), "damping": 1e-4},
        {"norm": 1, "bounds": (-300, 400)},
    ],
    ids=["search", "admm", "bounded", "focusing"],
)
def test_any_solve_goes_on_from_its_checkpoint(case, options, monkeypatch):
    monkeypatch.setattr(checkpoint, "_WORK_OVER_SAVING", 0)
    terms, fused = {"sigma": case.p.sigma, **options}, ts.operators.passes.Passes.fused
    whole = ts.solve(case.A, case.p.b, **terms)

    def interrupted(self, *arguments, **given):
        if self.count > 0.8 * whole.passes:
            raise KeyboardInterrupt
        return fused(self, *arguments, **given)

    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):  # noqa: PT012
        patch.setattr(ts.operators.passes.Passes, "fused", interrupted)
        ts.solve(case.A, case.p.b, checkpoint="state", **terms)
    other = ts.solve(case.A, case.p.b, checkpoint="elsewhere", **terms)
    r = ts.solve(case.A, case.p.b, checkpoint="state", **terms)
    assert r.passes < 0.7 * other.passes
    assert distance(case.A @ r.x, case.A @ whole.x) < 1e-3


@pytest.mark.parametrize("method", ["factors", "projected", "block-projected"])
def test_a_wavelet_on_factors_that_were_given(rng, method):
    A, b, terms = (
        random(rng, (12, 8)),
        random(rng, 12),
        {"norm": 1, "wavelet": "haar", "damping": 1},
    )
    r = ts.solve(A, b, factors=ts.svd(A, rank=8), method=method, **terms)
    assert distance(r.x, ts.solve(A, b, method="fista", **terms).x) < 1e-4


def test_a_norm_under_one_keeps_to_a_constraint_that_ties_cells(rng):
    pairs = scipy.sparse.block_diag([np.full((2, 2), 0.5)] * 4)
    r = ts.solve(random(rng, (12, 8)), random(rng, 12), norm=0.5, damping=0.3, constraint=pairs)
    assert distance(r.x[::2], r.x[1::2]) < 1e-9


def test_bounds_that_exclude_a_prior_which_fits(rng):
    with pytest.warns(ts.TerasolveWarning, match="cannot be reached"):
        ts.solve(random(rng, (12, 8)), np.zeros(12), sigma=0.1, bounds=(1, 2))
