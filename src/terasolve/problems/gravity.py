"""The vertical gravity of rectangular prisms, and its gradient tensor."""

import numpy as np
from numpy.typing import ArrayLike, DTypeLike

from terasolve import checks
from terasolve.arrays import Array, Scratch, kernel
from terasolve.operators.operator import Operator
from terasolve.problems.geometry import points, prism_cells
from terasolve.problems.gridded import prism_operator
from terasolve.problems.prisms import plus_distance
from terasolve.problems.tensor import AXES, off_edges, shares, tensor_operator
from terasolve.spaces.grid import GridLike

#: Newton's constant (CODATA 2018) times mGal per m/s².
_MGAL = 6.6743e-11 * 1e5
#: The same for Eötvös, which are 1e-9 / s².
_EOTVOS = 1e4 * _MGAL
COMPONENTS = ("z", "ee", "nn", "zz", "en", "ez", "nz")


def gravity(
    stations: ArrayLike,
    grid: GridLike,
    *,
    component: str = "z",
    dtype: DTypeLike = "float32",
    fft: bool | None = None,
) -> Operator:
    """The matrix from density contrast in kg/m³ to gravity in mGal, downward positive.

    Rows are computed by the workers when they are needed, in double precision, from the closed
    form for a prism (Nagy, Papp and Benedek, 2000).

    Parameters
    ----------
    stations : array of shape (m, 3), or a tuple of three arrays
        Easting, northing and upward coordinates in metres. They may be anywhere.
    grid : Grid or Mesh
        From `Grid.from_edges`. Its ``active`` mask leaves out the cells above the ground.
        Or a `Mesh` of prisms, such as an octree, for which there is no FFT.
    component : {"z", "ee", "nn", "zz", "en", "ez", "nz"}
        Two letters give a gradient in Eötvös, on the axes east, north and down (z), so "zz" is
        positive over a dense body. A station on a cell's edge is then moved, as in `magnetic`.
    dtype : dtype
        The type that the rows are rounded to.
    fft : bool, optional
        Multiply by 2-D FFTs, storing O(n). That needs stations at one height, whole cells apart,
        over cells of one width. By default it is done wherever it can be and is quicker.

    Examples
    --------
    A wide slab 100 m thick pulls with 2πGρt, wherever one stands above it.

    >>> slab = ts.Grid.from_edges([0, -100], [-1e7, 1e7], [-1e7, 1e7])
    >>> (gravity([[0, 0, 50]], slab) @ np.array([1000.0])).round(3)
    array([4.194])
    """
    checks.choice("component", component, COMPONENTS)
    places, cells = points("stations", stations), prism_cells(grid)
    if component == "z":
        return prism_operator("gravity", _corners, _at_nodes, places, cells, dtype, fft)
    factors = _EOTVOS * shares(AXES[component[0]], AXES[component[1]])
    return tensor_operator("gradient", factors, off_edges(places, cells), cells, dtype, fft)


def _at_nodes(offsets: Array, scratch: Scratch) -> Array:
    terms = scratch("terms", offsets.shape, float)
    _node_arguments(offsets, terms)
    np.log(terms[1:], out=terms[1:])
    np.arctan(terms[0], out=terms[0])
    return np.asarray(_MGAL * np.einsum("ij,ij->j", offsets, terms))


@kernel
def _node_arguments(offsets: Array, terms: Array) -> None:
    for i in range(offsets.shape[1]):
        w, v, u = offsets[0, i], offsets[1, i], offsets[2, i]
        r = np.sqrt(u * u + v * v + w * w)
        terms[0, i] = -u * v / (w * r)
        terms[1, i] = plus_distance(u, v * v + w * w, r)
        terms[2, i] = plus_distance(v, u * u + w * w, r)


def _corners(z: Array, y: Array, x: Array, scratch: Scratch) -> Array:
    """x ln(y + r) + y ln(x + r) − z atan(xy / zr)."""
    terms = scratch("terms", (3, z.size, y.size, x.size), float)
    _arguments(z, y, x, terms)
    np.log(terms[:2], out=terms[:2])
    np.arctan(terms[2], out=terms[2])
    _combine(z, y, x, terms)
    return np.asarray(terms[0])


@kernel
def _arguments(z: Array, y: Array, x: Array, terms: Array) -> None:
    for k in range(z.size):
        for j in range(y.size):
            w, v, first, second, third = z[k], y[j], terms[0, k, j], terms[1, k, j], terms[2, k, j]
            for i in range(x.size):
                u = x[i]
                r = np.sqrt(u * u + v * v + w * w)
                first[i] = plus_distance(v, u * u + w * w, r)
                second[i] = plus_distance(u, v * v + w * w, r)
                third[i] = u * v / (w * r)


@kernel
def _combine(z: Array, y: Array, x: Array, terms: Array) -> None:
    for k in range(z.size):
        for j in range(y.size):
            w, v, first, second, third = z[k], y[j], terms[0, k, j], terms[1, k, j], terms[2, k, j]
            for i in range(x.size):
                first[i] = _MGAL * (x[i] * first[i] + v * second[i] - w * third[i])
