"""Compression: against reading alone, against the paper's transform, and on sparse rows."""

import os

import dask.array
import numpy as np
import psutil
import pywt
import scipy.sparse

import terasolve as ts
from benchmarks.harness import Line, at_least, at_most, fresh, timed, workers
from benchmarks.workloads import public_data, stored_G, survey_jobs, workload_T
from terasolve.cluster.dask_runner import choose_runner
from terasolve.cluster.threads import side_by_side
from terasolve.job.inputs import read_inputs
from terasolve.job.loading import load_job


def first_entry(block):
    return float(block.load().values[0, 0])


def read_with_zarr(path):
    dask.array.from_zarr(path).map_blocks(lambda b: b[:1, :1].copy(), chunks=(1, 1)).compute()


def paper_coefficients(row):
    """The 1-D CDF 9/7 transform of a whole row, and its inverse."""
    flat, places = pywt.coeffs_to_array(pywt.wavedec(row, "bior4.4", mode="periodization"))

    def inverse(values):
        parts = pywt.array_to_coeffs(values, places, output_format="wavedec")
        return pywt.waverec(parts, "bior4.4", mode="periodization")[: row.size]

    return flat, inverse


def paper_count(row, error):
    """The fewest of those coefficients that give this relative error."""
    flat, inverse = paper_coefficients(row)
    sizes, low, high = np.sort(np.abs(flat))[::-1], 1, flat.size
    while high - low > low // 200:
        middle = (low + high) // 2
        missed = np.linalg.norm(inverse(flat * (np.abs(flat) >= sizes[middle])) - row)
        low, high = (low, middle) if missed <= error * np.linalg.norm(row) else (middle + 1, high)
    return high


def workload_G(folder):
    survey, path = stored_G(folder, 8192)
    A = ts.open_matrix(path, grid=survey.A.grid)
    nbytes = 4 * A.shape[0] * A.shape[1]

    def compress():
        return ts.compress(A, fresh(folder / "M.zarr"), tol=0.01, weights=survey.weights)

    with workers():
        two, M = timed(compress, 2)
        zarrs = timed(lambda: read_with_zarr(path), 2)[0]
        ours = timed(lambda: choose_runner().map(first_entry, A._blocks, "read"), 2)[0]
    with workers(1) as client:
        # Otherwise its reading thread would borrow the second core.
        for thread in psutil.Process(*client.run(os.getpid).values()).threads():
            os.sched_setaffinity(thread.id, {min(os.sched_getaffinity(0))})
        one = timed(compress, 2)[0]
    square = np.ones((4000, 4000), "float32")
    gemm = 2 * 4000**3 / timed(lambda: square @ square, 3)[0]
    yield Line("this machine: float32 GEMM", "", f"{gemm / 1e9:.0f} GFLOP/s", "")
    yield Line(
        "this machine: reading G",
        f"{nbytes / ours / 1e9:.2f} GB/s",
        f"zarr-python {nbytes / zarrs / 1e9:.2f} GB/s",
        "",
    )
    work, took = "compress, G, m = 8,192", f"{two:.1f} s"
    yield at_most(
        work, took, f"reading with zarr-python {zarrs:.1f} s", two / zarrs, 1.2, "the time"
    )
    yield Line(
        work, took, f"reading with our own decoder {ours:.1f} s", f"{two / ours:.2f}× the time"
    )
    yield at_least("two workers against one, a core each", took, f"{one:.1f} s", one / two, 1.7)

    size = f"{nbytes / M.ratio / 1e6:.1f} MB at {M.error:.2%}"
    rows = dask.array.from_zarr(path)[::128].compute(scheduler="threads") / survey.weights
    paper = 8 * A.shape[0] * np.mean([paper_count(row, M.error) for row in rows])
    beside = f"1-D CDF 9/7 in CSR {paper / 1e6:,.0f} MB (from 64 rows)"
    yield at_least("stored size, `tol=0.01`", size, beside, paper * M.ratio / nbytes, 10, "smaller")


def ratio(folder, work, A, weights=None, target=None):
    M = ts.compress(A, fresh(folder / "M.zarr"), tol=0.01, weights=weights)
    work, stored = f"{work}, {M.shape[0]:,} × {M.shape[1]:,}", M._store.nbytes / 1e6
    sizes = f"{stored:.3g} MB at {M.error:.2%}", f"{M.ratio * stored:,.0f} MB"
    if target is None:
        return Line(work, *sizes, f"{M.ratio:,.1f}× smaller")
    return at_least(work, *sizes, M.ratio, target, "smaller")


def ratios(folder):
    """What `tol=0.01` saves on each kind of matrix that we have."""
    survey = ts.problems.gravity_survey(8192)
    yield ratio(folder, "G", survey.A, survey.weights, target=150)
    yield ratio(folder, "T", workload_T(1024))
    survey = ts.problems.gravity_survey(300, shape=(12, 24, 40))
    yield ratio(folder, "a small G", survey.A, survey.weights)
    if not public_data().is_dir():
        return
    for path in survey_jobs(folder):
        file = load_job(path, None)
        inputs = read_inputs(file)
        yield ratio(folder, file.job.report.title, inputs.A, inputs.weights)
    rays = ts.open_matrix(public_data() / "sw_australia_5s" / "jacobian.npz")
    yield ratio(folder, "Australian rays (Magrini et al., 2023), with no grid", rays)


def sparse_rows(folder):
    computed = workload_T(1024)
    matrix = scipy.sparse.vstack(side_by_side(lambda b: b.load().to_scipy(), computed._blocks, 2))
    A = ts.convert(ts.open_matrix(matrix, grid=computed.grid), fresh(folder / "T.zarr"))

    def with_pywt(row):
        flat = paper_coefficients(matrix[[row]].toarray()[0])[0]
        sizes = np.abs(flat[flat != 0])
        return np.flatnonzero(
            np.abs(flat) >= np.partition(sizes, 2 * sizes.size // 3)[2 * sizes.size // 3]
        )

    peer = timed(lambda: side_by_side(with_pywt, range(0, 1024, 16), 2), 2)[0] / 64
    with workers():
        ours, M = timed(lambda: ts.compress(A, fresh(folder / "M.zarr"), tol=0.01), 2)
        work = f"compress, T ({matrix.nnz / np.prod(matrix.shape):.2%} nonzero)"
        beside = f"`pywt` on dense rows {1e3 * peer:.1f} ms a row"
        yield at_least(work, f"{ours / 1.024:.2f} ms a row", beside, 1024 * peer / ours, 10)
        plain = ts.compress(A, fresh(folder / "W.zarr"), tol=0.01, wavelet="cdf97").nnz / 1024
        each, beside = M.nnz / 1024, f"`cdf97` {plain:,.0f}"
        result = f"{plain / each:.1f}× fewer"
        yield Line(
            "coefficients a row at 1 %", f"{each:,.0f}", beside, result, "≤ 4,000", each <= 4000
        )
        for tol in (0.001, 0.01, 0.05, 0.2):
            M = ts.compress(A, fresh(folder / "M.zarr"), tol=tol)
            result = f"{M.ratio:.1f}× fewer bytes, {matrix.nnz / M.nnz:.1f}× fewer entries"
            yield Line(
                f"T at `tol={tol}`", f"error {M.error:.2%}", "the paper: 3.3× at up to 20 %", result
            )
