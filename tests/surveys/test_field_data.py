"""Surveys as they come from the field."""

from pathlib import Path

import numpy as np
import pyproj
import pytest
from oracles import dense, distance

import terasolve as ts
from terasolve.surveys import Survey
from terasolve.surveys.projection import placed
from terasolve.surveys.validation import chosen_rows

EAST, NORTH, UTM = 350_000, 7_580_000, "EPSG:32754"
FIELD = {"intensity": 52_000, "inclination": -53}
BODY = ts.Grid.from_edges([150, -50], *(corner + np.array([800, 1200]) for corner in (NORTH, EAST)))


def moved(east, north, crs, source=UTM):
    return pyproj.Transformer.from_crs(source, crs, always_xy=True).transform(east, north)


def slope(east, north):
    return 300 + 0.03 * (east - EAST) - 0.02 * (north - NORTH)


@pytest.fixture
def stations(rng):
    east, north = (rng.uniform(0, 2000, (200, 2)) + np.array([EAST, NORTH])).T
    return np.column_stack([east, north, slope(east, north)])


@pytest.fixture
def mGal(stations, rng):
    return ts.problems.gravity(stations, BODY) @ [400.0] + 0.01 * rng.standard_normal(200)


def keywords(stations):
    return dict(zip(("easting", "northing", "upward"), stations.T, strict=True))


@pytest.mark.parametrize(
    ("names", "crs", "stated"),
    [
        (("longitude", "latitude"), 4326, None),
        (("longitude", "latitude"), 4326, UTM),
        (("easting", "northing"), 4326, 4326),
        (("easting", "northing"), 3857, "EPSG:3857"),
        (("easting", "northing"), *["+proj=utm +zone=54 +south +datum=WGS84 +units=ft"] * 2),
        (("easting", "northing"), UTM, UTM),
    ],
    ids=["degrees", "onto a map", "degrees by crs", "stretched", "feet", "as it is"],
)
def test_any_crs_gives_the_same_true_metres(stations, mGal, names, crs, stated):
    places = dict(zip(names, moved(*stations.T[:2], crs), strict=True))
    survey = Survey("gravity", mGal, **places, upward=stations[:, 2], crs=stated)
    assert survey.crs == pyproj.CRS(UTM)
    np.testing.assert_allclose(survey.stations, stations, atol=1e-3, rtol=0)


@pytest.mark.parametrize("centre", [(180, -17), (359, 51), (40, 89), (-70, -88), (143.9, -60)])
def test_maps_keep_lengths_and_bearings_anywhere(centre):
    ends = pyproj.Geod(ellps="WGS84").fwd(*([c] * 4 for c in centre), [0, 90, 180, 270], [900] * 4)
    places = placed(np.array(ends[0]), np.array(ends[1]), None, degrees=True)
    east, north = places.easting[0] - places.easting[2], places.northing[0] - places.northing[2]
    assert np.hypot(east, north) == pytest.approx(1800, rel=0.01)
    assert np.degrees(np.arctan2(east, north)) == pytest.approx(-places.turn, abs=0.05)


@pytest.mark.parametrize("more", [{}, {"cell": 100, "depth": 500}, {"crs": UTM, "cell": 0.001}])
def test_degrees_given_as_metres_are_refused(stations, mGal, more):
    stations[:, 0], stations[:, 1] = moved(*stations.T[:2], 4326)
    with pytest.raises(ts.TerasolveError, match="look like degrees, not metres"):
        Survey("gravity", mGal, **keywords(stations), **more)


@pytest.mark.parametrize(
    ("more", "message"),
    [
        ({"longitude": [-22, -22.1], "latitude": [140, 140.1]}, "Are they swapped"),
        ({"longitude": [1, 2], "latitude": [3, 4], "crs": UTM}, "not in true metres"),
        ({"longitude": [1, 2], "latitude": [3, 4], "crs": "UTM-ish"}, "is not known"),
        ({"easting": [0, 900], "northing": [0, 1, 2]}, "easting 2, northing 3"),
        ({"easting": [0, 900], "northing": [0, 900], "percent": 2}, "needs sigma as a floor"),
        ({"easting": [0, 900], "northing": [0, 900], "trend": 1}, "over half as many terms"),
        ({"easting": [0, 900], "northing": [0, 900], "intensity": 5e4}, "and only that"),
        ({"easting": [0, 900], "northing": [0, 900], "topo": "a.tif"}, "Unknown keyword"),
        ({"easting": [0, 900], "northing": [0, 900], "grid": BODY}, "on the stations' map"),
        ({"easting": [np.nan, 900], "northing": [0, np.nan]}, "No row has all its values"),
    ],
)
def test_bad_input_is_named(more, message):
    with pytest.raises(ts.TerasolveError, match=message):
        Survey("gravity", [1.0, 2.0], upward=0, **more)


def test_gaps_repeats_and_errors(stations, mGal):
    stations[5], b = stations[4], np.ma.array(mGal, mask=np.arange(200) == 9)
    stations[11, 2], b[5] = np.nan, b[4] + 1
    with (
        pytest.warns(ts.TerasolveWarning, match="2 row.* no upward in 1, b in 1"),
        pytest.warns(ts.TerasolveWarning, match="1 reading.* repeat a station"),
    ):
        survey = Survey("gravity", b, **keywords(stations), sigma=0.01, percent=2)
    np.testing.assert_array_equal(survey.rows, np.delete(np.arange(200), [9, 11]))
    np.testing.assert_allclose(survey.sigma, 0.01 + 0.02 * np.abs(b[survey.rows]))


def test_a_chosen_mesh_a_trend_and_held_out_stations(stations, mGal):
    regional = 30 + 0.002 * (stations[:, 0] - EAST)
    survey = Survey("gravity", mGal + regional, **keywords(stations), sigma=0.01, trend=1)
    widths = np.diff(survey.grid.edges[2])
    assert 60 <= widths.min() <= 150 < widths.max()
    r = survey.solve(bounds=(0, 400), rtol=1e-4)
    assert r.chi2 == pytest.approx(1, abs=0.01)
    assert np.abs(survey.nuisance @ r.nuisance - regional).max() < 0.15 * mGal.max()
    peak = np.unravel_index(np.nanargmax(survey.grid.to_cells(r.x)), survey.grid.shape)
    where = [centres[index] for centres, index in zip(survey.grid.centers, peak, strict=True)]
    assert np.abs(np.array(where) - [50, NORTH + 1000, EAST + 1000]).max() < 200

    held = survey.held_out(r, bounds=(0, 400))
    seen, rows = np.delete(np.arange(200), held.rows), dense(survey.A)
    terms = {"sigma": 0.01, "weights": survey.weights, "bounds": (0, 400), "damping": r.damping}
    apart = ts.solve(rows[seen], survey.b[seen], nuisance=survey.nuisance[seen], **terms)
    misses = (survey.b - rows @ apart.x - survey.nuisance @ apart.nuisance)[held.rows]
    assert (held.rows.size, distance(held.misses, misses) < 0.05) == (20, True)
    assert held.chi2 == pytest.approx(np.mean((misses / 0.01) ** 2), rel=0.05)


def test_stations_stand_on_the_topography_and_in_no_cell(stations, mGal):
    level = np.meshgrid(*(corner + np.linspace(-3e3, 5e3, 9) for corner in (EAST, NORTH)))
    ground = np.column_stack([*moved(*map(np.ravel, level), 4326), slope(*level).ravel()])
    places = dict(zip(("longitude", "latitude"), moved(*stations.T[:2], 4326), strict=True))
    survey = Survey("gravity", mGal, **places, topography=ground, height=1)
    np.testing.assert_allclose(survey.stations[:, 2], stations[:, 2] + 1, atol=1e-3)
    grid = survey.grid
    top = np.where(grid.active, grid.edges[0][:-1, None, None], -np.inf).max(axis=0)
    assert np.abs(top - slope(*np.meshgrid(*grid.centers[:0:-1]))).max() < 1.1 * grid._widths[0][0]
    columns = map(np.digitize, stations.T[1::-1], grid.edges[1:])
    assert (top[tuple(own - 1 for own in columns)] <= survey.stations[:, 2]).all()
    with pytest.warns(ts.TerasolveWarning, match="200 m below the topography"):
        Survey("gravity", mGal, **places, topography=ground, upward=stations[:, 2] - 200)


def test_a_flown_survey_from_a_table_in_degrees(rng):
    """By FFT, refined, with an offset for each line and with whole lines held out."""
    along, lines = map(np.ravel, np.meshgrid(np.linspace(0, 2000, 30), np.arange(11)))
    east, north = EAST + along, NORTH + 200 * lines + rng.uniform(-9, 9, lines.size)
    stations = np.column_stack([east, north, slope(east, north) + 80])
    longitude, latitude = moved(east, north, 4326)
    true_north = longitude.mean() + np.zeros(2), latitude.mean() + np.array([0, 1e-3])
    on_the_map = 7 + np.degrees(np.arctan2(*np.diff(moved(*true_north, UTM, 4326)).ravel()))
    nT = ts.problems.magnetic(stations, BODY, **FIELD, declination=on_the_map) @ [0.05]
    nT += rng.normal(0, 30, 11)[lines] + rng.standard_normal(lines.size)
    table = np.column_stack([lines, longitude, latitude, stations[:, 2], nT])
    np.savetxt("s.csv", table, delimiter=",", header="line,lon,lat,z,nT", comments="")
    names = {"longitude": "lon", "latitude": "lat", "upward": "z", "lines": "line"}
    keys = {key: f"s.csv:{name}" for key, name in (names | {"offsets": "line"}).items()}
    keys |= FIELD | {"field": "magnetic", "declination": 7, "height": 80, "fft": True}
    job = {"format_version": 1, "output": "out", "survey": keys, "solve": {"rtol": 1e-6}}
    job |= {"data": {"b": "s.csv:nT", "sigma": 1}, "report": {"checkerboard": False}}
    run = ts.run(job)

    survey = Survey(
        "magnetic", nT, **keywords(stations), height=80, **FIELD, declination=on_the_map
    )
    terms = {"sigma": 1, "weights": survey.weights, "nuisance": np.eye(11)[lines]}
    stages = run.record["stages"]
    exact = ts.solve(dense(survey.A), nT, damping=stages["solve"]["damping"], **terms)
    assert (run.record["matrix"]["kind"], distance(run.x, exact.x) < 1e-4) == (
        "precorrected FFT",
        1,
    )
    seen, rows = np.delete(np.arange(330), unseen := chosen_rows(lines, 0.1)), dense(survey.A)
    terms |= {"nuisance": np.eye(11)[lines[seen]], "damping": exact.damping}
    misses = nT[unseen] - rows[unseen] @ ts.solve(rows[seen], nT[seen], **terms).x
    assert stages["holdout"]["rms"] == pytest.approx(misses.std(), rel=0.02)
    assert "1 of 11 lines, with 30 readings" in Path(run.folder, "report.html").read_text()
    assert ts.run(job).record["same_as"] == run.record["run"]
    assert ts.run(job, dry_run=True).passes
    swapped = {{"longitude": "easting", "latitude": "northing"}.get(k, k): keys[k] for k in keys}
    with pytest.raises(ts.TerasolveError, match="in degrees, not metres"):
        ts.run(job | {"survey": swapped})


def test_a_dense_profile_gets_cells_that_reach_deep():
    survey = Survey("gravity", np.ones(3000), easting=7.0 * np.arange(3000), northing=0, upward=0)
    assert (survey.grid.columns < 600_000, survey.grid.edges[0][-1] < -2000) == (True, True)


def test_a_job_keeps_its_model_if_nothing_can_be_held_out(stations, mGal):
    np.save("s.npy", np.column_stack([stations, mGal, np.ones(200)]))
    names = "easting", "northing", "upward", "b", "lines"
    keys = {name: f"s.npy:{number}" for number, name in enumerate(names)}
    job = {"format_version": 1, "output": "out", "data": {"b": keys.pop("b"), "sigma": 0.02}}
    job |= {"report": {"holdout": 0.1, "checkerboard": False}}
    with pytest.warns(ts.TerasolveWarning, match="No readings were held out.* leaves nothing"):
        assert ts.run(job | {"survey": keys | {"field": "gravity", "height": 1}}).converged


def test_a_remanent_declination_is_from_true_north_too(stations):
    longitude, latitude = moved(*stations[:5].T[:2], 4326)
    true_north = longitude.mean() + np.zeros(2), latitude.mean() + np.array([0, 1e-3])
    turn = np.degrees(np.arctan2(*np.diff(moved(*true_north, UTM, 4326)).ravel()))
    places = {"longitude": longitude, "latitude": latitude, "upward": stations[:5, 2], "grid": BODY}
    A = Survey("magnetic", np.ones(5), **places, **FIELD, declination=7, magnetisation=(20, 80)).A
    turned = {"declination": 7 + turn, "magnetisation": (20, 80 + turn)}
    expected = dense(ts.problems.magnetic(stations[:5], BODY, **FIELD, **turned))
    assert (abs(turn) > 0.3, distance(dense(A), expected) < 1e-4) == (True, True)
