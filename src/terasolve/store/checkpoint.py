"""Saving unfinished work often enough to matter, and seldom enough to cost little."""

import io
import json
import time
import zipfile
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from terasolve.arrays import Array
from terasolve.store.location import Location
from terasolve.store.manifest import FORMAT_VERSION

#: Work goes on for this many times as long as saving it takes.
_WORK_OVER_SAVING = 10
#: Until a save has been timed.
_BYTES_A_SECOND = 200e6


class Pace:
    """Says when another save is worth its cost."""

    def __init__(self) -> None:
        self._last, self._cost = time.monotonic(), 0.0

    def maybe(self, nbytes: int, save: Callable[[], object]) -> None:
        started = time.monotonic()
        if started - self._last >= _WORK_OVER_SAVING * max(self._cost, nbytes / _BYTES_A_SECOND):
            save()
            self._last = time.monotonic()
            self._cost = self._last - started


def save_state(file: Location, facts: Mapping[str, Any], arrays: Mapping[str, Array]) -> None:
    """One ``.npz`` file, which appears whole or not at all and carries its own checksums."""
    content, header = io.BytesIO(), json.dumps({**facts, "format_version": FORMAT_VERSION})
    np.savez(content, allow_pickle=False, facts=np.array(header), **arrays)
    file.write(content.getbuffer())


def load_state(file: Location) -> tuple[dict[str, Any], dict[str, Array]] | None:
    """None if there is no usable state, in which case the work is simply done again."""
    try:
        with np.load(io.BytesIO(file.read() or b"")) as saved:
            arrays = dict(saved)
        facts = json.loads(arrays.pop("facts").item())
    except (ValueError, KeyError, EOFError, OSError, zipfile.BadZipFile):
        return None
    return (facts, arrays) if facts.get("format_version") == FORMAT_VERSION else None
