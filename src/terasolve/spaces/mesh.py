"""Cells that lie anywhere: an octree, tetrahedra, or points."""

import functools
from dataclasses import KW_ONLY, dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy.spatial import KDTree

from terasolve import checks
from terasolve.arrays import Array
from terasolve.errors import TerasolveError
from terasolve.fingerprint import fingerprint
from terasolve.spaces.contacts import shared_faces
from terasolve.spaces.foreign import prisms_of
from terasolve.spaces.grid import Grid
from terasolve.spaces.space import Faces, Space, Stored, axis_names

ARRAYS = ("centers", "volumes", "neighbours", "areas", "widths")


@dataclass(frozen=True, eq=False, repr=False)
class Mesh(Space):
    """The cells that a matrix's columns stand for, one for each, in any order.

    Parameters
    ----------
    centers : array of shape (n, d)
        In metres, as stations are given: (easting, northing, upward). The mesh's axes run against
        these, as a grid's do: (upward, northing, easting).
    volumes : array of shape (n,), optional
    neighbours : array of int, of shape (k, 2), optional
        The pairs of cells that share a face. Roughness needs them.
    areas : array of shape (k,), optional
        Of those faces. The default is the pair's mean volume over its distance.
    widths : array of shape (n, d), optional
        Of cells that are prisms. Distances are then taken at right angles to the faces.

    Examples
    --------
    >>> Mesh([[0, 0], [10, 0], [0, 10]], neighbours=[[0, 1], [0, 2]])
    <Mesh of 3 cells in 2-D>
    """

    centers: Array
    _: KW_ONLY
    volumes: Array | None = None
    neighbours: Array | None = None
    areas: Array | None = None
    widths: Array | None = None

    def __post_init__(self) -> None:
        centers = _table("centers", self.centers, (1, 2, 3), "(n, d), with d up to 3")
        checked = {"centers": centers}
        if self.volumes is not None:
            checked["volumes"] = _positive("volumes", self.volumes, centers.shape[:1])
        if self.widths is not None:
            checked["widths"] = _positive("widths", self.widths, centers.shape)
        if self.neighbours is not None:
            checked["neighbours"] = _checked_pairs(self.neighbours, centers)
        if self.areas is not None:
            if self.neighbours is None or self.volumes is None:
                raise TerasolveError("areas need the neighbours that share them, and volumes.")
            checked["areas"] = _positive("areas", self.areas, checked["neighbours"].shape[:1])
        for name, values in checked.items():
            values.flags.writeable = False
            object.__setattr__(self, name, values)
        object.__setattr__(self, "shape", centers.shape[:1])

    @classmethod
    def from_prisms(cls, prisms: ArrayLike) -> "Mesh":
        """From rows of (west, east, south, north, bottom, top), or of the first four in 2-D.

        Prisms are neighbours where they share some of a face. They must not overlap.

        Examples
        --------
        >>> mesh = Mesh.from_prisms([[0, 2, 0, 2, -2, 0], [2, 3, 0, 1, -1, 0]])
        >>> mesh.volumes, mesh.neighbours, mesh.areas
        (array([8., 1.]), array([[0, 1]]), array([1.]))
        """
        table = _table("prisms", prisms, (2, 4, 6), "(n, 6): west, east, south, north, bottom, top")
        ends = table.reshape(len(table), -1, 2)
        widths = ends[..., 1] - ends[..., 0]
        if (flat := (widths <= 0).any(axis=1)).any():
            raise TerasolveError(
                f"Prism {flat.argmax()} is {table[flat.argmax()].tolist()}, but each needs "
                "west < east, south < north and bottom < top."
            )
        pairs, areas = shared_faces(ends)
        volumes = widths.prod(axis=1)
        return cls(ends.mean(axis=2), volumes=volumes, neighbours=pairs, areas=areas, widths=widths)

    @classmethod
    def from_discretize(cls, mesh: Any, *, active: ArrayLike | None = None) -> "Mesh":
        """The cells of a ``TreeMesh`` or ``TensorMesh`` in its own order, or the active ones."""
        prisms = prisms_of(mesh)
        mask = None if active is None else Grid((len(prisms),), active=np.asarray(active)).active
        return cls.from_prisms(prisms if mask is None else prisms[mask])

    @property
    def columns(self) -> int:
        """The number of cells."""
        return self.shape[0]

    cells = columns

    @property
    def names(self) -> tuple[str, ...]:
        """Of the axes."""
        return axis_names(self.centers.shape[1], placed=True)

    def to_cells(self, model: ArrayLike) -> Array:
        """The vector itself, once its length is checked."""
        return Grid(self.shape).to_cells(model)

    def to_columns(self, cells: ArrayLike) -> Array:
        """A number or a vector as a vector."""
        return Grid(self.shape).to_columns(cells)

    @property
    def _is_spatial(self) -> bool:
        return True

    @property
    def _coordinates(self) -> dict[str, Array]:
        """The centres along each axis."""
        return dict(zip(self.names, self.centers.T[::-1], strict=True))

    @functools.cached_property
    def _sizes(self) -> Array:
        """The cells' widths; or else the distance from each centre to the nearest other."""
        if self.widths is not None:
            return self.widths
        nearest = KDTree(self.centers).query(self.centers, [2])[0]
        return np.broadcast_to(np.nan_to_num(nearest, posinf=1.0), self.centers.shape)

    def _geometry(self) -> tuple[list[Faces], Array]:
        if self.neighbours is None:
            raise TerasolveError(
                f"{self} has no neighbours, so it has no roughness. Give it neighbours=, or make "
                "it with Mesh.from_prisms."
            )
        first, second = self.neighbours.T
        steps = np.abs(self.centers[second] - self.centers[first])
        if self.widths is not None:
            across = (steps / (self.widths[first] + self.widths[second])).argmax(axis=1)
            steps *= np.eye(steps.shape[1])[across]
        distances = np.linalg.norm(steps, axis=1)
        volumes = np.ones(self.columns) if self.volumes is None else self.volumes
        sides = volumes[self.neighbours.T]
        areas = sides.mean(axis=0) / distances if self.areas is None else self.areas
        normals = steps[:, ::-1] / distances[:, None]
        return [Faces(first, second, distances, sides / areas, normals)], volumes

    def _stored(self) -> Stored:
        known = {name: values for name in ARRAYS if (values := getattr(self, name)) is not None}
        # A Zarr chunk cannot be empty, so the list tells no pairs from unknown ones.
        arrays = {name: values for name, values in known.items() if values.size}
        return {"kind": "mesh", "arrays": list(known)}, arrays

    @functools.cached_property
    def _fingerprint(self) -> str:
        return fingerprint("mesh", *(getattr(self, name) for name in ARRAYS))

    def __repr__(self) -> str:
        return f"<Mesh of {self.columns:,} cells in {self.centers.shape[1]}-D>"


def as_mesh(space: Grid | Mesh) -> Mesh:
    """The columns of a grid of up to three axes as prisms, with no neighbours."""
    if isinstance(space, Mesh):
        return space
    centers, widths = (
        np.column_stack([space.to_columns(along) for along in np.ix_(*axes)[::-1]])
        for axes in (space.centers, space._widths)
    )
    return Mesh(centers, widths=widths)


def _numbers(name: str, given: ArrayLike) -> Array:
    try:
        values = checks.values_of(name, given).astype(float, order="C", casting="same_kind")
    except (TypeError, ValueError):
        raise TerasolveError(f"{name} must be an array of real numbers.") from None
    if not np.isfinite(values).all():
        row = np.argwhere(~np.isfinite(np.atleast_1d(values)))[0, 0]
        raise TerasolveError(f"Row {row} of {name} is not finite.")
    return values


def _table(name: str, given: ArrayLike, widths: tuple[int, ...], wanted: str) -> Array:
    values = _numbers(name, given)
    table = values[:, None] if values.ndim == 1 else values
    if table.ndim != 2 or table.shape[1] not in widths or not table.size:
        raise TerasolveError(f"{name} must have shape {wanted}, not {values.shape}.")
    return table


def _positive(name: str, given: ArrayLike, shape: tuple[int, ...]) -> Array:
    values = _numbers(name, given)
    if values.shape not in (shape, ()):
        raise TerasolveError(f"{name} has shape {values.shape}, but the mesh needs {shape}.")
    if (values <= 0).any():
        raise TerasolveError(f"{name} must be above 0, but one is {values.min():g}.")
    return np.broadcast_to(values, shape).copy()


def _checked_pairs(given: ArrayLike, centers: Array) -> Array:
    values = _numbers("neighbours", given)
    if values.size and (values.ndim != 2 or values.shape[1] != 2):
        raise TerasolveError(f"neighbours must have shape (k, 2), not {values.shape}.")
    values, count = values.reshape(-1, 2), len(centers)
    pairs = values.astype(np.int64)

    def refuse(bad: Array, why: str) -> None:
        if bad.any():
            row = bad.argmax()
            raise TerasolveError(
                f"Row {row} of neighbours, ({values[row, 0]:.15g}, {values[row, 1]:.15g}), {why}."
            )

    outside = (pairs != values) | (pairs < 0) | (pairs >= count)
    refuse(outside.any(axis=1), f"must hold two cell numbers from 0 to {count - 1:,}")
    refuse((centers[pairs[:, 0]] == centers[pairs[:, 1]]).all(axis=1), "has one centre twice")
    repeated = np.ones(len(pairs), bool)
    repeated[np.unique(np.sort(pairs) @ [count, 1], return_index=True)[1]] = False
    refuse(repeated, "repeats an earlier pair. List each pair once, in either order")
    return pairs
