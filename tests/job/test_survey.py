"""Jobs that start from stations."""

import json
import shutil
import tomllib
from pathlib import Path

import numpy as np
import pytest

import terasolve as ts

JOBS = Path(__file__).parents[2] / "benchmarks" / "jobs"


def real_job(public_data, name):
    folder = shutil.copytree(public_data / name, name)
    return ts.run(shutil.copy(JOBS / f"{name}.toml", folder))


def test_laguna_del_maule_has_the_published_body(public_data):
    """Miller et al. (2017)."""
    run, folder = (
        real_job(public_data, "laguna_del_maule_gravity"),
        public_data / "laguna_del_maule_gravity",
    )
    table, mesh = (
        np.loadtxt(folder / "LdM_grav_obs.grv", skiprows=1),
        ts.read_grid(folder / "craig_chile.msh"),
    )
    grid = ts.problems.below(mesh, table[:, :3])
    misses = (ts.problems.gravity(table[:, :3], grid) @ run.x - table[:, 3]) / table[:, 4]
    assert 0.99 < np.mean(misses**2) <= 1 + (2 / 191) ** 0.5
    ours, theirs = (
        grid.to_cells(run.x) < -300,
        mesh.to_cells(np.loadtxt(folder / "Lpout.mod")) < -0.3,
    )
    assert (ours & theirs).sum() > 0.6 * max(ours.sum(), theirs.sum())


def test_hamersley_in_other_axes_and_units(public_data):
    run = real_job(public_data, "hamersley_gravmag")
    north, east, down, value = np.loadtxt("hamersley_gravmag/grav_observed_data.txt", skiprows=1).T
    A = ts.problems.gravity((east, north, -down), ts.read_grid("hamersley_gravmag/grav_grid.txt"))
    assert np.std(A @ run.x - 1e5 * value) == pytest.approx(0.5, rel=0.07)


MAGNETIC = """
format_version = 1
output = "out"
[survey]
field = "magnetic"
easting = "s.csv:x"
northing = "s.csv:y"
upward = "s.csv:z"
height = 30
cell = 50
depth = 200
intensity = 50000
inclination = 60
declination = -5
[data]
b = "s.csv:nT"
sigma = 1
[solve]
norm = 1
bounds = [0, inf]
"""


def test_magnetic_survey_finds_the_body(rng):
    stations = rng.uniform((0, 0, 30), (800, 600, 30), (200, 3))
    body = ts.Grid.from_edges([-50, -150], [250, 350], [450, 550])
    A = ts.problems.magnetic(stations, body, intensity=50_000, inclination=60, declination=-5)
    table = np.column_stack([stations, A @ [0.05] + rng.standard_normal(200)])
    np.savetxt("s.csv", table, delimiter=",", header="x,y,z,nT", comments="")
    Path("job.toml").write_text(MAGNETIC)
    run = ts.run("job.toml")
    grid = ts.problems.survey_grid(stations, cell=50, depth=200, height=30)
    places = np.stack(np.meshgrid(*grid.centers, indexing="ij"), axis=-1).reshape(-1, 3)
    assert np.linalg.norm(np.average(places, 0, run.x) - (-100, 300, 500)) < 30
    json.loads(Path(run.folder, "record.json").read_text(), parse_constant=pytest.fail)
    assert ts.run("job.toml").record["same_as"] == run.record["run"]


def test_depth_weights_that_nothing_uses_are_not_warned_of(rng):
    table = np.column_stack([rng.uniform(0, 100, (9, 2)), np.full(9, 30), 9 * rng.random(9)])
    np.savetxt("s.csv", table, delimiter=",", header="x,y,z,nT", comments="")
    text = MAGNETIC.replace(
        "norm = 1\nbounds = [0, inf]", 'penalties = [{operator="identity", weight="discrepancy"}]'
    )
    job = tomllib.loads(text) | {"report": {"checkerboard": False}}
    assert ts.run(job).record["warnings"] == []
    with pytest.warns(ts.TerasolveWarning, match="weights has no effect"):
        ts.run(job | {"model": {"weights": 2}}, dry_run=True)


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("intensity = 50000", "", "needs intensity, inclination and declination"),
        ("depth = 200", 'grid = "mesh.msh"', "either a grid, or cell"),
        ("easting", "longitude", "either longitude and latitude, or easting"),
        ('upward = "s.csv:z"', "", "upward or downward"),
        ("sigma = 1\n[solve]", '[solve]\ndamping = "upre"', "add sigma"),
        ("[data]", '[matrix]\nsource = "G.npy"\n[data]', "either a .matrix. table or"),
    ],
)
def test_refused_before_any_file_is_read(old, new, message):
    with pytest.raises(ts.TerasolveError, match=message):
        ts.run(tomllib.loads(MAGNETIC.replace(old, new)))
