"""Finished work is kept, changed input is noticed, and damage is mended."""

import json
import os
import resource
import subprocess
import time
from pathlib import Path

import numpy as np
import psutil
import pytest
import zarr
from oracles import counted, distance, entries, random, tikhonov, with_spectrum

import terasolve as ts
from terasolve.store import checkpoint, claim
from terasolve.store.location import Location


class Interrupted:
    """Rows that stop coming after a while."""

    def __init__(self, matrix, rows):
        self.matrix, self.left, self.read = matrix, rows, 0

    def __call__(self, start, stop):
        if self.read + stop - start > self.left:
            raise KeyboardInterrupt
        self.read += stop - start
        return self.matrix[start:stop]

    def operator(self):
        rows = 10 if self.matrix.shape[1] < 10000 else 2
        return ts.from_rows(self, shape=self.matrix.shape, version="1", block_rows=rows)


@pytest.fixture
def eager_saving(monkeypatch):
    monkeypatch.setattr(checkpoint, "_WORK_OVER_SAVING", 0)


def test_compress_redoes_only_unfinished_blocks(rng):
    matrix = random(rng, (200, 300))
    with pytest.raises(KeyboardInterrupt):
        ts.compress(Interrupted(matrix, 150).operator(), "M.zarr")
    done, rest = len(list(Path("M.zarr/blocks").glob("*/zarr.json"))), Interrupted(matrix, np.inf)
    M = ts.compress(rest.operator(), "M.zarr")
    assert 0 < rest.read == 200 - 10 * done < 200
    np.testing.assert_array_equal(entries(M), entries(ts.compress(rest.operator(), "whole.zarr")))


@pytest.mark.usefixtures("eager_saving")
def test_svd_goes_on_from_its_last_pass(rng):
    matrix = with_spectrum(rng, 300, 3000, 0.98 ** np.arange(300))
    options = {"rank": 8, "power_iterations": 4, "memory": "12MB"}
    whole, rest = Interrupted(matrix, np.inf), Interrupted(matrix, np.inf)
    expected = ts.svd(whole.operator(), "whole.zarr", **options)
    with pytest.raises(KeyboardInterrupt):
        ts.svd(Interrupted(matrix, 0.8 * whole.read).operator(), "S.zarr", **options)
    S = ts.svd(rest.operator(), "S.zarr", **options)
    assert rest.read < 0.5 * whole.read
    assert distance(entries(S), entries(expected)) < 1e-10
    assert (S.error, Path("S.zarr/unfinished").exists()) == (pytest.approx(expected.error), False)


@pytest.mark.usefixtures("eager_saving")
@pytest.mark.parametrize(
    ("shape", "options"),
    [
        ((200, 1000), {"damping": 1e-3, "memory": "4MB"}),
        ((200, 1000), {"damping": "gcv", "memory": "4MB"}),
        ((60, 20000), {"sigma": 0.01, "smoothing": 0.5, "memory": "18MB"}),
    ],
)
def test_solve_goes_on_from_its_checkpoint(rng, shape, options):
    matrix = with_spectrum(rng, *shape, np.geomspace(1, 1e-2, shape[0]))
    b = matrix @ random(rng, shape[1]) * 0.1 + 0.01 * random(rng, shape[0])
    options = {**options, "checkpoint": "state"}
    whole, rest = Interrupted(matrix, np.inf), Interrupted(matrix, np.inf)
    expected = ts.solve(whole.operator(), b, **options)
    for share in (0.3, 0.4):
        with pytest.raises(KeyboardInterrupt):
            ts.solve(Interrupted(matrix, share * whole.read).operator(), b, **options)
    r = ts.solve(rest.operator(), b, **options)
    assert rest.read < 0.6 * whole.read
    assert distance(r.x, expected.x) < 1e-4
    assert not list(Path("state").iterdir())


@pytest.mark.usefixtures("eager_saving")
def test_refinement_goes_on_but_not_for_other_data(rng):
    matrix, b = random(rng, (200, 1000)), random(rng, 200)
    M, options = (
        ts.compress(matrix, "M.zarr", tol=0.1, memory="4MB"),
        {"damping": 9.0, "checkpoint": "state", "memory": "4MB"},
    )
    for data, fewer in [(b, True), (b + 1, False)]:
        whole = ts.solve(M, data, refine=Interrupted(matrix, np.inf).operator(), **options).passes
        with pytest.raises(KeyboardInterrupt):
            ts.solve(M, b, refine=Interrupted(matrix, 100 * whole).operator(), **options)
        r = ts.solve(M, data, refine=Interrupted(matrix, np.inf).operator(), **options)
        assert distance(r.x, tikhonov(matrix, data, 9.0)) < 1e-5
        assert (r.passes < whole) == fewer


def test_appended_rows_alone_are_read(rng):
    matrix = random(rng, (420, 50))
    ts.compress(counted(matrix[:400], version="1", block_rows=20)[0], "M.zarr")
    A, rows = counted(matrix, version="1", block_rows=20)
    M = ts.compress(A, "M.zarr")
    assert rows.passes == 20 / 420
    np.testing.assert_array_equal(entries(M), entries(ts.compress(A, "scratch.zarr")))
    for options in ({"tol": 0.02}, {"weights": np.arange(1.0, 51)}, {"grid": (5, 10)}):
        rows.reset()
        ts.compress(A, "M.zarr", **options)
        assert rows.passes == 1
    assert len(list(Path("M.zarr/blocks").glob("*/c.0"))) == 21


@pytest.mark.parametrize("kind", ["array", "npy", "zarr", "version", "no version"])
def test_changed_values_are_always_noticed(rng, kind):
    def source(matrix, version):
        if kind == "npy":
            np.save("G.npy", matrix)
            os.utime("G.npy", (1e9, 1e9))
        elif kind == "zarr":
            zarr.open_array("G.zarr", mode="a", shape=matrix.shape, dtype=float)[:] = matrix
        elif kind != "array":
            return counted(matrix, version=version if kind == "version" else None)[0]
        return ts.open_matrix(matrix if kind == "array" else f"G.{kind}")

    for version in "12":
        matrix = random(rng, (6, 9))
        A = source(matrix, version)
        assert distance(entries(ts.compress(A, "M.zarr")), matrix) < 0.02
        assert distance(entries(ts.svd(A, "S.zarr", rank=6)), matrix) < 1e-12


def test_verify_names_damage_and_a_rerun_mends_only_that(rng):
    A, rows = counted(random(rng, (50, 30)), version="1", block_rows=10)
    M = ts.compress(A, "M.zarr")
    before, blocks = (
        entries(M),
        [Path("M.zarr", block["path"]) for block in M._store.manifest["blocks"]],
    )
    assert ts.verify("M.zarr") == []
    (blocks[1] / "c.0").unlink()
    (blocks[3] / "c.0").write_bytes(b"x")
    first, second = ts.verify("M.zarr")
    assert (first[:25], first[-10:]) == ("block 1 (rows 10 to 19): ", "is missing")
    assert (second[:7], second[-8:]) == ("block 3", "checksum")
    rows.reset()
    np.testing.assert_array_equal(entries(ts.compress(A, "M.zarr")), before)
    assert (rows.passes, ts.verify("M.zarr")) == (0.4, [])

    ts.svd(A, "S.zarr", rank=3)
    next(Path("S.zarr").glob("*/tail_V/c.*")).write_bytes(b"x")
    assert "panel 0 of tail_V" in ts.verify("S.zarr")[0]
    ts.svd(A, "S.zarr", rank=3)
    assert ts.verify("S.zarr") == []


def test_warm_start_saves_a_pass(small):
    old = ts.svd(small.dense[:143], "S.zarr", rank=20)
    warm, cold = ts.svd(small.dense, "S.zarr", rank=20, start=old), ts.svd(small.dense, rank=20)
    assert warm.passes < cold.passes
    np.testing.assert_allclose(warm.s, small.s[:20], rtol=0.03)


def test_a_full_disk_is_said_and_the_rerun_resumes(rng):
    matrix = random(rng, (80, 4000)) * (np.arange(4000) < np.repeat([40, 4000], 40)[:, None])
    A, rows = counted(matrix, version="1", block_rows=10)
    limits = resource.getrlimit(resource.RLIMIT_FSIZE)
    ts.compress(A, "compiled.zarr")
    resource.setrlimit(resource.RLIMIT_FSIZE, (20_000, limits[1]))
    try:
        with pytest.raises(ts.InfrastructureError, match="disk is full"):
            ts.compress(A, "M.zarr")
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
    rows.reset()
    assert distance(entries(ts.compress(A, "M.zarr")), matrix) < 0.02
    assert rows.passes == 0.5


def test_a_second_writer_is_refused_and_a_dead_one_is_not_in_the_way():
    ts.compress(np.eye(3), "M.zarr")
    with claim.claiming(Location.of("M.zarr")) as held:
        with pytest.raises(ts.InfrastructureError, match="Another run is writing"):
            ts.compress(np.eye(4), "M.zarr")
        holder = json.loads(Path("M.zarr", held.name).read_text())
    assert ts.open_matrix("M.zarr").shape == (3, 3)
    file, elsewhere = Path("M.zarr/.claim-0"), {**holder, "machine": "another"}
    file.write_text(json.dumps(elsewhere))
    with pytest.raises(ts.InfrastructureError, match="Another run is writing"):
        ts.compress(np.eye(4), "M.zarr")
    file.write_text(json.dumps({**elsewhere, "renewed": time.time() - 200}))
    assert ts.compress(np.eye(4), "M.zarr").shape == (4, 4)
    assert not list(Path("M.zarr").glob(".claim*"))


def test_a_claim_dies_with_its_process_even_if_the_number_is_used_again():
    with claim.claiming(Location.of("M.zarr")) as held:
        holder = json.loads(Path("M.zarr", held.name).read_text())
    file = Path("M.zarr/.claim-0")
    with subprocess.Popen(["sleep", "60"]) as other:
        try:
            started = psutil.Process(other.pid).create_time() - psutil.boot_time()
            holder |= {"pid": other.pid, "since_boot": started}
            file.write_text(json.dumps(holder | {"since_boot": started - 10}))
            ts.convert(np.eye(3), "M.zarr")
            file.write_text(json.dumps(holder))
            with pytest.raises(ts.InfrastructureError, match="Another run is writing"):
                ts.convert(np.eye(4), "M.zarr")
        finally:
            other.kill()
    assert ts.convert(np.eye(4), "M.zarr").shape == (4, 4)


def test_a_writer_that_lost_its_claim_does_not_commit():
    def make_rows(start, stop):
        next(Path("M.zarr").glob(".claim*")).unlink()
        return np.eye(4)

    ts.compress(np.eye(3), "M.zarr")
    with pytest.raises(ts.InfrastructureError, match="took the output over"):
        ts.compress(ts.from_rows(make_rows, shape=(4, 4)), "M.zarr")
    np.testing.assert_allclose(entries(ts.open_matrix("M.zarr")), np.eye(3), atol=0.02)
