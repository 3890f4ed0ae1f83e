import subprocess
import sys
from pathlib import Path

import numpy as np
import pylops
import pytest
from oracles import distance, random, tikhonov

import terasolve as ts

SIMPEG = """
import discretize, numpy as np
from simpeg import maps
from simpeg.potential_fields import gravity

mesh = discretize.TensorMesh([[(20, 16)], [(20, 12)], [(10, 8)]], origin="CCN")
active = mesh.cell_centers[:, 2] < -10 + mesh.cell_centers[:, 0] / 10
rng = np.random.default_rng(0)
stations = rng.uniform((-140, -100, 15), (140, 100, 20), (80, 3))
survey = gravity.Survey(gravity.SourceField([gravity.Point(stations, components="gz")]))
model = np.exp(-np.sum((mesh.cell_centers[active] - (30, 0, -40)) ** 2, axis=1) / 2000)
options = dict(survey=survey, rhoMap=maps.IdentityMap(nP=int(active.sum())))
options.update(active_cells=active, store_sensitivities="disk")

simulation = gravity.Simulation3DIntegral(mesh, engine="choclo", sensitivity_path="raw", **options)
data = simulation.dpred(model)
gravity.Simulation3DIntegral(mesh, engine="geoana", sensitivity_path="npy/", **options).G
np.savez("simpeg.npz", data=data, model=model, active=active)

import simpeg.dask
gravity.Simulation3DIntegral(mesh, sensitivity_path="G.zarr", **options).G
"""


def test_sensitivities_that_simpeg_wrote():
    # In a process of its own, since simpeg.dask patches SimPEG's classes.
    subprocess.run([sys.executable, "-c", SIMPEG], check=True)
    known = np.load("simpeg.npz")
    grid, b = ts.Grid((8, 12, 16), active=known["active"]), known["data"]
    (zarr,) = [file.parent for file in Path("G.zarr").rglob("zarr.json")]
    sources = {
        "raw": {"shape": (80, grid.columns), "dtype": "float32"},
        "npy/sensitivity.npy": {},
        zarr: {},
    }
    for path, options in sources.items():
        M = ts.compress(ts.open_matrix(path, grid=grid, **options), "M.zarr", tol=0.01)
        assert distance(M @ known["model"], b) < 0.01
        assert ts.solve(M, b, sigma=0.02 * np.abs(b).max()).chi2 == pytest.approx(1, abs=1e-3)


def test_pylops_solver_on_our_operator(small):
    M = ts.compress(small.A, "M.zarr", tol=1e-4)
    # CGLS drifts away if it is run on long after it has converged, so it is given a tolerance.
    x = pylops.optimization.basic.cgls(
        pylops.aslinearoperator(M), small.b, np.zeros(1920), niter=300, damp=1e-2, tol=1e-20
    )[0]
    assert distance(x, tikhonov(small.dense, small.b, 1e-4)) < 1e-3


def test_our_solver_on_pylops_operators(rng):
    blur = pylops.signalprocessing.Convolve1D(60, np.hanning(9), offset=4)
    rough, b = pylops.FirstDerivative(60, kind="forward"), random(rng, 60)
    r = ts.solve(
        blur, b, damping=0.01, smoothing=2.0, roughness=rough, preconditioner=ts.svd(blur, rank=10)
    )
    assert (
        distance(r.x, tikhonov(blur.todense(), b, 0.01, smoothing=2.0, roughness=rough.todense()))
        < 1e-5
    )
