"""``A[rows]``: the operator of some of another's rows. Nothing is read until it is used."""

from dataclasses import replace

import numpy as np

from terasolve.arrays import Array
from terasolve.cluster.runner import Runner
from terasolve.fingerprint import fingerprint, joint_fingerprint
from terasolve.labels import MatrixLabels
from terasolve.operators.block import Block
from terasolve.operators.gathered import gathered
from terasolve.operators.identity import namesake_places
from terasolve.operators.knowledge import Knowledge, knowledge_of
from terasolve.operators.operator import Operator
from terasolve.operators.passes import Passes
from terasolve.operators.picked import Picked, by_block, picked
from terasolve.operators.stack import hstack, vstack
from terasolve.operators.wrapping import Placement, combined, combined_labels


def subset(operator: Operator, rows: Array) -> Operator:
    """The operator of these rows, which are in range and at least one."""
    if np.array_equal(rows, np.arange(operator.shape[0])):
        return operator
    if np.all(np.diff(rows) >= 0):
        return _Subset(operator, rows)
    order = np.argsort(rows, kind="stable")
    return _Reordered(subset(operator, rows[order]), order)


class _Selection(Operator):
    """Row i is row ``_rows[i]`` of the operator ``_whole``."""

    _whole: Operator
    _rows: Array

    def _knowledge(self) -> Knowledge:
        placement = Placement(self._whole, slice(None), self._rows, 0)
        known = combined(self, [placement], lambda parts: subset(parts[0], self._rows))
        if known.row_sums is not None and known.row_sums.from_a_pass:
            # A pass over these rows gives their sums, with no need of the others.
            return replace(known, row_sums=Operator._knowledge(self).row_sums)
        return known

    def _labels(self) -> MatrixLabels:
        return combined_labels(self, [Placement(self._whole, slice(None), self._rows, 0)])

    def _fingerprint(self) -> str | None:
        return joint_fingerprint(self._whole._fingerprint(), fingerprint(self._rows))

    def _facts(self) -> dict[str, str]:
        return {**super()._facts(), "kind": f"{self._origin.kind}, selected rows"}


class _Subset(_Selection):
    """Rows that do not fall, so that each block is some rows of one of the whole's."""

    def __init__(self, whole: Operator, rows: Array) -> None:
        places, blocks, bases = namesake_places(whole._blocks), list[Block](), []
        for number, own in by_block(whole._blocks, rows):
            block, place = whole._blocks[number], places[number]
            # Its namesakes may be left out, so a block takes its place among them along.
            blocks.append(picked(block, own) if place is None else Picked(block, own, place))
            bases.append(whole._bases[number])
        super().__init__(blocks, whole.grid, whole.dtype, whole._origin, bases)
        self._whole, self._rows = whole, rows

    def _knowledge(self) -> Knowledge:
        """Rows of a stack are a stack of rows of its parts, which leaves out the parts not met."""
        whole = knowledge_of(self._whole)
        if whole.join is hstack:
            return _of_stack(self, hstack([subset(part, self._rows) for part in whole.parts]))
        if whole.join is vstack:
            met = by_block(whole.parts, self._rows)
            return _of_stack(self, vstack([subset(whole.parts[i], own) for i, own in met]))
        return super()._knowledge()


class _Reordered(_Selection):
    """The rows of an operator in another order: its row i becomes row ``order[i]``.

    Its own passes go through that operator's blocks as they lie. Work that needs the rows in
    their new order, such as writing them, reads a stored block once for each new block it feeds.
    """

    def __init__(self, rising: Operator, order: Array) -> None:
        # A stack of one part has one basis, whatever that part has.
        alike = rising if len(set(map(id, rising._bases))) == 1 else hstack([rising])
        rows, basis = np.argsort(order), alike._bases[0]
        blocks = gathered(alike._blocks, rows, has_basis=basis is not None)
        super().__init__(blocks, rising.grid, rising.dtype, rising._origin, [basis] * len(blocks))
        self._whole, self._rows, self._order = rising, rows, order

    def _ready(self, runner: Runner, resident: float) -> Passes:
        passes = self._whole._ready(runner, resident)
        passes.reorder(self._order)
        return passes

    def _knowledge(self) -> Knowledge:
        whole = knowledge_of(self._whole)
        if whole.join is hstack:
            return _of_stack(self, hstack([subset(part, self._rows) for part in whole.parts]))
        return super()._knowledge()


def _of_stack(selection: _Selection, stack: Operator) -> Knowledge:
    """The knowledge of a selection, from a stack that has the same rows."""
    placement = Placement(stack, slice(None), slice(None), 0)
    known, own = combined(selection, [placement], lambda parts: parts[0]), knowledge_of(stack)
    # Taken alone, the parts of a stack of namesakes could be mistaken for each other in a store.
    alone = not any(namesake_places(selection._whole._blocks))
    return replace(known, parts=own.parts, join=own.join) if alone else known
