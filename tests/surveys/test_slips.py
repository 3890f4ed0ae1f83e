"""Slips in a survey's table are warned of, and sensors are kept out of the cells if asked."""

import numpy as np
import pytest

import terasolve as ts
from terasolve.surveys import Survey, Tomography

RNG = np.random.default_rng(0)
EAST, NORTH = RNG.uniform(100, 900, (2, 30)) + np.array([[5e5], [4e6]])
UP, B = 1000 + 0.1 * (EAST - 5e5) + 0.05 * (NORTH - 4e6), RNG.standard_normal(30)
FIELD = {"intensity": 5e4, "inclination": -60, "declination": 5}
ENDS = RNG.uniform([100, 40] * 2, [103, 43] * 2, (20, 4))


def survey(field="gravity", b=B, **changed):
    given = {"easting": EAST, "northing": NORTH, "upward": UP} | changed
    return Survey(field, b, **(FIELD if field == "magnetic" else {}) | given)


def replaced(values, row, value):
    return np.where(np.arange(len(values)) == row, value, values)


@pytest.mark.filterwarnings("ignore:1 row", "ignore:The survey is so wide")
@pytest.mark.parametrize(
    "places",
    [
        {"easting": replaced(EAST, 7, 0), "northing": replaced(NORTH, 7, 0)},
        {"northing": replaced(NORTH, 7, -NORTH)},
        {
            **{"easting": None, "northing": None, "longitude": EAST / 1e5},
            "latitude": replaced(NORTH, 7, -NORTH) / 1e6,
        },
    ],
    ids=["no fix", "a flipped northing", "a flipped latitude"],
)
def test_a_stray_station_is_named_by_its_row_in_the_table(places):
    with pytest.warns(ts.TerasolveWarning, match=r"far from all the others in row 7 \("):
        survey(b=replaced(B, 2, np.nan), cell=5e4, depth=1e5, **places)


def test_stations_across_the_180th_meridian_are_not_stray():
    longitude = replaced(179.99 + (EAST - 5e5) / 1e5, 3, -179.9995)
    made = Survey("gravity", B, longitude=longitude, latitude=NORTH / 1e5, upward=0)
    assert np.ptp(made.stations[:, 0]) < 1000


@pytest.mark.parametrize(
    ("changed", "said"),
    [
        ({"easting": EAST / 1e3, "northing": NORTH / 1e3, "upward": 0}, "in kilometres"),
        ({"easting": EAST / 100, "northing": NORTH / 100, "cell": 5}, "in kilometres"),
        ({"cell": 200, "depth": 400_000, "growth": 2}, "millimetres"),
    ],
)
def test_lengths_in_other_units(changed, said):
    with pytest.warns(ts.TerasolveWarning, match=said):
        survey(**changed)


@pytest.mark.parametrize("intensity", [5e-5, 0.5, 50])
def test_an_intensity_in_other_units(intensity):
    with pytest.warns(ts.TerasolveWarning, match="Is it in tesla"):
        made = survey("magnetic", intensity=intensity, height=200)
    with pytest.warns(ts.TerasolveWarning, match="Is it in tesla"):
        ts.problems.magnetic(made.stations, made.grid, **FIELD | {"intensity": intensity})


def test_slips_in_a_table_of_paths():
    speeds = replaced(np.full(20, 3.0), 4, 3000)
    with pytest.warns(ts.TerasolveWarning, match=r"implausible in row 4 .*3,000 km/s"):
        Tomography(*ENDS.T, velocities=speeds, cell=1)
    ends = ENDS.copy()
    ends[9, 2:] = 0
    with pytest.warns(ts.TerasolveWarning, match="far from all the others in row 9 "):
        Tomography(*ends.T, velocities=np.full(20, 3.0), cell=5)


def boxes(grid):
    """The lower and upper corners of each column's cell, as (easting, northing, upward)."""
    if isinstance(grid, ts.Mesh):
        return grid.centers - grid.widths / 2, grid.centers + grid.widths / 2
    sides = [[side(e[1:], e[:-1]) for e in grid.edges] for side in (np.minimum, np.maximum)]
    return [np.column_stack([grid.to_columns(a) for a in np.ix_(*own)[::-1]]) for own in sides]


def cells_at_or_over(made):
    low, high = boxes(made.grid)
    places = made.stations[:, None]
    level = ((places > low) & (places < high))[..., :2].all(axis=2)
    return (level & (places[..., 2] < high[:, 2] - 1e-6)).any(axis=0)


def test_sensors_inside_cells_are_warned_of_and_can_be_cleared():
    with pytest.warns(ts.TerasolveWarning, match="inside active cells, in rows .*clear_sensors"):
        default = survey("magnetic", height=2)
    assert survey("magnetic", height=2, clear_sensors=False).grid == default.grid
    assert survey(height=2).grid == default.grid
    cleared = survey("magnetic", height=2, clear_sensors=True)
    assert not cells_at_or_over(cleared).any()
    assert default.grid.columns - cleared.grid.columns == cells_at_or_over(default).sum() > 0
    assert cleared.A.shape[1] == cleared.weights.size == cleared.grid.columns


@pytest.mark.filterwarnings("ignore:1 station")
@pytest.mark.parametrize("mesh", ["tensor", "octree"])
def test_a_sensor_in_a_borehole_clears_its_own_cell_alone(mesh):
    given = {"topography": np.column_stack([EAST, NORTH, np.zeros(30)]), "mesh": mesh}
    given |= {"upward": replaced(np.full(30, 2.0), 5, -260), "cell": 100, "depth": 500}
    with pytest.warns(ts.TerasolveWarning, match=r"1 magnetic sensor.* in row 5 "):
        default = survey("magnetic", **given)
    assert survey("magnetic", clear_sensors=True, **given).grid.columns == default.grid.columns - 1


def test_ground_and_airborne_readings_go_together():
    height = np.where(np.arange(30) % 2, 80.0, 0.0)
    sizes = {"cell": 100, "depth": 400}
    mixed = survey(upward=UP + height, height=height, **sizes)
    assert mixed.grid == survey(**sizes).grid
    ground = np.column_stack([EAST, NORTH, UP])
    draped = survey(upward=None, topography=ground, height=height, **sizes)
    np.testing.assert_allclose(draped.stations[:, 2], UP + height)
    with pytest.raises(ts.TerasolveError, match="negative in row 3 "):
        survey(height=replaced(height, 3, -1))


def test_a_job_takes_heights_from_a_column():
    height = np.where(np.arange(30) % 2, 80.0, 2.0)
    table = np.column_stack([EAST, NORTH, UP + height, height, B])
    np.savetxt("s.csv", table, delimiter=",", header="x,y,z,h,b", comments="")
    keys = {"easting": "s.csv:x", "northing": "s.csv:y", "upward": "s.csv:z", "height": "s.csv:h"}
    more = {"cell": 200, "depth": 400, "clear_sensors": True}
    job = {"format_version": 1, "output": "out", "data": {"b": "s.csv:b", "sigma": 1}}
    job |= {"survey": {"field": "magnetic", **FIELD, **keys, **more}, "solve": {"damping": 1e4}}
    run = ts.run(job | {"report": {"checkerboard": False, "holdout": False}})
    made = survey("magnetic", upward=UP + height, height=height, sigma=1, **more)
    np.testing.assert_allclose(run.x, made.solve(damping=1e4).x, rtol=1e-3, atol=1e-9)


def test_deep_boreholes_are_no_slip():
    east, north = (np.repeat(own, 10) for own in ([500.0, 580, 500], [500.0, 500, 580]))
    made = survey(easting=east, northing=north, upward=-np.tile(np.arange(10) * 65, 3), cell=40)
    assert len(made.stations) == 30
