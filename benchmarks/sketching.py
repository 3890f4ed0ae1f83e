"""Compressing and factoring workload G, against Dask's own randomized SVD."""

import dask
import dask.array
import numpy as np

import terasolve as ts
from benchmarks.harness import at_least, timed, workers
from benchmarks.workloads import stored_G

RANK = 128


def dask_svd(path):
    # One graph for all three factors: quicker here than compute=True, which reads A again.
    factors = dask.array.linalg.svd_compressed(
        dask.array.from_zarr(path), RANK, n_power_iter=2, seed=0
    )
    return dask.compute(*factors)[1]


def exact_singular_values(path):
    A, gram = dask.array.from_zarr(path).compute(scheduler="threads"), 0.0
    for start in range(0, A.shape[1], 4096):
        part = A[:, start : start + 4096].astype(float)
        gram = gram + part @ part.T
    return np.sqrt(np.linalg.eigvalsh(gram)[::-1][:RANK])


def compress_and_svd(folder):
    survey, path = stored_G(folder, 2048)
    exact = exact_singular_values(path)
    A = ts.open_matrix(path, grid=survey.A.grid)

    def both():
        M = ts.compress(A, folder / "M.zarr", tol=0.01, weights=survey.weights)
        return ts.svd(M, folder / "S.zarr", rank=RANK).s

    def describe(seconds, s):
        return f"{seconds:.1f} s, σ within {np.abs(s / exact - 1).max():.1%}"

    with workers():
        peer = timed(lambda: dask_svd(path), 2)
        ours = timed(both, 2)
        direct = timed(lambda: ts.svd(A, folder / "S.zarr", rank=RANK).s, 2)
    against = f"`svd_compressed` {describe(*peer)}"
    yield at_least(
        "compress plus svd, G, m = 2,048", describe(*ours), against, peer[0] / ours[0], 3
    )
    yield at_least(
        "svd of uncompressed G, m = 2,048", describe(*direct), against, peer[0] / direct[0], 2.5
    )
