"""The matrices that the benchmarks run on."""

import dataclasses
import functools
import os
import shutil
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import zarr

import terasolve as ts
from benchmarks.harness import fresh, need_disk
from terasolve.problems.synthetic import add_noise, buried_blocks


def public_data():
    return Path(
        os.environ.get("TERASOLVE_TEST_DATA", Path(__file__).parents[2] / "shared" / "data")
    )


def survey_jobs(folder):
    """The path of each job of jobs/, beside a copy of its data."""
    for job in sorted(Path(__file__).with_name("jobs").glob("*.toml")):
        place = shutil.copytree(public_data() / job.stem, fresh(folder / job.stem))
        yield Path(shutil.copy(job, place))


def stations_of(survey):
    return survey.A._blocks[0].source.make_rows.stations


def stored(A, path):
    """The path of a matrix in Zarr: float32, the default codec, chunks of 128 rows."""
    if not path.exists():
        (m, n), source = A.shape, A._blocks[0].source
        need_disk(path.parent, 4 * m * n)
        array = zarr.create_array(path, shape=A.shape, chunks=(128, n), dtype="float32")

        def write(start):
            array[start : start + 128] = source.read(start, min(start + 128, m)).values

        with ThreadPoolExecutor(2) as pool:
            list(pool.map(write, range(0, m, 128)))
    return path


def stored_G(folder, stations):
    """Workload G, and its path."""
    survey = ts.problems.gravity_survey(stations)
    return survey, stored(survey.A, folder / f"G{stations}.zarr")


def warm_up(folder):
    """A small run that compiles our kernels in every worker, so that one timed run is enough."""
    survey, path = stored_G(folder, 256)
    A, terms = ts.open_matrix(path, grid=survey.A.grid), {"weights": survey.weights}
    M = ts.compress(A, fresh(folder / "M.zarr"), **terms)
    tree = ts.compress(A, fresh(folder / "tree.zarr"), wavelet="tree", **terms)
    for matrix in (M, tree, A):
        ts.svd(matrix, fresh(folder / "S.zarr"), rank=128, power_iterations=1)
    ts.solve(M, survey.b, sigma=survey.sigma, refine=A, rtol=0.01, **terms)


def workload_T(rows, layers=37, cells=128):
    """Paths of 30° to 120° between random points, at periods of 50 to 150 s."""
    rng = np.random.default_rng(0)
    start, across = rng.standard_normal((2, rows, 3))
    start /= np.linalg.norm(start, axis=1)[:, None]
    across = np.cross(start, across)
    across /= np.linalg.norm(across, axis=1)[:, None]
    angles = np.radians(rng.uniform(30, 120, (rows, 1)))
    ends = start, np.cos(angles) * start + np.sin(angles) * across
    degrees = [np.degrees([np.arctan2(p[:, 1], p[:, 0]), np.arcsin(p[:, 2])]).T for p in ends]
    periods = rng.uniform(50, 150, rows)
    return ts.problems.finite_frequency(*degrees, periods, layers=layers, cells=cells)


@dataclasses.dataclass
class TableRows:
    """Rows for stations above cell centres: windows of one wide kernel for each height."""

    path: Path
    places: np.ndarray

    def __call__(self, start, stop):
        table = mapped(self.path)
        ny, nx = ((length + 1) // 2 for length in table.shape[2:])
        rows = np.empty((stop - start, table.shape[1], ny, nx), "float32")
        for row, (height, j, i) in zip(rows, self.places[start:stop], strict=True):
            row[:] = table[height, :, ny - 1 - j : 2 * ny - 1 - j, nx - 1 - i : 2 * nx - 1 - i]
        return rows.reshape(stop - start, -1)


@functools.cache
def mapped(path):
    return np.load(path, mmap_mode="r")


def tabulated_gravity(folder, stations, shape, heights=8):
    """Workload G on any grid, with its rows cut from a table, which is quicker than any disk."""
    survey = ts.problems.gravity_survey(1, shape=shape)
    grid, (_, ny, nx) = survey.A.grid, shape
    upward, northing, easting = grid.edges
    wide = [
        (edges[1] - edges[0]) * (np.arange(2 * n) - n + 0.5)
        for edges, n in [(northing, ny), (easting, nx)]
    ]
    levels, path = np.linspace(10, 20, heights), folder / f"table{'x'.join(map(str, shape))}.npy"
    if not path.exists():
        kernel = ts.problems.gravity(
            (0 * levels, 0 * levels, levels), ts.Grid.from_edges(upward, *wide)
        )
        table = np.concatenate([block.load().values for block in kernel._blocks])
        np.save(path, table.reshape(heights, *kernel.grid.shape))
    rng = np.random.default_rng(0)
    chosen = rng.choice(heights * ny * nx, stations, replace=False)
    places = np.column_stack(np.unravel_index(chosen, (heights, ny, nx)))
    A = ts.from_rows(
        TableRows(path, places), shape=(stations, grid.columns), dtype="float32", grid=grid
    )
    where = grid.centers[2][places[:, 2]], grid.centers[1][places[:, 1]], levels[places[:, 0]]
    b, sigma = add_noise(buried_blocks(np.column_stack(where), grid)[1], 0.01, rng)
    return dataclasses.replace(survey, A=A, b=b, sigma=sigma)
