"""Models and meshes as UBC's programs read them: tensor meshes and octrees."""

import numpy as np

from terasolve.arrays import Array
from terasolve.errors import TerasolveError
from terasolve.formats.placed import real_parts, rising_cells
from terasolve.spaces.grid import Grid
from terasolve.spaces.mesh import Mesh
from terasolve.spaces.octree import NoOctreeError, Octree, octree_of
from terasolve.spaces.space import Space

UBC_ENDINGS = ("mod", "den", "sus")
#: Of a base cell: how far a corner may move so that an octree's header has short numbers.
_ROUNDING = 1e-7


def check_ubc(space: Space) -> None:
    if isinstance(space, Mesh):
        _octree(space)
    elif not (isinstance(space, Grid) and space.edges and len(space.shape) == 3):
        raise TerasolveError("A UBC model needs a 3-D grid with coordinates: see Grid.from_edges.")


def ubc_model(model: Array, space: Grid | Mesh, name: str) -> bytes:
    """On a grid downward fastest, then eastward, then northward. On an octree, as its lines."""
    if np.iscomplexobj(model):
        raise TerasolveError("A UBC model is real. Write its real and imaginary parts apart.")
    if isinstance(space, Mesh):
        owners = _octree(space)[1]
        values = space.to_cells(real_parts(model, space, name)[name])
        values = np.where(owners < 0, np.nan, values[owners])
    else:
        values = rising_cells(model, space, name)[1][name][::-1].transpose(1, 2, 0)
    return "".join(f"{value!r}\n" for value in values.ravel().tolist()).encode()


def ubc_mesh(space: Space) -> bytes:
    lines = _octree_lines(_octree(space)[0]) if isinstance(space, Mesh) else _tensor_lines(space)
    return "".join(" ".join(map(repr, line)) + "\n" for line in lines).encode()


def _octree(mesh: Mesh) -> tuple[Octree, Array]:
    try:
        return octree_of(mesh)
    except NoOctreeError as why:
        raise TerasolveError(
            f"A UBC model needs a regular grid or an octree, and {mesh} is neither: {why}. Write "
            ".vtu, which holds any mesh."
        ) from None


def _tensor_lines(grid: Space) -> list[list[float]]:
    assert isinstance(grid, Grid)
    assert grid.edges is not None
    up, north, east = map(np.sort, grid.edges)
    corner = east[0], north[0], up[-1]
    lines = grid.shape[::-1], corner, np.diff(east), np.diff(north), np.diff(up)[::-1]
    return [np.asarray(line).tolist() for line in lines]


def _octree_lines(tree: Octree) -> list[list[float]]:
    """Places count from 1 at the top south-west corner."""
    cells = np.column_stack([tree.corners + 1, tree.sizes])
    cells[:, 2] = tree.counts[2] - (tree.corners[:, 2] + tree.sizes) + 1
    top = tree.origin + tree.counts * tree.base * [0, 0, 1]
    return [
        tree.counts.tolist(),
        list(map(_shortest, top.tolist(), _ROUNDING * tree.base)),
        list(map(_shortest, tree.base.tolist(), _ROUNDING * tree.base / tree.counts)),
        [len(cells)],
        *cells.tolist(),
    ]


def _shortest(value: float, slack: float) -> float:
    rounded = (round(value, digits) + 0.0 for digits in range(17))
    return next((short for short in rounded if abs(short - value) <= slack), value)
