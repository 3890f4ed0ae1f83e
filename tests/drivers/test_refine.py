import numpy as np
import pytest
import scipy.fft
from oracles import WideTikhonov, counted, distance, random, tikhonov

import terasolve as ts


def smoothed_oracle(matrix, b, sigma, shape):
    """For a smoothing equal to the damping. That is diagonal in the cosine basis: weights there."""
    axes = np.meshgrid(*(2 - 2 * np.cos(np.pi * np.arange(n) / n) for n in shape), indexing="ij")
    rotated = np.empty(matrix.shape)
    for rows in np.array_split(np.arange(len(matrix)), 16):
        cubes = matrix[rows].astype(float).reshape(-1, *shape)
        rotated[rows] = scipy.fft.dctn(cubes, axes=(1, 2, 3), norm="ortho").reshape(len(rows), -1)
    return WideTikhonov(rotated, b, sigma, np.sqrt(1 + sum(axes)).ravel())


def check(matrix, M, b, weights, exact, sigmas):
    # The roughness acts on the weighted model, which is what makes the oracle possible.
    shape, L = M.grid.shape, ts.roughness(M.grid.shape) * weights
    smoothed = smoothed_oracle(matrix / weights, b, exact.sigma, shape)
    for sigma in sigmas:
        damping = exact.rescaled(sigma).damping_for_fit()
        terms = {"sigma": sigma, "weights": weights, "damping": damping, "roughness": L}
        cosines = smoothed.rescaled(sigma).model(damping).reshape(shape)
        models = {
            0: exact.rescaled(sigma).model(damping),
            damping: scipy.fft.idctn(cosines, norm="ortho").ravel() / weights,
        }
        for smoothing, expected in models.items():
            A, rows = counted(matrix)
            r = ts.solve(M, b, refine=A, smoothing=smoothing, memory="2GB", **terms)
            assert smoothing or r.chi2 == pytest.approx(1, abs=1e-4)
            assert r.converged
            assert distance(r.x, expected) < 1e-5
            assert rows.passes <= r.passes <= 6


def test_gravity_survey(medium):
    p = medium
    check(p.dense, p.M, p.b, p.weights, WideTikhonov(p.dense, p.b, p.sigma, p.weights), [p.sigma])


def test_clear_lake(lake):
    check(lake.dense, lake.M, lake.b, lake.weights, lake.exact, [1.5, 0.7])


def test_a_rank_of_a_seventh_of_the_rows_cuts_the_iterations_fourfold(medium):
    M, b, terms = medium.M, medium.b, {"sigma": medium.sigma, "weights": medium.weights}
    terms["damping"] = ts.solve(M, b, rtol=0.1, **terms).damping
    plain = ts.solve(M, b, **terms)
    quick = ts.solve(M, b, preconditioner=ts.svd(M, rank=150), **terms)
    assert 4 * quick.iterations <= plain.iterations
    assert distance(quick.x, plain.x) < 2e-6


@pytest.mark.parametrize("dtype", ["float64", "complex128"])
@pytest.mark.parametrize(("damping", "smoothing"), [(0.1, 0), (0.1, 3), (0, 3)])
def test_the_answer_does_not_depend_on_the_preconditioner(rng, dtype, damping, smoothing):
    A, b = random(rng, (30, 50), dtype), random(rng, 30)
    terms = {
        "damping": damping,
        "smoothing": smoothing,
        "sigma": rng.uniform(1, 9, 30),
        "weights": rng.uniform(1, 9, 50),
    }
    exact = tikhonov(A, b, roughness=ts.roughness([50]), **terms)
    for S in (ts.svd(A, rank=20), ts.svd(random(rng, A.shape, dtype), rank=5)):
        assert distance(ts.solve(A, b, preconditioner=S, **terms).x, exact) < 1e-5


@pytest.mark.parametrize(
    "make",
    [lambda A, w: ts.compress(A, "M.zarr", tol=0.2, weights=w), lambda A, w: ts.svd(A, rank=100)],
)
def test_rough_operators_still_refine_to_the_answer(small, make):
    terms = {"sigma": small.sigma, "weights": small.weights, "damping": 1.0, "prior": 20.0}
    r = ts.solve(make(small.A, small.weights), small.b, refine=small.dense, **terms)
    assert (r.converged, r.chi2_from) == (True, "matrix")
    assert distance(r.x, tikhonov(small.dense, small.b, **terms)) < 3e-6


def test_discrepancy_is_that_of_the_full_matrix(small):
    M = ts.compress(small.A, "M.zarr", tol=0.1, weights=small.weights)
    terms = {"sigma": small.sigma, "weights": small.weights}
    r = ts.solve(M, small.b, refine=small.A, **terms)
    assert np.mean(((small.dense @ r.x - small.b) / small.sigma) ** 2) == pytest.approx(1, abs=0.02)
    assert distance(r.x, tikhonov(small.dense, small.b, r.damping, **terms)) < 3e-6


def test_unfinished_refinement_says_so(small):
    M = ts.compress(small.A, "M.zarr", tol=0.2)
    with pytest.warns(ts.TerasolveWarning, match="did not converge"):
        r = ts.solve(M, small.b, refine=small.A, damping=1e-9, max_iterations=2)
    # The third pass finds the residual of the model that the second left.
    assert (r.converged, r.passes) == (False, 3)


def test_zero_data(small):
    r = ts.solve(ts.compress(small.A, "M.zarr"), 0 * small.b, sigma=1.0, refine=small.A)
    assert r.converged
    assert not r.x.any()
