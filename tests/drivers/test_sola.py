import numpy as np
import pytest

import terasolve as ts
from terasolve.operators.maps import Matrix

GRID = ts.Grid((10, 12), edges=(np.arange(11.0) ** 1.2, np.arange(13.0)))
RNG = np.random.default_rng(0)
G, SIGMA, B = RNG.random((70, 120)) ** 8, RNG.uniform(0.5, 2, 70), RNG.random(70)


def test_it_solves_the_constrained_problem():
    cells, radii = [5, 64, 119], [1.5, 3, 2]
    found = ts.appraisal.sola(G, B, grid=GRID, cells=cells, radius=radii, eta=0.7, sigma=SIGMA)
    volumes = np.outer(*map(np.diff, GRID.edges)).ravel()
    north, east = (x.ravel() for x in np.meshgrid(*GRID.centers, indexing="ij"))
    sums = G.sum(axis=1)[:, None]
    kkt = np.block([[G / volumes @ G.T + np.diag((0.7 * SIGMA) ** 2), sums], [sums.T, 0]])
    for k, (cell, radius) in enumerate(zip(cells, radii, strict=True)):
        near = np.hypot(north - north[cell], east - east[cell]) <= radius
        x = np.linalg.solve(kkt, np.r_[G @ near / (volumes @ near), 1])[:-1]
        np.testing.assert_allclose(found.kernels[k], x @ G, atol=1e-6)
        assert found.std[k] == pytest.approx(np.linalg.norm(x * SIGMA), rel=1e-5)
        assert found.averages[k] == pytest.approx(x @ B, rel=1e-5)


def test_cells_share_their_passes(monkeypatch):
    calls, real = [], Matrix.fused
    monkeypatch.setattr(Matrix, "fused", lambda *a, **k: calls.append(1) or real(*a, **k))
    ts.appraisal.sola(G, grid=GRID, cells=5, radius=2, eta=0.7)
    one = len(calls)
    ts.appraisal.sola(G, grid=GRID, cells=range(0, 120, 6), radius=2, eta=0.7)
    assert 0 < len(calls) - one <= one


def test_a_cell_must_exist():
    with pytest.raises(ts.TerasolveError, match="below 120"):
        ts.appraisal.sola(G, cells=120, radius=1, eta=1)
