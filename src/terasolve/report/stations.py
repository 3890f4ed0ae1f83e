"""Maps and profiles of values at stations."""

from __future__ import annotations

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from terasolve import checks
from terasolve.arrays import Array
from terasolve.problems.geometry import points
from terasolve.report.canvas import new_figure
from terasolve.report.scales import BLANK, Colours, length_unit, plain, plain_ticks

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

#: More dots than this would hide each other, so a map takes one reading for each of its pixels.
_MOST_DOTS, _PIXELS = 50_000, 400


def stations(places: ArrayLike, values: Mapping[str, ArrayLike]) -> Figure:
    """Maps of values at stations, each on its own clipped colour scale; or profiles, along a line.

    Examples
    --------
    >>> stations([[0, 0, 0], [9, 0, 0], [0, 9, 0]], {"mGal": [1, 2, 3]}).savefig("data.png")
    """
    level = points("stations", places)[:, :2]
    spans, figure = np.ptp(level, axis=0), new_figure(5.2 * len(values), 4.0)
    unit, metres = length_unit(spans.max())
    level, names = level / metres, (f"easting ({unit})", f"northing ({unit})")
    for axes, (title, given) in zip(
        figure.subplots(1, len(values), squeeze=False)[0], values.items(), strict=True
    ):
        plain_ticks(axes)
        data = checks.vector(title, given, len(level), "stations").real
        if spans.min() <= 0.02 * spans.max():
            axes.plot(level[:, spans.argmax()], data, "." if data.size <= _MOST_DOTS else ",")
            axes.set(xlabel=names[spans.argmax()], title=plain(title))
            continue
        colours = Colours.of(data)
        figure.colorbar(_dots(axes, level, data, colours), extend=colours.arrows)
        axes.set(
            xlabel=names[0], ylabel=names[1], title=plain(title), aspect="equal", facecolor=BLANK
        )
    return figure


def _dots(axes: Axes, level: Array, data: Array, colours: Colours) -> Any:
    if data.size <= _MOST_DOTS:
        size = np.clip(12_000 / data.size, 1, 30)
        return axes.scatter(level[:, 0], level[:, 1], size, data, linewidths=0, **colours.style)
    corner, step = level.min(axis=0), np.ptp(level, axis=0).max() / _PIXELS
    east, north = ((level - corner) / step).astype(int).T
    image = np.full((north.max() + 1, east.max() + 1), np.nan)
    image[north, east] = data
    edges = (corner[axis] + step * np.arange(image.shape[1 - axis] + 1) for axis in range(2))
    return axes.pcolormesh(*edges, image, rasterized=True, **colours.style)
