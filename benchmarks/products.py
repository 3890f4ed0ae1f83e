"""Products with a compressed matrix as it is loaded, against rows of 8 bytes a coefficient."""

import functools
import tracemalloc

import numpy as np
import scipy.sparse

import terasolve as ts
from benchmarks.harness import Line, at_least, fresh, timed
from benchmarks.workloads import stored_G
from terasolve.arrays import aligned_zeros
from terasolve.cluster.runner import LocalRunner
from terasolve.operators.operator import Operator


def products(folder):
    for stations, tol in (2048, 0.001), (2048, 0.01), (8192, 0.01):
        survey, path = stored_G(folder, stations)
        A = ts.open_matrix(path, grid=survey.A.grid)
        M = ts.compress(A, fresh(folder / "M.zarr"), tol=tol, weights=survey.weights)
        loaded(M)
        tracemalloc.start()
        packed = loaded(M)
        held = tracemalloc.get_traced_memory()[0]
        tracemalloc.stop()
        entries = [block.as_entries()[0] for block in M._blocks]
        plain = loaded(Operator(entries, M.grid, M.dtype, M._origin, M._bases))
        sizes = f"{held / 1e6:.1f} MB", f"sparse rows {sum(b.nbytes for b in plain) / 1e6:.1f} MB"
        each, name = held / M.nnz, f"m = {stations:,}, `{M._facts()['wavelet']}`, `tol={tol}`"
        yield Line(f"M loaded, {name}", *sizes, f"{each:.2f} bytes a coefficient", "≤ 3", each <= 3)
        ours, peer = in_turns([fused(packed), fused(plain)])
        texts = (
            f"{1e9 * ours / M.nnz:.2f} ns a coefficient",
            f"sparse rows {1e9 * peer / M.nnz:.2f}",
        )
        yield at_least("it and its adjoint × 1 column, one core", *texts, peer / ours, 1)
    yield from many_columns(packed, plain, M.nnz)


def many_columns(packed, plain, nnz):
    width = max(block.shape[1] for block in plain)
    parts = [block.to_scipy() for block in plain]
    for part in parts:
        part.resize(part.shape[0], width)
    C = scipy.sparse.vstack(parts)
    C = scipy.sparse.csr_array(
        (C.data, C.indices.astype("int32"), C.indptr.astype("int32")), C.shape
    )
    x, y = ones(width, 128, "float32"), ones(C.shape[0], 128, "float32")

    def forward(blocks):
        return [block.forward(x[: block.shape[1]]) for block in blocks]

    def adjoint(blocks):
        total = aligned_zeros(x.shape, "float32")
        for block in blocks:
            block.add_adjoint(y[: block.shape[0]], total[: block.shape[1]])

    works = ("M × 128 columns", forward, lambda: C @ x), ("its adjoint", adjoint, lambda: C.T @ y)
    for work, product, by_scipy in works:
        rivals = [*(functools.partial(product, blocks) for blocks in (packed, plain)), by_scipy]
        ours, *peers = (256 * nnz / seconds / 1e9 for seconds in in_turns(rivals))
        for name, peer, target in zip(("sparse rows", "SciPy's CSR"), peers, (1, 3), strict=True):
            texts = f"{ours:.0f} GFLOP/s", f"{name} {peer:.1f} GFLOP/s"
            yield at_least(f"{work}, one core", *texts, ours / peer, target)


def loaded(M):
    """The blocks as one thread would hold them."""
    return [item.load() for item in M._planned(LocalRunner(), lanes=1)[0]]


def ones(rows, columns, dtype):
    """On a cache line, as in a pass."""
    array = aligned_zeros((rows * columns,), dtype).reshape(rows, columns)
    array += 1
    return array


def fused(blocks):
    x, total = (ones(max(block.shape[1] for block in blocks), 1, float) for _ in range(2))

    def run():
        for block in blocks:
            rows, columns = block.shape
            block.both_ways(x[:columns], np.ones((rows, 1)), np.zeros((rows, 1)), total[:columns])

    return run


def in_turns(functions, repeats=10):
    """The shortest time of each, run in turns so that all meet the same machine."""
    times = [[timed(function)[0] for function in functions] for _ in range(repeats)]
    return np.min(times, axis=0).tolist()
