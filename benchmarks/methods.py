"""Every method on a problem that suits it and one that does not: docs/methods.md."""

import warnings

import numpy as np

import terasolve as ts
from benchmarks.born import born_matrix
from benchmarks.harness import Line, at_least, distance, fresh, timed

SOLVERS = {
    "iterative": {},
    "direct": {},
    "factors": {"rank": 100},
    "exact-rhs": {"rank": 100},
    "projected": {"rank": 100},
    "block-projected": {"rank": 100},
    "subspace": {"rank": 100},
    "gsvd": {"rank": 100, "smoothing": "discrepancy"},
    "standard-form": {"rank": 100, "smoothing": "discrepancy"},
    "truncated": {"rank": 100},
    "rps": {"rank": 100},
    "lsrn": {},
    "pseudoinverse": {"rank": 100, "max_iterations": 100},
    "interpolated": {"rank": 100},
    "geostatistical": {"rank": 100},
    "bounded": {"bounds": (0, None)},
    "interior-point": {"bounds": (0, None)},
    "irls": {"norm": 1},
    "fista": {"norm": 1},
    "ista": {"norm": 1},
    "admm": {"smoothing_norm": 1},
    "sr3": {"smoothing_norm": 1},
}


def solvers(folder):
    warnings.simplefilter("ignore", ts.TerasolveWarning)
    problems = [
        (ts.problems.classic("shaw", 200), 40),
        (ts.problems.gridded_survey(scale=2), 100),
    ]
    headings = "`method=`", "shaw: error", "passes, time", "gravity: error", "passes, time"
    yield Line(*headings, heading=True)
    for method, options in SOLVERS.items():
        cells = []
        for p, length in problems:
            terms = {
                "sigma": p.sigma,
                "weights": p.weights,
                "rtol": 0.01,
                "max_iterations": 2000,
                **options,
            }
            # A rule's sweep would leave the first nothing to do, and the second starts afresh.
            if method in ("pseudoinverse", "interior-point"):
                terms["damping"] = ts.solve(p.A, p.b, sigma=p.sigma, weights=p.weights).damping
            if method == "geostatistical":
                Q = ts.problems.covariance(p.A.grid, length=length, std=p.x.std())
                terms |= {"weights": None, "covariance": Q, "drift": np.ones(p.x.size)}
            seconds, r = timed(
                lambda p=p, terms=terms, method=method: ts.solve(p.A, p.b, method=method, **terms)
            )
            remarks = "" if r.converged else ", not converged"
            remarks += "" if 0.8 < r.chi2 < 1.2 else f", χ² {r.chi2:.1f}"
            cells += f"{distance(r.x, p.x):.2f}{remarks}", f"{r.passes:,}, {seconds:.2g} s"
        yield Line(f'`"{method}"`', *cells)


def others(folder):
    yield from factorizations()
    yield from kronecker_sums(folder)
    yield from many_columns(folder)
    yield from deconvolution()


def factorizations():
    born, gravity = born_matrix(4), ts.problems.gridded_survey(scale=2).A @ np.eye(6000)
    for name, A, tol, ways in [
        ("Born", born, 1e-6, ("panel", "total", "cross", "qr", "svd")),
        ("gravity", gravity, 0.1, ("panel",)),
    ]:
        ts.svd(A[:50, :50], tol=tol, method="cross")
        runs = {
            way: timed(
                lambda way=way, A=A, tol=tol: ts.svd(A, tol=tol, method="cross", pivoting=way)
            )
            for way in ways
        }
        rank = runs["panel"][1].rank
        peer, S = timed(lambda A=A, rank=rank: ts.svd(A, rank=rank))
        yield Line(
            f"cross approximation, {name}, {A.shape[0]:,} × {A.shape[1]:,}, rank {rank}",
            ", ".join(f"{way} {run[0]:.1f} s" for way, run in runs.items()),
            f"randomized, told the rank: {peer:.1f} s, {S.passes} passes",
            f"{peer / runs['panel'][0]:.1f}× as fast",
        )


def kronecker_sums(folder):
    gridded, scattered = (
        ts.problems.gridded_survey(scale=2),
        ts.problems.gravity_survey(1500, shape=(4, 30, 50)),
    )
    for name, p in [("gridded", gridded), ("scattered", scattered)]:
        K = ts.kronecker(p.A, fresh(folder / "K.zarr"), block=(50, 50), parts=4, tol=0.01)
        M = ts.compress(p.A, fresh(folder / "M.zarr"), tol=0.01)
        texts = (f"{B._store.nbytes / 1e6:.2f} MB" for B in (K, M))
        yield Line(
            f"Kronecker sums at 1 %, {name} gravity",
            next(texts),
            f"wavelets {next(texts)}",
            f"{K.ratio / M.ratio:.2g}× as small",
        )


def many_columns(folder):
    p = ts.problems.gravity_survey(1024, shape=(16, 32, 32))
    A, rng = ts.convert(p.A, fresh(folder / "A.zarr")), np.random.default_rng(0)
    terms = {"sigma": p.sigma, "weights": p.weights}
    terms["damping"] = ts.solve(A, p.b, rtol=0.01, **terms).damping
    B = A @ rng.normal(0, 300, (A.shape[1], 32)) + rng.normal(0, p.sigma, (1024, 32))
    ours, r = timed(lambda: ts.solve(A, B, **terms))
    peer, apart = timed(lambda: [ts.solve(A, b, **terms) for b in B.T])
    passes, worst = (
        sum(one.passes for one in apart),
        max(map(distance, r.x.T, (one.x for one in apart))),
    )
    texts = (
        f"{r.passes} passes, {ours:.1f} s",
        f"one by one {passes:,} passes, {peer:.1f} s; models within {worst:.0e}",
    )
    yield at_least(
        "32 right-hand sides, gravity, 1,024 × 16,384",
        *texts,
        passes / r.passes,
        10,
        "fewer passes",
    )


def deconvolution():
    rng, lags = np.random.default_rng(0), np.abs(np.subtract.outer(*[np.arange(24)] * 2))
    A = ts.problems.convolution(rng.standard_normal((12, 64, 24)))
    constraint = [ts.problems.causality(A.grid, 8 + 2 * lags), ts.problems.reciprocity(A.grid)]
    true = constraint[0] @ (constraint[1] @ rng.standard_normal(A.shape[1]))
    b = A @ true + rng.normal(0, 0.2, A.shape[0])
    free = distance(ts.solve(A, b, damping=0.1, rtol=1e-3).x, true)
    for method in ("preconditioned", "penalty", "kkt"):
        seconds, r = timed(
            lambda method=method: ts.solve(
                A, b, damping=0.1, constraint=constraint, method=method, rtol=1e-3
            )
        )
        yield Line(
            f'deconvolution from half as many sources, `"{method}"`',
            f"{r.passes:,} passes, {seconds:.1f} s",
            f"unconstrained: error {free:.2f}",
            f"error {distance(r.x, true):.2f}",
        )


def rps_against_lsrn(folder):
    """Within focusing, with GCV, as in Hogue's (2020) Tables 4.4 and 4.5."""
    p = ts.problems.gridded_survey()

    def invert(**options):
        terms = {"sigma": p.sigma, "weights": p.weights, "norm": 1, "bounds": (0, 1000)}
        seconds, r = timed(lambda: ts.solve(p.A, p.b, max_iterations=25, **terms, **options))
        steps = f"{r.iterations} steps" + (
            "" if r.converged else f", not converged at χ² {r.chi2:.2f}"
        )
        return seconds, f"{seconds:.0f} s, {steps}, error {distance(r.x, p.x):.2f}"

    peer, text = invert(inner="lsrn")
    for rank, published in [(150, 15), (300, 11), (750, 3)]:
        seconds, ours = invert(inner="rps", rank=rank)
        yield Line(
            f"RPS at rank {rank}",
            ours,
            f"LSRN {text}",
            f"{peer / seconds:.1f}× faster; Hogue {published}×",
        )
