"""Each export, read back by the program that it is for, on a grid with no symmetry."""

from pathlib import Path

import discretize
import numpy as np
import pytest
import xarray
from oracles import distance, entries
from vtkmodules.util.numpy_support import vtk_to_numpy
from vtkmodules.vtkIOLegacy import vtkRectilinearGridReader
from vtkmodules.vtkIOXML import vtkXMLRectilinearGridReader

import terasolve as ts


def field(up, north, east):
    """A value that names its own cell, missing in a few."""
    return np.where(up + east / 10 > 19, np.nan, up + 1e3 * north + 1e6 * east)


@pytest.fixture(params=[("C", -1), ("F", 1), ("UBC", -1), ("UBC", 1), ((0, 2, 1), -1)], ids=str)
def case(request):
    order, sense = request.param
    edges = [-20, -8, -2, 0][::sense], [5, 6, 9, 10, 30][::-sense], [100, 120, 170, 200, 210, 250]
    cells = field(*np.meshgrid(*ts.Grid.from_edges(*edges).centers, indexing="ij"))
    grid = ts.Grid.from_edges(*edges, order=order, active=np.isfinite(cells))
    return grid.to_columns(cells), grid


@pytest.mark.parametrize("name", ["m.nc", "m.zarr"])
def test_xarray(case, name):
    ts.write_model(name, *case, name="density")
    found = xarray.open_dataset(name, **{"consolidated": False} if "zarr" in name else {})[
        "density"
    ]
    np.testing.assert_array_equal(
        found, field(*xarray.broadcast(found.upward, found.northing, found.easting))
    )


def test_csv(case):
    ts.write_model("m.csv", *case)
    table = np.genfromtxt("m.csv", delimiter=",", names=True)
    assert table.size == 60
    np.testing.assert_array_equal(
        table["model"], field(table["upward"], table["northing"], table["easting"])
    )


@pytest.mark.parametrize(
    ("name", "Reader"),
    [("m.vtr", vtkXMLRectilinearGridReader), ("m.vtk", vtkRectilinearGridReader)],
)
def test_vtk(case, name, Reader):
    ts.write_model(name, *case, name='density "<kg>"')
    reader = Reader()
    reader.SetFileName(name)
    reader.Update()
    grid = reader.GetOutput()
    bounds = np.array([grid.GetCell(cell).GetBounds() for cell in range(60)])
    east, north, up = ((bounds[:, ::2] + bounds[:, 1::2]) / 2).T
    np.testing.assert_array_equal(
        vtk_to_numpy(grid.GetCellData().GetArray('density "<kg>"')), field(up, north, east)
    )


def test_ubc(case):
    ts.write_model("m.mod", *case)
    mesh = discretize.TensorMesh.read_UBC("m.msh")
    np.testing.assert_array_equal(mesh.read_model_UBC("m.mod"), field(*mesh.cell_centers.T[::-1]))
    model = ts.read_vector("m.mod")
    again = ts.read_grid("m.msh", active=np.isfinite(model))
    np.testing.assert_array_equal(
        again.to_columns(field(*np.meshgrid(*again.centers, indexing="ij"))),
        model[np.isfinite(model)],
    )


def test_a_grids_order_reaches_compression_roughness_and_the_store(small):
    plain = small.grid
    grid = ts.Grid.from_edges(*plain.edges, order="F")
    shuffle = np.arange(plain.cells).reshape(plain.shape).ravel("F")
    M = ts.compress(small.dense[:, shuffle], "M.zarr", grid=grid, wavelet="cdf97")
    assert (
        distance(entries(M), entries(ts.compress(small.A, "C.zarr", wavelet="cdf97"))[:, shuffle])
        < 1e-3
    )
    assert ts.open_matrix("M.zarr").grid == grid
    np.testing.assert_allclose(ts.roughness(grid) @ small.x[shuffle], ts.roughness(plain) @ small.x)
    r = ts.solve(small.dense[:, shuffle], small.b, grid=grid, damping=1e-4)
    assert distance(r.to_xarray().values.ravel(), ts.solve(small.A, small.b, damping=1e-4).x) < 1e-5


def test_nothing_is_overwritten(case):
    Path("folder.zarr").mkdir()
    for name in ("m.csv", "other.msh", "folder.zarr/thesis"):
        Path(name).write_text("mine")
    for name, options in [("m.csv", {}), ("other.mod", {}), ("folder.zarr", {"overwrite": True})]:
        with pytest.raises(ts.TerasolveError, match="exists"):
            ts.write_model(name, *case, **options)
    assert {file.read_text() for file in Path().rglob("*") if file.is_file()} == {"mine"}
