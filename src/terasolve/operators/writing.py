"""Writing an operator's rows to a store, a block at a time: what convert and compress share."""

import functools
import time
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from terasolve.arrays import Array, spans
from terasolve.cluster.forecast import Forecast
from terasolve.cluster.runner import Runner
from terasolve.cluster.threads import read_ahead
from terasolve.operators.block import Rows
from terasolve.operators.operator import Operator
from terasolve.operators.passes import Placed
from terasolve.store.blocks import EncodedBlock
from terasolve.store.chunks import Json
from terasolve.store.location import Location, PathLike, StorageOptions
from terasolve.store.manifest import Store, drafting

#: Turns a group of source blocks, whose rows it takes from the iterator, into stored blocks.
Encoder = Callable[[Sequence[Placed], Iterator[Rows]], Iterable[EncodedBlock]]

#: A task takes several groups, to read each while it encodes the one before; but there are
#: enough tasks to even out the threads' loads.
_MOST_GROUPS_A_TASK, _TASKS_A_THREAD = 8, 4
_SAMPLES = 4


def output_location(store: PathLike, options: StorageOptions, operator: Operator) -> Location:
    """Where to write. With no options, a URL is reached like the operator's own."""
    location = Location.of(store, options)
    if options is None and not location.is_local:
        scheme = location.url.split("://")[0]
        for source in operator._origin.locations:
            if source.url.startswith(f"{scheme}://"):
                return Location(location.url, source.options)
    return location


def write_blocks(
    operator: Operator,
    groups: Sequence[Sequence[Placed]],
    encode: Encoder,
    root: Location,
    runner: Runner,
    *,
    kind: str,
    options: Json,
    arrays: dict[str, Array],
) -> Store:
    """One pass: each worker reads a group of blocks, encodes it and writes it."""
    with drafting(root, kind, operator._origin.locations) as draft:
        write = _Writer(encode, root, draft.name)
        threads = runner.workers * runner.budget.threads
        step = min(_MOST_GROUPS_A_TASK, -(-len(groups) // (_TASKS_A_THREAD * threads)))
        tasks = [groups[span] for span in spans(len(groups), step)]
        records = [record for done in runner.map(write, tasks, f"write {kind}") for record in done]
        facts = {"shape": operator.shape, "dtype": operator.dtype.name, "options": options}
        if "squared_error" in records[0]:
            squares = sum(record["squared_error"] for record in records)
            facts["error"] = (squares / operator.shape[0]) ** 0.5
        nbytes = sum(record["bytes"] for record in records)
        return draft.commit({**facts, "blocks": records}, operator.grid, arrays, nbytes)


@dataclass(frozen=True)
class _Writer:
    encode: Encoder
    root: Location
    generation: str

    def __call__(self, groups: Sequence[Sequence[Placed]]) -> list[Json]:
        loaded = read_ahead(Placed.load, [item for group in groups for item in group])
        records, start = [], groups[0][0].start
        for group in groups:
            for block in self.encode(group, loaded):
                records.append(block.write(self.root, f"{self.generation}/{start}"))
                start += block.facts["rows"]
        return records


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
