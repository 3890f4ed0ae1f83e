"""The matrices that the benchmarks run on."""

from concurrent.futures import ThreadPoolExecutor

import zarr

import terasolve as ts
from benchmarks.harness import need_disk


def stored_G(folder, stations):
    """Workload G, and its path: float32, Zarr's default codec, chunks of 128 rows."""
    survey, path = ts.problems.gravity_survey(stations), folder / f"G{stations}.zarr"
    if not path.exists():
        shape = survey.A.shape
        need_disk(folder, 4 * shape[0] * shape[1])
        array = zarr.create_array(path, shape=shape, chunks=(128, shape[1]), dtype="float32")
        source = survey.A._blocks[0].source

        def write(start):
            array[start : start + 128] = source.read(start, min(start + 128, stations)).values

        with ThreadPoolExecutor(2) as pool:
            list(pool.map(write, range(0, stations, 128)))
    return survey, path
