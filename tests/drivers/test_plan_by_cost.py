"""The plan's choices by cost: parts of stacks, exact copies, memory, defaults and dry runs."""

import itertools
import shutil
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest
import scipy.sparse
from oracles import WideTikhonov, counted, distance
from scipy.sparse.linalg import aslinearoperator

import terasolve as ts
from terasolve.cluster.runner import LocalRunner
from terasolve.drivers.planning import sampling, stores
from terasolve.drivers.planning.parts import partition
from terasolve.store.blocks import EncodedBlock

#: The method is named so that these small problems are planned as large ones are.
TIGHT = {"store": "work", "memory": "12MB", "method": "iterative"}
GRID = (48, 64)


@pytest.fixture(scope="module")
def blur():
    """Smooth rows of 9.8 MB that are not gravity's, their data, and the terms of a solve."""
    rng = np.random.default_rng(0)
    y, x = (np.indices(GRID).reshape(2, -1).T / GRID).T
    at = rng.random((400, 2))
    G = np.exp(-np.hypot(np.hypot(y - at[:, :1], x - at[:, 1:]), 0.05) / 0.1)
    b = G @ (np.sin(5 * x) * y) + rng.standard_normal(400)
    return G, b, {"sigma": 1.0, "damping": 30.0}


def tikhonov(G, b, sigma, damping, weights=None):
    weights = np.ones(G.shape[1]) if weights is None else weights
    return WideTikhonov(G, b, sigma, weights).model(damping)


def stations(rows, count=8):
    return scipy.sparse.csr_array(np.eye(count)[np.arange(rows) % count])


def written():
    return sorted(path.name for path in Path("work").glob("*"))


def let_a_run_of_rows_take(monkeypatch, seconds):
    """Replace the clock that times sample rows by one that moves on each time it is read."""
    ticks = itertools.count()
    clock = SimpleNamespace(perf_counter=lambda: seconds * next(ticks))
    monkeypatch.setattr(sampling, "time", clock)


def test_station_terms_leave_compression_on_and_reuse_the_store(blur):
    G, b, terms = blur
    (A, rows), S = counted(G, GRID, version="1"), stations(400)
    weights = np.r_[np.linspace(1, 2, 3072), np.full(8, 0.1)]
    alone = ts.solve(A, b, weights=weights[:3072], **terms, **TIGHT)
    rows.reset()
    r = ts.solve(ts.hstack([A, S]), b, weights=weights, **terms, **TIGHT)
    assert r.converged
    assert distance(r.x, tikhonov(np.hstack([G, S.toarray()]), b, weights=weights, **terms)) < 1e-4
    assert rows.passes == r.passes <= 3
    assert (r.plan.tol, r.plan.compressed, written()) == (alone.plan.tol, None, ["M.zarr"])
    assert "as stored" in r.plan.choices["tol"]
    assert ts.open_matrix(alone.plan.compressed).shape == A.shape


def test_a_nested_stack_of_unlike_parts(blur, rng):
    G, b, terms = blur
    (top, top_rows), (bottom, bottom_rows) = counted(G[:200], GRID), counted(G[200:], GRID)
    holes = scipy.sparse.eye_array(3072, format="csr")[::600]
    means = rng.random((3, 3072)) / 100
    S = stations(409)
    A = ts.hstack([S, ts.vstack([top, holes, aslinearoperator(means), bottom])])
    whole = np.hstack([S.toarray(), np.vstack([G[:200], holes.toarray(), means, G[200:]])])
    b = np.r_[b[:200], np.zeros(9), b[200:]]
    r = ts.solve(A, b, **terms, **TIGHT)
    assert r.converged
    assert distance(r.x, tikhonov(whole, b, **terms)) < 1e-4
    assert max(top_rows.passes, bottom_rows.passes) < 6
    assert written() == ["M-5-of-5.zarr", "M.zarr"]


def test_a_part_that_is_compressed_already_is_neither_overwritten_nor_forgotten(blur):
    G, b, terms = blur
    rough = ts.compress(G[:40], "work/M.zarr", grid=GRID, tol=0.05)
    before, (rest, rows) = rough.T @ np.eye(40), counted(G[40:], GRID)
    r = ts.solve(ts.vstack([rough, rest]), b, rtol=0.05, **terms, **TIGHT)
    error = distance(r.x, tikhonov(G, b, **terms))
    assert r.plan.tol
    assert rows.passes < 3
    assert error / 4 < r.model_error < 4 * error
    np.testing.assert_array_equal(ts.open_matrix("work/M.zarr").T @ np.eye(40), before)
    with pytest.warns(ts.TerasolveWarning, match="against rtol=0.0001"):
        assert not ts.solve(ts.vstack([rough, rest]), b, **terms, **TIGHT).converged


def test_parts_with_one_version_do_not_get_each_other_s_blocks(blur):
    """The second part grows to be the largest, whose store would be the first one's."""
    G, b, terms = blur
    between = aslinearoperator(np.zeros((1, 3072)))
    for count in (120, 240):
        first, second = (
            counted(rows, GRID, version="1", block_rows=40)[0]
            for rows in (G[:160], G[160 : 160 + count])
        )
        data = np.insert(b[: 160 + count], 160, 0.0)
        r = ts.solve(ts.vstack([first, between, second]), data, rtol=0.02, **terms, **TIGHT)
        assert distance(r.x, tikhonov(G[: 160 + count], b[: 160 + count], **terms)) < 0.02


def test_like_parts_share_a_store_and_a_whole_stack_in_the_store_is_reused(blur):
    G, b, terms = blur
    halves = [counted(half, GRID, version=str(n))[0] for n, half in enumerate(np.split(G, 2))]
    r = ts.solve(ts.vstack(halves), b, rtol=0.02, **terms, **TIGHT)
    assert ts.open_matrix(r.plan.compressed).shape == G.shape
    shutil.rmtree("work")
    A, rows = counted(G, GRID, version="1")
    mixed = ts.vstack([A, scipy.sparse.eye_array(3072, format="csr")[:2]])
    ts.compress(mixed, "work/M.zarr", tol=0.005, memory="12MB")
    rows.reset()
    again = ts.solve(mixed, np.r_[b, 0, 0], rtol=0.02, **terms, **TIGHT)
    assert (rows.passes, again.passes, again.plan.compressed) == (0, 0, r.plan.compressed)


@pytest.mark.parametrize("with_sums", [True, False])
def test_a_store_serves_beside_a_large_prior(blur, monkeypatch, with_sums):
    """The first release kept no row sums. They are added in one pass, and then stay."""
    G, b, _ = blur
    A, rows = counted(G, GRID, version="1")
    with monkeypatch.context() as release:
        if not with_sums:
            release.setattr(EncodedBlock, "with_arrays", lambda block, **_: block)
        ts.compress(A, "work/M.zarr", tol=0.005, memory="12MB")
    for passes in (0 if with_sums else 1, 0):
        rows.reset()
        r = ts.solve(A, b + 2670 * G.sum(axis=1), sigma=1, prior=2670, rtol=0.02, **TIGHT)
        assert (r.converged, r.plan.tol, r.passes, int(rows.passes)) == (
            True,
            0.005,
            passes,
            passes,
        )
        assert distance(r.x - 2670, tikhonov(G, b, 1.0, r.damping)) < 0.02


def test_a_direct_solve_stores_nothing(rng):
    G, b, served = rng.standard_normal((3000, 150)), rng.standard_normal((100, 3000)), []

    def repeated(start, stop):
        served.append(stop - start)
        return G[np.arange(start, stop) % 3000]

    A = ts.from_rows(repeated, shape=(300_000, 150))
    r = ts.solve(A, b.ravel(), damping=0, store="work", memory="300MB")
    assert distance(r.x, np.linalg.lstsq(G, b.mean(axis=0))[0]) < 1e-4
    assert (r.method, written()) == ("direct", [])
    assert sum(served) < 5.1 * 300_000


def test_sampled_rows_of_a_stack_keep_their_inner_products(rng):
    left = scipy.sparse.random(60, 9000, 0.2, rng=rng, format="csr")
    right, weights, prior = rng.random((60, 5000)), 1 + rng.random(14000), rng.random(14000)
    parts = partition(ts.hstack([left, right])).parts
    found = sampling.sample_rows(parts, [p.operator for p in parts], weights, prior, LocalRunner())
    rows = np.hstack([left.toarray(), right])[found.rows]
    assert distance(found.folded @ found.folded.T, rows / weights**2 @ rows.T) < 0.05
    np.testing.assert_allclose(found.prior_image, rows @ prior)


@pytest.mark.parametrize("damping", [300.0, 1e-9, 0])
def test_rows_that_cannot_be_compressed_are_made_once(rng, damping):
    """They shrink little, or no tol is fine enough, or there is no penalty."""
    G = rng.standard_normal((2400, 400) if damping < 1 else (400, 2400))
    (A, rows), b = counted(G, version="1"), rng.standard_normal(len(G))
    forecast = ts.solve(A, b, damping=damping, dry_run=True, **TIGHT)
    assert (forecast.passes, written()) == (1, [])
    assert forecast.stored_bytes == pytest.approx(G.nbytes, rel=0.05)
    rows.reset()
    r = ts.solve(A, b, damping=damping, **TIGHT)
    exact = np.linalg.lstsq(G, b)[0] if damping < 1 else tikhonov(G, b, 1.0, damping)
    assert r.converged
    assert distance(r.x, exact) < 1e-4
    assert rows.passes < 3  # With the samples, which are a large share of so few rows.
    assert (r.passes, r.plan.compressed, written()) == (1, None, ["exact-rows.zarr"])
    assert "streamed" in r.plan.choices["memory"]
    rows.reset()
    again = ts.solve(A, b, damping=damping, **TIGHT)
    assert (rows.passes, again.passes) == (0, 0)


def test_a_copy_follows_its_source(rng):
    G, b = rng.standard_normal((400, 2400)), rng.standard_normal(400)
    for version, rows in enumerate((G, G[::-1])):
        r = ts.solve(counted(rows, version=str(version))[0], b, damping=300, **TIGHT)
        assert distance(r.x, tikhonov(rows, b, 1.0, 300)) < 1e-4


def test_a_local_file_is_copied_only_if_it_is_slow_to_read(rng, monkeypatch):
    np.save("G.npy", rng.standard_normal((400, 9000), dtype="float32"))
    call = {"A": "G.npy", "b": rng.standard_normal(400), "damping": 300, "dry_run": True} | TIGHT
    let_a_run_of_rows_take(monkeypatch, 1e-6)
    assert list(ts.solve(**call).stages) == ["solve"]
    let_a_run_of_rows_take(monkeypatch, 1.0)
    assert list(ts.solve(**call).stages) == ["copy", "solve"]


def test_nothing_is_copied_onto_a_disk_that_it_would_fill(rng, monkeypatch):
    monkeypatch.setattr(stores.shutil, "disk_usage", lambda _: SimpleNamespace(free=8e6))
    A, b = counted(rng.standard_normal((400, 2400)))[0], rng.standard_normal(400)
    forecast = ts.solve(A, b, damping=0, dry_run=True, **TIGHT)
    assert list(forecast.stages) == ["solve"]
    assert "8 MB free" in forecast.plan.choices["copy"]


def test_slow_rows_are_refined_against_a_copy_at_the_tol_of_quick_ones(blur, monkeypatch):
    G, b, terms = blur
    A, rows = counted(G, GRID, version="1")
    let_a_run_of_rows_take(monkeypatch, 1e-6)
    quick = ts.solve(A, b, rtol=1e-6, dry_run=True, **terms, **TIGHT)
    let_a_run_of_rows_take(monkeypatch, 10.0)
    rows.reset()
    r = ts.solve(A, b, rtol=1e-6, **terms, **TIGHT)
    assert (quick.plan.tol, list(quick.stages)) == (r.plan.tol, ["compress", "solve"])
    assert distance(r.x, tikhonov(G, b, **terms)) < 1e-6
    assert rows.passes < 2 < quick.passes
    assert (r.passes, written()) == (1, ["M.zarr", "exact-rows.zarr"])
    rows.reset()
    stamps = {path: path.stat().st_mtime_ns for path in Path("work").rglob("blocks/*")}
    assert ts.solve(A, b, rtol=1e-6, **terms, **TIGHT).passes == rows.passes == 0
    assert stamps == {path: path.stat().st_mtime_ns for path in Path("work").rglob("blocks/*")}


def test_less_memory_gets_a_rougher_tol_and_too_little_is_said(blur):
    G, b, terms = blur
    A, b = counted(np.tile(G, (4, 1)), GRID)[0], np.tile(b, 4)
    ample, tight, tiny = (
        ts.solve(A, b, dry_run=True, **terms, **TIGHT | {"memory": memory}).plan
        for memory in ("100MB", "12MB", "5MB")
    )
    assert ample.tol < tight.tol
    assert "stays loaded" in ample.choices["memory"]
    assert "stays loaded" in tight.choices["memory"]
    assert "M will be streamed" in tiny.choices["memory"]


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"smoothing": 2.0, "sigma": 0.1}, "'discrepancy' chooses, beside the smoothing"),
        ({}, "a damping is added, which the rule 'gcv' chooses"),
        ({"smoothing_norm": 1, "sigma": 0.1}, "a smoothing is added"),
        ({"covariance": np.eye(6)}, "a damping of 1 is added"),
        ({"smoothing": 2.0, "damping": 0}, None),
        ({"radius": 1.0, "norm": 1}, None),
    ],
)
def test_terms_that_a_default_added_are_named(rng, options, words):
    A, b = rng.random((9, 6)), rng.random(9)
    said = ts.solve(A, b, store="work", dry_run=True, **options).plan.choices.get("defaults")
    assert said is None if words is None else words in said


@pytest.mark.parametrize("store", [None, "work"])
def test_a_dry_run_reads_a_sample_and_solves_nothing(blur, store):
    G, b, _ = blur
    (A, rows), calls = counted(np.tile(G, (5, 1)), GRID), []
    options = {"smoothing": 1.0, "smoothing_norm": 1, "memory": "40MB", "callback": calls.append}
    forecast = ts.solve(A, np.tile(b, 5), store=store, dry_run=True, **options)
    assert forecast.passes > 0
    assert rows.passes < 0.5
    assert (calls, written()) == ([], [])


@pytest.mark.parametrize("outliers", [None, 6])
def test_slow_refinement_is_given_up_for_a_finer_tol(blur, outliers):
    """A tenth of the rows lack the common part, which hides it from the plan."""
    G, b, terms = blur
    common = 100 * np.sqrt(np.mean(G**2)) * (np.arange(400) % 10 > 0)
    G, b = G + common[:, None], b + common * np.sum(tikhonov(G, b, **terms))
    A, rows = counted(G, GRID)
    r = ts.solve(A, b, outliers=outliers, **terms, **TIGHT)
    assert r.converged
    assert distance(r.x, tikhonov(G, b, **terms)) < 1e-4
    assert "left a model error of" in r.plan.choices["tol"]
    assert rows.passes < 20


def test_a_constant_prior_takes_no_pass_over_the_source(blur):
    G, b, terms = blur
    A, image = counted(G, GRID, version="1")[0], G.sum(axis=1)
    ts.solve(A, b, **terms, **TIGHT)
    plain = ts.solve(A, b, **terms, **TIGHT)
    beside = ts.solve(A, b + 2670 * image, prior=2670.0, **terms, **TIGHT)
    assert distance(beside.x - 2670, tikhonov(G, b, **terms)) < 1e-4
    assert 0 < beside.passes == plain.passes


@pytest.mark.filterwarnings("ignore:The model may be")
def test_a_solve_that_is_cut_short_does_not_compress_again(blur):
    G, b, terms = blur
    with pytest.warns(ts.TerasolveWarning, match="Raise max_iterations"):
        r = ts.solve(counted(G, GRID)[0], b, rtol=0.03, max_iterations=6, **terms, **TIGHT)
    assert r.model_error > 0.03
    assert r.passes == 1


def test_the_room_for_the_matrix_is_what_the_solve_s_vectors_leave():
    def rows(start, stop):
        return np.ones((stop - start, 1_000_000), "float32")

    A = ts.from_rows(rows, shape=(40, 1_000_000), dtype="float32")
    terms = {"smoothing": 1, "smoothing_norm": 1, "max_iterations": 1}
    plan = ts.solve(A, np.ones(40), store="work", memory="850MB", dry_run=True, **terms).plan
    assert A._nbytes < 0.85 * LocalRunner("850MB").budget.working
    assert "will be streamed" in plan.choices["memory"]
