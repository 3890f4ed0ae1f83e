"""kill -9 and SIGTERM, on real processes."""

import multiprocessing
import os
import signal
import time
import zlib
from contextlib import suppress
from pathlib import Path

import numpy as np
import psutil
from distributed import Client
from oracles import distance, fatal_rows, random
from processes import latest, wait_until

import terasolve as ts
from terasolve.cli import main


def test_a_worker_killed_in_each_stage_changes_nothing(start_cluster, rng):
    matrix, b = random(rng, (300, 1500)), random(rng, 300)
    A = ts.from_rows(fatal_rows(matrix, Path("kill").resolve()), shape=matrix.shape, block_rows=30)
    stages = [
        lambda: ts.compress(A, "M.zarr", tol=0.001) @ np.ones(1500),
        lambda: ts.svd(A, "S.zarr", rank=5, power_iterations=1, memory="8MB").s,
        lambda: ts.solve(A, b, damping=3000.0, memory="8MB").x,
    ]
    expected = [stage() for stage in stages]
    with start_cluster(2) as cluster, Client(cluster) as client:
        for stage, result in zip(stages, expected, strict=True):
            client.wait_for_workers(2)
            Path("kill").touch()
            assert distance(stage(), result) < 1e-6
            assert not Path("kill").exists()


def test_the_driver_killed_at_20_random_moments(example, gives_nightly_model):
    # Drivers are forked after the imports, so that the kills land in the work.
    context = multiprocessing.get_context("forkserver")
    context.set_forkserver_preload(
        ["terasolve.cli.files", "terasolve.job.run", "matplotlib.figure"]
    )

    def drive(folder):
        driver = context.Process(
            target=main, args=(["run", str(Path(folder, "nightly.toml").resolve())],)
        )
        driver.start()
        wait_until(lambda: any(Path(folder).glob("results/.claim*")) or not driver.is_alive())
        return driver

    def let_work(driver, seconds):
        """Time is the driver's CPU time, which other work on the machine hardly changes."""
        spent = 0.0
        with suppress(psutil.NoSuchProcess):
            process = psutil.Process(driver.pid)
            started = sum(process.cpu_times()[:2])
            while spent < seconds and driver.is_alive():
                time.sleep(0.01)
                spent = max(spent, sum(process.cpu_times()[:2]) - started)
        return spent

    example("timed")
    whole = let_work(drive("timed"), np.inf)
    # Most of a run is figures. The moments are spread so that every stage gets some.
    moments = whole * np.random.default_rng(0).random(20) ** 2
    killed = 0
    for number, (first, second) in enumerate(moments.reshape(10, 2)):
        folder = f"survey{number}"
        example(folder)
        for moment, kind in [(first, signal.SIGKILL), (second, signal.SIGTERM)][
            :: 1 - 2 * (number % 2)
        ]:
            driver = drive(folder)
            let_work(driver, moment)
            if driver.is_alive():
                os.kill(driver.pid, kind)
                killed += 1
            driver.join()
            if Path(folder, "results/latest").exists():
                run, record = latest(f"{folder}/results")
                assert record["status"] == "complete"
                assert {
                    name: zlib.crc32(Path(run, name).read_bytes()) for name in record["files"]
                } == record["files"]
        done = len(list(Path(folder).glob("results/M.zarr/blocks/*/zarr.json")))
        record = ts.run(f"{folder}/nightly.toml").record
        assert record["stages"]["compress"]["rows_read"] == 240 - 40 * done
        gives_nightly_model(f"{folder}/results")
    assert killed >= 15
