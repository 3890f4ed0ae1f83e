"""Small sources share a few files, and a night reads only what has changed."""

from pathlib import Path

import numpy as np
import pytest
from oracles import distance, entries, random
from processes import wait_until

import terasolve as ts

each_writer = pytest.mark.parametrize("write", [ts.compress, ts.convert])


def files(store):
    return {file: file.stat().st_mtime_ns for file in Path(store).rglob("*") if file.is_file()}


def rows_read(operator):
    return operator._store.manifest["rows_read"]


@each_writer
def test_600_files_make_few_and_a_night_reads_only_its_own(rng, write):
    Path("days").mkdir()
    days = {f"days/{2 * i:04}.npy": random(rng, (2, 12)) for i in range(600)}
    for name, rows in days.items():
        np.save(name, rows)
    write("days", "X.zarr")
    assert len(before := files("X.zarr")) < 50
    days |= {"days/0301.npy": random(rng, (3, 12)), "days/0800.npy": random(rng, (4, 12))}
    for name in ("days/0301.npy", "days/0800.npy"):
        np.save(name, days[name])
    del days["days/0000.npy"]
    Path("days/0000.npy").unlink()
    X = write("days", "X.zarr")
    assert rows_read(X) == 7
    assert len(before.items() - files("X.zarr").items()) <= 10
    assert distance(entries(X), np.vstack([days[name] for name in sorted(days)])) < 0.011
    assert X._store.nbytes == sum(file.stat().st_size for file in files("X.zarr"))
    assert ts.verify("X.zarr") == []


def test_nights_of_one_more_file_leave_few_files(rng):
    days = []
    for _ in range(70):
        days.insert(rng.integers(len(days) + 1), ts.open_matrix(random(rng, (1, 3))))
        A = ts.convert(ts.vstack(days), "A.zarr")
        assert (rows_read(A), len(files("A.zarr")) < 90) == (1, True)
    np.testing.assert_array_equal(entries(A), entries(ts.vstack(days)))


@each_writer
def test_a_rerun_writes_nothing_even_if_blocks_are_equal(rng, write):
    A = ts.vstack([random(rng, (1, 9))] * 50 + [random(rng, (1, 9))] * 10)
    assert distance(entries(write(A, "X.zarr")), entries(A)) < 0.011
    before = files("X.zarr")
    assert (rows_read(write(A, "X.zarr")), files("X.zarr")) == (0, before)


def test_damage_in_a_bundle_costs_only_its_block(rng):
    A = ts.vstack(list(random(rng, (60, 2, 9))))
    record = ts.convert(A, "A.zarr")._store.manifest["blocks"][4]
    file = Path("A.zarr", record["path"], "c.0")
    content = bytearray(file.read_bytes())
    content[record["ranges"]["values"][0] + 20] ^= 1
    file.write_bytes(content)
    assert ts.verify("A.zarr") == [f"block 4 (rows 8 to 9): {file.resolve()} fails its checksum"]
    with pytest.raises(ts.InfrastructureError, match="fails its checksum"):
        ts.open_matrix("A.zarr") @ np.ones(9)
    mended = ts.convert(A, "A.zarr")
    assert rows_read(mended) == 2
    np.testing.assert_array_equal(entries(mended), entries(A))


def test_an_interrupted_bundle_keeps_its_finished_blocks(rng):
    matrix, broken = random(rng, (100, 5)), [97]

    def make_rows(start, stop):
        if start in broken:
            wait_until(lambda: len(list(Path("A.zarr/blocks").glob("*/zarr.json"))) == 19)
            raise KeyboardInterrupt
        return matrix[start:stop]

    A = ts.from_rows(make_rows, shape=matrix.shape, version="1", block_rows=1)
    with pytest.raises(KeyboardInterrupt):
        ts.convert(A, "A.zarr")
    broken.clear()
    resumed = ts.convert(A, "A.zarr")
    assert rows_read(resumed) == 3
    np.testing.assert_array_equal(entries(resumed), matrix)
