"""Differences between neighbouring cells."""

from collections.abc import Iterable, Iterator, Sequence
from typing import Any

import numpy as np
import scipy.sparse
from numpy.typing import ArrayLike

from terasolve import checks
from terasolve.arrays import Array, Sparse, kernel
from terasolve.errors import TerasolveError
from terasolve.spaces.given import as_space
from terasolve.spaces.grid import Grid, GridLike, checked_axes
from terasolve.spaces.labelled import column_values
from terasolve.spaces.mesh import Mesh
from terasolve.spaces.space import Faces, Space
from terasolve.spaces.sphere import SPHERES, is_global, spherical_geometry

KINDS = ("gradient", "laplacian")


def roughness(
    grid: GridLike,
    kind: str = "gradient",
    *,
    lengths: float | Sequence[float] | None = None,
    volumes: bool = False,
    norm: float = 2.0,
    weights: ArrayLike | None = None,
    wrap: int | Sequence[int] | None = None,
    sphere: str | None = None,
    radius: float | Sequence[float] | None = None,
) -> Sparse:
    """The sparse matrix that measures how rough a model is.

    Only pairs of active neighbours count, and nothing flows across the edge of the grid or of
    its mask, so a constant model has no roughness. Distances are in metres if the grid has
    edges, and in cells otherwise. Untransformed axes are left out. Of spaces side by side, the
    first is measured, and any other that is a mesh or has several axes.

    Parameters
    ----------
    grid : Grid, Mesh or shape
    kind : {"gradient", "laplacian"}
        ``"gradient"`` has a row for each pair of neighbours: their difference over the distance
        between their centres. ``"laplacian"`` has a row for each cell: the gradient's divergence.
    lengths : float, or one for each axis, optional
        Each derivative along an axis is multiplied by its length, so a weight α on the squared
        gradient is the length √α. 0 leaves an axis out. The order is (upward, northing, easting),
        on a mesh too, and (radial, lateral) on a cubed sphere.
    volumes : bool
        Weigh each row by the volume that it stands for, so that the sum of squares approximates
        an integral, whatever the cells' sizes.
    norm : float
        With ``volumes``, the power whose sum is to be the integral: 1 for total variation.
    weights : array, optional
        Model weights w, such as depth weights, inside the differences: the roughness of w·x.
    wrap : int or sequence of int, optional
        Axes whose last cell is a neighbour of the first, such as a longitude.
    sphere : {"geographic", "cubed"}, optional
        Take distances on a sphere. ``"geographic"``: the last two axes are latitude and longitude
        in degrees, and 360° wrap. ``"cubed"``: the last three are the faces and cells of
        `problems.finite_frequency`, and the faces are joined. An axis before them is of layers.
    radius : float or sequence of float, optional
        Of the sphere in metres, from which the layers' edges count upward: by default the
        Earth's. Or the radius of each edge of the layers.

    Examples
    --------
    >>> roughness([4], "laplacian").toarray()
    array([[-1.,  1.,  0.,  0.],
           [ 1., -2.,  1.,  0.],
           [ 0.,  1., -2.,  1.],
           [ 0.,  0.,  1., -1.]])
    >>> roughness([3], wrap=0, lengths=10) @ np.array([1.0, 2.0, 4.0])
    array([ 10.,  20., -30.])
    """
    checks.choice("roughness", kind, KINDS)
    if not isinstance(volumes, bool | np.bool_):
        raise TerasolveError("volumes is True or False. The cells' volumes come from the grid.")
    if checks.number("norm", norm) != 2 and not volumes:
        raise TerasolveError("norm says how the volumes enter a roughness, so add volumes=True.")
    if radius is not None and sphere is None:
        raise TerasolveError(f"radius is that of a sphere, so add sphere: one of {SPHERES}.")
    space, parts = as_space(grid), []
    for part, smoothed in zip(space.parts, space._smoothed, strict=True):
        if not smoothed:
            parts.append(scipy.sparse.csr_array((0, part.columns)))
            continue
        if volumes and isinstance(part, Mesh) and part.volumes is None:
            raise TerasolveError(f"volumes=True needs them, but {part} was given no volumes=.")
        faces, sizes = _geometry(part, kind, wrap, sphere, radius)
        axes = len(part.names) - (2 if sphere == "cubed" else 0)
        power = 1 / norm if volumes else 0
        parts.append(_differences(kind, faces, sizes, _lengths(lengths, axes, part), power))
    matrix = _along_the_diagonal(parts)
    if weights is not None:
        given = column_values("weights", weights, space)
        factors = checks.positive_vector("weights", given, space.columns, "columns")
        matrix.data *= factors[matrix.indices]
    return matrix


def named(name: str, space: Space) -> Sparse:
    """The operator that a name among the options of `solve` stands for."""
    if name == "identity":
        return scipy.sparse.eye_array(space.columns, format="csr")
    matrix = roughness(space, name)
    if not matrix.shape[0]:
        raise TerasolveError(f"No two active cells of {space} are neighbours to smooth.")
    return matrix


def _geometry(
    space: Space,
    kind: str,
    wrap: int | Sequence[int] | None,
    sphere: str | None,
    radius: float | Sequence[float] | None,
) -> tuple[list[Faces], Array]:
    if wrap is None and sphere is None:
        return space._geometry()
    if not isinstance(space, Grid):
        raise TerasolveError(
            "wrap and sphere are for a Grid. On a mesh, list the cells that meet as neighbours, "
            "and give Cartesian centres."
        )
    if np.asarray(wrap).dtype == bool:
        raise TerasolveError("wrap is the number of an axis, such as -1 for the last.")
    axes = checked_axes("wrap", () if wrap is None else wrap, space.shape)
    if set(axes) & set(space.untransformed):
        raise TerasolveError(f"wrap={wrap} names an untransformed axis, which has no neighbours.")
    if sphere is None:
        return space._geometry(axes)
    round_trip = checks.choice("sphere", sphere, SPHERES) == "geographic" and is_global(space)
    if axes and not (round_trip and axes == (len(space.shape) - 1,)):
        raise TerasolveError("On a sphere only 360° of longitude wrap, and they need no wrap=.")
    return spherical_geometry(space, kind, sphere, radius)


def _lengths(given: float | Sequence[float] | None, axes: int, space: Space) -> Array:
    values = [1.0] if given is None else np.ravel(given).tolist()
    if len(values) not in (1, axes):
        raise TerasolveError(
            f"lengths has {len(values)} values, but {space} takes one, or one for each of {axes} "
            "directions."
        )
    lengths = np.array([checks.number("Each of lengths", value, zero=True) for value in values])
    if not lengths.any():
        raise TerasolveError("lengths are all 0, which leaves no roughness.")
    return np.broadcast_to(lengths, axes)


def _differences(
    kind: str, faces: Sequence[Faces], volumes: Array, lengths: Array, power: float
) -> Sparse:
    """Two-point finite volumes, with each row times its volume to the ``power``."""
    columns, sides = volumes.size, _with_lengths(faces, lengths)
    if kind == "laplacian":
        laplacian = _laplacian(faces, sides, columns)
        if power:
            laplacian.data *= np.repeat(volumes**power, np.diff(laplacian.indptr))
        return laplacian
    count = sum(own.first.size for own in faces)
    indices, values = np.empty((count, 2), _index_type(2 * count, columns)), np.empty((count, 2))
    done = 0
    for own, length in sides:
        slope, rows = length / own.distances, slice(done, done + own.first.size)
        slope *= (volumes[own.first] / own.depths[0] * own.distances) ** power
        indices[rows, 0], indices[rows, 1] = own.first, own.second
        values[rows, 0], values[rows, 1], done = -slope, slope, rows.stop
    indptr = np.arange(0, 2 * done + 1, 2, dtype=indices.dtype)
    arrays = values[:done].ravel(), indices[:done].ravel(), indptr
    return scipy.sparse.csr_array(arrays, shape=(done, columns))


def _with_lengths(faces: Sequence[Faces], lengths: Array) -> Iterator[tuple[Faces, Array]]:
    """Each set of faces without those whose direction has the length 0, and the others' lengths."""
    for every in faces:
        across = np.linalg.norm(every.normals * lengths, axis=-1) * np.ones(every.first.size)
        yield (every, across) if across.all() else (every.take(across > 0), across[across > 0])


def _laplacian(
    faces: Sequence[Faces], sides: Iterable[tuple[Faces, Array]], columns: int
) -> Sparse:
    """Filled in place, since a sum of sparse products would take several times its memory."""
    counts = np.ones(columns, np.int64)
    for own in faces:
        counts += np.bincount(own.first, minlength=columns)
        counts += np.bincount(own.second, minlength=columns)
    indptr = np.append(0, np.cumsum(counts)).astype(_index_type(int(counts.sum()), columns))
    # A row begins with its diagonal. Places that no face fills stay there, with the value 0.
    indices, values = (
        np.repeat(np.arange(columns, dtype=indptr.dtype), counts),
        np.zeros(indptr[-1]),
    )
    filled = indptr[:-1] + 1
    for own, length in sides:
        flow = length**2 / own.distances
        _add_flows(own.first, own.second, flow / own.depths[0], indptr, filled, indices, values)
        _add_flows(own.second, own.first, flow / own.depths[1], indptr, filled, indices, values)
    laplacian = scipy.sparse.csr_array((values, indices, indptr), shape=(columns, columns))
    laplacian.sum_duplicates()
    laplacian.eliminate_zeros()
    return laplacian


@kernel
def _add_flows(
    cells: Array,
    others: Array,
    flows: Array,
    indptr: Array,
    filled: Array,
    indices: Array,
    values: Array,
) -> None:
    """Add flow · (other − cell) to each cell's row, whose next free place is in ``filled``."""
    for face in range(cells.size):
        row = cells[face]
        indices[filled[row]], values[filled[row]] = others[face], flows[face]
        values[indptr[row]] -= flows[face]
        filled[row] += 1


def _along_the_diagonal(parts: Sequence[Sparse]) -> Sparse:
    """The block-diagonal matrix of these. If only the first has rows, nothing is copied."""
    if any(part.shape[0] for part in parts[1:]):
        return scipy.sparse.block_diag(parts, format="csr")
    first, columns = parts[0], sum(part.shape[1] for part in parts)
    arrays = first.data, first.indices, first.indptr
    return scipy.sparse.csr_array(arrays, shape=(first.shape[0], columns))


def _index_type(entries: int, columns: int) -> type[np.signedinteger[Any]]:
    return np.int32 if max(entries, columns) < 2**31 else np.int64
