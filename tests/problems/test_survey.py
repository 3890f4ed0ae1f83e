import numpy as np
import pytest

import terasolve as ts


def test_grid_follows_a_slope_and_weights_follow_the_ground():
    east, north = np.meshgrid(np.arange(0, 501, 50.0), np.arange(0, 301, 50.0))
    stations = east, north, 0.2 * east + 2
    grid = ts.problems.survey_grid(stations, cell=(10, 50, 50), depth=40, padding=100, height=2)
    assert grid.shape == (14, 11, 15)
    np.testing.assert_allclose(grid.centers[2], np.arange(-100, 601, 50))
    ground = 0.2 * np.clip(grid.centers[2], 0, 500)
    assert (grid.active == (grid.centers[0][:, None, None] < ground)).all()
    weights = grid.to_cells(ts.problems.depth_weights(stations, grid, exponent=1.5))
    depth = 7 * weights ** (-1 / 1.5)
    plain = ground + 2 - grid.centers[0][:, None, None]
    np.testing.assert_allclose(
        depth[..., 5:10], np.where(grid.active, plain, np.nan)[..., 5:10], rtol=1e-3
    )


def test_a_step_in_the_ground_fades_with_depth():
    edges = np.arange(0, -1001, -50), [0, 50], np.arange(0, 2001, 50)
    grid = ts.problems.below(ts.Grid.from_edges(*edges), [[975, 25, 0], [1025, 25, -100]])
    depth = 1 / grid.to_cells(ts.problems.depth_weights([[0, 0, 0]], grid, exponent=1))[-1, 0]
    assert np.ptp(depth) > 10 * np.abs(np.diff(depth)).max()


def test_a_gridded_survey_gets_the_fft():
    stations = (*np.meshgrid(5e5 + 33.3 * np.arange(20), 6e6 + 33.3 * np.arange(15)), 100.0)
    grid = ts.problems.survey_grid(stations, cell=33.3, depth=100, padding=50, height=30)
    assert "Toeplitz" in repr(ts.problems.gravity(stations, grid))


def test_weights_do_not_depend_on_how_a_cell_is_divided():
    grid = ts.Grid.from_edges([0, -10], [0, 10], [0, 10, 12.5, 20])
    squares = ts.problems.depth_weights([[0, 0, 1]], grid, exponent=1) ** 2
    assert squares[0] == pytest.approx(squares[1:].sum())


def test_refusals():
    with pytest.raises(ts.TerasolveError, match="Use metres"):
        ts.problems.survey_grid([[0, 0, 0], [9e4, 9e4, 0]], cell=0.5, depth=5)
    with pytest.raises(ts.TerasolveError, match="above the ground"):
        ts.problems.below(ts.Grid.from_edges([0, 1], [0, 1], [0, 1]), [[0, 0, -5]])
