"""Writing an operator's rows to a store, a block at a time: what convert and compress share."""

import functools
import time
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass

import numpy as np
from zarr.storage import ZipStore

from terasolve.arrays import Array, spans
from terasolve.cluster.forecast import Forecast
from terasolve.cluster.runner import Runner
from terasolve.cluster.threads import read_ahead, watched
from terasolve.errors import TerasolveError
from terasolve.fingerprint import fingerprint, joint_fingerprint
from terasolve.operators.block import Rows
from terasolve.operators.identity import block_fingerprints
from terasolve.operators.operator import Operator
from terasolve.operators.passes import Placed
from terasolve.operators.sources import MatrixLike, as_operator
from terasolve.spaces.grid import GridLike
from terasolve.store.blocks import EncodedBlock, finished_block
from terasolve.store.chunks import METADATA, Json, group_metadata
from terasolve.store.claim import Claim
from terasolve.store.location import Location, PathLike, StorageOptions
from terasolve.store.manifest import BLOCKS, FORMAT_VERSION, Draft, Store, drafting

#: Turns a group of source blocks, whose rows it takes from the iterator, into stored blocks.
Encoder = Callable[[Sequence[Placed], Iterator[Rows]], Iterable[EncodedBlock]]

#: A task takes several groups, to read each while it encodes the one before; but there are
#: enough tasks to even out the threads' loads.
_MOST_GROUPS_A_TASK, _TASKS_A_THREAD = 8, 4
_SAMPLES = 4


def input_operator(
    matrix: MatrixLike,
    store: PathLike | None,
    options: StorageOptions,
    grid: GridLike | None = None,
) -> Operator:
    """What to read. A URL gets the options too, unless they are for another kind of storage."""
    output = None if store is None else Location.of(store)
    if output and not output.is_local:
        first = matrix[0] if isinstance(matrix, list | tuple) and matrix else matrix
        scheme = output.url.split("://")[0]
        options = options if isinstance(first, str) and first.startswith(f"{scheme}://") else None
    operator = as_operator(matrix, grid, storage_options=options)
    for check in operator._origin.entry_checks:
        check()
    return operator


def output_location(store: PathLike, options: StorageOptions, operator: Operator) -> Location:
    """Where to write. With no options, a URL is reached like the operator's own."""
    if isinstance(store, ZipStore):
        raise TerasolveError("Workers cannot write into one zip file. Give a folder or a URL.")
    location = Location.of(store, options)
    if options is None and not location.options and not location.is_local:
        scheme = location.url.split("://")[0]
        for source in operator._origin.locations:
            if source.url.startswith(f"{scheme}://"):
                return Location(location.url, source.options)
    return location


@dataclass(frozen=True)
class Writing:
    """One pass: each worker reads a group of blocks, encodes it and writes it.

    A group is named by its source's fingerprint, the options and the store's own arrays. If whole
    blocks of that name are in the store, from an earlier run or an interrupted one, its source is
    not read.
    """

    operator: Operator
    draft: Draft
    options: Json
    #: The fingerprints of each group's blocks.
    sources: list[list[str | None]]
    present: set[str]

    def _names(self, arrays: Mapping[str, Array]) -> list[str | None]:
        dtype, grid = self.operator.dtype.name, self.operator.grid._fingerprint
        values = (arrays[name] for name in sorted(arrays))
        setting = fingerprint(FORMAT_VERSION, self.draft.kind, self.options, dtype, grid, *values)
        return [joint_fingerprint(setting, *own) for own in self.sources]

    def begun(self, arrays: Mapping[str, Array]) -> int:
        """How many groups the store has something of, that was written beside these arrays."""
        return sum(f"{name}-0" in self.present for name in self._names(arrays))

    def write(
        self,
        groups: Sequence[Sequence[Placed]],
        encode: Encoder,
        runner: Runner,
        arrays: Mapping[str, Array],
        **facts: object,
    ) -> Store:
        operator, draft, names = self.operator, self.draft, self._names(arrays)
        if any(names):
            (draft.root / BLOCKS).write_all({METADATA: group_metadata()})
        work = [
            _Group(
                group,
                f"{BLOCKS}/{name}" if name else f"{draft.name}/{group[0].start}",
                f"{name}-0" in self.present,
            )
            for group, name in zip(groups, names, strict=True)
        ]
        threads = runner.workers * runner.budget.threads
        step = min(_MOST_GROUPS_A_TASK, -(-len(groups) // (_TASKS_A_THREAD * threads)))
        tasks = [work[span] for span in spans(len(work), step)]
        done = runner.map(_Writer(encode, draft.claim), tasks, f"write {draft.kind}")
        records = [record for written, _ in done for record in written]
        facts |= {"shape": operator.shape, "dtype": operator.dtype.name, "options": self.options}
        if "squared_error" in records[0]:
            squares = sum(record["squared_error"] for record in records)
            facts["error"] = (squares / operator.shape[0]) ** 0.5
        facts["rows_read"] = sum(rows for _, rows in done)
        nbytes = sum({record["path"]: record["bytes"] for record in records}.values())
        nbytes += len(group_metadata()) if any(names) else 0
        return draft.commit({**facts, "blocks": records}, operator.grid, arrays, nbytes)


@contextmanager
def writing(
    operator: Operator, groups: Sequence[Sequence[Placed]], root: Location, kind: str, options: Json
) -> Iterator[Writing]:
    """Claim the store at ``root`` for these groups of the operator's blocks."""
    unchanged = operator._origin.pinned()
    known = iter(block_fingerprints([item.block for group in groups for item in group]))
    sources = [[next(known) for _ in group] for group in groups]
    with drafting(root, kind, operator._origin.locations, unchanged) as draft:
        yield Writing(operator, draft, options, sources, set((root / BLOCKS).children()))


@dataclass(frozen=True)
class _Group:
    blocks: Sequence[Placed]
    #: Its stored blocks are ``path-0``, ``path-1`` and so on.
    path: str
    begun: bool

    @property
    def rows(self) -> int:
        return self.blocks[-1].stop - self.blocks[0].start

    def finished(self, root: Location) -> list[Json] | None:
        records: list[Json] = []
        while self.begun and (record := finished_block(root, f"{self.path}-{len(records)}")):
            # Another memory budget cuts a group at other rows, so the pieces must join up.
            if record["first"] != sum(earlier["rows"] for earlier in records):
                break
            records.append(record)
            if record["first"] + record["rows"] == self.rows:
                return records
        return None


@dataclass(frozen=True)
class _Writer:
    encode: Encoder
    claim: Claim

    def __call__(self, groups: Sequence[_Group]) -> tuple[list[Json], int]:
        """The groups' records, and how many rows had to be read from the source."""
        self.claim.check()
        root = self.claim.folder
        found = [group.finished(root) for group in groups]
        missing = [group for group, records in zip(groups, found, strict=True) if records is None]
        loaded = read_ahead(Placed.load, [item for group in missing for item in group.blocks])
        records: list[Json] = []
        for group, earlier in zip(groups, found, strict=True):
            records += earlier or []
            first = 0
            for number, block in enumerate(
                () if earlier else self.encode(group.blocks, watched(loaded))
            ):
                records.append(block.with_facts(first=first).write(root, f"{group.path}-{number}"))
                first += block.facts["rows"]
        return records, sum(group.rows for group in missing)


def forecast_writing(
    groups: Sequence[Sequence[Placed]], encode: Encoder, runner: Runner
) -> Forecast:
    """Encode a few blocks spread over the matrix, on the workers, and scale up."""
    placed = [item for group in groups for item in group]
    picks = sorted({(2 * i + 1) * len(placed) // (2 * _SAMPLES) for i in range(_SAMPLES)})
    samples = runner.map(functools.partial(_try, encode), [placed[i] for i in picks], "sample")
    seconds, stored, rows = np.sum(samples, axis=0)
    scale, threads = (
        placed[-1].stop / rows,
        min(len(groups), runner.workers * runner.budget.threads),
    )
    largest = max(item.block.nbytes for item in placed)
    return Forecast(
        int(stored * scale), runner.budget.peak(largest, 0), 1, seconds * scale / threads
    )


def _try(encode: Encoder, item: Placed) -> tuple[float, int, int]:
    started = time.perf_counter()
    rows = item.load()
    reading = time.perf_counter() - started
    # The first encoding may include compiling.
    for _ in range(2):
        started = time.perf_counter()
        stored = sum(block.nbytes for block in encode([item], iter([rows])))
    return reading + time.perf_counter() - started, stored, rows.shape[0]
