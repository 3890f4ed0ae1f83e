"""A saved solution comes back whole, opens in xarray, and is not mistaken for anything else."""

import dataclasses
import json
import warnings
from pathlib import Path

import fsspec
import numpy as np
import pytest
import scipy.sparse
import xarray
from oracles import distance

import terasolve as ts
from terasolve.formats import solution_store
from terasolve.store.location import Location

FIXTURE = Path(__file__).parents[1] / "fixtures" / "solution-1" / "solution.zarr"
GRID = ts.Grid.from_edges(
    [0, -10, -30], [0, 50, 100], [0, 20, 40, 60], active=np.arange(12) > 1, order="F"
)
MESH = ts.Mesh.from_prisms([[0, 2, 0, 2, -2, 0], [2, 3, 0, 1, -1, 0], [2, 3, 1, 2, -1, 0]])


def solved(grid=GRID, *, scales=1.0, **options):
    """The solution of a small problem. Several ``scales`` make b a matrix."""
    rng = np.random.default_rng(0)
    a = rng.standard_normal(
        (40, sum(p.columns for p in grid) if type(grid) is list else grid.columns)
    )
    b = np.multiply.outer(a @ np.arange(a.shape[1]), scales)
    b = b + 0.1 * rng.standard_normal(b.shape)
    return ts.solve(a, b, grid=grid, **{"sigma": 0.2} | options)


def assert_same(found, expected):
    if isinstance(expected, ts.Grid | ts.Mesh):
        assert (found, type(found)) == (expected, type(expected))
    elif dataclasses.is_dataclass(expected):
        assert type(found) is type(expected)
        for field in dataclasses.fields(expected):
            assert_same(getattr(found, field.name), getattr(expected, field.name))
    elif isinstance(expected, tuple):
        for pair in zip(found, expected, strict=True):
            assert_same(*pair)
    elif scipy.sparse.issparse(found):
        np.testing.assert_array_equal(found.toarray(), scipy.sparse.csr_array(expected).toarray())
    elif isinstance(expected, np.ndarray):
        np.testing.assert_array_equal(found, expected, strict=True)
    else:
        np.testing.assert_equal(found, expected)


def in_xarray(path, **options):
    with warnings.catch_warnings(action="error"):
        return xarray.open_zarr(path, chunks=None, **options).load()


PENALTIES = [
    ts.Penalty("gradient", weight=0.1),
    ts.Penalty(np.eye(10)[:2], weight=3.0, target=np.array([0.0, 1.0])),
    ts.Penalty(scipy.sparse.eye_array(10), weight="discrepancy", target=2.0),
]
CASES = {
    "a masked grid": {"weights": np.linspace(1, 2, 10), "method": "iterative"},
    "a mesh": {"grid": MESH, "damping": 1.0, "smoothing": 2.0},
    "a product": {"grid": [GRID, MESH, ts.Grid((2,))], "scales": [1.0, 2.0]},
    "penalties": {"penalties": PENALTIES, "scales": [1.0, 3.0, 2.0]},
    "complex": {"scales": 1 + 2j, "damping": 1.0},
    "nuisance and outliers": {"nuisance": np.ones(40), "damping": 1e-3, "outliers": 0.9},
    "drift": {"covariance": np.eye(10), "drift": np.ones(10)},
    "a truncation": {"truncation": 3, "rank": 10},
    "a plan": {"store": "work"},
}


@pytest.mark.parametrize("case", CASES)
def test_every_field_comes_back(case):
    r = solved(**CASES[case])
    r.save("r.zarr")
    assert_same(ts.open_solution("r.zarr"), r)
    np.testing.assert_array_equal(in_xarray("r.zarr")["residual"], r.residual)
    if not r.columns:
        np.testing.assert_array_equal(ts.read_model("r.zarr", r.grid), r.x)


def test_weights_infinities_and_arrays_of_several_chunks(monkeypatch):
    monkeypatch.setattr(solution_store, "_CHUNK_BYTES", 56)
    odd = {"model_error": np.inf, "chi2": np.nan, "outliers": np.array([3, 7])}
    r = dataclasses.replace(solved(), weights=np.arange(1.0, 11), **odd)
    r.save("r.zarr")
    assert_same(ts.open_solution("r.zarr"), r)
    json.loads(Path("r.zarr/zarr.json").read_text(), parse_constant=pytest.fail)
    np.testing.assert_array_equal(in_xarray("r.zarr")["predicted"], r.predicted)


@pytest.mark.parametrize("grid", [GRID, MESH])
def test_xarray_shows_the_model_on_its_cells(grid):
    r = solved(grid, scales=1j)
    r.save("r.zarr")
    xarray.testing.assert_identical(in_xarray("r.zarr")["model"], r.to_xarray())


def test_xarray_shows_each_part_of_a_product_for_each_column_of_b():
    r = solved(**CASES["a product"])
    r.save("r.zarr")
    data = in_xarray("r.zarr").isel(b_column=1)
    assert data["model_part0"].dims == ("upward_part0", "northing_part0", "easting_part0")
    np.testing.assert_array_equal(data["model_part0"], GRID.to_cells(r.x[:10, 1]))
    np.testing.assert_array_equal(data["model_part1"], r.x[10:13, 1])
    np.testing.assert_array_equal(data["model_part1"]["easting_part1"], [1, 2.5, 2.5])


def test_a_penalty_from_a_file_keeps_its_weight_and_cannot_be_misused():
    np.save("D.npy", np.eye(10))
    solved(penalties=[ts.Penalty("D.npy", weight=2.0)]).save("r.zarr")
    (penalty,) = ts.open_solution("r.zarr").penalties
    assert (penalty.operator, penalty.weight) == (None, 2)
    with pytest.raises(ts.TerasolveError):
        solved(penalties=[penalty])


def test_on_s3_with_no_secret(s3):
    (url, options), r = s3, solved(store="work")
    signed = "https://me:hush-hush@host/M.zarr?X-Amz-Signature=hush-hush"
    plan = dataclasses.replace(r.plan, compressed=signed, choices={"store": f"at {signed}"})
    dataclasses.replace(r, plan=plan).save(f"{url}/r.zarr", storage_options=options)
    filesystem = fsspec.filesystem("s3", skip_instance_cache=True, **options)
    assert b"hush" not in b"".join(filesystem.cat(filesystem.find(url)).values())
    r.save(f"{url}/r.zarr", storage_options=options, overwrite=True)
    assert_same(ts.open_solution(f"{url}/r.zarr", storage_options=options), r)
    model = in_xarray(f"{url}/r.zarr", storage_options=options)["model"]
    xarray.testing.assert_identical(model, r.to_xarray())
    with pytest.raises(ts.TerasolveError, match="open_solution"):
        ts.open_matrix(f"{url}/r.zarr", storage_options=options)


def test_a_solution_is_replaced_only_if_asked_and_other_files_stay():
    first, second = solved(nuisance=np.ones(40)), solved(MESH, damping=1.0)
    first.save("r.zarr")
    Path("r.zarr/notes.txt").write_text("mine")
    with pytest.raises(ts.TerasolveError, match="overwrite=True"):
        second.save("r.zarr")
    assert_same(ts.open_solution("r.zarr"), first)
    second.save("r.zarr", overwrite=True)
    assert_same(ts.open_solution("r.zarr"), second)
    assert not Path("r.zarr/nuisance").exists()
    assert Path("r.zarr/notes.txt").read_text() == "mine"


def test_nothing_foreign_is_overwritten_or_opened():
    r = solved()
    Path("folder").mkdir()
    Path("folder/notes.txt").write_text("mine")
    Path("file").write_text("mine")
    ts.convert(np.eye(3), "matrix.zarr")
    ts.write_model("model.zarr", r.x, GRID)
    before = {path: path.read_bytes() for path in Path().rglob("*") if path.is_file()}
    for path in ("folder", "file", "matrix.zarr", "model.zarr"):
        with pytest.raises(ts.TerasolveError, match="left as it is"):
            r.save(path, overwrite=True)
        with pytest.raises(ts.TerasolveError, match="not a solution"):
            ts.open_solution(path)
    assert before == {path: path.read_bytes() for path in Path().rglob("*") if path.is_file()}
    with pytest.raises(ts.TerasolveError, match="no saved solution"):
        ts.open_solution("absent.zarr")


def test_nothing_else_takes_a_solution_for_its_own():
    (r := solved()).save("r.zarr")
    with pytest.raises(ts.TerasolveError, match="open_solution"):
        ts.open_matrix("r.zarr")
    with pytest.raises(ts.TerasolveError, match="left as it is"):
        ts.convert(np.eye(3), "r.zarr")
    with pytest.raises(ts.TerasolveError, match="exists"):
        ts.write_model("r.zarr", r.x, GRID, overwrite=True)
    assert_same(ts.open_solution("r.zarr"), r)


def test_an_interrupted_save_says_so_and_can_be_repeated(monkeypatch):
    (r := solved()).save("r.zarr")
    write_all = Location.write_all

    def only_half(self, files):
        write_all(self, dict(list(files.items())[: len(files) // 2 + 1]))
        if len(files) > 1:
            raise KeyboardInterrupt

    with monkeypatch.context() as patch:
        patch.setattr(Location, "write_all", only_half)
        with pytest.raises(KeyboardInterrupt):
            solved(damping=9.0).save("r.zarr", overwrite=True)
    for read in ts.open_solution, lambda path: ts.read_model(path, GRID):
        with pytest.raises(ts.TerasolveError, match="incomplete"):
            read("r.zarr")
    r.save("r.zarr")
    assert_same(ts.open_solution("r.zarr"), r)


@pytest.mark.parametrize(
    ("file", "change", "message"),
    [
        ("model/c.0.0.0", None, "model/c.0.0.0 is missing"),
        ("space/active/c.0.0.0", lambda old: old[:-1] + b"x", "fails its checksum"),
        ("zarr.json", lambda old: old[:100], "not valid JSON"),
        ("zarr.json", lambda old: old.replace(b'"passes": ', b'"passes": 1'), "checksum"),
        ("zarr.json", lambda old: old.replace(b'_version": 1', b'_version": 2'), "Upgrade"),
    ],
)
def test_damage_and_a_newer_version_are_named(file, change, message):
    solved().save("r.zarr")
    path = Path("r.zarr", file)
    path.write_bytes(change(path.read_bytes())) if change else path.unlink()
    with pytest.raises(ts.TerasolveError, match=message):
        ts.open_solution("r.zarr")


def test_format_version_1_keeps_opening():
    """It is `solved` with two scales, a damping of 2 and a penalty. Never write it anew."""
    r, rng = ts.open_solution(FIXTURE), np.random.default_rng(0)
    a, b = rng.standard_normal((40, 10)), r.predicted + r.residual
    x = np.linalg.solve(a.T @ a / 0.04 + np.diag([5, 5, *[2] * 8]), a.T @ b / 0.04)
    assert distance(r.x, x) < 1e-6
    assert distance(r.columns[1].predicted, a @ x[:, 1]) < 1e-6
    assert (r.grid, r.damping, r.converged, r.plan.rtol) == (GRID, 2, True, 1e-8)
    np.testing.assert_array_equal(r.penalties[0].operator.toarray(), np.eye(10)[:2])
    assert in_xarray(FIXTURE)["model"].dims == ("upward", "northing", "easting", "b_column")
