"""Problems made from the public data sets. Each folder's note gives its origin and licence."""

import numpy as np

import terasolve as ts


def clear_lake(folder):
    """Mitchell et al. (2022): every other station, a prism grid, data in mGal, and weights."""
    file = folder / "clear_lake_gravity" / "groundGrav_Combined_zEllipsoid_Full.csv"
    table = np.loadtxt(file, delimiter=",", skiprows=1, usecols=(4, 5, 6, 12))[::2]
    stations, low, high = table[:, :3], table.min(axis=0), table.max(axis=0)
    easting, northing = (np.linspace(low[i] - 5e3, high[i] + 5e3, 65) for i in (0, 1))
    grid = ts.Grid.from_edges(low[2] - 50 - np.linspace(0, 12e3, 9), northing, easting)
    depth = np.median(stations[:, 2]) - grid.centers[0]
    return stations, grid, table[:, 3], grid.to_columns(depth[:, None, None] ** -0.8)
