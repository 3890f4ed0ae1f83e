"""The operator of a prism field: by rows, by an exact FFT, or by a precorrected one."""

from dataclasses import replace

import numpy as np
from numpy.typing import DTypeLike

from terasolve import checks
from terasolve.arrays import Array
from terasolve.cluster.runner import Runner
from terasolve.errors import TerasolveError
from terasolve.operators.operator import Operator
from terasolve.operators.sources import from_rows
from terasolve.operators.tables import require_room
from terasolve.operators.toeplitz import Toeplitz
from terasolve.problems.body import Body
from terasolve.problems.geometry import version_of
from terasolve.problems.lattices import Axis, Levels, lattice
from terasolve.problems.meshed import AtNodes, MeshRows
from terasolve.problems.prisms import Corners, PrismRows
from terasolve.problems.scattered import expected_tables, interpolated, is_quicker
from terasolve.spaces.grid import Grid
from terasolve.spaces.mesh import Mesh

#: How far from the lattice a coordinate may be, in cells: little more than its rounding.
_SLACK = 1e-9
#: An FFT product costs about as much for each point of its lattice as this many computed entries.
_ENTRIES_A_POINT = 16
#: The exponents of the depth weights for each field (Hogue, 2020, §4.5.3).
DECAYS = {"gravity": 0.8, "magnetic": 1.4, "gradient": 1.4}


def prism_operator(
    physics: str,
    corners: Corners,
    at_nodes: AtNodes,
    stations: Array,
    grid: Grid | Mesh,
    dtype: DTypeLike,
    fft: bool | None,
) -> Operator:
    """``physics`` names all that ``corners`` depends on. ``at_nodes`` is the same for a mesh."""
    kind = checks.matrix_dtype(dtype)
    if kind.kind == "c":
        raise TerasolveError(f"A potential field is real, so dtype cannot be {kind}.")
    shape, version = (len(stations), grid.columns), version_of(physics, grid, stations)
    if isinstance(grid, Mesh):
        if fft:
            raise TerasolveError(f"fft=True needs a tensor grid, not {grid}. Compress its rows.")
        on_mesh = MeshRows(at_nodes, stations, grid, kind)
        return from_rows(on_mesh, shape=shape, dtype=kind, grid=grid, version=version)
    make = PrismRows(corners, stations, grid, kind)
    rows = from_rows(make, shape=shape, dtype=kind, grid=grid, version=version)
    origin = replace(rows._origin, kind="block-Toeplitz matrix", in_memory=True, immutable=True)
    steps = None if fft is False else _whole_steps(stations, grid)
    if steps is None and not fft:
        return rows
    if steps is None:
        origin, body = replace(origin, kind="precorrected FFT"), Body.of(at_nodes, stations, grid)
        return interpolated(make, body, rows._blocks, origin, DECAYS[physics.split()[0]])
    assert grid.edges is not None
    points = np.prod(steps.max(axis=0) + np.array(grid.shape[1:], float))
    if not fft and _ENTRIES_A_POINT * points * grid.shape[0] > rows.shape[0] * rows.shape[1]:
        return rows
    ones, axes = np.ones((len(stations), 1)), []
    for edges, places, own in zip(grid.edges[1:], stations.T[1::-1], steps.T, strict=True):
        phase = (places[own.argmin()] - edges[0]) / _width(edges)
        ranges = range(edges.size - 1), range(own.max() + 1)
        axes.append(Axis(edges[0], _width(edges), phase, *ranges, own, ones))
    level = Levels.around(stations[:, 2], 0.0, np.abs(np.diff(grid.edges[0])).min())
    only = lattice(corners, grid.edges[0], level, axes, None, np.dtype(complex))[0]
    block = Toeplitz([only], grid.shape, grid._places, np.arange(len(stations)), (), rows._blocks)
    return Operator([block], grid, kind, replace(origin, tables=(block.tables,)))


def check_fft_memory(
    stations: Array, grid: Grid | Mesh, fft: bool | None, runner: Runner, parts: int = 1
) -> None:
    """Refuse a budget that an interpolated operator would not fit, before any of it is built.

    Parameters
    ----------
    stations : array of shape (m, 3)
    grid : Grid or Mesh
    fft : bool or None
        None stands for interpolating if that is quicker, as a survey does.
    runner : Runner
    parts : int
        How many such operators lie side by side, as the three of a magnetisation vector do.
    """
    if isinstance(grid, Mesh) or fft is False or _whole_steps(stations, grid) is not None:
        return
    if not (fft or is_quicker(stations, grid)):
        return
    try:
        tables = expected_tables(stations, grid)
    except TerasolveError:
        return  # No lattice suits these stations, and building the operator will say why.
    require_room([tables] * parts, (len(stations), parts * grid.columns), runner)


def _width(edges: Array) -> float:
    return float(edges[-1] - edges[0]) / (edges.size - 1)


def _whole_steps(stations: Array, grid: Grid) -> Array | None:
    """Each station's whole steps along the grid's two level axes; None if it is not gridded."""
    assert grid.edges is not None
    upward, level = grid.edges[0], stations[:, 2]
    flat = np.ptp(level) <= _SLACK * np.abs(np.diff(upward)).min()
    if not flat or upward.min() <= level[0] < upward.max():
        return None
    steps = []
    for edges, places in zip(grid.edges[1:], stations.T[1::-1], strict=True):
        width = _width(edges)
        slack = _SLACK + 8 * np.spacing(np.abs(edges).max()) / abs(width)
        cells, uneven = (places - places[0]) / width, np.abs(np.diff(edges) / width - 1).max()
        if max(uneven, np.abs(cells - np.round(cells)).max()) > slack:
            return None
        steps.append(np.round(cells - cells.min()).astype(np.int64))
    return np.column_stack(steps)
