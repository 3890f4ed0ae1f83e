"""Whether a model piles up at the bottom or the sides of its grid."""

import numpy as np
from numpy.typing import ArrayLike

from terasolve.arrays import Array
from terasolve.errors import warn
from terasolve.spaces.grid import Grid
from terasolve.spaces.mesh import Mesh

#: Along an axis with fewer cells, every body is at an edge.
_FEWEST = 6
#: The outermost cells pile up if they are so many times as strong as any further in. The
#: deep tail of a smooth model of a buried body is about 0.7, and up to 1.05 on a shallow grid.
_PILED = 1.2
_SIDES = (("south", "north"), ("west", "east"))


def check_piling(x: Array, prior: ArrayLike | None, grid: Grid | Mesh, stations: Array) -> None:
    """Warn if the anomaly is strongest where the grid ends."""
    if isinstance(grid, Mesh) or np.shape(x) != (grid.columns,):
        return
    anomaly = x - np.ravel(0 if prior is None else prior)
    piled = [name for name, ratio in _ratios(anomaly, grid, stations).items() if ratio > _PILED]
    if "bottom" in piled:
        warn(
            "The model piles up at the bottom of the mesh, so its depths are not to be trusted. "
            "Give more depth, a trend for the regional field, or a lower exponent."
        )
    if sides := [name for name in piled if name != "bottom"]:
        warn(
            f"The model piles up at the mesh's {' and '.join(sides)} side{'s' * (len(sides) > 1)}, "
            "where it stands in for sources beyond. Give a trend for the regional field, or more "
            "padding."
        )


def _ratios(anomaly: Array, grid: Grid, stations: Array) -> dict[str, float]:
    """The RMS of each outermost slab of cells, over that of the strongest slab further in."""
    # Means by volume, so that a cell counts for no more by being wide, nor many by being small.
    volumes = np.nan_to_num(grid.to_cells(grid.volumes))
    squares = volumes * np.nan_to_num(grid.to_cells(anomaly)) ** 2
    spans = np.ptp(stations[:, 1::-1], axis=0)
    found: dict[str, float] = {}
    for axis, centres in enumerate(grid.centers):
        others, order = tuple({0, 1, 2} - {axis}), np.argsort(centres)
        sums, sizes = (values.sum(axis=others)[order] for values in (squares, volumes))
        rms = np.sqrt(sums[sizes > 0] / sizes[sizes > 0])
        # A profile says nothing of where sources are across it.
        if rms.size < _FEWEST or not rms.any() or (axis and spans[axis - 1] < 0.1 * spans.max()):
            continue
        quarter = rms.size // 4
        inner = max(rms[quarter : -quarter if axis else None].max(), 1e-9 * rms.max())
        ends = zip(_SIDES[axis - 1], rms[[0, -1]], strict=True) if axis else [("bottom", rms[0])]
        found |= {name: float(value / inner) for name, value in ends}
    return found
