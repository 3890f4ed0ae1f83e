"""Adding exact row sums to a store that was written without them."""

from dataclasses import replace
from typing import TypeVar, cast

import numpy as np

from terasolve.arrays import Array, double_dtype, epsilon, norm
from terasolve.cluster.runner import Runner
from terasolve.errors import TerasolveError, warn
from terasolve.operators.block_sums import BlockStore
from terasolve.operators.derived import Derived
from terasolve.operators.inheritance import SUMS, Inheritance, storable_ranges
from terasolve.operators.knowledge import knowledge_of
from terasolve.operators.operator import Operator
from terasolve.operators.row_sums import Ranges, gaps, indicators, merged
from terasolve.operators.sources import as_operator
from terasolve.store.extending import extended

Approximate = TypeVar("Approximate", bound=Operator)

#: Random vectors that show whether a source is the one that an operator was made from, and how
#: many times its own error the two may differ by. By chance that happens once in 5,000 at worst.
_PROBES, _MARGIN = 4, 10


def lacks_row_sums(operator: Operator) -> bool:
    """Whether a constant prior would meet this operator's error in some of its columns."""
    known = knowledge_of(operator)
    ranges = [] if known.row_sums is None else known.row_sums.ranges
    return known.deviation is not None and bool(gaps(ranges, operator.shape[1]))


def with_row_sums(M: Approximate, source: Operator, runner: Runner) -> Approximate:
    """Give an operator the exact row sums that it lacks, and keep them in its store.

    Only the rows that lack them are read from the source, in one pass. No file that is in use is
    changed, so operators that are open stay valid. If the store cannot be written to, there is a
    warning and the result holds the sums in memory alone.

    Parameters
    ----------
    M : Operator
        What `compress`, `svd`, `kronecker` or `convert` returned, or a stack of those.
    source : Operator
        The matrix that it stands for, or an approximation of that which has its sums. For a
        stack, a stack of the same shapes. A matrix that is plainly another is refused.
    runner : Runner

    Returns
    -------
    Operator
        ``M`` itself if it lacks nothing or nothing can be added, and then nothing was read.
    """
    if source.shape != M.shape:
        raise TerasolveError(f"The source has shape {source.shape}, but the matrix has {M.shape}.")
    if not lacks_row_sums(M):
        return M
    if not isinstance(M, Derived):
        return cast(Approximate, _part_by_part(M, source, runner))
    kept = M._inheritance
    missing = M._lacks_sums() if isinstance(M, BlockStore) else ~kept.has_sums(M.shape[0])
    # Sums that cover only some of the columns are replaced altogether.
    partial = kept.sums is not None and bool(gaps(kept.ranges, M.shape[1]))
    rows = np.flatnonzero(missing | partial)
    needed = source[rows]
    sums = knowledge_of(needed).row_sums
    if sums is None or gaps(sums.ranges, M.shape[1]):
        return M
    ranges = storable_ranges(sums, M if M._store is None else as_operator(M, M._store.grid))
    table = np.full((M.shape[0], len(ranges)), np.nan, double_dtype(M.dtype))
    if kept.sums is not None and not partial:
        ranges = storable_ranges(
            replace(sums, ranges=[*ranges, *kept.ranges], from_a_pass=False), M
        )
        table = merged(kept.sums, kept.ranges, ranges)
    table[rows] = _checked_sums(M[rows], needed, ranges, runner)
    result = M._copy()
    result._inheritance = replace(kept, sums=table, ranges=ranges)
    if M._store is not None:
        facts, arrays = Inheritance(sums=table, ranges=ranges).stored()
        superseded = [M._store.manifest[SUMS]["array"]] if SUMS in M._store.manifest else []
        try:
            result._store = extended(M._store, facts, arrays, superseded)
        except TerasolveError as error:
            warn(f"The row sums serve this solve, but could not be kept in the store. {error}")
            # The store's fingerprint would say that this is the operator without the sums.
            result._store = M._store.with_arrays(facts, arrays)
    return result


def _part_by_part(M: Operator, source: Operator, runner: Runner) -> Operator:
    ours, theirs = knowledge_of(M), knowledge_of(source)
    if ours.join is None or [p.shape for p in ours.parts] != [p.shape for p in theirs.parts]:
        return M
    pairs = zip(ours.parts, theirs.parts, strict=True)
    parts = [with_row_sums(part, own, runner) for part, own in pairs]
    if all(new is old for new, old in zip(parts, ours.parts, strict=True)):
        return M
    return as_operator(ours.join(parts), M.grid)


def _checked_sums(M: Operator, source: Operator, ranges: Ranges, runner: Runner) -> Array:
    """The source's sums. Wrong ones would spoil every later solve, so the two are compared."""
    known, n = knowledge_of(source), M.shape[1]
    assert known.row_sums is not None
    probes = np.random.default_rng(0).standard_normal((n, _PROBES))
    if known.row_sums.from_a_pass:
        vectors = np.hstack([probes, indicators(ranges, n, M.dtype)])
        expected, sums = np.split(source._product(vectors, runner), [_PROBES], axis=1)
    else:
        expected, sums = source._product(probes, runner), known.row_sums.read(ranges, runner)
    deviation = knowledge_of(M).deviation
    error = 0.0 if deviation is None else float(deviation.total_sizes.values.max())
    error = max(error, 1000 * epsilon(M.dtype))
    distance = norm(M._product(probes, runner) - expected) / (norm(expected) or 1.0)
    if distance > _MARGIN * error or source.dtype.kind != M.dtype.kind:
        raise TerasolveError(
            f"The source's products are {distance:.1g} from those of a matrix whose error is "
            f"{error:.1g}, so that was not made from it. Make the store again from this source."
        )
    return sums
