"""Arrays with labels are matched by them, wherever they are given."""

import dask.array
import numpy as np
import pandas
import pytest
import xarray
from oracles import distance, tikhonov

import terasolve as ts

RNG = np.random.default_rng(0)
AXES = {"upward": [-5.0, -15], "northing": [5.0, 15, 25], "easting": [5.0, 15, 25]}
EDGES = [0, -10, -20], np.arange(4) * 10, np.arange(4) * 10
GRID, STATIONS = ts.Grid.from_edges(*EDGES), [f"S{number}" for number in range(30)]
DENSE, B, SIGMA = RNG.standard_normal((30, 18)), RNG.standard_normal(30), RNG.uniform(1, 3, 30)
PRIOR, WEIGHTS, SHUFFLED = RNG.standard_normal(18), RNG.uniform(1, 3, 18), RNG.permutation(30)
JACOBIAN = xarray.DataArray(
    DENSE.reshape(30, 2, 3, 3), {"station": STATIONS, **AXES}, ("station", *AXES)
)
RIGHT = tikhonov(DENSE, B, 30, SIGMA, WEIGHTS, PRIOR)


def cells(values):
    return xarray.DataArray(np.reshape(values, (2, 3, 3)), AXES, tuple(AXES))


def readings(values):
    return xarray.DataArray(values, {"station": STATIONS}, "station")


def scrambled(array):
    return array.transpose(..., "easting", "upward", "northing").sortby("upward")


def solved(A, **more):
    """With every vector in an order of its own."""
    terms = {"prior": scrambled(cells(PRIOR)), "weights": cells(WEIGHTS).T}
    b, sigma = readings(B)[SHUFFLED], readings(SIGMA)[::-1]
    return ts.solve(A, b, sigma=sigma, damping=30, **terms, **more)


def from_file(name, jacobian=JACOBIAN, **options):
    dataset = jacobian.to_dataset(name="J")
    dataset.to_zarr(name, **options) if name.endswith("zarr") else dataset.to_netcdf(
        name, **options
    )
    return name


def reopened(write, **options):
    write(JACOBIAN, "X.zarr", **options)
    return "X.zarr"


MATRICES = {
    "in memory": lambda: JACOBIAN,
    "dask": lambda: JACOBIAN.chunk(station=7),
    "rows last": lambda: JACOBIAN.transpose(..., "station"),
    "stacked cells": lambda: JACOBIAN.stack(cell=tuple(AXES)),
    "on a grid": lambda: ts.open_matrix(scrambled(JACOBIAN), grid=GRID),
    "netcdf4": lambda: from_file("J.nc"),
    "netcdf4 on a grid": lambda: ts.open_matrix(from_file("J.nc", scrambled(JACOBIAN)), grid=GRID),
    "zarr 2": lambda: from_file("J.zarr", zarr_format=2, consolidated=False),
    "vstack": lambda: ts.vstack([JACOBIAN[:15], scrambled(JACOBIAN[15:])]),
    "vstack of files": lambda: ts.vstack(
        [from_file("a.nc", JACOBIAN[:15]), from_file("b.nc", scrambled(JACOBIAN[15:]))]
    ),
    "subset": lambda: ts.open_matrix(JACOBIAN[SHUFFLED])[np.argsort(SHUFFLED)],
    "converted": lambda: reopened(ts.convert),
    "compressed": lambda: reopened(ts.compress, tol=1e-7, weights=scrambled(cells(WEIGHTS))),
    "factored": lambda: reopened(ts.svd, rank=18),
}


@pytest.mark.parametrize("kind", MATRICES)
def test_every_vector_is_matched_to_the_matrix(kind):
    r = solved(MATRICES[kind]())
    assert distance(r.x, RIGHT) < 1e-5
    np.testing.assert_allclose(r.residual, B - DENSE @ RIGHT, atol=1e-4)


@pytest.mark.parametrize("name", ["J.nc", "J.zarr"])
def test_a_file_has_the_grid_that_the_array_has_in_memory(name):
    plain = JACOBIAN.drop_vars("station")
    options = {"format": "NETCDF3_64BIT"} if name == "J.nc" else {"consolidated": False}
    A = ts.open_matrix(from_file(name, plain, **options))
    assert A.grid == ts.open_matrix(plain).grid == ts.Grid((2, 3, 3))
    r = ts.solve(A, B, damping=30, prior=scrambled(cells(PRIOR)))
    assert distance(r.x, tikhonov(DENSE, B, 30, prior=PRIOR)) < 1e-6


def test_a_table_beside_a_jacobian_is_not_taken_for_the_matrix():
    places = (("station", "axis"), np.ones((30, 3)))
    JACOBIAN.to_dataset(name="J").assign(places=places).to_netcdf("J.nc")
    with pytest.raises(ts.TerasolveError, match=r"key=: J \(30, 2, 3, 3\) or places"):
        ts.open_matrix("J.nc")


@pytest.mark.parametrize("order", ["C", "F", "UBC"])
def test_a_jacobian_of_all_cells_goes_onto_a_masked_grid(order):
    active = PRIOR > -0.5
    grid = ts.Grid.from_edges(*EDGES, active=scrambled(cells(active)), order=order)
    r = solved(scrambled(JACOBIAN), grid=grid)
    right = tikhonov(DENSE[:, active], B, 30, SIGMA, WEIGHTS[active], PRIOR[active])
    assert distance(grid.to_cells(r.x).ravel()[active], right) < 1e-6


@pytest.mark.parametrize(
    "relabel",
    [
        lambda a: a.rename(upward="z", northing="y", easting="x").T,
        lambda a: a.assign_coords(upward=-a.upward).rename(upward="depth")[::-1],
        lambda a: a.drop_vars(list(AXES)).T,
        lambda a: a.assign_coords(easting=a.easting + 0.25)[..., ::-1],
        lambda a: a.T.stack(cell=("easting", "northing", "upward")),
    ],
    ids=["x, y and z", "depth", "names alone", "rounded", "stacked"],
)
def test_other_words_for_the_same_cells(relabel):
    np.testing.assert_array_equal(GRID.to_columns(relabel(cells(PRIOR))), PRIOR)
    r = ts.solve(DENSE, B, grid=GRID, damping=30, prior=relabel(cells(PRIOR)))
    assert distance(r.x, tikhonov(DENSE, B, 30, prior=PRIOR)) < 1e-6


def test_bounds_a_start_and_weights_by_depth():
    low, by_depth = -0.05 * WEIGHTS, xarray.DataArray([2.0, 1.0], {"upward": [-15.0, -5]})
    plain = {"bounds": (low, None), "x0": PRIOR, "weights": np.repeat([1.0, 2.0], 9)}
    given = {"bounds": (cells(low).T, None), "x0": cells(PRIOR).T, "weights": by_depth}
    found, right = (ts.solve(DENSE, B, grid=GRID, damping=1, **terms) for terms in (given, plain))
    assert (right.x == low).any()
    np.testing.assert_allclose(found.x, right.x, atol=1e-9)


def test_other_operators_of_the_call_are_matched_too():
    trend = np.column_stack([np.ones(30), np.arange(30.0)])
    given = xarray.DataArray(trend, {"station": STATIONS}, ("station", "term"))[::-1]
    hole = JACOBIAN[:2].drop_vars("station")
    right = solved(JACOBIAN, nuisance=trend, penalties=[ts.Penalty(DENSE[:2], weight=9)])
    M = ts.compress(JACOBIAN, "M.zarr", tol=0.01)
    others = {"nuisance": given, "penalties": [ts.Penalty(scrambled(hole), weight=9)]}
    assert distance(solved(M, refine=scrambled(JACOBIAN)[::-1], **others).x, right.x) < 1e-5
    beside = ts.hstack([JACOBIAN, given])
    np.testing.assert_allclose(beside @ np.ones(20), DENSE.sum(axis=1) + trend.sum(axis=1))


def test_sigma_follows_the_data_if_the_matrix_has_no_labels():
    r = ts.solve(DENSE, readings(B), sigma=readings(SIGMA)[SHUFFLED], damping=30)
    assert distance(r.x, tikhonov(DENSE, B, 30, SIGMA)) < 1e-6


def test_columns_of_data_may_be_transposed():
    both = xarray.DataArray([B, -B], {"station": STATIONS}, ("day", "station"))[:, SHUFFLED]
    right = tikhonov(DENSE, B, 30)
    assert distance(ts.solve(JACOBIAN, both, damping=30).x, np.outer(right, [1, -1])) < 1e-6


def test_pandas_labels_count_unless_they_only_number_the_rows():
    names = [f"c{number}" for number in range(18)]
    frame, right = pandas.DataFrame(DENSE, STATIONS, names), tikhonov(DENSE, B, 30, prior=PRIOR)
    b, prior = pandas.Series(B, STATIONS).iloc[SHUFFLED], pandas.Series(PRIOR, names)[::-1]
    assert distance(ts.solve(frame, b, prior=prior, damping=30).x, right) < 1e-6
    sorted_table = pandas.Series(B, SHUFFLED)
    r = ts.solve(pandas.DataFrame(DENSE), sorted_table, prior=PRIOR, damping=30)
    assert distance(r.x, right) < 1e-6


def test_values_on_a_mesh_are_matched_by_their_places():
    mesh = ts.Mesh(RNG.uniform(0, 100, (18, 3)), volumes=np.ones(18))
    prior = ts.solve(DENSE, B, grid=mesh, damping=1).to_xarray().copy(data=PRIOR)
    r = ts.solve(DENSE, B, grid=mesh, damping=30, prior=prior.sortby("easting"))
    assert distance(r.x, tikhonov(DENSE, B, 30, prior=PRIOR)) < 1e-6


def test_labels_that_do_not_match_are_warned_of():
    elsewhere = cells(PRIOR).assign_coords(easting=[500.0, 510, 520])
    with pytest.warns(ts.TerasolveWarning, match="prior along 'easting' are not those"):
        ts.solve(JACOBIAN, B, damping=30, prior=elsewhere)
    with pytest.warns(ts.TerasolveWarning, match="b along 'station' are not those"):
        ts.solve(JACOBIAN, readings(B).assign_coords(station=["S0"] * 30), damping=30)
    with pytest.raises(ts.TerasolveError, match="easting 2, but needs"):
        ts.solve(JACOBIAN, B, damping=30, prior=cells(PRIOR)[..., :2])


def test_stored_columns_in_another_order_are_refused():
    M = ts.compress(scrambled(JACOBIAN[15:]), "M.zarr")
    with pytest.raises(ts.TerasolveError, match="part 2 put its columns in another order"):
        ts.vstack([JACOBIAN[:15], M])


def test_a_store_takes_the_labels_of_its_latest_source():
    for write, options in ((ts.convert, {}), (ts.svd, {"rank": 18})):
        write(JACOBIAN.assign_coords(station=STATIONS[::-1]), write.__name__, **options)
        assert distance(solved(write(JACOBIAN, write.__name__, **options)).x, RIGHT) < 1e-5


def test_a_survey_pairs_each_reading_of_a_grid_with_its_own_place():
    axes = {"northing": np.arange(5) * 100.0, "easting": np.arange(5) * 100.0}
    east, north = np.meshgrid(axes["easting"], axes["northing"])
    b = xarray.DataArray(east + 10 * north, axes, tuple(axes))
    for places in (xarray.broadcast(b.easting, b.northing), (b.easting, b.northing)):
        given = dict(zip(("easting", "northing"), places, strict=True))
        sigma = (1 + b).T.sortby("easting", ascending=False)
        survey = ts.surveys.Survey("gravity", b, **given, upward=10, sigma=sigma, cell=100)
        np.testing.assert_allclose(survey.b, survey.stations @ [1, 10, 0])
        np.testing.assert_allclose(survey.sigma, 1 + survey.b)


def test_a_dask_array_of_unknown_size_names_the_mend():
    rows = dask.array.from_array(DENSE, chunks=10)
    with pytest.raises(ts.TerasolveError, match=r"compute_chunk_sizes\(\)"):
        ts.open_matrix(rows[rows[:, 0] > 0])


def test_the_first_axis_has_the_rows_unless_another_is_named_for_them():
    values = RNG.standard_normal((4, 4, 4))
    A = ts.open_matrix(xarray.DataArray(values, dims=("x", "z", "distance")))
    np.testing.assert_allclose(A @ np.ones(16), values.sum(axis=(1, 2)))


def test_depths_that_equal_the_eastings_are_not_taken_for_them():
    grid = ts.Grid.from_edges([320, 310, 300], [50, 60, 70], [0, 10, 20])
    with pytest.warns(ts.TerasolveWarning, match="along 'depth' are not those"):
        found = grid.to_columns(xarray.DataArray([1.0, 2.0], {"depth": [5.0, 15]}))
    np.testing.assert_array_equal(found, np.repeat([1, 2], 4))


def test_a_grid_whose_edges_were_given_as_x_y_and_z():
    values = RNG.standard_normal((3, 4, 5))
    grid = ts.Grid(values.shape, edges=[np.arange(n + 1.0) for n in values.shape])
    given = xarray.DataArray(values, dims=("x", "y", "z"))
    np.testing.assert_array_equal(grid.to_columns(given), values.ravel())
    with pytest.warns(ts.TerasolveWarning, match="'z' of .* by its name alone"):
        ts.Grid.from_edges(*[np.arange(4.0)] * 3).to_columns(given[:, :3, :3])


def test_ends_that_were_looked_up_by_station_stay_in_their_order():
    table = pandas.DataFrame(RNG.uniform(40, 45, (4, 2)), list("abcd"), ["lon", "lat"])
    ends = [table[axis][list(names)] for names in ("abcd", "bcda") for axis in ("lon", "lat")]
    made, plain = (
        ts.surveys.Tomography(*own, velocities=np.full(4, 3.0), cell=1)
        for own in (ends, [end.values for end in ends])
    )
    x = np.arange(float(made.A.shape[1]))
    np.testing.assert_array_equal(made.A @ x, plain.A @ x)
