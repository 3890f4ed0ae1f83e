"""Values for the cells of a space, which may come in its shape or with labels of their own."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy.spatial import KDTree

from terasolve.arrays import Array
from terasolve.errors import TerasolveError
from terasolve.labels import Axes, arrangement, is_xarray, shape_of, unstacked_axes
from terasolve.spaces.agreement import SLACK
from terasolve.spaces.grid import Grid
from terasolve.spaces.mesh import Mesh
from terasolve.spaces.space import Space


def column_values(name: str, values: Any, space: Space, columns: Axes = ()) -> ArrayLike:
    """Values for the cells as a vector of columns. What does not fit is returned unchanged.

    Parameters
    ----------
    name : str
        Of the argument, for messages.
    values : array, DataArray or Series
        In the space's own shape, or with labels that match the space or ``columns``.
    space : Space
    columns : sequence of Axis
        The labels of a matrix's columns. They serve where the space has no coordinates.
    """
    given = unstacked_axes(values)
    if given and (order := order_of_columns(name, given, space, columns)) is not None:
        return np.asarray(values).ravel()[order]
    if isinstance(space, Mesh) and is_xarray(values) and set(space.names) <= set(values.coords):
        return _at_centres(name, values, space)
    in_cells = len(space.shape) > 1 and np.shape(values) == space.shape
    found: ArrayLike = space.to_columns(values) if in_cells else values
    return found


def has_coordinates(space: Space) -> bool:
    """Whether it is a grid that knows where its cells are."""
    return isinstance(space, Grid) and space.edges is not None


def order_of_columns(name: str, given: Axes, space: Space, columns: Axes = ()) -> Array | None:
    """For each column, the flat index of its value in an array with the ``given`` axes.

    It is None if the labels say nothing of that.
    """
    if columns and not has_coordinates(space):
        order = arrangement(name, given, columns)
        if order is None or order.size == space.columns:
            return None if order is None else order.ravel()
        return space.to_columns(order)
    if type(space) is not Grid:
        return None
    # A vector of the active cells is no axis of the grid, whatever it is called.
    is_flat = len(space.shape) > 1 and shape_of(given) == (space.columns,)
    order = None if is_flat else arrangement(name, given, space._axes)
    return None if order is None else space.to_columns(order)


def _at_centres(name: str, values: Any, mesh: Mesh) -> Array:
    """The values of a ``DataArray`` that lists each one's place, in the order of the cells."""
    axes = (values.coords[axis].broadcast_like(values) for axis in mesh.names[::-1])
    places = np.column_stack([along.transpose(*values.dims).values.ravel() for along in axes])
    distances, nearest = KDTree(places).query(mesh.centers)
    if (missing := distances > SLACK * mesh._sizes.min(axis=1)).any():
        raise TerasolveError(
            f"{name} has no value for {missing.sum():,} of the mesh's {missing.size:,} cells, the "
            f"first being at {mesh.centers[missing.argmax()].tolist()}. Interpolate it onto the "
            "mesh, or pass its .values if it is in the mesh's order."
        )
    return np.asarray(np.asarray(values).ravel()[nearest])
