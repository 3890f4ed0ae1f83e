"""Surveys over hills: an octree (workload O), and tensor grids that the ground cuts."""

import dataclasses

import numpy as np

import terasolve as ts
from terasolve.problems.synthetic import Problem, add_noise

#: Eastward and northward, in metres.
EXTENT = 1920.0


def ground(east, north):
    """Hills of ± 90 m."""
    return 55 * np.sin(east / 210) * np.cos(north / 260) + 35 * np.sin((east + 2 * north) / 330)


def on_the_ground(count, rng, height=2.0):
    east, north = rng.uniform(0, EXTENT, (2, count))
    return np.column_stack([east, north, ground(east, north) + height])


def workload_O(stations=8192):
    """The matrix and its weights. The mesh is discretize's, and so is the order of the columns."""
    import discretize

    widths = [[(EXTENT / 128, 128)]] * 2 + [[(7.5, 64)]]
    tree = discretize.TreeMesh(widths, (0, 0, -385), diagonal_balance=False)
    east, north = np.meshgrid(*2 * [(np.arange(128) + 0.5) * EXTENT / 128])
    for below in np.arange(0, 45, 7.5):
        level = np.column_stack([east.ravel(), north.ravel(), ground(east, north).ravel() - below])
        tree.insert_cells(level, np.full(len(level), tree.max_level), finalize=False)
    tree.finalize()
    depths = ground(*tree.cell_centers.T[:2]) - tree.cell_centers[:, 2]
    mesh = ts.Mesh.from_discretize(tree, active=depths > 0)
    A = ts.problems.gravity(on_the_ground(stations, np.random.default_rng(0)), mesh)
    return A, np.sqrt(mesh.volumes) * (depths[depths > 0] + 15) ** -0.8


def cut_grid(shape, bottom):
    """The cells under the ground, and their depths."""
    edges = map(np.linspace, (90, 0, 0), (bottom, EXTENT, EXTENT), np.add(shape, 1))
    whole = ts.Grid.from_edges(*edges)
    up, north, east = np.ix_(*whole.centers)
    depths = ground(east, north) - up
    grid = dataclasses.replace(whole, active=depths > 0)
    return grid, grid.to_columns(depths)


def workload_H(stations=8192):
    """The matrix and its weights: 32 lines flown eastward, 40 m over the ground, in that order."""
    grid, depths = cut_grid((40, 96, 96), -510)
    along, across = ((np.arange(n) + 0.5) * EXTENT / n for n in (stations // 32, 32))
    east, north = (np.ravel(axis) for axis in np.meshgrid(along, across))
    places = east, north, ground(east, north) + 40
    A = ts.problems.magnetic(places, grid, intensity=50_000, inclination=60, declination=10)
    return A, (depths + 40) ** -1.4


def hilly_gravity(stations, shape):
    """Two buried blocks under scattered stations, with noise of 1 %. Rows come from the kernel."""
    grid, depths = cut_grid(shape, -550)
    rng = np.random.default_rng(0)
    places, model, exact = on_the_ground(stations, rng, 10.0), np.zeros(grid.shape), 0.0
    bodies = [
        (500.0, (-250, 700, 600), (100, 170, 170)),
        (-400.0, (-330, 1200, 1350), (130, 220, 200)),
    ]
    for density, centre, half in bodies:
        near = zip(grid.centers, centre, half, strict=True)
        inside = [np.flatnonzero(np.abs(along - middle) <= reach) for along, middle, reach in near]
        model[np.ix_(*inside)] = density
        # A body's cells add up to one prism, so the data need no pass over the matrix.
        ends = [edges[[i[0], i[-1] + 1]] for edges, i in zip(grid.edges, inside, strict=True)]
        prism = ts.problems.gravity(places, ts.Grid.from_edges(*ends), dtype="float64")
        exact += prism @ np.array([density])
    b, sigma = add_noise(exact, 0.01, rng)
    A = ts.problems.gravity(places, grid, fft=False)
    return Problem(A, b, grid.to_columns(model), sigma, (depths + 15) ** -0.8)
