"""The stand-in for a compression's error, where rows keep nothing but a part that they share."""

import numpy as np
import pytest
from oracles import distance

import terasolve as ts

GRID = (32, 48)


def with_a_common_part(size):
    """Rows, their data, and the model at a damping of 25."""
    rng, cells = np.random.default_rng(0), np.indices(GRID).reshape(2, -1).T / GRID
    distances = np.linalg.norm(cells - rng.random((400, 1, 2)), axis=2)
    a = size + 1e-3 / (distances**2 + 0.01) ** 1.5
    b = a @ np.exp(-np.sum((cells - 0.4) ** 2, axis=1) / 0.02) + 0.5 * rng.standard_normal(400)
    return a, b, a.T @ np.linalg.solve(a @ a.T + 25 * np.eye(400), b)


@pytest.mark.parametrize("size", [30, 300])
def test_the_model_error_shows_that_the_rows_have_lost_their_differences(size):
    a, b, right = with_a_common_part(size)
    with pytest.warns(ts.TerasolveWarning, match="too rough"):
        r = ts.solve(ts.compress(a, "M.zarr", grid=GRID, tol=0.02), b, damping=25)
    assert 0.5 < r.model_error / distance(r.x, right) < 2


@pytest.mark.parametrize("size", [30, 3000])
def test_the_one_call_plans_for_what_tells_the_rows_apart(size):
    a, b, right = with_a_common_part(size)
    A = ts.from_rows(lambda i, j: a[i:j], shape=a.shape, dtype=a.dtype, version="1", grid=GRID)
    r = ts.solve(A, b, sigma=0.5, damping=100, rtol=0.05, store="work", memory="10MB")
    assert r.converged
    assert distance(r.x, right) < 0.05
    assert r.passes <= 5
