"""Tall matrices, m × l or n × l: in the caller's memory when they fit, else in Zarr tiles.

Passes read and write them a batch of columns at a time. Everything else works a panel of rows at
a time, and only l × l results come back.
"""

import functools
import itertools
import uuid
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import TypeVar

import numpy as np

from terasolve.arrays import (
    Array,
    DType,
    Scratch,
    adjoint_of,
    aligned_empty,
    double_dtype,
    kernel,
    real_dtype,
    spans,
)
from terasolve.cluster.runner import Runner
from terasolve.cluster.threads import side_by_side
from terasolve.store.chunks import METADATA, Layout, chunk_name, verified
from terasolve.store.location import Location

Result = TypeVar("Result")

#: Rows handled at a time within a panel, so that their double-precision copy stays in cache.
_SLAB_BYTES = 1 << 20
_IN_TRANSIT_BYTES = 32 << 20
#: The most that a stored panel holds.
PANEL_BYTES = 64 << 20

_Tile = tuple[tuple[int, ...], tuple[slice, ...], tuple[slice, ...]]


class Tall(ABC):
    """A matrix of which any rectangle can be read."""

    shape: tuple[int, int]
    dtype: DType

    @abstractmethod
    def read(self, rows: slice, columns: slice) -> Array:
        """A C-ordered rectangle, which the caller must not change."""

    def release(self) -> None:  # noqa: B027
        """Give back the space, for good."""

    def columns(self, columns: slice) -> Array:
        return self.read(slice(0, self.shape[0]), columns)

    def rows(self, rows: slice) -> Array:
        return self.read(rows, slice(0, self.shape[1]))


class Held(Tall):
    """In memory."""

    def __init__(self, values: Array) -> None:
        self.values, self.shape, self.dtype = values, (len(values), values.shape[1]), values.dtype

    def read(self, rows: slice, columns: slice) -> Array:
        return np.ascontiguousarray(self.values[rows, columns])

    def release(self) -> None:
        del self.values


@dataclass
class Random(Tall):
    """Independent entries of mean 0 and variance 1, each a function of the seed and its place.

    So it is generated where it is used, and is the same however it is cut.
    """

    shape: tuple[int, int]
    dtype: DType
    seed: int
    #: The number of the first column.
    first: int = 0

    def read(self, rows: slice, columns: slice) -> Array:
        values = np.empty(
            (rows.stop - rows.start, columns.stop - columns.start), real_dtype(self.dtype)
        )
        key = np.random.SeedSequence(self.seed).generate_state(1, np.uint64)[0]
        _fill_uniform(values, key, rows.start, self.first + columns.start)
        return values.astype(self.dtype, copy=False)


@dataclass
class Beside(Tall):
    """Two tall matrices side by side."""

    left: Tall
    right: Tall

    def __post_init__(self) -> None:
        self.shape = self.left.shape[0], self.left.shape[1] + self.right.shape[1]
        self.dtype = self.left.dtype

    def read(self, rows: slice, columns: slice) -> Array:
        split = self.left.shape[1]
        parts = []
        if columns.start < split:
            parts.append(self.left.read(rows, slice(columns.start, min(columns.stop, split))))
        if columns.stop > split:
            parts.append(
                self.right.read(rows, slice(max(columns.start - split, 0), columns.stop - split))
            )
        return parts[0] if len(parts) == 1 else np.hstack(parts)

    def release(self) -> None:
        self.left.release()
        self.right.release()


class Tiled(Tall):
    """In an uncompressed Zarr array, whose chunks are a panel high and a batch wide."""

    def __init__(self, location: Location, layout: Layout) -> None:
        self.location, self.layout = location, layout
        self.shape, self.dtype = (layout.shape[0], layout.shape[1]), np.dtype(layout.dtype)

    def read(self, rows: slice, columns: slice) -> Array:
        values = np.empty((rows.stop - rows.start, columns.stop - columns.start), self.dtype)
        for group in self._groups(rows, columns):
            names = [chunk_name(*index) for index, _, _ in group]
            for (index, inside, within), name, stored in zip(
                group, names, self.location.read_all(names), strict=True
            ):
                values[within] = self.layout.decode(
                    verified(stored, None, self.location / name), *index
                )[inside]
        return values

    def release(self) -> None:
        self.location.remove()

    def write(self, rows: slice, columns: slice, values: Array) -> None:
        """Store a rectangle of whole tiles."""
        for group in self._groups(rows, columns):
            self.location.write_all(
                {
                    chunk_name(*index): self.layout.encode(values[within])
                    for index, _, within in group
                }
            )

    def _groups(self, rows: slice, columns: slice) -> list[list[_Tile]]:
        """Tiles to move at once, so that an object store's latency is paid rarely."""
        tiles = list(self._tiles(rows, columns))
        if self.location.is_local:
            return [[tile] for tile in tiles]
        size = self.layout.chunks[0] * self.layout.chunks[1] * self.dtype.itemsize
        return [tiles[span] for span in spans(len(tiles), max(1, _IN_TRANSIT_BYTES // size))]

    def _tiles(self, *ranges: slice) -> Iterable[_Tile]:
        """Each tile that a rectangle touches, and their overlap as slices of either."""
        along = []
        for span, step in zip(ranges, self.layout.chunks, strict=True):
            numbers = range(span.start // step, -(-span.stop // step))
            ends = [(i, max(span.start, i * step), min(span.stop, (i + 1) * step)) for i in numbers]
            along.append(
                [
                    (i, slice(a - i * step, b - i * step), slice(a - span.start, b - span.start))
                    for i, a, b in ends
                ]
            )
        for row, column in itertools.product(*along):
            yield (row[0], column[0]), (row[1], column[1]), (row[2], column[2])


class Workspace:
    """Makes tall matrices of one height, and computes with them where they live."""

    #: Columns that go through a pass together, and the bytes set aside in the caller's memory.
    batch: int
    held: int

    def __init__(
        self,
        height: int,
        dtype: DType,
        runner: Runner,
        scratch: Location | None,
        panel: int | None = None,
    ) -> None:
        """``panel`` fixes the rows in a panel."""
        self.height, self.dtype, self.scratch, self._panel = height, dtype, scratch, panel
        self.runner = runner.here if scratch is None else runner

    def panel_rows(self, columns: int) -> int:
        """Rows in a panel. A thread holds one, its product and their tiles in transit."""
        if self._panel:
            return min(self._panel, self.height)
        most = min(self.runner.budget.block, PANEL_BYTES) if self.scratch else 8 << 20
        return equal_panels(self.height, most // (columns * self.dtype.itemsize))

    def empty(self, columns: int) -> Held | Tiled:
        if self.scratch is None:
            return Held(np.empty((self.height, columns), self.dtype))
        chunks = self.panel_rows(columns), min(self.batch, columns)
        layout = Layout((self.height, columns), chunks, self.dtype.name, None)
        location = self.scratch / uuid.uuid4().hex
        location.write_all({METADATA: layout.metadata()})
        return Tiled(location, layout)

    def over_panels(self, function: Callable[[slice], Result], panels: list[slice]) -> list[Result]:
        if self.scratch is None:
            return side_by_side(function, panels, self.runner.budget.threads)
        return self.runner.map(function, panels, "panels")

    def inner(self, left: Tall, right: Tall | None = None, *, rough: bool = False) -> Array:
        """leftᴴ right, or the Gram matrix of ``left``, summed in double precision.

        If ``rough``, each slab of rows is multiplied in its own precision.
        """
        panels = spans(self.height, self.panel_rows(left.shape[1]))
        return self.runner.total(functools.partial(_inner, left, right, rough), panels, "panels")

    def replaced(self, tall: Tall, small: Array) -> Tall:
        """tall · small. It uses up ``tall``, and takes its memory if it can."""
        if self.scratch or not isinstance(tall, Held) or small.shape != (tall.shape[1],) * 2:
            result = self.times(tall, small)
            tall.release()
            return result
        panels = spans(self.height, self.panel_rows(8 * tall.shape[1]))
        self.over_panels(functools.partial(_times, tall, small, tall), panels)
        return tall

    def times(self, tall: Tall, small: Array) -> Tall:
        """tall · small."""
        result = self.empty(small.shape[1])
        height = (
            result.layout.chunks[0] if isinstance(result, Tiled) else self.panel_rows(tall.shape[1])
        )
        self.over_panels(functools.partial(_times, tall, small, result), spans(self.height, height))
        return result


def equal_panels(height: int, most: int) -> int:
    """The rows in each of the fewest panels. They are equal, since Zarr pads a short last one."""
    return -(-height // -(-height // max(most, 1)))


def gathered(tall: Tall, columns: slice, threads: int) -> Array:
    """Whole columns. What must be generated or joined is, a slab at a time, on all threads."""
    if not isinstance(tall, Random | Beside) or _is_stored(tall):
        return tall.columns(columns)
    values = aligned_empty((tall.shape[0], columns.stop - columns.start), tall.dtype)

    def fill(rows: slice) -> None:
        values[rows] = tall.read(rows, columns)

    side_by_side(fill, spans(len(values), max(1, _SLAB_BYTES // values[0].nbytes)), threads)
    return values


def _is_stored(tall: Tall) -> bool:
    if isinstance(tall, Beside):
        return _is_stored(tall.left) or _is_stored(tall.right)
    return not isinstance(tall, Random | Held)


def put(tall: Held | Tiled, columns: slice, values: Array) -> None:
    """Set a batch of columns."""
    if isinstance(tall, Tiled):
        tall.write(slice(0, tall.shape[0]), columns, values)
    elif values.shape == tall.shape:
        tall.values = values
    else:
        tall.values[:, columns] = values


def product(tall: Tall, small: Array, rows: slice, out: Array | None = None) -> Array:
    """Some rows of tall · small."""
    return np.matmul(tall.rows(rows), small.astype(tall.dtype), out=out)


def _times(tall: Tall, small: Array, result: Held | Tiled, rows: slice) -> None:
    if isinstance(result, Held):
        product(tall, small, rows, result.values[rows])
    else:
        result.write(rows, slice(0, small.shape[1]), product(tall, small, rows))


def _inner(left: Tall, right: Tall | None, rough: bool, panel: slice) -> Array:
    wide, scratch = double_dtype(left.dtype), Scratch()
    total = np.zeros((left.shape[1], (right or left).shape[1]), wide)
    first, second = left.rows(panel), None if right is None else right.rows(panel)
    for rows in spans(
        len(first), max(4 * left.shape[1], _SLAB_BYTES // (left.shape[1] * wide.itemsize))
    ):
        part = first[rows]
        if not rough and part.dtype != wide:
            part = scratch("left", part.shape, wide)
            part[:] = first[rows]
        total += adjoint_of(part) @ (part if second is None else second[rows].astype(part.dtype))
    return total


@kernel
def _fill_uniform(values: Array, key: np.uint64, first_row: int, first_column: int) -> None:
    """Uniform on ±√3, from the SplitMix64 mix of each entry's place (Steele et al., 2014)."""
    for i in range(values.shape[0]):
        row = values[i]
        start = (np.uint64(first_row + i) << np.uint64(24)) + np.uint64(first_column)
        for j in range(row.size):
            bits = key + (start + np.uint64(j)) * np.uint64(0x9E3779B97F4A7C15)
            bits = (bits ^ (bits >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
            bits = (bits ^ (bits >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
            row[j] = np.int32(bits >> np.uint64(32)) * (3**0.5 / 2**31)
