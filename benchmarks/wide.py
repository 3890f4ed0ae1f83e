"""Factors of matrices whose singular vectors fit in no process."""

import multiprocessing
import shutil
import tempfile
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import numpy as np

import terasolve as ts
from benchmarks.big import stages, within
from benchmarks.harness import DOCS, Line, need_disk, peak_memory, timed, workers
from benchmarks.workloads import workload_T


def few_passes(work, seconds, passes):
    return Line(work, f"{seconds:,.0f} s", "", f"{passes} passes", "≤ 10", passes <= 10)


def noise(start, stop):
    """Rows with a flat spectrum, which takes the most rounds to settle."""
    rows = [np.random.default_rng(row).random(2_000_000, "float32") for row in range(start, stop)]
    return np.stack(rows) - np.float32(0.5)


def factor_noise(rows, store):
    A = ts.from_rows(noise, shape=(rows, 2_000_000), dtype="float32")
    with peak_memory() as peak:
        seconds, S = timed(lambda: ts.svd(A, store, rank=100, memory="600MB"))
    return seconds, S.passes, peak.client


def short_sources(folder):
    for rows in (120, 500):
        # In a process of its own, so that the peak is that of this call alone.
        with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
            seconds, passes, peak = pool.submit(factor_noise, rows, folder / "short.zarr").result()
        shutil.rmtree(folder / "short.zarr")
        work = f'svd, rank 100 of {rows} × 2,000,000, `memory="600MB"`'
        yield few_passes(work, seconds, passes)
        yield within("its peak memory", peak, 600e6)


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
        yield few_passes("svd, passes over M", t2, S.passes)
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
        yield from short_sources(folder)
    finally:
        shutil.rmtree(folder)
