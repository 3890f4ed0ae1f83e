"""A fast inverse for a smoothing on a whole grid, by the cosine transform along its last two axes.

A roughness with even steps and no flow across the edges multiplies each cosine by a number. Along
the first axis of a layered grid the steps, the weights and the data's coverage may vary, so there a
banded system is solved for each cosine. Nothing is assumed of the roughness: its action on the
cosines is measured, and the way is given up if it turns out to mix them.

It needs a few model vectors of memory, where multigrid needs over a hundred.
"""

import math
from collections.abc import Callable

import numpy as np
import scipy.fft
from dask.system import CPU_COUNT

from terasolve.arrays import Array, kernel, norm
from terasolve.spaces.grid import Grid

#: Layers are linked to so many on either side, as by the square of a Laplacian.
_REACH = 2
#: The most by which the measured cosines may miss the true product with a random model.
_MOST_MISS = 0.05


class CosineInverse:
    """The inverse of a smoothing plus each layer's mean of a diagonal, for the unknowns z.

    Columns beyond the grid's, such as station terms, are only divided by their diagonal.
    """

    def __init__(self, grid: Grid, weights: Array, bands: Array, diagonal: Array) -> None:
        self._grid, self._bands, self._diagonal = grid, bands, diagonal
        self._weights = weights[: grid.columns]

    @classmethod
    def of(
        cls,
        grid: Grid,
        smoothing: Callable[[Array], Array],
        weights: Array,
        added: Array,
        diagonal: Array,
    ) -> "CosineInverse | None":
        """Measure the Hessian ``smoothing`` of z = weights · x. None if cosines do not suit it.

        ``added`` is the diagonal beside the smoothing, and ``diagonal`` that of both together.
        """
        if grid.active is not None or grid.order != "C":
            return None
        shape, n, own = _layered(grid), grid.columns, weights[: grid.columns]

        def on_cosines(spectrum: Array) -> Array:
            z = np.zeros(weights.shape)
            z[:n] = own * _transformed(scipy.fft.idctn, spectrum, grid).reshape(-1, 1)
            return _transformed(scipy.fft.dctn, own * smoothing(z)[:n], grid).reshape(shape)

        # Layers that are far enough apart do not meet, so a few products give all the bands.
        bands, period = np.zeros((_REACH + 1, *shape), np.float32), 2 * _REACH + 1
        unit = float(np.mean(own**2 * diagonal[:n]))
        for first in range(min(period, shape[0])):
            spectrum = np.zeros(shape)
            spectrum[first::period] = 1 / unit
            image = on_cosines(spectrum)
            for below in range(_REACH + 1):
                found = image[first + below :: period]
                bands[below, first + below :: period] = found
        spectrum = np.random.default_rng(0).standard_normal(shape)
        missed = on_cosines(spectrum / unit)
        size = norm(missed)
        _subtract_product(bands, spectrum, missed)
        if not norm(missed) <= _MOST_MISS * size:
            return None
        means = (own**2 * added[:n]).reshape(shape).mean(axis=1) / unit
        if not _factor(bands, means):
            return None
        return cls(grid, weights / unit**0.5, bands, diagonal[n:].copy())

    def __call__(self, gradients: Array) -> Array:
        n, found = self._grid.columns, np.empty(gradients.shape)
        found[n:] = gradients[n:] / self._diagonal
        for column in range(gradients.shape[1]):
            one = slice(column, column + 1)
            spectrum = _transformed(scipy.fft.dctn, self._weights * gradients[:n, one], self._grid)
            _solve(self._bands, spectrum.reshape(self._bands.shape[1:]))
            model = _transformed(scipy.fft.idctn, spectrum, self._grid)
            np.multiply(self._weights, model.reshape(-1, 1), out=found[:n, one])
        return found


def _layered(grid: Grid) -> tuple[int, int]:
    """The number of layers, and of cells in each. A single line of cells is one layer."""
    layers = grid.shape[0] if len(grid.shape) > 1 else 1
    return layers, math.prod(grid.shape) // layers


def _transformed(transform: Callable[..., Array], values: Array, grid: Grid) -> Array:
    """Along every axis within a layer that has neighbours. ``values`` is overwritten."""
    first = int(len(grid.shape) > 1)
    axes = [axis for axis in range(first, len(grid.shape)) if axis not in grid.untransformed]
    cells = values.reshape(grid.shape)
    if not axes:
        return cells
    return transform(cells, axes=axes, norm="ortho", overwrite_x=True, workers=CPU_COUNT)


@kernel
def _subtract_product(bands: Array, spectrum: Array, total: Array) -> None:
    """``bands[k, i]`` is the entry of the symmetric matrix in row i and column i − k."""
    for i in range(len(spectrum)):
        for k in range(min(len(bands), i + 1)):
            for j in range(spectrum.shape[1]):
                total[i, j] -= bands[k, i, j] * spectrum[i - k, j]
                if k:
                    total[i - k, j] -= bands[k, i, j] * spectrum[i, j]


@kernel
def _factor(bands: Array, means: Array) -> bool:
    """Overwrite the bands with the Cholesky factor of them plus ``means``; False if there is none.

    The diagonal is raised by the rounding of single precision, which keeps it positive.
    """
    for i in range(bands.shape[1]):
        for j in range(bands.shape[2]):
            second = bands[2, i, j] / bands[0, i - 2, j] if i > 1 else 0.0
            first = bands[1, i, j] - (second * bands[1, i - 1, j] if i > 1 else 0.0)
            first = first / bands[0, i - 1, j] if i > 0 else 0.0
            pivot = (1 + 1e-6) * bands[0, i, j] + means[i] - first**2 - second**2
            if not pivot > 0:
                return False
            bands[0, i, j], bands[1, i, j], bands[2, i, j] = np.sqrt(pivot), first, second
    return True


@kernel
def _solve(bands: Array, spectrum: Array) -> None:
    """Overwrite the spectrum with the solution, by the Cholesky factor in ``bands``."""
    layers, cosines = spectrum.shape
    for i in range(layers):
        for k in range(1, min(len(bands), i + 1)):
            for j in range(cosines):
                spectrum[i, j] -= bands[k, i, j] * spectrum[i - k, j]
        for j in range(cosines):
            spectrum[i, j] /= bands[0, i, j]
    for i in range(layers - 1, -1, -1):
        for k in range(1, min(len(bands), layers - i)):
            for j in range(cosines):
                spectrum[i, j] -= bands[k, i + k, j] * spectrum[i + k, j]
        for j in range(cosines):
            spectrum[i, j] /= bands[0, i, j]
