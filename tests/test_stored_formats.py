"""What each released format version wrote must keep opening. Never write these fixtures anew."""

import shutil
from pathlib import Path

import numpy as np
import pytest
import zarr
from oracles import counted, distance, entries, row_errors

import terasolve as ts
from terasolve.operators.knowledge import knowledge_of, split_prior
from terasolve.store.manifest import NEWEST_VERSION

FIXTURES = Path(__file__).parent / "fixtures"


@pytest.mark.parametrize(
    "name", ["dense", "sparse", "compressed", "complex", "factors", "kronecker"]
)
def test_stores_are_whole_and_give_their_products(name):
    folder = FIXTURES / "format-1"
    assert ts.verify(folder / f"{name}.zarr") == []
    product = ts.open_matrix(folder / f"{name}.zarr") @ np.cos(np.arange(174))
    assert distance(product, np.load(folder / "products.npz")[name]) < 1e-12


@pytest.mark.parametrize("name", ["mesh", "product"])
def test_version_2_stores_keep_their_spaces(name):
    folder = FIXTURES / "format-2"
    assert ts.verify(folder / f"{name}.zarr") == []
    A = ts.open_matrix(folder / f"{name}.zarr")
    product = A @ np.cos(np.arange(A.shape[1]))
    assert distance(product, np.load(folder / "products.npz")[name]) < 1e-12
    mesh = ts.Mesh.from_prisms([[0, 2, 0, 2, -2, 0], [2, 3, 0, 1, -1, 0], [2, 3, 1, 2, -1, 0]])
    grid = ts.Grid((3, 4), active=np.arange(12) > 0, order="F")
    assert A.grid.parts == ((mesh,) if name == "mesh" else (grid, mesh, ts.Grid((2,))))


@pytest.mark.parametrize("name", ["tree", "depth"])
def test_version_2_stores_keep_their_bases(name):
    folder = FIXTURES / "format-2"
    assert ts.verify(folder / f"{name}.zarr") == []
    M = ts.open_matrix(folder / f"{name}.zarr")
    product = M @ np.cos(np.arange(M.shape[1]))
    # A tree's matrices are rounded to single precision, which another processor may do otherwise.
    assert distance(product, np.load(folder / "learned.npz")[name]) < 1e-7


@pytest.mark.parametrize("name", ["dense", "compressed"])
def test_version_3_stores_give_the_products_of_their_bundles(name):
    folder = FIXTURES / "format-3"
    assert ts.verify(folder / f"{name}.zarr") == []
    product = ts.open_matrix(folder / f"{name}.zarr") @ np.cos(np.arange(40))
    assert distance(product, np.load(folder / "products.npz")[name]) < 1e-12


@pytest.mark.parametrize("name", ["compressed", "factors", "converted"])
def test_stores_keep_their_row_sums_and_their_source_s_error(name):
    """Each was made from the one before, and the first from this matrix."""
    matrix = 2 + np.cos(np.arange(12 * 40).reshape(12, 40) ** 0.5)
    store, prior = (
        FIXTURES / "format-3-sums" / f"{name}.zarr",
        np.repeat([[3.0], [-1.0]], [36, 4], 0),
    )
    assert ts.verify(store) == []
    X = ts.open_matrix(store)
    image, rest = split_prior(X, prior, prior**0)
    assert not rest.any()
    assert distance(image, matrix @ prior) < 1e-13
    M = ts.open_matrix(store.with_stem("compressed"))
    steps = [np.mean(row_errors(M, matrix) ** 2) ** 0.5, distance(entries(X), entries(M))]
    claimed = knowledge_of(X).deviation.total_sizes.typical
    assert claimed == pytest.approx(np.hypot(*steps), rel=0.01)


@pytest.mark.parametrize("write", [ts.compress, ts.convert])
def test_blocks_from_before_bundles_serve_a_nightly_run(write):
    matrix = np.cos(np.arange(100 * 40).reshape(100, 40) ** 0.5)
    shutil.copytree(FIXTURES / "format-1" / f"nightly-{write.__name__}.zarr", "X.zarr")
    before = entries(ts.open_matrix("X.zarr"))
    for height, unbundled in [(4, 2), (100, 0)]:
        A, rows = counted(matrix[:height], version="1", block_rows=2)
        X = write(A, "X.zarr")
        assert rows.passes == (height - 4) / height
        assert len(list(Path("X.zarr/blocks").glob("*-0"))) == unbundled
        np.testing.assert_array_equal(entries(X)[:4], before)
        assert ts.verify("X.zarr") == []
    assert distance(entries(X), matrix) < 0.02


def test_a_tree_is_as_the_docs_describe_it():
    M = ts.open_matrix(FIXTURES / "format-2" / "tree.zarr")
    root = zarr.open_group(FIXTURES / "format-2" / "tree.zarr", mode="r")
    own = root[root.attrs["terasolve"]["generation"]]
    folded, ranks = own["tree_reflectors"][:].astype(int), iter(own["tree_ranks"][:])
    numbers, x = iter((folded >> 1) ^ -(folded & 1)), np.cos(np.arange(150))
    coefficients = []

    def node(leaves):
        left = (len(leaves) + 1) // 2
        v = np.r_[node(leaves[:left]), node(leaves[left:])] if len(leaves) > 1 else leaves[0]
        for j in range(next(ranks)):
            u = np.array([next(numbers) for _ in range(32 - j)], float)
            u[0] += np.linalg.norm(u) * (1 if u[0] >= 0 else -1)
            v[j:] -= 2 * u * (u @ v[j:]) / (u @ u)
        coefficients.append(v[16:])
        return v[:16]

    top = node(np.pad((x * own["weights"][:])[own["tree_order"][:]], (0, 10)).reshape(5, 32))
    C = M._blocks[0].as_entries()[0].load().to_scipy()
    assert distance(C @ np.concatenate([*coefficients, top]), M @ x) < 1e-6


def test_every_version_has_fixtures():
    assert (FIXTURES / f"format-{NEWEST_VERSION}").is_dir()


def test_job_files_run_into_their_output_folders():
    shutil.copytree(FIXTURES / "format-1", "job")
    x = ts.run("job/job.toml").x
    misses = ts.open_matrix("job/dense.zarr") @ x - np.loadtxt("job/b.txt", skiprows=1)
    assert np.mean(misses**2) == pytest.approx(0.01**2, rel=0.01)
