"""Bases learned from sample rows: which one pays, and keeping it for rows that are added."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import TypeAlias

import numpy as np

from terasolve.arrays import Array, Scratch, real_dtype
from terasolve.cluster.runner import Runner
from terasolve.cluster.threads import serial_blas, side_by_side
from terasolve.compression.coder import ExplicitRows, Space, entries_of, joined
from terasolve.compression.encoder import AUTO, RIVAL, TRIAL_TOL, WAVELETS, BlockEncoder
from terasolve.compression.growing import grow
from terasolve.compression.layout import Layout
from terasolve.compression.profiles import axes_for_profiles, learn_profiles
from terasolve.compression.sampling import sample_rows, spread
from terasolve.compression.transform import DEPTH
from terasolve.compression.tree import TREE, Tree, matrix_dtype
from terasolve.compression.tree_coder import weighted_norms
from terasolve.compression.turning import NODE
from terasolve.errors import TerasolveError, if_usable
from terasolve.operators.passes import Placed
from terasolve.operators.sparse import dense_values
from terasolve.spaces.space import Space as Columns
from terasolve.store.checkpoint import load_state, save_state
from terasolve.store.chunks import encode_arrays, read_arrays
from terasolve.store.manifest import UNFINISHED, Draft

#: The arrays that a store holds of a learned basis. None at all stands for wavelets alone.
Learned: TypeAlias = dict[str, Array]
Groups: TypeAlias = Sequence[Sequence[Placed]]

#: Rows to learn a tree from, and profiles. On gravity rows, half as many cost a tree 7 % more.
_TREE_ROWS, _PROFILE_ROWS = 256, 64
#: Rows that are kept out of the learning, to judge by.
_TRIAL_ROWS = 8
#: Under so many rows or columns, "auto" has too little to gain.
_FEWEST_ROWS, _FEWEST_COLUMNS = 32, 1024
#: A tree takes about so many bytes a column in the store.
_TREE_BYTES = 16
#: Rows that are under this share of their dense size cost a tree more time than it can repay.
_THINNEST_FOR_A_TREE = 0.1


def with_basis(encode: BlockEncoder, learned: Learned, columns: Columns) -> BlockEncoder:
    space = replace(
        encode.space,
        layout=Layout(columns, learned),
        tree=Tree.of(learned, encode.space.factors, encode.tol),
    )
    return replace(encode, space=space, rival=float(learned.get(RIVAL, [np.inf])[0]))


def stored_bytes(learned: Learned) -> int:
    return sum(map(len, encode_arrays(learned)[0].values()))


@dataclass(frozen=True)
class Learner:
    """For one call of `compress`."""

    encode: BlockEncoder
    columns: Columns
    groups: Groups
    runner: Runner

    def __post_init__(self) -> None:
        wavelet, budget = self.encode.wavelet, self.runner.budget
        if wavelet == DEPTH and not axes_for_profiles(self.encode.space.layout):
            raise TerasolveError(
                f"wavelet='depth' needs one grid with two axes or more, but the matrix has "
                f"{self.columns}. Give its grid, or use wavelet='tree'."
            )
        if wavelet == TREE and self._tree_memory > self._room:
            raise budget.refuse("The tree's matrices", self._tree_memory, self._room)

    @property
    def _tree_memory(self) -> int:
        dtype = matrix_dtype(self.encode.space.weights, self.encode.tol)
        return 2 * NODE * self.columns.columns * dtype.itemsize

    @property
    def _room(self) -> int:
        return min(self.runner.spare, self.runner.here.spare) // 2

    @property
    def _height(self) -> int:
        return self.groups[-1][-1].stop

    def recall_or_learn(
        self, draft: Draft, begun: Callable[[Learned], int]
    ) -> tuple[Learned, Groups]:
        """``begun`` counts the blocks that the store has in a basis. Such a basis stays."""
        file = draft.root / UNFINISHED / "basis.npz"
        known: list[Learned] = [{}]
        if self.encode.wavelet not in (AUTO, TREE, DEPTH):
            return {}, self.groups
        if draft.has(UNFINISHED) and (state := load_state(file)) is not None:
            known.append(state[1])
        with if_usable():
            if draft.before is not None:
                arrays = draft.before["arrays"].items()
                own = {k: v for k, v in arrays if k.startswith((TREE, DEPTH, RIVAL))}
                known.append(read_arrays(draft.root / draft.before["generation"], own))
        if begun(best := max(known, key=begun)):
            return best, self.groups
        learned, groups = self.learn()
        if learned:
            save_state(file, {}, learned)
        return learned, groups

    def learn(self) -> tuple[Learned, Groups]:
        """The basis, and the blocks to write."""
        encode, n = self.encode, self.columns.columns
        row_bytes = sum(item.block.nbytes for group in self.groups for item in group) / self._height
        dense = row_bytes >= _THINNEST_FOR_A_TREE * n * 4
        kinds = [encode.wavelet] if encode.wavelet in (TREE, DEPTH) else []
        if encode.wavelet == AUTO and self._height >= _FEWEST_ROWS and n >= _FEWEST_COLUMNS:
            kinds += [DEPTH] if axes_for_profiles(encode.space.layout) else []
            kinds += [TREE] if dense and self._tree_memory <= self._room else []
        if encode.exact or not kinds:
            return {}, self.groups
        wanted, each = _PROFILE_ROWS, row_bytes
        if TREE in kinds:
            wanted, each = _TREE_ROWS, max(row_bytes, n * encode.space.dtype.itemsize)
        count = max(2, min(wanted + _TRIAL_ROWS, int(self.runner.here.spare // 2 // each)))
        rows, groups = sample_rows(self.groups, count, 4 if TREE in kinds else 2, self.runner)
        with serial_blas():
            return self._best(kinds, rows), groups

    def _best(self, kinds: list[str], rows: list[ExplicitRows]) -> Learned:
        """Uses up ``rows``."""
        encode, threads = self.encode, self.runner.here.budget.threads
        if encode.wavelet != AUTO:
            return self._learned(kinds[0], rows)
        judges = spread(len(rows), min(_TRIAL_ROWS, len(rows) // 2))
        trial = joined([rows[i] for i in judges])
        if len(rows) < self._height:
            rows[:] = [row for i, row in enumerate(rows) if i not in judges]
        rival = min(side_by_side(lambda w: encode.size(w, trial, Scratch()), WAVELETS, threads))
        best: Learned = {}
        least = rival * self._height
        for kind in kinds:
            # Where profiles apply, a tree at best halves what they leave.
            gain = (
                least / 2 if best and self.columns.columns == encode.space.layout.cells else least
            )
            thin = entries_of(trial) < _THINNEST_FOR_A_TREE * math.prod(trial.shape)
            if kind == TREE and (thin or gain < _TREE_BYTES * self.columns.columns):
                break
            learned = {**self._learned(kind, rows), RIVAL: np.array([rival])}
            each = with_basis(encode, learned, self.columns).size(kind, trial, Scratch())
            if (size := each * self._height + stored_bytes(learned)) < least:
                best, least = learned, size
        return best

    def _learned(self, kind: str, rows: list[ExplicitRows]) -> Learned:
        space, n = self.encode.space, self.columns.columns
        if kind == DEPTH:
            return learn_profiles([rows[i] for i in spread(len(rows), _PROFILE_ROWS)], space)
        # Rounding the tree costs every row a share of its budget, so many rows earn a finer tree.
        leak = np.clip(n / (2000 * self._height), 0.003, 0.1) * (self.encode.tol or TRIAL_TOL) ** 2
        sample = _unit_rows(rows, space)
        return grow(sample, self.columns, float(leak), self.runner.here.budget.threads)


def _unit_rows(rows: list[ExplicitRows], space: Space) -> Array:
    """Weighted, real and of norm 1. Each row is let go once it is copied."""
    parts, n = 2 if space.dtype.kind == "c" else 1, space.factors.size
    # Rows a power of two apart would compete for the same lines of the cache.
    sample = np.zeros((len(rows) * parts, n // 32 * 32 + 48), np.float32)
    while rows:
        values = dense_values(rows.pop())
        factors = space.factors / (weighted_norms(values, space.factors)[0] or math.inf)
        own = values.view(real_dtype(values.dtype)).reshape(n, parts).T
        np.multiply(own, factors, out=sample[parts * len(rows) :][:parts, :n], casting="unsafe")
    return sample
