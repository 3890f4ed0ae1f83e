"""Models under the ground: maps at several depths, and sections."""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from terasolve.arrays import Array
from terasolve.report.canvas import new_figure
from terasolve.report.scales import BLANK, Colours, length_unit, plain, plain_ticks
from terasolve.spaces.mesh import Mesh

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

#: Prisms are drawn on a tensor grid of at most so many cells along each axis.
_FINEST = 200
#: A map so many times longer than wide is of a profile.
_PROFILE = 2.5
_NAMES = ("upward", "northing", "easting")


def on_tensor(mesh: Mesh, models: dict[str, Array]) -> tuple[dict[str, Array], list[Array]]:
    """The models of a mesh of prisms on the grid that its faces make, and that grid's edges."""
    low, high = ((mesh.centers + side * mesh._sizes / 2).T[::-1] for side in (-1, 1))
    edges, spans = [], []
    for starts, ends in zip(low, high, strict=True):
        faces = np.unique([starts, ends])
        faces = faces[np.r_[True, np.diff(faces) > 1e-3 * (ends - starts).min()]]
        faces = faces[np.unique(np.linspace(0, faces.size - 1, _FINEST + 1).round().astype(int))]
        edges.append(faces)
        spans.append(np.searchsorted((faces[1:] + faces[:-1]) / 2, [starts, ends]).T)
    owners, boxes = np.full([faces.size - 1 for faces in edges], -1), np.hstack(spans)
    seen = np.flatnonzero((boxes[:, 1::2] > boxes[:, ::2]).all(axis=1))
    for cell, (a, b, c, d, e, f) in zip(seen, boxes[seen].tolist(), strict=True):
        owners[a:b, c:d, e:f] = cell
    return {name: np.append(x, np.nan)[owners] for name, x in models.items()}, edges


@dataclass
class _View:
    """The cells that are shown, with all edges ascending."""

    models: dict[str, Array]
    edges: list[Array]
    padded: bool

    def __post_init__(self) -> None:
        self._keep([slice(None, None, 1 if e[1] > e[0] else -1) for e in self.edges], 0)
        core = [slice(0, self.edges[0].size - 1), *map(_core, self.edges[1:])]
        # A model that is all in the padding would look empty.
        if self.padded and np.nan_to_num(self.first[tuple(core)]).any():
            self._keep(core, 1)
        active = ~np.isnan(self.first)
        tops = self.edges[0][len(active) - active[::-1].argmax(axis=0)]
        self.ground = np.where(active.any(axis=0), tops, np.nan)
        self.unit, self.metres = length_unit(max(map(np.ptp, self.edges[1:])))

    def _keep(self, parts: list[slice], more: int) -> None:
        self.models = {name: x[tuple(parts)] for name, x in self.models.items()}
        self.edges = [
            e[slice(p.start, p.stop + more) if more else p]
            for e, p in zip(self.edges, parts, strict=True)
        ]
        self.first = next(iter(self.models.values()))

    def at_depth(self, values: Array, depth: float) -> Array:
        layers = np.searchsorted(self.edges[0], np.nan_to_num(self.ground - depth, nan=-np.inf)) - 1
        found = np.take_along_axis(values, np.maximum(layers, 0)[None], axis=0)[0]
        return np.where(layers >= 0, found, np.nan)

    def cuts(self, count: int) -> tuple[Array, dict[int, int]]:
        """Depths that share out the first model's structure, and its strongest row and column."""
        # Clipped like the colours, so that a few extreme cells do not choose the cuts.
        style = Colours.of(self.first).style
        middle = 0 if style["vmin"] < 0 < style["vmax"] else np.nanmedian(self.first)
        strength = np.nan_to_num(np.clip(self.first, style["vmin"], style["vmax"]) - middle) ** 2
        faces = np.nanpercentile(self.ground, 25, method="lower") - self.edges[0][::-1]
        depths = ((faces[1:] + faces[:-1]) / 2)[faces[:-1] >= 0]
        shares = np.array([np.nansum(self.at_depth(strength, depth)) for depth in depths])
        if shares[:-1].any():
            shares[-1] = 0
        total = np.cumsum(shares if shares.any() else np.ones(depths.size))
        wanted = np.linspace(0.15, 0.85, count) if count > 2 else np.array([0.25, 0.75])
        chosen = list(np.unique(np.searchsorted(total, wanted * total[-1])))
        nearest = np.argsort(np.abs(np.arange(depths.size) - np.mean(chosen)), kind="stable")
        chosen += [layer for layer in nearest if layer not in chosen][: count - len(chosen)]
        return depths[np.sort(chosen)], {axis: strongest(strength, axis) for axis in (1, 2)}

    def draw_map(
        self, axes: Axes, values: Array, depth: float, traces: dict[int, int], colours: Colours
    ) -> str:
        north, east = (e / self.metres for e in self.edges[1:])
        axes.pcolormesh(east, north, values, rasterized=True, **colours.style)
        for axis, index in traces.items():
            line = axes.axhline if axis == 1 else axes.axvline
            line(self._centre(axis, index), color="0.3", linewidth=0.7, linestyle="--")
        axes.set(xlabel=f"easting ({self.unit})", ylabel=f"northing ({self.unit})", aspect="equal")
        return f"{float(f'{depth / self.metres:.3g}'):g} {self.unit} below the ground"

    def draw_section(
        self, axes: Axes, values: Array, axis: int, index: int, colours: Colours
    ) -> str:
        along, up = self.edges[3 - axis] / self.metres, self.edges[0] / self.metres
        axes.pcolormesh(along, up, values, rasterized=True, **colours.style)
        ground = self.ground.take(index, axis - 1) / self.metres
        axes.stairs(ground, along, baseline=None, color="k", linewidth=1)
        stretch = max([1, *(k for k in (2, 5, 10, 20, 50) if k * np.ptp(up) < np.ptp(along) / 3)])
        axes.set(xlabel=f"{_NAMES[3 - axis]} ({self.unit})", ylabel=f"upward ({self.unit})")
        axes.set(aspect=stretch, ylim=(up[0], up[-1] + 0.03 * np.ptp(up)))
        place = f"{_NAMES[axis]} {round(self._centre(axis, index), 2):,.10g} {self.unit}"
        return f"{place}, vertical × {stretch}"

    def _centre(self, axis: int, index: int) -> float:
        return float(self.edges[axis][index : index + 2].mean() / self.metres)


def volumes(models: dict[str, Array], edges: list[Array], label: str, *, padded: bool) -> Figure:
    """Of arrays by upward, northing and easting, with NaN where there is no cell.

    If ``padded``, cells that grow outward are taken for padding, and cropped.
    """
    view, alone = _View(models, edges, padded), len(models) == 1
    north, east = map(np.ptp, view.edges[1:])
    depths, traces = view.cuts(3 if alone else 2)
    if not alone or max(north / east, east / north) > _PROFILE:
        del traces[1 if north > 2 * east else 2]
    figure, panels = _panels(len(models), len(depths), len(traces), north / east)
    pictures = [
        [view.at_depth(x, depth) for depth in depths] + [x.take(i, a) for a, i in traces.items()]
        for x in view.models.values()
    ]
    colours = Colours.of(np.concatenate([part.ravel() for own in pictures for part in own]))
    for name, row, own in zip(models, panels, pictures, strict=True):
        for number, (axes, values) in enumerate(zip(row, own, strict=True)):
            if number < len(depths):
                title = view.draw_map(axes, values, depths[number], traces, colours)
            else:
                axis = list(traces)[number - len(depths)]
                title = view.draw_section(axes, values, axis, traces[axis], colours)
            axes.set_title(title if name == "model" else f"{plain(name)}, {title}", fontsize=10)
            axes.set_facecolor(BLANK)
            plain_ticks(axes)
    drawn, every = figure.axes[0].collections[0], list(figure.axes)
    figure.colorbar(drawn, ax=every, label=plain(label), shrink=0.7, extend=colours.arrows)
    return figure


def _panels(models: int, maps: int, sections: int, shape: float) -> tuple[Figure, Any]:
    """For each model, the axes of its maps and then of its sections."""
    count, tall = maps + sections, float(np.clip(3.3 * shape, 1.5, 4.5)) + 0.7
    if shape < 1 / _PROFILE:
        heights = [1 + 6 * shape] * maps + [3.2]
        figure = new_figure(4 + 5 * models, sum(heights))
        return figure, figure.subplots(count, models, squeeze=False, height_ratios=heights).T
    if models > 1:
        figure, widths = new_figure(13, tall * models), [1] * maps + [1.3]
        return figure, figure.subplots(models, count, squeeze=False, width_ratios=widths)
    figure = new_figure(12.5, tall + 3)
    rows = figure.add_gridspec(2, maps * sections, height_ratios=(tall, 3))
    places = [rows[0, k * sections : (k + 1) * sections] for k in range(maps)]
    places += [rows[1, k * maps : (k + 1) * maps] for k in range(sections)]
    return figure, [[figure.add_subplot(place) for place in places]]


def strongest(strength: Array, axis: int) -> int:
    """The index along an axis with the greatest sum; of several, the middle one."""
    profile = strength.sum(axis=tuple(other for other in range(strength.ndim) if other != axis))
    tied = np.flatnonzero(profile >= 0.999 * profile.max())
    return int(tied[len(tied) // 2])


def _core(edges: Array) -> slice:
    """The cells within padding that grows outward, if that is wide; else all."""
    widths = np.diff(edges)
    start, stop = (int(np.argmin(np.r_[w[:-1] > 1.02 * w[1:], 0])) for w in (widths, widths[::-1]))
    # One wide cell at an end is only a coarse part of the mesh.
    start, stop = start * (start > 1), widths.size - stop * (stop > 1)
    wide = stop - start >= 3 and edges[stop] - edges[start] < 0.85 * np.ptp(edges)
    return slice(start, stop) if wide else slice(0, widths.size)
