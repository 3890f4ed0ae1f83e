"""The methods of Xiang and Zou, against the stacked least-squares problem."""

import numpy as np
import pytest
import scipy.linalg
from oracles import distance, entries, random, tikhonov

import terasolve as ts


def differences(n, order):
    return np.diff(np.eye(n), order, axis=0)


ROUGHNESS = {
    "first": differences(48, 1),
    "second": differences(48, 2),
    "sixth, with a larger null space": differences(48, 6),
    "taller than wide": ts.roughness((6, 8)).toarray(),
    "square and singular": ts.roughness((6, 8), "laplacian").toarray(),
    "invertible": np.eye(48) - 0.9 * np.eye(48, k=1),
}


@pytest.mark.parametrize("L", ROUGHNESS.values(), ids=ROUGHNESS)
@pytest.mark.parametrize("rank", [None, 30])
@pytest.mark.parametrize(("damping", "dtype"), [(0, "float64"), (0.01, "complex128")])
def test_standard_form(rng, L, rank, damping, dtype):
    A, b = random(rng, (30, 48), dtype), random(rng, 30)
    terms = {"smoothing": 2.0, "roughness": L, "damping": damping, "prior": random(rng, 48)}
    terms |= {"sigma": rng.uniform(1, 2, 30), "weights": rng.uniform(1, 2, 48)}
    r = ts.solve(A, b, method="standard-form", rank=rank, rtol=1e-8, **terms)
    assert distance(r.x, tikhonov(A, b, **terms)) < 1e-6
    assert r.chi2 == pytest.approx(np.mean(np.abs((A @ r.x - b) / terms["sigma"]) ** 2), rel=1e-5)


def test_null_space_that_the_data_do_not_see(rng):
    A, b, L = random(rng, (30, 48)), random(rng, 30), differences(48, 2)
    A -= A.mean(axis=1, keepdims=True)
    r = ts.solve(A, b, method="standard-form", smoothing=2.0, roughness=L, rank=30)
    stacked = np.vstack([A, 2**0.5 * L])
    assert distance(r.x, np.linalg.pinv(stacked, rcond=1e-10) @ np.r_[b, np.zeros(46)]) < 1e-7


@pytest.mark.parametrize("options", [{}, {"rank": 25}, {"rank": 25, "method": "gsvd"}])
def test_smoothing_by_gcv(options):
    p, L = ts.problems.classic("shaw", 120, noise=1e-3), differences(120, 2)
    A, values = entries(p.A), np.geomspace(1e-4, 1e2, 500)
    hats = (A @ np.linalg.solve(A.T @ A + t * L.T @ L, A.T) for t in values)
    best = values[
        np.argmin([np.sum((H @ p.b - p.b) ** 2) / (120 - np.trace(H)) ** 2 for H in hats])
    ]
    r = ts.solve(p.A, p.b, smoothing="gcv", roughness=L, **options)
    assert r.smoothing == pytest.approx(best, rel=0.05)
    assert (r.damping, r.curve.parameter) == (0, "smoothing")
    assert distance(r.x, tikhonov(A, p.b, 0, smoothing=r.smoothing, roughness=L)) < 5e-3


def test_a_known_mode_mends_the_subspace():
    p = ts.problems.classic("laplace-2", 200, noise=1e-4)
    options = {"method": "gsvd", "rank": 60, "damping": 0, "smoothing": 1e-3}
    with_mode = ts.solve(p.A, p.b, modes=np.ones(200), **options)
    with pytest.warns(ts.TerasolveWarning, match="too rough"):
        without = ts.solve(p.A, p.b, **options)
    assert distance(with_mode.x, p.x) < 0.01 < 0.3 < distance(without.x, p.x)


def test_truncated_gsvd(rng):
    A, b, L = random(rng, (30, 20)), random(rng, 30), differences(20, 1)
    G = scipy.linalg.eigh(L.T @ L, A.T @ A)[1][:, :6]
    r = ts.solve(A, b, roughness=L, truncation=6, rank=20)
    assert distance(r.x, G @ (G.T @ A.T @ b)) < 1e-9
