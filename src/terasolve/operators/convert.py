"""Any matrix as a store of row blocks, value for value."""

import functools
from collections.abc import Iterator, Sequence
from typing import Any, Literal, overload

from distributed import Client

from terasolve import checks
from terasolve.cluster.dask_runner import choose_runner
from terasolve.cluster.forecast import Forecast
from terasolve.cluster.memory import MemoryLike, format_bytes
from terasolve.operators.block import Rows
from terasolve.operators.block_sums import BlockStore
from terasolve.operators.dense import DenseRows
from terasolve.operators.explicit import explicit_blocks
from terasolve.operators.inheritance import Inheritance
from terasolve.operators.knowledge import Knowledge
from terasolve.operators.operator import Operator, Origin
from terasolve.operators.passes import Placed
from terasolve.operators.sources import MatrixLike
from terasolve.operators.sparse import SparseRows, as_sparse
from terasolve.operators.stored import encode_exact, stored_blocks
from terasolve.operators.writing import (
    forecast_writing,
    input_operator,
    output_location,
    writing,
)
from terasolve.store.blocks import EncodedBlock
from terasolve.store.location import PathLike, StorageOptions
from terasolve.store.manifest import Store

KIND = "rows"


class StoredRows(BlockStore):
    """A matrix that `convert` wrote."""

    def __init__(self, store: Store) -> None:
        blocks = stored_blocks(store)
        origin = Origin("row-block store", (store.root,), immutable=True)
        super().__init__(blocks, store.grid, blocks[0].dtype, origin)
        self._store = store
        self._inheritance = Inheritance.restored(store.manifest, store.arrays, self.shape)

    def _knowledge(self) -> Knowledge:
        if self._inheritance.total_errors is None:
            return super()._knowledge()
        return self._knowing(self._inheritance.stands_for, None)

    def _facts(self) -> dict[str, str]:
        layouts = sorted({record["encoding"] for record in self._store.manifest["blocks"]})
        stored = format_bytes(self._store.nbytes)
        return {**super()._facts(), "layout": " and ".join(layouts), "stored size": stored}


@overload
def convert(
    A: MatrixLike, store: PathLike, *, dry_run: Literal[False] = ..., **options: Any
) -> Operator: ...
@overload
def convert(
    A: MatrixLike, store: PathLike, *, dry_run: bool, **options: Any
) -> Operator | Forecast: ...
def convert(  # type: ignore[misc]
    A: MatrixLike,
    store: PathLike,
    *,
    layout: str = "auto",
    storage_options: StorageOptions = None,
    client: Client | None = None,
    memory: MemoryLike = None,
    dry_run: bool = False,
) -> Operator | Forecast:
    """Write a matrix as a Zarr store of row blocks, with no loss, in one pass.

    Parameters
    ----------
    A : operator, matrix or path
    store : path or URL
        Must be free, or hold a store that `convert` wrote, which is then replaced.
    layout : {"auto", "dense", "sparse"}
        ``"auto"`` keeps sparse rows sparse and dense rows dense.
    storage_options, client, memory
        As in `compress`.
    dry_run : bool
        Write nothing, and return a `Forecast` of the size, memory, passes and time.

    Examples
    --------
    >>> convert(np.eye(3), "identity.zarr", layout="sparse") @ np.arange(3.0)
    array([0., 1., 2.])
    """
    operator = input_operator(A, store, storage_options)
    checks.choice("layout", layout, ("auto", "dense", "sparse"))
    root = output_location(store, storage_options, operator)
    placed, runner = explicit_blocks(
        operator, choose_runner(client, memory), dense=layout == "dense"
    )
    encode = functools.partial(_encode, layout)
    groups = [[item] for item in placed]
    if dry_run:
        return forecast_writing(groups, encode, runner)
    with writing(operator, groups, root, KIND, {"layout": layout}) as output:
        return StoredRows(output.write(groups, encode, runner, {}))


def _encode(layout: str, group: Sequence[Placed], loaded: Iterator[Rows]) -> list[EncodedBlock]:
    rows = next(loaded)
    if layout == "sparse" and isinstance(rows, DenseRows):
        rows = as_sparse(rows)
    elif layout == "dense" and isinstance(rows, SparseRows):
        rows = DenseRows(rows.to_scipy().toarray())
    return [encode_exact(rows)]
