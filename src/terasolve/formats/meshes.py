"""Grids and meshes from UBC mesh files and Tomofast-x grid files."""

import itertools
import re
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import replace

import numpy as np

from terasolve.arrays import Array
from terasolve.errors import InfrastructureError, TerasolveError
from terasolve.formats.table import read_table
from terasolve.formats.text import at, is_comment, numbered_lines, to_number
from terasolve.formats.ubc_meshes import octree_mesh, tensor_mesh
from terasolve.spaces.grid import Grid
from terasolve.spaces.mesh import Mesh
from terasolve.spaces.octree import Octree
from terasolve.store.location import Location, PathLike, StorageOptions


def read_grid(
    path: PathLike, *, active: Array | None = None, storage_options: StorageOptions = None
) -> Grid | Mesh:
    """Read a UBC mesh or a Tomofast-x grid, with columns in that program's order.

    An octree gives a `Mesh` in the order of the file's lines, and the others a `Grid`.

    Parameters
    ----------
    path : path or URL
    active : array of bool, optional
        Which cells are columns: flat in the program's order, or in the grid's shape.
    storage_options : dict, optional

    Examples
    --------
    >>> with open("mesh.msh", "w") as file:
    ...     print("3 2 4", "0 0 100", "3*10", "20 20", "4*5", sep="\\n", file=file)
    >>> grid = read_grid("mesh.msh")
    >>> grid.shape, grid.centers[0]
    ((4, 2, 3), array([97.5, 92.5, 87.5, 82.5]))
    """
    return _with_active(read_layout(Location.of(path, storage_options)), active)


def read_layout(location: Location) -> Grid | Octree:
    if not location.is_file():
        raise location.missing(f"There is no file {location}.")
    rest = _numeric_lines(location)
    head = list(itertools.islice(rest, 5))
    lengths = [len(words) for _, words in head]
    # Six more numbers on the first line only tell viewers where the padding is.
    if lengths[:4] in ([3, 3, 3, 1], [9, 3, 3, 1]):
        lines = [*head, *rest]
        try:
            return octree_mesh(location, lines)
        except TerasolveError:
            # A tensor mesh of 3 x 1 x n cells starts in the same way.
            with suppress(TerasolveError):
                return tensor_mesh(location, lines)
            if lengths[4:] == [4]:
                raise
        rest = iter(lines[5:])
    try:
        if head and lengths[0] != 3:
            return _tomofast(location)
        return tensor_mesh(location, [*head, *rest])
    except InfrastructureError:
        raise
    except TerasolveError:
        if _is_flat([words for _, words in head]):
            raise TerasolveError(
                f"{location} looks like a UBC 2-D mesh, which is not read. Use a 3-D mesh, or give "
                "the grid's shape, or no grid."
            ) from None
        raise


def _with_active(layout: Grid | Octree, active: Array | None) -> Grid | Mesh:
    if isinstance(layout, Grid):
        return replace(layout, active=active)
    mask = Grid(layout.sizes.shape, active=active).active
    return Mesh.from_prisms(layout.prisms if mask is None else layout.prisms[mask])


def _numeric_lines(location: Location) -> Iterator[tuple[int, list[str]]]:
    """The words of each line below the titles."""
    started = False
    for number, line in numbered_lines(location):
        words = [] if is_comment(line) else _words(line.split("!")[0].split("#")[0])
        if words and (started := started or to_number(words[0].replace(",", ".")) is not None):
            yield number, words


def _is_flat(head: list[list[str]]) -> bool:
    """From the number of words on the first lines."""
    lengths = [len(words) for words in head]
    # A count of segments, then "from to cells"; or a tensor mesh or a tree with two axes.
    return (lengths[:2] == [1, 3] and head[1][2].isdecimal() and lengths[2:3] in ([1], [2])) or (
        lengths[:2] == [2, 2] and all(map(str.isdecimal, head[0])) and set(lengths) != {2}
    )


def named_grid(
    grid: str | Sequence[int] | None,
    active: Array | None,
    untransformed: Sequence[int],
    order: str | None,
    options: StorageOptions,
) -> Grid | Mesh | None:
    """A grid as the command line and job files give it: a shape, or a mesh file."""
    if grid is None:
        if active is not None or untransformed or order:
            raise TerasolveError(
                "active, untransformed and the grid's order describe a grid, so add grid (--grid)."
            )
        return None
    if not isinstance(grid, str):
        return Grid(
            tuple(grid), active=active, untransformed=tuple(untransformed), order=order or "C"
        )
    layout = read_layout(Location.of(grid, options))
    if isinstance(layout, Grid):
        layout = replace(layout, untransformed=tuple(untransformed), order=order or layout.order)
    elif untransformed or order not in (None, "UBC"):
        raise TerasolveError(
            f"{grid} is an octree, whose columns run as its lines do. Leave out untransformed and "
            "the grid's order."
        )
    return _with_active(layout, active)


def _words(line: str) -> list[str]:
    """Where spaces or semicolons part the numbers, a comma inside one is its decimal mark."""
    line = re.sub(r"\s*\*\s*", "*", line)
    spaced = [word.strip(",") for word in line.replace(";", " ").split()]
    if len(spaced) == 1 and (line.count(",") > 1 or "." in line):
        return [word for word in spaced[0].split(",") if word]
    return [word for word in spaced if word]


def _tomofast(location: Location) -> Grid:
    """A line for each cell: its bounds north, east and down, perhaps a value, and its indices."""
    table = read_table(location)
    if table.width not in (9, 10, 11):
        raise TerasolveError(
            f"{location} is not a UBC mesh, nor a Tomofast-x grid of nine columns."
        )
    bounds, first = [table.vector(column) for column in range(6)], 6 if table.width == 9 else 7
    indices = [table.vector(column) - 1 for column in range(first, first + 3)]
    axes, cells = [], np.zeros(table.lines.size, np.int64)
    for axis in (2, 0, 1):
        # Files differ in which of the three indices counts along which axis.
        edges, index, regular = max(
            (_along(bounds[2 * axis], bounds[2 * axis + 1], numbers) for numbers in indices),
            key=lambda fit: fit[2].sum(),
        )
        if not regular.all():
            raise at(
                location,
                int(table.lines[regular.argmin()]),
                "this cell is off the rectangular grid of the others",
            )
        axes.append(edges)
        cells = cells * (edges.size - 1) + index
    for order in itertools.permutations(range(3)):
        grid = Grid.from_edges(-axes[0], axes[1], axes[2], order=order)
        if grid.cells == cells.size and np.array_equal(
            grid.to_columns(np.arange(grid.cells).reshape(grid.shape)), cells
        ):
            return grid
    raise TerasolveError(
        f"{location} does not list every cell of its grid once, one axis after another."
    )


def _along(low: Array, high: Array, numbers: Array) -> tuple[Array, Array, Array]:
    """Edges from cells that are numbered so, each cell's place, and whether it fits there."""
    _, first, index = np.unique(numbers, return_index=True, return_inverse=True)
    edges = np.append(low[first], high[first[-1]])
    # The file rounds its bounds, but a mesh draped over topography is off by far more.
    slack = 1e-3 * np.abs(high - low)
    fits = (np.abs(low - edges[index]) <= slack) & (np.abs(high - edges[index + 1]) <= slack)
    return edges, index, fits
