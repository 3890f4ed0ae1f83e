"""Tall matrices in a store, as checksummed panels of whole rows."""

import functools
import math
import zlib
from collections.abc import Mapping, Sequence

import numpy as np

from terasolve.arrays import Array, DType, spans
from terasolve.lowrank.tall import Tall, Workspace
from terasolve.operators.block import Block
from terasolve.operators.dense import DenseRows
from terasolve.store.chunks import METADATA, Json, Layout, chunk_name
from terasolve.store.location import Location


def write_panels(
    tall: Tall, smalls: Mapping[str, Array], space: Workspace, root: Location
) -> list[Json]:
    """Store tall · small at each one's path under ``root``, in one reading. Returns the records."""
    height, step = tall.shape[0], space.panel_rows(tall.shape[1])
    layouts = {
        path: Layout((height, small.shape[1]), (step, small.shape[1]), tall.dtype.name, None)
        for path, small in smalls.items()
    }
    root.write_all({f"{path}/{METADATA}": layout.metadata() for path, layout in layouts.items()})
    targets = [(small, root / path, layouts[path]) for path, small in smalls.items()]
    sums = space.over_panels(functools.partial(_write_panel, tall, targets), spans(height, step))
    return [
        {
            "path": path,
            "shape": layout.shape,
            "chunks": layout.chunks,
            "crc32": list(checksums),
            "bytes": len(sums) * math.prod(layout.chunks) * tall.dtype.itemsize
            + len(layout.metadata()),
        }
        for (path, layout), checksums in zip(layouts.items(), zip(*sums, strict=True), strict=True)
    ]


def _write_panel(
    tall: Tall, targets: Sequence[tuple[Array, Location, Layout]], rows: slice
) -> list[int]:
    values, checksums = tall.rows(rows), []
    for small, location, layout in targets:
        chunk = np.empty(layout.chunks, tall.dtype)
        np.matmul(values, small.astype(tall.dtype), out=chunk[: len(values)])
        chunk[len(values) :] = 0
        stored = layout.encode(chunk)
        location.write_all({chunk_name(rows.start // layout.chunks[0], 0): stored})
        checksums.append(zlib.crc32(stored))
    return checksums


class Panels(Tall):
    """Dense row blocks as a tall matrix. It is meant to be read by rows, once."""

    def __init__(self, blocks: Sequence[Block], dtype: DType) -> None:
        self.blocks, self.dtype = blocks, dtype
        self._ends = np.cumsum([0, *(block.shape[0] for block in blocks)])
        self.shape = int(self._ends[-1]), blocks[0].shape[1]

    def read(self, rows: slice, columns: slice) -> Array:
        parts = []
        for block, start, stop in zip(self.blocks, self._ends, self._ends[1:], strict=False):
            if start < rows.stop and stop > rows.start:
                loaded = block.load()
                assert isinstance(loaded, DenseRows)
                parts.append(loaded.values[max(rows.start - start, 0) : rows.stop - start, columns])
        return np.concatenate(parts, dtype=self.dtype)
