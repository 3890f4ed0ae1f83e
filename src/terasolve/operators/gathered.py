"""Blocks whose rows come from several other blocks, in any order."""

import functools
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from terasolve.arrays import Array, spans
from terasolve.fingerprint import fingerprint, joint_fingerprint
from terasolve.operators.block import TARGET_BYTES, Block, Rows, Stamps
from terasolve.operators.implicit import Implicit
from terasolve.operators.picked import by_block, picked, stacked_entries, taken


def gathered(blocks: Sequence[Block], rows: Array, *, has_basis: bool) -> list[Block]:
    """These rows of consecutive blocks that share one basis or have none, as new blocks."""
    return _Gathered(list(blocks), rows, has_basis).split(TARGET_BYTES)


@dataclass(frozen=True, eq=False)
class _Gathered(Block):
    blocks: list[Block]
    #: Counted through the blocks, from the first row of the first.
    rows: Array
    has_basis: bool

    @property
    def shape(self) -> tuple[int, int]:
        return self.rows.size, self.blocks[0].shape[1]

    @functools.cached_property
    def nbytes(self) -> int:
        return sum(part.nbytes for part in self._parts())

    @property
    def explicit(self) -> bool:
        """Coefficients in a basis may be packed or lie side by side, and are left as they are."""
        return not self.has_basis and all(block.explicit for block in self.blocks)

    @property
    def source(self) -> object:
        """That of its blocks, if they all have the same."""
        first, *others = (getattr(block, "source", None) for block in self.blocks)
        return first if all(other is first for other in others) else None

    def _parts(self) -> list[Block]:
        """The same rows in rising order."""
        rising = np.sort(self.rows)
        return [picked(self.blocks[number], own) for number, own in by_block(self.blocks, rising)]

    def as_entries(self) -> Sequence[Block]:
        if self.has_basis or self.explicit:
            return [self]
        entries = [part for block in self.blocks for part in block.as_entries()]
        return gathered(entries, self.rows, has_basis=False)

    def fingerprint(self, stamps: Stamps) -> str | None:
        sources = [getattr(block, "source", None) for block in self.blocks]
        # Sources that share a version are told apart by their order, which this name must hold.
        numbers = {id(source): number for number, source in enumerate(sources)}
        layout = fingerprint(self.rows, [numbers[id(source)] for source in sources])
        return joint_fingerprint(layout, *(part.fingerprint(stamps) for part in self._parts()))

    def of_rows(self, rows: Array) -> Block:
        return replace(self, rows=self.rows[rows])

    def cut(self, start: int, stop: int) -> Block:
        return replace(self, rows=self.rows[start:stop])

    def split(self, most_bytes: int) -> list[Block]:
        # Rows that are known by their products alone take as much room however few they are.
        nbytes = sum(part.nbytes for part in self._parts() if part.explicit)
        if nbytes <= most_bytes:
            return [self]
        step = max(1, self.rows.size * most_bytes // nbytes)
        return [self.cut(span.start, span.stop) for span in spans(self.rows.size, step)]

    def load(self) -> Rows:
        parts, order = [part.load() for part in self._parts()], np.argsort(self.rows, kind="stable")
        if self.explicit:
            return taken(stacked_entries(parts), np.argsort(order))
        ends = np.cumsum([part.shape[0] for part in parts])[:-1]
        return _Interleaved(parts, np.split(order, ends))


@dataclass(frozen=True, eq=False)
class _Interleaved(Implicit):
    """Loaded blocks, and for each of them the rows that its own become."""

    parts: list[Rows]
    places: list[Array]

    @property
    def shape(self) -> tuple[int, int]:
        return sum(own.size for own in self.places), self.parts[0].shape[1]

    @property
    def nbytes(self) -> int:
        return sum(part.nbytes for part in self.parts)

    def first_nonfinite(self) -> int | None:
        found = zip(self.places, (part.first_nonfinite() for part in self.parts), strict=True)
        return min((int(own[bad]) for own, bad in found if bad is not None), default=None)

    def forward(self, x: Array) -> Array:
        y = np.empty((self.shape[0], x.shape[1]), x.dtype)
        for part, own in zip(self.parts, self.places, strict=True):
            y[own] = part.forward(x)
        return y

    def add_adjoint(self, y: Array, total: Array) -> None:
        for part, own in zip(self.parts, self.places, strict=True):
            part.add_adjoint(y[own], total)
