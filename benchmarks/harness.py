"""Clusters, clocks and memory gauges for the benchmarks."""

import multiprocessing
import os
import shutil
import time
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import psutil
from distributed import Client, LocalCluster

DOCS = Path(__file__).parents[1] / "docs"


@dataclass(frozen=True)
class Line:
    """One row of the table."""

    work: str
    ours: str
    peer: str
    result: str
    target: str = ""
    met: bool | None = None
    #: Whether it takes the place of the usual headings.
    heading: bool = False


def table_row(line):
    """The line in Markdown."""
    target = line.target + ("" if line.met in (None, True) else ", **missed**")
    return f"| {line.work} | {line.ours} | {line.peer} | {line.result} | {target} |"


def at_least(work, ours, peer, ratio, target, what="faster"):
    return Line(work, ours, peer, f"{ratio:,.1f}× {what}", f"≥ {target:g}×", ratio >= target)


def at_most(work, ours, peer, ratio, target, what):
    return Line(work, ours, peer, f"{ratio:,.2f}× {what}", f"≤ {target:g}×", ratio <= target)


@contextmanager
def workers(count=2, memory="10GB"):
    """The active client of new single-threaded worker processes, on loopback."""
    cluster = LocalCluster(
        n_workers=count,
        threads_per_worker=1,
        memory_limit=memory,
        host="127.0.0.1",
        dashboard_address="127.0.0.1:0",
        silence_logs="ERROR",
    )
    with cluster, Client(cluster) as client:
        yield client


def timed(function, repeats=1):
    """The shortest time of some calls, and the last call's result. Rivals get as many calls."""
    best = float("inf")
    for _ in range(repeats):
        started = time.perf_counter()
        result = function()
        best = min(best, time.perf_counter() - started)
    return best, result


def clocked(function):
    """One call's seconds, its result, and the CPU seconds of this process and its workers."""
    processes = [psutil.Process(), *psutil.Process().children(recursive=True)]

    def used():
        return sum(sum(process.cpu_times()[:2]) for process in processes)

    before = used()
    return *timed(function), used() - before


@dataclass
class Peak:
    """Resident bytes: of all processes together, of the client, and of the largest worker.

    ``unmapped`` is the total less the pages of mapped files, which the system can drop.
    """

    total: int = 0
    client: int = 0
    worker: int = 0
    unmapped: int = 0


@contextmanager
def peak_memory(client=None):
    """Watch this process and the workers from a process of its own."""
    pids = [os.getpid(), *(client.run(os.getpid).values() if client else ())]
    context = multiprocessing.get_context("spawn")
    ours, theirs = context.Pipe()
    watcher = context.Process(target=_watch, args=(pids, theirs), daemon=True)
    watcher.start()
    ours.recv()
    peak = Peak()
    try:
        yield peak
    finally:
        ours.send("stop")
        peak.total, peak.client, peak.worker, peak.unmapped = ours.recv()
        watcher.join()


def _watch(pids, pipe):
    processes, peaks = [psutil.Process(pid) for pid in pids], (0, 0, 0, 0)
    pipe.send("ready")
    while not pipe.poll(0.02):
        uses = [process.memory_info() for process in processes]
        sizes, mapped = [use.rss for use in uses], sum(getattr(use, "shared", 0) for use in uses)
        now = sum(sizes), sizes[0], max(sizes[1:], default=0), sum(sizes) - mapped
        peaks = tuple(map(max, peaks, now))
    pipe.send(peaks)


def fresh(path):
    """The path, emptied: a store that already holds the result would be reused."""
    shutil.rmtree(path, ignore_errors=True)
    return path


def need_disk(folder, nbytes):
    free = shutil.disk_usage(folder).free
    if free < 1.2 * nbytes:
        raise SystemExit(
            f"{folder} has {free / 1e9:.0f} GB free; this needs {nbytes / 1e9:.0f} GB."
        )


def gb(nbytes):
    return f"{nbytes / 1e9:.2f} GB"


def distance(found, expected):
    return np.linalg.norm(found - expected) / np.linalg.norm(expected)
