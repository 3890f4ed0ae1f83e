"""Maps in longitude and latitude, of a tomography's cells."""

from typing import TYPE_CHECKING, Any

import numpy as np

from terasolve.arrays import Array
from terasolve.drivers.appraisal import Recovery
from terasolve.drivers.solution import Solution
from terasolve.report.canvas import new_figure
from terasolve.surveys.tomography import Tomography

if TYPE_CHECKING:
    from matplotlib.figure import Figure


def tomography(paths: Tomography, solution: Solution, board: Recovery | None = None) -> "Figure":
    """Velocity with the stations, ray coverage, and any checkerboard. Grey cells have no path.

    Examples
    --------
    >>> paths = ts.surveys.Tomography([0, 0], [0, 5], [9, 9], [5, 0], velocities=[3, 4], cell=1)
    >>> tomography(paths, paths.solve(smoothing=1.0)).savefig("map.png")
    """

    velocity = paths.velocity(solution)
    low, high = np.percentile(velocity[paths.coverage > 0], [1, 99])
    panels: list[tuple[str, Array, dict[str, Any]]] = [
        ("velocity (km/s)", velocity, {"cmap": "RdYlBu", "vmin": low, "vmax": high}),
        ("paths through each cell", paths.coverage, {"cmap": "viridis", "norm": "log"}),
    ]
    if board is not None:
        style = {"cmap": "RdBu_r", "vmin": -6, "vmax": 6}
        for name, x in [("checkerboard", board.true), ("recovered", board.x)]:
            panels.append((f"{name} (% of slowness)", 100 * paths.reference * x, style))
    cells, rows = paths._cells, len(panels) // 2
    south, north = cells.parallels[[0, -1]]
    stretch = 1 / np.cos(np.radians((south + north) / 2))
    height = np.clip(4.6 * stretch * (north - south) / cells.width, 1.5, 7) + 0.8
    figure = new_figure(12, rows * height)
    east = np.linspace(cells.west, cells.west + cells.width, 1201)
    pixels = cells.at(*np.meshgrid((east[1:] + east[:-1]) / 2, cells.parallels[1:] - 1e-9))
    for number, (title, values, colours) in enumerate(panels):
        axes = figure.add_subplot(rows, 2, number + 1, facecolor="0.85", aspect=stretch)
        shown = np.ma.masked_where(paths.coverage == 0, values)[pixels]
        figure.colorbar(axes.pcolormesh(east, cells.parallels, shown, **colours), shrink=0.8)
        axes.set(title=title, xlabel="longitude (°)", ylabel="latitude (°)")
    figure.axes[0].plot(*paths.stations.T, "k^", markersize=1.5, markeredgewidth=0)
    return figure
