"""Real processes for the tests, all on loopback and all stopped by their own id."""

import json
import os
import socket
import subprocess
import sys
import time
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path

import fsspec
import psutil

DEPLOY = Path(__file__).parents[1] / "deploy"


def free_port():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        return probe.getsockname()[1]


def wait_until(condition, seconds=60):
    deadline = time.monotonic() + seconds
    while not (found := condition()):
        assert time.monotonic() < deadline, "waited too long"
        time.sleep(0.01)
    return found


def wait_for_port(port):
    def listening():
        with socket.socket() as probe:
            return probe.connect_ex(("127.0.0.1", port)) == 0

    wait_until(listening)


def environment(**extra):
    path = f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"
    return {**os.environ, "PATH": path, **extra}


@contextmanager
def background(command, **extra):
    quiet = {"stdout": subprocess.DEVNULL, "stderr": subprocess.DEVNULL}
    with subprocess.Popen(command, env=environment(**extra), **quiet) as process:
        try:
            yield process
        finally:
            with suppress(psutil.NoSuchProcess):
                for each in [*psutil.Process(process.pid).children(recursive=True), process]:
                    with suppress(psutil.NoSuchProcess):
                        each.kill()


def finished(command, code=0, **extra):
    done = subprocess.run(
        command, env=environment(**extra), capture_output=True, text=True, timeout=240
    )
    assert done.returncode == code, done.stderr
    return done


@contextmanager
def dask_cluster(protocol="tcp", worker_environment=None, **extra):
    """``dask scheduler`` and two ``dask worker``s, started separately. Yields the address."""
    port = free_port()
    address, private = (
        f"{protocol}://127.0.0.1:{port}",
        ["--no-dashboard", "--dashboard-address", "127.0.0.1:0"],
    )
    with ExitStack() as stack:
        stack.enter_context(background(["dask", "scheduler", "--host", address, *private], **extra))
        wait_for_port(port)
        worker = [
            "dask",
            "worker",
            address,
            "--host",
            "127.0.0.1",
            "--nthreads",
            "1",
            "--no-nanny",
            *private,
        ]
        for _ in range(2):
            stack.enter_context(background(worker, **extra, **worker_environment or {}))
        yield address


def latest(output):
    """The folder and the record of a job's last complete run."""
    with fsspec.open(f"{output}/latest", "rt", use_listings_cache=False) as pointer:
        folder = f"{output}/{pointer.read().strip()}"
    with fsspec.open(f"{folder}/record.json") as record:
        return folder, json.load(record)
