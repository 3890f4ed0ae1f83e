"""The colours, lengths and labels that figures share."""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from terasolve.arrays import Array

if TYPE_CHECKING:
    from matplotlib.axes import Axes

#: Where there are no cells or readings.
BLANK = "0.85"
#: A value so near the background, as a share of the strong ones, does not count in percentiles.
_FAINT = 0.02


@dataclass(frozen=True)
class Colours:
    """``style`` is for what is drawn, and ``arrows`` says which ends of the bar clip."""

    style: dict[str, Any]
    arrows: str

    @classmethod
    def of(cls, values: Array) -> Colours:
        """From percentile 1 to 99 of what stands out, so that a compact body keeps its colours."""
        values = values[np.isfinite(values)].astype(float)
        low = high = float(np.median(values)) if values.size else 0.0
        if (sizes := np.abs(values - low)).any():
            strong = values[sizes > _FAINT * np.percentile(sizes[sizes > 0], 99.9, method="lower")]
            low = min(low, np.percentile(strong, 1, method="lower"))
            high = max(high, np.percentile(strong, 99, method="higher"))
        cmap = "RdBu_r" if low < 0 < high or low == high else "viridis"
        if cmap == "RdBu_r":
            high = max(-low, high) or 1.0
            low = -high
        clipped = int((values < low).any()) + 2 * int((values > high).any())
        arrows = ("neither", "min", "max", "both")[clipped]
        return cls({"cmap": cmap, "vmin": low, "vmax": high}, arrows)


def length_unit(span: float) -> tuple[str, float]:
    """Its name and its metres."""
    return ("km", 1000.0) if span >= 3000 else ("m", 1.0)


def plain_ticks(axes: Axes) -> None:
    """Map coordinates have six or seven digits, which few labels have room for."""
    axes.locator_params(axis="x", nbins=4)
    axes.ticklabel_format(scilimits=(-4, 8), useOffset=False)


def plain(text: str) -> str:
    """Matplotlib would read what lies between dollar signs as mathematics."""
    return text.replace("$", r"\$")
