"""A terabyte of prism rows, from one call."""

import tempfile
from pathlib import Path

import numpy as np

import terasolve as ts
from benchmarks.big import stages, within
from benchmarks.harness import Line, need_disk, peak_memory, timed, workers
from benchmarks.workloads import tabulated_gravity


def terabyte(parent):
    with tempfile.TemporaryDirectory(dir=parent) as name:
        folder = Path(name)
        need_disk(folder, 8e9)
        survey = tabulated_gravity(folder, 120_000, (128, 128, 128))
        A, terms = survey.A, {"sigma": survey.sigma, "weights": survey.weights}
        with workers(memory="4.5GB") as client, peak_memory(client) as peak:
            t1, M = timed(lambda: ts.compress(A, folder / "M.zarr", weights=survey.weights))
            t2, S = timed(lambda: ts.svd(M, folder / "S.zarr", rank=64, memory="3GB"))
            t3, r = timed(lambda: ts.solve(M, survey.b, rtol=0.01, **terms))
        yield Line(
            f"{A.shape[0]:,} × {A.shape[1]:,} float32, rows cut from a table",
            f"{4e-12 * A.shape[0] * A.shape[1]:.3f} TB",
            "",
            "",
        )
        yield from stages(M, S, r, (t1, t2, t3))
        total = t1 + t2 + t3
        yield Line(
            "in all",
            f"{total / 60:.0f} min",
            "",
            "the solve does not use the factors",
            "≤ 60 min",
            total <= 3600,
        )
        yield within("peak memory, all processes", peak.total, 12e9)
        rows, units = (
            np.linspace(0, A.shape[0] - 1, 32).astype(int),
            np.zeros((A.shape[0], 32), "float32"),
        )
        units[rows, np.arange(32)] = 1
        exact = (
            np.vstack([A._blocks[0].source.make_rows(row, row + 1) for row in rows])
            / survey.weights
        )
        errors = np.linalg.norm((M.H @ units).T / survey.weights - exact, axis=1) / np.linalg.norm(
            exact, axis=1
        )
        rms = np.sqrt(np.mean(errors**2))
        yield Line(
            "true error of 32 sample rows",
            f"{rms:.2%} RMS, {errors.max():.2%} at most",
            "",
            "",
            "≤ 1 %, 2 %",
            rms <= 0.01 and errors.max() <= 0.02,
        )
