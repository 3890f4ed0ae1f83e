"""A survey's files: exports with a CRS, columns with gaps, and elevation models."""

import numpy as np
import pyproj
import pytest
import xarray as xr
from PIL import Image
from typer.testing import CliRunner

import terasolve as ts
from terasolve.cli import app
from terasolve.errors import TerasolveError, TerasolveWarning
from terasolve.formats.dem import read_dem
from terasolve.job.sources import Sources

UTM = pyproj.CRS(32719)
TO_MAP = pyproj.Transformer.from_crs(4326, UTM, always_xy=True).transform
GRID = ts.Grid.from_edges([0, -10, -20], [7e6, 7.001e6, 7.002e6], [5e5, 5.01e5, 5.02e5])
LON, LAT = np.linspace(-69.1, -68.9, 21), np.linspace(-21.9, -22.1, 17)
PLACES = np.random.default_rng(0).uniform([-69.02, -22.02], [-68.98, -21.98], (40, 2)).T


def ground(lon, lat):
    return 500 + 900 * (lon + 69) - 400 * (lat + 22)


@pytest.mark.parametrize("ending", ["nc", "zarr", "csv", "vtr", "vtu", "vtk", "mod"])
def test_exports_carry_the_crs(tmp_path, ending):
    path, x = tmp_path / f"m.{ending}", np.arange(8.0)
    ts.write_model(path, x, GRID, crs=32719)
    np.testing.assert_array_equal(ts.read_model(path, GRID), x)
    if ending in ("nc", "zarr"):
        data = xr.open_dataset(path, **({"consolidated": False} if ending == "zarr" else {}))
        text = data[data.model.grid_mapping].crs_wkt
    elif ending.startswith("v"):
        from vtkmodules import vtkIOLegacy, vtkIOXML

        reader = {
            "vtr": vtkIOXML.vtkXMLRectilinearGridReader,
            "vtu": vtkIOXML.vtkXMLUnstructuredGridReader,
            "vtk": vtkIOLegacy.vtkRectilinearGridReader,
        }[ending]()
        reader.SetFileName(str(path))
        reader.Update()
        assert reader.GetOutput().GetCellData().GetArray("model").GetRange() == (0, 7)
        text = reader.GetOutput().GetFieldData().GetAbstractArray("crs_wkt").GetValue(0)
    else:
        text = (tmp_path / "m.prj").read_text()
    assert pyproj.CRS(text).to_epsg() == 32719
    if ending == "csv":
        rows = np.genfromtxt(path, delimiter=",", names=True)
        back = TO_MAP(rows["longitude"], rows["latitude"])
        np.testing.assert_allclose(back, [rows["easting"], rows["northing"]], rtol=0, atol=1e-3)


def test_columns_with_gaps(tmp_path):
    path, sources = tmp_path / "s.csv", Sources(None)
    cells = ["1.5", "", "NA", "N/A", "*", "-99999", "2.5"]
    path.write_text("line,x,v\n" + "".join(f"L1,1,{c}\n" for c in cells) + "tie 3,2\n")
    with pytest.warns(TerasolveWarning, match="left out|the last"):
        values = sources.column(f"{path}:v")
    np.testing.assert_array_equal(values, [1.5, *[np.nan] * 5, 2.5, np.nan])
    assert sources.labels(f"{path}:line").tolist() == [0] * 7 + [1]
    with pytest.raises(TerasolveError, match=r"line 2: 'L1' is not a number"):
        sources.column(f"{path}:line")
    (path := tmp_path / "g.xyz").write_text("/ x y v\nLine 10\n1 2 3\n2 2 *\nTie 10\n3 4 5\n")
    assert sources.labels(f"{path}:line").tolist() == [0, 0, 1]


def write_dem(path):
    lon, lat = np.meshgrid(LON, LAT)
    z = ground(lon, lat)
    if path.suffix == ".nc":
        data = xr.Dataset({"z": (("lon", "lat"), z.T)}, {"lon": LON + 360, "lat": LAT})
        packing = {"dtype": "i2", "scale_factor": 0.01, "add_offset": 500, "_FillValue": -32768}
        data.to_netcdf(path, engine=path.stem, encoding={"z": packing})
    elif path.suffix == ".tif":
        keys = (1, 1, 0, 3, 1024, 0, 1, 2, 1025, 0, 1, 2, 2048, 0, 1, 4326)
        tags = {33550: (0.01, 0.0125, 0.0), 33922: (0.0, 0.0, 0.0, -69.1, -21.9, 0.0), 34735: keys}
        Image.fromarray(z.astype("f4")).save(path, tiffinfo=tags)
    elif path.stem == "grid":
        np.savetxt(path, np.column_stack([lon.ravel(), lat.ravel(), z.ravel()]))
    else:
        east, north = TO_MAP(lon.ravel(), lat.ravel())
        np.savetxt(path, np.column_stack([north, east, z.ravel()]), header="northing easting z")
    return path


@pytest.mark.parametrize("name", ["scipy.nc", "netcdf4.nc", "a.tif", "grid.xyz", "points.xyz"])
def test_elevation_models(tmp_path, name):
    dem = read_dem(write_dem(tmp_path / name))
    found = dem.heights(*TO_MAP(*PLACES.reshape(2, 5, 8)), crs=UTM)
    np.testing.assert_allclose(found, ground(*PLACES).reshape(5, 8), rtol=0, atol=0.01)
    assert dem.heights(*TO_MAP(-68, -23), crs=UTM) == pytest.approx(ground(-68.9, -22.1), abs=0.01)
    with pytest.raises(TerasolveError, match=r"outside .* covers x .* stations cover x"):
        dem.check_covers(*TO_MAP(-68, -22), UTM)


def test_voids(tmp_path):
    x, y = np.mgrid[:30, :30].reshape(2, -1) * 100.0
    z = np.where((x > 1500) & (y > 1500), -9999, 7)
    np.savetxt(tmp_path / "d.xyz", np.column_stack([x, y, z]))
    with pytest.warns(TerasolveWarning, match="196 void"):
        dem = read_dem(tmp_path / "d.xyz")
    assert dem.heights(1650, 1650) == 7
    with pytest.raises(TerasolveError, match="in voids"):
        dem.check_covers(2800, 2800)


def test_airborne_survey_over_a_dem(tmp_path):
    common = {"upward": 700, "topography": write_dem(tmp_path / "a.tif"), "cell": (10, 500, 500)}
    b = np.ones(40)
    survey = ts.surveys.Survey("gravity", b, longitude=PLACES[0], latitude=PLACES[1], **common)
    assert (survey.stations[:, 2] == 700).all()
    up, north, east = np.meshgrid(*survey.grid.centers, indexing="ij")
    lon, lat = TO_MAP(east, north, direction="INVERSE")
    above, inside = up - ground(lon, lat), (abs(lon + 69) < 0.1) & (abs(lat + 22) < 0.1)
    clear = inside & (abs(above) > 10)
    np.testing.assert_array_equal(survey.grid.active[clear], above[clear] < 0)
    with pytest.raises(TerasolveError, match="is in degrees"):
        ts.surveys.Survey("gravity", b, easting=east.ravel()[:40], northing=7e6 + 0 * b, **common)


def test_a_job_with_a_dem_and_gaps(tmp_path):
    write_dem(tmp_path / "a.tif")
    mGal = np.exp(-((PLACES[0] + 69) ** 2 + (PLACES[1] + 22) ** 2) / 0.02**2)
    rows = [
        f"L{i % 2},{x},{y},700,{g}" for i, (x, y, g) in enumerate(zip(*PLACES, mGal, strict=True))
    ]
    (tmp_path / "s.csv").write_text("\n".join(["line,lon,lat,up,g", *rows, "L1,-69,-22,700,NA"]))
    (tmp_path / "job.toml").write_text(
        'format_version = 1\noutput = "out"\n'
        'exports = ["csv", "nc"]\n[survey]\nfield = "gravity"\nlongitude = "s.csv:lon"\n'
        'latitude = "s.csv:lat"\nupward = "s.csv:up"\noffsets = "s.csv:line"\n'
        'topography = "a.tif"\ncell = 500\ndepth = 2000\n[data]\nb = "s.csv:g"\nsigma = 0.02\n'
    )
    with pytest.warns(TerasolveWarning, match="1 row.s. are left out"):
        done = CliRunner().invoke(app, ["run", str(tmp_path / "job.toml")])
    assert done.exit_code == 0, done.output
    prj = next(tmp_path.rglob("model.prj"))
    assert pyproj.CRS(prj.read_text()).to_epsg() == 32719
    assert pyproj.CRS(xr.open_dataset(prj.with_suffix(".nc")).crs.crs_wkt) == UTM
