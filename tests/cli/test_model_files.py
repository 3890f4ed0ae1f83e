"""Our own models as priors, weights and bounds, in commands and in jobs."""

from dataclasses import replace
from pathlib import Path

import discretize
import numpy as np
import pytest
from oracles import distance
from scipy.optimize import lsq_linear

import terasolve as ts
from terasolve.cli.files import Files


@pytest.mark.parametrize("endings", [("mod", "nc", "vtr", "csv"), ("zarr", "vtk", "npy", "den")])
def test_models_go_back_in(run, rng, endings):
    active = rng.random((2, 3, 4)) < 0.8
    grid = ts.Grid.from_edges([-30, -10, 0], [9, 5, 2, 0], np.arange(5), active=active, order="F")
    a, b = rng.standard_normal((30, grid.columns)), rng.standard_normal(30)
    ts.convert(ts.open_matrix(a, grid=grid), "A.zarr")
    np.save("b.npy", b)
    x0, w, low, high = rng.uniform([-1, 1, -0.1, 0.01], [1, 3, 0, 0.1], (grid.columns, 4)).T
    high[0] = np.inf
    paths = [f"{n}.{ending}" for n, ending in enumerate(endings)]
    for path, values in zip(paths, (x0, w, low, high), strict=True):
        theirs = grid if path.endswith("npy") else replace(grid, order="C")
        ts.write_model(path, theirs.to_columns(grid.to_cells(values)), theirs)
    prior, weights, *bounds = paths
    stacked = np.vstack([a, np.diag(w)]), np.append(b, w * x0)
    exact = lsq_linear(*stacked, (low, high), "bvls").x

    terms = f"--damping 1 --weights {weights}"
    run(f"solve A.zarr b.npy x.npy {terms} --prior {prior} --bounds {','.join(bounds)}")
    assert distance(np.load("x.npy"), exact) < 1e-5
    job = {
        "format_version": 1,
        "output": "out",
        "matrix": {"source": "A.zarr"},
        "data": {"b": "b.npy"},
        "model": {"prior": prior, "weights": weights},
        "solve": {"damping": 1, "bounds": bounds},
        "report": {"checkerboard": False},
    }
    assert distance(ts.run(job).x, exact) < 1e-5

    table = run(f"scan A.zarr b.npy {terms} --prior {prior} --rank {grid.columns}")
    chi2 = np.mean((a @ np.linalg.lstsq(*stacked)[0] - b) ** 2)
    assert float(table.splitlines()[2].split(",")[2]) == pytest.approx(chi2, rel=1e-4)
    run(f"appraise spike A.zarr s.npy {terms} --cell {','.join(map(str, np.argwhere(active)[0]))}")
    run(f"compress A.zarr M.zarr --weights {weights}")
    assert ts.compress(a, "N.zarr", grid=grid, weights=w).error == ts.open_matrix("M.zarr").error


def test_an_octree_goes_in_and_comes_out(run, rng):
    tree = discretize.TreeMesh([[(10.0, 8)], [(20.0, 8)], [(5.0, 4)]], diagonal_balance=False)
    tree.insert_cells([[1, 1, 19]], [tree.max_level])
    x0, w = rng.uniform(1, 2, (2, tree.n_cells))
    ground = tree.cell_centers[:, 2] < 15
    tree.write_UBC("tree.msh", {"prior.mod": np.where(ground, x0, -100), "ground.txt": ground})
    ts.write_model("w.vtu", w, tree)
    tree.write_model_UBC("cells.txt", np.arange(tree.n_cells))
    cells = np.loadtxt("cells.txt").astype(int)
    cells = cells[ground[cells]]
    a, b = rng.standard_normal((9, cells.size)), rng.standard_normal(9)
    np.save("A.npy", a)
    np.save("b.npy", b)
    stacked = np.vstack([a, np.diag(w[cells])]), np.append(b, (w * x0)[cells])
    exact = np.linalg.lstsq(*stacked)[0]

    Path("prior.msh").write_bytes(Path("tree.msh").read_bytes())
    grid, terms = "--grid tree.msh --active ground.txt", "--damping 1 --weights w.vtu"
    for name in ("x.vtu", "x.mod"):
        run(f"solve A.npy b.npy {name} {grid} {terms} --prior prior.mod")
        found = ts.read_model(name, ts.Mesh(tree.cell_centers[cells]))
        assert distance(found, exact) < 1e-5
    with pytest.raises(ts.TerasolveError, match="is an octree"):
        Files(grid="tree.msh", grid_order="F")
