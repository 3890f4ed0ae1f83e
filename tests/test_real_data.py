import numpy as np
import pytest
import scipy.io
import scipy.sparse
from oracles import distance, tikhonov
from scipy.sparse.linalg import spsolve

import terasolve as ts


def test_australian_surface_waves(public_data):
    """Magrini et al. (2023)."""
    folder = public_data / "sw_australia_5s"
    d, published = (ts.read_vector(folder / "data.npz", column=c) for c in ("slowness", "model"))
    A, roughness = (ts.open_matrix(folder / f"{name}.npz") for name in ("jacobian", "roughness"))
    r = ts.solve(A, d, damping=0, smoothing=0.015**2, roughness=roughness, prior=d.mean())

    G, R = (scipy.sparse.load_npz(folder / f"{name}.npz") for name in ("jacobian", "roughness"))
    change = spsolve((G.T @ G + 0.015**2 * R.T @ R).tocsc(), G.T @ (d - d.mean()))
    assert r.converged
    assert distance(r.x - d.mean(), change) < 1e-6
    assert distance(r.x, published) == pytest.approx(1.9e-3, rel=0.05)
    assert distance(r.x - d.mean(), published - d.mean()) == pytest.approx(5.0e-2, rel=0.05)


@pytest.mark.parametrize("name", ["illc1033", "illc1850", "well1033", "well1850"])
@pytest.mark.parametrize("damping", [1e-2, 1e-8])
def test_harwell_boeing_least_squares(public_data, name, damping):
    A, b = (
        scipy.io.mmread(public_data / "hb_lsq" / f"{name}{end}.mtx.gz") for end in ("", "_rhs1")
    )
    r = ts.solve(A, b, damping=damping)
    assert r.converged
    assert distance(r.x, tikhonov(A, b.ravel(), damping)) < 1e-6


def test_clear_lake_gravity_on_a_cluster_and_s3(lake, client, s3):
    url, options = s3
    A, b, weights, exact = lake.A, lake.b, lake.weights, lake.exact
    terms = {"sigma": 1.5, "weights": weights, "damping": exact.damping_for_fit()}

    ts.compress(A, f"{url}/M.zarr", tol=0.01, weights=weights, storage_options=options)
    M = ts.open_matrix(f"{url}/M.zarr", storage_options=options)
    S = ts.svd(M, f"{url}/S.zarr", rank=200)
    r = ts.solve(M, b, **terms)

    assert r.converged
    assert r.chi2 == pytest.approx(1, rel=0.05)
    assert distance(r.x, exact.model(terms["damping"])) < 0.03
    probe = np.asarray(S.Vt[0])
    assert np.linalg.norm(exact.matrix @ probe) == pytest.approx(S.s[0], rel=0.01)
