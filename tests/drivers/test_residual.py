"""The residual that a solve leaves behind, against the entries times the model."""

import numpy as np
import pytest
from oracles import entries, random, with_spectrum

import terasolve as ts
from terasolve.operators.passes import Passes
from terasolve.solvers.choice import METHODS
from terasolve.store import checkpoint

pytestmark = pytest.mark.filterwarnings("ignore::terasolve.TerasolveWarning")

M, N = 40, 16
PAIRS = {"constraint": np.kron(np.eye(N // 2), np.full((2, 2), 0.5)), "weights": None}
NEEDS = {
    "bounded": {"bounds": (-0.2, 0.3)},
    "admm": {"misfit": "huber", "bounds": (-0.2, 0.3)},
    **{name: {"norm": 1} for name in ("fista", "ista", "sr3", "irls")},
    **dict.fromkeys(["preconditioned", "penalty", "kkt"], PAIRS),
    "standard-form": {"smoothing": 1.0, "rank": 8},
    **{name: {"rank": 8} for name in ("factors", "exact-rhs", "projected", "block-projected")},
    **{name: {"rank": 8} for name in ("subspace", "interpolated", "pseudoinverse")},
    "gsvd": {"rank": 8, "smoothing": 1.0, "damping": 0},
    **{name: {"rank": 8, "truncation": 5, "damping": None} for name in ("truncated", "rps")},
    "geostatistical": {"covariance": np.eye(N), "drift": np.ones(N), "weights": None},
}


def problem(rng, dtype="float64"):
    A, sigma = with_spectrum(rng, M, N, 9 * 0.7 ** np.arange(N), dtype), rng.uniform(0.05, 0.2, M)
    b = A @ random(rng, N, dtype) + sigma * random(rng, M, dtype)
    terms = {"sigma": sigma, "weights": rng.uniform(1, 2, N), "prior": 0.1 * random(rng, N)}
    return A, b, terms | {"damping": 1.0}


def miss(r, A, b, terms):
    """The worst row's, in sigmas."""
    return np.abs((r.residual - (b - A @ r.x)) / terms["sigma"]).max()


@pytest.mark.parametrize("most", [2, 300], ids=["cut short", "longer"])
@pytest.mark.parametrize("method", METHODS)
def test_of_every_method(rng, method, most):
    A, b, terms = problem(rng)
    terms |= {"method": method, "max_iterations": most, "rtol": 1e-3, **NEEDS.get(method, {})}
    assert miss(ts.solve(A, b, **terms), A, b, terms) < 1e-8


@pytest.mark.parametrize("refined", [False, True], ids=["compressed", "refined"])
@pytest.mark.parametrize(
    ("dtype", "options"),
    [
        ("float64", {"damping": "discrepancy"}),
        ("complex128", {}),
        ("float64", {"bounds": (-0.2, 0.3)}),
        ("float64", {"norm": 1, "wavelet": "haar"}),
        ("float64", {"norm": 1, "damping": None}),
        ("complex128", {"outliers": 6}),
    ],
    ids=["rule", "complex", "bounds", "wavelet", "focusing", "outliers"],
)
def test_of_the_matrix_that_chi2_is_from(rng, dtype, options, refined):
    A, b, terms = problem(rng, dtype)
    b[7] += 2 * ("outliers" in options)
    rough = ts.compress(A, "M.zarr", tol=0.05, wavelet="none")
    assert np.abs(entries(rough) - A).max() > 1e-2
    terms["prior"] = np.full(N, 0.1)
    r = ts.solve(rough, b, refine=A if refined else None, **terms | options)
    assert (7 in r.outliers) == ("outliers" in options)
    # The image of a constant prior is the full matrix's, from the sums of its rows.
    used = A if refined else entries(rough)
    assert miss(r, used, b - (A - used) @ terms["prior"], terms) < 1e-4


@pytest.mark.parametrize("share", [0.5, 0.95], ids=["iterating", "refining"])
def test_after_a_checkpoint(rng, share, monkeypatch):
    monkeypatch.setattr(checkpoint, "_WORK_OVER_SAVING", 0)
    A, b, terms = problem(rng)
    rough, fused, calls = ts.compress(A, "M.zarr", tol=0.05, wavelet="none"), Passes.fused, []
    terms |= {"refine": A, "checkpoint": "state", "bounds": (-0.2, 0.3)}

    def counting(*arguments, **given):
        calls.append(None)
        if len(calls) == fatal:
            raise KeyboardInterrupt
        return fused(*arguments, **given)

    monkeypatch.setattr(Passes, "fused", counting)
    fatal = 0
    ts.solve(rough, b, **terms)
    whole = len(calls)
    fatal = int((1 + share) * whole)
    with pytest.raises(KeyboardInterrupt):
        ts.solve(rough, b, **terms)
    assert miss(ts.solve(rough, b, **terms), A, b, terms) < 1e-4
    assert len(calls) - fatal < whole
