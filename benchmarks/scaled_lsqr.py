"""SciPy's LSQR on a workload's objective, with scaled columns, and the exact minimum by LAPACK."""

from dataclasses import dataclass

import numpy as np
import scipy.linalg
import scipy.sparse
from scipy.sparse.linalg import LinearOperator, lsqr

import terasolve as ts
from benchmarks.harness import timed


class Squares:
    """A workload's objective, as ‖K v − d‖² + damping ‖weights · v‖² + ‖L v‖² in v = x − prior.

    K is ``matrix`` over sigma, without the ``dropped`` rows. The matrix is an array, a sparse
    matrix or an operator.
    """

    def __init__(self, workload, matrix, dropped=()):
        options, (m, n) = workload.options, matrix.shape
        self.matrix, self.damping = matrix, options["damping"]
        self.precision = np.ones(m) / options["sigma"]
        self.precision[np.asarray(dropped, int)] = 0
        self.weights = np.ones(n) * options.get("weights", 1.0)
        self.prior = np.ones(n) * options.get("prior", 0.0)
        self.d = self.precision * (workload.b - (matrix @ self.prior if self.prior.any() else 0))
        self.L = scipy.sparse.csr_array((0, n))
        if smoothing := options.get("smoothing"):
            kind = options.get("roughness", "gradient")
            self.L = smoothing**0.5 * ts.roughness(workload.A.grid, kind)

    def error(self, x, exact):
        """The distance that ``rtol`` is about: that of weights · (x − prior), over its size."""
        miss, whole = (np.linalg.norm(self.weights * v) for v in (x - exact, exact - self.prior))
        return miss / whole

    def minimum(self):
        """By Cholesky in double precision, for a sparse and tall matrix or a dense and wide one."""
        if scipy.sparse.issparse(self.matrix):
            K = scipy.sparse.diags_array(self.precision) @ self.matrix
            hessian = (K.T @ K + self.L.T @ self.L).toarray()
            hessian += np.diag(self.damping * self.weights**2)
            return self.prior + scipy.linalg.solve(hessian, K.T @ self.d, assume_a="pos")
        assert not self.L.nnz
        K = self.matrix * self.precision[:, None]
        K /= self.weights
        gram = K @ K.T + self.damping * np.eye(len(K))
        return self.prior + K.T @ scipy.linalg.solve(gram, self.d, assume_a="pos") / self.weights

    def squared_norms(self, rows, first=0):
        """Of the columns of K within these rows, which begin at row ``first``."""
        squares = self.precision[first : first + rows.shape[0]] ** 2
        if scipy.sparse.issparse(rows):
            return squares @ rows.power(2)
        return np.einsum("i,ij,ij->j", squares.astype(rows.dtype), rows, rows)

    def lsqr(self, iterations, squared_norms=None):
        """The model after so many iterations.

        Given the ``squared_norms`` of K's columns, the columns of all terms together are scaled to
        unit norm. Otherwise they are divided by the weights, which leaves LSQR its own damping.
        """
        matrix, L, (m, n) = self.matrix, self.L, self.matrix.shape
        diagonal, damp, scales = np.zeros(0), self.damping**0.5, 1 / self.weights
        if squared_norms is not None:
            squares = squared_norms + self.damping * self.weights**2 + L.power(2).sum(axis=0)
            scales = 1 / np.sqrt(squares)
            diagonal, damp = (damp * self.weights if damp else diagonal), 0.0

        # Products are in the matrix's own precision, so that it is never copied.
        def forward(z):
            v = scales * z
            image = self.precision * (matrix @ v.astype(matrix.dtype))
            return np.concatenate([image, diagonal * v[: diagonal.size], L @ v])

        def adjoint(y):
            data, held, rough = np.split(y, [m, m + diagonal.size])
            v = matrix.T @ (self.precision * data).astype(matrix.dtype) + L.T @ rough
            v[: diagonal.size] += diagonal * held
            return scales * v

        target = np.concatenate([self.d, np.zeros(diagonal.size + L.shape[0])])
        stacked = LinearOperator((target.size, n), forward, adjoint, dtype=float)
        z = lsqr(stacked, target, damp, atol=0, btol=0, conlim=0, iter_lim=iterations)[0]
        return self.prior + scales * z


@dataclass(frozen=True)
class Run:
    """One run of LSQR, with the time that it took to find its scaling."""

    scaling: str
    iterations: int
    seconds: float
    error: float


def quickest_run(problem, exact, wanted, most_seconds, best_time):
    """The quickest run that comes within ``wanted`` of the exact model, of both scalings.

    The iterations are found to 6 %, at no cost to LSQR. If no run gets there within
    ``most_seconds``, the one that comes nearest is returned. ``best_time`` times the final run, as
    it does the other side's.
    """

    def run(scaling, iterations, clock=timed):
        def solve():
            norms = problem.squared_norms(problem.matrix) if scaling == "unit columns" else None
            return problem.lsqr(iterations, norms)

        seconds, x = clock(solve)
        return Run(scaling, iterations, seconds, problem.error(x, exact))

    def search(scaling, most_seconds):
        best = run(scaling, 4)
        while best.error > wanted:
            if best.seconds > most_seconds:
                return best
            best = run(scaling, 2 * best.iterations)
        too_few = best.iterations // 2
        while best.iterations - too_few > max(1, best.iterations // 16):
            middle = run(scaling, (too_few + best.iterations) // 2)
            best, too_few = (
                (middle, too_few) if middle.error <= wanted else (best, middle.iterations)
            )
        return run(scaling, best.iterations, best_time)

    first = search("columns over the weights", most_seconds)
    second = search("unit columns", min(first.seconds, most_seconds))
    return min(first, second, key=lambda own: (max(own.error, wanted), own.seconds))
