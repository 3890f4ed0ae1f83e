"""Subtractive optimally localised averages (Zaroli, 2016).

With K = A/sigma/√volumes, the data's coefficients y minimise ‖Kᵀy − t‖² + η²‖y‖² under cᵀKᵀy = 1,
where c = √volumes and t = c · target. So y = K (KᵀK + η²)⁻¹ (t + μc): a damped solve for each
target, and one for c.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from terasolve import checks
from terasolve.arrays import Array
from terasolve.drivers.posterior import _Posterior
from terasolve.errors import TerasolveError
from terasolve.facts import Described
from terasolve.operators.labelled import cell_values, row_values
from terasolve.operators.sources import MatrixLike, as_operator
from terasolve.spaces.grid import Grid
from terasolve.spaces.mesh import Mesh
from terasolve.spaces.space import Space

_OPTIONS = ("sigma", "preconditioner", "grid", "seed", "client", "memory")


@dataclass(frozen=True, repr=False, eq=False)
class Averages(Described):
    """Local averages of the model, and what each is an average of.

    Attributes
    ----------
    kernels, targets : arrays of shape (k, n)
        The share of each cell in each average, and the share that was asked for. Rows sum to 1.
    std : array of shape (k,)
        What the noise makes of each average.
    averages : array of shape (k,), or None without data
    """

    kernels: Array
    targets: Array
    std: Array
    averages: Array | None

    def _facts(self) -> dict[str, str]:
        return {"cells": f"{self.std.size}", "std": f"{self.std.min():.3g} to {self.std.max():.3g}"}


def sola(
    A: MatrixLike,
    b: ArrayLike | None = None,
    *,
    cells: ArrayLike,
    radius: ArrayLike,
    eta: float,
    centers: ArrayLike | None = None,
    volumes: ArrayLike | None = None,
    **options: Any,
) -> Averages:
    """Unbiased averages around chosen cells, with their kernels and errors, in shared passes.

    Each minimises Σ volumes · (kernel − target)² + eta² · variance, for kernels per unit volume.

    Parameters
    ----------
    A : operator or matrix
    b : array of shape (m,), optional
    cells : int or sequence of int
        Numbers of columns.
    radius : float, or one for each of the cells
        A target is even over the cells whose centres are this near.
    eta : float
        A larger one gives smaller errors and wider kernels.
    centers, volumes : arrays of shape (n, d) and (n,), optional
        The defaults are the grid's: in metres if it has edges, and in cells otherwise.
    **options
        ``sigma``, ``preconditioner``, ``grid``, ``seed``, ``client`` and ``memory`` as in `solve`.

    Examples
    --------
    >>> sola(np.eye(3), [1.0, 2.0, 6.0], cells=1, radius=1, eta=0.1).averages.round(6)
    array([3.])
    """
    for name in options.keys() - _OPTIONS:
        raise TypeError(f"Got an unexpected keyword argument {name!r}.")
    operator = as_operator(A, options.get("grid"))
    (m, n), space = operator.shape, operator.grid
    if operator.dtype.kind == "c":
        raise TerasolveError("SOLA averages a real model, but the matrix is complex.")
    chosen = [checks.integer("cells", cell, least=0) for cell in np.ravel(cells).tolist()]
    if not chosen or max(chosen) >= n:
        raise TerasolveError(f"cells must be one or more numbers of columns, below {n:,}.")
    radii = checks.positive_vector("radius", radius, len(chosen), "cells")
    data = None if b is None else checks.vector("b", row_values("b", b, operator), m, "rows")
    places = _centers(space) if centers is None else np.asarray(centers, float)
    if places.ndim != 2 or len(places) != n:
        raise TerasolveError(f"centers must have shape ({n}, d), not {places.shape}.")
    sizes = _volumes(space) if volumes is None else cell_values("volumes", volumes, operator)
    c = np.sqrt(checks.positive_vector("volumes", sizes, n, "columns"))[:, None]
    distances = np.column_stack([np.linalg.norm(places - places[j], axis=1) for j in chosen])
    targets = c**2 * (distances <= radii * (1 + 1e-9))
    targets /= targets.sum(axis=0)

    posterior = _Posterior(
        operator, damping=checks.number("eta", eta) ** 2, weights=c[:, 0], **options
    )
    K, rights = posterior.objective.K, np.hstack([targets / c, c])
    y, images = K.fused(posterior.solve(rights.astype(posterior.objective.d.dtype), rtol=1e-6))
    sums = np.sum(c * images, axis=0)
    if not sums[-1] > 0:
        raise TerasolveError("The data are blind to a constant model, so no kernel can sum to 1.")
    mu = (1 - sums[:-1]) / sums[-1]
    y, kernels = y[:, :-1] + mu * y[:, -1:], c * (images[:, :-1] + mu * images[:, -1:])
    averages = None if data is None else (y * K.matrix.precision).T @ data
    return Averages(kernels.T, targets.T, np.linalg.norm(y, axis=0), averages)


def _centers(space: Space) -> Array:
    if isinstance(space, Mesh):
        return space.centers
    if not isinstance(space, Grid):
        raise TerasolveError(f"{space} is no single grid or mesh, so give centers and volumes.")
    axes = map(np.arange, space.shape) if space.edges is None else space.centers
    return np.column_stack([space.to_columns(x) for x in np.meshgrid(*axes, indexing="ij")])


def _volumes(space: Space) -> ArrayLike:
    if isinstance(space, Mesh):
        return 1.0 if space.volumes is None else space.volumes
    if not isinstance(space, Grid) or space.edges is None:
        return 1.0
    widths = np.meshgrid(*map(np.diff, space.edges), indexing="ij")
    return space.to_columns(np.abs(np.prod(widths, axis=0)))
