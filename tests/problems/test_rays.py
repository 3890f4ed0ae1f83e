import numpy as np
import pytest
from oracles import entries

import terasolve as ts

SAMPLES = (np.arange(20_000) + 0.5) / 20_000


def test_straight_rays_against_fine_sampling(rng):
    grid = ts.Grid.from_edges([0, -10, -40], [0, 30, 50, 90], [0, 20, 100])
    start, end = rng.uniform((-10, -10, -45), (110, 100, 5), (2, 12, 3))
    for row, a, b in zip(
        entries(ts.problems.straight_rays(start, end, grid)), start, end, strict=True
    ):
        places = (a + SAMPLES[:, None] * (b - a))[:, ::-1] * (-1, 1, 1)
        counts = np.histogramdd(places, [-grid.edges[0], *grid.edges[1:]])[0]
        np.testing.assert_allclose(row / np.linalg.norm(b - a), counts.ravel() / 20_000, atol=2e-4)


@pytest.mark.parametrize("west", [-180, 100])
def test_great_circles_against_fine_sampling(rng, west):
    edges = np.linspace(-90, 90, 10), west + np.linspace(0, 360 if west < 0 else 200, 14)
    start, end = rng.uniform((-180, -90), (180, 90), (2, 12, 2))
    start[:2], end[:2] = (
        [(10, 80), (170, 3)],
        [(-170, 70), (-160, 3)],
    )  # Over the pole, the date line.
    A = ts.problems.great_circle_rays(start, end, ts.Grid((9, 13), edges=edges))
    for row, *ends in zip(entries(A), np.radians(start), np.radians(end), strict=True):
        a, b = (
            np.array([np.cos(n) * np.cos(e), np.cos(n) * np.sin(e), np.sin(n)]) for e, n in ends
        )
        angle = np.arccos(a @ b)
        x, y, z = (
            np.outer(a, np.sin(angle * SAMPLES[::-1])) + np.outer(b, np.sin(angle * SAMPLES))
        ) / np.sin(angle)
        places = np.degrees(np.arcsin(z)), (np.degrees(np.arctan2(y, x)) - west) % 360 + west
        counts = np.histogram2d(*places, edges)[0]
        np.testing.assert_allclose(row / (6_371_000 * angle), counts.ravel() / 20_000, atol=2e-4)
