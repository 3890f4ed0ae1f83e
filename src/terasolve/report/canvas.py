"""Figures that need no display and leave pyplot's state alone."""

from __future__ import annotations

import functools
import io
import os
import sys
from typing import TYPE_CHECKING

from terasolve.caches import private_cache, writable

if TYPE_CHECKING:
    from matplotlib.figure import Figure


def new_figure(width: float = 6.0, height: float = 3.8) -> Figure:
    _find_room_for_fonts()
    # Matplotlib takes half a second to import, and workers never need it.
    from matplotlib.figure import Figure

    figure = Figure(figsize=(width, height), layout="constrained")
    # Without pyplot, a notebook shows a figure only if it says how.
    figure._repr_png_ = functools.partial(png, figure)  # type: ignore[attr-defined]
    return figure


def _find_room_for_fonts() -> None:
    """With no home folder, Matplotlib would warn, and list the fonts again in every process."""
    if sys.platform != "linux" or "matplotlib" in sys.modules or os.environ.get("MPLCONFIGDIR"):
        return
    homes = {"XDG_CONFIG_HOME": "~/.config", "XDG_CACHE_HOME": "~/.cache"}
    usual = (os.environ.get(name) or os.path.expanduser(home) for name, home in homes.items())
    if all(writable(f"{folder}/matplotlib") for folder in usual):
        return
    if folder := private_cache("matplotlib"):
        os.environ["MPLCONFIGDIR"] = folder


def png(figure: Figure) -> bytes:
    content = io.BytesIO()
    figure.savefig(content, format="png", dpi=110)
    return content.getvalue()
