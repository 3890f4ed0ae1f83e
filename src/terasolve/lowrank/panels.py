"""Tall matrices in a store, as checksummed panels of whole rows."""

import functools
import zlib
from collections.abc import Sequence

import numpy as np

from terasolve.arrays import Array, DType, spans
from terasolve.lowrank.tall import Tall, Workspace, product
from terasolve.operators.block import Block
from terasolve.operators.dense import DenseRows
from terasolve.store.chunks import METADATA, Json, Layout, chunk_name
from terasolve.store.location import Location


def write_panels(tall: Tall, small: Array, space: Workspace, root: Location, path: str) -> Json:
    """Store tall · small under ``root``. Returns its record."""
    shape = tall.shape[0], small.shape[1]
    # Equal panels, since Zarr pads a short last one.
    count = -(-shape[0] // space.panel_rows(tall.shape[1]))
    layout = Layout(shape, (-(-shape[0] // count), shape[1]), tall.dtype.name, None)
    (root / path).write_all({METADATA: layout.metadata()})
    write = functools.partial(_write_panel, tall, small, root / path, layout)
    checksums = space.over_panels(write, spans(shape[0], layout.chunks[0]))
    nbytes = len(checksums) * layout.chunks[0] * shape[1] * tall.dtype.itemsize
    return {
        "path": path,
        "shape": shape,
        "chunks": layout.chunks,
        "crc32": checksums,
        "bytes": nbytes + len(layout.metadata()),
    }


def _write_panel(tall: Tall, small: Array, location: Location, layout: Layout, rows: slice) -> int:
    stored = layout.encode(product(tall, small, rows))
    location.write_all({chunk_name(rows.start // layout.chunks[0], 0): stored})
    return zlib.crc32(stored)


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
