import numpy as np
import pytest
import scipy.linalg
from oracles import distance, entries, random

import terasolve as ts
from terasolve.cluster.dask_runner import choose_runner

METHODS = ["preconditioned", "penalty", "kkt"]


@pytest.mark.parametrize("times", [6, 7])
def test_convolution_is_a_sum_over_receivers_and_delays(rng, times):
    q, g = random(rng, (35, times, 3)), random(rng, (times, 3, 3))
    exact = sum(
        np.einsum("sj,tjk->stk", q[:, lag], np.roll(g, lag, axis=0)) for lag in range(times)
    )
    A, y = ts.problems.convolution(q), random(rng, q.size)
    assert distance(A @ g.ravel(), exact.ravel()) < 1e-14
    assert (A.H @ y) @ g.ravel() == pytest.approx(y @ exact.ravel())


def test_convolution_on_a_cluster(rng, client):
    A, g = ts.problems.convolution(random(rng, (70, 8, 3))), random(rng, (72, 2))
    passes = A._passes(choose_runner(), resident=0)
    assert passes.runner.workers == 2
    assert distance(passes.fused(g)[1], A.H @ (A @ g)) < 1e-14


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize(("damping", "smoothing"), [(0.3, 0), (0.3, 2), (0, 0)])
def test_the_three_formulations_agree_with_a_dense_solve(rng, method, damping, smoothing):
    A, first = (
        ts.problems.convolution(random(rng, (3, 8, 4))),
        np.abs(np.subtract.outer(*[range(4)] * 2)),
    )
    constraint = [ts.problems.causality(A.grid, first), ts.problems.reciprocity(A.grid)]
    b, sigma, prior = random(rng, 96), rng.uniform(0.5, 2, 96), 0.1 * random(rng, 128)
    terms = {"damping": damping, "smoothing": smoothing, "sigma": sigma, "prior": prior}
    r = ts.solve(
        A, b, constraint=constraint, method=method, rtol=1e-5, max_iterations=30_000, **terms
    )
    basis, matrix = scipy.linalg.orth((constraint[0] @ constraint[1]).toarray()), entries(A)
    rows = [
        matrix / sigma[:, None],
        damping**0.5 * np.eye(128),
        smoothing**0.5 * ts.roughness(A.grid).toarray(),
    ]
    stacked = np.vstack(rows) @ basis
    data = np.append((b - matrix @ prior) / sigma, np.zeros(len(stacked) - 96))
    assert r.converged
    assert distance(r.x, prior + basis @ np.linalg.lstsq(stacked, data)[0]) < (
        1e-3 if method == "penalty" else 1e-5
    )
    assert r.chi2 == pytest.approx(np.mean(((matrix @ r.x - b) / sigma) ** 2))


def test_luikens_example_5_3_1():
    A = ts.problems.convolution(np.array([[1.0, 0, 1], [0, 1, 0]])[:, None])
    b, terms = [1, 1, 1, 0, 1, 0], {"damping": 0, "constraint": ts.problems.reciprocity(A.grid)}
    symmetric = np.array([3, 2, 3, 2, 6, 2, 3, 2, 3]) / 6
    for method in ("preconditioned", "kkt"):
        np.testing.assert_allclose(ts.solve(A, b, method=method, **terms).x, symmetric, atol=1e-9)
    # His ρ = 1 weighs ‖X − Xᵀ‖², four times ‖(I − P) X‖². He prints X₂₃ and X₃₂ swapped: the
    # problem treats the first and third rows alike.
    loose, tight = (
        ts.solve(A, b, method="penalty", coupling=rho, **terms).x for rho in (4, 40_000)
    )
    np.testing.assert_allclose(loose, np.array([4, 3, 4, 2, 8, 2, 4, 3, 4]) / 8, atol=1e-9)
    np.testing.assert_allclose(tight, symmetric, atol=1e-4)


@pytest.mark.parametrize("method", METHODS)
def test_a_rule_under_a_constraint(rng, method):
    A = ts.problems.convolution(random(rng, (4, 8, 4)))
    P = ts.problems.reciprocity(A.grid)
    b = A @ (P @ random(rng, 128)) + 0.5 * random(rng, 128)
    r = ts.solve(A, b, sigma=0.5, constraint=P, method=method, rtol=1e-4, max_iterations=30_000)
    assert r.chi2 == pytest.approx(1, abs=2e-3)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"constraint": 2 * np.eye(2)}, "not an orthogonal projection"),
        ({"constraint": np.array([[1.0, 1], [0, 0]])}, "not an orthogonal projection"),
        ({"constraint": np.eye(3)}, "real 2 x 2 projection"),
        ({"constraint": np.full((2, 2), 0.5), "weights": [1, 2]}, "weights must be equal"),
        ({"method": "kkt"}, "needs a constraint"),
    ],
)
def test_refusals(options, message):
    with pytest.raises(ts.TerasolveError, match=message):
        ts.solve(np.eye(2), [1, 2], damping=1, **options)


def test_a_heavy_penalty_on_most_directions_is_left_as_one_cluster(rng):
    """A sketch of a few of its directions would make the iteration several times as long."""
    A, lags = ts.problems.convolution(random(rng, (6, 32, 12))), np.subtract.outer(*[range(12)] * 2)
    constraint = [ts.problems.causality(A.grid, 4 + 2 * abs(lags)), ts.problems.reciprocity(A.grid)]
    b, terms = random(rng, A.shape[0]), {"damping": 0.1, "constraint": constraint, "rtol": 1e-3}
    exact, loose = (ts.solve(A, b, method=method, **terms) for method in METHODS[:2])
    assert distance(loose.x, exact.x) < 3e-3
    assert loose.passes < 3 * exact.passes
