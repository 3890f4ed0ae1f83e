"""The exact model of a 34 GB matrix on disk."""

import tempfile
from dataclasses import replace
from pathlib import Path

import dask.array
import zarr

import terasolve as ts
from benchmarks.big import within
from benchmarks.harness import Line, at_most, gb, need_disk, peak_memory, timed, workers
from benchmarks.workloads import tabulated_gravity, warm_up
from terasolve.cluster.threads import side_by_side


def from_disk(parent):
    with tempfile.TemporaryDirectory(dir=parent) as name:
        folder, stations = Path(name), 65_536
        need_disk(folder, 35e9)
        survey = tabulated_gravity(folder, stations, (32, 64, 64), heights=16)
        shape, make_rows = survey.A.shape, survey.A._blocks[0].source.make_rows
        array = zarr.create_array(
            folder / "G.zarr", shape=shape, chunks=(128, shape[1]), dtype="float32"
        )
        side_by_side(
            lambda i: array.__setitem__(slice(i, i + 128), make_rows(i, i + 128)),
            range(0, stations, 128),
            2,
        )
        A, terms = (
            ts.open_matrix(folder / "G.zarr", grid=survey.A.grid),
            {"sigma": survey.sigma, "weights": survey.weights},
        )
        corners = dask.array.from_zarr(folder / "G.zarr").map_blocks(
            lambda block: block[:1, :1].copy(), chunks=(1, 1)
        )
        with workers(memory="2GB"):
            # So that compiling is not timed.
            warm_up(folder)
            reading = timed(corners.compute)[0]
        with workers(memory="2GB") as client, peak_memory(client) as peak:
            options = {"store": folder / "work", "rtol": 1e-4, "memory": "2GB"}
            seconds, r = timed(lambda: ts.solve(A, survey.b, **terms, **options))
        M = ts.open_matrix(r.plan.compressed)
        yield Line(
            f"{shape[0]:,} × {shape[1]:,} in Zarr", f"{gb(array.nbytes_stored())} on disk", "", ""
        )
        yield Line("the plan", f"tol {r.plan.tol:g}, {gb(M._store.nbytes)} stored", "", "")
        outcome = f"{seconds:.0f} s: χ² {r.chi2:.3f}, {r.passes} passes, error {r.model_error:.1e}"
        line = at_most(
            "the one call, to a model within 1e-4",
            outcome + ("" if r.converged else ", not converged"),
            f"one read with zarr-python {reading:.0f} s",
            seconds / reading,
            3,
            "the time",
        )
        yield replace(line, met=line.met and r.converged)
        yield within("peak memory, a worker", peak.worker, 2e9)
        yield within("peak memory, the client", peak.client, 2e9)
