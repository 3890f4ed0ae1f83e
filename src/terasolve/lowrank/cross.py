"""The truncated SVD in one pass, with no rank given (Solovyev and Tordeux, 2015).

Each block is projected on columns that span it. Neighbouring projections are stacked and projected
again, up a tree. Every step is an orthogonal projection from the left, so the squares of their
errors add up, and each is held to its rows' share of the tolerance. The tree depends on the
blocks alone, so the result is the same on any workers.
"""

import functools
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np

from terasolve.arrays import Array, adjoint_of, double_dtype, norm, spans, triangle
from terasolve.cluster.memory import Budget
from terasolve.cluster.progress import progress, unseen
from terasolve.cluster.runner import Runner, Workplace
from terasolve.cluster.threads import read_ahead, side_by_side, watched
from terasolve.lowrank.output import Triplets
from terasolve.lowrank.pivoting import PIVOTING
from terasolve.lowrank.tall import Held
from terasolve.operators.dense import DenseRows
from terasolve.operators.explicit import explicit_blocks
from terasolve.operators.operator import Operator
from terasolve.operators.passes import Placed
from terasolve.operators.row_sums import Ranges, ranges_of, sums_of
from terasolve.operators.sparse import dense_values

#: The share of the tolerance that the blocks may lose together, and each level of the tree.
_BLOCKS, _A_LEVEL = 0.4, 0.15
#: Projections that are stacked at once.
_FAN = 4
#: A stack, its copies in a QR factorization, and the result.
_COPIES = 4
#: Blocks for each thread that the caller sends out before it has their projections joined.
_A_WAVE = 8
#: Tasks in a worker's share, for others to take over; and the fewest blocks that a thread takes in
#: one, since joins across the ends of runs have one thread.
_TASKS, _A_RUN = 4, _FAN**2


@dataclass(frozen=True)
class _Left:
    """The orthonormal columns blockdiag(parts) · mix. They are multiplied out once, at the end."""

    parts: tuple["_Left", ...]
    mix: Array

    def times(self, small: Array) -> Iterator[Array]:
        product = self.mix @ small
        if not self.parts:
            yield product
        ends = np.cumsum([part.mix.shape[1] for part in self.parts])
        for part, own in zip(self.parts, np.split(product, ends[:-1]), strict=False):
            yield from part.times(own)


@dataclass(frozen=True)
class _Node:
    """Some rows as left · right."""

    left: _Left
    right: Array
    #: Their share of all rows, a lower bound of their norm, and the squared Frobenius error.
    share: float
    largest: float
    lost: float
    #: Their sums over each part of the columns.
    sums: Array


@dataclass(frozen=True)
class _Rules:
    tol: float
    span: Callable[[Array, float], Array]
    height: int
    blocks: int
    budget: Budget
    parts: Ranges

    def leaf(self, loaded: object) -> _Node:
        values = dense_values(loaded)
        block, share = (
            values.astype(double_dtype(values.dtype), copy=False),
            len(values) / self.height,
        )
        largest = _norm_from_below(block)
        allowed, Q = _BLOCKS * self.tol * largest * share**0.5, block[:, :0]
        rest, right = block.copy(), block[:0]
        while (lost := norm(rest)) > allowed and Q.shape[1] < min(block.shape):
            Q = np.linalg.qr(np.hstack([Q, self.span(rest, allowed)]))[0]
            right = adjoint_of(Q) @ block
            np.subtract(block, Q @ right, out=rest)
        return _Node(
            _Left((), Q),
            right,
            share,
            largest,
            lost**2,
            sums_of(DenseRows(block), self.parts, block.dtype),
        )

    def joined(self, nodes: Sequence[_Node]) -> _Node:
        if len(nodes) == 1:
            return nodes[0]
        stack = self.stacked(nodes)
        _, s, W = np.linalg.svd(triangle(adjoint_of(stack.right)), full_matrices=False)
        largest = s.max(initial=0.0)
        kept = s > _A_LEVEL * self.tol * largest * stack.share**0.5
        left, lost = replace(stack.left, mix=adjoint_of(W[kept])), norm(s[~kept]) ** 2
        return _Node(
            left, W[kept] @ stack.right, stack.share, largest, stack.lost + lost, stack.sums
        )

    def stacked(self, nodes: Sequence[_Node]) -> _Node:
        needed = _COPIES * sum(node.right.nbytes for node in nodes)
        if needed > self.budget.working:
            mend = ", raise tol, or use method='randomized'"
            raise self.budget.refuse(
                "Merging the blocks' factors", needed, self.budget.working, mend
            )
        right = np.vstack([node.right for node in nodes])
        return _Node(
            _Left(tuple(node.left for node in nodes), np.eye(0)),
            right,
            sum(node.share for node in nodes),
            max(node.largest for node in nodes),
            sum(node.lost for node in nodes),
            np.vstack([node.sums for node in nodes]),
        )


@dataclass(frozen=True)
class _Forest:
    """Nodes that wait for their siblings, by level and number. Forests merge in any order."""

    rules: _Rules
    nodes: dict[tuple[int, int], _Node]

    def merged(self, later: "_Forest", each: Callable[..., Iterable[_Node]] = map) -> "_Forest":
        """Every whole family is joined, but for the root's. ``each`` maps that over a level."""
        nodes, level, width = self.nodes | later.nodes, 0, self.rules.blocks
        while width > _FAN:
            whole = {}
            for parent in sorted({number // _FAN for at, number in nodes if at == level}):
                family = [(level, i) for i in range(_FAN * parent, min(_FAN * (parent + 1), width))]
                if all(child in nodes for child in family):
                    whole[level + 1, parent] = [nodes.pop(child) for child in family]
            if whole:
                nodes.update(zip(whole, each(self.rules.joined, [*whole.values()]), strict=True))
            level, width = level + 1, -(-width // _FAN)
        return replace(self, nodes=nodes)


def cross_approximation(
    operator: Operator, runner: Runner, tol: float, pivoting: str
) -> tuple[Triplets, Array]:
    """All triplets that were found, whose error is about half of tol · σ₁; and the row sums."""
    placed, runner = explicit_blocks(operator, runner, dense=True)
    rules = _Rules(
        tol,
        PIVOTING[pivoting],
        operator.shape[0],
        len(placed),
        runner.budget,
        ranges_of(operator.grid),
    )
    if operator._origin.stays and runner is not runner.here:
        nodes = _in_waves(placed, rules, runner, double_dtype(operator.dtype).itemsize).nodes
    else:
        nodes = _in_shares(placed, rules, runner).nodes
    top = replace(rules, budget=runner.here.budget).stacked([nodes.pop(at) for at in sorted(nodes)])
    if not len(top.right):
        U, V = (np.eye(size, 1, dtype=operator.dtype) for size in operator.shape)
        return Triplets(Held(U), np.eye(1), np.zeros(1), Held(V), np.eye(1), np.zeros(2)), top.sums
    Q, R = np.linalg.qr(adjoint_of(top.right))
    to_V, s, W = np.linalg.svd(R, full_matrices=False)
    if (needed := 2 * operator.shape[0] * s.size * R.itemsize) > runner.here.spare:
        raise runner.here.budget.refuse("U", needed, runner.here.spare, ", or raise tol")
    U = np.vstack(
        list(replace(top.left, mix=adjoint_of(W)).times(np.eye(s.size))), dtype=operator.dtype
    )
    tails = np.cumsum(np.append(s**2, top.lost)[::-1])[::-1]
    errors = np.sqrt(tails / tails[0])
    V = (Q @ to_V).astype(operator.dtype, copy=False)
    return Triplets(Held(U), np.eye(s.size), s, Held(V), np.eye(s.size), errors), top.sums


def _in_shares(placed: Sequence[Placed], rules: _Rules, runner: Runner) -> _Forest:
    """Workers read their own rows, and only the top of the tree reaches the caller."""
    stride = max(_A_RUN * runner.budget.threads, -(-len(placed) // (_TASKS * runner.workers)))
    return runner.share_out(_grow, rules, None, [*enumerate(placed)], "cross", len(placed), stride)


def _grow(
    rules: _Rules, _: None, blocks: Sequence[tuple[int, Placed]], workplace: Workplace
) -> _Forest:
    """Each thread takes a run of the worker's numbered blocks."""

    def grow(run: Sequence[tuple[int, Placed]]) -> _Forest:
        forest, loaded = _Forest(rules, {}), read_ahead(Placed.load, [item for _, item in run])
        for number, rows in enumerate(watched(loaded), run[0][0]):
            forest = forest.merged(_Forest(rules, {(0, number): rules.leaf(rows)}))
            workplace.tick()
        return forest

    runs = [blocks[run] for run in spans(len(blocks), -(-len(blocks) // workplace.threads))]
    return functools.reduce(_Forest.merged, side_by_side(grow, runs, workplace.threads))


def _in_waves(placed: Sequence[Placed], rules: _Rules, runner: Runner, itemsize: int) -> _Forest:
    """The rows are the caller's. It sends out as many blocks as it can hold the projections of."""
    rows, n = max(item.block.shape[0] for item in placed), placed[0].block.shape[1]
    # At worst a projection is as large as the block, and so is its part of a join.
    fit = runner.here.spare // (2 * itemsize * min(rows, n) * (rows + n))
    step = max(1, min(fit, _A_WAVE * runner.workers * runner.budget.threads))
    forest, join = _Forest(rules, {}), functools.partial(runner.map, label="join")
    with progress("cross", len(placed)) as shown, unseen():
        for wave in spans(len(placed), step):
            leaves = runner.map(functools.partial(_leaf, rules), placed[wave], "cross")
            numbered = {(0, number): leaf for number, leaf in enumerate(leaves, wave.start)}
            forest = forest.merged(_Forest(rules, numbered), join)
            shown.advance(len(leaves))
            del leaves, numbered
    return forest


def _leaf(rules: _Rules, item: Placed) -> _Node:
    return rules.leaf(item.load())


def _norm_from_below(block: Array) -> float:
    """Two steps of the power method."""
    v: Array = np.random.default_rng(0).standard_normal(size=(block.shape[1],))
    for _ in range(2):
        u = block @ (v / (norm(v) or 1.0))
        v = np.conj(np.conj(u / (norm(u) or 1.0)) @ block)
    return norm(v)
