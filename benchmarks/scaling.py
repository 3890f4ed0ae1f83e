"""What grows with the rows, the blocks and the workers."""

import time

import numpy as np
import psutil

import terasolve as ts
from benchmarks.harness import Line, at_most, fresh, gb, peak_memory, timed, workers
from benchmarks.workloads import tabulated_gravity
from terasolve.cluster.dask_runner import choose_runner


def ones(start, stop):
    return np.ones((stop - start, 16))


def wide_ones(start, stop):
    return np.ones((stop - start, 1_000_000), "float32")


def scaling(folder):
    yield from more_rows(folder)
    with workers():
        A = ts.from_rows(ones, shape=(10_000, 16), block_rows=1)
        cpu, passes = time.process_time(), A._passes(choose_runner(), resident=0)
        seconds = timed(lambda: passes.fused(np.ones((16, 1))), 3)[0]
        cpu = (time.process_time() - cpu) / 3
        yield Line(
            "a pass over 10,000 trivial blocks",
            f"{seconds:.2f} s",
            "",
            f"{1e3 * cpu:.0f} ms of client and scheduler",
        )
        cpu = time.process_time()
        seconds = timed(lambda: ts.convert(A, fresh(folder / "tiny.zarr")))[0]
        cpu = time.process_time() - cpu
        yield Line(
            "writing 10,000 trivial blocks",
            f"{seconds:.1f} s",
            "",
            f"{cpu / 10:.2f} ms of client and scheduler a block",
        )
    with workers(8, "2GB"):
        passes = ts.from_rows(wide_ones, shape=(256, 1_000_000), dtype="float32")._passes(
            choose_runner(), resident=0
        )
        x = np.random.default_rng(0).standard_normal((1_000_000, 1))
        passes.fused(x)
        before = psutil.net_io_counters(pernic=True)["lo"].bytes_sent
        passes.fused(x)
        moved = psutil.net_io_counters(pernic=True)["lo"].bytes_sent - before
        yield Line(
            "bytes moved in a fused pass, 8 workers",
            f"{moved / 1e6:.0f} MB",
            "a vector is 8 MB",
            f"{moved / x.nbytes / 8:.2f} vectors a worker",
        )


def more_rows(folder):
    seconds, memory = [], "1GB"
    with workers(memory=memory) as client:
        for stations in (256, 2048, 20_480):
            survey = tabulated_gravity(folder, stations, (32, 64, 64))

            def job(survey=survey):
                M = ts.compress(
                    survey.A, fresh(folder / "M.zarr"), weights=survey.weights, memory=memory
                )
                ts.svd(M, fresh(folder / "S.zarr"), rank=64, power_iterations=2, memory=memory)

            with peak_memory(client) as peak:
                seconds.append(timed(job)[0])
    texts = f"{seconds[2]:.1f} s at m = 20,480", f"{seconds[1]:.1f} s at m = 2,048"
    yield at_most(
        'compress plus svd of 10× the rows, `memory="1GB"`',
        *texts,
        seconds[2] / seconds[1],
        11,
        "the time",
    )
    largest = max(peak.client, peak.worker)
    yield at_most("its largest process", gb(largest), "1 GB", largest / 1e9, 1, "the budget")
