"""Cross approximation of a Born matrix, beside Solovyev and Tordeux (2015, §4)."""

import numpy as np
import scipy.linalg

import terasolve as ts
from benchmarks.harness import Line, at_least, timed
from terasolve.cluster.threads import side_by_side

TOL = 1e-6


def born_matrix(shrink):
    """One source, 2,900 receivers on a line and 10 frequencies; 360 × 20 cells in a section."""
    length = 7200 / shrink
    grid = ts.Grid.from_edges(
        np.linspace(-200, -600, 21), [-10, 10], np.linspace(0, length, 360 // shrink + 1)
    )
    line = np.linspace(0, length, 2900 // shrink), 0.0, 0.0
    A = ts.problems.born([[length / 2, 0, 0]], line, np.linspace(6, 30, 10), grid, velocity=2000)
    return np.concatenate(side_by_side(lambda block: block.load().values, A._blocks, 2))


def at_the_papers_size(folder):
    A = born_matrix(1)
    ts.svd(A[:100, :100], tol=TOL, method="cross")
    seconds, S = timed(lambda: ts.svd(A, tol=TOL, method="cross", memory="16GB"))
    other, R = timed(
        lambda: ts.svd(A, rank=S.rank, oversampling=200, power_iterations=0, memory="16GB")
    )
    found = [(S.s, S.U, S.Vt), (R.s, R.U, R.Vt)]
    # The transpose is in Fortran order, so LAPACK needs no copy of it.
    peer, (V, s, U) = timed(
        lambda: scipy.linalg.svd(A.T, False, overwrite_a=True, check_finite=False)
    )
    work = f"{A.shape[0]:,} × {A.shape[1]:,} complex, rank {S.rank:,}"
    yield at_least(
        work,
        f"{seconds:.0f} s",
        f"LAPACK's gesdd {peer:.0f} s; the paper gains 14.7×",
        peer / seconds,
        10,
    )
    yield Line(
        "the randomized SVD, told that rank",
        f"{other:.0f} s, {R.passes} passes",
        "",
        f"{peer / other:.1f}× faster",
    )
    for name, (values, left, right) in zip(("cross", "randomized"), found, strict=True):
        error = np.abs(values - s[: values.size]).max() / s[0]
        exact = f"{np.count_nonzero(s > TOL * s[0]):,} are over 1e-6 σ₁"
        yield Line(
            f"{name}: singular values", f"within {error:.0e} σ₁", exact, "", "≤ 1e-6", error <= TOL
        )
        for floor in (1e-3, 1e-5):
            k = np.count_nonzero(s > floor * s[0])
            angles = angle(left[:, :k], U[:k].T), angle(right[:k].T, V[:, :k])
            yield Line(
                f"{name}: subspaces of σ > {floor:.0e} σ₁",
                "U {:.0e}°, V {:.0e}°".format(*angles),
                f"{k:,} vectors",
                "",
            )


def angle(P, Q):
    """The largest, from its sine."""
    outside = P - Q @ (Q.conj().T @ P)
    return np.degrees(np.arcsin(np.linalg.eigvalsh(outside.conj().T @ outside)[-1] ** 0.5))
