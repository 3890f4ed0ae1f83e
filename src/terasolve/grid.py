"""How the columns of a matrix are laid out in space."""

import math
from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass
from typing import TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from terasolve import checks
from terasolve.arrays import Array
from terasolve.errors import TerasolveError


@dataclass(frozen=True, eq=False, repr=False)
class Grid:
    """The cells that a matrix's columns stand for, in C order.

    Parameters
    ----------
    shape : sequence of int
        Cells along each axis.
    active : array of bool, optional
        Which cells are columns, when only some are. It has the grid's shape, or is flat.
    untransformed : sequence of int, optional
        Axes whose consecutive entries are not neighbours in space, such as the six faces of a
        cubed sphere. Wavelets and roughness leave them alone.
    edges : sequence of arrays, optional
        Cell edges along each axis, in metres. See `from_edges`.

    Examples
    --------
    >>> Grid((37, 6, 128, 128), untransformed=[1]).columns
    3637248
    """

    shape: tuple[int, ...]
    _: KW_ONLY
    active: Array | None = None
    untransformed: tuple[int, ...] = ()
    edges: tuple[Array, ...] | None = None

    def __post_init__(self) -> None:
        lengths = tuple(self.shape) if np.ndim(self.shape) else (self.shape,)
        shape = tuple(checks.integer("Each length of a grid", length) for length in lengths)
        if not shape:
            raise TerasolveError("A grid needs at least one axis.")
        object.__setattr__(self, "shape", shape)
        object.__setattr__(self, "untransformed", _checked_axes(self.untransformed, shape))
        if self.active is not None:
            object.__setattr__(self, "active", _checked_mask(self.active, shape))
        if self.edges is not None:
            object.__setattr__(self, "edges", _checked_edges(self.edges, shape))

    @classmethod
    def from_edges(
        cls,
        upward: ArrayLike,
        northing: ArrayLike,
        easting: ArrayLike,
        *,
        active: Array | None = None,
    ) -> "Grid":
        """A 3-D grid of prisms from its cell edges in metres, each rising or falling.

        Examples
        --------
        >>> Grid.from_edges([0, -10, -30], [0, 50], [0, 50, 100]).centers[0]
        array([ -5., -20.])
        """
        edges = tuple(np.asarray(axis, dtype=float) for axis in (upward, northing, easting))
        return cls(tuple(max(axis.size - 1, 1) for axis in edges), edges=edges, active=active)

    @property
    def cells(self) -> int:
        """The number of cells, active or not."""
        return math.prod(self.shape)

    @property
    def columns(self) -> int:
        """The number of active cells."""
        return self.cells if self.active is None else int(np.count_nonzero(self.active))

    @property
    def centers(self) -> tuple[Array, ...]:
        """Cell centres along each axis: in metres, or cell numbers if there are no edges."""
        if self.edges is None:
            return tuple(np.arange(length, dtype=float) for length in self.shape)
        return tuple((axis[1:] + axis[:-1]) / 2 for axis in self.edges)

    def to_cells(self, model: ArrayLike) -> Array:
        """A vector of columns as an array of the grid's shape, with NaN in inactive cells."""
        values = np.asarray(model)
        if values.shape != (self.columns,):
            raise TerasolveError(
                f"The model has shape {values.shape}, but the grid has {self.columns:,} columns."
            )
        if self.active is None:
            return values.reshape(self.shape)
        cells = np.full(self.shape, np.nan, np.result_type(values, np.float32))
        cells[self.active] = values
        return cells

    def to_columns(self, cells: ArrayLike) -> Array:
        """An array that broadcasts to the grid's shape as a vector of its active cells."""
        try:
            values = np.broadcast_to(cells, self.shape)
        except ValueError:
            raise TerasolveError(
                f"An array of shape {np.shape(cells)} does not fit a grid of shape {self.shape}."
            ) from None
        return values.flatten() if self.active is None else values[self.active]

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Grid) and self._identity() == other._identity()

    def __hash__(self) -> int:
        return hash(self._identity())

    def _identity(self) -> tuple[object, ...]:
        mask = None if self.active is None else self.active.tobytes()
        return self.shape, self.untransformed, mask, *(e.tobytes() for e in self.edges or ())

    def __repr__(self) -> str:
        active = "" if self.active is None else f", {self.columns:,} active"
        return f"<Grid {' x '.join(map(str, self.shape))}{active}>"


GridLike: TypeAlias = Grid | Sequence[int] | int


def grid_for(grid: GridLike | None, columns: int) -> Grid:
    """The grid of a matrix with so many columns: one long axis if none is given."""
    if not isinstance(grid, Grid):
        grid = Grid(tuple(np.atleast_1d(columns if grid is None else grid).tolist()))
    if grid.columns != columns:
        cells = "cells" if grid.active is None else "active cells"
        raise TerasolveError(
            f"The grid {grid.shape} has {grid.columns:,} {cells}, but the matrix has "
            f"{columns:,} columns. Correct the grid, or mark the columns with Grid(active=...)."
        )
    return grid


def column_values(values: ArrayLike, grid: Grid) -> ArrayLike:
    """Values given in the grid's own shape as a vector of columns; anything else unchanged."""
    in_cells = len(grid.shape) > 1 and np.shape(values) == grid.shape
    return grid.to_columns(values) if in_cells else values


def _checked_axes(axes: Sequence[int], shape: tuple[int, ...]) -> tuple[int, ...]:
    given = np.atleast_1d(axes).tolist()
    if any(axis not in range(-len(shape), len(shape)) for axis in given):
        raise TerasolveError(f"untransformed={given} names an axis that {shape} does not have.")
    return tuple(sorted({int(axis) % len(shape) for axis in given}))


def _checked_mask(active: ArrayLike, shape: tuple[int, ...]) -> Array:
    mask = np.asarray(active)
    if mask.shape not in (shape, (math.prod(shape),)):
        raise TerasolveError(f"active has shape {mask.shape}, but the grid has shape {shape}.")
    if mask.dtype != bool and not np.isin(mask, (0, 1)).all():
        raise TerasolveError("active must be True or False for each cell, not a list of indices.")
    if not mask.any():
        raise TerasolveError("active marks no cell at all.")
    mask = np.array(mask, dtype=bool, order="C").reshape(shape)
    mask.flags.writeable = False
    return mask


def _checked_edges(edges: Sequence[ArrayLike], shape: tuple[int, ...]) -> tuple[Array, ...]:
    result = tuple(np.array(axis, dtype=float) for axis in edges)
    if [axis.shape for axis in result] != [(length + 1,) for length in shape]:
        raise TerasolveError(
            f"A grid of shape {shape} needs one more edge than cells along each axis, but the "
            f"edges have shapes {[axis.shape for axis in result]}."
        )
    for number, axis in enumerate(result):
        widths = np.diff(axis)
        if not (np.isfinite(axis).all() and ((widths > 0).all() or (widths < 0).all())):
            raise TerasolveError(
                f"The edges of axis {number} must be finite and strictly rising or falling."
            )
    return result
