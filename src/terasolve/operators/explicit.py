"""The entries of any operator, for writing or compressing them."""

from dataclasses import dataclass

import numpy as np

from terasolve.arrays import DType, adjoint_of
from terasolve.cluster.runner import Runner
from terasolve.operators.block import TARGET_BYTES, Basis, Block, Rows, Source, row_ranges
from terasolve.operators.dense import DenseRows
from terasolve.operators.operator import Operator
from terasolve.operators.passes import Placed
from terasolve.operators.sparse import SparseRows


def explicit_blocks(
    operator: Operator, runner: Runner, *, dense: bool = False, held: bool = False
) -> tuple[list[Placed], Runner]:
    """Blocks that load as dense or sparse rows of the matrix itself, and where they can run.

    With ``dense``, each is small enough to be made dense. Spilled blocks take their rows along, so
    they go through `Runner.map` a few at a time. ``held`` says that workers get whole shares.
    """
    blocks: list[Block] = []
    origin, bound = operator._origin, {}
    pairs = zip(operator._blocks, operator._bases, strict=True)
    parts = [(part, basis) for whole, basis in pairs for part in whole.as_entries()]
    travel = all(
        block.explicit if basis is None else getattr(basis, "nbytes", np.inf) <= runner.budget.block
        for block, basis in parts
    )
    if not (travel and origin.portable) or (held and origin.spilled):
        runner = runner.here
    for block, basis in parts:
        if basis is None and block.explicit:
            row_bytes = operator.shape[1] * operator.dtype.itemsize
            fits = not dense or block.shape[0] * row_bytes <= min(TARGET_BYTES, runner.budget.block)
            blocks += (
                [block] if fits else row_ranges(_Densified(block, block.shape, operator.dtype))
            )
            continue
        if basis is not None and id(basis) not in bound:
            bound[id(basis)] = basis.bind(runner) if runner is runner.here else basis
        shape = block.shape[0], operator.shape[1]
        blocks += row_ranges(_Expanded(block, bound.get(id(basis)), shape, operator.dtype))
    return Operator(blocks, operator.grid, operator.dtype, origin)._placed(runner)[0], runner


@dataclass
class _Expanded(Source):
    """Rows found as the adjoint's answer to unit vectors."""

    block: Block
    basis: Basis | None
    shape: tuple[int, int]
    dtype: DType

    def read(self, start: int, stop: int) -> Rows:
        units = np.eye(self.shape[0], stop - start, -start, dtype=self.dtype)
        columns = np.zeros((self.block.shape[1], stop - start), self.dtype)
        self.block.load().add_adjoint(units, columns)
        if self.basis is not None:
            columns = self.basis.adjoint(columns)
        return DenseRows(np.ascontiguousarray(adjoint_of(columns)))

    def bytes_in(self, start: int, stop: int) -> int:
        return (stop - start) * max(self.shape) * self.dtype.itemsize

    def part(self, start: int, stop: int) -> tuple[Source, int]:
        shape = stop - start, self.shape[1]
        return _Expanded(self.block.cut(start, stop), self.basis, shape, self.dtype), 0


@dataclass
class _Densified(Source):
    """A block's rows, a few at a time, as an array."""

    block: Block
    shape: tuple[int, int]
    dtype: DType

    def read(self, start: int, stop: int) -> Rows:
        rows = self.block.cut(start, stop).load()
        return DenseRows(rows.to_scipy().toarray()) if isinstance(rows, SparseRows) else rows

    def part(self, start: int, stop: int) -> tuple[Source, int]:
        return _Densified(self.block.cut(start, stop), (stop - start, self.shape[1]), self.dtype), 0
