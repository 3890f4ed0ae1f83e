"""Row sums in a store of row blocks, where each block keeps those of its own rows.

A block that was thresholded has the sums of its source's rows in a frame of its own, so they are
resumed, reused and copied with it. A block that is exact needs none. The table of an `Inheritance`
serves the other rows: those whose source had an error, and those written before sums were kept.
"""

import functools
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from terasolve.arrays import Array, double_dtype, spans
from terasolve.cluster.runner import Runner
from terasolve.errors import if_usable
from terasolve.fingerprint import fingerprint
from terasolve.operators.bundling import group_name
from terasolve.operators.derived import Derived
from terasolve.operators.inheritance import SUMS, Inheritance
from terasolve.operators.row_sums import Ranges, RowSums, merged, ranges_of, sums_of
from terasolve.operators.stored import SUMS_FRAME, StoredBlock, stored_blocks
from terasolve.store.blocks import read_frames
from terasolve.store.chunks import Json, decode_frames, read_arrays
from terasolve.store.manifest import Draft, Store

#: The frames are small, so a task reads those of many blocks.
_BLOCKS_A_TASK = 16


class BlockStore(Derived):
    """What `convert` and `compress` write."""

    _store: Store

    def _lacks_sums(self) -> Array:
        """For each row, whether neither its block nor the table has its exact sums."""
        records, kept = self._store.manifest["blocks"], self._inheritance
        in_block = np.repeat(list(map(_gives_sums, records)), [own["rows"] for own in records])
        in_block &= ~kept.inexact(self.shape[0])
        return np.asarray(~in_block & ~kept.has_sums(self.shape[0]))

    def _row_sums(self) -> RowSums | None:
        if self._lacks_sums().any():
            return None
        ranges = self._inheritance.ranges or ranges_of(self._store.grid)
        return RowSums(ranges, functools.partial(_read, self._store, self._inheritance))


def carried_over(
    inheritance: Inheritance, draft: Draft, records: Sequence[Json], parts: Ranges
) -> Inheritance:
    """With the sums that were added to the store being replaced, for the blocks that stay."""
    before = draft.before or {}
    if SUMS not in before or all(map(_gives_sums, records)):
        return inheritance
    ranges = [(start, stop) for start, stop in before[SUMS]["columns"]]
    if ranges != list(inheritance.ranges or parts):
        return inheritance
    name, earlier = before[SUMS]["array"], {}
    with if_usable():
        table = read_arrays(draft.root / before["generation"], {name: before["arrays"][name]})[name]
        pairs = zip(before["blocks"], _by_block(table, before["blocks"]), strict=True)
        earlier = {_identity(record): own for record, own in pairs}
    if not earlier:
        return inheritance
    height = sum(record["rows"] for record in records)
    sums = np.full((height, len(ranges)), np.nan, table.dtype)
    for record, own in zip(records, _by_block(sums, records), strict=True):
        if not _gives_sums(record):
            own[:] = earlier.get(_identity(record), np.nan)
    # Equal entries may come from another approximation, so such rows take only their source's.
    inexact = inheritance.inexact(height)
    sums[inexact] = np.nan if inheritance.sums is None else inheritance.sums[inexact]
    return inheritance if np.isnan(sums).all() else replace(inheritance, sums=sums, ranges=ranges)


def _gives_sums(record: Json) -> bool:
    """Whether a block has its source's sums, or else that source's very entries."""
    return SUMS_FRAME in record["arrays"] or record.get("wavelet") is None


def _identity(record: Json) -> str:
    """Names a block by its source's rows, and stays the same when it is copied to a bundle."""
    return fingerprint(group_name(record), record["first"], record["rows"])


def _by_block(table: Array, records: Sequence[Json]) -> list[Array]:
    return np.split(table, np.cumsum([record["rows"] for record in records])[:-1])


def _read(store: Store, kept: Inheritance, wanted: Ranges, runner: Runner) -> Array:
    blocks, parts = stored_blocks(store), ranges_of(store.grid)
    ends = np.cumsum([0, *(block.shape[0] for block in blocks)])
    in_table = kept.has_sums(ends[-1])
    needed = [i for i in range(len(blocks)) if not in_table[ends[i] : ends[i + 1]].all()]
    tasks = [[blocks[i] for i in needed[run]] for run in spans(len(needed), _BLOCKS_A_TASK)]
    found = runner.map(functools.partial(_of_blocks, parts), tasks, "row sums") if tasks else []
    table = np.empty((ends[-1], len(wanted)), double_dtype(blocks[0].dtype))
    for i, sums in zip(needed, (own for task in found for own in task), strict=True):
        table[ends[i] : ends[i + 1]] = merged(sums, parts, wanted)
    if kept.sums is not None:
        table[in_table] = merged(kept.sums[in_table], kept.ranges, wanted)
    return table


def _of_blocks(parts: Ranges, blocks: Sequence[StoredBlock]) -> list[Array]:
    return [_of_block(parts, block) for block in blocks]


def _of_block(parts: Ranges, block: StoredBlock) -> Array:
    if SUMS_FRAME not in block.record["arrays"]:
        return sums_of(block.load(), parts, block.dtype)
    only = {key: {SUMS_FRAME: block.record[key][SUMS_FRAME]} for key in ("arrays", "ranges")}
    (frames,) = read_frames(block.location, [only])
    return decode_frames(frames, only["arrays"])[SUMS_FRAME]
