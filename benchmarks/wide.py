"""Factors of matrices whose singular vectors fit in no process."""

import shutil
import tempfile
from pathlib import Path

import numpy as np

import terasolve as ts
from benchmarks.big import stages, within
from benchmarks.harness import DOCS, need_disk, peak_memory, timed, workers
from benchmarks.workloads import workload_T


def paper_width(parent):
    folder = Path(tempfile.mkdtemp(dir=parent))
    try:
        need_disk(folder, 16e9)
        A, options = workload_T(8192), {"memory": "2GB"}
        with workers(memory="2GB") as client, peak_memory(client) as peak:
            t1, M = timed(lambda: ts.compress(A, folder / "M.zarr", tol=0.05, **options))
            t2, S = timed(
                lambda: ts.svd(
                    M, folder / "S.zarr", rank=200, oversampling=40, power_iterations=2, **options
                )
            )
            damping = 0.01 * S.s[0] ** 2
            t3, board = timed(
                lambda: ts.appraisal.checkerboard(
                    M, damping=damping, size=(37, 6, 32, 32), amplitude=0.01, rtol=0.01, **options
                )
            )
        yield from stages(M, S, board.solution, (t1, t2, t3))
        yield within("peak memory, a worker", peak.worker, 2e9)
        yield within("peak memory, the client", peak.client, 2e9)
        # Three faces along the equator, in the layer at about 120 km.
        maps = {
            name: np.hstack(A.grid.to_cells(model)[4, [0, 1, 2]]).ravel()
            for name, model in [("true", board.true), ("recovered", board.x)]
        }
        ts.plot.slices(maps, (128, 384), label="slowness anomaly").savefig(
            DOCS / "checkerboard.png", dpi=90
        )
    finally:
        shutil.rmtree(folder)
