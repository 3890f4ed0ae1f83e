"""Stations' places in any coordinate reference system, as metres east and north."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pyproj

from terasolve.arrays import Array
from terasolve.errors import TerasolveError, warn

_WGS84 = 4326
#: A map may stretch lengths by this share. UTM does by 0.001 within its zone.
_STRETCH = 0.01
#: UTM ends here, and the polar stereographic maps begin.
_POLAR = 84


@dataclass(frozen=True)
class Places:
    easting: Array
    northing: Array
    #: Of those; None if it is not known.
    crs: pyproj.CRS | None = None
    #: Degrees from the north that the places were given in to the map's own, clockwise.
    turn: float = 0.0


def placed(
    first: Array, second: Array, crs: Any, *, degrees: bool, onto: pyproj.CRS | None = None
) -> Places:
    """From longitude and latitude if ``degrees``, and else from easting and northing.

    A ``crs`` in metres that keeps lengths is used as it is. Otherwise the map is the UTM zone's,
    unless it is given as ``onto``.
    """
    given = None if crs is None else _named(crs)
    if given is None and not degrees:
        return Places(first, second)
    if degrees or (given and given.is_geographic):
        _check_degrees(first, second)
        source = (given and given.geodetic_crs) or pyproj.CRS(_WGS84)
    else:
        assert given is not None
        source = given
    if onto is not None:
        return Places(*_moved(first, second, source, onto), onto)
    east, north = _centre(*_moved(first, second, source, pyproj.CRS(_WGS84)))
    target = given if given and _suits(given, east, north) else _zone(east, north)
    if target is not given and given and given.is_projected and source.is_geographic:
        raise TerasolveError(
            f"crs={given.name!r} is not in true metres at longitude {east:.2f} and latitude "
            f"{north:.2f}. Are the two swapped? Leave crs out to get their UTM zone."
        )
    if target is source:
        return Places(first, second, target)
    easting, northing = _moved(first, second, source, target)
    ends = [easting.argmin(), easting.argmax(), northing.argmin(), northing.argmax()]
    outermost = _moved(easting[ends], northing[ends], target, pyproj.CRS(_WGS84))
    if (stretch := _stretch(target, *outermost)) > _STRETCH:
        warn(
            f"The survey is so wide that its map stretches lengths by {stretch:.0%}, and the Earth "
            "is taken to be flat. Look for a stray station, or invert it in parts."
        )
    turn = _convergence(target, east, north) - _convergence(source, east, north)
    return Places(easting, northing, target, turn)


def refuse_degrees(places: Places, upward: Array, cell: float | None) -> None:
    """Metres within the range of degrees may be a small site's, so there must be another sign."""
    east, north = places.easting, places.northing
    if np.abs(east).max() > 360 or np.abs(north).max() > 90 or east.size < 3:
        return
    span = max(np.ptp(east), np.ptp(north))
    if places.crs or span < (cell or 5.0) or (cell is None and np.ptp(upward) > span):
        raise TerasolveError(
            f"Easting from {east.min():g} to {east.max():g} and northing from {north.min():g} to "
            f"{north.max():g} look like degrees, not metres. Give them as longitude and latitude."
        )


def _named(crs: Any) -> pyproj.CRS:
    try:
        found = pyproj.CRS.from_user_input(crs).to_2d()
    except pyproj.exceptions.CRSError:
        raise TerasolveError(f"crs={crs!r} is not known. Write it as in 'EPSG:32754'.") from None
    if not (found.is_geographic or found.is_projected):
        raise TerasolveError(f"crs={found.name!r} is neither a map nor longitude and latitude.")
    return found


def _check_degrees(longitude: Array, latitude: Array) -> None:
    if np.abs(latitude).max() > 90 or np.abs(longitude).max() > 360:
        raise TerasolveError(
            f"Longitudes reach {np.abs(longitude).max():g} and latitudes {np.abs(latitude).max():g}"
            ". Are they swapped, or in metres? Metres are given as easting and northing."
        )


def _moved(x: Array, y: Array, source: pyproj.CRS, target: pyproj.CRS) -> tuple[Array, Array]:
    x, y = pyproj.Transformer.from_crs(source, target, always_xy=True).transform(x, y)
    if not (np.isfinite(x).all() and np.isfinite(y).all()):
        raise TerasolveError(f"Some stations cannot be taken from {source.name} to {target.name}.")
    return x, y


def _centre(longitude: Array, latitude: Array) -> tuple[float, float]:
    """Across the 180th meridian too."""
    east = np.angle(np.exp(1j * np.radians(longitude)).mean(), deg=True)
    return float(east), float(latitude.mean())


def _zone(east: float, north: float) -> pyproj.CRS:
    zone = 61 if abs(north) > _POLAR else int((east + 180) // 6) % 60 + 1
    return pyproj.CRS((32600 if north >= 0 else 32700) + zone)


def _suits(crs: pyproj.CRS, east: float, north: float) -> bool:
    """Whether its axes run east and north in metres, at their true length."""
    if not crs.is_projected or any(axis.unit_name != "metre" for axis in crs.axis_info):
        return False
    mirrored = any(axis.direction == "west" for axis in crs.axis_info)
    return not mirrored and _stretch(crs, east, north) <= _STRETCH


def _stretch(crs: pyproj.CRS, east: Any, north: Any) -> float:
    factors = pyproj.Proj(crs).get_factors(east, north)
    return float(np.abs(np.array([factors.tissot_semimajor, factors.tissot_semiminor]) - 1).max())


def _convergence(crs: pyproj.CRS, east: float, north: float) -> float:
    if crs.is_geographic:
        return 0.0
    return float(pyproj.Proj(crs).get_factors(east, north).meridian_convergence)
