"""A job's output folder: its stores, a folder for each run, and ``latest``."""

import json
import re
import uuid
import zlib
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from datetime import UTC, datetime

from terasolve.errors import TerasolveError
from terasolve.job.spec import FORMAT_VERSION
from terasolve.store.chunks import Json
from terasolve.store.claim import Claim, claiming, is_leftover
from terasolve.store.location import Location

_MARKER, _LATEST, _RUNS, RECORD = "terasolve.json", "latest", "runs", "record.json"
_RUN = re.compile(r"\d{8}T\d{6}\.\d{3}Z-[0-9a-f]{4}")


class History:
    def __init__(self, claim: Claim) -> None:
        self._claim, self.root = claim, claim.folder
        now = datetime.now(UTC)
        self.name = f"{now:%Y%m%dT%H%M%S}.{now.microsecond // 1000:03d}Z-{uuid.uuid4().hex[:4]}"
        self.folder = self.root / _RUNS / self.name

    def latest(self) -> str | None:
        """The name of the last complete run."""
        name = (
            ((self.root / _LATEST).read() or b"")
            .decode(errors="replace")
            .strip()
            .removeprefix(f"{_RUNS}/")
        )
        return name if _RUN.fullmatch(name) else None

    def reusable(self, key: str) -> tuple[Json, dict[str, bytes]] | None:
        """The latest run's record and files, if it solved this very problem and they are whole."""
        folder = self.root / _RUNS / str(self.latest())
        try:
            record = json.loads((folder / RECORD).read() or b"")
            if record["key"] != key:
                return None
            files = {name: (folder / name).read() or b"" for name in record["files"]}
            whole = all(zlib.crc32(files[name]) == crc for name, crc in record["files"].items())
        except (ValueError, KeyError):
            return None
        return (record, files) if whole else None

    def write(self, record: Json, files: Mapping[str, bytes]) -> None:
        """This run's files, and then its record."""
        self.folder.write_all(files)
        record["files"] = {name: zlib.crc32(content) for name, content in files.items()}
        (self.folder / RECORD).write(json.dumps(record, indent=2, default=str).encode())

    def publish(self) -> None:
        self._claim.check()
        (self.root / _LATEST).write(f"{_RUNS}/{self.name}\n".encode())

    def prune(self, keep: int) -> None:
        """Delete all but the newest runs. The latest complete one always stays."""
        runs = [name for name in (self.root / _RUNS).children() if _RUN.fullmatch(name)]
        for name in set(runs[:-keep]) - {self.latest(), self.name}:
            (self.root / _RUNS / name).remove()


@contextmanager
def new_run(root: Location) -> Iterator[History]:
    """Claim an output folder, which must be free or be a job's."""
    marker = (root / _MARKER).read()
    if marker is None and (root.is_file() or not all(map(is_leftover, root.children()))):
        raise TerasolveError(
            f"{root} holds other files, so it is left as it is. Choose another output."
        )
    ours = json.dumps({"format_version": FORMAT_VERSION, "kind": "job output"}).encode()
    if marker not in (None, ours):
        raise TerasolveError(f"{root} was written by another version of terasolve. Upgrade.")
    with claiming(root) as claim:
        if marker is None:
            (root / _MARKER).write(ours)
        yield History(claim)
