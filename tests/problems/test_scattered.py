"""The precorrected FFT against the rows, which are checked against Choclo."""

import functools

import numpy as np
import pytest
from oracles import WideTikhonov, dense, distance, entries, random

import terasolve as ts

magnetic = functools.partial(
    ts.problems.magnetic, intensity=52_000, inclination=-37, declination=21
)
both = pytest.mark.parametrize(
    ("make", "decay"), [(ts.problems.gravity, 0.8), (magnetic, 1.4)], ids=["gravity", "magnetic"]
)
CORNER = np.array([5e5, 6e6, 0])


def hills(east, north):
    return 60 * np.sin((east - CORNER[0]) / 300) * np.cos((north - CORNER[1]) / 200)


def padded(cells, width, padding=0, growth=1.0):
    reach = np.cumsum(width * growth ** np.arange(1, padding + 1))
    return np.r_[-reach[::-1], width * np.arange(cells + 1), width * cells + reach]


def hilly(upward, north, east, **layout):
    grid = ts.Grid.from_edges(upward, north + CORNER[1], east + CORNER[0], **layout)
    level = np.meshgrid(grid.centers[2], grid.centers[1])
    return ts.problems.below(grid, (*level, hills(*level)))


def draped(rng, count, height):
    east, north = (rng.uniform(0, 1000, (count, 2)) + CORNER[:2]).T
    return np.column_stack([east, north, hills(east, north) + height])


EVEN, DEEPENING = 75 - 25.0 * np.arange(15), np.r_[75 - 25.0 * np.arange(7), -120, -200, -400, -900]
CASES = {
    "on the ground": (EVEN, padded(20, 50.0), padded(20, 50.0), 0),
    "flown": (EVEN[::-1], padded(20, 50.0, 3, 1.3)[::-1], padded(25, 40.0, 5, 1.3), 80),
    "wide padding": (DEEPENING, padded(20, 50.0, 7, 2.5), padded(20, 50.0, 6, 3.0), 2),
    "long cells": (DEEPENING, padded(4, 250.0), padded(25, 40.0), 10),
    "off the grid": (EVEN, padded(6, 50.0), padded(9, 50.0), 1),
    "in boreholes": (EVEN, padded(20, 50.0), padded(20, 50.0), -130),
    "four cells": (EVEN[6:8], padded(2, 500.0), padded(2, 500.0), 0),
    "far above": (EVEN, padded(20, 50.0), padded(20, 50.0), 900),
}


def row_error(found, rows):
    return np.sqrt(np.mean(np.sum((found - rows) ** 2, axis=1) / np.sum(rows**2, axis=1)))


@both
@pytest.mark.parametrize("case", CASES)
def test_rows_are_as_near_as_the_operator_says(rng, make, decay, case):
    *edges, height = CASES[case]
    grid, stations = hilly(*edges, order="UBC"), draped(rng, 24, height)
    stations[0, 2], stations[1, 0] = 25, CORNER[0] + 200  # In the planes of faces.
    A, rows = make(stations, grid, fft=True), dense(make(stations, grid, dtype="float64"))
    found = (A.H @ np.eye(24)).T
    weights = ts.problems.depth_weights(stations, grid, exponent=decay)
    worst = max(row_error(found, rows), row_error(found / weights, rows / weights))
    assert worst < 1e-4
    assert A.error == pytest.approx(worst, rel=0.3)
    x = random(rng, (grid.columns, 2), "complex128")
    assert distance(A @ x, found @ x) < 1e-12


def test_threads_share_the_steps_of_a_large_product(rng):
    grid, stations = hilly(EVEN, padded(20, 50.0), padded(20, 50.0)), draped(rng, 5200, 400)
    A, x, y = (
        ts.problems.gravity(stations, grid, fft=True),
        rng.random(grid.columns),
        rng.random(5200),
    )
    assert distance((A @ x)[::50], ts.problems.gravity(stations[::50], grid) @ x) < 1e-4
    assert y @ (A @ x) == pytest.approx(x @ (A.H @ y), rel=1e-12)


@both
def test_solves_know_their_error_and_are_refined(rng, make, decay):
    grid, stations = hilly(EVEN, padded(20, 50.0, 2, 1.5), padded(20, 50.0)), draped(rng, 200, 5)
    A, exact = make(stations, grid, fft=True), make(stations, grid, dtype="float64")
    rows, weights = dense(exact), ts.problems.depth_weights(stations, grid, exponent=decay)
    b = rows @ (rng.random(grid.columns) < 0.01)
    sigma = 0.01 * b.std()
    terms = {"sigma": sigma, "weights": weights, "rtol": 1e-7}
    r = ts.solve(A, b, **terms)
    expected = WideTikhonov(rows, b, sigma, weights).model(r.damping)
    assert 1 / 5 < r.model_error / distance(r.x, expected) < 5
    assert distance(ts.solve(A, b, damping=r.damping, refine=exact, **terms).x, expected) < 1e-6
    assert distance(entries(ts.convert(A, "A.zarr")), rows) < 1e-6
    assert A._fingerprint() not in (None, make(stations, grid)._fingerprint())


def test_a_stray_station_is_named_before_the_lattice_is_made():
    grid = hilly(EVEN, padded(20, 50.0), padded(20, 50.0))
    with pytest.raises(ts.TerasolveError, match=r"span 500,000 × 6,000,000 m"):
        ts.problems.gravity([[*CORNER[:2], 100], [0, 0, 0]], grid, fft=True)
