"""A matrix of data."""

import threading

import numpy as np
import pytest
from oracles import counted, distance, random, tikhonov
from processes import wait_until

import terasolve as ts


def test_32_columns_take_a_tenth_of_the_passes(small, rng):
    B = small.dense @ random(rng, (1920, 32)) * 100 + small.sigma * random(rng, (150, 32))
    terms = {"sigma": small.sigma, "weights": small.weights, "damping": 0.5, "prior": 3.0}
    terms["method"] = "iterative"
    A, rows = counted(small.dense)
    together, apart = ts.solve(A, B, **terms), [ts.solve(small.A, b, **terms) for b in B.T]
    assert rows.passes <= together.passes <= sum(r.passes for r in apart) / 100
    assert together.converged
    for x, own, r in zip(together.x.T, together.columns, apart, strict=True):
        assert distance(x, r.x) < 2e-6
        assert own.chi2 == pytest.approx(r.chi2, rel=1e-4)


@pytest.mark.parametrize("dtype", ["float64", "complex128"])
def test_dependent_and_zero_columns_are_deflated(rng, dtype, monkeypatch):
    A, widths = random(rng, (60, 90)), []
    B = random(rng, (60, 2), dtype) @ random(rng, (2, 9)) * np.logspace(-8, 8, 9)
    B[:, 4] = 0
    counting = ts.Operator._passes

    def watched(self, *arguments, **options):
        passes = counting(self, *arguments, **options)
        fused = passes.fused
        passes.fused = lambda x, **given: (widths.append(x.shape[1]), fused(x, **given))[1]
        return passes

    monkeypatch.setattr(ts.Operator, "_passes", watched)
    r = ts.solve(A, B, damping=20, method="iterative")
    assert np.median(widths) <= 3
    exact = np.column_stack([tikhonov(A, b, 20) for b in B.T])
    assert (np.linalg.norm(r.x - exact, axis=0) <= 1e-6 * np.linalg.norm(exact, axis=0)).all()


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"damping": "gcv"},
        {"damping": 0, "smoothing": 1},
        {"norm": 1, "bounds": (0, None), "rtol": None},
        {"smoothing_norm": 1, "smoothing": 5, "misfit": "huber"},
        {"norm": 1, "damping": 5, "smoothing": 100},
        {"rank": 20, "method": "factors"},
        {"outliers": 3, "damping": 1},
    ],
    ids=str,
)
def test_every_method_shares_its_passes(rng, options):
    p = ts.problems.classic("phillips", 40)
    B = p.b[:, None] * [1, 2, 3] + 0.5 * p.sigma * random(rng, (40, 3))
    terms = {"sigma": 3 * p.sigma, "rtol": 1e-5, **options}
    together, apart = ts.solve(p.A, B, **terms), [ts.solve(p.A, b, **terms) for b in B.T]
    assert distance(together.x, np.column_stack([r.x for r in apart])) < 1e-3
    assert together.passes <= 1.3 * max(r.passes for r in apart)


def test_refinement_shares_the_passes_over_the_full_matrix(small):
    M, (A, rows) = ts.compress(small.A, "M.zarr", weights=small.weights), counted(small.dense)
    terms = {"sigma": small.sigma, "weights": small.weights, "damping": 1.0}
    r = ts.solve(M, np.column_stack([small.b, small.b[::-1]]), refine=A, **terms)
    assert rows.passes <= r.passes <= 8
    assert distance(r.x[:, 1], ts.solve(small.A, small.b[::-1], **terms).x) < 1e-5


def test_a_suite_of_checkerboards(small):
    terms = {"sigma": small.sigma, "weights": small.weights, "damping": 1.0}
    suite = ts.appraisal.checkerboards(small.A, sizes=[2, 4, (8, 3, 5)], **terms)
    alone = ts.appraisal.checkerboard(small.A, size=4, **terms)
    assert distance(suite[1].x, alone.x) < 2e-3
    assert suite[0].solution.passes <= alone.solution.passes


def test_an_error_in_one_column_ends_them_all():
    before = threading.active_count()
    with pytest.raises(ts.TerasolveError, match=r"b\[:, 1\] must be finite"):
        ts.solve(np.eye(2), [[1, np.nan], [1, 1]], damping=1)
    with pytest.raises(ts.TerasolveError, match="not outliers"):
        ts.solve(np.eye(4), np.ones((4, 3)) * [0, 1e3, 0], damping=1e6, sigma=1, outliers=0.1)
    wait_until(lambda: threading.active_count() <= before)
