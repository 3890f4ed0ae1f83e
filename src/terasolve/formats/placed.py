"""Values that a file places in space, and how they are matched to a grid's cells."""

from collections.abc import Collection
from dataclasses import dataclass

import numpy as np
from scipy.spatial import KDTree

from terasolve.arrays import Array
from terasolve.errors import TerasolveError
from terasolve.spaces.agreement import SLACK
from terasolve.spaces.grid import Grid
from terasolve.spaces.mesh import Mesh
from terasolve.spaces.space import Space, axis_names
from terasolve.store.location import Location


@dataclass(frozen=True)
class Cells:
    """An array, NaN where it has no value, with the centres along each axis and their names."""

    values: Array
    centres: tuple[Array, ...]
    names: tuple[str, ...] = ()

    def on(self, grid: Grid, location: Location) -> Array:
        """The values in an array of the grid's shape."""
        if self.values.ndim != len(grid.shape):
            raise self._mismatch(grid, location, "their axes differ in number")
        by_name = sorted(self.names) == sorted(grid.names)
        axes = list(map(self.names.index, grid.names) if by_name else range(self.values.ndim))
        places = [self._places(axis, grid, own, location) for own, axis in enumerate(axes)]
        cells = np.full(grid.shape, np.nan, np.result_type(self.values, float))
        cells[np.ix_(*places)] = self.values.transpose(axes)
        return cells

    def points(self) -> "Points":
        places = (along.ravel() for along in np.meshgrid(*self.centres, indexing="ij"))
        return Points(self.values.ravel(), dict(zip(self.names, places, strict=False)))

    @property
    def numbered(self) -> bool:
        """Whether the centres only count the cells, as those of a grid without edges do."""
        return all(np.array_equal(np.sort(along), np.arange(along.size)) for along in self.centres)

    def _places(self, axis: int, grid: Grid, own: int, location: Location) -> Array:
        """The cell along the grid's axis ``own`` at each centre of the file's ``axis``."""
        given, wanted = self.centres[axis], grid.centers[own]
        counted = self.numbered and not np.array_equal(np.sort(given), np.sort(wanted))
        if grid.edges is None or counted:
            if given.size != wanted.size:
                raise self._mismatch(grid, location, f"they differ along {grid.names[own]}")
            return given.astype(int) if self.numbered else np.arange(given.size)
        rising = np.argsort(wanted)
        places = rising[np.searchsorted(np.sort(grid.edges[own])[1:-1], given)]
        fits = np.abs(given - wanted[places]) <= SLACK * np.abs(np.diff(grid.edges[own]))[places]
        if not fits.all() or np.unique(places).size < places.size:
            stray = int(fits.argmin())
            raise self._mismatch(
                grid,
                location,
                f"it has a centre at {grid.names[own]} {given[stray]:.10g}, where the grid's "
                f"nearest is {wanted[places[stray]]:.10g}",
            )
        return places

    def _mismatch(self, grid: Grid, location: Location, why: str) -> TerasolveError:
        return TerasolveError(
            f"{location} is on another grid, of shape {self.values.shape}, than the matrix's "
            f"{grid.shape}: {why}. Give the matrix its grid, or interpolate the model onto it."
        )


@dataclass(frozen=True)
class Points:
    """A list of values, and their places along each named axis."""

    values: Array
    places: dict[str, Array]

    @classmethod
    def at(cls, centres: Array, values: Array) -> "Points":
        """From rows of (easting, northing, upward), or of fewer."""
        names = axis_names(centres.shape[1], placed=True)
        return cls(values, dict(zip(names, centres.T[::-1], strict=True)))

    def on(self, mesh: Mesh, location: Location) -> Array:
        """The value at each centre of the mesh. Those at other places are dropped."""
        if sorted(self.places) != sorted(mesh.names):
            raise TerasolveError(
                f"{location} does not place its values along {', '.join(mesh.names)}, as {mesh} "
                "needs. Use a .csv, .nc, .zarr or .vtu with those coordinates, or a .npy."
            )
        places = np.column_stack([self.places[axis] for axis in mesh.names[::-1]])
        known = ~np.isnan(self.values) & np.isfinite(places).all(axis=1)
        distances, nearest = KDTree(places[known]).query(mesh.centers, 2)
        found, twice = (distances <= SLACK * mesh._sizes.min(axis=1)[:, None]).T
        if twice.any():
            raise TerasolveError(f"{location} lists cell {twice.argmax()} twice.")
        if not found.all():
            raise TerasolveError(
                f"{location} has no value for {(~found).sum():,} of the mesh's {found.size:,} "
                f"cells, the first being at {mesh.centers[found.argmin()].tolist()}. Interpolate "
                "the model onto the mesh."
            )
        return np.asarray(self.values[known][nearest[:, 0]])


def rising_cells(model: Array, grid: Grid, name: str) -> tuple[list[Array], dict[str, Array]]:
    """Three axes of edges, slowest first, and the cells with every axis rising."""
    edges = list(grid.edges or (np.arange(length + 1) - 0.5 for length in grid.shape))
    falling = tuple(axis for axis, along in enumerate(edges) if along[0] > along[-1])
    cells = {
        key: np.flip(grid.to_cells(part), falling)
        for key, part in real_parts(model, grid, name).items()
    }
    return [np.zeros(1)] * (3 - len(edges)) + [np.sort(along) for along in edges], cells


def real_parts(model: Array, grid: Space, name: str) -> dict[str, Array]:
    if not (isinstance(name, str) and name.strip() and name.isprintable()):
        raise TerasolveError(f"A model's name must be one line of printable text, not {name!r}.")
    if name in grid.names or (name == "cell" and isinstance(grid, Mesh)):
        raise TerasolveError(f"{name!r} is an axis of the grid. Give the model another name.")
    if np.iscomplexobj(model):
        return {f"{name}_real": model.real.astype(float), f"{name}_imag": model.imag.astype(float)}
    return {name: model.astype(float)}


def quantity(location: Location, names: Collection[str], name: str | None) -> list[str]:
    """Which of a file's quantities make the model: one, or its real and imaginary parts."""
    if name is None:
        if len(names) == 1:
            return list(names)
        stem = min(names, default="").removesuffix("_imag")
        name = stem if set(names) == {f"{stem}_real", f"{stem}_imag"} else None
    if name is not None:
        for parts in ([name], [f"{name}_real", f"{name}_imag"]):
            if set(parts) <= set(names):
                return parts
        if len(alike := [key for key in names if key.casefold() == name.casefold()]) == 1:
            return alike
    raise TerasolveError(
        f"Say which quantity of {location} is the model, as FILE:NAME. It has "
        f"{', '.join(map(repr, names)) or 'none'}."
    )


def joined(parts: list[Array]) -> Array:
    """The model from what `quantity` chose."""
    return parts[0] if len(parts) == 1 else parts[0] + 1j * parts[1]
