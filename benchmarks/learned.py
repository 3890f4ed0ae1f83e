"""Learned bases on an octree and on a grid that hills cut, against wavelets."""

import functools

import terasolve as ts
from benchmarks.compressing import read_with_zarr
from benchmarks.harness import Line, at_least, at_most, fresh, timed, workers
from benchmarks.hills import workload_H, workload_O
from benchmarks.workloads import stored


def kept(M):
    """Also names the bases that were chosen."""
    size = f"{M._store.nbytes / 1e6:.1f} MB at {M.error:.2%}"
    return f"`{M._facts()['wavelet']}` {M.nnz / M.shape[0]:,.0f} a row, {size}"


def meshes(folder):
    computed, weights = workload_O()
    path, (m, n) = stored(computed, folder / "O.zarr"), computed.shape

    def compress(A, **options):
        return ts.compress(A, fresh(folder / "M.zarr"), tol=0.01, weights=weights, **options)

    with workers():
        A = ts.open_matrix(path, grid=computed.grid)
        plain = kept(compress(A, wavelet="cdf97"))
        ours, M = timed(functools.partial(compress, A), 2)
        zarrs = timed(lambda: read_with_zarr(path), 2)[0]
        work = f"entries kept at 1 %, O, {m:,} × {n:,}"
        yield at_least(work, kept(M), plain, m * n / M.nnz, 80, "fewer than all")
        M = compress(ts.open_matrix(path))
        yield at_least("the same with no centres", kept(M), "", m * n / M.nnz, 80, "fewer than all")
        beside = f"reading with zarr-python {zarrs:.1f} s"
        yield at_most("compress, O", f"{ours:.1f} s", beside, ours / zarrs, 2, "the time")

        A, weights = workload_H()
        (ours, M), work = (
            timed(lambda: compress(A)),
            f"entries kept at 1 %, H, {m:,} × {A.shape[1]:,}",
        )
        text, (theirs, plain) = kept(M), timed(lambda: compress(A, wavelet="cdf97"))
        yield at_least(work, text, kept(plain), plain.nnz / M.nnz, 3, "fewer than with wavelets")
        result = f"{theirs / ours:.1f}× faster"
        yield Line("computing and compressing H", f"{ours:.0f} s", f"{theirs:.0f} s", result)
