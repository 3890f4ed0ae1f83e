from pathlib import Path

import numpy as np
import pytest

import terasolve as ts
from terasolve.problems.geometry import unit_vectors

ENDS = ["longitude1", "latitude1", "longitude2", "latitude2"]


def samples(ends, count):
    """Even steps along each arc, as longitudes and latitudes; and the arcs' lengths."""
    a, b = unit_vectors(ends[:, :2])[:, None], unit_vectors(ends[:, 2:])[:, None]
    angle, t = np.arccos(np.sum(a * b, 2, keepdims=True)), (np.arange(count)[:, None] + 0.5) / count
    x, y, z = np.moveaxis(
        (np.sin((1 - t) * angle) * a + np.sin(t * angle) * b) / np.sin(angle), 2, 0
    )
    return np.degrees(np.arctan2(y, x)), np.degrees(np.arcsin(z)), 6371 * angle.ravel()


def pacific(count):
    ends = np.random.default_rng(0).uniform([170, -50] * 2, [195, -30] * 2, (count, 4))
    ends[:, ::2] = (ends[:, ::2] + 180) % 360 - 180
    return ends


WORLD = np.random.default_rng(1).uniform([-180, -90] * 2, [180, 90] * 2, (20, 4))
POLAR = np.array([[10.0, 70, -170, 60], [5, 90, 40, 11], [-20, 1, 70, -1]])


@pytest.mark.parametrize(("ends", "cell"), [(pacific(20), 3), (WORLD, 20), (POLAR, 20)])
def test_rows_are_lengths_in_the_cells(ends, cell):
    east, north, lengths = samples(ends, 2000)
    paths = ts.surveys.Tomography(*ends.T, times=lengths / 3, cell=cell)
    shares = [
        np.mean(((east - w) % 360 < e - w) & (s <= north) & (north < n), axis=1)
        for w, e, s, n in paths._cells.bounds
    ]
    rows = paths.A @ np.eye(len(shares))
    np.testing.assert_allclose(rows / lengths[:, None], np.transpose(shares), atol=1.1e-3)
    counts = np.repeat(paths._cells.counts, paths._cells.counts)
    assert all(abs(paths.grid.volumes / (6371 * np.radians(cell)) ** 2 - 1) <= 0.5 / counts)


def test_roughness_is_the_gradient_on_the_sphere():
    paths = ts.surveys.Tomography(*WORLD.T, velocities=3, cell=3, extent="global")
    for harmonic in unit_vectors(paths.grid.centers).T:
        assert np.sum((paths.roughness @ harmonic) ** 2) == pytest.approx(8 * np.pi / 3, rel=0.01)


def test_metres_a_second_are_refused():
    with pytest.raises(ts.TerasolveError, match="Give km/s"):
        ts.surveys.Tomography(*WORLD.T, velocities=3000)


def test_sola_averages_a_constant_to_itself():
    paths = ts.surveys.Tomography(*pacific(200).T, velocities=4, sigma=0.04, cell=2)
    found = paths.sola([[-178, -40]], radius=300, eta=0.1)
    assert found.averages == pytest.approx([0.25])
    assert found.kernels[0] @ paths.grid.centers == pytest.approx([182, -40], abs=1.5)
    with pytest.raises(ts.TerasolveError, match="outside"):
        paths.sola([[0, 0]], radius=300, eta=0.1)


def test_a_job_maps_across_the_date_line(tmp_path):
    def velocity(east, north):
        return 3 + 0.2 * np.sin(np.radians(20 * east)) * np.cos(np.radians(15 * north))

    east, north, lengths = samples(ends := pacific(400), 50)
    times = lengths * np.mean(1 / velocity(east, north), axis=1)
    times += np.random.default_rng(2).standard_normal(400)
    times[7], table = np.nan, tmp_path / "paths.csv"
    header = ",".join([*ENDS, "t"])
    np.savetxt(table, np.c_[ends, times], delimiter=",", header=header, comments="")
    job = {
        "format_version": 1,
        "output": f"{tmp_path}/out",
        "data": {"b": f"{table}:t", "sigma": 1},
    }
    job["tomography"] = {name: f"{table}:{name}" for name in ENDS} | {"data": "times", "cell": 1}
    with pytest.warns(match="1 row"):
        run = ts.run(job)
    found = np.loadtxt(Path(run.folder, "velocity.csv"), delimiter=",", skiprows=1)
    found = found[found[:, 3] > 5]
    assert np.corrcoef(found[:, 2], velocity(*found.T[:2]))[0, 1] > 0.97
    assert run.record["stages"]["holdout"]["rms"] < 3
    assert run.record["stages"]["checkerboard"]["correlation"] > 0.5
