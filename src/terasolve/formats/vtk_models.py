"""Models from the VTK files that `write_model` makes."""

import base64
import io
from urllib.parse import unquote
from xml.etree import ElementTree

import numpy as np

from terasolve.arrays import Array
from terasolve.errors import TerasolveError
from terasolve.formats.georeference import LEGACY_FIELD
from terasolve.formats.placed import Cells, Points, joined, quantity
from terasolve.formats.vtk_output import TYPES
from terasolve.store.location import Location

_LEGACY = b"# vtk DataFile"


def is_vtk(head: bytes) -> bool:
    return head.startswith(_LEGACY) or b"<VTKFile" in head


def read_vtk(location: Location, name: str | None, axes: int) -> Cells | Points:
    """Points always have three coordinates there. Those after ``axes`` are dropped if all are 0."""
    content = location.read() or b""

    def model(arrays: dict[str, Array]) -> Array:
        return joined([arrays[key] for key in quantity(location, arrays, name)])

    try:
        if content.startswith(_LEGACY):
            edges, arrays = _legacy(content)
        else:
            root = ElementTree.fromstring(content)
            arrays = _arrays(root, "CellData")
            if root.get("type") == "UnstructuredGrid":
                places = _centres(root)
                used = max([axes, *(np.flatnonzero(places.any(axis=0)) + 1)])
                return Points.at(places[:, :used], model(arrays).reshape(len(places)))
            x, y, z = _arrays(root, "Coordinates").values()
            edges = [x, y, z]
        # A grid of fewer than three axes has a single edge along the others.
        centres = tuple((along[1:] + along[:-1]) / 2 for along in edges[::-1] if along.size > 1)
        return Cells(model(arrays).reshape([along.size for along in centres]), centres)
    except (ValueError, LookupError, ElementTree.ParseError):
        raise TerasolveError(
            f"{location} is truncated, or is VTK that another program wrote. Only terasolve's own "
            "VTK is read: save the model as NetCDF or CSV."
        ) from None


def _arrays(root: ElementTree.Element, section: str) -> dict[str, Array]:
    def array(node: ElementTree.Element) -> Array:
        raw = base64.b64decode(node.text or "")
        form = node.get("format"), root.get("byte_order"), root.get("compressor")
        stated = int.from_bytes(raw[:8], "little")
        if form != ("binary", "LittleEndian", None) or stated != len(raw) - 8:
            raise ValueError
        return np.frombuffer(raw, TYPES[node.attrib["type"]], offset=8)

    (piece,) = root.iterfind("*/Piece")
    return {node.get("Name", ""): array(node) for node in piece.iterfind(f"{section}/DataArray")}


def _centres(root: ElementTree.Element) -> Array:
    (points,), cells = _arrays(root, "Points").values(), _arrays(root, "Cells")
    if np.ptp(np.diff(cells["offsets"], prepend=0)):
        raise ValueError
    corners = cells["connectivity"].reshape(cells["offsets"].size, -1)
    return np.asarray(points.reshape(-1, 3)[corners].mean(axis=1))


def _legacy(content: bytes) -> tuple[list[Array], dict[str, Array]]:
    if (start := content.find(LEGACY_FIELD, 0, 200)) >= 0:
        content = content[:start] + content[content.index(b"\nDIMENSIONS", start) + 1 :]
    file = io.BytesIO(content)

    def array() -> tuple[str, Array]:
        label, *_, count, kind = file.readline().decode().split()
        if kind != "double":
            raise ValueError
        values = np.frombuffer(file.read(8 * int(count) + 1), ">f8", int(count))
        return unquote(label), values.astype(float)

    if [file.readline() for _ in range(5)][2:4] != [b"BINARY\n", b"DATASET RECTILINEAR_GRID\n"]:
        raise ValueError
    edges = [array()[1] for _ in "XYZ"]
    *_, count = (file.readline() + file.readline()).split()
    return edges, dict(array() for _ in range(int(count)))
