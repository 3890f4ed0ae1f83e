"""The heights in NetCDF, GeoTIFF and XYZ files, with where they lie."""

import io
import re
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import scipy.io

from terasolve.arrays import Array
from terasolve.errors import TerasolveError, warn
from terasolve.formats import recognise
from terasolve.formats.dimensions import dimension_names
from terasolve.formats.sentinels import sentinels
from terasolve.formats.survey_columns import MISSING
from terasolve.formats.table import read_table
from terasolve.formats.vectors import read_file
from terasolve.packing import text_of
from terasolve.store.location import Location

_X = re.compile(r"(x|lon|long|longitude|east|easting)(?![a-z])", re.I)
_Y = re.compile(r"(y|lat|latitude|north|northing)(?![a-z])", re.I)
_Z = re.compile(r"(z|h|up|upward|height|elev|elevation|alt|altitude|topo\w*|dem)(?![a-z])", re.I)
_FEET = re.compile(r"(?<![a-z])(ft|feet|foot)(?![a-z])", re.I)
_FOOT = 0.3048
#: TIFF tags, and then GeoTIFF keys.
_SCALE, _TIE, _MATRIX, _KEYS, _METADATA, _NODATA = 33550, 33922, 34264, 34735, 42112, 42113
_MODEL, _RASTER, _GEOGRAPHIC, _PROJECTED, _VERTICAL_UNIT, _CUSTOM = (
    1024,
    1025,
    2048,
    3072,
    4099,
    32767,
)


class Heights(NamedTuple):
    """``z`` in metres has a row for each ``y``, or is as long as both for scattered points."""

    x: Array
    y: Array
    z: Array
    crs: Any = None
    #: None if the file does not say.
    degrees: bool | None = None


def read_heights(location: Location) -> Heights:
    if not location.is_file():
        raise location.missing(f"There is no file {location}.")
    head = location.read(0, 4) or b""
    if head in (b"II*\0", b"MM\0*", b"II+\0", b"MM\0+"):
        return _geotiff(location)
    if head.startswith(b"CDF"):
        return _classic(location)
    kind = recognise.format_of(location)
    if kind not in recognise.TREES:
        return _xyz(location)
    tree = recognise.TREES[kind](location)
    with tree.open() as root:
        arrays = {key: root[key] for key in tree.names(root) if hasattr(root[key], "shape")}
        about = {key: (dimension_names(key, a), dict(a.attrs)) for key, a in arrays.items()}
    return _netcdf(location, about, lambda key: read_file(location, key, None, None))


def _classic(location: Location) -> Heights:
    try:
        with location.open() as file, scipy.io.netcdf_file(file, maskandscale=True) as content:
            arrays = content.variables
            about = {key: (a.dimensions, a._attributes) for key, a in arrays.items()}
            return _netcdf(
                location, about, lambda key: np.ma.filled(arrays[key][:].astype(float), np.nan)
            )
    except TerasolveError:
        raise
    except (ValueError, TypeError, LookupError):
        raise TerasolveError(f"{location} is damaged, or is NetCDF of the kind CDF-5.") from None


def _netcdf(location: Location, about: dict[str, Any], read: Callable[[str], Array]) -> Heights:
    def said(key: str, attribute: str) -> str:
        return text_of(about[key][1].get(attribute)) if key in about else ""

    def is_x(axis: str) -> bool:
        return bool(_X.match(axis)) or said(axis, "axis") == "X" or "east" in said(axis, "units")

    grids = [k for k, (axes, _) in about.items() if len(axes) == 2 and set(axes) <= set(about)]
    named = grids if len(grids) == 1 else list(filter(_Z.match, grids))
    if len(named) != 1:
        raise TerasolveError(
            f"{location} must hold one grid of heights with a coordinate for each of its two axes, "
            f"or one named elevation among several. It has {', '.join(about) or 'nothing'}."
        )
    (key,) = named
    (north, east), z = about[key][0], _voided(read(key))
    if is_x(north) and not is_x(east):
        north, east, z = east, north, z.T
    z *= _FOOT if _FEET.search(said(key, "units")) else 1000 if said(key, "units") == "km" else 1
    z *= -1 if said(key, "positive") == "down" else 1
    mapping, unit = said(key, "grid_mapping"), said(east, "units")
    text = said(mapping, "crs_wkt") or said(mapping, "spatial_ref")
    crs = _crs(location, text or about.get(mapping, [(), None])[1])
    x, y = (read(axis).astype(float) * (1000 if unit == "km" else 1) for axis in (east, north))
    if unit.startswith("degree") or east.lower().startswith("lon"):
        return Heights(np.unwrap(x, period=360), y, z, crs, True)
    return Heights(x, y, z, crs, False if unit else None)


def _crs(location: Location, given: Any) -> Any:
    if not given:
        return None
    import pyproj

    try:
        if isinstance(given, dict):
            plain = {k: text_of(v) if isinstance(v, bytes) else v for k, v in given.items()}
            return pyproj.CRS.from_cf(plain)
        return pyproj.CRS.from_user_input(given)
    except (pyproj.exceptions.CRSError, KeyError) as error:
        raise TerasolveError(f"The CRS of {location} is not known: {error}") from None


def _voided(values: Array) -> Array:
    """With NaN for the well-known fill values that a file does not declare."""
    z = np.array(values, np.result_type(values, np.float32), order="C")
    z.flat[sentinels(z)] = np.nan
    return z


def _geotiff(location: Location) -> Heights:
    from PIL import Image, TiffImagePlugin

    try:
        with TiffImagePlugin.TiffImageFile(io.BytesIO(location.read() or b"")) as image:
            tags: dict[int, Any] = dict(image.tag_v2)
            raw = np.asarray(image)
            # Pillow swaps the bytes of these once more after libtiff has.
            if image.tag_v2.prefix == b"MM" and tags.get(259, 1) != 1 and image.mode in "FI":
                raise ValueError("it is both big-endian and compressed")
    except (OSError, SyntaxError, ValueError, Image.DecompressionBombError) as error:
        raise TerasolveError(
            f"{location} cannot be read: {error}. A GeoTIFF must have one band of 16 or 32 bits: "
            "convert it with gdal_translate -ot Float32."
        ) from None
    if raw.ndim != 2 or raw.itemsize == 1:
        raise TerasolveError(f"{location} is a picture, not one band of 16-bit or 32-bit heights.")
    if _SCALE in tags and _TIE in tags:
        (dx, dy, *_), (i, j, _, x, y, *_) = tags[_SCALE], tags[_TIE]
        x, y, dy = x - i * dx, y + j * dy, -dy
    elif _MATRIX in tags and not (tags[_MATRIX][1] or tags[_MATRIX][4]):
        dx, _, _, x, _, dy, _, y, *_ = tags[_MATRIX]
    else:
        raise TerasolveError(f"{location} has no coordinates, or is rotated. Use gdalwarp on it.")
    listed = np.reshape(tags.get(_KEYS, ()), (-1, 4))[1:].tolist()
    keys = {key: value for key, elsewhere, _, value in listed if not elsewhere}
    z: Array = raw.astype(np.float32)
    if _NODATA in tags:
        with np.errstate(over="ignore"):
            z[z == np.float32(tags[_NODATA])] = np.nan
    items = dict(re.findall(r'role="(\w+)"[^>]*>([^<]*)', tags.get(_METADATA, "")))
    z = _voided(z) * float(items.get("scale", 1)) + float(items.get("offset", 0))
    feet = keys.get(_VERTICAL_UNIT) in (9002, 9003) or _FEET.search(items.get("unittype", ""))
    degrees = {1: False, 2: True}.get(keys.get(_MODEL, 0))
    code = keys.get(_GEOGRAPHIC if degrees else _PROJECTED, _CUSTOM)
    if code == _CUSTOM and degrees is False:
        warn(f"The map of {location} has no EPSG code, so it is taken to be the survey's.")
    half = 0 if keys.get(_RASTER) == 2 else 0.5
    return Heights(
        x + dx * (np.arange(z.shape[1]) + half),
        y + dy * (np.arange(z.shape[0]) + half),
        z * _FOOT if feet else z,
        _crs(location, code != _CUSTOM and code),
        degrees,
    )


def _xyz(location: Location) -> Heights:
    table = read_table(location)
    names = [name.strip() for name in table.headers[0].names] if table.headers else []
    found = [[i for i, name in enumerate(names) if axis.match(name)] for axis in (_X, _Y, _Z)]
    order = [each[0] for each in found if len(each) == 1]
    if table.width == 3 and len(found[0]) == len(found[1]) == 1:
        order = [*order[:2], 3 - sum(order[:2])]
    elif len(order) < 3:
        if table.width != 3:
            raise TerasolveError(
                f"{location} has {table.width} column(s). A DEM needs three, or a header that "
                "names x, y and z; or longitude, latitude and elevation."
            )
        order = [0, 1, 2]
    x, y, z = (table.vector(column, MISSING) for column in order)
    east, _, up = (names[i].lower() if len(names) > i else "" for i in order)
    z = _voided(z) * (_FOOT if _FEET.search(up) else 1) * (-1 if up.startswith("depth") else 1)
    degrees = True if east.startswith("lon") else False if east.startswith("east") else None
    placed = np.isfinite(x + y)
    x, y, z = x[placed], y[placed], z[placed]
    (xs, column), (ys, row) = (np.unique(along, return_inverse=True) for along in (x, y))
    if xs.size * ys.size <= 2 * z.size:
        grid = np.full((ys.size, xs.size), np.nan)
        grid[row, column] = z
        return Heights(xs, ys, grid, None, degrees)
    if not (known := np.isfinite(z)).all():
        warn(f"{location} has {(~known).sum():,} point(s) with no height, which are left out.")
    return Heights(x[known], y[known], z[known], None, degrees)
