"""The field of prisms at stations anywhere, by the precorrected FFT (Phillips and White, 1997).

Stations are interpolated from a lattice that has the step of the cells under them. Cells far to
the side, as wide padding is, go by coarser lattices, each of which leaves a hole for the last.
"""

from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np
import scipy.sparse

from terasolve.arrays import Array, Sparse, norm
from terasolve.errors import TerasolveError
from terasolve.operators.block import Block
from terasolve.operators.knowledge import Deviation, ErrorSizes, Knowledge
from terasolve.operators.operator import Operator, Origin
from terasolve.operators.row_sums import RowSums
from terasolve.operators.scaled import Diagonal, scaled
from terasolve.operators.tables import Tables
from terasolve.operators.toeplitz import Lattice, Toeplitz, product_bytes
from terasolve.problems.body import Body
from terasolve.problems.lattices import POINTS, Axis, Levels, lattice, padded_shape
from terasolve.problems.near import Near, boxes_around
from terasolve.problems.prisms import PrismRows
from terasolve.problems.survey import depth_weights
from terasolve.spaces.grid import Grid

#: The most error, and the most that a sample of rows may show, which leaves room for chance.
ERROR, _AIM, _SAMPLE = 1e-4, 7e-5, 48
#: In steps of the lattice: how far from a station the entries are exact. Each is tried in turn.
_RADII = (4.5, 5, 5.5, 6, 7, 8, 10, 13, 17, 24)
#: For a forecast of the corrections: a radius that seldom fails, and what a cell within it takes.
#: On draped surveys with four shapes of cell, gravity took up to 0.3 bytes and magnetics 0.7.
_USUAL_RADIUS, _BYTES_A_NEAR_CELL = 7, 0.8
#: Levels lie so many times closer than a lattice's points, since they are few.
_CLOSER = 2
#: A further lattice is so much coarser, and begins so many of its own steps from the stations.
_COARSER, _CLEAR = 4, 12
#: On a level. With some tens of levels and layers, more would outgrow any machine's memory.
_MOST_POINTS = 2e8
#: Rows of so few entries are held in memory, where they are exact and as quick.
_FEW_ENTRIES = 1e8
#: Over a whole inversion, a point of a level or layer costs about as much as so many entries.
_ENTRIES_A_POINT = 200
#: Exact row sums are offered up to so many pairs of a station and a corner, which take about 4 s.
#: More are not worth the wait: at 60,000 stations, the FFT's own gravity of 2,670 kg/m³ in every
#: cell was within 3e-4 mGal of them.
_MOST_CORNERS = 2e8


class Interpolated(Operator):
    """``error`` is the RMS relative error of some rows, plain or depth-weighted: the larger."""

    error: float
    _body: Body

    def _knowledge(self) -> Knowledge:
        body, columns = self._body, self.shape[1]
        cheap = self.shape[0] * body.signs.size <= _MOST_CORNERS
        return Knowledge(
            stands_for="interpolated matrix",
            row_cost=self._origin.row_cost,
            own_threads=True,
            row_sums=RowSums([(0, columns)], body.row_sums) if cheap else None,
            deviation=self._stand_in(),
            row_places=body.stations,
        )

    def _stand_in(self) -> Deviation:
        """The rows, scaled to their error, with random signs for rows and columns."""
        rng = np.random.default_rng(0)
        rows, columns = (rng.choice([-1.0, 1.0], (size, 1)) for size in self.shape)
        stand_in = scaled(self, self.error * rows, Diagonal(columns), len(columns))
        sizes = ErrorSizes.uniform(self.error, self.shape)
        return Deviation(stand_in, 0.0, lambda _: "make the matrix with fft=False", sizes=sizes)

    def _facts(self) -> dict[str, str]:
        return {**super()._facts(), "row error": f"{self.error:.2g} RMS"}


def interpolated(
    rows: PrismRows, body: Body, entries: Sequence[Block], origin: Origin, decay: float
) -> Interpolated:
    """Within `ERROR` of the rows, as they are and under depth weights of the exponent ``decay``."""
    grid, places = _rising(rows.grid)
    assert grid.edges is not None
    origins, steps = _steps(rows.stations, grid)
    # Neighbours read the same part of the field, and of the model.
    tiles = np.floor((rows.stations[:, :2] - origins[:0:-1]) / (4 * steps[:0:-1]))
    order = np.lexsort((rows.stations[:, 0], *tiles.T))
    stations, windows = rows.stations[order], _windows(rows.stations, grid, origins, steps)
    _check_size(stations, windows[0], steps)
    rings = _rings(stations, grid, origins, steps, windows)
    stress, cells = 1 / depth_weights(stations, rows.grid, exponent=decay), np.zeros(grid.shape)
    cells.ravel()[places] = stress
    step = steps[1:].max()
    near = Near(stations, grid, cells, windows[0], rings[0].axes, _RADII[-1] * step)
    inner, tables = rings[0].lattice(rows, near.reached)
    lattices = [inner, *(ring.lattice(rows)[0] for ring in rings[1:])]

    def block(own: slice | Array, sequence: Array, radius: float) -> Toeplitz:
        parts = [part.of_rows(own) for part in lattices]
        exact = near.corrections(rows.corners, stations[own], parts[0], tables, radius * step)
        return Toeplitz(parts, grid.shape, places, sequence, exact, entries)

    sample = np.random.default_rng(0).permutation(len(stations))[:_SAMPLE]
    measure = _measure(replace(rows, stations=stations[sample], dtype=np.dtype(float)), stress)
    for radius in _RADII:
        if (error := measure(block(sample, np.arange(sample.size), radius))) <= _AIM:
            whole = block(slice(None), order, radius)
            origin = replace(origin, tables=(whole.tables,))
            operator = Interpolated([whole], rows.grid, rows.dtype, origin)
            operator.error, operator._body = error, body
            return operator
    raise TerasolveError(
        f"By FFT the rows are {error:.1g} wrong, and not within {ERROR:g}. Use fft=False."
    )


def is_quicker(stations: Array, grid: Grid) -> bool:
    """Whether an inversion is likely to be, than one that computes and compresses the rows."""
    rising = _rising(grid)[0]
    origins, steps = _steps(stations, rising)
    points = _points(stations, _windows(stations, rising, origins, steps)[0], steps)
    planes = grid.shape[0] + len(Levels.around(stations[:, 2], origins[0], steps[0]).heights)
    entries = len(stations) * grid.columns
    return bool(entries > max(_FEW_ENTRIES, _ENTRIES_A_POINT * points * planes))


def expected_tables(stations: Array, grid: Grid) -> Tables:
    """About the memory that `interpolated` will take, without computing any of its tables."""
    grid = _rising(grid)[0]
    assert grid.edges is not None
    origins, steps = _steps(stations, grid)
    windows = _windows(stations, grid, origins, steps)
    _check_size(stations, windows[0], steps)
    tables, planes = zip(
        *(ring.sizes() for ring in _rings(stations, grid, origins, steps, windows)), strict=True
    )
    boxes = boxes_around(stations, grid.edges, _USUAL_RADIUS * steps[1:].max())
    near = int(_BYTES_A_NEAR_CELL * np.prod(np.diff(boxes)[..., 0], axis=1).sum())
    # Each lattice has each station's first point and its weights along three axes.
    stencils = len(stations) * len(windows) * (20 + 3 * 8 * POINTS)
    nbytes = np.dtype(np.complex64).itemsize * sum(tables) + near + stencils
    return Tables(nbytes, product_bytes(max(planes), grid.cells))


def _rings(
    stations: Array, grid: Grid, origins: Array, steps: Array, windows: Sequence[Array]
) -> list["_Ring"]:
    return [
        _Ring(stations, grid, origins, steps * _COARSER**number, windows[: number + 1])
        for number in range(len(windows))
    ]


class _Ring:
    """The lattice for what lies within the last of these windows, and outside the one before."""

    def __init__(
        self, stations: Array, grid: Grid, origins: Array, steps: Array, windows: Sequence[Array]
    ) -> None:
        assert grid.edges is not None
        self._layers = grid.edges[0]
        self._levels = Levels.around(stations[:, 2], origins[0], steps[0])
        clipped = [
            [np.clip(edges, *ends) for edges, ends in zip(grid.edges[1:], window, strict=True)]
            for window in windows[:-3:-1]
        ]
        self.axes = list(map(Axis.between, origins[1:], steps[1:], clipped[0], stations.T[1::-1]))
        whole, *hole = (scipy.sparse.kron(*map(Axis.shares, self.axes, c), "csr") for c in clipped)
        same = not hole and whole.shape[0] == whole.shape[1] == whole.nnz == whole.trace()
        self._sources: Sparse | None = None if same else whole - hole[0] if hole else whole

    def sizes(self) -> tuple[int, int]:
        """The frequencies in all of its tables, and in all the layers and levels of a product."""
        (north, east), (faces, which) = padded_shape(self.axes), self._levels.pairs(self._layers)
        plane = north * (east // 2 + 1)
        return len(faces) * plane, sum(which.shape) * plane

    def lattice(
        self, rows: PrismRows, kept: tuple[slice, slice] = (slice(0), slice(0))
    ) -> tuple[Lattice, Array]:
        single = np.dtype(np.complex64)
        parts = self._layers, self._levels, self.axes, self._sources
        return lattice(rows.corners, *parts, single, kept)


def _rising(grid: Grid) -> tuple[Grid, Array]:
    """The same cells with edges that rise, and each column's flat place among them."""
    assert grid.edges is not None
    falling = tuple(axis for axis, edges in enumerate(grid.edges) if edges[0] > edges[-1])
    active = None if grid.active is None else np.flip(grid.active, falling)
    places = grid.to_columns(np.flip(np.arange(grid.cells).reshape(grid.shape), falling))
    return replace(grid, edges=tuple(map(np.sort, grid.edges)), active=active, order="C"), places


def _steps(stations: Array, grid: Grid) -> tuple[Array, Array]:
    """An edge and a step along each axis, upward first, that suit the cells by the stations."""
    assert grid.edges is not None
    origins, widths = np.empty((2, 3))
    for axis, (edges, places) in enumerate(zip(grid.edges, stations.T[::-1], strict=True)):
        cells = np.clip(np.searchsorted(edges, places) - 1, 0, edges.size - 2)
        cell = cells[np.argsort(np.diff(edges)[cells])[cells.size // 2]]
        origins[axis], widths[axis] = edges[cell], edges[cell + 1] - edges[cell]
    # Steps are about equal, and whole parts or multiples of the cells, so that tables recur.
    parts = widths / widths[1:].min() * [_CLOSER, 1, 1]
    return origins, widths / np.maximum(np.ceil(parts - 0.4), 1) * np.maximum(1 // (0.9 * parts), 1)


def _windows(stations: Array, grid: Grid, origins: Array, steps: Array) -> list[Array]:
    """The ends, north and east, of each lattice's cells. The last takes in the whole grid."""
    assert grid.edges is not None
    whole = np.array([edges[[0, -1]] for edges in grid.edges[1:]])
    low, high = stations.min(axis=0)[1::-1], stations.max(axis=0)[1::-1]
    windows: list[Array] = []
    origin, step = origins[1:, None], steps[1:, None]
    while True:
        step = _COARSER * step
        ends = np.column_stack([low - _CLEAR * step.max(), high + _CLEAR * step.max()])
        window = np.clip(origin + step * np.round((ends - origin) / step), *whole.T[:, :, None])
        # A lattice is as wide as its cells and its stations together.
        sizes = [np.prod(np.ptp(own, axis=1) + high - low) for own in (window, whole)]
        if 2 * sizes[0] > sizes[1] or not np.ptp(window, axis=1).all():
            return [*windows, whole]
        windows.append(window)


def _points(stations: Array, window: Array, steps: Array) -> float:
    """On a level of the lattice, with its padding."""
    return float(np.prod((np.ptp(window, axis=1) + np.ptp(stations, axis=0)[1::-1]) / steps[1:]))


def _check_size(stations: Array, window: Array, steps: Array) -> None:
    east, north, _ = np.ptp(stations, axis=0)
    if (points := _points(stations, window, steps)) > _MOST_POINTS:
        raise TerasolveError(
            f"The stations span {east:,.0f} × {north:,.0f} m, which takes a lattice of "
            f"{points:.1e} points for these cells. Look for a stray station, or use fft=False."
        )


def _measure(rows: PrismRows, stress: Array) -> Callable[[Toeplitz], float]:
    """With random signs the errors of some rows add in squares, so one product shows them all."""
    rng, count = np.random.default_rng(0), len(rows.stations)
    y, exact = np.zeros((count, 2)), np.zeros((2, stress.size))
    for number in range(count):
        (row,) = rows(number, number + 1)
        y[number] = [rng.choice([-1, 1]) / (norm(own) or np.inf) for own in (row, row * stress)]
        exact += y[number, :, None] * row

    def error(block: Toeplitz) -> float:
        missed = -exact.T
        block.add_adjoint(y, missed)
        return float(max(norm(missed[:, 0]), norm(missed[:, 1] * stress)) / count**0.5)

    return error
