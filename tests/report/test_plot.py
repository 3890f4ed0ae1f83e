import numpy as np
import pytest

import terasolve as ts


def test_figures_hold_the_numbers():
    p = ts.problems.classic("shaw")
    S, r = ts.svd(p.A, rank=12), ts.solve(p.A, p.b, damping=1e-3)
    np.testing.assert_array_equal(ts.plot.spectrum(S).axes[0].lines[0].get_ydata(), S.s)
    np.testing.assert_allclose(
        ts.plot.picard(S, p.b).axes[0].lines[1].get_ydata(), np.abs(S.U.T @ p.b)
    )
    np.testing.assert_array_equal(
        ts.plot.convergence(r).axes[0].lines[0].get_ydata(), r.history["chi2"]
    )
    with pytest.raises(ts.TerasolveError, match="no curve"):
        ts.plot.lcurve(r)
    ruled = ts.solve(p.A, p.b, sigma=p.sigma)
    assert ts.plot.lcurve(ruled).axes[0].lines[1].get_xdata() == pytest.approx(1, abs=1e-3)


@pytest.mark.parametrize("shape", [(5, 6), (4, 5, 6), (3, 2, 5, 6)])
def test_slices_pass_through_the_anomaly(shape):
    grid = ts.Grid(shape, active=np.arange(np.prod(shape)) > 0)
    model = np.zeros(grid.columns)
    model[-9] = 7
    figure = ts.plot.slices(model, grid)
    assert [axes.collections[0].get_array().max() for axes in figure.axes[:-1]] == [7] * min(
        2, len(shape) - 1
    )
    assert figure._repr_png_().startswith(b"\x89PNG")


def test_factors_may_be_given_by_their_path():
    ts.svd(np.diag([1.0, 4, 2]), "S.zarr", rank=3)
    for figure in (ts.plot.spectrum("S.zarr"), ts.plot.picard("S.zarr", np.ones(3))):
        np.testing.assert_allclose(figure.axes[0].lines[0].get_ydata(), [4, 2, 1])


@pytest.mark.parametrize(("norm", "label"), [(1, "ℓ1 norm"), (1.5, "ℓ1.5 norm"), (2, "norm")])
def test_the_curve_of_a_penalty_names_it(norm, label, rng):
    b = np.repeat([0.0, 1.0], 10) + 0.1 * rng.standard_normal(20)
    penalty = ts.Penalty("gradient", weight="discrepancy", norm=norm)
    r = ts.solve(np.eye(20), b, sigma=0.1, penalties=[penalty])
    axes = ts.plot.lcurve(r).axes[0]
    size = axes.xaxis if norm == 1 else axes.yaxis
    assert size.get_label_text() == f"{label} of the residual of penalties[0]"
    chosen = axes.lines[1].get_xydata()[0, 0 if norm == 1 else 1]
    assert chosen == pytest.approx(np.linalg.norm(np.diff(r.x), norm), rel=0.03)


def test_a_compact_body_is_drawn_below_sloping_ground_without_padding():
    level = np.r_[-7000, -3000, -1000, np.arange(0, 10_001, 500), 11_000, 13_000, 17_000]
    full = ts.Grid.from_edges(np.arange(1000, -3001, -100), level, level)
    up, north, east = np.meshgrid(*full.centers, indexing="ij")
    depth = np.where(east > 5000, 1000, 500) - up
    grid = ts.Grid(full.shape, edges=full.edges, active=depth > 0)
    body = (abs(depth - 800) < 300) & (abs(north - 3000) < 1000) & (abs(east - 5000) < 2000)
    cells = 300.0 * body
    cells[tuple(np.argwhere(body)[30])] = 1e5
    figure = ts.plot.slices(grid.to_columns(cells), grid)
    for axes in figure.axes[:3]:
        assert 0.5 < float(axes.get_title().removesuffix(" km below the ground")) < 1.1
        assert (axes.collections[0].get_array() > 0).sum() == 4 * 8
        assert axes.get_xlim() == (0, 10)
        assert axes.collections[0].get_clim() == (0, 300)
    assert set(figure.axes[3].patches[0].get_data().values) == {0.5, 1}


def test_many_readings_are_mapped_in_km_on_a_clipped_scale(rng):
    places = rng.uniform(0, (20_000, 10_000, 1), (100_000, 3))
    values = np.r_[1e6, places[1:, 0] / 1000]
    axes = ts.plot.stations(places, {"nT": values}).axes[0]
    drawn = axes.collections[0]
    assert (axes.get_xlabel(), drawn.colorbar.extend) == ("easting (km)", "both")
    assert drawn.get_clim() == pytest.approx((0.2, 19.8), abs=0.05)
    east = drawn.get_coordinates()[1:, 1:, 0]
    assert np.ma.median(np.abs(drawn.get_array() - east)) < 0.05


def test_a_wild_reading_is_counted_and_leaves_the_histogram_readable(rng):
    axes = ts.plot.fit(np.r_[1e4, rng.standard_normal(999)], np.zeros(1000), sigma=1).axes[1]
    assert axes.get_title().startswith("1 beyond")
    assert axes.get_xlim()[1] < 6
