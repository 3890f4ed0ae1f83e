"""Gravity and magnetic rows against Choclo, and the FFT operator against the rows."""

import tracemalloc

import choclo
import numpy as np
import pytest
from oracles import dense, distance, entries, random

import terasolve as ts

FIELD = {"intensity": 52_000, "inclination": -37, "declination": 21}
MU_0 = choclo.constants.VACUUM_MAGNETIC_PERMEABILITY


def choclo_gravity(station, prism):
    return -1e5 * choclo.prism.gravity_u(*station, *prism, 1.0)


def choclo_magnetic(station, prism):
    dip, turn = np.radians([FIELD["inclination"], FIELD["declination"]])
    along = np.array([np.cos(dip) * np.sin(turn), np.cos(dip) * np.cos(turn), -np.sin(dip)])
    magnetisation = 1e-9 * FIELD["intensity"] / MU_0 * along
    return 1e9 * along @ choclo.prism.magnetic_field(*station, *prism, *magnetisation)


def magnetic(stations, grid, **options):
    return ts.problems.magnetic(stations, grid, **FIELD, **options)


KERNELS = {
    "gravity": (ts.problems.gravity, choclo_gravity),
    "magnetic": (magnetic, choclo_magnetic),
}


@pytest.mark.parametrize(("ours", "theirs"), KERNELS.values(), ids=KERNELS)
@pytest.mark.parametrize(("order", "flip"), [("C", 1), ("UBC", -1)])
def test_rows_match_choclo(rng, ours, theirs, order, flip):
    corner = np.array([5e5, 6e6, 1000])
    edges = [0.0, -10, -30, -70][::flip], [0.0, 40, 60, 150][::flip], [0.0, 25, 50, 120, 130]
    edges = [np.array(along) + shift for along, shift in zip(edges, corner[::-1], strict=True)]
    ground = np.ones((3, 3, 4), bool)
    ground[0, :, :1] = False
    grid = ts.Grid.from_edges(*edges, active=ground[::flip], order=order)
    special = [
        [50, 40, 5],  # above a node
        [50, 50, 5],  # above an edge
        [80, 50, 0],  # on the top
        [10, 20, -10],  # on the top, in the valley
        [25, 20, -5],  # on the valley's wall
        [130, 20, -20],  # on the far side
        [80, 50, -70],  # on the bottom
        [200, 40, 0],  # in line with an edge
        [50, 40, -90],  # below a node
        [9000, -7000, 300],
    ]
    stations = corner + np.vstack([special, rng.uniform((-50, -50, 1), (200, 200, 30), (5, 3))])
    found = entries(ours(stations, grid, dtype="float64"))
    for station, row in zip(stations, found, strict=True):
        cells = np.zeros(grid.shape)
        for index in zip(*np.nonzero(grid.active), strict=True):
            sides = [sorted(along[i : i + 2]) for along, i in zip(edges, index, strict=True)]
            cells[index] = theirs(station, np.ravel(sides[::-1]))
        exact = grid.to_columns(cells)
        assert np.abs(row - exact).max() < 1e-6 * np.abs(exact).max(), station - corner


def test_stations_on_a_node():
    grid = ts.Grid.from_edges([0, -10], [-10, 0, 10], [-10, 0, 10])
    whole, node = np.array([-10.0, 10, -10, 10, -10, 0]), np.zeros(3)
    found = ts.problems.gravity([node], grid) @ np.ones(4)
    assert found == pytest.approx(choclo_gravity(node, whole), rel=1e-6)
    with pytest.warns(ts.TerasolveWarning, match="row 0, lie on an edge .* 0.1 m"):
        found = magnetic([node], grid) @ np.ones(4)
    assert found == pytest.approx(choclo_magnetic([0.0, 0.0, 0.1], whole), rel=1e-5)


@pytest.mark.parametrize("make", [ts.problems.gravity, magnetic], ids=["gravity", "magnetic"])
@pytest.mark.parametrize(("shift", "flip", "height"), [(0.5, 1, 0), (0, -1, 7), (-3.3, 1, 7)])
def test_fft_matches_the_rows(rng, make, shift, flip, height):
    north, east = 20.0 * np.arange(14), 30.0 * np.arange(19)
    grid = ts.Grid.from_edges(
        [0, -10, -35, -80], north[::flip], east, active=rng.random((3, 13, 18)) < 0.9, order="UBC"
    )
    # Any of the lattice's points, in any order, even twice; the outer cells are padding.
    steps = rng.integers((2, 1), (15, 11), (120, 2)) + shift
    stations = np.column_stack([steps * (30, 20), np.full(120, height)])
    A, matrix = (
        make(stations, grid, dtype="float64"),
        dense(make(stations, grid, dtype="float64", fft=False)),
    )
    assert "Toeplitz" in repr(A)
    x, y = random(rng, (grid.columns, 3), "complex128"), random(rng, 120)
    assert distance(A @ x, matrix @ x) < 1e-12
    assert distance(A.H @ y, matrix.T @ y) < 1e-12
    assert distance(entries(ts.convert(A, "A.zarr")), matrix) < 1e-15
    mixed = ts.vstack([A, 1j * matrix[:1]])
    assert distance(mixed @ x, np.vstack([matrix, 1j * matrix[:1]]) @ x) < 1e-12
    assert distance(mixed.H @ np.append(1j * y, 0), 1j * matrix.T @ y) < 1e-12
    beside = ts.hstack([A, np.ones((120, 1))])
    assert distance(beside.H @ y, np.append(matrix.T @ y, y.sum())) < 1e-12


def test_an_inclination_past_the_vertical_is_refused():
    grid = ts.Grid.from_edges([0, -10], [0, 10, 20], [0, 10, 20])
    with pytest.raises(ts.TerasolveError, match="inclination is in degrees"):
        ts.problems.magnetic([[5, 5, 1]], grid, intensity=5e4, inclination=120, declination=0)


def test_hogues_largest_case_takes_under_200_MB():
    grid = ts.Grid.from_edges(*map(np.linspace, (0, 0, 0), (-400, 1200, 2000), (25, 181, 301)))
    stations = (*np.meshgrid(grid.centers[2], grid.centers[1]), 0.0)
    tracemalloc.start()
    A = ts.problems.gravity(stations, grid)
    found = A @ np.ones(grid.columns)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert (A.shape, peak < 200e6) == ((54_000, 1_296_000), True)
    corner = [grid.centers[2][0], grid.centers[1][0], 0.0]
    assert found[0] == pytest.approx(choclo_gravity(corner, [0.0, 2000, 0, 1200, -400, 0]))
