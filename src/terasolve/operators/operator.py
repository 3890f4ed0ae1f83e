"""The operator that every matrix becomes: row blocks behind SciPy's interface."""

from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
from scipy.sparse.linalg import LinearOperator

from terasolve.arrays import Array, DType, spans
from terasolve.checks import matrix_dtype
from terasolve.cluster.dask_runner import active_client, choose_runner
from terasolve.cluster.memory import format_bytes
from terasolve.cluster.runner import Runner
from terasolve.cluster.threads import serial_blas
from terasolve.errors import TerasolveError
from terasolve.facts import Described
from terasolve.fingerprint import joint_fingerprint
from terasolve.labels import MatrixLabels
from terasolve.operators import watching
from terasolve.operators.block import Basis, Block, Rows
from terasolve.operators.dense import DenseRows
from terasolve.operators.identity import block_fingerprints
from terasolve.operators.knowledge import EXACT, Knowledge, RowCost
from terasolve.operators.packed import PackedRows
from terasolve.operators.passes import Passes, Placed, bytes_a_vector
from terasolve.operators.row_sums import Ranges, RowSums, indicators, ranges_of
from terasolve.operators.selection import selected_rows
from terasolve.operators.sparse import SparseRows
from terasolve.operators.stored import coalesced
from terasolve.operators.tables import Tables, charged
from terasolve.spaces.space import Space
from terasolve.store.location import Location
from terasolve.store.manifest import Store

#: Up to this size a pass in the caller's memory is quicker than one round trip to a cluster.
_ITERATE_HERE_BYTES = 256 << 20
#: Workers are taken to save this share of a pass at least, which bounds what the caller holds.
_LEAST_SAVED = 0.25
_RUN_BYTES = 32 << 20
#: The share of the spare memory in which blocks stay loaded by default.
_RESIDENT = 0.85


@dataclass(frozen=True)
class Origin:
    """Where an operator's rows come from, and so where its passes can run."""

    #: A few words for messages.
    kind: str
    #: The files or stores that are read.
    locations: tuple[Location, ...] = ()
    #: The rows are in the caller's memory, so passes stay there.
    in_memory: bool = False
    #: The blocks can be sent to a worker.
    portable: bool = True
    #: Some rows are in the caller's temporary files, and are read from there when a block is sent.
    spilled: bool = False
    #: The rows cannot change, so they may stay loaded from one product to the next.
    immutable: bool = False
    #: Facts about the source for ``terasolve info``.
    notes: tuple[tuple[str, str], ...] = ()
    #: The sources whose files someone else may rewrite.
    watched: tuple[watching.Watched, ...] = ()
    #: For each part that is someone else's operator, a check that it is a matrix.
    entry_checks: tuple[Callable[[], None], ...] = ()
    #: What its parts built for themselves in the caller's memory, which counts against the budget.
    tables: tuple[Tables, ...] = ()

    @classmethod
    def joined(cls, kind: str, origins: Sequence["Origin"]) -> "Origin":
        return cls(
            kind,
            tuple(location for origin in origins for location in origin.locations),
            in_memory=all(origin.in_memory for origin in origins),
            portable=all(origin.portable for origin in origins),
            spilled=any(origin.spilled for origin in origins),
            immutable=all(origin.immutable for origin in origins),
            notes=tuple(note for origin in origins for note in origin.notes),
            watched=tuple(source for origin in origins for source in origin.watched),
            entry_checks=tuple(check for origin in origins for check in origin.entry_checks),
            tables=tuple(own for origin in origins for own in origin.tables),
        )

    @property
    def stays(self) -> bool:
        """Whether passes run in the caller, since a worker cannot fetch its share by itself."""
        return self.in_memory or self.spilled or not self.portable

    @property
    def row_cost(self) -> RowCost:
        """What it takes to get a row. Someone else's operator may do anything in a product."""
        if self.in_memory and not self.entry_checks:
            return RowCost.IN_MEMORY
        return RowCost.STORED if self.locations else RowCost.COMPUTED

    def pinned(self) -> Callable[[], None]:
        """A check, for the end of a call that begins now, that the files have not changed."""
        watching.refresh(self.watched)
        return watching.pinned(self.watched)


class Operator(Described, LinearOperator):  # type: ignore[misc]
    """A matrix held as row blocks: a SciPy ``LinearOperator`` with an exact adjoint.

    `open_matrix`, `from_rows`, `compress` and `svd` return these. Each product is one pass, on
    the active Dask client if there is one. It is computed in the wider of the matrix's and the
    vector's precision. ``A[rows]`` is the operator of some of the rows.

    Attributes
    ----------
    shape : tuple of int
    dtype : numpy.dtype
    grid : Grid or Mesh
        The layout of the columns. That of an `hstack` has ``parts``.
    """

    shape: tuple[int, int]
    dtype: DType
    _store: Store | None = None

    def __init__(
        self,
        blocks: Sequence[Block],
        grid: Space,
        dtype: DType,
        origin: Origin,
        bases: Sequence[Basis | None] | None = None,
        *,
        labels: MatrixLabels | None = None,
    ) -> None:
        super().__init__(dtype, (sum(block.shape[0] for block in blocks), grid.columns))
        self.grid = grid
        self._blocks, self._origin = list(blocks), origin
        #: One entry for each block; blocks that share a basis hold the same object.
        self._bases = list(bases or [None] * len(blocks))
        self._own_labels = labels or MatrixLabels()
        self._standing: tuple[object, Passes] | None = None

    @property
    def _nbytes(self) -> int:
        """The size of all blocks once loaded."""
        return sum(block.nbytes for block in self._blocks)

    def _bytes_a_vector(self, runner: Runner) -> dict[Runner, int]:
        """In a pass of the operator's own precision, before any is made ready."""
        widths = {id(basis): b.shape[1] for b, basis in zip(self._blocks, self._bases, strict=True)}
        return bytes_a_vector(self.shape, sum(widths.values()), self.dtype, runner)

    def __getitem__(self, rows: Any) -> "Operator":
        """The operator of some rows: by a slice, by their numbers, or by a boolean mask.

        Nothing is read until the result is used, and then only the blocks that hold those rows.
        Numbers may be negative, repeated and in any order.

        Examples
        --------
        >>> A = ts.open_matrix(np.diag([1.0, 2.0, 3.0]))
        >>> A[[2, 0]] @ np.ones(3)
        array([3., 1.])
        """
        # A subset is itself an operator, so its module imports this one.
        from terasolve.operators.subset import subset

        return subset(self, selected_rows(rows, self.shape[0]))

    # Python and NumPy would otherwise take whatever has __getitem__ for a sequence.
    __iter__ = None

    def _knowledge(self) -> Knowledge:
        """What `knowledge_of` returns. This is that of an exact matrix."""
        return Knowledge(
            stands_for=EXACT,
            row_cost=self._origin.row_cost,
            own_threads=all(block.explicit for block in self._blocks),
            row_sums=RowSums(ranges_of(self.grid), self._sums_by_a_pass, from_a_pass=True),
        )

    def _labels(self) -> MatrixLabels:
        """What `labels_of` returns."""
        return self._own_labels

    def _sums_by_a_pass(self, ranges: Ranges, runner: Runner) -> Array:
        return self._product(indicators(ranges, self.shape[1], self.dtype), runner)

    def _product(self, vectors: Array, runner: Runner) -> Array:
        """A product on this runner that keeps no block loaded: one pass, if the vectors fit."""
        passes, count = self._passes(runner, resident=0), vectors.shape[1]
        batches = spans(count, passes.widest(count, vectors.dtype))
        return np.hstack([passes.forward(vectors[:, batch]) for batch in batches])

    def _copy(self) -> Self:
        """Another operator with the same blocks, whose attributes can be changed."""
        copy: Self = object.__new__(type(self))
        copy.__dict__.update(self.__dict__)
        return copy

    def _some(self, blocks: Sequence[int]) -> "Operator":
        """These blocks as a plain matrix, which knows nothing of this operator's error."""
        chosen, bases = [self._blocks[i] for i in blocks], [self._bases[i] for i in blocks]
        return Operator(chosen, self.grid, self.dtype, self._origin, bases)

    def _fingerprint(self) -> str | None:
        """A name that changes whenever the matrix does; None if that cannot be known."""
        if self._store is not None:
            return self._store.fingerprint
        if any(self._bases):
            return None
        watching.refresh(self._origin.watched)
        names = block_fingerprints(self._blocks, self._origin.watched)
        return joint_fingerprint(f"{self.shape} {self.dtype}", *names)

    def _own_threads(self) -> AbstractContextManager[None]:
        """For the length of an algorithm, leave the cores to our own threads.

        Idle BLAS threads spin, and NumPy and SciPy have a set each. Others' operators keep theirs.
        """
        return serial_blas() if self._knowledge().own_threads else nullcontext()

    def _placed(self, runner: Runner) -> tuple[list[Placed], list[Basis | None]]:
        """The blocks, cut to fit the runner's memory, and the distinct bases that they index."""
        budget = runner.budget
        bases = list({id(basis): basis for basis in self._bases}.values())
        numbers = {id(basis): number for number, basis in enumerate(bases)}
        placed, start = [], 0
        for whole, basis in zip(self._blocks, self._bases, strict=True):
            for block in whole.split(budget.block):
                # A block that cannot be divided is at least not decoded from anything larger.
                if block.nbytes > 2 * budget.block and not self._origin.in_memory:
                    what = f"A block of {block.shape[0]:,} row(s), which cannot be divided,"
                    raise budget.refuse(what, block.nbytes, 2 * budget.block)
                placed.append(Placed(block, start, numbers[id(basis)]))
                start += block.shape[0]
        return placed, bases

    def _planned(self, runner: Runner, lanes: int) -> tuple[list[Placed], list[Basis | None]]:
        """Like `_placed`, with small sparse blocks joined into about two runs for each thread."""
        placed, bases = self._placed(runner)
        most = min(_RUN_BYTES, runner.budget.block, int(0.55 * self._nbytes / lanes))
        return coalesced(placed, most), bases

    def _passes(self, runner: Runner, *, resident: float = _RESIDENT) -> Passes:
        """Get ready for passes within the runner's budget, in which the operator's tables count."""
        charge = charged(self._origin.tables, self.shape, runner)
        passes = self._ready(runner, resident)
        passes.charge = charge
        return passes

    def _ready(self, runner: Runner, resident: float) -> Passes:
        """Passes over the blocks.

        Blocks stay loaded in up to the share ``resident`` of the spare memory. A small matrix is
        then read by the workers but kept here, since it is cheaper to move than the vectors.
        """
        here, wanted, unchanged = runner.here, runner, self._origin.pinned()
        if self._origin.stays:
            runner = here
        small = self._nbytes <= min(self._quicker_here(runner), resident * here.spare)
        lanes = here.budget.threads if small else runner.workers * runner.budget.threads
        placed, bases = self._planned(runner, lanes)
        if small and runner is not here:
            loaded = runner.map(Placed.load, placed, "load")
            pairs = zip(placed, loaded, strict=True)
            placed, runner = [replace(item, block=Loaded(rows)) for item, rows in pairs], here
        bases = [basis and basis.bind(wanted) for basis in bases]
        # Blocks in memory are views, which cost nothing to keep.
        share = None if self._origin.in_memory else resident
        return Passes(placed, bases, self.shape, self.dtype, runner, share, unchanged)

    def _quicker_here(self, runner: Runner) -> float:
        """The size up to which passes are quicker in the caller than on this runner."""
        if not any(getattr(block, "packed", False) for block in self._blocks):
            return _ITERATE_HERE_BYTES
        # Packed rows are cheap to fetch, and workers save only the time of their extra threads.
        saved = 1 - runner.here.budget.threads / (runner.workers * runner.budget.threads)
        return _ITERATE_HERE_BYTES / max(saved, _LEAST_SAVED)

    def _product_passes(self) -> Passes:
        """For ``A @ x``, which has no ``memory=`` that tables could be refused under."""
        client = active_client()
        if not self._origin.immutable:
            return self._ready(choose_runner(client), 0)
        key = None if client is None else client.id
        if self._standing is None or self._standing[0] != key:
            self._standing = key, self._ready(choose_runner(client), _RESIDENT)
        return self._standing[1]

    def _matmat(self, x: Array) -> Array:
        return self._product_passes().forward(_numeric(x))

    def _rmatmat(self, y: Array) -> Array:
        return self._product_passes().adjoint(_numeric(y))

    def _rmatvec(self, y: Array) -> Array:
        return self._rmatmat(y.reshape(-1, 1))

    def __getstate__(self) -> dict[str, Any]:
        return {**self.__dict__, "_standing": None}

    def _facts(self) -> dict[str, str]:
        """What `repr` and ``terasolve info`` show."""
        facts = {
            "kind": self._origin.kind,
            "shape": f"{self.shape[0]:,} x {self.shape[1]:,} {self.dtype}",
            "grid": repr(self.grid).strip("<>").removeprefix("Grid "),
            "blocks": f"{len(self._blocks):,}",
        }
        if self._nbytes:
            facts["loaded size"] = format_bytes(self._nbytes)
        return facts | dict(self._origin.notes)


@dataclass(frozen=True)
class Loaded(Block):
    """A block that is already in memory."""

    rows: Rows

    @property
    def shape(self) -> tuple[int, int]:
        return self.rows.shape

    @property
    def nbytes(self) -> int:
        return self.rows.nbytes

    @property
    def explicit(self) -> bool:
        return isinstance(self.rows, DenseRows | SparseRows | PackedRows)

    def load(self) -> Rows:
        return self.rows


def _numeric(vectors: Any) -> Array:
    array = np.asarray(vectors.toarray() if hasattr(vectors, "toarray") else vectors)
    if array.shape[1] == 0:
        raise TerasolveError("There are no vectors to multiply: the array has no columns.")
    return array.astype(matrix_dtype(array.dtype), copy=False)
