"""A terabyte of prism rows from one call, and then checked against all of them."""

import tempfile
import time
from pathlib import Path

import numpy as np
import scipy.sparse.linalg

import terasolve as ts
from benchmarks.big import within
from benchmarks.harness import Line, at_most, distance, gb, need_disk, peak_memory, timed
from benchmarks.hills import hilly_gravity
from terasolve.cluster.threads import in_lanes

RTOL, THREADS = 0.01, 2


def full_pass(A, x, y):
    """A x and Aᵀ y; and the seconds that the rows took to compute, without these products."""
    image = np.zeros(A.shape[0])

    def lane(blocks, _):
        back, seconds = np.zeros((A.shape[1], 1)), 0.0
        for block in blocks:
            started = time.perf_counter()
            rows = block.load()
            seconds += time.perf_counter() - started
            image[block.start : block.stop] = rows.forward(x[:, None])[:, 0]
            rows.add_adjoint(y[block.start : block.stop, None], back)
        return back[:, 0], seconds

    backs, seconds = zip(*in_lanes(lane, A._blocks, THREADS), strict=True)
    return image, sum(backs), sum(seconds) / THREADS


def checked(survey, M, r):
    """The model's error, the full matrix's χ², and the time of a bare pass.

    With K = A/(sigma · weights), the full matrix's z and y solve y + K z = d and Kᵀ y = λ z. One
    pass gives what ours leave of both, and SciPy solves with M for the step that would mend it.
    """
    sigma, w, n = survey.sigma, survey.weights, M.shape[1]
    y = (survey.b - M @ r.x) / sigma
    image, back, bare = full_pass(survey.A, r.x, y / sigma)
    misses = (survey.b - image) / sigma
    right = (back + M.H @ (misses - y) / sigma) / w - r.damping * w * r.x
    hessian = scipy.sparse.linalg.LinearOperator(
        (n, n), lambda z: M.H @ (M @ (z / w)) / sigma**2 / w + r.damping * z, dtype=float
    )
    # The residual over the damping bounds the step's own error.
    slack = 1e-4 * r.damping * np.linalg.norm(w * r.x)
    step, failed = scipy.sparse.linalg.cg(hessian, right, rtol=0, atol=slack, maxiter=2000)
    assert not failed
    return distance(r.x, r.x + step / w), np.mean(misses**2), bare


def row_errors(survey, M, count=256):
    """Of rows drawn at random."""
    rows, errors = np.random.default_rng(0).choice(M.shape[0], count, replace=False), []
    for some in np.array_split(rows, count // 32):
        units = np.zeros((M.shape[0], some.size), "float32")
        units[some, np.arange(some.size)] = 1
        for row, found in zip(some, (M.H @ units).T, strict=True):
            exact = survey.A._blocks[0].source.read(row, row + 1).values[0]
            errors.append(distance(found / survey.weights, exact / survey.weights))
    return np.array(errors)


def one_call(survey, store):
    terms = {"sigma": survey.sigma, "weights": survey.weights}
    return ts.solve(survey.A, survey.b, **terms, rtol=RTOL, store=store, memory="4GB")


def the_check_checked(folder):
    """On a survey small enough for LAPACK."""
    survey = hilly_gravity(3000, (24, 32, 32))
    M = ts.compress(survey.A, folder / "small.zarr", weights=survey.weights, wavelet="tree")
    r = ts.solve(M, survey.b, sigma=survey.sigma, weights=survey.weights)
    K = np.vstack([b.load().values for b in survey.A._blocks]) / survey.weights / survey.sigma
    z = K.T @ np.linalg.solve(K @ K.T + r.damping * np.eye(len(K)), survey.b / survey.sigma)
    found, true = checked(survey, M, r)[0], distance(r.x, z / survey.weights)
    work = f"that check on {K.shape[0]:,} × {K.shape[1]:,}"
    return Line(work, f"{found:.2e}", f"from LAPACK's solution {true:.2e}", f"{found / true:.2f}×")


def terabyte(parent, stations=120_000, shape=(128, 136, 140)):
    with tempfile.TemporaryDirectory(dir=parent) as name:
        folder, survey = Path(name), hilly_gravity(stations, shape)
        need_disk(folder, 2e9)
        m, n = survey.A.shape
        with peak_memory() as peak:
            seconds, r = timed(lambda: one_call(survey, folder / "work"))
        M = ts.open_matrix(folder / "work" / "M.zarr")
        kept = f"`{M._facts()['wavelet']}` at `tol={r.plan.tol:g}`: {gb(M._store.nbytes)} stored"
        size = f"{4e-12 * m * n:.3f} TB"
        yield Line(f"{m:,} × {n:,} float32", size, kept, f"{M.ratio:,.0f}× smaller")
        yield within("peak memory", peak.total, 4e9)
        error, chi2, bare = checked(survey, M, r)
        ours = f"{seconds / 60:.1f} min, {r.passes} pass{'es' * (r.passes > 1)} over the rows"
        beside = f"one bare pass {bare / 60:.1f} min"
        yield at_most("the one call", ours, beside, seconds / bare, 2.5, "the time")
        yield Line("χ²", f"{r.chi2:.4f}", f"with the full matrix {chi2:.4f}", "")
        claimed, found = f"{r.model_error:.1e}", f"with the full matrix {error:.1e}"
        yield Line("model error", claimed, found, "", f"≤ {RTOL:g}", error <= RTOL)
        errors, tol = row_errors(survey, M), r.plan.tol
        rms = np.sqrt(np.mean(errors**2))
        found = f"{errors.size} true rows: {rms:.2%} RMS, {errors.max():.2%} at most"
        met = rms <= tol and errors.max() <= 2 * tol
        yield Line("row error", f"{M.error:.2%}", found, "", f"≤ {tol:.2%}, {2 * tol:.2%}", met)
        yield the_check_checked(folder)
