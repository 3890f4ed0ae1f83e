"""A model's coordinate reference system, in the form that each kind of file has for it."""

from typing import Any

from terasolve.arrays import Array
from terasolve.errors import TerasolveError
from terasolve.formats.ubc_output import UBC_ENDINGS
from terasolve.spaces.space import Space

#: Endings of the files that cannot hold a CRS, and have a ``.prj`` beside them.
WITH_PRJ = frozenset(["csv", *UBC_ENDINGS])
DEGREES = ("longitude", "latitude")
LEGACY_FIELD = b"FIELD FieldData 1\ncrs_wkt 1 1 string\n"


def map_of(given: Any, grid: Space) -> Any:
    """A ``pyproj.CRS`` that the grid's cells can be on, or None for None."""
    if given is None:
        return None
    import pyproj

    try:
        crs = pyproj.CRS.from_user_input(given)
    except pyproj.exceptions.CRSError:
        raise TerasolveError(f"crs={given!r} is not known. Give one like 'EPSG:32754'.") from None
    if not crs.is_projected or crs.axis_info[0].unit_conversion_factor != 1:
        raise TerasolveError(f"Cells are in metres on a map, and {crs.name} is not such a map.")
    if not {"easting", "northing"} <= set(getattr(grid, "names", ())):
        raise TerasolveError(f"A crs needs cells with eastings and northings, not {grid}.")
    return crs


def prj(crs: Any) -> bytes:
    """In Esri's dialect, which GIS programs expect there, if that can express the map."""
    import pyproj

    try:
        return str(crs.to_wkt("WKT1_ESRI") or crs.to_wkt()).encode()
    except pyproj.exceptions.CRSError:
        return str(crs.to_wkt()).encode()


def degrees(crs: Any, columns: dict[str, Array]) -> dict[str, Array]:
    """Longitude and latitude on the map's own datum."""
    import pyproj

    places = pyproj.Proj(crs)(columns["easting"], columns["northing"], inverse=True)
    return dict(zip(DEGREES, places, strict=True))


def with_grid_mapping(dataset: Any, crs: Any) -> Any:
    """By the CF conventions."""
    for array in dataset.data_vars.values():
        array.attrs["grid_mapping"] = "crs"
    for axis, letter in (("easting", "x"), ("northing", "y")):
        dataset[axis].attrs["standard_name"] = f"projection_{letter}_coordinate"
    return dataset.assign(crs=((), 0, crs.to_cf()))


def with_field_data(content: bytes, crs: Any) -> bytes:
    """A VTK file, with the string ``crs_wkt`` as the field data of its data set."""
    text = crs.to_wkt().encode()
    if content.startswith(b"# vtk"):
        # The two highest bits say that the length takes four bytes.
        field = LEGACY_FIELD + (1 << 30 | len(text)).to_bytes(4) + text + b"\n"
        return content.replace(b"DIMENSIONS", field + b"DIMENSIONS", 1)
    codes = " ".join(map(str, text + b"\0"))
    form = 'type="String" Name="crs_wkt" NumberOfTuples="1" format="ascii"'
    field = f"<FieldData><Array {form}>{codes}</Array></FieldData>".encode()
    return content.replace(b"<Piece", field + b"<Piece", 1)
