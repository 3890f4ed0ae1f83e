"""Warnings of what is most likely a slip in a survey's table: a stray station, or a wrong unit."""

import numpy as np

from terasolve.arrays import Array
from terasolve.errors import warn
from terasolve.problems.geometry import unit_vectors
from terasolve.surveys.readings import named_rows, sites

#: A station is stray if it is so many times as far from the middle as all those that are not.
_STRAY = 10.0
#: At most this share of the places, or else one, can be stray. Fewer places show nothing.
_MOST_STRAY, _FEWEST_PLACES = 0.1, 5
#: A survey's relief is out of scale at so many times its width, and its depth at
#: the second number of times.
_OUT_OF_SCALE, _TOO_DEEP = 5.0, 50.0
#: No gravity or magnetic survey is narrower than so many metres.
_NARROWEST = 2.0
#: A path's velocity is a slip if it differs from the median by this factor.
_OTHER_UNIT = 30.0


def warn_of_strays(first: Array, second: Array, rows: Array, *, degrees: bool) -> None:
    """Warn of stations that lie far from all the others.

    Parameters
    ----------
    first, second : arrays of shape (k,)
        Longitude and latitude if ``degrees``, and else easting and northing.
    rows : array of shape (k,)
        The row of the user's table that each station is from.
    """
    level = np.column_stack([first, second])
    places = unit_vectors(level) if degrees else level
    distances = np.linalg.norm(places - np.median(places, axis=0), axis=1)
    # Stations that are read again and again count once, as do all those that lack a fix.
    distinct = np.unique(distances)
    if distinct.size < _FEWEST_PLACES:
        return
    outermost = distinct[-1 - max(1, int(_MOST_STRAY * distinct.size)) :]
    gaps = np.flatnonzero(outermost[1:] > _STRAY * outermost[:-1])
    if gaps.size:
        stray = np.flatnonzero(distances > outermost[gaps[0]])
        warn(
            f"The station is far from all the others in {named_rows(rows[stray])}, as at "
            f"({first[stray[0]]:.8g}, {second[stray[0]]:.8g}). Look for a missing fix or a flipped "
            "sign, and mend the row or leave it out."
        )


def warn_of_scale(stations: Array, cell: float | None, depth: float | None) -> None:
    """Warn if a survey's width does not go with its relief or with the depth of its cells."""
    level = stations[:, :2] - stations[:, :2].mean(axis=0)
    width, relief = float(np.ptp(level, axis=0).max()), float(np.ptp(stations[:, 2]))
    spreads = np.linalg.eigvalsh(level.T @ level)
    # Readings down boreholes lie at a few places, or along one line.
    places = sites(*level.T).max() + 1
    is_areal = places >= max(_FEWEST_PLACES, len(stations) / 4) and spreads[0] > 0.01 * spreads[1]
    if is_areal and (width < _NARROWEST or relief > _OUT_OF_SCALE * width):
        warn(
            f"The stations span only {width:,.4g} m, and their heights differ by {relief:,.4g} m. "
            "Are their coordinates in kilometres? Give all lengths in metres."
        )
    elif width and depth is not None and depth > _TOO_DEEP * max(width, cell or 0):
        warn(
            f"depth is {depth:,.0f} m, under stations that span {width:,.0f} m. Is it in "
            "millimetres, or are their coordinates in kilometres? Give all lengths in metres."
        )


def warn_of_velocities(velocities: Array, rows: Array, fastest: float) -> None:
    """Warn of paths that are faster than any wave, or far from the others' velocity, in km/s."""
    usual = float(np.median(velocities))
    ratios = np.maximum(velocities / usual, usual / velocities)
    if (odd := np.flatnonzero((velocities > fastest) | (ratios > _OTHER_UNIT))).size:
        warn(
            f"The velocity is implausible in {named_rows(rows[odd])}: {velocities[odd[0]]:,.4g} "
            f"km/s, where most are near {usual:,.3g}. Is it in m/s, or a time in another unit? "
            "Give km/s and s."
        )
