"""Workers that lag or join. Rows come from a simulated slow source, so few cores are enough."""

import math
import os
import time
from pathlib import Path
from threading import Thread
from unittest import mock

import numpy as np

import terasolve as ts
from benchmarks.harness import Line, at_least, fresh, timed, workers
from terasolve.cluster import deal
from terasolve.cluster.dask_runner import choose_runner

SLOWDOWN, PASSES = 5, 15


def waiting_rows(blocks, seconds, slow=None, started=None):
    """Each block takes so long to read, and holds the number of the process that read it."""

    def rows(start, stop):
        if started:
            started.touch()
        time.sleep(seconds * (SLOWDOWN if os.getpid() == slow else 1))
        return np.full((stop - start, 16), float(os.getpid()))

    return ts.from_rows(rows, shape=(blocks, 16), block_rows=1)


def elastic(folder):
    yield from one_slow_worker()
    yield from joining(Path(folder))


def one_slow_worker():
    with workers(4, "2GB") as client:
        A = waiting_rows(96, 0.01, slow=min(client.run(os.getpid).values()))
        A @ np.ones(16)

        def passes():
            ready = A._passes(choose_runner(), resident=0)
            for _ in range(PASSES):
                ready.fused(np.ones((16, 1)))

        ours = timed(passes)[0]
        with mock.patch.object(deal, "_WORTH_DEALING", math.inf):
            even = timed(passes)[0]
    work = f"{PASSES} streamed passes, one of 4 workers reading {SLOWDOWN}× slower"
    yield at_least(work, f"{ours:.1f} s", f"{even:.1f} s dealt evenly", even / ours, 2)


def joining(folder):
    started = (folder / "started").resolve()
    with workers(1, "2GB") as client:
        (first,) = client.run(os.getpid).values()

        def grow():
            while not started.exists():
                time.sleep(0.05)
            client.cluster.scale(6)

        Thread(target=grow, daemon=True).start()
        A = waiting_rows(400, 0.15, started=started)
        seconds, stored = timed(lambda: ts.convert(A, fresh(folder / "joined.zarr")))
    started.unlink()
    readers = stored @ np.eye(16)[0]
    busy = len(set(readers))
    yield Line(
        "convert of 400 blocks, scaled from 1 to 6 workers once it has begun",
        f"{seconds:.0f} s; {np.mean(readers != first):.0%} of the blocks by those that joined",
        "60 s of reading for one worker",
        f"{busy} of 6 workers had work",
        "6",
        busy == 6,
    )
