"""One writer at a time, on any storage, with no lock that a dead writer could leave shut.

A writer puts a file of its own into the folder and then lists it. If it sees another live claim,
it withdraws. Two that start together cannot both miss each other, since each writes before it
looks. A claim is dead if its process is known to be gone, or if it has not been renewed in time.
"""

import json
import os
import random
import socket
import threading
import time
import uuid
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path

import psutil

from terasolve.errors import InfrastructureError, TerasolveError
from terasolve.store.location import Location

_PREFIX = ".claim-"
#: A claim from another machine lapses after this many seconds without renewal. It allows for
#: clocks that differ by a minute.
LEASE_SECONDS = 180.0
_RENEWALS_A_LEASE = 9
_TRIES = 3


def is_leftover(name: str) -> bool:
    """Whether a file is a claim or a write that never finished, and so nobody's data."""
    return name.startswith(_PREFIX) or (name.startswith(".") and name.endswith(".partial"))


@dataclass(frozen=True)
class Claim:
    """The right to write in a folder. Picklable, so that workers can check it too."""

    folder: Location
    name: str

    def check(self) -> None:
        """Refuse to go on if the claim was lost, or if this process sees another folder."""
        if not (self.folder / self.name).is_file():
            raise InfrastructureError(
                f"This run's claim on {self.folder} cannot be seen from {socket.gethostname()}. "
                "Either a worker cannot see that path (use shared storage, or an s3:// URL), or "
                "the run stalled and another took the output over."
            )


@contextmanager
def claiming(folder: Location) -> Iterator[Claim]:
    claim, stop = Claim(folder, f"{_PREFIX}{uuid.uuid4().hex[:12]}"), threading.Event()
    renewer = threading.Thread(target=_renew, args=(claim, stop), daemon=True)
    try:
        _take(claim)
        renewer.start()
        yield claim
    finally:
        stop.set()
        if renewer.is_alive():
            renewer.join()
        with suppress(TerasolveError):
            (folder / claim.name).remove()


def _take(claim: Claim) -> None:
    folder = claim.folder
    for _ in range(_TRIES):
        _write(claim)
        others = [
            name for name in folder.children() if name.startswith(_PREFIX) and name != claim.name
        ]
        holders = [holder for name in others if (holder := _live_holder(folder / name))]
        if not holders:
            for name in others:
                (folder / name).remove()
            return
        (folder / claim.name).remove()
        time.sleep(random.uniform(0.02, 0.2))
    raise InfrastructureError(
        f"Another run is writing to {folder} ({holders[0]}). Wait for it, or choose another "
        "output. "
        f"If it has died, its claim lapses within {LEASE_SECONDS:.0f} s."
    )


def _write(claim: Claim) -> None:
    holder = {
        "host": socket.gethostname(),
        "machine": _machine(),
        "pid": os.getpid(),
        "started": psutil.Process().create_time(),
        "renewed": time.time(),
    }
    (claim.folder / claim.name).write(json.dumps(holder).encode())


def _renew(claim: Claim, stop: threading.Event) -> None:
    while not stop.wait(LEASE_SECONDS / _RENEWALS_A_LEASE):
        # A failed renewal is tried again. A lost claim is not brought back.
        with suppress(TerasolveError):
            claim.check()
            _write(claim)


def _live_holder(file: Location) -> str | None:
    try:
        holder = json.loads(file.read() or b"")
    except ValueError:
        return None
    alive = time.time() - holder["renewed"] < LEASE_SECONDS
    if holder["machine"] == _machine():
        try:
            process = psutil.Process(holder["pid"])
            # The start time tells a reused process number, and moves a little with the clock.
            same = alive or abs(process.create_time() - holder["started"]) < 2
            alive = same and process.status() != psutil.STATUS_ZOMBIE
        except psutil.NoSuchProcess:
            alive = False
        except psutil.AccessDenied:
            pass
    return f"process {holder['pid']} on {holder['host']}" if alive else None


def _machine() -> str:
    """Names the processes that this one can see; containers on a host each have their own."""
    try:
        boot = Path("/proc/sys/kernel/random/boot_id").read_text().strip()
        return f"{socket.gethostname()} {boot} {os.readlink('/proc/self/ns/pid')}"
    except OSError:
        return f"{socket.gethostname()} {uuid.getnode()}"
