"""Models as VTK files: rectilinear for a grid, and unstructured for any cells."""

import base64
from urllib.parse import quote
from xml.sax.saxutils import quoteattr

import numpy as np

from terasolve.arrays import Array
from terasolve.formats.placed import real_parts, rising_cells
from terasolve.spaces.grid import Grid
from terasolve.spaces.mesh import Mesh, as_mesh

TYPES = {"Float64": "<f8", "Int64": "<i8", "UInt8": "u1"}
#: VTK's numbers for a vertex, a line, a quadrilateral and a hexahedron.
_SHAPES = (1, 3, 9, 12)
#: A hexahedron's corners in VTK's order. Those of the other shapes are its first ones.
_CORNERS = np.array([(x, y, z) for z in (0, 1) for x, y in ((0, 0), (1, 0), (1, 1), (0, 1))])
#: Of the narrowest prism. Corners that are closer than this differ by rounding alone.
_SAME_CORNER = 2.0**-20


def vtr(model: Array, grid: Grid, name: str) -> bytes:
    edges, cells = rising_cells(model, grid, name)
    extent = " ".join(f"0 {along.size - 1}" for along in edges[::-1])
    return _xml(
        "RectilinearGrid",
        f'<RectilinearGrid WholeExtent="{extent}"><Piece Extent="{extent}">',
        cells,
        Coordinates=[_array(axis, along) for axis, along in zip("xyz", edges[::-1], strict=True)],
    )


def vtu(model: Array, space: Grid | Mesh, name: str) -> bytes:
    """A cell for each column, in their order."""
    space.to_cells(model)
    points, corners = _points(as_mesh(space))
    count, each = corners.shape
    return _xml(
        "UnstructuredGrid",
        f'<UnstructuredGrid><Piece NumberOfPoints="{len(points)}" NumberOfCells="{count}">',
        real_parts(model, space, name),
        Points=[_array("points", np.pad(points, [(0, 0), (0, 3 - points.shape[1])]), components=3)],
        Cells=[
            _array("connectivity", corners, "Int64"),
            _array("offsets", each * np.arange(1, count + 1), "Int64"),
            _array("types", np.full(count, _SHAPES[each.bit_length() - 1]), "UInt8"),
        ],
    )


def _points(mesh: Mesh) -> tuple[Array, Array]:
    """The points, and those of each cell. Prisms share corners, so that contours are unbroken."""
    if mesh.widths is None:
        return mesh.centers, np.arange(mesh.columns)[:, None]
    axes = len(mesh.names)
    sides = _CORNERS[: 2**axes, :axes]
    ends = mesh.centers[..., None] + mesh.widths[..., None] * [-0.5, 0.5]
    corners = np.zeros((mesh.columns, 2**axes), np.int64)
    for axis, along in enumerate(ends.swapaxes(0, 1)):
        steps = np.rint((along - along.min()) / (_SAME_CORNER * mesh.widths[:, axis].min()))
        ranks = np.unique(steps, return_inverse=True)[1].reshape(-1, 2)
        keys = corners * ranks.size + ranks[:, sides[:, axis]]
        _, first, which = np.unique(keys, return_index=True, return_inverse=True)
        corners = which.reshape(keys.shape)
    cell, corner = np.divmod(first, 2**axes)
    return ends[cell[:, None], np.arange(axes), sides[corner]], corners


def _array(label: str, values: Array, kind: str = "Float64", components: int = 1) -> str:
    raw = np.ascontiguousarray(values, TYPES[kind]).tobytes()
    text = base64.b64encode(len(raw).to_bytes(8, "little") + raw).decode()
    several = f' NumberOfComponents="{components}"' if components > 1 else ""
    form = f'type="{kind}" Name={quoteattr(label)}{several} format="binary"'
    return f"<DataArray {form}>{text}</DataArray>"


def _xml(kind: str, opening: str, cells: dict[str, Array], **geometry: list[str]) -> bytes:
    lines = [
        '<?xml version="1.0"?>',
        f'<VTKFile type="{kind}" version="1.0"',
        'byte_order="LittleEndian" header_type="UInt64">',
        opening,
        f"<CellData Scalars={quoteattr(next(iter(cells)))}>",
        *(_array(key, values) for key, values in cells.items()),
        "</CellData>",
    ]
    for tag, arrays in geometry.items():
        lines += [f"<{tag}>", *arrays, f"</{tag}>"]
    return "\n".join([*lines, f"</Piece></{kind}></VTKFile>\n"]).encode()


def legacy_vtk(model: Array, grid: Grid, name: str) -> bytes:
    edges, cells = rising_cells(model, grid, name)
    sizes = " ".join(str(along.size) for along in edges[::-1])
    title = "# vtk DataFile Version 3.0\nterasolve\nBINARY\nDATASET RECTILINEAR_GRID"
    parts = [f"{title}\nDIMENSIONS {sizes}".encode()]
    for axis, along in zip("XYZ", edges[::-1], strict=True):
        parts += [f"{axis}_COORDINATES {along.size} double".encode(), along.astype(">f8").tobytes()]
    parts.append(f"CELL_DATA {grid.cells}\nFIELD cells {len(cells)}".encode())
    for key, values in cells.items():
        parts += [f"{quote(key)} 1 {grid.cells} double".encode(), values.astype(">f8").tobytes()]
    return b"\n".join([*parts, b""])
