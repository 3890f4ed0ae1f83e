"""The shapes of many remote files, with no request for each.

An outline is what opening a file found out. It is either recorded, under the file's stamp, or
presumed from the file's size where the user has said what the files hold. Nothing is presumed
otherwise: k rows of float64 are as long as 2k rows of float32.
"""

import contextvars
import functools
import json
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass, replace

import numpy as np

from terasolve.errors import TerasolveError
from terasolve.fingerprint import fingerprint
from terasolve.formats import recognise
from terasolve.formats.hints import Hints
from terasolve.formats.raw import FileArray, RowMajor
from terasolve.formats.trees import Dataset
from terasolve.operators.block import Rows, Source, Stamps
from terasolve.store.chunks import Json, checksum_of
from terasolve.store.location import Location, asking_once


class Record:
    """A file of outlines. It is only a short cut: one that is damaged is made again."""

    def __init__(self, file: Location) -> None:
        self.file, self._used = file, Json()
        self._earlier: Json = {}
        #: The keys that the file holds; None until it has been read.
        self._stored: set[str] | None = None

    def load(self) -> None:
        if self._stored is None:
            with suppress(ValueError, KeyError, TypeError):
                content = json.loads(self.file.read() or b"")
                if content["crc32"] == checksum_of(content):
                    self._earlier = content["outlines"]
            self._stored = set(self._earlier)

    def source(self, location: Location, hints: Hints) -> tuple[str, Source] | None:
        """The file's kind and its source, if it has not changed."""
        outline = self._earlier.get(key := _key(location, hints))
        if outline is None:
            return None
        self._used[key] = outline
        kind, shape, dtype = outline["kind"], tuple(outline["shape"]), np.dtype(outline["dtype"])
        if "offset" in outline:
            stored = np.dtype(outline["stored"])
            values = FileArray(location, outline["offset"], shape[0] * shape[1], stored)
            return kind, RowMajor(values, shape, dtype)
        if "name" in outline:
            tree = recognise.TREES[kind](location)
            return kind, Dataset(tree, outline["name"], shape, dtype, outline["granule"])
        whole = functools.partial(recognise.open_source, location, kind, hints)
        return kind, recognise.Deferred(location, whole, shape, dtype, outline["entries"])

    def note(self, location: Location, hints: Hints, kind: str, source: Source) -> None:
        outline: Json
        if isinstance(source, RowMajor):
            outline = {"offset": source.values.offset, "stored": source.values.dtype.str}
        elif isinstance(source, Dataset) and source.packing is None:
            outline = {"name": source.name, "granule": int(source.granule)}
        elif isinstance(source, recognise.Deferred):
            outline = {"entries": int(source.entries)}
        else:
            return
        shape = list(map(int, source.shape))
        outline |= {"kind": kind, "shape": shape, "dtype": source.dtype.name}
        self._used[_key(location, hints)] = outline

    def save(self) -> None:
        """If there is anything new. Outlines of files that are no longer opened are dropped."""
        if self._used.keys() - (self._stored or set()):
            content = {"outlines": self._used}
            self.file.write(json.dumps({**content, "crc32": checksum_of(content)}).encode())
            self._stored = set(self._used)


def _key(location: Location, hints: Hints) -> str:
    return fingerprint(location.url, location.stamps(), repr(hints))


_record: contextvars.ContextVar[Record | None] = contextvars.ContextVar("record", default=None)
record_in_use = _record.get


@contextmanager
def recording_shapes(file: Location) -> Iterator[None]:
    """Within this, collections of remote files are opened with the help of a `Record`."""
    token = _record.set(Record(file))
    try:
        yield
    finally:
        _record.reset(token)


def presumed(location: Location, hints: Hints, first: Source) -> Source | None:
    """The source of a file as long as the ``first``, if the hints state its shape and type."""
    stated = hints.shape is not None and hints.dtype is not None
    if not (stated and isinstance(first, RowMajor) and location.is_file()):
        return None
    if first.values.dtype != np.dtype(hints.dtype) or location.size() != first.values.end:
        return None
    like = replace(first, values=replace(first.values, location=location))
    return _Presumed(like, functools.partial(_as_it_is, location, hints))


def _as_it_is(location: Location, hints: Hints) -> Source:
    kind = recognise.format_of(location)
    if kind is None:
        raise location.missing(f"{location} has vanished since it was opened.")
    return recognise.open_source(location, kind, hints)


@dataclass
class _Presumed(Source):
    """Its rows are read by the file's own header."""

    like: RowMajor
    open: Callable[[], Source]

    def __post_init__(self) -> None:
        self.shape, self.dtype = self.like.shape, self.like.dtype

    def fingerprint(self, start: int, stop: int, stamps: Stamps) -> str:
        return self.like.fingerprint(start, stop, stamps)

    def read(self, start: int, stop: int) -> Rows:
        with asking_once(fresh=True):
            source = self.open()
            if (source.shape, source.dtype) != (self.shape, self.dtype):
                raise TerasolveError(
                    f"{self.like.values.location} holds {source.shape[0]:,} x {source.shape[1]:,} "
                    f"{source.dtype}, and not the {self.shape[0]:,} x {self.shape[1]:,} "
                    f"{self.dtype} that shape= and dtype= state. Leave them out."
                )
            return source.read(start, stop)
