"""Magnetic sensors that lie inside active cells, where a cell's field is not the air's."""

from dataclasses import replace

import numpy as np
import scipy.spatial

from terasolve.arrays import Array
from terasolve.errors import TerasolveError, warn
from terasolve.spaces.grid import Grid
from terasolve.spaces.mesh import Mesh
from terasolve.surveys.readings import named_rows

#: A sensor within this share of a cell's thickness from its top is on it, and not inside.
_ON_TOP = 1e-6


def warn_of_sensors_in_cells(cells: Grid | Mesh, stations: Array, rows: Array) -> None:
    """Warn of stations inside the cells. ``rows`` are their rows in the user's table."""
    if (inside := np.flatnonzero(_columns_holding(cells, stations) >= 0)).size:
        warn(
            f"{inside.size:,} magnetic sensor(s) are inside active cells, in "
            f"{named_rows(rows[inside])}. The field within a magnetised cell is not the field in "
            "the air. Give clear_sensors=True to leave those cells out, or False to keep them."
        )


def without_cells_at_sensors(cells: Grid | Mesh, stations: Array, buried: Array) -> Grid | Mesh:
    """The cells, less those that hold a sensor and those over a sensor that is not ``buried``."""
    kept, probes = np.ones(cells.columns, bool), np.array(stations)
    tops = _tops(cells)
    # Each probe climbs from a sensor through the cells above it, until it is in the air.
    while (inside := (held := _columns_holding(cells, probes)) >= 0).any():
        kept[held[inside]] = False
        climbing = inside & ~buried
        probes, buried = probes[climbing], buried[climbing]
        probes[:, 2] = np.nextafter(tops[held[climbing]], np.inf)
    if not kept.any():
        raise TerasolveError("Every cell holds a sensor, or is over one. Give more depth.")
    if kept.all():
        return cells
    if isinstance(cells, Grid):
        return replace(cells, active=cells.to_cells(kept) == 1)
    ends = cells.centers[kept, :, None] + cells._sizes[kept, :, None] * [-0.5, 0.5]
    return Mesh.from_prisms(ends.reshape(-1, 6))


def _tops(cells: Grid | Mesh) -> Array:
    """The height of each column's upper face."""
    if isinstance(cells, Mesh):
        return np.asarray(cells.centers[:, 2] + cells._sizes[:, 2] / 2)
    assert cells.edges is not None
    return cells.to_columns(np.maximum(cells.edges[0][1:], cells.edges[0][:-1])[:, None, None])


def _columns_holding(cells: Grid | Mesh, points: Array) -> Array:
    """For each (easting, northing, upward), the column of the cell that it is in, or -1."""
    found = np.full(len(points), -1)
    if isinstance(cells, Mesh):
        for size in np.unique(cells._sizes, axis=0):
            alike = np.flatnonzero((cells._sizes == size).all(axis=1))
            raised = points / size + [0, 0, _ON_TOP]
            tree = scipy.spatial.KDTree(cells.centers[alike] / size)
            distances, nearest = tree.query(raised, p=np.inf)
            found = np.where(distances <= 0.5, alike[nearest], found)
        return found
    assert cells.edges is not None
    raised = points + np.array([0, 0, _ON_TOP * cells._widths[0].min()])
    pairs = zip(raised.T[::-1], cells.edges, strict=True)
    places = np.array([np.digitize(along, edges) - 1 for along, edges in pairs])
    within = ((places >= 0) & (places < np.array(cells.shape)[:, None])).all(axis=0)
    found[within] = cells._columns_of_cells().reshape(cells.shape)[tuple(places[:, within])]
    return found
