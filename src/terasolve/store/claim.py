"""One writer at a time, on any storage, with no lock that a dead writer could leave shut.

A writer puts a file of its own into the folder and then lists it. If it sees another live claim,
it withdraws. Two that start together cannot both miss each other, since each writes before it
looks. A claim is dead if its process is known to be gone, or if it has not been renewed in time.
"""

import json
import operator
import os
import random
import socket
import threading
import time
import uuid
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field, replace
from pathlib import Path

import psutil

from terasolve.errors import InfrastructureError, TerasolveError
from terasolve.store.location import Location
from terasolve.store.remote import UNCERTAIN, together

_PREFIX = ".claim-"
#: A claim from another machine lapses after this many seconds without renewal. It allows for
#: clocks that differ by a minute.
LEASE_SECONDS = 180.0
RENEWAL_SECONDS = LEASE_SECONDS / 9
_TRIES = 3
#: The time of boot is known to a whole second.
_CLOCK_STEP = 2.0
#: The claims of this process. One that it failed to delete is not among them.
_held: set[str] = set()


def is_claim(name: str) -> bool:
    """Whether a file is some run's claim."""
    return name.startswith(_PREFIX)


def is_leftover(name: str) -> bool:
    """Whether a file is a claim or a write that never finished, and so nobody's data."""
    return is_claim(name) or (name.startswith(".") and name.endswith(".partial"))


def is_free(folder: Location) -> bool:
    """Whether nobody's data are at this path."""
    asked = [folder.is_file, lambda: not all(map(is_leftover, folder.children()))]
    return not any(together(operator.call, asked))


def listing(folder: Location) -> dict[str, str]:
    """What is in a folder, with a stamp where that vouches for the content, or else "".

    An object store gives every file below, and guards their content itself. A disk does not, so
    it gives only the folder's own names.
    """
    if folder.is_local:
        return dict.fromkeys(folder.children(), "")
    if (found := folder.listing()) is None:
        raise TerasolveError(
            f"Cannot list {folder}, which writing there needs. Check the URL, and that the "
            "credentials allow listing (s3:ListBucket)."
        )
    return {name: "" if UNCERTAIN in stamp else stamp for name, stamp in found.items()}


@dataclass(frozen=True)
class Claim:
    """The right to write in a folder. Picklable, so that workers can check it too."""

    folder: Location
    name: str
    #: The folder's `listing` once it was claimed.
    found: Mapping[str, str] = field(default_factory=dict)

    def __reduce__(self) -> tuple[type["Claim"], tuple[Location, str]]:
        return Claim, (self.folder, self.name)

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
        _held.add(claim.name)
        found = _take(claim)
        renewer.start()
        yield replace(claim, found=found)
    finally:
        stop.set()
        if renewer.is_alive():
            renewer.join()
        _held.discard(claim.name)
        with suppress(TerasolveError):
            folder.remove_files([claim.name])


def _take(claim: Claim) -> dict[str, str]:
    folder = claim.folder
    for _ in range(_TRIES):
        _write(claim)
        found = listing(folder)
        others = [name for name in found if is_claim(name) and name != claim.name]
        holders = [holder for name in others if (holder := _live_holder(folder, name))]
        if not holders:
            folder.remove_files(others)
            return found
        folder.remove_files([claim.name])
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
        "since_boot": _since_boot(psutil.Process()),
        "renewed": time.time(),
    }
    (claim.folder / claim.name).write(json.dumps(holder).encode())


def _renew(claim: Claim, stop: threading.Event) -> None:
    while not stop.wait(RENEWAL_SECONDS):
        # A failed renewal is tried again. A lost claim is not brought back.
        with suppress(TerasolveError):
            claim.check()
            _write(claim)


def _live_holder(folder: Location, name: str) -> str | None:
    try:
        holder = json.loads((folder / name).read() or b"")
    except ValueError:
        return None
    alive = time.time() - holder["renewed"] < LEASE_SECONDS
    if holder["machine"] == _machine():
        alive = name in _held if holder["pid"] == os.getpid() else alive and _is_running(holder)
    return f"process {holder['pid']} on {holder['host']}" if alive else None


def _is_running(holder: Mapping[str, float]) -> bool:
    try:
        process = psutil.Process(int(holder["pid"]))
        started = _since_boot(process)
        # The start time tells a process or thread that has been given a dead one's number.
        same = abs(started - holder.get("since_boot", started)) < _CLOCK_STEP
        return bool(same and process.status() != psutil.STATUS_ZOMBIE)
    except psutil.NoSuchProcess:
        return False
    except psutil.AccessDenied:
        return True


def _since_boot(process: psutil.Process) -> float:
    """When it started, in seconds that do not move when the clock is set."""
    return float(process.create_time() - psutil.boot_time())


def _machine() -> str:
    """Names the processes that this one can see; containers on a host each have their own."""
    try:
        boot = Path("/proc/sys/kernel/random/boot_id").read_text().strip()
        return f"{socket.gethostname()} {boot} {os.readlink('/proc/self/ns/pid')}"
    except OSError:
        return f"{socket.gethostname()} {uuid.getnode()}"
