"""A job's output folder: its stores, a folder for each run, and ``latest``."""

import functools
import io
import json
import re
import uuid
import zlib
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from datetime import UTC, datetime
from typing import TypeAlias

import numpy as np

from terasolve.arrays import Array
from terasolve.errors import TerasolveError
from terasolve.fingerprint import fingerprint
from terasolve.job.spec import FORMAT_VERSION
from terasolve.store.chunks import Json
from terasolve.store.claim import RENEWAL_SECONDS, Claim, claiming, is_free, listing
from terasolve.store.location import Location
from terasolve.store.manifest import chunks_of, content_of, untouched

_MARKER, _LATEST, _RUNS, RECORD = "terasolve.json", "latest", "runs", "record.json"
MODEL = "model.npy"
_RUN = re.compile(r"\d{8}T\d{6}\.\d{3}Z-[0-9a-f]{4}")


@dataclass(frozen=True)
class Copy:
    """A file of an earlier run that is known to be whole, for the storage itself to copy."""

    path: str
    crc32: int


Files: TypeAlias = Mapping[str, bytes | Copy]


class History:
    """On an object store, the listing that took the claim tells what need not be read."""

    def __init__(self, claim: Claim, now: datetime) -> None:
        self._claim, self.root = claim, claim.folder
        self.name = f"{now:%Y%m%dT%H%M%S}.{now.microsecond // 1000:03d}Z-{uuid.uuid4().hex[:4]}"
        self.folder = self.root / _RUNS / self.name
        self._started = now
        #: The stamps of this run's files, if they are copies of the last one's.
        self._stamps: Json | None = None
        #: The manifests of the stores that this run has made or checked, by their names.
        self.stores: dict[str, Json] = {}

    @functools.cached_property
    def latest(self) -> str | None:
        """The name of the last complete run."""
        text = (self.root / _LATEST).read() if _LATEST in self._claim.found else None
        name = (text or b"").decode(errors="replace").strip().removeprefix(f"{_RUNS}/")
        return name if _RUN.fullmatch(name) else None

    @functools.cached_property
    def _last_record(self) -> Json:
        with suppress(ValueError):
            content = self.latest and (self.root / _RUNS / self.latest / RECORD).read()
            return dict(json.loads(content or b""))
        return {}

    def untouched(self, store: str, manifest: Json) -> set[str]:
        """The chunks of one of the job's stores that were whole when this run began."""
        return untouched(manifest, self._claim.found, f"{store}/")

    def content(self, store: str) -> str | None:
        """A store's fingerprint, if its files are as the latest run left them."""
        left = self._last_record.get("stores", {}).get(store, {})
        return left["content"] if left.get("files") == _files_of(store, self._claim.found) else None

    def reusable(self, key: str | None) -> tuple[Json, Files] | None:
        """The latest run's record and files, if it solved this very problem and they are whole."""
        record, folder = self._last_record if key else {}, f"{_RUNS}/{self.latest}"
        if not key or record.get("key") != key or MODEL not in record.get("files", {}):
            return None
        sums, known = record["files"], untouched(record, self._claim.found, f"{folder}/")
        files: dict[str, bytes | Copy] = {n: Copy(f"{folder}/{n}", sums[n]) for n in known}
        wanted = [name for name in sums if name not in known or name == MODEL]
        for name, content in zip(wanted, (self.root / folder).read_all(wanted), strict=True):
            if content is None or zlib.crc32(content.data) != sums[name]:
                return None
            files[name] = content.tobytes()
        self._stamps = record["stamps"] if known == sums.keys() else None
        return record, {name: files[name] for name in sums}

    def last_model(self, space: str) -> Array | None:
        """The latest run's model, if it is whole and its space has this fingerprint."""
        record = self._last_record
        if record.get("space") != space:
            return None
        content = (self.root / f"{_RUNS}/{self.latest}/{MODEL}").read()
        if content is None or zlib.crc32(content) != record.get("files", {}).get(MODEL):
            return None
        return np.asarray(np.load(io.BytesIO(content)))

    def write(self, record: Json, files: Files) -> None:
        """This run's files, and then its record."""
        copies = {name: file for name, file in files.items() if isinstance(file, Copy)}
        made = {name: file for name, file in files.items() if isinstance(file, bytes)}
        self.folder.write_all(made)
        self.root.copy_files({f"{_RUNS}/{self.name}/{n}": copy.path for n, copy in copies.items()})
        record["files"] = {n: zlib.crc32(made[n]) if n in made else copies[n].crc32 for n in files}
        if files and not self.root.is_local:
            record |= self._left_behind()
        (self.folder / RECORD).write(json.dumps(record, indent=2, default=str).encode())

    def _left_behind(self) -> Json:
        """What the next run's listing must show, for it to read no results and no stores."""
        if self._stamps and not self.stores:
            # Where a copy gets another stamp than its original, the next run reads it.
            return {"stamps": self._stamps, "stores": self._last_record.get("stores", {})}
        found = listing(self.root)
        stores = {
            name: {"content": content_of(manifest), "files": _files_of(name, found)}
            for name, manifest in self.stores.items()
            if chunks_of(manifest) <= untouched(manifest, found, f"{name}/")
        }
        return {"stamps": _below(f"{_RUNS}/{self.name}", found), "stores": stores}

    def publish(self) -> None:
        # A claim that is not yet due for renewal cannot have lapsed.
        if (datetime.now(UTC) - self._started).total_seconds() > RENEWAL_SECONDS:
            self._claim.check()
        (self.root / _LATEST).write(f"{_RUNS}/{self.name}\n".encode())
        self.latest = self.name

    def prune(self, keep: int) -> None:
        """Delete all but the newest runs. The latest complete one always stays."""
        names = [n.partition("/")[2] for n in self._claim.found if n.startswith(f"{_RUNS}/")]
        names = names or (self.root / _RUNS).children()
        runs = sorted({self.name, *filter(_RUN.fullmatch, (n.partition("/")[0] for n in names))})
        old = set(runs[:-keep]) - {self.latest, self.name}
        (self.root / _RUNS).remove_files([n for n in names if n.partition("/")[0] in old])


def _below(folder: str, found: Mapping[str, str]) -> dict[str, str]:
    return {n[len(folder) + 1 :]: stamp for n, stamp in found.items() if n.startswith(f"{folder}/")}


def _files_of(store: str, found: Mapping[str, str]) -> str:
    return fingerprint(_below(store, found))


@contextmanager
def new_run(root: Location) -> Iterator[History]:
    """Claim an output folder, which must be free or be a job's."""
    marker = (root / _MARKER).read()
    if marker is None and not is_free(root):
        raise TerasolveError(
            f"{root} holds other files, so it is left as it is. Choose another output."
        )
    ours = json.dumps({"format_version": FORMAT_VERSION, "kind": "job output"}).encode()
    if marker not in (None, ours):
        raise TerasolveError(f"{root} was written by another version of terasolve. Upgrade.")
    now = datetime.now(UTC)
    with claiming(root) as claim:
        if marker is None:
            (root / _MARKER).write(ours)
        yield History(claim, now)
