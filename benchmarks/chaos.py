"""Jobs on unreliable storage, whose workers and client are killed at random."""

import io
import json
import multiprocessing
import os
import random
import signal
import sys
import time
from collections import Counter
from contextlib import suppress
from dataclasses import dataclass, field
from itertools import count

import dask.config
import numpy as np
import s3fs

import terasolve as ts
from benchmarks.harness import Line, distance, workers
from benchmarks.s3 import far_bucket
from terasolve.cli import main

KILLS, SPOILED, SEED, RTOL = 200, 0.05, 0, 1e-4
FILES, ROWS_A_FILE, CELLS = 8, 32, (8, 16, 32)
#: The longest wait for the next kill, as a share of the undisturbed job's time.
_GAP = 0.6
#: Kills in one job, after which it is left to finish; and the seconds that it then has.
_KILLS_A_JOB, _PATIENCE = 20, 300
_TRY_AGAIN = 4

# With so little memory, the workers make the passes and read the source in each.
JOB = """
format_version = 1
output = "{output}"
matrix = {{ source = "blocks/*.npy", grid = {cells} }}
data = {{ b = "b.npy", sigma = {sigma} }}
model = {{ weights = "weights.npy" }}
cluster = {{ address = "{address}", memory = "8MB" }}
compress = {{ tol = 0.01 }}
svd = {{ rank = 16, power_iterations = 1 }}
solve = {{ damping = {damping}, rtol = {rtol}, refine = true, preconditioner = true }}
report = {{ checkerboard = false }}
"""


@dataclass
class Tally:
    killed: Counter = field(default_factory=Counter)
    #: The stage that each kill fell in.
    stages: Counter = field(default_factory=Counter)
    #: The exit codes of the runs that ended by themselves.
    codes: Counter = field(default_factory=Counter)
    hung: int = 0


def chaos(folder):
    kills, spoiling = random.Random(SEED), random.Random(SEED + 1)
    tally, spoiled, distances, damaged = Tally(), [], [], []

    def spoil(request):
        if spoiling.random() >= SPOILED:
            return None
        spoiled.append(spoiling.choice([spoiling.random(), "slow down", "error", "reset", "cut"]))
        return spoiled[-1]

    # A local cluster gives up a nanny whose worker is killed again while it starts.
    dask.config.set({"distributed.deploy.lost-worker-timeout": "1h"})
    with far_bucket() as (bucket, proxy, direct), workers(memory="2GB") as client:
        storage = s3fs.S3FileSystem(**direct, use_listings_cache=False)
        keys = put_survey(storage, bucket) | {"address": client.scheduler.address, "rtol": RTOL}

        def new_job(output):
            storage.pipe(f"{bucket}/job.toml", JOB.format(output=output, **keys).encode())
            return Job(f"{bucket}/job.toml", folder / f"chaos-{output}.log", client.cluster)

        def model(output):
            run = storage.cat_file(f"{bucket}/{output}/latest").decode().strip()
            return np.load(io.BytesIO(storage.cat_file(f"{bucket}/{output}/{run}/model.npy")))

        for output in ("warm", "calm"):
            started = time.monotonic()
            assert new_job(output).finish([], kills, Tally()), "The undisturbed job failed."
        calm, expected = time.monotonic() - started, model("calm")
        proxy.requests.clear()
        proxy.fault, started = spoil, time.monotonic()
        for jobs in count(1):
            left = min(_KILLS_A_JOB, KILLS - tally.killed.total())
            gaps, output = [kills.uniform(0, _GAP * calm) for _ in range(left)], f"job{jobs}"
            if new_job(output).finish(gaps, kills, tally):
                distances.append(distance(model(output), expected))
                for store in ("M.zarr", "S.zarr"):
                    damaged += ts.verify(f"{bucket}/{output}/{store}", storage_options=direct)
                storage.rm(f"{bucket}/{output}", recursive=True)
            print(f"job {jobs}: {tally}, {distances[-1:]}", file=sys.stderr, flush=True)
            if tally.killed.total() == KILLS:
                break
        minutes, requests = (time.monotonic() - started) / 60, len(proxy.requests)

    yield Line(
        f"{jobs} jobs of {FILES * ROWS_A_FILE} × {np.prod(CELLS):,}, in {minutes:.0f} min",
        f"{tally.killed['worker']} workers and {tally.killed['client']} clients killed; "
        f"{len(spoiled):,} of {requests:,} requests spoiled",
        f"undisturbed, {calm:.0f} s a job",
        "kills in " + ", ".join(f"{stage} {n}" for stage, n in tally.stages.most_common()),
    )
    worst, others = max(distances, default=np.inf), set(tally.codes) - {0, _TRY_AGAIN}
    finished = f"{len(distances)} finished"
    yield Line("their models", finished, "the undisturbed one", f"at most {worst:.1e} away",
               f"≤ {RTOL:g}", worst <= RTOL and len(distances) == jobs)  # fmt: skip
    yield Line("their stores", "`verify`", "", f"{len(damaged)} damaged chunks", "0", not damaged)
    codes = ", ".join(f"code {code}: {n}" for code, n in sorted(tally.codes.items()))
    met = not (tally.hung or others)
    yield Line("their runs", codes, "", f"{tally.hung} hung", "none, and no code but 0 or 4", met)


def put_survey(storage, bucket):
    """Write the rows, in a file a day, and the vectors. Gives the job's keys that go with them."""
    survey = ts.problems.gravity_survey(FILES * ROWS_A_FILE, shape=CELLS)
    matrix = (survey.A.H @ np.eye(survey.A.shape[0], dtype="float32")).T
    days = {f"blocks/day{n:02}": rows for n, rows in enumerate(np.split(matrix, FILES))}
    for name, values in {"b": survey.b, "weights": survey.weights, **days}.items():
        with storage.open(f"{bucket}/{name}.npy", "wb") as file:
            np.save(file, np.ascontiguousarray(values))
    damping = ts.solve(matrix, survey.b, sigma=survey.sigma, weights=survey.weights).damping
    return {"cells": list(CELLS), "sigma": float(survey.sigma), "damping": float(damping)}


class Job:
    """`terasolve run`, started again after a kill or the code for "try again"."""

    def __init__(self, url, log, cluster):
        self.url, self.log, self.cluster = url, log, cluster
        # Clients are forked after their imports, so that the kills land in the work.
        self.context = multiprocessing.get_context("forkserver")
        self.context.set_forkserver_preload([__name__, "terasolve.job.run", "matplotlib.figure"])
        log.write_text("")

    def finish(self, gaps, chance, tally):
        """Whether it ended well, with a kill after each of these gaps for as long as it ran."""
        self.start()
        for gap in gaps:
            if (code := self.wait(gap, tally)) is not None:
                return code == 0
            pids = [nanny.pid for nanny in self.cluster.workers.values() if nanny.is_alive()]
            victim = chance.choice(["worker", "client"]) if pids else "client"
            tally.killed[victim] += 1
            tally.stages[self.stage()] += 1
            with suppress(ProcessLookupError):
                os.kill(chance.choice(pids) if victim == "worker" else self.run.pid, signal.SIGKILL)
            if victim == "client":
                self.run.join()
                self.start()
        if (code := self.wait(_PATIENCE, tally)) is None:
            tally.hung += 1
            self.run.kill()
        return code == 0

    def start(self):
        with self.log.open("a") as log:
            print(json.dumps({"stage": "opening"}), file=log)
        self.run = self.context.Process(target=_run, args=(self.url, self.log))
        self.run.start()

    def wait(self, seconds, tally):
        """The job's last exit code, or None if it still runs."""
        deadline = time.monotonic() + seconds
        while True:
            self.run.join(max(deadline - time.monotonic(), 0))
            if (code := self.run.exitcode) is not None:
                tally.codes[code] += 1
            if code != _TRY_AGAIN:
                return code
            self.start()

    def stage(self):
        lines = [line for line in self.log.read_text().splitlines() if '"stage"' in line]
        return json.loads(lines[-1])["stage"]


def _run(url, log):
    with open(log, "a") as file:
        os.dup2(file.fileno(), sys.stderr.fileno())
    main(["run", url, "--json-logs"])
