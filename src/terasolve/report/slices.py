"""Sections through models on a grid."""

from __future__ import annotations

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from terasolve.arrays import Array
from terasolve.report.canvas import new_figure
from terasolve.report.scales import BLANK, Colours, plain, plain_ticks
from terasolve.report.volumes import on_tensor, strongest, volumes
from terasolve.spaces.given import as_space, grid_for
from terasolve.spaces.grid import Grid, GridLike
from terasolve.spaces.labelled import column_values
from terasolve.spaces.mesh import Mesh

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


def slices(
    models: ArrayLike | Mapping[str, ArrayLike], grid: GridLike, *, label: str = ""
) -> Figure:
    """Draw models side by side on one colour scale, cut where the first is strongest.

    A 3-D grid with edges, or a mesh of prisms, gives maps at several depths below the ground and
    sections along their dashed lines. Other 3-D grids give a map and a section, a 2-D grid an image
    and a 1-D grid a line. Further leading axes are cut first. Cells with no widths are dots. A
    complex model is shown by its modulus. Of spaces side by side, the first with several axes is
    drawn. Colours are clipped at percentiles.

    Parameters
    ----------
    models : array, or dict of arrays by title
    grid : Grid, Mesh or shape
    label : str
        The quantity and its unit.

    Examples
    --------
    >>> slices({"true": np.arange(24.0)}, (2, 3, 4)).savefig("model.png")
    """
    named = models if isinstance(models, Mapping) else {"model": models}
    if grid is not None:
        named = {name: column_values(name, x, as_space(grid)) for name, x in named.items()}
    space = grid_for(grid, np.size(next(iter(named.values()))))
    vectors = {name: np.abs(x) if np.iscomplexobj(x) else x for name, x in named.items()}
    layout = next((part for part in space.parts if part._is_spatial), space)
    if layout is not space:
        number = space.parts.index(layout)
        vectors = {
            f"{name}, part {number + 1}": space.split(x)[number] for name, x in vectors.items()
        }
    assert isinstance(layout, Grid | Mesh)
    cells = {name: layout.to_cells(x) for name, x in vectors.items()}
    if len(layout.names) == 1:
        return _lines(cells, layout, label)
    if len(layout.names) == 3 and isinstance(layout, Grid) and layout.edges:
        return volumes(cells, list(layout.edges), label, padded=True)
    if len(layout.names) == 3 and isinstance(layout, Mesh) and layout.widths is not None:
        return volumes(*on_tensor(layout, cells), label, padded=False)
    first = next(iter(cells.values()))
    cuts = _cuts(first) if isinstance(layout, Grid) else _mesh_cuts(first, layout)
    figure = new_figure(5.0 * len(cells) + 1.0, 1.6 + 2.0 * len(cuts))
    heights = (2.0, 1.0)[: len(cuts)]
    rows = figure.subplots(
        len(cuts), len(cells), squeeze=False, height_ratios=heights, sharey="row"
    )
    colours = Colours.of(np.array(list(cells.values())))
    for row, cut in zip(rows, cuts, strict=True):
        for axes, (name, values) in zip(row, cells.items(), strict=True):
            if isinstance(layout, Grid):
                drawn = _image(axes, values, layout, cut, colours.style)
            else:
                drawn = _section(axes, values, layout, cut, colours.style)
            places = [_place(layout, axis, index) for axis, index in cut.items()]
            axes.set_title(", ".join([plain(name), *places]), fontsize="medium")
    figure.colorbar(drawn, ax=rows, label=plain(label), shrink=0.8, extend=colours.arrows)
    return figure


def _cuts(values: Array) -> list[dict[int, int]]:
    """For each picture, the index at which each hidden axis is held."""
    strength = np.nan_to_num(values - np.nanmedian(values)) ** 2
    held = [strongest(strength, axis) for axis in range(values.ndim)]
    map_view = {axis: held[axis] for axis in range(values.ndim - 2)}
    if values.ndim == 2:
        return [map_view]
    # A profile is shown along its length.
    across = values.ndim - (1 if values.shape[-2] > 2 * values.shape[-1] else 2)
    return [map_view, {axis: held[axis] for axis in [*range(1, values.ndim - 2), across]}]


def _mesh_cuts(values: Array, mesh: Mesh) -> list[dict[int, int]]:
    """For each picture, the cell through which each hidden axis is held."""
    strength = np.nan_to_num(np.abs(values - np.nanmedian(values)))
    # A checkerboard's cells all tie, and the first of them is in a corner.
    tied = np.flatnonzero(strength >= 0.999 * strength.max())
    offsets = mesh.centers[tied] - mesh.centers[tied].mean(axis=0)
    cell = int(tied[np.linalg.norm(offsets, axis=1).argmin()])
    if len(mesh.names) == 2:
        return [{}]
    east, north, _ = np.ptp(mesh.centers, axis=0)
    return [{0: cell}, {2 if north > 2 * east else 1: cell}]


def _section(
    axes: Axes, values: Array, mesh: Mesh, cut: dict[int, int], colours: dict[str, Any]
) -> Any:
    centres, sizes = mesh.centers.T[::-1], mesh._sizes.T[::-1]
    vertical, horizontal = (axis for axis in range(len(centres)) if axis not in cut)
    near = np.ones(mesh.columns, bool)
    for axis, cell in cut.items():
        # Just off the centre, where finer cells would meet on both sides of the cut.
        level = centres[axis, cell] + 1e-3 * sizes[axis].min()
        near &= np.abs(centres[axis] - level) <= sizes[axis] / 2
    near = np.flatnonzero(near)[np.argsort(-sizes[horizontal, near], kind="stable")]
    places, widths = (a[[horizontal, vertical]].T[near] for a in (centres, sizes))
    draw = _dots if mesh.widths is None else _rectangles
    drawn = draw(axes, places, widths, values[near], colours)
    axes.set(xlabel=_title(mesh, horizontal), ylabel=_title(mesh, vertical), facecolor=BLANK)
    plain_ticks(axes)
    return drawn


def _dots(axes: Axes, places: Array, widths: Array, values: Array, colours: dict[str, Any]) -> Any:
    # A picture is up to 340 points wide, and a dot as wide as its cell.
    extent = np.ptp(places[:, 0]) + widths[:, 0].max()
    areas = np.clip(340 * widths[:, 0] / extent, 1.5, 20) ** 2
    x, y = places.T
    return axes.scatter(x, y, areas, values, marker="s", linewidths=0, rasterized=True, **colours)


def _rectangles(
    axes: Axes, places: Array, widths: Array, values: Array, colours: dict[str, Any]
) -> Any:
    from matplotlib.collections import PolyCollection

    corners = places[:, None] + widths[:, None] / 2 * [[-1, -1], [1, -1], [1, 1], [-1, 1]]
    cells = PolyCollection(
        list(corners),
        array=values,
        cmap=colours["cmap"],
        linewidths=0,
        antialiased=False,
        rasterized=True,
    )
    cells.set_clim(colours["vmin"], colours["vmax"])
    axes.add_collection(cells)
    axes.margins(0)
    return cells


def _image(
    axes: Axes, values: Array, grid: Grid, cut: dict[int, int], colours: dict[str, Any]
) -> Any:
    vertical, horizontal = (axis for axis in range(values.ndim) if axis not in cut)
    edges = grid.edges or [np.arange(length + 1) - 0.5 for length in grid.shape]
    section = values[tuple(cut.get(axis, slice(None)) for axis in range(values.ndim))]
    mesh = axes.pcolormesh(edges[horizontal], edges[vertical], section, rasterized=True, **colours)
    axes.set(xlabel=_title(grid, horizontal), ylabel=_title(grid, vertical), facecolor=BLANK)
    plain_ticks(axes)
    if grid.edges is None and vertical == 0:
        axes.set_ylim(edges[0][-1], edges[0][0])
    return mesh


def _lines(cells: dict[str, Array], grid: Grid | Mesh, label: str) -> Figure:
    figure = new_figure(7, 3.6)
    axes = figure.subplots()
    places = grid.centers[0] if isinstance(grid, Grid) else grid.centers[:, 0]
    order = np.argsort(places)
    for name, values in cells.items():
        axes.plot(places[order], values[order], label=plain(name))
    axes.set(xlabel=_title(grid, 0), ylabel=plain(label))
    axes.legend()
    return figure


def _title(grid: Grid | Mesh, axis: int) -> str:
    return f"{grid.names[axis]} ({'m' if isinstance(grid, Mesh) or grid.edges else 'cell'})"


def _place(grid: Grid | Mesh, axis: int, index: int) -> str:
    if isinstance(grid, Mesh):
        return f"{grid.names[axis]} at {grid.centers[index, -1 - axis]:,.0f} m"
    where = f"{grid.centers[axis][index]:,.0f} m" if grid.edges else f"cell {index}"
    return f"{grid.names[axis]} at {where}"
