"""Models on a mesh, read back by VTK and by discretize."""

from pathlib import Path

import discretize
import numpy as np
import pytest
from vtkmodules.util.numpy_support import vtk_to_numpy
from vtkmodules.vtkFiltersVerdict import vtkCellSizeFilter
from vtkmodules.vtkIOXML import vtkXMLUnstructuredGridReader

import terasolve as ts


def octree(counts=(32, 16, 16), base=(10.1, 20.3, 5.7)):
    """Finest around a few points, at map coordinates that do not round evenly."""
    axes = len(counts)
    widths = [np.full(count, width) for count, width in zip(counts, base, strict=False)]
    origin = np.array([500_000.1, 7_000_000.3, -91.2][:axes])
    tree = discretize.TreeMesh(widths, origin, diagonal_balance=False)
    places = np.random.default_rng(0).random((6, axes)) * counts * base[:axes]
    tree.insert_cells(origin + places, np.full(6, tree.max_level))
    return tree


def below_hills(tree):
    east, north, up = (tree.cell_centers - tree.origin).T
    return up < tree.h[2].sum() * (0.6 + 0.2 * np.sin(east / 40) * np.cos(north / 70))


def prisms(mesh):
    ends = mesh.centers[..., None] + mesh.widths[..., None] * [-0.5, 0.5]
    return ends.reshape(mesh.columns, -1)


def shuffled(mesh, rng):
    order = rng.permutation(mesh.columns)
    return ts.Mesh.from_prisms(prisms(mesh)[order]), order


def read_by_vtk(path):
    reader, sizes = vtkXMLUnstructuredGridReader(), vtkCellSizeFilter()
    reader.SetFileName(path)
    sizes.SetInputConnection(reader.GetOutputPort())
    sizes.Update()
    found = sizes.GetOutput()
    bounds = [found.GetCell(cell).GetBounds() for cell in range(found.GetNumberOfCells())]
    return found, np.array(bounds), lambda key: vtk_to_numpy(found.GetCellData().GetArray(key))


def read_by_discretize(stem):
    tree = discretize.TreeMesh.read_UBC(f"{stem}.msh")
    # With more cells than lines, it has balanced the tree and the model no longer fits.
    assert tree.n_cells == len(np.loadtxt(f"{stem}.msh", skiprows=4, ndmin=2))
    return tree, tree.read_model_UBC(f"{stem}.mod")


@pytest.mark.parametrize(("axes", "measure"), [(1, "Length"), (2, "Area"), (3, "Volume")])
def test_prisms_in_vtk(rng, axes, measure):
    source = octree((16, 8, 8)[:axes]) if axes > 1 else discretize.TensorMesh([[1, 2, 4.5]], [7])
    mesh = shuffled(ts.Mesh.from_discretize(source), rng)[0]
    x = rng.standard_normal(mesh.columns) + 1j * rng.standard_normal(mesh.columns)
    ts.write_model("m.vtu", x, mesh, name='σ "<S>"')
    found, bounds, array = read_by_vtk("m.vtu")
    np.testing.assert_allclose(bounds[:, : 2 * axes], prisms(mesh), rtol=0, atol=1e-8)
    # Corners in another order give another size, or a negative one.
    np.testing.assert_allclose(array(measure), mesh.volumes, rtol=1e-6)
    np.testing.assert_array_equal(array('σ "<S>"_real') + 1j * array('σ "<S>"_imag'), x)
    assert found.GetNumberOfPoints() == getattr(source, "n_total_nodes", 4)
    other, order = shuffled(mesh, rng)
    np.testing.assert_array_equal(ts.read_model("m.vtu", other), x[order])
    np.testing.assert_array_equal(ts.read_model('m.vtu:σ "<S>"_imag', mesh), x.imag)


@pytest.mark.parametrize("axes", [1, 2, 3])
def test_centres_in_vtk(rng, axes):
    centres, x = rng.random((9, axes)), rng.random(9)
    ts.write_model("m.vtu", x, ts.Mesh(centres))
    _, bounds, array = read_by_vtk("m.vtu")
    np.testing.assert_array_equal(bounds[:, : 2 * axes], centres.repeat(2, axis=1))
    np.testing.assert_array_equal([array("model"), array("VertexCount")], [x, np.ones(9)])
    np.testing.assert_array_equal(ts.read_model("m.vtu", ts.Mesh(centres[::-1])), x[::-1])


def test_grids_and_products_in_vtk(rng):
    edges = [0, -2, -8], [5, 6, 9, 10], [250, 210, 200]
    grid = ts.Grid.from_edges(*edges, order="UBC", active=np.arange(12) % 5 > 0)
    x = rng.random(grid.columns)
    ts.write_model("m.vtu", x, grid)
    _, bounds, array = read_by_vtk("m.vtu")
    for axis, along in enumerate(np.meshgrid(*grid.centers, indexing="ij")):
        centres = bounds.reshape(-1, 3, 2).mean(axis=2)
        np.testing.assert_array_equal(centres[:, 2 - axis], grid.to_columns(along))
    np.testing.assert_array_equal(array("model"), x)
    turned = ts.Grid.from_edges(*(e[::-1] for e in edges), active=np.flip(grid.active))
    found = turned.to_cells(ts.read_model("m.vtu", turned))
    np.testing.assert_array_equal(found, np.flip(grid.to_cells(x)))
    for other in (ts.Grid.from_edges(*edges), (2, 3, 2), (3, 3), ts.Mesh(np.eye(2))):
        with pytest.raises(ts.TerasolveError, match=r"m\.vtu"):
            ts.read_model("m.vtu", other)
    for n, space in enumerate([[ts.Mesh(np.eye(3)), 6], ts.Grid((3, 1, 3), order="F"), 9]):
        ts.write_model(f"{n}.vtu", x, space)
        np.testing.assert_array_equal(ts.read_model(f"{n}.vtu", space), x)
    Path("m.vtu").write_bytes(Path("m.vtu").read_bytes()[:-100])
    with pytest.raises(ts.TerasolveError, match="truncated"):
        ts.read_model("m.vtu", grid)


@pytest.mark.parametrize("counts", [(16, 16, 16), (32, 16, 8), (4, 8, 32)])
@pytest.mark.parametrize("part", ["all", "ground", "scattered"])
def test_octrees_in_discretize(rng, counts, part):
    tree = octree(counts)
    share = {"all": 1, "scattered": 0.1}.get(part)
    active = rng.random(tree.n_cells) < share if share else below_hills(tree)
    mesh = shuffled(ts.Mesh.from_discretize(tree, active=active), rng)[0]
    x = rng.standard_normal(mesh.columns)
    ts.write_model("m.mod", x, mesh)
    found, values = read_by_discretize("m")
    cells = found.get_containing_cells(mesh.centers.copy())
    np.testing.assert_allclose(found.cell_centers[cells], mesh.centers, rtol=0, atol=1e-6)
    np.testing.assert_array_equal(values[cells], x)
    assert np.isfinite(values).sum() == mesh.columns
    # discretize itself splits no more than it must to hold these cells.
    fewest = discretize.TreeMesh(found.h, found.origin, diagonal_balance=False)
    levels = found.max_level - np.rint(np.log2(mesh.widths[:, 0] / found.h[0][0]))
    fewest.insert_cells(mesh.centers.copy(), levels.astype(int))
    assert found.n_cells == fewest.n_cells
    assert part == "scattered" or found.n_cells <= tree.n_cells
    np.testing.assert_array_equal(ts.read_model("m.mod", mesh), x)


def test_a_cell_beside_much_smaller_ones_is_split():
    mesh = ts.Mesh.from_prisms([[0, 8, 0, 8, 0, 8], [8, 9, 0, 1, 0, 1], [-4, 0, 4, 8, 4, 8]])
    ts.write_model("m.mod", [1, 2, 3], mesh)
    found, values = read_by_discretize("m")
    for value, (ends, volume) in enumerate(zip(prisms(mesh), mesh.volumes, strict=True), 1):
        inside = ((found.cell_centers > ends[::2]) & (found.cell_centers < ends[1::2])).all(axis=1)
        np.testing.assert_array_equal(values == value, inside)
        assert found.cell_volumes[inside].sum() == volume
    np.testing.assert_array_equal(ts.read_model("m.mod", mesh), [1, 2, 3])
    values[np.flatnonzero(values == 1)[-1]] = 1.5
    found.write_model_UBC("m.mod", values)
    with pytest.raises(ts.TerasolveError, match="no value for 1 of"):
        ts.read_model("m.mod", mesh)


def test_cells_far_apart_get_few_between_them():
    mesh = ts.Mesh([[0, 0, 0], [1e6, 1e6, 0]], widths=1)
    ts.write_model("m.mod", [1, 2], mesh)
    assert len(Path("m.mod").read_text().split()) < 1000
    np.testing.assert_array_equal(ts.read_model("m.mod", mesh), [1, 2])


@pytest.mark.parametrize(
    ("mesh", "why"),
    [
        (ts.Mesh(np.eye(3)[:2]), "no widths"),
        (ts.Mesh(np.eye(2), widths=1), "not 3-D"),
        (ts.Mesh([[0, 0, 0], [2, 0, 0]], widths=[[1, 1, 1], [3, 3, 3]]), "cell 1.*power of 2"),
        (ts.Mesh([[0, 0, 0], [1.5, 0, 0]], widths=[[1, 1, 1], [2, 1, 1]]), "cell 1.*power of 2"),
        (ts.Mesh([[0, 0, 0], [1, 0.3, 0]], widths=1), "off the lattice"),
        (
            ts.Mesh([[0, 0, 0], [2, 1, 0], [4.5, 0.5, 0.5]], widths=np.c_[[2, 2, 1]] * [1, 1, 1]),
            "halv",
        ),
        (ts.Mesh([[0, 0, 0], [0.5, 0.5, 0.5]], widths=[[2, 2, 2], [1, 1, 1]]), "overlap"),
        (ts.Mesh(np.zeros((2, 3)), widths=1), "overlap"),
        (ts.Mesh([[0, 0, 0], [2e6, 0, 0]], widths=1), "spans more"),
    ],
)
def test_what_is_no_octree_is_refused(mesh, why):
    with pytest.raises(ts.TerasolveError, match=rf"{why}.*\.vtu"):
        ts.write_model("m.mod", np.ones(mesh.columns), mesh)
    assert not list(Path().iterdir())


def test_files_that_discretize_wrote(rng):
    tree = octree(base=(10.1, 10 / 3, 5.7778))
    x, active = rng.standard_normal(tree.n_cells), below_hills(tree)
    tree.write_UBC("m.msh", {"m.mod": x, "alone.mod": x, "active.txt": active})
    np.testing.assert_array_equal(ts.read_model("m.mod", tree), x)
    ground = ts.Mesh.from_discretize(tree, active=active)
    np.testing.assert_array_equal(ts.read_model("m.mod", ground), x[active])

    mesh, theirs = ts.read_grid("m.msh"), discretize.TreeMesh.read_UBC("m.msh")
    cells = theirs.get_containing_cells(mesh.centers.copy())
    np.testing.assert_allclose(mesh.centers, theirs.cell_centers[cells], rtol=0, atol=1e-7)
    np.testing.assert_allclose(mesh.volumes, theirs.cell_volumes[cells])
    np.testing.assert_array_equal(ts.read_model("alone.mod", mesh), x[cells])
    part = ts.read_grid("m.msh", active=ts.read_vector("active.txt"))
    np.testing.assert_array_equal(ts.read_model("m.mod", part), x[cells][active[cells]])
    with pytest.raises(ts.TerasolveError, match=r"Copy its mesh file to .*alone\.msh"):
        ts.read_model("alone.mod", tree)

    # Padding on the first line, and the cells in an order of the file's own.
    lines = Path("m.msh").read_text().splitlines()
    Path("back.msh").write_text("\n".join([f"{lines[0]} 2 2 2 2 2 0", *lines[1:4], *lines[:3:-1]]))
    np.savetxt("back.mod", x[cells][::-1])
    np.testing.assert_array_equal(ts.read_model("back.mod", tree), x)
    np.testing.assert_array_equal(ts.read_grid("back.msh").centers, mesh.centers[::-1])


def test_a_tensor_mesh_and_an_octree_read_each_others_models(rng):
    tensor = discretize.TensorMesh([[2.0] * 3, [5.0], [1.0] * 4], [10, 20, 30])
    x, mesh = rng.random(12), ts.Mesh.from_discretize(tensor)
    ts.write_model("grid.mod", x, tensor)
    ts.write_model("tree.mod", x, mesh)
    assert ts.read_grid("grid.msh").shape == (4, 1, 3)
    np.testing.assert_array_equal(ts.read_model("grid.mod", mesh), x)
    np.testing.assert_array_equal(ts.read_model("tree.mod", tensor), x)


@pytest.mark.parametrize(
    ("last", "why"),
    [
        ("", "line 4.*counts 2 cells, but 1"),
        ("3 1 1", "line 6.*four numbers"),
        ("3 1 one 2", "line 6.*not a number"),
        ("3 1 1 3", "line 6.*power of 2"),
        ("5 1 1 2", "line 6.*outside"),
        ("2 1 1 2", "line 6.*not where"),
        ("3 1 1 1", "gap"),
        ("1 1 1 2", "overlap"),
    ],
)
def test_a_damaged_octree_is_refused(last, why):
    Path("m.msh").write_text(f"4 2 2\n0 0 0\n5 5 5\n2\n1 1 1 2\n{last}\n")
    with pytest.raises(ts.TerasolveError, match=why):
        ts.read_grid("m.msh")
