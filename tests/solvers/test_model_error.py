import re
import warnings

import numpy as np
import pytest
import scipy.sparse
from oracles import WideTikhonov, dense, distance, tikhonov

import terasolve as ts


@pytest.fixture(scope="module")
def survey():
    problem = ts.problems.gravity_survey(300, shape=(12, 20, 28))
    matrix = dense(problem.A)
    return (
        problem,
        ts.open_matrix(matrix, grid=problem.A.grid),
        WideTikhonov(matrix, problem.b, problem.sigma, problem.weights),
    )


def solve_listening(operator, problem, damping):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        r = ts.solve(
            operator,
            problem.b,
            sigma=problem.sigma,
            weights=problem.weights,
            damping=damping,
            rtol=1e-4,
        )
    return r, " ".join(str(warning.message) for warning in caught)


@pytest.mark.parametrize("tol", [0.001, 0.01, 0.1])
def test_compressed(survey, tol):
    problem, A, exact = survey
    M = ts.compress(A, "M.zarr", tol=tol, weights=problem.weights)
    for share in 10.0 ** -np.arange(2, 8):
        r, said = solve_listening(M, problem, share * exact.values[-1])
        true = distance(r.x, exact.model(r.damping))
        assert true > 0.5 or true / 2 < r.model_error < 2 * true
        assert ("compress with tol=" in said) == (r.model_error > 0.1)
        assert true < 0.3 or said


@pytest.mark.parametrize("rank", [20, 80])
def test_low_rank(survey, rank):
    problem, A, exact = survey
    S = ts.svd(A, "S.zarr", rank=rank)
    for share in (1e-1, 1e-3, 1e-5):
        r, said = solve_listening(S, problem, share * exact.values[-1])
        true = distance(r.x, exact.model(r.damping))
        assert true / 4 < r.model_error < 4 * true
        assert ("use a rank of" in said) == (r.model_error > 0.1)


def test_following_the_advice_works(survey):
    problem, A, exact = survey
    damping = 1e-5 * exact.values[-1]
    said = solve_listening(
        ts.compress(A, "M.zarr", tol=0.1, weights=problem.weights), problem, damping
    )[1]
    M = ts.compress(
        A, "M.zarr", tol=float(re.search(r"tol=([\d.]*\d)", said)[1]), weights=problem.weights
    )
    assert distance(solve_listening(M, problem, damping)[0].x, exact.model(damping)) < 0.1
    said = solve_listening(ts.svd(A, rank=20), problem, damping)[1]
    S = ts.svd(A, rank=int(re.search(r"about (\d+)", said)[1]))
    assert distance(solve_listening(S, problem, damping)[0].x, exact.model(damping)) < 0.1


@pytest.mark.parametrize("smoothing", [0, 30.0])
def test_tall_sparse_tomography(smoothing):
    problem = ts.problems.crosswell(40, cells=15)
    matrix = problem.A @ np.eye(225)
    M = ts.compress(problem.A, "M.zarr", tol=0.02)
    r = ts.solve(M, problem.b, damping=30.0, smoothing=smoothing)
    true = distance(
        r.x, tikhonov(matrix, problem.b, 30.0, smoothing=smoothing, roughness=ts.roughness(M.grid))
    )
    assert true / 4 < r.model_error < 4 * true
    assert ts.solve(scipy.sparse.csr_array(matrix), problem.b, damping=30.0).model_error == 0
