"""Digital elevation models: the height of the ground anywhere on a survey's map."""

import functools
from typing import Any

import numpy as np
import scipy.interpolate
import scipy.ndimage
import scipy.spatial
from numpy.typing import ArrayLike

from terasolve.arrays import Array
from terasolve.errors import TerasolveError, warn
from terasolve.formats.dem_files import Heights, read_heights
from terasolve.store.location import Location, PathLike, StorageOptions

#: A void is small where a height is known within this many pixels.
_SMALL_VOID = 5


def read_dem(path: PathLike, storage_options: StorageOptions = None) -> "Dem":
    location = Location.of(path, storage_options)
    found = read_heights(location)
    if not np.isfinite(found.z).any() or not (np.ptp(found.x) > 0 and np.ptp(found.y) > 0):
        raise TerasolveError(f"{location} has no heights that cover an area.")
    return (_Raster if found.z.ndim == 2 else _Scattered)(str(location), found)


class Dem:
    """``x`` and ``y`` are the file's own coordinates, which ``margin`` reaches beyond."""

    def __init__(self, source: str, found: Heights, margin: ArrayLike) -> None:
        self._source, self._crs, self._degrees = source, found.crs, found.degrees
        self._low = np.array([found.x.min(), found.y.min()]) - margin
        self._high = np.array([found.x.max(), found.y.max()]) + margin
        small = np.abs(found.x).max() <= 360 and np.abs(found.y).max() <= 90
        self._may_be_degrees = found.crs is None and found.degrees is None and bool(small)

    def heights(self, easting: ArrayLike, northing: ArrayLike, crs: Any = None) -> Array:
        """At places on the map ``crs``. Beyond the edge, the nearest height."""
        x, y = self._own(easting, northing, crs)
        return self._at(x.ravel(), y.ravel()).reshape(x.shape)

    def check_covers(self, easting: ArrayLike, northing: ArrayLike, crs: Any = None) -> None:
        """Refuse stations whose ground is not known."""
        x, y = self._own(easting, northing, crs)
        places = np.column_stack([x.ravel(), y.ravel()])
        if (outside := ~((places >= self._low) & (places <= self._high)).all(axis=1)).any():
            degrees = self._may_be_degrees and crs is None
            raise TerasolveError(
                f"{outside.sum():,} station(s) are outside {self._source}. It covers "
                f"{_extent(self._low, self._high)}, and in its coordinates the stations cover "
                f"{_extent(places.min(axis=0), places.max(axis=0))}. "
                + ("If it is in degrees, give the survey's crs." if degrees else "Use a wider DEM.")
            )
        if count := self._in_voids(*places.T):
            raise TerasolveError(
                f"{count:,} station(s) are in voids of {self._source}, over {_SMALL_VOID} pixels "
                "from any height. Fill the voids, or use another DEM."
            )

    def _own(self, easting: ArrayLike, northing: ArrayLike, crs: Any) -> tuple[Array, Array]:
        x, y = np.broadcast_arrays(np.asarray(easting, float), np.asarray(northing, float))
        degrees = self._crs.is_geographic if self._crs else self._degrees
        if crs is None:
            if degrees:
                raise TerasolveError(
                    f"{self._source} is in degrees, but the survey is on no known map. Give its "
                    "crs, or the stations' longitude and latitude."
                )
            return x, y
        degrees = degrees or self._may_be_degrees
        if self._crs or degrees:
            import pyproj

            onto = pyproj.Transformer.from_crs(crs, self._crs or "EPSG:4326", always_xy=True)
            x, y = np.reshape(onto.transform(x.ravel(), y.ravel()), (2, *x.shape))
        if degrees:
            x = x - 360 * np.rint((x - (self._low[0] + self._high[0]) / 2) / 360)
        return np.asarray(x), np.asarray(y)

    def _at(self, x: Array, y: Array) -> Array:
        raise NotImplementedError

    def _in_voids(self, x: Array, y: Array) -> int:
        return 0


class _Raster(Dem):
    def __init__(self, source: str, found: Heights) -> None:
        rows, columns = np.argsort(found.y), np.argsort(found.x)
        self._axes, self._z = (found.y[rows], found.x[columns]), found.z[np.ix_(rows, columns)]
        super().__init__(source, found, [np.median(np.diff(a)) / 2 for a in self._axes[::-1]])
        self._deep = None
        if (void := ~np.isfinite(self._z)).any():
            warn(f"{source} has {void.sum():,} void pixel(s), which take the nearest height.")
            distance, nearest = scipy.ndimage.distance_transform_edt(void, return_indices=True)
            self._z, self._deep = self._z[tuple(nearest)], distance > _SMALL_VOID

    def _pixels(self, x: Array, y: Array) -> list[Array]:
        pairs = zip((y, x), self._axes, strict=True)
        return [np.interp(wanted, axis, np.arange(axis.size)) for wanted, axis in pairs]

    def _at(self, x: Array, y: Array) -> Array:
        pixels = self._pixels(x, y)
        return np.asarray(scipy.ndimage.map_coordinates(self._z, pixels, float, 1, "nearest"))

    def _in_voids(self, x: Array, y: Array) -> int:
        if self._deep is None:
            return 0
        return int(self._deep[tuple(np.rint(self._pixels(x, y)).astype(int))].sum())


class _Scattered(Dem):
    def __init__(self, source: str, found: Heights) -> None:
        spans = np.array([np.ptp(found.x), np.ptp(found.y)])
        super().__init__(source, found, spans / np.sqrt(found.z.size))
        self._places, self._z = np.column_stack([found.x, found.y]) - self._low, found.z

    @functools.cached_property
    def _linear(self) -> Any:
        try:
            return scipy.interpolate.LinearNDInterpolator(self._places, self._z)
        except scipy.spatial.QhullError:
            raise TerasolveError(f"The points of {self._source} lie on one line.") from None

    def _at(self, x: Array, y: Array) -> Array:
        wanted = np.column_stack([x, y]) - self._low
        heights = np.asarray(self._linear(wanted))
        if (beyond := np.isnan(heights)).any():
            heights[beyond] = self._z[scipy.spatial.KDTree(self._places).query(wanted[beyond])[1]]
        return heights


def _extent(low: Array, high: Array) -> str:
    return f"x {low[0]:.8g} to {high[0]:.8g} and y {low[1]:.8g} to {high[1]:.8g}"
