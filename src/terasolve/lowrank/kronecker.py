"""`kronecker`: a matrix as a sum of Kronecker products, by sketching (Hogue, 2020, §6.3).

Written with each of its blocks as one row, the matrix has those products as its singular triplets
(Van Loan and Pitsianis, 1993). One pass sketches the range of that rearrangement, and a second
projects on it. All parts of the columns share both.
"""

import functools
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np
from distributed import Client

from terasolve import checks
from terasolve.arrays import Array, DType, double_dtype, norm
from terasolve.cluster.dask_runner import choose_runner
from terasolve.cluster.memory import MemoryLike
from terasolve.cluster.runner import Runner
from terasolve.errors import TerasolveError, warn
from terasolve.lowrank.plan import sketch_width
from terasolve.lowrank.sketch import PROBES
from terasolve.operators.block import Rows
from terasolve.operators.explicit import explicit_blocks
from terasolve.operators.inheritance import Inheritance
from terasolve.operators.kronecker import KIND, Kronecker
from terasolve.operators.passes import Placed
from terasolve.operators.row_sums import Ranges, ranges_of, sums_of
from terasolve.operators.sources import MatrixLike
from terasolve.operators.sparse import dense_values
from terasolve.operators.writing import input_operator, output_location
from terasolve.store.location import PathLike, StorageOptions
from terasolve.store.manifest import drafting

#: The rank that a search for ``tol`` tries first, and the dropped terms kept for the model error.
_FIRST_RANK, _TAIL = 16, 2


def kronecker(
    A: MatrixLike,
    store: PathLike,
    *,
    block: Sequence[int],
    rank: int | None = None,
    tol: float | None = None,
    parts: int = 1,
    seed: int = 0,
    storage_options: StorageOptions = None,
    client: Client | None = None,
    memory: MemoryLike = None,
) -> Kronecker:
    """Approximate a matrix by Σ B ⊗ D into a Zarr store, in two passes.

    It suits rows and columns that both lie on regular grids.

    Parameters
    ----------
    A : operator, matrix or path
    store : path or URL
    block : (int, int)
        The shape of each D: the stations and the cells along the fastest axis, say.
    rank : int, optional
        The number of terms. With ``tol``, the most that may be used.
    tol : float, optional
        The relative Frobenius error to reach. Each doubling of the rank takes two more passes.
    parts : int
        Cut the columns into so many equal runs, such as layers, each with terms of its own.
    seed, storage_options, client, memory
        As in `svd`.

    Returns
    -------
    Kronecker
        An operator with its measured ``error``.

    Examples
    --------
    >>> A = np.kron([[1.0, 2.0], [3.0, 4.0]], np.eye(3))
    >>> K = kronecker(A, "K.zarr", block=(3, 3), tol=1e-10)
    >>> K.rank, K.error < 1e-14
    (1, True)
    """
    operator, size = input_operator(A, store, storage_options), checks.matrix_shape(block)
    (m, n), parts = operator.shape, checks.integer("parts", parts)
    if m % size[0] or n % (parts * size[1]):
        raise TerasolveError(
            f"Blocks of {size} do not tile a {m:,} x {n:,} matrix in {parts} part(s)."
        )
    if rank is None and tol is None:
        raise TerasolveError("Give kronecker a rank, or a tol to find the rank from.")
    tol = None if tol is None else checks.number("tol", tol, below=1)
    layout = _Layout(
        parts,
        (m // size[0], n // parts // size[1]),
        size,
        double_dtype(operator.dtype),
        ranges_of(operator.grid),
    )
    most = min(layout.outer[0] * layout.outer[1], size[0] * size[1])
    if rank is not None and checks.integer("rank", rank) > most:
        raise TerasolveError(f"rank={rank} is more terms than such blocks can need: {most:,}.")
    placed, runner = explicit_blocks(operator, choose_runner(client, memory), dense=True, held=True)
    rng, limit = np.random.default_rng(checks.integer("seed", seed, least=0)), rank or most
    tried, passes = min(_FIRST_RANK, limit) if tol else limit, 0
    root = output_location(store, storage_options, operator)
    with drafting(root, KIND, operator._origin.locations, operator._origin.pinned()) as draft:
        while True:
            B, D, errors, sums = _sketch(
                layout, placed, runner, sketch_width(tried, None, most), rng
            )
            passes += 2
            enough = np.flatnonzero(errors[1 : limit + 1] <= (tol or -1))
            if enough.size or tried == limit:
                break
            tried = min(2 * tried, limit)
        kept = int(enough[0]) + 1 if enough.size else limit
        arrays = {
            "B": B[:, : kept + _TAIL].astype(operator.dtype),
            "D": D[:, : kept + _TAIL].astype(operator.dtype),
        }
        facts = {
            "shape": operator.shape,
            "dtype": operator.dtype.name,
            "options": {"rank": rank, "tol": tol, "seed": seed},
            "rank": kept,
            "error": float(errors[kept]),
            "passes": passes,
        }
        inheritance = Inheritance.of(operator, from_entries=True, runner=runner)
        inherited, tables = inheritance.with_all_sums(operator, sums, runner).stored()
        result = Kronecker(draft.commit(facts | inherited, operator.grid, arrays | tables, 0))
    if tol is not None and result.error > tol:
        warn(f"At rank {kept:,} the error is {result.error:.2g}, still above tol={tol:g}.")
    return result


@dataclass(frozen=True)
class _Layout:
    """The shapes of B and D. A sketch holds (parts, *shape, vectors) on either side."""

    parts: int
    outer: tuple[int, int]
    inner: tuple[int, int]
    dtype: DType
    #: The ranges of columns over which the rows are summed.
    summed: Ranges

    def forward(self, X: Array, item: Placed) -> Array:
        """This block's share of the sketch and then of the row sums, flat and end to end."""
        Y, loaded = np.zeros((self.parts, *self.outer, X.shape[-1]), self.dtype), item.load()
        for i, own, rows in self._rearranged(item, loaded):
            Y[:, i] = rows @ X[:, own].reshape(self.parts, -1, X.shape[-1])
        sums = np.zeros((self.outer[0] * self.inner[0], len(self.summed)), self.dtype)
        sums[item.start : item.stop] = sums_of(loaded, self.summed, self.dtype)
        return np.concatenate([Y.ravel(), sums.ravel()])

    def adjoint(self, Y: Array, item: Placed) -> Array:
        Z = np.zeros((self.parts, *self.inner, Y.shape[-1]), self.dtype)
        for i, own, rows in self._rearranged(item, item.load()):
            Z[:, own] += (rows.conj().swapaxes(1, 2) @ Y[:, i]).reshape(Z[:, own].shape)
        return Z

    def _rearranged(self, item: Placed, loaded: Rows) -> Iterator[tuple[int, slice, Array]]:
        """For each row of B that a block meets: the rows of D that it has, and their entries."""
        values, height = dense_values(loaded), self.inner[0]
        for i in range(item.start // height, -(-item.stop // height)):
            start, stop = max(i * height, item.start), min((i + 1) * height, item.stop)
            rows = values[start - item.start : stop - item.start]
            rows = rows.reshape(len(rows), self.parts, self.outer[1], -1).transpose(1, 2, 0, 3)
            flat = np.ascontiguousarray(rows, self.dtype).reshape(*rows.shape[:2], -1)
            yield i, slice(start - i * height, stop - i * height), flat


def _sketch(
    layout: _Layout, placed: Sequence[Placed], runner: Runner, width: int, rng: np.random.Generator
) -> tuple[Array, Array, Array, Array]:
    """B, D, the relative error with each number of terms from 0, and the row sums."""
    parts, vectors = layout.parts, width + PROBES
    entries = parts * vectors * (np.prod(layout.outer) + np.prod(layout.inner))
    for where in (runner, runner.here):
        needed = int((3 * where.budget.threads + 2) * entries * layout.dtype.itemsize)
        if needed > where.spare:
            raise where.budget.refuse(f"A sketch of {width:,} terms", needed, where.spare)
    X = rng.standard_normal((parts, *layout.inner, vectors))
    both = runner.total(functools.partial(layout.forward, X), placed, "sketch")
    Y, sums = np.split(both, [parts * np.prod(layout.outer) * vectors])
    Y = Y.reshape(parts, -1, vectors)
    Q = np.linalg.qr(Y[..., :width])[0]
    Z = runner.total(
        functools.partial(layout.adjoint, Q.reshape(parts, *layout.outer, -1)), placed, "project"
    )
    V, s, W = np.linalg.svd(Z.reshape(parts, -1, width), full_matrices=False)
    B, D = (Q @ W.conj().swapaxes(1, 2) * s[:, None]).swapaxes(1, 2), V.conj().swapaxes(1, 2)
    missed = norm(
        Y[..., width:] - B.swapaxes(1, 2) @ (D @ X.reshape(parts, -1, vectors)[..., width:])
    )
    tails = np.cumsum(np.append(np.sum(s**2, axis=0), missed**2 / PROBES)[::-1])[::-1]
    shaped = B.reshape(parts, width, *layout.outer), D.reshape(parts, width, *layout.inner)
    return *shaped, np.sqrt(tails / (tails[0] or 1.0)), sums.reshape(-1, len(layout.summed))
