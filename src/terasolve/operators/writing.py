"""Writing an operator's rows to a store, a block at a time: what convert and compress share."""

import functools
import itertools
import time
from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

import numpy as np
from zarr.storage import ZipStore

from terasolve.arrays import Array, spans
from terasolve.cluster.forecast import Forecast
from terasolve.cluster.runner import Runner
from terasolve.cluster.threads import read_ahead, watched
from terasolve.errors import TerasolveError
from terasolve.fingerprint import fingerprint, joint_fingerprint
from terasolve.operators.block import TARGET_BYTES, Rows
from terasolve.operators.block_sums import carried_over
from terasolve.operators.bundling import Batch, Earlier, copied_blocks
from terasolve.operators.identity import block_fingerprints
from terasolve.operators.inheritance import Inheritance
from terasolve.operators.operator import Operator
from terasolve.operators.passes import Placed
from terasolve.operators.row_sums import ranges_of
from terasolve.operators.sources import MatrixLike, as_operator
from terasolve.spaces.grid import GridLike
from terasolve.store.blocks import EncodedBlock, stored_bytes, write_bundle
from terasolve.store.chunks import Json
from terasolve.store.claim import Claim
from terasolve.store.location import Location, PathLike, StorageOptions, asking_once
from terasolve.store.manifest import BLOCKS, FORMAT_VERSION, NEWEST_VERSION, Draft, Store, drafting
from terasolve.store.remote import together

#: Turns a group of source blocks, whose rows it takes from the iterator, into stored blocks.
Encoder = Callable[[Sequence[Placed], Iterator[Rows]], Iterable[EncodedBlock]]

#: A task takes several batches, to read each while it encodes the one before; but there are
#: enough tasks to even out the threads' loads.
_MOST_BATCHES_A_TASK, _TASKS_A_THREAD = 8, 4
#: A cluster may grow during the work.
_THREADS_TO_COME = 16
#: Large enough that a request's own cost vanishes.
_BUNDLE_BYTES = 32 << 20
#: Reading a small remote file is mostly waiting.
_SMALL_READS = 16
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
    """One pass: each worker reads groups of blocks, encodes them and writes them in bundles.

    A group is named by its source's fingerprint, the options and the store's own arrays. If whole
    blocks of that name are in the store, from an earlier run or an interrupted one, its source is
    not read.
    """

    operator: Operator
    draft: Draft
    options: Json
    #: The fingerprints of each group's blocks.
    sources: list[list[str | None]]
    earlier: Earlier

    def _names(self, arrays: Mapping[str, Array]) -> list[str | None]:
        dtype, grid = self.operator.dtype.name, self.operator.grid._fingerprint
        values = (arrays[name] for name in sorted(arrays))
        setting = fingerprint(FORMAT_VERSION, self.draft.kind, self.options, dtype, grid, *values)
        names: list[str | None] = []
        seen: Counter[str | None] = Counter()
        for name in (joint_fingerprint(setting, *own) for own in self.sources):
            # Equal groups each have a place of their own in a bundle, and so need a name for it.
            again = name and seen[name] and not self.earlier.is_unbundled(name)
            names.append(fingerprint(name, seen[name]) if again else name)
            seen[name] += 1
        return names

    def begun(self, arrays: Mapping[str, Array]) -> int:
        """How many groups the store has something of, that was written beside these arrays."""
        return sum(name in self.earlier.names for name in self._names(arrays) if name)

    def write(
        self,
        groups: Sequence[Sequence[Placed]],
        encode: Encoder,
        runner: Runner,
        arrays: Mapping[str, Array],
    ) -> Store:
        operator, draft, names = self.operator, self.draft, self._names(arrays)
        batches = self.earlier.batches(groups, names, largest_task(runner), runner)
        work = [batch for batch in batches if not batch.kept]
        written = iter(self._written(work, encode, runner) if work else [])
        records = [r for batch in batches for r in (batch.records if batch.kept else next(written))]
        facts: Json = {"shape": operator.shape, "dtype": operator.dtype.name}
        if "squared_error" in records[0]:
            squares = sum(record["squared_error"] for record in records)
            facts["error"] = (squares / operator.shape[0]) ** 0.5
        facts["rows_read"] = sum(item.block.shape[0] for item in _to_read(work))
        facts |= {"options": self.options, "blocks": records, "format_version": NEWEST_VERSION}
        inheritance = Inheritance.of(operator, from_entries=True, runner=runner)
        inheritance = inheritance.with_inherited_sums(operator, runner)
        inherited, tables = carried_over(
            inheritance, draft, records, ranges_of(operator.grid)
        ).stored()
        return draft.commit(
            facts | inherited, operator.grid, {**arrays, **tables}, stored_bytes(records)
        )

    def _written(self, work: Sequence[Batch], encode: Encoder, runner: Runner) -> list[list[Json]]:
        threads = runner.workers * runner.budget.threads
        threads = threads if runner is runner.here else max(threads, _THREADS_TO_COME)
        step = min(_MOST_BATCHES_A_TASK, -(-len(work) // (_TASKS_A_THREAD * threads)))
        # A spill's rows travel with their task.
        tasks = [work[s] for s in spans(len(work), 1 if self.operator._origin.spilled else step)]
        full = min(_BUNDLE_BYTES, runner.budget.block // 2)
        far = not all(location.is_local for location in self.operator._origin.locations)
        writer = _Writer(
            encode, self.draft.claim, self.draft.name, full, _SMALL_READS if far else 1
        )
        return [
            own for task in runner.map(writer, tasks, f"write {self.draft.kind}") for own in task
        ]


def largest_task(runner: Runner) -> int:
    """The most bytes of small sources that are written together."""
    return min(TARGET_BYTES, runner.budget.block)


@contextmanager
def writing(
    operator: Operator, groups: Sequence[Sequence[Placed]], root: Location, kind: str, options: Json
) -> Iterator[Writing]:
    """Claim the store at ``root`` for these groups of the operator's blocks."""
    blocks = [item.block for group in groups for item in group]
    with asking_once():
        unchanged = operator._origin.pinned()
        known = iter(block_fingerprints(blocks, operator._origin.watched))
    sources = [[next(known) for _ in group] for group in groups]
    with drafting(root, kind, operator._origin.locations, unchanged) as draft:
        yield Writing(operator, draft, options, sources, Earlier(draft))


def _to_read(batches: Sequence[Batch]) -> list[Placed]:
    return [item for batch in batches for group in batch.groups for item in group.blocks]


@dataclass(frozen=True)
class _Writer:
    encode: Encoder
    claim: Claim
    generation: str
    #: A bundle is closed once it has so many bytes.
    full: int
    #: Small source blocks are read side by side, up to so many and about half those bytes.
    reads: int

    def __call__(self, batches: Sequence[Batch]) -> list[list[Json]]:
        """Each batch's records. A bundle is on its way while the next is encoded."""
        loaded = watched(self._loaded(_to_read(batches)))
        written: list[list[Future[list[Json]]]] = []
        with ThreadPoolExecutor(1, "terasolve-write") as pool:
            last: Future[Any] = pool.submit(self.claim.check)
            for batch in batches:
                written.append([])
                named = any(group.name for group in batch.groups)
                place = self.claim.folder, BLOCKS if named else self.generation
                for blocks in self._bundles(batch, loaded):
                    last.result()
                    written[-1].append(last := pool.submit(write_bundle, *place, blocks))
                    del blocks
        return [[record for bundle in own for record in bundle.result()] for own in written]

    def _loaded(self, items: Sequence[Placed]) -> Iterator[Rows]:
        largest = max((item.block.nbytes for item in items), default=0)
        step = max(1, min(self.reads, self.full // (2 * largest + 1)))
        load = functools.partial(together, Placed.load)
        for some in read_ahead(load, [items[span] for span in spans(len(items), step)]):
            yield from some

    def _bundles(self, batch: Batch, loaded: Iterator[Rows]) -> Iterator[list[EncodedBlock]]:
        waiting: list[EncodedBlock] = []
        size = 0
        try:
            for block in self._blocks(batch, loaded):
                waiting.append(block)
                if (size := size + block.nbytes) >= self.full:
                    yield waiting
                    waiting, size = [], 0
        except (Exception, KeyboardInterrupt):
            if waiting:
                yield waiting  # What is finished is kept for the next run.
            raise
        if waiting:
            yield waiting

    def _blocks(self, batch: Batch, loaded: Iterator[Rows]) -> Iterator[EncodedBlock]:
        copies = copied_blocks(self.claim.folder, batch.records)
        for group in batch.groups:
            blocks = self.encode(group.blocks, loaded) if group.blocks else ()
            first = 0
            for block in itertools.chain(blocks, itertools.islice(copies, len(group.records))):
                yield block.with_facts(source=group.name, first=first)
                first += block.facts["rows"]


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
