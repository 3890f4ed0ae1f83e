"""Independent answers, from dense LAPACK."""

import contextlib
import copy
import os
import signal
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import scipy.linalg
import scipy.optimize
import scipy.sparse

import terasolve as ts


def distance(found, expected):
    return np.linalg.norm(found - expected) / np.linalg.norm(expected)


def random(rng, shape, dtype="float64"):
    values = rng.standard_normal(shape)
    if np.dtype(dtype).kind == "c":
        values = values + 1j * rng.standard_normal(shape)
    return values.astype(dtype)


def with_spectrum(rng, m, n, s, dtype="float64"):
    wide = np.result_type(dtype, "float64")
    U, V = (np.linalg.qr(random(rng, (size, len(s)), wide))[0] for size in (m, n))
    return ((U * s) @ V.conj().T).astype(dtype)


def dense(operator):
    """The rows that a source's blocks load."""
    with ThreadPoolExecutor(2) as pool:
        return np.concatenate(list(pool.map(lambda block: block.load().values, operator._blocks)))


def entries(operator, rows=None):
    """Rows of an operator, from its adjoint."""
    rows = np.arange(operator.shape[0]) if rows is None else rows
    units = np.zeros((operator.shape[0], len(rows)), operator.dtype)
    units[rows, np.arange(len(rows))] = 1
    return (operator.H @ units).conj().T


def row_errors(M, matrix, weights=1.0):
    errors = []
    for rows in np.array_split(np.arange(len(matrix)), -(-len(matrix) // 256)):
        exact = matrix[rows] / np.asarray(weights, float)
        missed = np.linalg.norm(entries(M, rows) / weights - exact, axis=1)
        errors.append(missed / np.maximum(np.linalg.norm(exact, axis=1), 1e-300))
    return np.concatenate(errors)


def gram(matrix, weights=1.0):
    """A diag(1/w²) Aᵀ in double precision."""
    weights = np.broadcast_to(weights, matrix.shape[1]).astype(float)
    total = 0.0
    for start in range(0, matrix.shape[1], 8192):
        part = matrix[:, start : start + 8192] / weights[start : start + 8192]
        total = total + part @ part.T
    return total


def singular_values(matrix):
    return np.sqrt(np.maximum(np.linalg.eigvalsh(gram(matrix))[::-1], 0))


def tikhonov(A, b, damping, sigma=1.0, weights=1.0, prior=0.0, smoothing=0.0, roughness=None):
    """The objective as one stacked least-squares problem."""
    A = A.toarray() if scipy.sparse.issparse(A) else np.asarray(A)
    A = A.astype(np.result_type(A, "float64"))
    m, n = A.shape
    sigma, prior = np.broadcast_to(sigma, m), np.broadcast_to(prior, n)
    stacked = [A / sigma[:, None], np.sqrt(damping) * np.diag(np.broadcast_to(weights, n))]
    if smoothing:
        stacked.append(np.sqrt(smoothing) * scipy.sparse.csr_array(roughness).toarray())
    stacked = np.vstack(stacked)
    data = np.concatenate([(b - A @ prior) / sigma, np.zeros(len(stacked) - m)])
    return prior + scipy.linalg.lstsq(stacked, data)[0]


class WideTikhonov:
    """The damped solution of a wide problem for any damping, from A diag(1/w²) Aᵀ."""

    def __init__(self, matrix, b, sigma, weights):
        self.matrix, self.sigma, self.weights = matrix, sigma, weights
        self.values, self.vectors = np.linalg.eigh(gram(matrix, weights) / sigma**2)
        self.data = self.vectors.T @ (b / sigma)

    def rescaled(self, sigma):
        other = copy.copy(self)
        ratio = self.sigma / sigma
        other.sigma, other.values, other.data = sigma, self.values * ratio**2, self.data * ratio
        return other

    def chi2(self, damping):
        return np.mean((damping * self.data / (self.values + damping)) ** 2)

    def damping_for_fit(self):
        top = np.log(self.values[-1])
        return np.exp(scipy.optimize.brentq(lambda t: self.chi2(np.exp(t)) - 1, top - 35, top + 5))

    def model(self, damping):
        y = self.vectors @ (self.data / (self.values + damping)) / self.sigma
        parts = np.array_split(np.arange(len(y)), 32)
        return sum(y[rows] @ self.matrix[rows].astype(float) for rows in parts) / self.weights**2


class CountedRows:
    """A ``make_rows`` that records, in a file, every row that any process asks for."""

    def __init__(self, make_rows, m):
        self.make_rows, self.m, self.log = make_rows, m, Path("rows-read.log").resolve()
        self.log.write_text("")

    def __call__(self, start, stop):
        with self.log.open("a") as file:
            file.write(f"{stop - start}\n")
        return self.make_rows(start, stop)

    def reset(self):
        self.log.write_text("")

    @property
    def passes(self):
        return sum(map(int, self.log.read_text().split())) / self.m


def counted(matrix, grid=None, **options):
    rows = CountedRows(lambda start, stop: matrix[start:stop], matrix.shape[0])
    return ts.from_rows(rows, shape=matrix.shape, dtype=matrix.dtype, grid=grid, **options), rows


def own_process(start, stop):
    """Rows that say which process computed them."""
    return np.full((stop - start, 1), float(os.getpid()))


def fatal_rows(matrix, trigger):
    """Rows whose process is killed halfway down, once for each time ``trigger`` is made."""

    def make_rows(start, stop):
        if start >= len(matrix) // 2:
            with contextlib.suppress(FileNotFoundError):
                trigger.unlink()
                os.kill(os.getpid(), signal.SIGKILL)
        return matrix[start:stop]

    return make_rows
