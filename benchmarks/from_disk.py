"""The exact model of a 34 GB matrix on disk."""

import tempfile
from pathlib import Path

import zarr

import terasolve as ts
from benchmarks.big import stages, within
from benchmarks.harness import Line, gb, need_disk, peak_memory, timed, workers
from benchmarks.workloads import tabulated_gravity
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
        with workers(memory="2GB") as client, peak_memory(client) as peak:
            t1, M = timed(
                lambda: ts.compress(A, folder / "M.zarr", weights=survey.weights, memory="2GB")
            )
            t2, r = timed(lambda: ts.solve(M, survey.b, refine=A, rtol=1e-4, memory="2GB", **terms))
        yield Line(
            f"{shape[0]:,} × {shape[1]:,} in Zarr", f"{gb(array.nbytes_stored())} on disk", "", ""
        )
        yield from stages(M, None, r, (t1, t2))
        yield within("peak memory, a worker", peak.worker, 2e9)
        yield within("peak memory, the client", peak.client, 2e9)
