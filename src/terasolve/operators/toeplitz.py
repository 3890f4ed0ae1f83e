"""Layers of block-Toeplitz matrices with Toeplitz blocks, by 2-D FFT (Hogue, 2020, ch. 3).

The field on a level lattice is a sum over the layers of convolutions with a table. Padded to the
table's size they are circular, so only its spectrum is stored. Rows are read from the lattice's
points, or interpolated between them and corrected near by (Phillips and White, 1997).
"""

import functools
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np
import scipy.fft
from dask.system import CPU_COUNT

from terasolve.arrays import Array, Sparse, kernel, spans
from terasolve.cluster.threads import side_by_side
from terasolve.fingerprint import joint_fingerprint
from terasolve.operators.block import Block, Rows, Stamps
from terasolve.operators.implicit import Implicit
from terasolve.operators.tables import Tables

#: Below this many points, or stations times `_POINTS_A_STATION`, threads cost more than they save.
_WORTH_THREADS, _POINTS_A_STATION = 100_000, 20
#: Frequencies that go through all levels and layers together, within the cache.
_FREQUENCIES = 256
_GROUP_BYTES = 2 << 20


@dataclass(frozen=True, eq=False)
class Lattice:
    """From layers of cells to rows, by way of the field on levels of a lattice."""

    #: Of the distinct tables, and which of them takes each (level, layer).
    spectra: Array
    which: Array
    padded: tuple[int, int]
    #: The lattice's cells in a layer, and its points on a level.
    cells: tuple[int, int]
    points: tuple[int, int]
    #: From a layer of the grid to one of the lattice's cells; None if they are the same.
    sources: Sparse | None
    #: Each row's first (level, north, east) point, and its weights along the three from there.
    first: Array
    weights: tuple[Array, Array, Array]

    def forward(self, cells: Array, y: Array, threads: int) -> None:
        (ny, nx), (rows, columns), east = self.cells, self.points, self.padded[1]
        layers = np.empty((len(cells), *self.spectra.shape[1:]), complex)
        field = np.empty((len(self.which), rows, columns))

        def transform(group: slice) -> None:
            own = cells[group]
            if self.sources is not None:
                own = np.array([self.sources @ layer.ravel() for layer in own]).reshape(-1, ny, nx)
            # The padding is all zeros, so only the layers' own lines are transformed first.
            layers[group, :ny], layers[group, ny:] = scipy.fft.rfft(own, east), 0
            _in_place(scipy.fft.fft, layers[group])

        def restore(group: slice) -> None:
            lines = _in_place(scipy.fft.ifft, levels[group])[:, ny - 1 : ny - 1 + rows]
            field[group] = scipy.fft.irfft(lines, east)[:, :, nx - 1 : nx - 1 + columns]

        _in_groups(transform, layers, threads)
        levels = self._mixed(layers, self.which, 1, threads)
        _in_groups(restore, levels, threads)
        side_by_side(
            lambda own: _interpolate(field, self.first[own], *self.of_rows(own).weights, y[own]),
            _runs(len(y), threads),
            threads,
        )

    def add_adjoint(self, y: Array, cells: Array, threads: int) -> None:
        (ny, nx), (rows, columns), east = self.cells, self.points, self.padded[1]
        levels = np.empty((len(self.which), *self.spectra.shape[1:]), complex)

        def transform(run: slice) -> None:
            field = np.zeros((run.stop - run.start, rows, nx - 1 + columns))
            _spread(y, self.first, *self.weights, run.start, nx - 1, field)
            levels[run, : ny - 1] = levels[run, ny - 1 + rows :] = 0
            levels[run, ny - 1 : ny - 1 + rows] = scipy.fft.rfft(field, east)
            _in_place(scipy.fft.fft, levels[run])

        def restore(group: slice) -> None:
            lines = _in_place(scipy.fft.ifft, layers[group])[:, :ny]
            own = scipy.fft.irfft(lines, east)[:, :, :nx]
            if self.sources is not None:
                own = np.array([self._gathered @ layer.ravel() for layer in own])
            cells[group] += own.reshape(cells[group].shape)

        side_by_side(transform, _runs(len(levels), threads), threads)
        layers = self._mixed(levels, self.which.T.copy(), -1, threads)
        _in_groups(restore, layers, threads)

    @functools.cached_property
    def _gathered(self) -> Sparse:
        return None if self.sources is None else self.sources.T

    def of_rows(self, rows: slice | Array) -> "Lattice":
        up, north, east = (weights[rows] for weights in self.weights)
        return replace(self, first=self.first[rows], weights=(up, north, east))

    def _mixed(self, given: Array, which: Array, sign: int, threads: int) -> Array:
        sums = np.empty((len(which), *given.shape[1:]), complex)
        s, v, t = (a.reshape(len(a), -1).view(a.real.dtype) for a in (self.spectra, given, sums))
        side_by_side(
            lambda run: _mix(s, v, t, which, float(sign), run.start, run.stop),
            _runs(given[0].size, threads),
            threads,
        )
        return sums


@dataclass(frozen=True, eq=False)
class Toeplitz(Implicit):
    """The sum of some lattices' rows, and of corrections to them."""

    lattices: Sequence[Lattice]
    #: The shape of the cells, and each column's flat place in it; None if that is its number.
    cells: tuple[int, ...]
    places: Array | None
    #: The row that each of the lattices' is, and their corrections in consecutive runs.
    order: Array
    near: Sequence[Rows]
    #: The same rows as entries, for compressing or storing them.
    entries: Sequence[Block]

    @property
    def shape(self) -> tuple[int, int]:
        return self.order.size, self.entries[0].shape[1]

    @property
    def nbytes(self) -> int:
        own = [a for part in self.lattices for a in (part.spectra, part.first, *part.weights)]
        return sum(a.nbytes for a in (*own, self.order)) + sum(rows.nbytes for rows in self.near)

    @property
    def tables(self) -> Tables:
        """What it holds, and what a product takes besides."""
        planes = max(sum(own.which.shape) * own.spectra[0].size for own in self.lattices)
        return Tables(self.nbytes, product_bytes(planes, math.prod(self.cells)))

    def as_entries(self) -> Sequence[Block]:
        return self.entries

    def fingerprint(self, stamps: Stamps) -> str | None:
        own = (block.fingerprint(stamps) for block in self.entries)
        return joint_fingerprint(*own, *["interpolated"] * bool(self.near))

    def forward(self, x: Array) -> Array:
        y = np.empty((self.shape[0], x.shape[1]), x.dtype)

        def column(number: int, threads: int) -> None:
            cells, rows = np.zeros(self.cells), np.zeros(len(y))
            cells.ravel()[slice(None) if self.places is None else self.places] = x[:, number]
            if self.near:
                flat = cells.reshape(-1, 1)
                parts = side_by_side(lambda near: near.forward(flat), self.near, threads)
                rows = np.concatenate(parts).ravel()
            for lattice in self.lattices:
                lattice.forward(cells, rows, threads)
            y[self.order, number] = rows

        self._each(column, x.shape[1])
        return y

    def add_adjoint(self, y: Array, total: Array) -> None:
        ends = np.cumsum([near.shape[0] for near in self.near])

        def column(number: int, threads: int) -> None:
            rows = y[self.order, number].astype(float)

            def corrections(run: slice) -> Array:
                cells = np.zeros(self.cells)
                for near, end in zip(self.near[run], ends[run], strict=True):
                    near.add_adjoint(rows[end - near.shape[0] : end, None], cells.reshape(-1, 1))
                return cells

            runs = _runs(len(self.near), threads) or [slice(0)]
            cells, *others = side_by_side(corrections, runs, threads)
            for other in others:
                cells += other
            for lattice in self.lattices:
                lattice.add_adjoint(rows, cells, threads)
            total[:, number] += cells.ravel() if self.places is None else cells.ravel()[self.places]

        self._each(column, y.shape[1])

    def _each(self, work: Callable[[int, int], None], vectors: int) -> None:
        """The matrix is one block, so the cores share its vectors, or else the steps of each."""
        size = max(math.prod(self.cells), _POINTS_A_STATION * self.shape[0])
        within = CPU_COUNT if size > _WORTH_THREADS else 1
        among = CPU_COUNT if within == 1 and vectors > 2 else 1
        side_by_side(lambda number: work(number, within), range(vectors), among)


def product_bytes(frequencies: int, cells: int) -> int:
    """The scratch space of a product, given the frequencies of all layers and levels together.

    Each frequency is a complex number in double precision, and the fields on the levels add a
    quarter to that. Each thread has a copy of the cells for its share of the corrections.
    """
    return 20 * frequencies + 8 * cells * (CPU_COUNT + 1)


def _runs(count: int, threads: int) -> list[slice]:
    return spans(count, max(1, -(-count // threads)))


def _in_groups(work: Callable[[slice], None], planes: Array, threads: int) -> None:
    """Planes go together as far as the cache holds them, and each thread gets as many groups."""
    rounds = -(-planes.nbytes // (threads * _GROUP_BYTES))
    side_by_side(work, _runs(len(planes), threads * rounds), threads)


def _in_place(transform: Callable[..., Array], planes: Array) -> Array:
    """Northward. SciPy may return its input overwritten, or a new array."""
    if not np.may_share_memory(found := transform(planes, axis=1, overwrite_x=True), planes):
        planes[:] = found
    return planes


@kernel
def _mix(
    spectra: Array, given: Array, sums: Array, which: Array, sign: float, start: int, stop: int
) -> None:
    """sums[a] = Σ spectra[which[a, b]] · given[b], as pairs of reals. Sign −1 conjugates."""
    for first in range(start, stop, _FREQUENCIES):
        low, high = 2 * first, 2 * min(first + _FREQUENCIES, stop)
        for a in range(which.shape[0]):
            total = sums[a, low:high]
            total[:] = 0
            for b in range(which.shape[1]):
                s, v = spectra[which[a, b], low:high], given[b, low:high]
                for f in range(total.size // 2):
                    real, imaginary = s[2 * f], sign * s[2 * f + 1]
                    total[2 * f] += real * v[2 * f] - imaginary * v[2 * f + 1]
                    total[2 * f + 1] += real * v[2 * f + 1] + imaginary * v[2 * f]


@kernel
def _interpolate(
    field: Array, first: Array, up: Array, north: Array, east: Array, y: Array
) -> None:
    flat, (_, rows, columns) = field.ravel(), field.shape
    for s in range(y.size):
        total, w = 0.0, east[s]
        for k in range(up.shape[1]):
            for j in range(north.shape[1]):
                at = np.uint64(((first[s, 0] + k) * rows + first[s, 1] + j) * columns + first[s, 2])
                total += up[s, k] * north[s, j] * _along(flat, at, w)
        y[s] += total


@kernel
def _along(flat: Array, at: np.uint64, w: Array) -> float:
    total = 0.0
    # With a length that is known, the loop is unrolled.
    for i in range(6):
        total += w[i] * flat[at + np.uint64(i)] if w.size == 6 else 0.0
    return total if w.size == 6 else w[0] * flat[at]


@kernel
def _spread(
    y: Array,
    first: Array,
    up: Array,
    north: Array,
    east: Array,
    level: int,
    skip: int,
    field: Array,
) -> None:
    """The adjoint of `_interpolate`, for levels from ``level`` on and ``skip`` columns along."""
    flat, (levels, rows, columns) = field.ravel(), field.shape
    for s in range(y.size):
        own, w = first[s, 0] - level, east[s]
        for k in range(max(0, -own), min(up.shape[1], levels - own)):
            for j in range(north.shape[1]):
                at = np.uint64(((own + k) * rows + first[s, 1] + j) * columns + first[s, 2] + skip)
                factor = y[s] * up[s, k] * north[s, j]
                if w.size == 6:
                    for i in range(6):
                        flat[at + np.uint64(i)] += factor * w[i]
                else:
                    flat[at] += factor * w[0]
