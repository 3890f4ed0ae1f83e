"""The magnetic anomaly of rectangular prisms."""

from collections.abc import Sequence
from numbers import Real

import numpy as np
from numpy.typing import ArrayLike, DTypeLike

from terasolve import checks
from terasolve.errors import TerasolveError, warn
from terasolve.operators.operator import Operator
from terasolve.operators.stack import hstack
from terasolve.problems.geometry import points, prism_cells
from terasolve.problems.tensor import AXES, off_edges, shares, tensor_operator
from terasolve.spaces.grid import GridLike

COMPONENTS = ("total", *AXES)


def magnetic(
    stations: ArrayLike,
    grid: GridLike,
    *,
    intensity: float,
    inclination: float,
    declination: float,
    component: str = "total",
    magnetisation: str | Sequence[float] | None = None,
    dtype: DTypeLike = "float32",
    fft: bool | None = None,
) -> Operator:
    """The matrix from susceptibility (SI) to the magnetic anomaly in nT.

    The total-field anomaly is the cells' field along the inducing one. There is no
    self-demagnetisation, and anomalies must be small beside
    ``intensity``. On a face the field is that just outside, and inside a cell it is μ₀H.

    Parameters
    ----------
    stations, grid, dtype, fft
        As in `gravity`. The field is infinite on a cell's edge, so a station there is moved off it
        by 1 % of a cell, with a warning.
    intensity : float
        Of the inducing field, in nT.
    inclination, declination : float
        In degrees: below the horizontal, and east of the grid's north.
    component : {"total", "e", "n", "z"}
        The total-field anomaly, or the field along the grid's east or north, or downward.
    magnetisation : (inclination, declination) or "vector", optional
        Its direction, where remanence turns it from the inducing field's. The model is then the
        effective susceptibility, μ₀M over ``intensity``. With "vector" it is three of those side
        by side, as from `hstack`: east, north and down.

    Examples
    --------
    At the pole, a small body straight below gives 2χVF / 4πr³.

    >>> cube = ts.Grid.from_edges([-995, -1005], [-5, 5], [-5, 5])
    >>> A = magnetic([[0, 0, 0]], cube, intensity=60_000, inclination=90, declination=0)
    >>> (A @ np.array([1.0])).round(5)
    array([0.00955])
    """
    inducing = _direction(inclination, declination)
    checks.choice("component", component, COMPONENTS)
    along, strength = AXES.get(component, inducing), check_intensity(intensity)
    sources = [inducing] if magnetisation is None else directions(magnetisation)
    cells = prism_cells(grid)
    places = off_edges(points("stations", stations), cells)
    factors = [shares(along, source) * strength / (4 * np.pi) for source in sources]
    parts = [tensor_operator("magnetic", own, places, cells, dtype, fft) for own in factors]
    return hstack(parts) if len(parts) > 1 else parts[0]


def check_intensity(intensity: object) -> float:
    """The inducing field's strength in nT, with a warning if it seems to be in another unit."""
    strength = checks.number("intensity", intensity)
    # The Earth's field is 22,000 to 67,000 nT. A strength of 1 asks for the field of a unit one.
    if not (1e3 <= strength <= 1e6 or strength == 1):
        warn(
            f"intensity is {strength:g} nT, but the Earth's field is 22,000 to 67,000 nT. Is it in "
            "tesla, gauss or microtesla? The susceptibility would be off by the same factor."
        )
    return strength


def directions(magnetisation: str | Sequence[float]) -> list[tuple[float, ...]]:
    """That of each property."""
    if isinstance(magnetisation, str) and magnetisation == "vector":
        return list(AXES.values())
    if np.shape(magnetisation) != (2,):
        raise TerasolveError(
            f'magnetisation is (inclination, declination) or "vector", not {magnetisation!r}.'
        )
    return [_direction(magnetisation[0], magnetisation[1], "The magnetisation's ")]


def _direction(inclination: object, declination: object, whose: str = "") -> tuple[float, ...]:
    for name, angle, most in [("inclination", inclination, 90), ("declination", declination, 360)]:
        if not (isinstance(angle, Real) and abs(float(angle)) <= most):
            raise TerasolveError(
                f"{whose}{name} is in degrees from -{most} to {most}, not {angle!r}."
            )
    down, east = np.radians(np.array([inclination, declination]))
    return np.cos(down) * np.sin(east), np.cos(down) * np.cos(east), -np.sin(down)
