"""How the columns of a matrix are laid out in space."""

import functools
import math
from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass
from typing import Any, Protocol, TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from terasolve import checks
from terasolve.arrays import Array
from terasolve.errors import TerasolveError
from terasolve.fingerprint import fingerprint
from terasolve.labels import Axis, arrangement, unstacked_axes
from terasolve.spaces.foreign import tensor_edges
from terasolve.spaces.space import Faces, Space, Stored, axis_names


@dataclass(frozen=True, eq=False, repr=False)
class Grid(Space):
    """The cells that a matrix's columns stand for.

    Parameters
    ----------
    shape : sequence of int
        Cells along each axis.
    active : array of bool, optional
        Which cells are columns, when only some are. It has the grid's shape, or is flat in
        the grid's ``order``.
    untransformed : sequence of int, optional
        Axes whose consecutive entries are not neighbours in space, such as the six faces of a
        cubed sphere. Wavelets and roughness leave them alone.
    edges : sequence of arrays, optional
        Cell edges along each axis, in metres. See `from_edges`.
    order : {"C", "F", "UBC"} or sequence of int
        How the columns run through the cells: with the last axis fastest, or the first. ``"UBC"``
        is from the top down, then eastward, then northward. A sequence lists the axes from the
        slowest to the fastest.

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
    order: str | tuple[int, ...] = "C"

    def __post_init__(self) -> None:
        lengths = tuple(self.shape) if np.ndim(self.shape) else (self.shape,)
        shape = tuple(checks.integer("Each length of a grid", length) for length in lengths)
        if not shape:
            raise TerasolveError("A grid needs at least one axis.")
        object.__setattr__(self, "shape", shape)
        object.__setattr__(
            self, "untransformed", checked_axes("untransformed", self.untransformed, shape)
        )
        if self.edges is not None:
            object.__setattr__(self, "edges", _checked_edges(self.edges, shape))
        object.__setattr__(self, "order", _checked_order(self.order, len(shape)))
        if self.active is not None:
            given = self._in_own_axes("active", self.active)
            mask = _checked_mask(given, shape)
            if np.ndim(given) == 1 and self.order != "C":
                mask = mask.ravel()[np.argsort(self._sequence())].reshape(shape)
            mask.flags.writeable = False
            object.__setattr__(self, "active", mask)

    @classmethod
    def from_edges(
        cls,
        upward: ArrayLike,
        northing: ArrayLike,
        easting: ArrayLike,
        *,
        active: Array | None = None,
        order: str | tuple[int, ...] = "C",
    ) -> "Grid":
        """A 3-D grid of prisms from its cell edges in metres, each rising or falling.

        Examples
        --------
        >>> Grid.from_edges([0, -10, -30], [0, 50], [0, 50, 100]).centers[0]
        array([ -5., -20.])
        """
        edges = tuple(np.asarray(axis, dtype=float) for axis in (upward, northing, easting))
        return cls(
            tuple(max(axis.size - 1, 1) for axis in edges), edges=edges, active=active, order=order
        )

    @classmethod
    def from_discretize(cls, mesh: Any, *, active: Array | None = None) -> "Grid":
        """The cells of a ``TensorMesh``, or the active ones, with the columns in its own order."""
        edges = tensor_edges(mesh)
        return cls(tuple(axis.size - 1 for axis in edges), edges=edges, active=active)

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

    @property
    def names(self) -> tuple[str, ...]:
        """Of the axes."""
        return axis_names(len(self.shape), placed=self.edges is not None)

    @property
    def volumes(self) -> Array:
        """Of each column: 1 if there are no edges."""
        return self.to_columns(functools.reduce(np.multiply, np.ix_(*self._widths)))

    @property
    def neighbours(self) -> Array:
        """The pairs of columns that share a face, as an array of shape (k, 2)."""
        pairs = [np.column_stack([faces.first, faces.second]) for faces in self._geometry()[0]]
        return np.concatenate([np.empty((0, 2), np.int64), *pairs])

    @property
    def _widths(self) -> list[Array]:
        edges = self.edges or [np.arange(length + 1.0) for length in self.shape]
        return [np.abs(np.diff(along)) for along in edges]

    def _geometry(self, wrap: Sequence[int] = ()) -> tuple[list[Faces], Array]:
        columns, faces = self._columns_of_cells().reshape(self.shape), []
        for axis, widths in enumerate(self._widths):
            if axis in self.untransformed:
                continue
            along, steps = np.moveaxis(columns, axis, -1), np.abs(np.diff(self.centers[axis]))
            if axis in wrap and widths.size > 1:
                along = np.concatenate([along, along[..., :1]], axis=-1)
                steps, widths = np.r_[steps, widths[[0, -1]].mean()], np.r_[widths, widths[0]]
            paired = (along[..., :-1] >= 0) & (along[..., 1:] >= 0)
            first, second = along[..., :-1][paired], along[..., 1:][paired]
            place, normal = np.nonzero(paired)[-1], np.eye(columns.ndim)[axis]
            depths = np.array([widths[place], widths[place + 1]])
            faces.append(Faces(first, second, steps[place], depths, normal))
        return faces, self.volumes

    def _columns_of_cells(self) -> Array:
        """Flat, with -1 for an inactive cell."""
        columns = np.full(self.cells, -1)
        columns[slice(None) if self._places is None else self._places] = np.arange(self.columns)
        return columns

    @functools.cached_property
    def _places(self) -> Array | None:
        """Each column's flat place in the grid's shape; None if that is the column's own number."""
        if self.active is None and self.order == "C":
            return None
        cells = self._sequence()
        return cells if self.active is None else cells[self.active.ravel()[cells]]

    def _sequence(self) -> Array:
        cells = np.arange(self.cells).reshape(self.shape)
        if self.order != "UBC":
            return (
                cells.ravel("F" if self.order == "F" else "C")
                if isinstance(self.order, str)
                else cells.transpose(self.order).ravel()
            )
        # Without edges, the axes are taken to run downward, northward and eastward.
        rising = (
            [edges[0] < edges[-1] for edges in self.edges] if self.edges else [False, True, True]
        )
        flipped = [
            axis for axis, wanted in enumerate([False, True, True]) if rising[axis] != wanted
        ]
        return np.flip(cells, tuple(flipped)).transpose(1, 2, 0).ravel()

    def to_cells(self, model: ArrayLike) -> Array:
        """A vector of columns as an array of the grid's shape, with NaN in inactive cells."""
        values = np.asarray(model)
        if values.shape != (self.columns,):
            raise TerasolveError(
                f"The model has shape {values.shape}, but the grid has {self.columns:,} columns."
            )
        if self._places is None:
            return values.reshape(self.shape)
        cells = np.full(self.shape, np.nan, np.result_type(values, np.float32))
        cells.ravel()[self._places] = values
        return cells

    def to_columns(self, cells: ArrayLike) -> Array:
        """An array that broadcasts to the grid's shape as a vector of its active cells."""
        cells = self._in_own_axes("The array", cells)
        try:
            values = np.broadcast_to(cells, self.shape)
        except ValueError:
            raise TerasolveError(
                f"An array of shape {np.shape(cells)} does not fit a grid of shape {self.shape}."
            ) from None
        return values.flatten() if self._places is None else values.ravel()[self._places]

    @property
    def _axes(self) -> list[Axis]:
        """The name and the cell centres of each axis, by which labelled arrays are matched."""
        return list(map(Axis, self.names, self.shape, self.centers))

    def _in_own_axes(self, name: str, cells: ArrayLike) -> ArrayLike:
        """An array with labels, transposed and sorted to fit the grid. Any other is unchanged."""
        given = unstacked_axes(cells)
        order = arrangement(name, given, self._axes) if given else None
        return cells if order is None else np.asarray(cells).ravel()[order]

    def _stored(self) -> Stored:
        layout = {
            "shape": self.shape,
            "order": self.order,
            "untransformed": self.untransformed,
            "edges": self.edges and [axis.tolist() for axis in self.edges],
        }
        return layout, {} if self.active is None else {"active": self.active.astype(np.uint8)}

    @functools.cached_property
    def _fingerprint(self) -> str:
        return fingerprint(
            self.shape, self.untransformed, self.order, self.active, *(self.edges or ())
        )

    def __repr__(self) -> str:
        active = "" if self.active is None else f", {self.columns:,} active"
        active += "" if self.order == "C" else f", order {self.order}"
        return f"<Grid {' x '.join(map(str, self.shape))}{active}>"


class _DiscretizeMesh(Protocol):
    @property
    def cell_centers(self) -> Array: ...


GridLike: TypeAlias = Space | _DiscretizeMesh | Sequence["GridLike"] | int


def checked_axes(name: str, axes: int | Sequence[int], shape: tuple[int, ...]) -> tuple[int, ...]:
    given = np.atleast_1d(axes).tolist()
    if any(axis not in range(-len(shape), len(shape)) for axis in given):
        raise TerasolveError(f"{name}={given} names an axis that {shape} does not have.")
    return tuple(sorted({int(axis) % len(shape) for axis in given}))


def _checked_order(order: str | Sequence[int], axes: int) -> str | tuple[int, ...]:
    if isinstance(order, str):
        if checks.choice("order", order, ("C", "F", "UBC")) == "UBC" and axes != 3:
            raise TerasolveError(f"UBC order is for three axes, but the grid has {axes}.")
        return order
    if sorted(order) != list(range(axes)):
        raise TerasolveError(f"order={order} must list each of the {axes} axes once.")
    return "C" if list(order) == sorted(order) else tuple(map(int, order))


def _checked_mask(active: ArrayLike, shape: tuple[int, ...]) -> Array:
    mask = np.asarray(active)
    if mask.shape not in (shape, (math.prod(shape),)):
        raise TerasolveError(f"active has shape {mask.shape}, but the grid has shape {shape}.")
    if mask.dtype != bool and not np.isin(mask, (0, 1)).all():
        raise TerasolveError("active must be True or False for each cell, not a list of indices.")
    if not mask.any():
        raise TerasolveError("active marks no cell at all.")
    mask = np.array(mask, dtype=bool, order="C").reshape(shape)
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
