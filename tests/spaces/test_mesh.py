from pathlib import Path

import discretize
import numpy as np
import pytest
import scipy.sparse
from oracles import distance, random, tikhonov

import terasolve as ts


def contacts(mesh):
    return dict(zip(map(tuple, np.sort(mesh.neighbours).tolist()), mesh.areas, strict=True))


def test_an_octree_has_the_neighbours_of_discretize(tree):
    mesh = ts.open_matrix(np.ones((1, tree.n_cells)), grid=tree).grid
    np.testing.assert_allclose(mesh.centers, tree.cell_centers)
    np.testing.assert_allclose(mesh.volumes, tree.cell_volumes)
    stencil = scipy.sparse.csr_array(tree.stencil_cell_gradient)
    stencil.eliminate_zeros()
    assert set(contacts(mesh)) == set(map(tuple, np.sort(stencil.indices.reshape(-1, 2)).tolist()))
    outer = tree.face_areas[tree.project_face_to_boundary_face.indices].sum()
    assert mesh.areas.sum() == pytest.approx(tree.face_areas.sum() - outer)


def test_total_variation_of_a_step_is_its_area(tree):
    step = tree.cell_centers[:, 0] > 500_000.1 + 8 * 10.1
    found = np.abs(ts.roughness(tree, volumes=True, norm=1) @ step).sum()
    assert found == pytest.approx(16 * 20.3 * 16 * 5.7)


def test_prisms_of_any_sizes_touch_where_a_search_of_all_pairs_says(rng):
    boxes = [np.array([[0.0, 1.0]] * 3)]
    for _ in range(200):
        low, axis = boxes.pop(0), rng.integers(3)
        high = low.copy()
        low[axis, 1] = high[axis, 0] = low[axis] @ rng.dirichlet([9, 9])
        boxes += [low, high]
    ends = rng.permutation(boxes)[:170]
    common = np.minimum(ends[:, None, :, 1], ends[:, :, 1])
    common -= np.maximum(ends[:, None, :, 0], ends[:, :, 0])
    touch = np.triu(((common == 0).sum(axis=2) == 1) & (common >= 0).all(axis=2))
    areas = np.where(common > 0, common, 1).prod(axis=2)
    expected = {(i, j): areas[i, j] for i, j in np.argwhere(touch).tolist()}
    assert contacts(ts.Mesh.from_prisms(ends.reshape(-1, 6))) == pytest.approx(expected)


@pytest.mark.parametrize("cells", [(4,), (4, 3), (4, 3, 2)])
def test_a_tensor_mesh_is_a_grid_in_its_own_order(cells, rng):
    tensor = discretize.TensorMesh([rng.uniform(1, 2, n) for n in cells], origin="C" * len(cells))
    active = np.arange(tensor.n_cells) != 1
    grid, mesh = (kind.from_discretize(tensor, active=active) for kind in (ts.Grid, ts.Mesh))
    centres = np.column_stack([grid.to_columns(along) for along in np.ix_(*grid.centers)[::-1]])
    np.testing.assert_allclose(centres, tensor.cell_centers.reshape(active.size, -1)[active])
    np.testing.assert_allclose(grid.volumes, tensor.cell_volumes[active])
    assert set(contacts(mesh)) == set(map(tuple, grid.neighbours.tolist()))
    with pytest.raises(ts.TerasolveError, match=r"Grid.from_discretize\(mesh, active"):
        ts.open_matrix(np.eye(grid.columns), grid=tensor)


def test_physics_takes_a_tensor_mesh_and_a_covariance_no_other(tree):
    tensor, station = discretize.TensorMesh([2, 3, 4], origin="00N"), [[0.2, 0.3, 1]]
    same = ts.Grid.from_edges(*map(np.linspace, (-1, 0, 0), (0, 1, 1), (5, 4, 3)))
    for make in (
        lambda grid: ts.problems.gravity(station, grid) @ np.arange(24.0),
        lambda grid: ts.problems.depth_weights(station, grid, exponent=1),
        lambda grid: ts.problems.covariance(grid, length=1) @ np.arange(24.0),
    ):
        assert distance(make(tensor), make(same)) < 1e-6
    with pytest.raises(ts.TerasolveError, match="regular"):
        ts.problems.covariance(tree, length=1)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: ts.Mesh(np.zeros((3, 9))), "shape"),
        (lambda: ts.Mesh([0, np.nan]), "Row 1 of centers"),
        (lambda: ts.Mesh([0, 1], volumes=[1, 0]), "above 0"),
        (lambda: ts.Mesh([0, 1], volumes=[1, 1, 1]), r"needs \(2,\)"),
        (lambda: ts.Mesh([0, 1], neighbours=[[1, 2]]), "from 0 to 1"),
        (lambda: ts.Mesh([0, 1], neighbours=[[1, 1]]), "one centre twice"),
        (lambda: ts.Mesh([0, 1], neighbours=[[0, 1], [1, 0]]), "repeats"),
        (lambda: ts.Mesh.from_prisms([[0, 1, 0, 1, 0, -1]]), "bottom < top"),
        (lambda: ts.Mesh.from_prisms([[0, 1, 0, 1, 0, 1]] * 2), "0 and 1 overlap"),
        (lambda: ts.roughness(discretize.CylindricalMesh([2, 1, 2])), "CylindricalMesh"),
    ],
)
def test_bad_meshes_are_refused(make, message):
    with pytest.raises(ts.TerasolveError, match=message):
        make()


def test_smoothing_follows_the_neighbours(rng):
    mesh = ts.Mesh([[0, 0], [3, 4], [0, 2]], neighbours=[[0, 1], [2, 0]])
    a, b = random(rng, (2, 3)), random(rng, 2)
    D = np.array([[-1 / 5, 1 / 5, 0], [1 / 2, 0, -1 / 2]])
    found = ts.solve(a, b, grid=mesh, damping=0.1, smoothing=3, rtol=1e-10).x
    assert distance(found, tikhonov(a, b, 0.1, smoothing=3, roughness=D)) < 1e-7


@pytest.mark.parametrize("ending", ["npy", "csv", "nc", "zarr", "vtu"])
def test_models_are_matched_by_their_centres(ending, tree, rng):
    x, kept = random(rng, tree.n_cells), rng.permutation(tree.n_cells)[:50]
    ts.write_model(f"x.{ending}", x, tree)
    np.testing.assert_array_equal(ts.read_model(f"x.{ending}", tree), x)
    if ending != "npy":
        some = ts.Mesh(tree.cell_centers[kept])
        np.testing.assert_array_equal(ts.read_model(f"x.{ending}", some), x[kept])
        for other in (ts.Mesh(tree.cell_centers + 1), ts.Grid.from_edges([0, 1], [0, 1], [0, 1])):
            with pytest.raises(ts.TerasolveError, match=f"x.{ending}"):
                ts.read_model(f"x.{ending}", other)


def test_what_needs_a_regular_grid_says_so(tree):
    A = ts.open_matrix(np.ones((2, tree.n_cells)), grid=tree)
    for call in (
        lambda: ts.write_model("x.vtr", tree.cell_volumes, tree),
        lambda: ts.solve(A, [1, 2], damping=1, method="interpolated", rank=2),
        lambda: ts.solve(A, [1, 2], damping=1, norm=1, wavelet="haar"),
    ):
        with pytest.raises(ts.TerasolveError, match="regular grid"):
            call()


def test_a_checkerboard_counts_the_smallest_cells(tree):
    board = ts.appraisal.checkerboard(np.eye(tree.n_cells), grid=tree, damping=1, size=[4, 8, 16])
    squares = (tree.cell_centers - tree.origin) // [16 * 10.1, 8 * 20.3, 4 * 5.7]
    np.testing.assert_array_equal(board.true, (-1) ** squares.sum(axis=1))
    labelled = board.solution.to_xarray()
    np.testing.assert_allclose(labelled.easting, tree.cell_centers[:, 0])


def test_a_figure_shows_the_cells_at_each_depth(tree):
    x = np.arange(tree.n_cells, dtype=float)
    for axes in ts.plot.slices(x, tree).axes[:3]:
        corners, depth = axes.collections[0].get_coordinates(), float(axes.get_title().split()[0])
        level = np.reshape(corners[1:, 1:] + corners[:-1, :-1], (-1, 2)) / 2
        places = np.c_[level, np.full(len(level), tree.nodes_z[-1] - depth)]
        inside = (np.abs(places[:, None] - tree.cell_centers) < tree.h_gridded / 2).all(axis=2)
        np.testing.assert_array_equal(axes.collections[0].get_array().ravel(), inside.argmax(1))


def test_a_figure_draws_prisms_whole_and_other_cells_as_dots(tree):
    section = ts.plot.slices(np.ones(tree.n_cells), tree).axes[3].collections[0]
    assert section.get_array().count() == section.get_array().size
    assert np.ptp(section.get_coordinates(), axis=(0, 1)).tolist() == pytest.approx([161.6, 91.2])
    line = ts.Mesh(np.outer(np.arange(5), [1, 1, 1]))
    dots = ts.plot.slices(np.ones(5), line).axes[0].collections[0]
    np.testing.assert_array_equal(dots.get_offsets(), [[2, 2]])


def test_a_job_runs_on_a_store_with_a_mesh(tree, rng):
    a, b = random(rng, (9, tree.n_cells)), random(rng, 9)
    ts.convert(ts.open_matrix(a, grid=tree), "A.zarr")
    np.save("b.npy", b)
    job = {"format_version": 1, "output": "out", "exports": ["csv"], "data": {"b": "b.npy"}}
    job |= {"matrix": {"source": "A.zarr"}, "solve": {"damping": 1.0, "smoothing": 500.0}}
    ts.run(job | {"report": {"checkerboard": 4}})
    (model,) = Path("out").rglob("model.csv")
    expected = tikhonov(a, b, 1.0, smoothing=500.0, roughness=ts.roughness(tree).toarray())
    assert distance(ts.read_model(model, tree), expected) < 1e-3
    assert (model.parent / "figures" / "checkerboard.png").is_file()
